"""What the guaranteed bounds cost, how sharp they are, and what adaptivity gains."""

from functools import partial

import numpy as np

import rfem_fast as rf
from tests.analysis.cases import (
    DEGREES,
    ISO_10211,
    SHARP,
    SINGULAR,
    certified,
    effectivity,
    orders,
)
from tests.support import SINES, TORSION

from .sizes import TINY, sized
from .support import in_turn, unstructured

MESHES = {
    "`unit_square(512)`": lambda: rf.unit_square(sized(512, 8)),
    "Unstructured triangles": lambda: unstructured(2, sized(10**6, 300)),
    "`unit_cube(55)`": lambda: rf.unit_cube(sized(55, 3)),
    "Unstructured tetrahedra": lambda: unstructured(3, sized(10**6, 300)),
}


def test_the_cost_on_a_million_cells(once, publish):
    def measured(mesh, problem):
        solution = rf.solve(mesh, problem)
        runs = (
            partial(rf.solve, mesh, problem),
            partial(rf.error_bound, solution),
            partial(rf.interval, solution, mean=lambda x: x[0] < 0.5),
        )
        solve, *others = in_turn(*runs, rounds=5)
        return solve, *np.divide(others, solve)

    def experiment():
        return {
            (name, source): measured(mesh, problem)
            for name, make in MESHES.items()
            for mesh in [make()]
            for source, problem in (("1", TORSION), ("Sines", SINES))
        }

    found = once(experiment)
    publish(
        "bound-cost",
        ["Mesh", "f", "`solve`, seconds", "`error_bound` over that", "`interval` over that"],
        [[*case, *(f"{it:.2f}" for it in row)] for case, row in found.items()],
    )
    assert TINY or [case for case, row in found.items() if row[1] > 1 or row[2] > 3] == []


def test_the_bound_over_the_error(once, publish):
    names = list(SHARP)[: sized(None, 1)]
    found = once(lambda: {it: [effectivity(it, method) for method in DEGREES] for it in names})
    publish(
        "effectivity",
        ["Mesh", "Cells", "Default", "`RFEM(1, 2, robust=True)`", "`FEM(3)`"],
        [
            [name, f"{len(SHARP[name][0]().cells):,}", *(f"{it:.2f}" for it in row)]
            for name, row in found.items()
        ],
    )
    assert all(1 <= min(row) <= max(row) <= SHARP[name][-1] for name, row in found.items())


def test_thermal_bridges_beside_uniform_refinement(once, publish):
    def row(name):
        make, problem, where, value, allowed = ISO_10211[name]
        adapted, uniform = certified(name), make()
        while (width := np.ptp(rf.interval(rf.solve(uniform, problem), flux=where))) > abs(
            value / 100
        ):
            if len(uniform.cells) > sized(10**6, 0):
                break
            uniform = uniform.refined()
        low, high = sorted(np.abs(adapted.info.interval))
        cells = len(adapted.mesh.cells), len(uniform.cells)
        assert TINY or 3 * cells[0] <= cells[1]
        published = f"{abs(value):g} ± {allowed:g}"
        return [
            name,
            published,
            f"{low:.4f} to {high:.4f}",
            f"{cells[0]:,}",
            f"±{abs(width / 2 / value):.2%} on {cells[1]:,}",
        ]

    header = ["ISO 10211", "The standard", "Our interval", "Cells", "Refined uniformly"]
    publish("bridges", header, once(lambda: list(map(row, list(ISO_10211)[: sized(None, 1)]))))


def test_the_orders_on_singular_problems(once, publish):
    def row(name):
        adapted, uniform, ratios = orders(name, sized(3000, 200))
        assert TINY or adapted > 0.9
        return [
            name,
            f"{uniform:.2f}",
            f"{adapted:.2f}",
            f"{ratios.min():.1f} to {ratios.max():.1f}",
        ]

    header = ["Problem", "Order, uniform", "Order, adapted", "Estimate over error"]
    publish("adapted-orders", header, once(lambda: list(map(row, SINGULAR))))

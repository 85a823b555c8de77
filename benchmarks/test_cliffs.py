"""The default beside `FEM`, away from the workloads of the race, at two sizes ten times apart."""

import tracemalloc
from functools import partial

import numpy as np

import rfem_fast as rf
from tests.mixed.support import hanging, vortex_force
from tests.plates.support import bump_load
from tests.support import TORSION

from .sizes import TINY, sized
from .support import in_turn, unstructured


def side(cells, per_box, dimension):
    return max(round((cells / per_box) ** (1 / dimension)), 2)


def log_normal(mesh):
    return np.exp(np.random.default_rng(0).normal(0, 2, len(mesh.cells)))


def steady(mesh, problem=TORSION):
    return partial(rf.solve, mesh, problem)


def rough(cells):
    mesh = rf.unit_square(side(cells, 4, 2))
    return steady(mesh, rf.Problem(log_normal(mesh), 1.0))


def aquifer(cell, cells):
    n = side(cells, 3 if cell == "tetra" else 0.5, 3)
    mesh = rf.box((1000, 1000, 20), (n, n, n // 2), cell)
    return steady(mesh, rf.Problem(log_normal(mesh), dirichlet={"left": 10.0, "right": 0.0}))


def time_steps(cells):
    mesh = rf.unit_square(side(cells, 4, 2))
    return lambda method: list(rf.evolve(mesh, TORSION, 0.0, [0.1], method))


# The larger size, how to make the run, the conforming degree, and the most for the default.
CASES = {
    "Unstructured triangles": (260_000, lambda it: steady(unstructured(2, it)), 1, 3),
    "Quadrilaterals": (250_000, lambda it: steady(rf.unit_square(side(it, 1, 2), "quad")), 1, 3),
    "Hexahedra": (216_000, lambda it: steady(rf.unit_cube(side(it, 1, 3), "hexahedron")), 1, 3),
    "Triangles, log-normal diffusion": (262_000, rough, 1, 3),
    "Aquifer of tetrahedra": (192_000, partial(aquifer, "tetra"), 1, 5),
    "Aquifer of hexahedra": (108_000, partial(aquifer, "hexahedron"), 1, 3),
    "Chosen time steps, triangles": (65_000, time_steps, 1, 3),
    "Plate": (32_000, lambda it: steady(unstructured(2, it), rf.Plate(load=bump_load)), 3, 3),
    "Stokes flow": (
        65_000,
        lambda it: steady(rf.unit_square(side(it, 4, 2)), rf.Stokes(force=vortex_force)),
        2,
        3,
    ),
    "Six modes of a solid": (
        6000,
        lambda it: partial(rf.eigenmodes, rf.unit_cube(side(it, 6, 3)), hanging(3), 6),
        2,
        3,
    ),
}


def peak_of(run):
    """The most bytes that NumPy's arrays held at once, beyond those of the mesh."""
    tracemalloc.start()
    run()
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return peak


def test_the_default_beside_fem(once, publish):
    def measured(make, cells, degree):
        run = make(cells)
        ours, theirs = in_turn(partial(run, None), partial(run, rf.FEM(degree)), rounds=4)
        return ours, ours / theirs, peak_of(partial(run, None))

    def row(name, cells, make, degree, most):
        small, large = (
            measured(make, it, degree)
            for it in sized((cells // 10, cells), (cells // 100, cells // 50))
        )
        growth = large[0] / small[0], large[2] / small[2]
        if max(small[1], large[1]) > most or max(growth) > 13:
            missed.append(name)
        ratios = f"{small[1]:.1f}, {large[1]:.1f}"
        return [name, f"{cells:,}", f"{large[0]:.2f}", ratios, *(f"{it:.0f}" for it in growth)]

    missed = []
    header = [
        "Case",
        "Cells",
        "Seconds",
        "Over `FEM`, on a tenth and on all",
        "Time grows",
        "Memory",
    ]
    publish("cliffs", header, once(lambda: [row(name, *case) for name, case in CASES.items()]))
    assert TINY or missed == []


def test_linear_cells_on_the_aquifer_of_hexahedra(once, publish):
    run, method = aquifer("hexahedron", sized(108_000, 500)), rf.RFEM(1, 1, robust=True)
    ours, theirs = once(lambda: in_turn(partial(run, method), partial(run, rf.FEM()), rounds=2))
    publish("aquifer", ["Seconds", "Over `FEM`"], [[f"{ours:.1f}", f"{ours / theirs:.0f}"]])
    assert TINY or ours <= 15 * theirs

"""Flow and elasticity: iteration counts, and a bracket beside NGSolve."""

import sys
from pathlib import Path

import pytest

import rfem_fast as rf
from tests.mixed.support import CONSERVING, vortex_force
from tests.support import ROOT, unstructured

from .support import CACHE, run_json

SCRIPT = Path(__file__).parent / "peers" / "run_solids.py"


def bracket_file(size):
    """With straight cells of about this size."""
    if not (path := CACHE / f"bracket-{size}.msh").exists():
        import gmsh

        CACHE.mkdir(exist_ok=True)
        gmsh.initialize(interruptible=False)
        gmsh.option.setNumber("General.Terminal", 0)
        gmsh.open(str(ROOT / "examples" / "meshes" / "bracket.geo"))
        for name, value in {"MeshSizeMax": size, "ElementOrder": 1}.items():
            gmsh.option.setNumber(f"Mesh.{name}", value)
        gmsh.model.mesh.generate(3)
        gmsh.write(str(path))
        gmsh.finalize()
    return path


def measured(name, size):
    return run_json([sys.executable, SCRIPT, name, bracket_file(size)], {"PYTHONPATH": str(ROOT)})


def test_a_bracket_beside_ngsolve(once, publish):
    """Its solvers race on a smaller mesh, and the best goes on."""
    pytest.importorskip("ngsolve")

    def race():
        theirs = ["NGSolve, two levels", "NGSolve, BDDC", "NGSolve, Cholesky"]
        best = min(theirs, key=lambda name: measured(name, 2.5)["seconds"])
        return {name: measured(name, 0.85) for name in ("`FEM(2)`", "Default", best)}

    runs = once(race)
    conforming, default, peer = runs.values()
    rows = [
        [
            name,
            f"{run['unknowns']:,}",
            run["iterations"],
            f"{run['seconds']:.0f} s",
            f"{run['seconds'] / conforming['seconds']:.2f}",
            f"{run['memory'] / 1e9:.1f} GB",
            f"{-run['tip']:.4f}",
        ]
        for name, run in runs.items()
    ]
    header = [
        "Solver",
        "Nodal values",
        "Iterations",
        "Time",
        "Over `FEM(2)`'s",
        "Memory",
        "Tip, mm",
    ]
    publish("bracket", header, rows)
    assert conforming["unknowns"] > 0.98e6
    assert default["tip"] == pytest.approx(peer["tip"], rel=5e-3)
    assert conforming["seconds"] <= peer["seconds"]
    assert default["seconds"] <= 3 * conforming["seconds"]
    assert default["memory"] < 12e9


def test_the_iterations(once, publish):
    """With 10,000 and a million nodal values of the quadratic space."""
    sizes = {2: [unstructured(35), unstructured(350)], 3: [rf.unit_cube(7), rf.unit_cube(34)]}

    def problem(dimension, poisson_ratio):
        if poisson_ratio is None:
            return rf.Stokes(force=vortex_force)
        weight = (0.0, -1.0, 0.0)[:dimension]
        return rf.Elasticity(1.0, poisson_ratio, weight, displacement={"left": 0.0})

    def counts(dimension, ratio, method):
        statement = problem(dimension, ratio)
        return [
            rf.solve(it, statement, method, solver="gmres").info.iterations
            for it in sizes[dimension]
        ]

    cases = {
        f"{name}, {dimension}D": (dimension, method)
        for dimension in sizes
        for name, method in {"Default": None, "`FEM(2)`": rf.FEM(2)}.items()
    } | {"Crouzeix–Raviart, 2D": (2, CONSERVING)}
    found = once(
        lambda: {
            name: [counts(d, ratio, method) for ratio in (0.3, 0.499999, None)]
            for name, (d, method) in cases.items()
        }
    )
    rows = [[name, *(f"{small}, {large}" for small, large in row)] for name, row in found.items()]
    publish("mixed-iterations", ["Method", "ν = 0.3", "ν = 0.499999", "Stokes"], rows)
    for row in found.values():
        assert all(large <= min(1.5 * small, 149) for small, large in row)
        assert all(rubber <= 2 * usual for usual, rubber in zip(*row[:2], strict=True))

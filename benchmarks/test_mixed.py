"""Flow and elasticity: iteration counts, and a bracket beside NGSolve."""

import sys
from pathlib import Path

import pytest

import rfem_fast as rf
from tests.mixed.support import CONSERVING, LINEAR_CELLS, channel_flow, hanging, pores, vortex_force
from tests.support import ROOT, unstructured

from .sizes import TINY, sized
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
    pytest.importorskip("ngsolve")
    theirs = [f"NGSolve, {it}" for it in ("with PyAMG", "with CHOLMOD", "two levels", "BDDC")]
    runs = once(
        lambda: {
            name: measured(name, sized(0.85, 6.0)) for name in ("`FEM(2)`", "Default", *theirs)
        }
    )
    conforming, default, *peers = runs.values()
    rows = [
        [
            name,
            run["iterations"],
            f"{run['error']:.0e}",
            f"{run['seconds']:.0f} s",
            f"{run['seconds'] / conforming['seconds']:.2f}",
            f"{run['memory'] / 1e9:.1f} GB",
            f"{-run['tip']:.5f}",
        ]
        for name, run in runs.items()
    ]
    header = ["Solver", "Iterations", "True error", "Time", "Over `FEM(2)`'s", "Memory", "Tip, mm"]
    publish("bracket", header, rows)
    assert TINY or conforming["unknowns"] > 0.98e6
    for peer in peers:
        assert TINY or default["tip"] == pytest.approx(peer["tip"], rel=5e-4)
        assert TINY or conforming["error"] <= peer["error"]
        assert TINY or conforming["seconds"] <= peer["seconds"]
    assert TINY or default["seconds"] <= 3 * conforming["seconds"]
    assert default["memory"] < 12e9


def test_modes_beside_ngsolve(once, publish):
    pytest.importorskip("ngsolve")
    names = ["Default", "NGSolve, in blocks of three", "NGSolve, by component"]
    script, environment = SCRIPT.with_name("run_modes.py"), {"PYTHONPATH": str(ROOT)}
    ours, *peers = runs = once(
        lambda: [run_json([sys.executable, script, it, sized(10, 4)], environment) for it in names]
    )
    publish("solid-modes", names, [[f"{it['seconds']:.1f} s" for it in runs]])
    for peer in peers:
        assert ours["values"] == pytest.approx(peer["values"], rel=sized(5e-3, 2e-2))
        assert TINY or ours["seconds"] <= peer["seconds"]


def test_the_iterations(once, publish):
    """With 10,000 and a million nodal values, or for Crouzeix–Raviart in 3D so many unknowns."""
    squares = [unstructured(n) for n in sized((35, 350), (6, 8))]
    cubes = [rf.unit_cube(n) for n in sized((7, 34), (3, 3))]
    cases = {
        "Default, 2D": (squares, None),
        "Robust 1→2, 2D": (squares, LINEAR_CELLS),
        "Crouzeix–Raviart, 2D": (squares, CONSERVING),
        "Default, 3D": (cubes, None),
        "Robust 1→2, 3D": (cubes, LINEAR_CELLS),
        "Crouzeix–Raviart, 3D": ([rf.unit_cube(n) for n in sized((5, 24), (3, 3))], CONSERVING),
    }

    def counts(meshes, method, ratio):
        problem = (
            hanging(meshes[0].dimension, 1.0, ratio) if ratio else rf.Stokes(force=vortex_force)
        )
        return [rf.solve(it, problem, method, solver="gmres").info.iterations for it in meshes]

    ratios = (0.3, 0.499999, None)
    found = once(
        lambda: {name: [counts(*case, ratio) for ratio in ratios] for name, case in cases.items()}
    )
    rows = [[name, *(f"{small}, {large}" for small, large in row)] for name, row in found.items()]
    publish("mixed-iterations", ["Method", "ν = 0.3", "ν = 0.499999", "Stokes"], rows)
    for row in found.values():
        assert TINY or all(large <= min(1.5 * small, 149) for small, large in row)
        assert TINY or all(rubber <= 2 * usual for usual, rubber in zip(*row[:2], strict=True))


def test_narrow_and_thin_shapes(once, publish):
    """The default method with the default solver."""
    pushed = rf.Stokes(velocity={"solid": 0.0}, traction={"left": (1.0, 0.0)})
    squeezed = rf.Elasticity(1.0, 0.49999, displacement={"bottom": 0.0, "top": (0.0, -0.01)})
    cases = {
        "A channel of 1000:1": (
            rf.rectangle((1000, 1), sized((8000, 8), (500, 2)), "triangle"),
            channel_flow(2),
        ),
        "A square duct of 100:1": (
            rf.box((100, 1, 1), sized((500, 5, 5), (50, 2, 2))),
            channel_flow(3),
        ),
        "The pores between 900 grains": (pores(*sized((330, 30), (33, 3))), pushed),
        "Bonded rubber, 100:1": (
            rf.rectangle((100, 1), sized((2400, 24), (200, 2)), "triangle"),
            squeezed,
        ),
        "A sheet of 1000:1, one cell thick": (
            rf.box((1, 0.001, 1), sized((100, 1, 100), (8, 1, 8))),
            hanging(3),
        ),
    }

    def row(name, mesh, problem):
        solution = rf.solve(mesh, problem)
        inverse = solution.info.preconditioner.split()[0]
        return [name, f"{solution.recovered.values.size:,}", solution.info.iterations, inverse]

    rows = once(lambda: [row(name, *case) for name, case in cases.items()])
    publish("mixed-shapes", ["Shape", "Nodal values", "Iterations", "For K"], rows)
    assert all(iterations < 150 for _, _, iterations, _ in rows)

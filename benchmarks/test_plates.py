"""Plates: the two solvers, their growth, the factorisations, and the peers."""

import sys
from functools import partial
from pathlib import Path

import numpy as np
import pytest

import rfem_fast as rf
from rfem_fast.solvers import cholmod
from tests.mixed.support import hanging
from tests.support import ROOT, TORSION, unstructured

from .sizes import TINY, sized
from .support import best_time, run_json

SCRIPT = Path(__file__).parent / "peers" / "run_plates.py"


def measured(name, *sizes):
    return run_json([sys.executable, SCRIPT, name, *sizes], {"PYTHONPATH": str(ROOT)})


def test_the_solvers_and_their_growth(once, publish):
    """On 65,522 and 262,088 triangles."""
    names = ["Default", 'Default, `"cg"`', "`FEM(3)`", '`FEM(3)`, `"cg"`']
    runs = once(lambda: {name: measured(name, *sized((181, 362), (6, 12))) for name in names})
    growth = {name: large["seconds"] / small["seconds"] for name, (small, large) in runs.items()}
    rows = [
        [
            name,
            *(f"{run['seconds']:.1f} s ({run['iterations']})" for run in runs[name]),
            f"{growth[name]:.1f}",
            f"{runs[name][1]['memory'] / 1e9:.1f} GB",
        ]
        for name in names
    ]
    publish("plate-solvers", ["Method", "65,522", "262,088", "Growth", "Memory"], rows)
    assert max(run[1]["memory"] for run in runs.values()) < 8e9
    assert TINY or max(growth.values()) <= 6


def test_beside_argyris(once, publish):
    pytest.importorskip("skfem")
    sizes = {"scikit-fem": (49, 98), "Default": (60, 120), "`FEM(3)`": (60, 120)}
    sizes = sized(sizes, dict.fromkeys(sizes, (6,)))
    runs = once(lambda: [measured(name, *ns) for name, ns in sizes.items()])
    rows = []
    for theirs, *ours in zip(*runs, strict=True):
        assert TINY or ours[0]["unknowns"] == pytest.approx(theirs["unknowns"], rel=0.01)
        ratios = (f"{theirs['seconds'] / it['seconds']:.1f}" for it in ours)
        errors = (f"{it['error']:.0e}" for it in (theirs, ours[0]))
        rows.append([f"{theirs['unknowns']:,}", *ratios, ", ".join(errors)])
    header = [
        "Unknowns",
        "Its time / the default's",
        "Its time / `FEM(3)`'s",
        "L² error: its, ours",
    ]
    publish("plate-argyris", header, rows)
    assert TINY or min(float(row[1]) for row in rows) >= 3


def test_the_time_to_equal_error(once, publish):
    pytest.importorskip("ngsolve")
    sizes = dict.fromkeys(("Default", "`FEM(3)`", "NGSolve, degree 3"), (16, 32, 64, 128, 200))
    sizes["NGSolve, degree 4"] = (8, 16, 32, 64)

    def row(name):
        runs = measured(name, *sizes[name][: sized(None, 2)])
        digits, times = np.log([[1 / it["error"], it["seconds"]] for it in runs]).T
        wanted = np.log([1e6, 1e7, 1e8])
        assert TINY or digits[0] < wanted[0] < wanted[-1] < digits[-1]
        return [name, *(f"{it:.2g} s" for it in np.exp(np.interp(wanted, digits, times)))]

    publish(
        "plate-ngsolve", ["L² error", "10⁻⁶", "10⁻⁷", "10⁻⁸"], once(lambda: list(map(row, sizes)))
    )


def test_cholmod_beside_superlu(once, publish, monkeypatch):
    """Whole solves, with the extra and as a plain install has them."""
    sheet = rf.box((1, 0.001, 1), sized((50, 1, 50), (6, 1, 6)))
    cases = {
        "A plate, `FEM(3)`": (unstructured(sized(120, 6)), rf.Plate(load=1.0), rf.FEM(3), "auto"),
        "A plate, the default": (unstructured(sized(120, 6)), rf.Plate(load=1.0), None, "auto"),
        "An elastic sheet of 1000:1": (sheet, hanging(3), None, "auto"),
        'Diffusion in 2D, `FEM`, `"direct"`': (
            unstructured(sized(300, 6)),
            TORSION,
            rf.FEM(),
            "direct",
        ),
        'Diffusion in 3D, `FEM`, `"direct"`': (
            unstructured(sized(26, 4), 3),
            TORSION,
            rf.FEM(),
            "direct",
        ),
    }

    def row(name, mesh, problem, method, solver):
        times, solve = [], partial(rf.solve, mesh, problem, method, solver=solver)
        unknowns = solve().info.unknowns
        with monkeypatch.context() as patch:
            for _ in range(2):
                times.append(best_time(solve, 2))
                patch.setattr(cholmod, "find_spec", lambda _: None)
        return [
            name,
            f"{unknowns:,}",
            *(f"{it:.2g} s" for it in times),
            f"{times[1] / times[0]:.1f}",
        ]

    header = ["Solve", "Unknowns", "With the extra", "Without", "Ratio"]
    publish("factors", header, once(lambda: [row(name, *case) for name, case in cases.items()]))

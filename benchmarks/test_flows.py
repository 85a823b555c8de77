"""Steady flow with inertia beside NGSolve, on the channels of Schäfer and Turek."""

import importlib.util
import subprocess
import sys
from functools import cache
from importlib.metadata import distributions
from pathlib import Path

import numpy as np
import pytest

from .sizes import TINY, sized
from .support import CACHE, run_json

pytestmark = pytest.mark.skipif(not importlib.util.find_spec("ngsolve"), reason="needs NGSolve")
SCRIPT = Path(__file__).parent / "peers" / "run_flows.py"
# Drag, lift and pressure drop.
PUBLISHED = {2: [5.579535, 0.010619, 0.117520], 3: [6.18533, 0.009401, 0.17100]}
ALLOWED, SHARES = [0.005, 0.05, 0.005], (1, 0.4)
CUBIC = "PARDISO, at degree 3"
HAS_PARDISO = any(distributions(name="mkl"))


def channel_files(dimension, size):
    """The stem of Netgen's mesh, and of its copy of second order. At the cylinder it is finer."""
    stem = CACHE / f"channel-{dimension}d-{size:.4f}"
    if not Path(f"{stem}-curved.vol").exists():
        from netgen import occ

        if dimension == 2:
            box, hole = occ.Rectangle(2.2, 0.41).Face(), occ.Circle((0.2, 0.2), 0.05).Face()
        else:
            box = occ.Box((0, 0, 0), (2.5, 0.41, 0.41))
            hole = occ.Cylinder((0.5, 0.2, -1), occ.Z, 0.05, 3)
        sides, rim = (it.faces if dimension == 3 else it.edges for it in (box, hole))
        sides.name, rim.name, rim.maxh = "walls", "cylinder", size / (10 if dimension == 2 else 5)
        sides.Min(occ.X).name, sides.Max(occ.X).name = "inlet", "outlet"
        mesh = occ.OCCGeometry(box - hole, dim=dimension).GenerateMesh(maxh=size)
        CACHE.mkdir(exist_ok=True)
        mesh.Save(f"{stem}.vol")
        mesh.SecondOrder()
        mesh.Save(f"{stem}-curved.vol")
    return stem


def measured(name, rounds, dimension, sizes, limit=None):
    stems = [channel_files(dimension, it) for it in (0.1 if dimension == 2 else 0.2, *sizes)]
    found = run_json([sys.executable, SCRIPT, name, rounds, *stems], limit=limit)
    for run in found["runs"]:
        run["errors"] = np.abs(np.divide(run["values"], PUBLISHED[dimension]) - 1)
    return found


def first_within(runs, share):
    """That on the coarsest mesh from which all finer ones are within a share of the allowance."""
    misses = [(run["errors"] > np.multiply(ALLOWED, share)).any() for run in runs]
    return next((run for at, run in enumerate(runs) if not any(misses[at:])), None)


@cache
def ladders():
    direct = ["PARDISO", "PARDISO twice, then GMRES", CUBIC]
    sizes = 0.12 / 2 ** (np.arange(sized(9, 1)) / 3)
    names = ["Default", "UMFPACK", *direct * HAS_PARDISO]
    return {name: measured(name, sized(3, 1), 2, sizes)["runs"] for name in names}


def assert_within_twice(names):
    for share in sized(SHARES, ()):
        ours, *theirs = (first_within(ladders()[name], share) for name in ("Default", *names))
        assert ours["seconds"] <= 2 * min(it["seconds"] for it in theirs if it)


def test_the_channel_in_2d(once, publish):
    def row(name, runs):
        met = (first_within(runs, share) for share in SHARES)
        cells = (f"{it['seconds']:.2f} s; {it['unknowns']:,}" if it else "not met" for it in met)
        return [name, *cells, f"{runs[-1]['seconds']:.2f} s"]

    found, header = once(ladders), ["Solver", "To the allowance", "To 0.4 of it", "Finest mesh"]
    publish("channel-2d", header, [row(*it) for it in found.items()])
    assert all(runs[-1]["errors"][0] < 0.02 for runs in found.values())
    assert_within_twice(found.keys() - {"Default", CUBIC})


@pytest.mark.skipif(not HAS_PARDISO, reason="needs the package mkl")
def test_the_channel_in_2d_beside_cubic_elements():
    assert_within_twice([CUBIC])


def test_the_channel_in_3d(once, publish):
    """On one mesh and at one degree. A peer is stopped at five times our time."""
    mesh = sized((3, [0.0283]), (2, [0.1]))
    direct = ["Blocks, with PARDISO", "PARDISO twice, then GMRES"]

    def race():
        found = {"Default": measured("Default", 1, *mesh)}
        limit = 5 * found["Default"]["runs"][0]["seconds"] + 15  # With its start and warm-up.
        for name in ("Blocks, with two levels", *direct * HAS_PARDISO):
            try:
                found[name] = measured(name, 1, *mesh, sized(limit, None))
            except subprocess.TimeoutExpired:
                found[name] = None
        return found

    def row(result):
        if result is None:
            return ["stopped", "", "", ""]
        (run,) = result["runs"]
        errors = (f"{it:.2%}" for it in run["errors"][::2])
        return [f"{run['seconds']:.0f} s", f"{result['memory'] / 1e9:.1f} GB", *errors]

    found = once(race)
    header = ["Solver", "Time", "Memory", "Error in drag", "In pressure drop"]
    publish("channel-3d", header, [[name, *row(result)] for name, result in found.items()])
    ours, *peers = (it["runs"][0] for it in found.values() if it)
    assert found["Default"]["memory"] < 12e9
    assert TINY or ours["unknowns"] > 5e5
    for peer in peers:
        assert ours["values"][0] == pytest.approx(peer["values"][0], rel=sized(2e-3, 0.2))
        assert TINY or ours["seconds"] <= 2 * peer["seconds"]

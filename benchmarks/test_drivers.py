"""What time steps, data in u, modes and constraints cost, beside a steady Dirichlet solve."""

import json
import os
import subprocess
import sys
from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context
from pathlib import Path
from time import perf_counter

import numpy as np
import pytest

import rfem_fast as rf
from tests.support import ROOT, TORSION, with_regions

from .sizes import TINY, sized
from .support import HEATED, release, run_peer, square_file

METHODS = {"default": None, "`FEM`": rf.FEM()}
ROUNDS = sized(3, 1)
# A hundred steps take the heated square to 86% of its steady state.
STEP, COUNTS = 1e-3, (10, 90)


def timed(function):
    started = perf_counter()
    return function(), perf_counter() - started


def costs(mesh, method):
    """The seconds of each task, with a count that shows its work."""

    def steady():
        return rf.solve(mesh, TORSION, method, solver="cg").info.iterations

    def steps():
        times = [STEP * sum(COUNTS)]
        (last,) = rf.evolve(mesh, TORSION, 0.0, times, method, step=STEP, solver="cg")
        return last.info.steps

    def nonlinear(source):
        problem = rf.Problem(lambda x, u: 1 + u**2, source)
        found = rf.solve(mesh, problem, method, solver="cg")
        # Kirchhoff's transform u + u³/3 solves the linear problem.
        peak = found.recovered([0.5, 0.5])
        assert peak + peak**3 / 3 == pytest.approx(0.07367135 * source, rel=2e-3)
        return found.info.nonlinear_iterations

    def modes():
        found = rf.eigenmodes(mesh, TORSION, 10, method)
        exact = np.pi**2 * np.array([2, 5, 5, 8, 10, 10, 13, 13, 17, 17])
        assert found.values == pytest.approx(exact, rel=2e-2)
        return found.iterations

    tasks = [steady, steps, lambda: nonlinear(10.0), lambda: nonlinear(30.0), modes]
    counts, seconds = np.transpose([timed(task) for task in tasks])
    seconds[1] /= counts[1]
    return seconds, counts


def test_costs_in_steady_solves(once, publish):
    def row(name, method):
        costs(rf.unit_square(sized(64, 24)), method)
        rounds = [costs(rf.unit_square(sized(512, 24)), method) for _ in range(ROUNDS)]
        steady, step, *others = np.min([seconds for seconds, _ in rounds], axis=0)
        counted = zip(others, rounds[0][1][2:], strict=True)
        rest = (f"{seconds / steady:.1f} ({count:.0f})" for seconds, count in counted)
        return [name, f"{steady:.2f}", f"{step / steady:.2f}", *rest]

    publish(
        "drivers",
        ["Method", "Steady, s", "A time step", "k = 1 + u², f = 10", "f = 30", "10 modes"],
        once(lambda: [row(*entry) for entry in METHODS.items()]),
    )


def test_hard_runs_beside_the_release(once, publish):
    def run(name, folder):
        paths = os.environ | {"PYTHONPATH": os.pathsep.join(map(str, (folder, ROOT)))}
        command = [
            sys.executable,
            Path(__file__).with_name("hard_runs.py"),
            name,
            sized("1", "0.02"),
        ]
        return json.loads(
            subprocess.run(command, env=paths, capture_output=True, check=True).stdout
        )

    cases = {"Infiltration": "infiltration", "A source in t": "source_in_time"}
    pairs = once(
        lambda: [
            [run(name, it) for it in (ROOT if TINY else release("c39538d"), ROOT)]
            for name in cases.values()
        ]
    )
    publish(
        "time-release",
        ["Run", "Then", "Now", "Ratio", "Steps", "Result"],
        [
            [
                title,
                *(f"{it['seconds']:.1f}" for it in (old, new)),
                f"{new['seconds'] / old['seconds']:.2f}",
                f"{old['steps']:,}; {new['steps']:,}",
                f"{old['result']:.5g}; {new['result']:.5g}",
            ]
            for title, (old, new) in zip(cases, pairs, strict=True)
        ],
    )
    old, new = pairs[0]
    assert TINY or new["result"] == pytest.approx(1.74, abs=0.01)
    assert TINY or new["seconds"] <= old["seconds"] / 5


def megabytes_at_each_step(is_nonlinear):
    def resident():
        return int(Path("/proc/self/status").read_text().split("VmRSS:")[1].split()[0]) / 1e3

    diffusion = (lambda x, u: 1 + u**2) if is_nonlinear else 1.0
    problem = rf.Problem(diffusion, lambda x, t: 30 * np.sin(20 * t) + x[0])
    run = rf.evolve(rf.unit_square(sized(64, 4)), problem, 0.0, np.arange(1, 1001) / 1e3, step=1e-3)
    return np.array([resident() for _ in run])


def test_memory_over_a_thousand_steps(once, publish):
    problems = {"A source in t": False, "With k = 1 + u²": True}

    def row(name, is_nonlinear):
        # In a new process, since memory that this one has freed would hide a leak.
        with ProcessPoolExecutor(1, get_context("spawn")) as pool:
            sizes = pool.submit(megabytes_at_each_step, is_nonlinear).result()
        assert TINY or sizes[900:].max() <= 1.03 * sizes[100:200].max()
        return [name, *(f"{sizes[step - 1]:.0f}" for step in (100, 500, 1000))]

    publish(
        "time-memory",
        ["Problem", "MB after 100 steps", "500", "1,000"],
        once(lambda: [row(*entry) for entry in problems.items()]),
    )


def test_in_time_beside_ngsolve(once, publish):
    pytest.importorskip("ngsolve")
    job = {"small": square_file(32), "large": square_file(sized(512, 32)), "problem": HEATED}
    job |= {"step": STEP, "counts": COUNTS}
    names = {
        "Cholesky": "NGSolve, Cholesky",
        "AMG CG": "NGSolve, AMG CG",
        "FEM": "our FEM",
        "default": "our R-FEM",
    }
    rounds = once(
        lambda: [
            {variant: run_peer("in_time", job | {"variant": variant}) for variant in names}
            for _ in range(ROUNDS)
        ]
    )
    best = {
        variant: min((each[variant] for each in rounds), key=lambda run: run["seconds"][-1])
        for variant in names
    }
    odd = np.arange(1, 400, 2)
    rates = np.pi**2 * (odd[:, None] ** 2 + odd**2)
    weights = 64 / (np.pi**2 * np.outer(odd, odd)) ** 2
    exact = (weights * -np.expm1(-rates * STEP * sum(COUNTS)) / rates).sum()
    peer = min(best[variant]["seconds"][-1] for variant in ("Cholesky", "AMG CG"))

    def row(variant, run):
        (first, total), error = run["seconds"], abs(run["integral"] / exact - 1)
        assert error < sized(2e-4, 1e-2)
        seconds = f"{first:.1f}", f"{(total - first) / COUNTS[1]:.3f}", f"{total:.1f}"
        memory = f"{run['memory'] / 1e9:.2f}"
        return [names[variant], f"{error:.0e}", *seconds, f"{total / peer:.2f}", memory]

    publish(
        "time-peers",
        ["Library", "Error", "Up to step 10", "Each later step", "Total", "Ratio", "Peak GB"],
        [row(*entry) for entry in best.items()],
    )


def wave(x):
    return np.cos(2 * np.pi * x[0]) * (1 + x[1])


ACROSS, UP = ("left", "right"), ("bottom", "top")
CONSTRAINTS = {
    "Dirichlet sides": {},
    "Interior facets": {"dirichlet": {"middle": 0.0}},
    "A point": {"dirichlet": {"centre": 0.0}},
    "A subdomain": {"dirichlet": {"core": 0.0}},
    "A periodic pair": {"dirichlet": {"top": 0.0}, "periodic": [ACROSS]},
    "A fixed mean": {"mean": 0.0},
    "Two pairs and a mean": {"periodic": [ACROSS, UP], "mean": 0.0},
    "A point source": {"point_sources": {"centre": 1.0}},
    "Axisymmetry": {"axisymmetric": True},
}


def test_iterations_with_each_constraint(once, publish):
    meshes = {
        "16k triangles": rf.unit_square(sized(64, 8)),
        "1M triangles": rf.unit_square(sized(512, 12)),
        "1M tetrahedra": rf.unit_cube(sized(56, 4)),
    }

    def column(mesh, method):
        return [
            rf.solve(mesh, rf.Problem(source=wave, **data), method, solver="cg").info.iterations
            if mesh.dimension == 2 or "axisymmetric" not in data
            else 0
            for data in CONSTRAINTS.values()
        ]

    counts = once(
        lambda: np.array(
            [
                [column(mesh, method) for method in METHODS.values()]
                for mesh in map(with_regions, meshes.values())
            ]
        ).transpose(2, 0, 1)
    )

    def row(name, pairs):
        entries = (", ".join(map(str, pair)) if pair.all() else "" for pair in pairs)
        return [name, *entries, f"{(pairs / counts[0]).max():.2f}"]

    publish(
        "constraints",
        ["Constraint", *meshes, "Largest ratio"],
        [row(*entry) for entry in zip(CONSTRAINTS, counts, strict=True)],
    )
    assert TINY or (counts <= 1.5 * counts[0]).all()

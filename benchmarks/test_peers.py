"""The same solve, to the same true error, in rfem_fast, NGSolve, DOLFINx, MFEM and scikit-fem."""

import importlib.util
import shutil
import subprocess
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from itertools import groupby
from operator import itemgetter

import numpy as np
import pytest
from matplotlib.figure import Figure

from tests.support import MPI_ENVIRONMENT

from .sizes import TINY, sized
from .support import (
    COOLED,
    HEATED,
    cooler_file,
    cube_file,
    netgen_file,
    run_peer,
    square_file,
    wall_layers_file,
)

DEBIAN_PYTHON = "/usr/bin/python3"
STAGES = ("mesh", "assembly", "solve")
ROUNDS, TOLERANCE = sized(3, 1), 1e-8
FEM, RFEM = "our FEM", "our R-FEM"
# A small mesh to warm up on, the mesh, and the problem.
WORKLOADS = {
    "A": lambda: (square_file(32), square_file(512), HEATED),
    "B": lambda: (square_file(32), netgen_file(0.00149), HEATED),
    "C": lambda: (square_file(32), square_file(256), HEATED | {"degree": 2}),
    "D": lambda: (cube_file(8), cube_file(64), HEATED),
    "E": lambda: (cooler_file(6), cooler_file(), COOLED),
    "F": lambda: (wall_layers_file(64), wall_layers_file(707), HEATED),
}
if TINY:
    WORKLOADS = {"A": lambda: (square_file(8), square_file(48), HEATED)}
# Each peer's script, and the workloads on which each of its solvers has a chance to be its best.
PEERS = {
    "NGSolve": ("ngsolve", {"Cholesky": "ABCF", "AMG CG": "ABDEF", "Jacobi CG": "DE"}),
    "DOLFINx": (
        "dolfinx",
        {
            "hypre CG": "ABCF",
            "tuned hypre CG": "ABCDEF",
            "tuned hypre CG, Chebyshev": "DE",
            "tuned hypre CG, aggressive": "ABCDEF",
            "Jacobi CG": "DE",
        },
    ),
    "MFEM": ("mfem", {"RS": "AF", "SA": "BCE", "Gauss–Seidel CG": "DE"}),
    "scikit-fem": ("skfem", {"RS": "AF", "SA": "BCDE"}),
}


def installed(script):
    if script != "dolfinx":
        return importlib.util.find_spec(script) is not None
    if not (shutil.which("mpiexec") and shutil.which(DEBIAN_PYTHON)):
        return False
    probe = "import importlib.util, sys; sys.exit(not importlib.util.find_spec('dolfinx'))"
    return subprocess.run([DEBIAN_PYTHON, "-c", probe]).returncode == 0


def total(result, stages=STAGES):
    return sum(result["stages"][stage] for stage in stages)


def entered(workload, script, variant, search, **launch):
    """A contender's tolerance and true error, and a function that runs one round with them."""
    small, large, problem = WORKLOADS[workload]()
    job = {"small": small, "large": large, "problem": problem, "variant": variant}
    if script == "dolfinx":
        launch = {"launcher": ("mpiexec", "-n", 2, DEBIAN_PYTHON), "environment": MPI_ENVIRONMENT}
    found = run_peer(script, job | {"tolerance": TOLERANCE} | search, **launch)
    one_round = partial(run_peer, script, job | {"tolerance": found["tolerance"]}, **launch)
    return found | {"solver": variant, "round": one_round}


def contenders(workload):
    recovered = "default" if workload in "EF" else "RFEM"
    field = {
        name: entered(workload, "rfem_fast", variant, {"check": True})
        for name, variant in ((FEM, "FEM"), (RFEM, recovered))
    }
    assert all(entry["error"] <= 2 * TOLERANCE for entry in field.values())
    loosest = max(entry["error"] for entry in field.values())
    candidates = [
        (name, script, solver)
        for name, (script, solvers) in PEERS.items()
        for solver, workloads in solvers.items()
        if workload in workloads and installed(script)
    ]

    def searched(candidate):
        return entered(workload, *candidate[1:], {"target": loosest})

    # The searches are not timed, so those on one thread may run two at a time.
    alone = [candidate for candidate in candidates if candidate[1] in ("mfem", "skfem")]
    with ThreadPoolExecutor(2) as pool:
        found = dict(zip(alone, pool.map(searched, alone), strict=True))
    for name, own in groupby(candidates, itemgetter(0)):
        entries = [found.get(candidate) or searched(candidate) for candidate in own]
        field[name] = min(entries, key=lambda entry: total(entry["round"]()) if entries[1:] else 0)
    assert all(entry["error"] <= loosest for entry in field.values())
    return field


def race(workload):
    field = contenders(workload)
    rounds = [{name: entry["round"]() for name, entry in field.items()} for _ in range(ROUNDS)]
    results = {
        name: entry | min((each[name] for each in rounds), key=total)
        for name, entry in field.items()
    }
    for name, result in results.items():
        # R-FEM is another discretisation, so it agrees only to the discretisation error.
        agreement = 3e-3 if "R-FEM" in name else 1e-7
        assert result["work"] == pytest.approx(results[FEM]["work"], rel=agreement), name
    return results


def ratios(results):
    peers = [results[name] for name in PEERS if name in results]
    row = [
        total(results[ours], stages) / min(total(peer, stages) for peer in peers)
        for ours in (FEM, RFEM)
        for stages in (STAGES, STAGES[1:])
    ]
    return [f"{ratio:.2f}" for ratio in row]


def details(name, result):
    exact = result["solver"] == "Cholesky"
    return [
        f"{name}, {result['solver']}" if name in PEERS else name,
        *(["", ""] if exact else [f"{result[key]:.1e}" for key in ("tolerance", "error")]),
        *(f"{result['stages'][stage]:.2f}" for stage in STAGES),
        f"{total(result):.2f}",
        f"{result['memory'] / 1e9:.2f}",
    ]


def draw(races, path):
    figure = Figure(figsize=(10, 4.6), layout="constrained")
    panels, names = figure.subplots(2, 3, sharey=True).ravel(), [FEM, RFEM, *PEERS]
    for ax, (workload, results) in zip(panels, races.items(), strict=not TINY):
        shown = [name for name in names if name in results]
        left = np.zeros(len(shown))
        for stage in STAGES:
            widths = [results[name]["stages"][stage] for name in shown]
            bars = ax.barh(shown, widths, left=left, label=stage)
            left += widths
        ax.bar_label(bars, [f"{time:.1f}" for time in left], padding=2)
        ax.set(title=f"workload {workload}", xlabel="seconds", xlim=(0, 1.22 * left.max()))
    panels[0].invert_yaxis()
    figure.legend(*panels[0].get_legend_handles_labels(), loc="outside right center")
    figure.savefig(path, dpi=100)


def test_beside_the_peers(once, publish, figures):
    pytest.importorskip("ngsolve")
    races = once(lambda: {workload: race(workload) for workload in WORKLOADS})
    publish(
        "peers",
        ["", "Library", "Tolerance", "True error", "Mesh", "Assembly", "Solve", "Total", "Peak GB"],
        [
            [workload, *details(name, result)]
            for workload, results in races.items()
            for name, result in results.items()
        ],
    )
    publish(
        "peer-ratios",
        [
            "Workload",
            *("`FEM` / fastest peer", "without the mesh stage"),
            *("R-FEM / fastest peer", "without the mesh stage"),
        ],
        [[workload, *ratios(results)] for workload, results in races.items()],
    )
    draw(races, figures / "peers.png")

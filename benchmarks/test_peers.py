"""The same conforming solve in rfem_fast, NGSolve, DOLFINx and scikit-fem."""

import importlib.util
import shutil
import subprocess

import numpy as np
import pytest
from matplotlib.figure import Figure

from tests.support import MPI_ENVIRONMENT

from .support import cube_file, netgen_file, run_peer, square_file

DEBIAN_PYTHON = "/usr/bin/python3"
STAGES = ("mesh", "assembly", "solve")
# Five rounds by default. The rounds of each library span several seconds, so that one burst of
# other load on the machine does not cover them all.
ROUNDS = {"rfem_fast FEM": 10, "scikit-fem": 1}
# A small mesh to warm up on, the mesh, and the degree.
WORKLOADS = {
    "A": lambda: (square_file(16), square_file(512), 1),
    "B": lambda: (square_file(16), netgen_file(0.00149), 1),
    "C": lambda: (square_file(16), square_file(256), 2),
    "D": lambda: (cube_file(8), cube_file(64), 1),
}


def has_dolfinx():
    if not (shutil.which("mpiexec") and shutil.which(DEBIAN_PYTHON)):
        return False
    probe = "import importlib.util, sys; sys.exit(not importlib.util.find_spec('dolfinx'))"
    return subprocess.run([DEBIAN_PYTHON, "-c", probe]).returncode == 0


def contenders(workload):
    """Name, script, the solvers worth trying, and how to launch it."""
    solid = workload == "D"
    yield "rfem_fast FEM", "rfem_fast", ["FEM"], {}
    yield "rfem_fast R-FEM", "rfem_fast", ["RFEM"], {}
    if importlib.util.find_spec("ngsolve"):
        # Its AMG is meant for the lowest order, and takes minutes on C.
        solvers = ["Jacobi CG" if solid else "Cholesky", "AMG CG"][: 1 + (workload != "C")]
        yield "NGSolve", "ngsolve", solvers, {}
    if has_dolfinx():
        launch = {"launcher": ("mpiexec", "-n", 2, DEBIAN_PYTHON), "environment": MPI_ENVIRONMENT}
        yield "DOLFINx", "dolfinx", ["hypre CG", "Jacobi CG"][: 1 + solid], launch
    if importlib.util.find_spec("skfem"):
        yield "scikit-fem", "skfem", ["SA", "RS"][: 1 + (workload == "A")], {}


def total(result, stages=STAGES):
    return sum(result["stages"][stage] for stage in stages)


def race(workload):
    results = {}
    for name, script, variants, launch in contenders(workload):
        runs = [
            run_peer(script, *WORKLOADS[workload](), variant, ROUNDS.get(name, 5), **launch)
            | {"solver": variant}
            for variant in variants
        ]
        results[name] = min(runs, key=total)
    reference = results["rfem_fast FEM"]["integral"]
    for name, result in results.items():
        # R-FEM is another discretisation, so it agrees only to the discretisation error.
        assert result["integral"] == pytest.approx(reference, rel=1e-3 if "R-FEM" in name else 1e-7)
    return results


def ratios(results):
    ours, peers = (
        results["rfem_fast FEM"],
        [run for name, run in results.items() if "rfem" not in name],
    )
    return [
        f"{min(total(peer, STAGES[:2]) for peer in peers) / total(ours, STAGES[:2]):.1f}",
        f"{min(map(total, peers)) / total(ours):.1f}",
        f"{total(results['rfem_fast R-FEM']) / total(results['NGSolve']):.2f}",
        f"{total(results['rfem_fast R-FEM']) / min(map(total, peers)):.2f}",
    ]


def draw(races, path):
    figure = Figure(figsize=(10, 2.9), layout="constrained")
    panels = figure.subplots(1, len(races), sharey=True)
    for ax, (workload, results) in zip(panels, races.items(), strict=True):
        left = np.zeros(len(results))
        for stage in STAGES:
            widths = [result["stages"][stage] for result in results.values()]
            bars = ax.barh(list(results), widths, left=left, label=stage)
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
        ["Workload", "Library", "Mesh", "Assembly", "Solve", "Total", "Peak GB"],
        [
            [
                workload,
                name if "rfem" in name else f"{name}, {result['solver']}",
                *(f"{result['stages'][stage]:.2f}" for stage in STAGES),
                f"{total(result):.2f}",
                f"{result['memory'] / 1e9:.2f}",
            ]
            for workload, results in races.items()
            for name, result in results.items()
        ],
    )
    publish(
        "peer-ratios",
        [
            "Workload",
            "Mesh + assembly: fastest peer / FEM",
            "Whole solve: fastest peer / FEM",
            "R-FEM / NGSolve",
            "R-FEM / fastest peer",
        ],
        [[workload, *ratios(results)] for workload, results in races.items()],
    )
    draw(races, figures / "peers.png")

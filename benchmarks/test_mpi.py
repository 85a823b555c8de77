"""MPI beside threads and beside DOLFINx, and what grows with the number of ranks.

RFEM_FAST_MPI_PYTHON may name the Python that has PETSc. All of these runs use it.
"""

import importlib.util
import os
import re
import shutil
import sys

import numpy as np
import pytest

import rfem_fast as rf
from tests.support import MPI_ENVIRONMENT, ROOT

from .sizes import TINY, sized
from .support import run_json
from .test_peers import PEERS, ROUNDS, WORKLOADS, entered, installed, total

PYTHON = os.environ.get("RFEM_FAST_MPI_PYTHON", sys.executable)
SCRIPT, SIZE = ROOT / "benchmarks" / "peers" / "run_on_ranks.py", sized(1024, 16)
HAS_PETSC = sys.executable != PYTHON or importlib.util.find_spec("petsc4py")
pytestmark = pytest.mark.skipif(
    not (HAS_PETSC and shutil.which("mpiexec")), reason="PETSc and MPI are not installed"
)


def on_ranks(ranks, *arguments, **environment):
    command = ["mpiexec", "-n", ranks] * bool(ranks) + [PYTHON, SCRIPT, *arguments]
    found = run_json(command, MPI_ENVIRONMENT | environment)
    return found["result"], np.array(found["memories"])


def test_ranks_beside_threads(once, publish):
    runs = {"Two threads": (0, "threads"), "One rank": (1, "solve"), "Two ranks": (2, "solve")}
    rounds = once(lambda: [[on_ranks(*it, SIZE) for it in runs.values()] for _ in range(ROUNDS)])
    best = [min(own, key=lambda it: it[0]["seconds"]) for own in zip(*rounds, strict=True)]
    (threads, one, two), memories = (it for it, _ in best), [it.sum() for _, it in best]
    publish(
        "mpi",
        ["", "Iterations", "Seconds", "Peak GB in all"],
        [
            [name, it["iterations"], f"{it['seconds']:.1f}", f"{peaks.sum() / 1e9:.2f}"]
            for name, (it, peaks) in zip(runs, best, strict=True)
        ],
    )
    assert [one["integral"], two["integral"]] == pytest.approx([threads["integral"]] * 2, rel=1e-7)
    assert TINY or two["seconds"] <= min(2 * threads["seconds"], one["seconds"] / 1.6)
    assert TINY or memories[2] <= 1.75 * memories[0]


def race(workload):
    launch = {"launcher": ("mpiexec", "-n", 2, PYTHON), "environment": MPI_ENVIRONMENT}
    field = {
        name: entered(workload, "rfem_fast_on_ranks", name, {"check": True}, **launch)
        for name in ("FEM", "RFEM")
    }
    loosest = max(entry["error"] for entry in field.values())
    entries = [
        entered(workload, "dolfinx", solver, {"target": loosest})
        for solver, workloads in PEERS["DOLFINx"][1].items()
        if workload in workloads and "hypre" in solver
    ]
    field["DOLFINx"] = min(entries, key=lambda entry: total(entry["round"]()))
    assert field["DOLFINx"]["error"] <= loosest <= 2e-8
    rounds = [[entry["round"]() for entry in field.values()] for _ in range(ROUNDS)]
    return [min(own, key=total) for own in zip(*rounds, strict=True)]


@pytest.mark.skipif(not installed("dolfinx"), reason="DOLFINx is not installed")
def test_beside_dolfinx(once, publish):
    workloads = "ABD" if installed("netgen") else "AD"
    races = once(lambda: {it: race(it) for it in workloads if it in WORKLOADS})
    seconds = {name: [total(it) for it in results] for name, results in races.items()}
    publish(
        "mpi-peer",
        ["Workload", "`FEM`", "R-FEM", "DOLFINx", "Of those, for the mesh"],
        [
            [
                name,
                *(f"{it:.2f}" for it in seconds[name]),
                ", ".join(f"{it['stages']['mesh']:.2f}" for it in results),
            ]
            for name, results in races.items()
        ],
    )
    for (conforming, recovered, peer), times in zip(races.values(), seconds.values(), strict=True):
        assert conforming["work"] == pytest.approx(peer["work"], rel=1e-7)
        assert recovered["work"] == pytest.approx(peer["work"], rel=3e-3)
        assert TINY or max(times[0], times[1] / 2) <= times[2]


def test_iterations(once, publish):
    counts = sized((1, 2, 4, 8), (1, 2))
    runs = once(lambda: [on_ranks(it, "iterations", sized(384, 24))[0] for it in counts])
    publish(
        "mpi-iterations",
        ["Problem", "Cells", *(f"{it} rank{'s' * (it > 1)}" for it in counts)],
        [[*name.split("|"), *(run[name] for run in runs)] for name in runs[0]],
    )
    assert TINY or all(run[name] <= 1.25 * first for run in runs for name, first in runs[0].items())


def test_reading(once, publish, tmp_path):
    def read(mesh):
        mesh.save(tmp_path / "mesh.xdmf")
        return mesh.dimension, *on_ranks(sized(8, 2), "read", tmp_path / "mesh.xdmf")

    runs = once(lambda: [read(rf.unit_square(SIZE)), read(rf.unit_cube(sized(88, 4)))])
    publish(
        "mpi-reading",
        ["Cells", "Mean peak GB of a rank", "Largest over the mean"],
        [
            [
                f"{it['cells']:,} in {dimension}D",
                f"{peaks.mean() / 1e9:.2f}",
                f"{peaks.max() / peaks.mean():.2f}",
            ]
            for dimension, it, peaks in runs
        ],
    )
    assert TINY or all(peaks.max() <= 1.5 * peaks.mean() for *_, peaks in runs)


def test_messages(once, publish, tmp_path):
    """Open MPI counts them, with those of hypre and those that make up the collective calls."""

    def count(size):
        settings = {"enable": "1", "enable_output": "3", "filename": str(tmp_path / str(size))}
        watching = {f"OMPI_MCA_pml_monitoring_{name}": it for name, it in settings.items()}
        peaks = on_ranks(sized(9, 2), "once", size, **watching)[1]
        sent = [
            np.array(re.findall(r"(?m)^E.*?(\d+) bytes\s+(\d+) msgs", path.read_text()), int).sum(0)
            for path in tmp_path.glob(f"{size}.*.prof")
        ]
        return 4 * size**2 // len(peaks), peaks.max(), *np.max(sent, axis=0)

    rows = once(lambda: [count(size) for size in sized((768, 1536), (16,))])
    publish(
        "mpi-messages",
        ["Triangles of a rank", "Peak GB", "MB sent", "Messages sent"],
        [[f"{a:,}", f"{b / 1e9:.2f}", f"{c / 1e6:.1f}", f"{d:,}"] for a, b, c, d in rows],
    )
    assert rows[-1][3] < 2 * rows[0][3]

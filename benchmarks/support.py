"""Meshes and measurements that several benchmarks use."""

import json
import os
import subprocess
import sys
from pathlib import Path
from time import perf_counter

import numpy as np
import pytest

import rfem_fast as rf

ROOT = Path(__file__).parent.parent
CACHE = ROOT / ".benchmarks"
TORSION = rf.Problem(source=1.0)
MPI_ENVIRONMENT = {
    "OMPI_ALLOW_RUN_AS_ROOT": "1",
    "OMPI_ALLOW_RUN_AS_ROOT_CONFIRM": "1",
    "OMPI_MCA_rmaps_base_oversubscribe": "1",
    "OMPI_MCA_btl": "self,vader",
    "OMP_NUM_THREADS": "1",
    "OPENBLAS_NUM_THREADS": "1",
}


def mesh_file(name, make):
    """The path of a mesh's arrays, which are made once and kept."""
    path = CACHE / f"{name}.npz"
    if not path.exists():
        CACHE.mkdir(exist_ok=True)
        points, cells = make()
        np.savez(path, points=points, cells=cells.astype(np.int32))
    return path


def arrays_of(mesh):
    return mesh.points, mesh.cells


def square_file(n):
    return mesh_file(f"square-{n}", lambda: arrays_of(rf.unit_square(n)))


def cube_file(n):
    return mesh_file(f"cube-{n}", lambda: arrays_of(rf.unit_cube(n)))


def unstructured_file(dimension, size):
    """Netgen's mesh of the unit square or cube, in its own order."""

    def make():
        pytest.importorskip("netgen")
        from netgen import csg, geom2d

        mesh = (geom2d.unit_square if dimension == 2 else csg.unit_cube).GenerateMesh(maxh=size)
        cells = (mesh.Elements2D() if dimension == 2 else mesh.Elements3D()).NumPy()["nodes"]
        return np.array(mesh.Coordinates()), cells[:, : dimension + 1] - 1

    return mesh_file(f"netgen-{dimension}d-{size:.6f}", make)


def unstructured(dimension, cells):
    """About this many cells."""
    with np.load(
        unstructured_file(dimension, ({2: 2.31, 3: 5.5}[dimension] / cells) ** (1 / dimension))
    ) as arrays:
        return rf.Mesh(arrays["points"], arrays["cells"])


def best_time(function, rounds=3):
    """The least of several times, which other load on the machine disturbs least."""
    times = []
    for _ in range(rounds):
        started = perf_counter()
        function()
        times.append(perf_counter() - started)
    return min(times)


def run_json(command, environment=None):
    """The last line that a command prints."""
    done = subprocess.run(
        list(map(str, command)),
        env=os.environ | (environment or {}),
        capture_output=True,
        text=True,
    )
    assert done.returncode == 0, done.stderr[-2000:]
    return json.loads(done.stdout.splitlines()[-1])


def run_peer(
    script, small, large, degree, variant, rounds, launcher=(sys.executable,), environment=None
):
    path = Path(__file__).parent / "peers" / f"run_{script}.py"
    return run_json([*launcher, path, small, large, degree, variant, rounds], environment)

"""Meshes and measurements that several benchmarks use."""

import json
import os
import subprocess
import sys
from pathlib import Path
from time import perf_counter

import numpy as np

import rfem_fast as rf
from tests.support import ROOT
from tests.support import unstructured as shaken_delaunay

CACHE = ROOT / ".benchmarks"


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


def netgen_file(size):
    """Netgen's mesh of the unit square, in its own order."""

    def make():
        from netgen.geom2d import unit_square

        mesh = unit_square.GenerateMesh(maxh=size)
        return np.array(mesh.Coordinates()), mesh.Elements2D().NumPy()["nodes"][:, :3] - 1

    return mesh_file(f"netgen-2d-{size:.6f}", make)


def unstructured(dimension, cells):
    """About this many cells: the Delaunay mesh of a shaken grid, which in 3D has slivers."""
    n = round((cells / {2: 2, 3: 6.5}[dimension]) ** (1 / dimension))
    with np.load(
        mesh_file(f"delaunay-{dimension}d-{n}", lambda: arrays_of(shaken_delaunay(n, dimension)))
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

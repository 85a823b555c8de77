"""Meshes and measurements that several benchmarks use."""

import json
import os
import re
import shutil
import subprocess
import sys
from pathlib import Path
from time import perf_counter

import numpy as np

import rfem_fast as rf
from tests.support import ROOT
from tests.support import unstructured as shaken_delaunay

from .sizes import sized

CACHE = ROOT / ".benchmarks"
HEATED = {"diffusions": [1.0], "sources": [1.0], "film": 0.0, "degree": 1}
# Aluminium and a ceramic, in watts, millimetres and kelvins, under a fan.
COOLED = {"diffusions": [0.2, 0.002], "sources": [0.0, 0.1], "film": 1e-4, "degree": 1}


def mesh_file(name, make):
    """The path of a mesh's arrays, which are made once and kept."""
    path = CACHE / f"{name}.npz"
    if not path.exists():
        CACHE.mkdir(exist_ok=True)
        mesh = make()
        materials = np.zeros(len(mesh.cells), dtype=np.int32)
        materials[mesh.subdomains.get("chip", [])] = 1
        tables = {
            "cells": mesh.cells,
            "facets": mesh.facets[mesh.boundary_facets],
            "materials": materials,
        }
        tables = {name: table.astype(np.int32) for name, table in tables.items()}
        np.savez(path, points=mesh.points, **tables)
    return path


def arrays_of(mesh):
    return mesh.points, mesh.cells


def square_file(n):
    return mesh_file(f"square-{n}", lambda: rf.unit_square(n))


def cube_file(n):
    return mesh_file(f"cube-{n}", lambda: rf.unit_cube(n))


def netgen_file(size):
    """Netgen's mesh of the unit square, in its own order."""

    def make():
        from netgen.geom2d import unit_square

        mesh = unit_square.GenerateMesh(maxh=size)
        return rf.Mesh(mesh.Coordinates(), mesh.Elements2D().NumPy()["nodes"][:, :3] - 1)

    return mesh_file(f"netgen-2d-{size:.6f}", make)


def wall_layers_file(n):
    """Triangles that flatten towards two walls, from 1:4.5 in the middle to 450:1."""

    def make():
        mesh = rf.unit_square(n, "triangle")
        x, y = mesh.points.T
        heights = (1 + np.tanh(4.5 * (2 * y - 1)) / np.tanh(4.5)) / 2
        return rf.Mesh(np.column_stack([x, heights]), mesh.cells)

    return mesh_file(f"wall-layers-{n}", make)


def cooler_msh(coarsening=1):
    """Gmsh's file, as it writes it by default. With no coarsening it has a million tetrahedra."""
    path = CACHE / f"chip-cooler-{coarsening}.msh"
    if not path.exists():
        import gmsh

        CACHE.mkdir(exist_ok=True)
        gmsh.initialize(interruptible=False)
        gmsh.option.setNumber("General.Terminal", 0)
        gmsh.open(str(Path(__file__).parent / "meshes" / "chip_cooler.geo"))
        gmsh.option.setNumber("Mesh.MeshSizeFactor", coarsening)
        gmsh.model.mesh.generate(3)
        gmsh.write(str(path))
        gmsh.finalize()
    return path


def cooler_file(coarsening=1):
    return mesh_file(f"chip-cooler-{coarsening}", lambda: rf.read_mesh(cooler_msh(coarsening)))


def release(commit):
    """A folder from which its package can be imported."""
    folder = CACHE / commit
    if not folder.exists():
        CACHE.mkdir(exist_ok=True)
        archive = CACHE / f"{commit}.zip"
        command = ["git", "archive", "-o", archive, commit, "rfem_fast"]
        subprocess.run(command, cwd=ROOT, check=True)
        shutil.unpack_archive(archive, folder)
    return folder


def unstructured(dimension, cells):
    """About this many cells: the Delaunay mesh of a shaken grid, which in 3D has slivers."""
    n = round((cells / {2: 2, 3: 6.5}[dimension]) ** (1 / dimension))
    with np.load(
        mesh_file(f"delaunay-{dimension}d-{n}", lambda: shaken_delaunay(n, dimension))
    ) as arrays:
        return rf.Mesh(arrays["points"], arrays["cells"])


def best_time(function, rounds=3):
    """The least of several times, which other load on the machine disturbs least."""
    times = []
    for _ in range(sized(rounds, 1)):
        started = perf_counter()
        function()
        times.append(perf_counter() - started)
    return min(times)


def in_turn(*runs, rounds=9):
    return np.min([[best_time(run, 1) for run in runs] for _ in range(sized(rounds, 1))], axis=0)


def run_json(command, environment=None, limit=None):
    """The last line that a command prints, within `limit` seconds."""
    done = subprocess.run(
        list(map(str, command)),
        env=os.environ | (environment or {}),
        capture_output=True,
        text=True,
        timeout=limit,
    )
    assert done.returncode == 0, done.stderr[-2000:]
    return json.loads(done.stdout.splitlines()[-1])


def run_peer(script, job, launcher=(sys.executable,), environment=None):
    """One round in a process of its own. peers/protocol.py reads the job."""
    path = Path(__file__).parent / "peers" / f"run_{script}.py"
    return run_json([*launcher, path, json.dumps(job, default=str)], environment)


def readme_command(package, folder):
    """Run the README's command on a package, with Numba's cache in a folder. Gives its messages."""
    arguments = re.search(r"rfem-fast (solve .*) -o", (ROOT / "README.md").read_text("utf-8"))[1]
    arguments = arguments.replace("examples", str(ROOT / "examples")).split()
    command = [sys.executable, "-m", "rfem_fast", *arguments, "-o", "pipe.vtu"]
    folder.mkdir(exist_ok=True)
    environment = os.environ | {"NUMBA_CACHE_DIR": str(folder), "PYTHONPATH": str(package)}
    return subprocess.run(
        command, env=environment, cwd=folder, capture_output=True, check=True
    ).stderr

"""A short form of each benchmark, for whichever rfem_fast is first on the path.

As a script it times each workload that a line of its input names, and prints the seconds.
"""

import sys
import tempfile
from functools import cache, partial
from pathlib import Path
from time import perf_counter

import numpy as np

import rfem_fast as rf
from examples.paper.problems import CORNER
from tests.heating import dry_soil
from tests.mixed.support import CONSERVING, LINEAR_CELLS, channel_flow, hanging, vortex_force
from tests.plates.support import bump_load
from tests.support import TORSION, vortex

from .support import COOLED, cooler_msh, unstructured, wall_layers_file
from .test_meshes import KINDS, box_files

FEM, PAPERS = rf.FEM(), rf.RFEM(0, 1)
FRONT = rf.Problem(1e-4, velocity=(1.0, 0.3), dirichlet=lambda x: (x[0] < 1e-9) * (x[1] > 0.2))
PULSING = rf.Problem(source=lambda x, t: np.sin(20 * t) * (1 + x[0]))
BY_MATERIAL = [
    dict(zip(("cooler", "chip"), COOLED[key], strict=True)) for key in ("diffusions", "sources")
]
CHIP = rf.Problem(*BY_MATERIAL, robin={"air": (COOLED["film"], 0.0)})
CAVITY = rf.Stokes(velocity={"top": (1.0, 0.0), "left": 0.0, "right": 0.0, "bottom": 0.0})
PLATE = rf.Plate(load=bump_load)
_FOLDER = tempfile.TemporaryDirectory()


def square(*arguments):
    return partial(rf.unit_square, *arguments)


def cube(*arguments):
    return partial(rf.unit_cube, *arguments)


def wall_layers():
    with np.load(wall_layers_file(300)) as arrays:
        return rf.Mesh(arrays["points"], arrays["cells"])


def cooler():
    return rf.read_mesh(cooler_msh(2))


def solving(problem, method=None):
    return lambda mesh: rf.solve(mesh, problem, method)


def stepping(problem, method=None):
    return lambda mesh: list(rf.evolve(mesh, problem, 0.0, [0.04], method, step=1e-3))


def nonlinear(source):
    return rf.Problem(lambda x, u: 1 + u**2, source)


def reading(kind):
    return (lambda: box_files(37, [KINDS[kind]])[0]), rf.read_mesh


def writing(suffix):
    path = Path(_FOLDER.name) / f"u.{suffix}"
    return (lambda: rf.solve(cooler(), CHIP)), lambda solution: solution.save(path)


# What is made beforehand, and what is then timed on it.
WORKLOADS = {
    "Triangles": (square(256), solving(TORSION)),
    "Triangles, FEM": (square(384), solving(TORSION, FEM)),
    "Triangles, the paper's penalty": (square(192), solving(TORSION, PAPERS)),
    "Triangles, degree 2": (square(128), solving(TORSION, rf.RFEM(1, 2, robust=True))),
    "Triangles, dG": (square(128), solving(TORSION, rf.InteriorPenalty(1))),
    "Unstructured triangles": (partial(unstructured, 2, 250_000), solving(TORSION)),
    "Wall layers": (wall_layers, solving(TORSION)),
    "Quadrilaterals": (square(256, "quad"), solving(TORSION)),
    "Polygons": (partial(rf.voronoi_square, 20_000), solving(TORSION)),
    "Tetrahedra": (cube(36), solving(TORSION)),
    "Hexahedra": (cube(24, "hexahedron"), solving(TORSION)),
    "Chip cooler": (cooler, solving(CHIP)),
    "Chip cooler, FEM": (cooler, solving(CHIP, FEM)),
    "Transport": (partial(unstructured, 2, 60_000), solving(FRONT)),
    "A vortex": (square(128), solving(rf.Problem(1e-4, 1.0, vortex), rf.RFEM(0, 1, robust=True))),
    "Time steps": (square(128), stepping(TORSION)),
    "Time steps, FEM": (square(256), stepping(TORSION, FEM)),
    "A source in t, FEM": (square(128), stepping(PULSING, FEM)),
    "Infiltration": (dry_soil, lambda soil: list(rf.evolve(*soil[:3], [20.0]))),
    "Nonlinear, f = 10": (square(192), solving(nonlinear(10.0))),
    "Nonlinear, f = 30": (square(192), solving(nonlinear(30.0))),
    "Nonlinear, f = 10, FEM": (square(256), solving(nonlinear(10.0), FEM)),
    "Nonlinear, f = 30, FEM": (square(256), solving(nonlinear(30.0), FEM)),
    "Modes": (square(96), lambda mesh: rf.eigenmodes(mesh, TORSION, 10)),
    "Modes, FEM": (square(128), lambda mesh: rf.eigenmodes(mesh, TORSION, 10, FEM)),
    "Adaptivity": (partial(rf.l_shape, 2), lambda it: list(rf.adapt(it, CORNER, max_cells=60_000))),
    "Conditioning": (square(96), lambda it: rf.condition_number(rf.assemble(it, TORSION, PAPERS))),
    "Plate": (partial(unstructured, 2, 8000), solving(PLATE)),
    "Plate, FEM": (partial(unstructured, 2, 16_000), solving(PLATE, rf.FEM(3))),
    "Solid": (cube(10), solving(hanging(3))),
    "Solid, FEM": (cube(10), solving(hanging(3), rf.FEM(2))),
    "Solid, linear cells": (square(48), solving(hanging(2), LINEAR_CELLS)),
    "Modes of a solid": (square(24), lambda mesh: rf.eigenmodes(mesh, hanging(2))),
    "Modes of a plate": (square(32), lambda mesh: rf.eigenmodes(mesh, PLATE)),
    "Stirred flow": (square(64), solving(rf.Stokes(force=vortex_force))),
    "Stirred flow, FEM": (square(64), solving(rf.Stokes(force=vortex_force), rf.FEM(2))),
    "Stirred flow, Crouzeix–Raviart": (square(48), solving(rf.Stokes(1, vortex_force), CONSERVING)),
    "Cavity": (square(64), solving(CAVITY)),
    "Cavity, FEM": (square(64), solving(CAVITY, rf.FEM(2))),
    "Duct": (partial(rf.box, (20, 1, 1), (100, 5, 5)), solving(channel_flow(3))),
    **{f"Reading {kind}": reading(kind) for kind in KINDS},
    **{f"Writing .{suffix}": writing(suffix) for suffix in ("vtu", "xdmf")},
}


@cache
def _input_of(name):
    return WORKLOADS[name][0]()


if __name__ == "__main__":
    last = None
    for name in map(str.strip, sys.stdin):
        if name != last:
            _input_of.cache_clear()
        made, last = _input_of(name), name
        started = perf_counter()
        WORKLOADS[name][1](made)
        print("seconds", perf_counter() - started, flush=True)

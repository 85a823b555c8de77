"""An exact clamped plate, and what else the tests of plates share."""

import numpy as np

import rfem_fast as rf
from rfem_fast.mesh.cell_types import TRIANGLE
from rfem_fast.spaces.quadrature.reference import quadrature

METHODS = [None, rf.RFEM(2, 3), rf.RFEM(3, 3), rf.FEM(3)]
LOADED = rf.Plate(load=1.0)


def everywhere(x):
    return np.ones(x.shape[1], dtype=bool)


def bump(x):
    return (np.sin(np.pi * x[0]) * np.sin(np.pi * x[1])) ** 2


def bump_load(x):
    a, b = np.cos(2 * np.pi * x)
    return 4 * np.pi**4 * (4 * a * b - a - b)


def bump_hessian(x):
    (a, b), twist = np.cos(2 * np.pi * x), np.sin(2 * np.pi * x).prod(axis=0)
    return np.pi**2 * np.array([[a * (1 - b), twist], [twist, b * (1 - a)]])


def bump_errors(mesh, method):
    """In H² and in L². With ν = 0 the moments are the curvatures."""
    solution = rf.solve(mesh, rf.Plate(1.0, 0.0, bump_load), method, tol=1e-10)
    points, weights = quadrature(TRIANGLE, 8)
    corners = mesh.points[mesh.cells]
    centres = corners.mean(axis=1, keepdims=True)
    spokes = np.stack([corners - centres, np.roll(corners, 1, axis=1) - centres], axis=2)
    x = np.moveaxis(centres[:, None] + points @ spokes, -1, 0)
    squares = ((solution.moments(x) + bump_hessian(x)) ** 2).sum(axis=(0, 1)) @ weights
    return np.array(
        [
            np.sqrt((squares * np.abs(np.linalg.det(spokes))).sum()),
            solution.recovered.l2_error(bump),
        ]
    )


def moved(mesh, place, **regions):
    corners = {name: mesh.facets[facets] for name, facets in mesh.boundaries.items()}
    return rf.Mesh(place(mesh.points), mesh.cells, boundaries=corners, **regions)

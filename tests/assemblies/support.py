"""Assemblies whose meshes do not match."""

import numpy as np

import rfem_fast as rf
from tests.support import FAMILIES, centres

AXES = [("left", "right"), ("bottom", "top"), ("front", "back")]


def assembly(place=lambda x: x, **parts):
    """From pairs of a mesh and a map of its points. Each boundary is named as in "a_left"."""
    points, cells, boundaries, subdomains = [], [], {}, {}
    for name, (mesh, move) in parts.items():
        first = sum(map(len, points))
        subdomains[name] = sum(map(len, cells)) + np.arange(len(mesh.cells))
        boundaries |= {
            f"{name}_{it}": first + mesh.facets[own] for it, own in mesh.boundaries.items()
        }
        points.append(move(mesh.points))
        cells.append(first + mesh.cells)
    points, cells = place(np.vstack(points)), np.vstack(cells)
    return rf.Mesh(points, cells, boundaries=boundaries, subdomains=subdomains, parts=True)


def halves(family, n, m, place=lambda x: x, gap=0.0):
    """The unit square or cube, whose parts "a" and "b" meet at x = 1/2."""

    def squeezed(start):
        return lambda x: np.column_stack([start + x[:, 0] / 2, x[:, 1:]])

    make = FAMILIES[family]
    return assembly(place, a=(make(n), squeezed(0)), b=(make(m), squeezed(0.5 + gap)))


def divided(mesh):
    """One that matches, with the subdomains "a" and "b" and the interior facets "seam"."""
    is_first = centres(mesh)[:, 0] < 0.5
    seam = np.flatnonzero((mesh.points[mesh.facets][..., 0] == 0.5).all(axis=1))
    sides = {"a_left": mesh.boundaries["left"], "b_right": mesh.boundaries["right"], "seam": seam}
    parts = {"a": is_first, "b": ~is_first}
    return rf.Mesh(
        mesh.points, mesh.cells, boundaries={**mesh.boundaries, **sides}, subdomains=parts
    )


def sector(inner, outer, angle):
    """A map of the unit square, whose x becomes the radius."""

    def bent(x):
        radii, angles = inner + (outer - inner) * x[:, 0], angle * x[:, 1]
        return np.column_stack([radii * np.cos(angles), radii * np.sin(angles), x[:, 2:]])

    return bent


def mapped(mesh, place):
    sides = {name: mesh.facets[facets] for name, facets in mesh.boundaries.items()}
    return rf.Mesh(place(mesh.points), mesh.cells, boundaries=sides, subdomains=mesh.subdomains)

"""Bend the children of curved cells, so that a finer mesh has exactly the same shape."""

import numpy as np

from ..._kernels import Array, map_chunks
from ...sparse.numbering import inverse_permutation
from ..refinement.uniform import Refinement, child_corners
from .curves import Curves

_CHUNK_CELLS = 1024
# Halving puts new corners on multiples of this, in their parent's coordinates.
_GRID = 2.0**-16


def _corners_in_parents(curves: Curves, finer: Refinement, children: Array, cells: Array) -> Array:
    """Reference coordinates (n, k, d), while all cells are still straight."""
    cell_type = curves.cell_type
    if not cell_type.is_simplex:
        pattern = child_corners(cell_type)[0]
        return pattern[children % len(pattern)]
    parents = finer.points[cells[finer.parents[children]]]
    offsets = finer.points[finer.cells[children]] - parents[:, :1]
    return np.rint(offsets @ np.linalg.inv(parents[:, 1:] - parents[:, :1]) / _GRID) * _GRID


def bent(curves: Curves, cells: Array, finer: Refinement) -> tuple[Array, Curves]:
    """The points and the curves of a refinement of `cells`."""
    cell_type, degree = curves.cell_type, curves.degree
    rows = inverse_permutation(curves.cells, len(cells))[finer.parents]
    children = np.flatnonzero(rows >= 0)
    lattice = cell_type.lattice(degree)
    shapes = cell_type.shape_functions(lattice)[0]

    def nodes_of(chunk: Array) -> Array:
        corners = _corners_in_parents(curves, finer, children[chunk], cells)
        return curves.at(rows[children[chunk]], shapes @ corners)

    nodes = np.concatenate(map_chunks(nodes_of, len(children), _CHUNK_CELLS))
    points, corners = finer.points.copy(), shapes.argmax(axis=0)
    points[finer.cells[children]] = nodes[:, corners]
    points[cells] = finer.points[cells]  # The old ones stay, to the last bit.
    nodes[:, corners] = points[finer.cells[children]]
    return points, Curves(cell_type, degree, children, nodes)

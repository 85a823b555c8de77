"""Constraints on a space: u = C û + g, where û holds the values at the free nodes."""

import numpy as np

from .._kernels import Array, lazy
from ..mesh.ordering import inverse_permutation, take_rows
from ..sparse.cellwise import CellNodes
from .space import Space


class Constraints:
    """The `fixed` nodes take the `values`, and C places û at the others.

    Matrices are assembled on `cell_rows`, which applies C without forming it. `held_vertices`
    are the mesh's vertices at which a linear function must vanish to meet the constraints.
    """

    def __init__(self, space: Space, fixed: Array, values: Array, held_vertices: Array) -> None:
        self.space, self.fixed, self.values = space, fixed, values
        self.held_vertices = held_vertices
        is_free = np.ones(space.size, dtype=bool)
        is_free[fixed] = False
        self.free = np.flatnonzero(is_free).astype(np.int32)

    @lazy
    def free_index(self) -> Array:
        """Each node's place in û, or -1."""
        return inverse_permutation(self.free, self.space.size)

    @lazy
    def cell_rows(self) -> Array:
        """The place in û of each node of each cell, or -1."""
        return take_rows(self.free_index, self.space.cell_nodes)

    @lazy
    def cell_nodes(self) -> CellNodes:
        """`cell_rows`, for the maps that act cell by cell."""
        return CellNodes(self.cell_rows, len(self.free))

    @lazy
    def free_order(self) -> Array:
        """The places in û, in the order in which users see the nodes."""
        rows = self.free_index[self.space.user_order]
        return rows[rows >= 0]

    def expand(self, free_values: Array | float, level: float = 0.0) -> Array:
        """C û + g, with g taken less `level`."""
        values = np.empty(self.space.size)
        values[self.free], values[self.fixed] = free_values, self.values - level
        return values

"""Constraints on a space: u = C û + g, where û holds the values at the free nodes."""

import numpy as np
from scipy.sparse import csr_array

from .._kernels import Array, lazy
from ..mesh.ordering import take_rows
from ..sparse.cellwise.shared import CellNodes
from ..sparse.components import components
from ..sparse.numbering import inverse_permutation
from ..sparse.pieces.layout import WHOLE, Layout
from ..sparse.products import product
from .space import Dofs, Space


def periodic_classes(space: Space) -> Array | None:
    """For each node, the first of those that periodicity makes one with it."""
    if not space.topology.seams:
        return None
    labels = components(space.size, *map(space.facet_nodes, space.topology.seam_half_facets()))
    return np.unique(labels, return_index=True)[1][labels].astype(np.int32)


class Constraints:
    """The `fixed` nodes take the `values`, and C places û at the others.

    Of the nodes in one of the periodic `classes`, only the first is `free`, and the others are its
    images. Matrices are assembled on `cell_rows`, which applies C without forming it.
    `fixed_vertices` are the mesh's vertices at which a linear function must vanish to meet the
    constraints.
    """

    def __init__(
        self, space: Space, fixed: Array, fixed_vertices: Array, classes: Array | None = None
    ) -> None:
        self.space, self.fixed, self.values = space, fixed, np.zeros(len(fixed))
        self.fixed_vertices, self._classes = fixed_vertices, classes
        is_free = np.ones(space.size, dtype=bool)
        is_free[fixed] = False
        self._images = self._originals = fixed[:0]
        if classes is not None:
            self._images = np.flatnonzero(is_free & (classes != np.arange(space.size)))
            self._originals, is_free[self._images] = classes[self._images], False
        self.free = np.flatnonzero(is_free).astype(np.int32)

    @lazy
    def free_index(self) -> Array:
        """Each node's place in û, or -1."""
        index = inverse_permutation(self.free, self.space.size)
        index[self._images] = index[self._originals]
        return index

    @lazy
    def cell_rows(self) -> Array:
        """The place in û of each node of each cell, or -1."""
        return take_rows(self.free_index, self.space.cell_nodes)

    @property
    def free_dofs(self) -> Dofs:
        return self.cell_rows, len(self.free)

    @lazy
    def layout(self) -> Layout:
        """That of û. On MPI, the first look at it is collective."""
        sharing = self.space.topology.sharing
        return sharing.layout(*self.free_dofs) if sharing.is_shared else WHOLE

    @lazy
    def cell_nodes(self) -> CellNodes:
        """`cell_rows`, for the maps that act cell by cell."""
        return CellNodes(self.cell_rows, len(self.free))

    @lazy
    def free_order(self) -> Array:
        """The places in û, in the order in which users see the nodes."""
        rows = inverse_permutation(self.free, self.space.size)[self.space.user_order]
        return rows[rows >= 0]

    def fixed_places(self, nodes: Array) -> Array:
        """Where fixed nodes stand in `fixed`. A periodic image has the place of its first."""
        firsts = nodes if self._classes is None else self._classes[nodes]
        return np.searchsorted(self.fixed, firsts).astype(np.int32)

    def spread(self, free_values: Array | float, fixed_values: Array | float) -> Array:
        values = np.empty(self.space.size)
        values[self.free], values[self.fixed] = free_values, fixed_values
        values[self._images] = values[self._originals]
        return values

    def expand(self, free_values: Array | float, level: float = 0.0) -> Array:
        """C û + g, with g taken less `level`."""
        return self.spread(free_values, self.values - level)

    def restrict(self, loads: Array) -> Array:
        """Cᵀ of a vector on all nodes."""
        result = loads[self.free]
        if len(self._images):
            np.add.at(result, self.free_index[self._images], loads[self._images])
        return result

    def on_free(self, matrix: csr_array) -> csr_array:
        """M C, for a matrix with a column for each node."""
        if len(self._images) == 0:
            return matrix[:, self.free]
        nodes = np.flatnonzero(self.free_index >= 0)
        entries = (np.ones(len(nodes)), (nodes, self.free_index[nodes]))
        return product(matrix, csr_array(entries, shape=(self.space.size, len(self.free))))

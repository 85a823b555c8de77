"""Matrices that carry a function to the free nodes of another space."""

import numpy as np
from scipy.sparse import csr_array

from .._kernels import Array, lazy
from ..sparse.cellwise.shared import Gather, Scatter
from ..sparse.numbering import inverse_permutation
from ..sparse.pieces.layout import WHOLE, Layout
from ..sparse.products import scale_rows
from ..sparse.triplets import assemble_matrix, assemble_vector
from .constraints import Constraints
from .element import lagrange, transition_matrix
from .space import Dofs


def weight_totals(target: Constraints, weights: Array | None) -> Array:
    """At each free node. A cell has one weight, or one a node; None means 1."""
    return assemble_vector(target.cell_rows, 1.0 if weights is None else weights, len(target.free))


def weighted_mean(
    target: Constraints, columns: Array, transition: Array, width: int, weights: Array | None
) -> csr_array:
    def local_matrices(cells: Array) -> Array:
        return (
            transition if weights is None else weights.take(cells, axis=0)[..., None] * transition
        )

    summed = assemble_matrix(target.cell_rows, columns, local_matrices, (len(target.free), width))
    return scale_rows(summed, 1 / weight_totals(target, weights), in_place=True)


class Injection:
    """I, from the free nodes of a conforming space into the broken one of the same element."""

    def __init__(self, target: Constraints) -> None:
        self._target, identity = target, np.eye(len(target.space.element))
        parts = (target.cell_nodes, identity, np.ones(1), np.ones(len(target.free)))
        self.apply, self.transposed = Gather(*parts), Scatter(*parts)

    @lazy
    def matrix(self) -> csr_array:
        rows = self._target.cell_rows.ravel()
        starts = np.zeros(len(rows) + 1, dtype=np.int32)
        np.cumsum(rows >= 0, out=starts[1:])
        entries = (np.ones(starts[-1]), rows[rows >= 0], starts)
        return csr_array(entries, shape=(len(rows), len(self._target.free)))


def _free_vertices(target: Constraints) -> Dofs:
    classes = target.space.topology.vertex_classes
    is_free = np.ones(classes.max() + 1, dtype=bool)
    is_free[classes[target.fixed_vertices]] = False
    numbers = inverse_permutation(np.flatnonzero(is_free), len(is_free))
    return numbers[classes][target.space.topology.cells], int(is_free.sum())


def linear_injection(target: Constraints) -> csr_array | None:
    """The hat functions of the free vertices, at the free nodes. None if they are the same."""
    space, topology = target.space, target.space.topology
    if space.cell_nodes is topology.cells:
        return None
    transition = transition_matrix(lagrange(topology.cell_type, 1), space.element)
    columns, count = _free_vertices(target)
    return weighted_mean(target, columns, transition, count, None)


def through_vertices(target: Constraints) -> tuple[csr_array | None, Layout]:
    """That injection, and the layout of its columns."""
    hats, sharing = linear_injection(target), target.space.topology.sharing
    has_layout = hats is not None and sharing.is_shared
    return hats, sharing.layout(*_free_vertices(target)) if has_layout else WHOLE


def vertex_patches(target: Constraints) -> csr_array:
    """For each vertex, entries at the free nodes at which its hat function is not zero."""
    topology = target.space.topology
    inside = transition_matrix(lagrange(topology.cell_type, 1), target.space.element).T > 1e-9
    classes = topology.vertex_classes
    shape = (classes.max() + 1, len(target.free))
    return assemble_matrix(
        classes[topology.cells], target.cell_rows, lambda _: inside.astype(float), shape
    )

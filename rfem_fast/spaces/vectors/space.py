"""d copies of a scalar space, each under its own constraints."""

from collections.abc import Sequence
from itertools import combinations

import numpy as np

from ..._kernels import Array, lazy
from ...sparse.numbering import numbered
from ..constraints import Constraints


def rigid_motions(x: Array) -> Array:
    """Shape (n, d, 3 or 6): the shifts and the turns, at points (n, d)."""
    dimension = x.shape[1]
    planes = list(combinations(range(dimension), 2))
    motions = np.zeros((len(x), dimension, dimension + len(planes)))
    motions[:, :, :dimension] = np.eye(dimension)
    for turn, (first, second) in enumerate(planes, dimension):
        motions[:, first, turn], motions[:, second, turn] = -x[:, second], x[:, first]
    return motions


class VectorSpace:
    """Arrays of all values have the shape (nodes, d). Free ones are listed node by node."""

    def __init__(self, components: Sequence[Constraints]) -> None:
        self.components, self.scalar = components, components[0].space
        self.is_free = np.column_stack([part.free_index >= 0 for part in components])
        self.rows, self.size = numbered(self.is_free), int(self.is_free.sum())
        # For each component, where its free nodes stand among all free values.
        self.places = [self.rows[part.free, axis] for axis, part in enumerate(components)]

    def by_cell(self, table: Array) -> Array:
        """From an entry for each value to a row for each cell."""
        return table[self.scalar.cell_nodes].reshape(len(self.scalar.cell_nodes), -1)

    @lazy
    def data(self) -> Array:
        """The held values, with zeros for the free ones."""
        return np.column_stack([part.expand(0.0) for part in self.components])

    def expanded(self, free: Array) -> Array:
        values = self.data.copy()
        values[self.is_free] = free
        return values

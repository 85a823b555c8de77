"""Connected sets of cells, and sums over them that take in the parts on other ranks."""

from typing import Any

import numpy as np
from scipy.sparse import csr_array

from ..._kernels import Array
from ..topology import Topology


class Bodies:
    """`of_cell` numbers the `count` bodies that this process sees. On MPI, all is collective.

    `labels` are equal for the cells that it knows to be connected, and run from 0.
    """

    def __init__(self, topology: Topology, labels: Array) -> None:
        self._topology, self._sharing = topology, topology.sharing
        self.of_cell, numbers = self._sharing.joined(labels)
        self.count, self._spanning = len(numbers), np.flatnonzero(numbers >= 0)
        self._numbers = numbers[self._spanning]

    def _combined(self, values: Array, combine: Any) -> Array:
        parts = self._sharing.ranks.gathered((self._numbers, values[self._spanning]))
        if len(self._spanning) == 0:
            return values
        numbers, known = map(np.concatenate, zip(*parts, strict=True))
        order = np.argsort(numbers, kind="stable")
        distinct, starts = np.unique(numbers[order], return_index=True)
        values = values.copy()
        combined = combine.reduceat(known[order], starts)
        values[self._spanning] = combined[np.searchsorted(distinct, self._numbers)]
        return values

    def totals(self, amounts: Array) -> Array:
        """From this rank's amount for each body to that of all ranks."""
        return self._combined(amounts, np.add)

    def totals_among(self, chosen: Array, amounts: Array) -> Array:
        """The same for the bodies of a mask, on which the ranks agree."""
        (padded := np.zeros(self.count))[chosen] = amounts
        return self.totals(padded)[chosen]

    def sums(self, rows: Array, cells: Array | None = None) -> Array:
        """Of a row for each of these cells, or of all."""
        cells = np.arange(len(rows)) if cells is None else cells
        entries = 1.0 * self._sharing.owns(cells), self.of_cell[cells], np.arange(len(cells) + 1)
        summing = csr_array(entries, shape=(len(cells), self.count)).T
        flat = rows.reshape(len(rows), int(np.prod(rows.shape[1:])))
        return self.totals((summing @ flat).reshape(self.count, *rows.shape[1:]))

    def having(self, cells: Array) -> Array:
        """A mask of the bodies in which any rank lists a cell."""
        return self._combined(np.bincount(self.of_cell[cells], minlength=self.count), np.add) > 0

    def greatest(self, values: Array) -> Array:
        """Of a value for each cell."""
        found, own_part = np.full(self.count, -np.inf), self._sharing.own_part
        np.maximum.at(found, own_part(self.of_cell), own_part(values))
        return self._combined(found, np.maximum)

    def first_cells(self, is_chosen: Array) -> Array:
        """Each body's first cell of a mask, in the whole mesh's order, if this process has it."""
        numbers = self._topology.cell_numbers
        firsts = -self.greatest(np.where(is_chosen, -1.0 * numbers, -np.inf))
        return np.flatnonzero(numbers == firsts[self.of_cell])

    def count_in_all(self) -> int:
        own = self.first_cells(np.ones(len(self.of_cell), dtype=bool))
        return int(self._sharing.ranks.total(self._sharing.owns(own).sum()))

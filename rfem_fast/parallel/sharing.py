"""The `Sharing` of one rank's piece. All its work is on the cells at the seams."""

import numpy as np

from .._kernels import Array
from ..mesh.pieces.sharing import Sharing
from ..mesh.topology import Topology
from ..sparse.components import components
from .communication import MpiRanks
from .exchange import Fetch, answered
from .layout import PetscLayout


class PieceSharing(Sharing):
    """A node, or any other item, belongs to the owner of the first cell that has it.

    `owners` has a rank for each of the topology's cells, whose `cell_names` rise.
    """

    ranks: MpiRanks
    own_cells: Array
    is_shared = True

    def __init__(self, ranks: MpiRanks, topology: Topology, owners: Array) -> None:
        self.ranks, self._is_own, names = ranks, owners == ranks.index, topology.cell_names
        assert names is not None
        self.own_cells = np.flatnonzero(self._is_own).astype(np.int32)
        self.ghost_cells = ghosts = np.flatnonzero(~self._is_own).astype(np.int32)

        def lend(numbers: Array) -> Array:
            rows, places = np.unique(np.searchsorted(names, numbers), return_inverse=True)
            self._lent = topology.internal_cells[rows]
            return places

        places = answered(ranks, owners[ghosts], names[topology.user_cells[ghosts]], lend)
        self._fetch = Fetch(ranks, len(self._lent), owners[ghosts], places)
        at_seams = np.append(self._lent, ghosts)
        self._last_first = at_seams[np.argsort(-topology.user_cells[at_seams])]

    def owns(self, cells: Array) -> Array:
        return self._is_own[cells]

    def _owned_items(self, table: Array, count: int) -> Array:
        """A mask, with a last entry for the -1."""
        is_own = np.ones(count + 1, dtype=bool)
        is_own[table[self._last_first]] = self._is_own[self._last_first, None]
        is_own[-1] = False
        return is_own

    def own_items(self, table: Array, count: int) -> Array:
        return np.flatnonzero(self._owned_items(table, count))

    def layout(self, table: Array, count: int) -> PetscLayout:
        is_own, lent = self._owned_items(table, count), table[self._lent]
        ghosts = np.flatnonzero(~is_own[:-1]).astype(np.int32)
        # The rank and the place of each item. The second round passes on what the first has told.
        addresses, borrowed = np.full((count + 1, 2), -1, dtype=np.int32), table[self.ghost_cells]
        own = lent[is_own[lent]]
        addresses[own, 0], addresses[own, 1] = self.ranks.index, own
        self.ranks.meet()
        for _ in range(2):
            told = self._fetch(addresses[lent])
            is_told = (borrowed >= 0) & (told[..., 0] >= 0)
            addresses[borrowed[is_told]] = told[is_told]
        return PetscLayout(self.ranks, count, ghosts, *addresses[ghosts].T)

    def completed_rows(self, table: Array) -> Array:
        self.ranks.meet()
        table[self.ghost_cells] = self._fetch(table[self._lent])
        return table

    def completed(self, table: Array, values: Array) -> Array:
        self.ranks.meet()
        values[table[self.ghost_cells]] = self._fetch(values[table[self._lent]])
        return values

    def joined(self, labels: Array) -> tuple[Array, Array]:
        count = int(labels.max()) + 1
        first = self.ranks.offset(count)
        theirs = self._fetch(first + labels[self._lent].astype(np.int64))
        links = np.unique(
            np.column_stack([first + labels[self.ghost_cells].astype(np.int64), theirs]), axis=0
        )
        named, ends = np.unique(
            np.vstack(self.ranks.gathered(links)).T.ravel(), return_inverse=True
        )
        parts = components(len(named), *ends.reshape(2, -1))
        # Labels that no other rank has keep numbers of their own, after those.
        numbers, is_here = len(named) + np.arange(count), (named >= first) & (named < first + count)
        numbers[named[is_here] - first] = parts[is_here]
        distinct, merged = np.unique(numbers, return_inverse=True)
        return merged.astype(np.int32)[labels], np.where(distinct < len(named), distinct, -1)

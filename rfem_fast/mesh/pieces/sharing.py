"""How the cells are shared among the ranks. This is the case of one; parallel/ has that of many.

A piece has its own cells and two rings of ghosts. All that depends on a node's cells alone is
right at the nodes of the own cells and of the first ring. A `table` has a row for each cell.
"""

import numpy as np

from ..._kernels import Array
from ..._ranks import ALONE
from ...sparse.pieces.layout import WHOLE, Layout


class Sharing:
    """Only `owns` and `own_items` are not collective."""

    ranks, is_shared = ALONE, False
    # None stands for all.
    own_cells: Array | None = None
    ghost_cells: Array = np.empty(0, dtype=np.int32)
    # The ghosts that lack a neighbour.
    rim_cells: Array = ghost_cells

    def owns(self, cells: Array) -> Array:
        """A mask of these."""
        return np.ones(len(cells), dtype=bool)

    def own_part(self, table: Array) -> Array:
        return table if self.own_cells is None else table[self.own_cells]

    def own_items(self, table: Array, count: int) -> Array | None:
        """Of the nodes or unknowns that the cells list, with -1 for none. None stands for all."""
        return None

    def layout(self, table: Array, count: int) -> Layout:
        """That of a vector with an entry for each such item."""
        return WHOLE

    def completed_rows(self, table: Array) -> Array:
        """In place, with the owners' rows for the ghosts."""
        return table

    def completed(self, table: Array, values: Array) -> Array:
        """In place, with the owners' values at all items of the ghosts."""
        return values

    def joined(self, labels: Array) -> tuple[Array, Array]:
        """The cells' labels, once those that another rank connects are equal.

        With them, a number for each label that all ranks share, or -1 if no other rank has it.
        """
        return labels, np.full(labels.max() + 1, -1)

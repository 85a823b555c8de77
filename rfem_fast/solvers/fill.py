"""What Cholesky factors would cost, before any are made.

It walks the row subtrees of the elimination tree, as in Liu (1990).
"""

import numpy as np
from scipy.sparse import csr_array

from .._kernels import Array, kernel
from ..sparse.csr import Csr, raw_arrays
from ..sparse.numbering import inverse_permutation


@kernel
def _count(matrix: Csr, order: Array, places: Array, most: float) -> tuple[float, float]:
    """A row of the factor holds the paths from the matrix's entries up the elimination tree."""
    starts, columns, _ = matrix
    size, entries, work = len(order), 0.0, 0.0
    parents, seen = np.full(size, -1, dtype=np.int32), np.empty(size, dtype=np.int32)
    heights = np.zeros(size, dtype=np.int32)
    for row in range(size):
        seen[row] = row
        for entry in range(starts[order[row]], starts[order[row] + 1]):
            column = places[columns[entry]]
            while column < row and seen[column] != row:
                seen[column] = row
                heights[column] += 1
                entries += 1
                work += 2 * heights[column] + 1
                if parents[column] < 0:
                    parents[column] = row
                column = parents[column]
        if entries > most:
            return np.inf, np.inf
    return entries + size, work + size


def cholesky_cost(matrix: csr_array, order: Array, most_entries: float) -> tuple[float, float]:
    """The factor's entries, and the sum of its columns' squared lengths, which is about the flops.

    Both are infinite beyond `most_entries`, where the count stops.
    """
    places = inverse_permutation(order)
    return _count(raw_arrays(matrix), order.astype(np.int32), places, float(most_entries))

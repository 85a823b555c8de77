"""What Cholesky factors would cost, before any are made.

It walks the row subtrees of the elimination tree, as in Liu (1990).
"""

import numpy as np
from scipy.sparse import csr_array

from .._kernels import Array, kernel
from .._limits import MAX_INDEX, memory_limit
from ..sparse.csr import Csr, raw_arrays
from ..sparse.numbering import inverse_permutation
from .cholmod import has_cholmod
from .parameters import DIRECT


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


def factor_bytes(matrix: csr_array, dimension: int) -> int:
    """About what LU factors take at their peak, with no order at hand.

    Under nested dissection the fill grows like log n in 2D and like n^(1/3) in 3D (George, 1973).
    """
    rows = max(matrix.shape[0], 2)
    growth = np.log2(rows) if dimension == 2 else rows ** (1 / 3)
    return int(DIRECT.bytes_an_entry * min(DIRECT.fill[dimension] * growth * matrix.nnz, rows**2))


def factor_work(matrix: csr_array, order: Array) -> float:
    """In CHOLMOD's flops, for a definite matrix. It is infinite if the factors would not fit."""
    room = min(memory_limit() / DIRECT.bytes_an_entry, MAX_INDEX / 2)
    cost = 1 if has_cholmod() else DIRECT.lu_cost
    return cost * cholesky_cost(matrix, order, room / cost)[1]

"""ILU(0) with the unknowns in the order of the flow. For pure transport it is exact.

The order is cut in the middle by a band that parts the two halves. One thread eliminates the first
half with the flow, another the second half against it, and the band comes last. That drops no more
fill than a single pass would. Rows are scaled to a unit diagonal and kept in single precision.

The factors are those of Meijerink and van der Vorst (1977), and the order that of Bey and Wittum
(1997).
"""

import numpy as np
from scipy.sparse import csr_array

from ..._kernels import Array, kernel, parallel_map, run_ranges
from ...sparse.blocks import block_diagonal, diagonal_blocks
from ...sparse.csr import Csr, raw_arrays
from ...sparse.intrinsics import prefetch
from ...sparse.matrix import Matrix
from ...sparse.numbering import inverse_permutation
from ...sparse.products import product
from ..parameters import UPWIND

# The flow visits vectors out of their order, so their entries are asked for this many rows early.
_AHEAD = 24

# L without its unit diagonal, U without its pivots, the pivots' inverses, and the rows' scales.
_Factors = tuple[Csr, Csr, Array, Array]


@kernel
def _count(start: int, stop: int, matrix: Csr, places: Array, middle: int, counts: Array) -> None:
    """For each row: its entries left and right of the diagonal, and how far the band must reach."""
    starts, columns, _ = matrix
    for row in range(start, stop):
        own, earlier, later, first, last = places[row], 0, 0, places[row], places[row]
        for entry in range(starts[row], starts[row + 1]):
            place = places[columns[entry]]
            earlier += place < own
            later += place > own
            first, last = min(first, place), max(last, place)
        counts[0, own], counts[1, own] = earlier, later
        counts[2, own] = (last if own < middle else own) + 1 if first < middle else 0


@kernel
def _split(start: int, stop: int, matrix: Csr, places: Array, factors: _Factors) -> None:
    """Deal the scaled rows out to the factors. Those of L are sorted."""
    starts, columns, entries = matrix
    (left_starts, left_columns, left), (right_starts, right_columns, right), _, scales = factors
    one = np.uint64(1)
    for row in range(start, stop):
        own, diagonal = places[row], 0.0
        for entry in range(starts[row], starts[row + 1]):
            diagonal += entries[entry] * (columns[entry] == row)
        scales[own] = scale = 1 / diagonal
        begin = size = np.uint64(left_starts[own])
        after = np.uint64(right_starts[own])
        for entry in range(starts[row], starts[row + 1]):
            column, value = places[columns[entry]], scale * entries[entry]
            if column > own:
                right_columns[after], right[after] = column, value
                after += one
            elif column < own:
                at = size
                while at > begin and left_columns[at - one] > column:
                    left_columns[at], left[at] = left_columns[at - one], left[at - one]
                    at -= one
                left_columns[at], left[at] = column, value
                size += one


@kernel
def _factorise(start: int, stop: int, factors: _Factors, lumping: Array, sums: Array) -> None:
    """`sums` receives the row sums of U, from which the sum of the dropped fill follows."""
    (left_starts, left_columns, left), (right_starts, right_columns, right), inverses, _ = factors
    work, one = np.zeros(len(inverses)), np.uint64(1)
    for row in range(np.uint64(start), np.uint64(stop)):
        for entry in range(left_starts[row], left_starts[row + one]):
            work[left_columns[entry]] = left[entry]
        for entry in range(right_starts[row], right_starts[row + one]):
            work[right_columns[entry]] = right[entry]
        work[row], dropped, total = 1.0, 0.0, 0.0
        for entry in range(left_starts[row], left_starts[row + one]):
            earlier = left_columns[entry]
            factor = work[earlier] * inverses[earlier]
            dropped += left[entry] - work[earlier] - factor * sums[earlier]
            left[entry] = factor
            # Updates outside the pattern land in `work` too, and are overwritten unread.
            for other in range(right_starts[earlier], right_starts[earlier + one]):
                work[right_columns[other]] -= factor * right[other]
        for entry in range(right_starts[row], right_starts[row + one]):
            dropped += right[entry] - work[right_columns[entry]]
            right[entry] = work[right_columns[entry]]
            total += right[entry]
        pivot = work[row] + lumping[row] * (dropped + 1 - work[row])
        # Dropped fill can ruin a pivot. The row's own diagonal is a safe stand-in.
        sums[row], inverses[row] = total, 1 / pivot if pivot > 0.1 else 1.0


@kernel
def _forward(
    start: int, stop: int, factors: _Factors, order: Array, rhs: Array, work: Array
) -> None:
    (starts, columns, entries), _, _, scales = factors
    for row in range(np.uint64(start), np.uint64(stop)):
        prefetch(rhs, order[min(row + np.uint64(_AHEAD), np.uint64(stop - 1))])
        total = scales[row] * rhs[order[row]]
        for entry in range(starts[row], starts[row + np.uint64(1)]):
            total -= entries[entry] * work[columns[entry]]
        work[row] = total


@kernel
def _backward(
    start: int, stop: int, factors: _Factors, order: Array, work: Array, out: Array
) -> None:
    _, (starts, columns, entries), inverses, _ = factors
    for step in range(stop - start):
        row = np.uint64(stop - 1 - step)
        prefetch(out, order[np.uint64(max(stop - 1 - step - _AHEAD, start))])
        total = work[row]
        for entry in range(starts[row], starts[row + np.uint64(1)]):
            total -= entries[entry] * work[columns[entry]]
        out[order[row]] = work[row] = total * inverses[row]


def _row_counts(matrix: csr_array, order: Array, middle: int) -> tuple[Array, Array]:
    """Each row's place in the order, and the results of `_count` by place."""
    places = inverse_permutation(order).view(np.uint32)
    counts = np.empty((3, len(order)), dtype=np.uint32)
    run_ranges(_count, len(order), raw_arrays(matrix), places, middle, counts, work=matrix.nnz)
    return places, counts


def _empty_factor(lengths: Array) -> Csr:
    starts = np.zeros(len(lengths) + 1, dtype=np.uint32)
    np.cumsum(lengths, out=starts[1:])
    return starts, np.empty(starts[-1], dtype=np.uint32), np.empty(starts[-1], dtype=np.float32)


class DownwindSweep:
    """The matrix must have all of its diagonal entries, or blocks of `width`, and none singular.

    `lumping` is the share of each row's dropped fill that joins its pivot. A call may write
    over its right-hand side.
    """

    def __init__(
        self, matrix: csr_array, order: Array, width: int = 1, lumping: Array | None = None
    ) -> None:
        self._scaling = None
        if width > 1:  # With unit diagonal blocks, a block triangular matrix is triangular.
            self._scaling = Matrix(block_diagonal(np.linalg.inv(diagonal_blocks(matrix, width))))
            matrix = product(self._scaling.csr, matrix)
        size, order = len(order), order.view(np.uint32)
        middle = size // 2 if matrix.nnz >= UPWIND.threaded_entries else size
        resumed = max(int(_row_counts(matrix, order, middle)[1][2].max()), middle)
        self._order = np.concatenate([order[:middle], order[resumed:][::-1], order[middle:resumed]])
        band = size - (resumed - middle)
        self._halves = [(0, middle), (middle, band)] if band > middle else [(0, middle)]
        self._band, self._work = (band, size), np.empty(size)

        places, counts = _row_counts(matrix, self._order, middle)
        factors = (_empty_factor(counts[0]), _empty_factor(counts[1]), *np.empty((2, size)))
        run_ranges(_split, size, raw_arrays(matrix), places, factors, work=8 * matrix.nnz)
        operands = (
            factors,
            np.zeros(size) if lumping is None else lumping[self._order],
            np.empty(size),
        )
        parallel_map(lambda half: _factorise(*half, *operands), self._halves)
        _factorise(*self._band, *operands)
        self._factors = factors

    def __call__(self, rhs: Array, out: Array) -> Array:
        if self._scaling is not None:
            rhs = self._scaling(rhs)
        down, up = (
            (self._factors, self._order, *ends) for ends in ((rhs, self._work), (self._work, out))
        )
        parallel_map(lambda half: _forward(*half, *down), self._halves)
        _forward(*self._band, *down)
        _backward(*self._band, *up)
        parallel_map(lambda half: _backward(*half, *up), self._halves)
        return out

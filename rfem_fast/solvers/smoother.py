"""Threaded Gauss–Seidel: exact within blocks of rows, and Jacobi between them.

The matrix is stored as two parts: `earlier` couples a row to the rows before it in its block,
and `rest` holds all else but the diagonal. A sweep from zero then reads only the first part and
its residual only the second, so the pair costs one product.
"""

import numpy as np
from scipy.sparse import csr_array

from .._kernels import BLOCK, Array, kernel, run_ranges
from .algebra import raw_arrays


@kernel
def _split(
    start: int,
    stop: int,
    matrix: tuple[Array, Array, Array],
    earlier: tuple[Array, Array, Array],
    rest: tuple[Array, Array, Array],
    inverse_diagonal: Array,
    counting: bool,
) -> None:
    starts, columns, entries = matrix
    earlier_starts, earlier_columns, earlier_entries = earlier
    rest_starts, rest_columns, rest_entries = rest
    for row in range(start, stop):
        first = row - row % BLOCK
        low = 0 if counting else np.int64(earlier_starts[row])
        high = 0 if counting else np.int64(rest_starts[row])
        diagonal = outside = 0.0
        for entry in range(starts[row], starts[row + 1]):
            column, value = columns[entry], entries[entry]
            if column == row:
                diagonal += value
            elif first <= column < row:
                if not counting:
                    earlier_columns[low], earlier_entries[low] = column, value
                low += 1
            else:
                if not counting:
                    rest_columns[high], rest_entries[high] = column, value
                high += 1
                if not first <= column < first + BLOCK:
                    outside += abs(value)
        # The sweep converges if the diagonal outweighs the couplings that lag behind.
        extra = 0.75 * outside - 0.5 * diagonal
        if extra > 0:
            if not counting:
                rest_columns[high], rest_entries[high] = row, -extra
            high += 1
            diagonal += extra
        inverse_diagonal[row] = 1 / diagonal if diagonal > 0 else 0.0
        if counting:
            earlier_starts[row + 1], rest_starts[row + 1] = low, high


@kernel
def _sweep_forward(
    start: int,
    stop: int,
    earlier: tuple[Array, Array, Array],
    inverse_diagonal: Array,
    rhs: Array,
    x: Array,
) -> None:
    starts, columns, entries = earlier
    for row in range(np.uint64(start), np.uint64(stop)):
        total = rhs[row]
        for entry in range(starts[row], starts[row + np.uint64(1)]):
            total -= entries[entry] * x[columns[entry]]
        x[row] = total * inverse_diagonal[row]


@kernel
def _swept_residual(
    start: int, stop: int, rest: tuple[Array, Array, Array], x: Array, residual: Array
) -> None:
    starts, columns, entries = rest
    for row in range(np.uint64(start), np.uint64(stop)):
        total = 0.0
        for entry in range(starts[row], starts[row + np.uint64(1)]):
            total -= entries[entry] * x[columns[entry]]
        residual[row] = total


@kernel
def _sweep_backward(
    start: int,
    stop: int,
    earlier: tuple[Array, Array, Array],
    rest: tuple[Array, Array, Array],
    inverse_diagonal: Array,
    rhs: Array,
    old: Array,
    new: Array,
) -> None:
    """The transposed sweep. By symmetry it may run over the columns of the same two parts."""
    starts, columns, entries = earlier
    rest_starts, rest_columns, rest_entries = rest
    one = np.uint64(1)
    for first in range(start, stop, BLOCK):
        last = min(first + BLOCK, stop)
        for row in range(np.uint64(first), np.uint64(last)):
            total = rhs[row]
            for entry in range(rest_starts[row], rest_starts[row + one]):
                total -= rest_entries[entry] * old[rest_columns[entry]]
            new[row] = total
        for step in range(last - first):
            row = np.uint64(last - 1 - step)
            total = new[row]
            for entry in range(starts[row], starts[row + one]):
                total -= entries[entry] * old[columns[entry]]
            value = total * inverse_diagonal[row]
            change = value - old[row]
            new[row] = value
            for entry in range(starts[row], starts[row + one]):
                new[columns[entry]] -= entries[entry] * change


class GaussSeidel:
    """A forward sweep and its transpose, for a symmetric matrix."""

    def __init__(self, matrix: csr_array) -> None:
        self._rows, self._work = matrix.shape[0], matrix.nnz // 2 + 2 * matrix.shape[0]
        self._inverse_diagonal = np.empty(self._rows)
        starts = [np.zeros(self._rows + 1, dtype=np.uint32) for _ in range(2)]
        for counting in (True, False):
            self._earlier, self._rest = (
                (part, np.empty(part[-1], dtype=np.uint32), np.empty(part[-1])) for part in starts
            )
            parts = (raw_arrays(matrix), self._earlier, self._rest, self._inverse_diagonal)
            run_ranges(_split, self._rows, *parts, counting, work=4 * self._work)
            if counting:
                starts = [np.cumsum(part, dtype=np.uint32) for part in starts]

    def forward(self, rhs: Array, x: Array, residual: Array) -> None:
        """One sweep from zero into `x`, and the residual that it leaves."""
        rows, work = self._rows, self._work
        run_ranges(_sweep_forward, rows, self._earlier, self._inverse_diagonal, rhs, x, work=work)
        run_ranges(_swept_residual, rows, self._rest, x, residual, work=work)

    def backward(self, rhs: Array, old: Array, new: Array) -> None:
        parts = (self._earlier, self._rest, self._inverse_diagonal)
        run_ranges(_sweep_backward, self._rows, *parts, rhs, old, new, work=2 * self._work)

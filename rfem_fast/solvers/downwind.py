"""ILU(0) with the unknowns in the order of the flow. For pure transport it is exact."""

import numpy as np
from scipy.sparse import csr_array

from .._kernels import Array, kernel, run_ranges
from .algebra import Matrix, raw_arrays
from .products import (
    Csr,
    block_diagonal,
    block_sums,
    diagonal_blocks,
    galerkin,
    product,
    transposed,
)


@kernel
def _fronts(downstream: Csr, order: Array) -> None:
    """A topological order, front by front. A loop is cut where the front has reached it."""
    starts, columns, entries = downstream
    size = len(order)
    waiting, reached = np.zeros(size, dtype=np.int32), np.zeros(size, dtype=np.bool_)
    for entry in range(len(columns)):
        waiting[columns[entry]] += entries[entry] > 0
    candidates = np.empty(size, dtype=np.int32)
    placed = noted = tried = fresh = 0
    for node in range(size):
        if waiting[node] == 0:
            order[placed] = node
            placed += 1
    for head in range(size):
        while head == placed:
            node = candidates[tried] if tried < noted else fresh
            tried, fresh = (tried + 1, fresh) if tried < noted else (tried, fresh + 1)
            if waiting[node] > 0:
                waiting[node], order[placed] = 0, node
                placed += 1
        for entry in range(starts[order[head]], starts[order[head] + 1]):
            node = columns[entry]
            if entries[entry] > 0 and waiting[node] > 0:
                waiting[node] -= 1
                if waiting[node] == 0:
                    order[placed] = node
                    placed += 1
                elif not reached[node]:
                    reached[node], candidates[noted] = True, node
                    noted += 1


def flow_order(matrix: csr_array, width: int = 1) -> Array:
    """Blocks of `width` unknowns, each after those that it depends on more than they do on it."""
    if width > 1:
        matrix = galerkin(matrix, block_sums(matrix.shape[0], width))
    downstream = matrix - transposed(matrix)
    downstream.data -= 1e-10 * np.abs(matrix.diagonal()).repeat(np.diff(downstream.indptr))
    order = np.empty(matrix.shape[0], dtype=np.int32)
    _fronts(raw_arrays(downstream), order)
    return (order[:, None] * width + np.arange(width, dtype=np.int32)).ravel()


@kernel
def _permute(start: int, stop: int, matrix: Csr, order: Array, places: Array, result: Csr) -> None:
    starts, columns, entries = matrix
    new_starts, new_columns, new_entries = result
    for row in range(start, stop):
        begin = size = np.int64(new_starts[row])
        for entry in range(starts[order[row]], starts[order[row] + 1]):
            column, place = places[columns[entry]], size
            while place > begin and new_columns[place - 1] > column:
                new_columns[place], new_entries[place] = (
                    new_columns[place - 1],
                    new_entries[place - 1],
                )
                place -= 1
            new_columns[place], new_entries[place] = column, entries[entry]
            size += 1


@kernel
def _factorise(matrix: Csr, pivots: Array, inverses: Array) -> None:
    starts, columns, entries = matrix
    work = np.zeros(len(pivots))
    for row in range(len(pivots)):
        size = 0.0
        for entry in range(starts[row], starts[row + 1]):
            work[columns[entry]] = entries[entry]
            size = abs(entries[entry]) if columns[entry] == row else size
        pivot = starts[row]
        while pivot < starts[row + 1] and columns[pivot] < row:
            earlier = columns[pivot]
            work[earlier] = factor = work[earlier] * inverses[earlier]
            # Updates outside the pattern land in `work` too, and are overwritten unread.
            for entry in range(pivots[earlier] + np.uint32(1), starts[earlier + np.uint32(1)]):
                work[columns[entry]] -= factor * entries[entry]
            pivot += np.uint32(1)
        for entry in range(starts[row], starts[row + 1]):
            entries[entry] = work[columns[entry]]
        # Dropped fill can ruin a pivot. The row's own diagonal is a safe stand-in.
        pivots[row], inverses[row] = pivot, 1 / (work[row] if work[row] > 0.1 * size else size)


@kernel
def _solve(
    matrix: Csr, pivots: Array, inverses: Array, order: Array, rhs: Array, work: Array, out: Array
) -> None:
    starts, columns, entries = matrix
    one = np.uint64(1)
    for index in range(np.uint64(len(order))):
        total = rhs[order[index]]
        for entry in range(starts[index], pivots[index]):
            total -= entries[entry] * work[columns[entry]]
        work[index] = total
    for step in range(len(order)):
        row = np.uint64(len(order) - 1 - step)
        total = work[row]
        for entry in range(pivots[row] + one, starts[row + one]):
            total -= entries[entry] * work[columns[entry]]
        out[order[row]] = work[row] = total * inverses[row]


class DownwindSweep:
    """The matrix must have all of its diagonal entries, or blocks of `width`, and none singular.

    A call may write over its right-hand side.
    """

    def __init__(self, matrix: csr_array, order: Array, width: int = 1) -> None:
        self._scaling = None
        if width > 1:  # With unit diagonal blocks, a block triangular matrix is triangular.
            self._scaling = Matrix(block_diagonal(np.linalg.inv(diagonal_blocks(matrix, width))))
            matrix = product(self._scaling.csr, matrix)
        size = len(order)
        places = np.empty(size, dtype=np.uint32)
        places[order] = np.arange(size)
        starts = np.concatenate([[0], np.cumsum(np.diff(matrix.indptr)[order])]).astype(np.uint32)
        factors = (starts, np.empty(matrix.nnz, dtype=np.uint32), np.empty(matrix.nnz))
        run_ranges(_permute, size, raw_arrays(matrix), order, places, factors, work=8 * matrix.nnz)
        pivots, inverses = np.empty(size, dtype=np.uint32), np.empty(size)
        _factorise(factors, pivots, inverses)
        self._arrays, self._work = (
            (factors, pivots, inverses, order.view(np.uint32)),
            np.empty(size),
        )

    def __call__(self, rhs: Array, out: Array) -> Array:
        if self._scaling is not None:
            rhs = self._scaling(rhs)
        _solve(*self._arrays, rhs, self._work, out)
        return out

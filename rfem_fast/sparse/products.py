"""Sparse matrix products and transposes for the set-up phase."""

import math
from typing import Any

import numpy as np
from scipy.sparse import csr_array

from .._kernels import BLOCK, Array, kernel, run_ranges
from .blocks import block_diagonal
from .csr import Csr, raw_arrays, stack_bands


@kernel
def _multiply_band(left: Csr, right: Csr, plus: Csr, width: int) -> Csr:
    left_starts, left_columns, left_entries = left
    right_starts, right_columns, right_entries = right
    plus_starts, plus_columns, plus_entries = plus
    one, adds, height = np.uint64(1), len(plus_entries) > 0, len(left_starts) - 1
    capacity: Any = np.int64(plus_starts[height] - plus_starts[0]) if adds else 0
    for entry in range(left_starts[0], left_starts[height]):
        middle = np.uint64(left_columns[entry])
        capacity += np.int64(right_starts[middle + one] - right_starts[middle])
    capacity = min(capacity, height * width)
    starts = np.zeros(height + 1, dtype=np.uint32)
    columns, entries = np.empty(capacity, dtype=np.uint32), np.empty(capacity)
    # Never cleared: an entry counts only if `columns` confirms it.
    place_of_column = np.empty(width, dtype=np.uint32)
    size = np.uint64(0)
    for row in range(np.uint64(height)):
        begin = size
        if adds:
            for entry in range(plus_starts[row], plus_starts[row + one]):
                column = plus_columns[entry]
                place_of_column[column], columns[size] = size, column
                entries[size] = plus_entries[entry]
                size += one
        for entry in range(left_starts[row], left_starts[row + one]):
            middle, factor = np.uint64(left_columns[entry]), left_entries[entry]
            for other in range(right_starts[middle], right_starts[middle + one]):
                column, value = right_columns[other], factor * right_entries[other]
                place = place_of_column[column]
                if begin <= place < size and columns[place] == column:
                    entries[place] += value
                else:
                    place_of_column[column], columns[size], entries[size] = size, column, value
                    size += one
        starts[row + one] = size
    return starts, columns[:size].copy(), entries[:size].copy()


def product(*factors: csr_array, plus: csr_array | None = None) -> csr_array:
    """The product of all factors, and `plus`, in one threaded pass. Unsorted.

    SciPy takes several on one thread. Here partial products exist only a band at a time.
    """
    height, nothing = factors[0].shape[0], raw_arrays(csr_array((1, 1)))
    first, *rest = map(raw_arrays, factors)
    added = nothing if plus is None else raw_arrays(plus)
    per_row = math.prod(factor.nnz / max(factor.shape[0], 1) for factor in factors)
    step = int(np.clip(2**18 / max(per_row, 1), 64, 4 * BLOCK))

    def band(index: int) -> Csr:
        rows = slice(index * step, (index + 1) * step + 1)
        result = (first[0][rows], *first[1:])
        for factor, arrays in zip(factors[1:], rest, strict=True):
            summand = (added[0][rows], *added[1:]) if arrays is rest[-1] else nothing
            result = _multiply_band(result, arrays, summand, factor.shape[1])
        return result

    return stack_bands(band, -(-height // step), (height, factors[-1].shape[1]))


def plus_multiple(matrix: csr_array, factor: float, other: csr_array) -> csr_array:
    """`matrix + factor * other`, on all threads. Unsorted."""
    return product(block_diagonal(np.full((other.shape[0], 1, 1), factor)), other, plus=matrix)


def galerkin(matrix: csr_array, basis: csr_array, plus: csr_array | None = None) -> csr_array:
    return product(transposed(basis), matrix, basis, plus=plus)


def transposed(matrix: csr_array) -> csr_array:
    return matrix.T.tocsr()


@kernel
def _scale_rows(start: int, stop: int, matrix: Csr, factors: Array, out: Array) -> None:
    starts, _, entries = matrix
    for row in range(start, stop):
        for entry in range(starts[row], starts[row + 1]):
            out[entry] = entries[entry] * factors[row]


def scale_rows(matrix: csr_array, factors: Array, *, in_place: bool = False) -> csr_array:
    entries = matrix.data if in_place else np.empty(matrix.nnz)
    run_ranges(_scale_rows, matrix.shape[0], raw_arrays(matrix), factors, entries, work=matrix.nnz)
    if in_place:
        return matrix
    return csr_array((entries, matrix.indices.copy(), matrix.indptr.copy()), shape=matrix.shape)


@kernel
def _add_diagonal(matrix: Csr, values: Array) -> int:
    starts, columns, entries = matrix
    found = 0
    for row in range(len(values)):
        for entry in range(starts[row], starts[row + 1]):
            if columns[entry] == row:
                entries[entry] += values[row]
                values[row] = 0.0
                found += 1
    return found


def add_diagonal(matrix: csr_array, values: Array) -> csr_array:
    """Add to the diagonal, in place where the matrix has those entries."""
    left_over = values.copy()
    if _add_diagonal(raw_arrays(matrix), left_over) == len(values):
        return matrix
    return matrix + block_diagonal(left_over.reshape(-1, 1, 1))


def selection(rows: Array, size: int) -> csr_array:
    """Column j has a one in `rows[j]`."""
    places = rows.astype(np.int32), np.arange(len(rows), dtype=np.int32)
    return csr_array((np.ones(len(rows)), places), shape=(size, len(rows)))

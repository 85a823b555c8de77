"""CSR matrices as the arrays that kernels read, and from the bands of rows that they write."""

from collections.abc import Callable

import numpy as np
from scipy.sparse import csr_array

from .._kernels import Array, get_num_threads, kernel, parallel_map, run_ranges
from .._limits import require_room

Csr = tuple[Array, Array, Array]


def raw_arrays(matrix: csr_array) -> Csr:
    """CSR arrays with unsigned indices, which spare Numba its test for negative ones."""
    starts, columns = (
        np.ascontiguousarray(indices, dtype=np.int32).view(np.uint32)
        for indices in (matrix.indptr, matrix.indices)
    )
    return starts, columns, np.ascontiguousarray(matrix.data, dtype=np.float64)


def stack_bands(build: Callable[[int], Csr], count: int, shape: tuple[int, int]) -> csr_array:
    """One matrix from `count` consecutive bands of its rows, each as CSR arrays.

    Bands are built a few at a time and copied out while they are in the cache.
    """
    starts = np.zeros(shape[0] + 1, dtype=np.int32)
    columns, entries = np.empty(0, dtype=np.int32), np.empty(0)
    size = rows = 0

    def copy(job: tuple[Csr, int, int]) -> None:
        (band_starts, band_columns, band_entries), row, offset = job
        span = slice(offset, offset + len(band_entries))
        columns[span], entries[span] = band_columns, band_entries
        np.add(
            band_starts[1:], offset, out=starts[row + 1 : row + len(band_starts)], casting="unsafe"
        )

    wave = 16 * get_num_threads()
    for first in range(0, count, wave):
        jobs, filled = [], size
        for band in parallel_map(build, range(first, min(first + wave, count))):
            jobs.append((band, rows, size))
            rows, size = rows + len(band[0]) - 1, size + len(band[2])
        if size > len(entries):
            require_room("the matrix", indices=size, memory=12 * size)
            # Room that is never written to costs no memory.
            room = (
                size
                if rows == shape[0]
                else int(size * min(1.3 * shape[0] / rows, 2**29 / size + 2))
            )
            columns, entries = (_enlarged(array[:filled], room) for array in (columns, entries))
        parallel_map(copy, jobs)
    return csr_array((entries[:size], columns[:size], starts), shape=shape)


def _enlarged(array: Array, size: int) -> Array:
    larger = np.empty(size, dtype=array.dtype)
    larger[: len(array)] = array
    return larger


@kernel
def _copy_rows(start: int, stop: int, matrix: Csr, order: Array, out: Csr) -> None:
    (starts, columns, entries), (new_starts, new_columns, new_entries) = matrix, out
    for row in range(start, stop):
        at, old = np.uint64(new_starts[row]), np.uint64(order[row])
        for entry in range(starts[old], starts[old + np.uint64(1)]):
            new_columns[at], new_entries[at] = columns[entry], entries[entry]
            at += np.uint64(1)


def with_rows_in(order: Array, matrix: csr_array) -> csr_array:
    """`matrix[order]` for a permutation, on threads."""
    starts = np.zeros(len(order) + 1, dtype=np.int32)
    np.cumsum(np.diff(matrix.indptr).take(order), out=starts[1:])
    columns, entries = np.empty(matrix.nnz, dtype=np.int32), np.empty(matrix.nnz)
    out = (starts.view(np.uint32), columns.view(np.uint32), entries)
    run_ranges(_copy_rows, len(order), raw_arrays(matrix), order, out, work=2 * matrix.nnz)
    return csr_array((entries, columns, starts), shape=matrix.shape)

"""Sparse products in the sliced ELLPACK layout.

Finite element rows are short and of uneven length, so a CSR loop spends most of its time on
mispredicted branches. Here rows of like length advance four at a time, padded with zeros.
"""

from typing import Any

import numpy as np
from scipy.sparse import csr_array

from .._kernels import Array, inline_kernel, kernel, run_ranges

Csr = tuple[Array, Array, Array]

LANES = 4
# Rows are sorted by length within windows this long, which divide the threads' ranges.
_WINDOW = 256
# Rows longer than this are not told apart in the sort.
_LONG = 63


def raw_arrays(matrix: csr_array) -> Csr:
    """CSR arrays with unsigned indices, which spare Numba its test for negative ones."""
    starts, columns = (
        np.ascontiguousarray(indices, dtype=np.int32).view(np.uint32)
        for indices in (matrix.indptr, matrix.indices)
    )
    return starts, columns, np.ascontiguousarray(matrix.data, dtype=np.float64)


@inline_kernel
def _length(starts: Array, row: int) -> Any:
    return np.int64(starts[row + 1] - starts[row])


@kernel
def _sort_windows(start: int, stop: int, starts: Array, rows: Array, widths: Array) -> None:
    """`rows` holds offsets within the window, longest first; `widths[i + 1]` is slice i's."""
    counts = np.empty(_LONG + 2, dtype=np.int64)
    for first in range(start, stop, _WINDOW):
        size = min(_WINDOW, stop - first)
        counts[:] = 0
        for row in range(first, first + size):
            counts[_LONG + 1 - min(_length(starts, row), _LONG)] += 1
        for key in range(_LONG + 1):
            counts[key + 1] += counts[key]
        for row in range(first, first + size):
            length = _length(starts, row)
            place = first + counts[_LONG - min(length, _LONG)]
            counts[_LONG - min(length, _LONG)] += 1
            rows[place] = row - first
            widths[place // LANES + 1] = max(widths[place // LANES + 1], length)


@kernel
def _fill_slices(start: int, stop: int, matrix: Csr, rows: Array, sliced: Csr) -> None:
    starts, columns, entries = matrix
    offsets, new_columns, new_entries = sliced
    for place in range(start, stop):
        row = place - place % _WINDOW + rows[place]
        step = np.uint64(offsets[place // LANES])
        lane = np.uint64(place % LANES)
        for entry in range(starts[row], starts[row + 1]):
            new_columns[step, lane], new_entries[step, lane] = columns[entry], entries[entry]
            step += np.uint64(1)


@kernel
def _multiply_add(
    start: int,
    stop: int,
    rows: Array,
    sliced: Csr,
    x: Array,
    factor: float,
    base: Array,
    out: Array,
) -> None:
    offsets, columns, entries = sliced
    lanes, window = np.uint64(LANES), np.uint64(_WINDOW)
    for piece in range(np.uint64(start // LANES), np.uint64(-(-stop // LANES))):
        a = b = c = d = 0.0
        step, end = np.uint64(offsets[piece]), np.uint64(offsets[piece + np.uint64(1)])
        while step < end:
            at = step * lanes
            a += entries[at] * x[columns[at]]
            b += entries[at + np.uint64(1)] * x[columns[at + np.uint64(1)]]
            c += entries[at + np.uint64(2)] * x[columns[at + np.uint64(2)]]
            d += entries[at + np.uint64(3)] * x[columns[at + np.uint64(3)]]
            step += np.uint64(1)
        place = piece * lanes
        first = place - place % window
        for total in (a, b, c, d):
            if place < np.uint64(stop):
                row = first + rows[place]
                out[row] = base[row] + factor * total if len(base) else total
            place += np.uint64(1)


class Sliced:
    """A matrix that can only be applied, on threads."""

    def __init__(self, matrix: csr_array, precision: type = np.float64) -> None:
        self.shape = count, _ = matrix.shape
        arrays, self._work = raw_arrays(matrix), matrix.nnz // 2 + count
        self._rows = np.empty(count, dtype=np.uint8)
        widths = np.zeros(-(-count // LANES) + 1, dtype=np.uint32)
        run_ranges(_sort_windows, count, arrays[0], self._rows, widths, work=4 * count)
        offsets = np.cumsum(widths, dtype=np.uint32)
        columns, entries = (
            np.zeros((offsets[-1], LANES), dtype) for dtype in (np.uint32, precision)
        )
        run_ranges(
            _fill_slices,
            count,
            arrays,
            self._rows,
            (offsets, columns, entries),
            work=2 * matrix.nnz,
        )
        self._arrays = (offsets, columns.ravel(), entries.ravel())

    @property
    def nbytes(self) -> int:
        return self._rows.nbytes + sum(array.nbytes for array in self._arrays)

    def __call__(self, x: Array, out: Array | None = None) -> Array:
        return self.add_to(x[:0], 1.0, x, np.empty(self.shape[0]) if out is None else out)

    def add_to(self, base: Array, factor: float, x: Array, out: Array) -> Array:
        """out = base + factor · A x, where `out` may be `base` but not `x`."""
        operands = (self._rows, self._arrays, x, factor, base, out)
        run_ranges(_multiply_add, self.shape[0], *operands, work=self._work)
        return out

"""Threaded Gauss–Seidel: exact within blocks of rows, and Jacobi between them.

Within a block the rows are coloured, and four rows of one colour advance together. Couplings to
`earlier` colours are stored apart from those to `later` ones: a sweep from zero reads only the
first and its residual only the second, so the pair costs one product. A coupling takes six bytes,
in single precision, and the diagonal absorbs the rounding so that row sums stay exact.
"""

import numpy as np
from scipy.sparse import csr_array

from .._kernels import BLOCK, Array, inline_kernel, kernel, parallel_map, run_ranges
from .sliced import LANES, Csr, raw_arrays

_COLOURS = 62
_PLACES = BLOCK + LANES * (_COLOURS + 1)

# Slice offsets (two for each slice), places within the block, and entries.
_Slices = tuple[Array, Array, Array]
# For each block its first slice; and for each place its row within the block and inverse diagonal.
_Layout = tuple[Array, Array, Array]
# Couplings that lag behind: the first of each block, and their rows, columns and entries.
_Lagging = tuple[Array, Array, Array, Array]


@kernel
def _arrange(first: int, size: int, matrix: Csr) -> tuple[Array, Array, Array, Array]:
    """Colours; each row's place; the slices' widths; and the row at each place, or `BLOCK`."""
    starts, columns, _ = matrix
    colours, counts = np.empty(size, dtype=np.int64), np.zeros((size, 2), dtype=np.int64)
    for row in range(size):
        taken = 0
        for entry in range(starts[first + row], starts[first + row + 1]):
            other = columns[entry] - first
            if 0 <= other < row:
                taken |= 1 << colours[other]
        colour = 0
        while colour < _COLOURS and taken >> colour & 1:
            colour += 1
        colours[row] = colour
    for row in range(size):
        for entry in range(starts[first + row], starts[first + row + 1]):
            other = columns[entry] - first
            if 0 <= other < size:
                counts[row, 0] += colours[other] < colours[row]
                counts[row, 1] += colours[other] > colours[row]

    # A counting sort by colour, and then by length so that the slices need little padding.
    keys, ends = np.empty(size, dtype=np.int64), np.zeros((colours.max() + 1) * 256 + 1, np.int64)
    coarseness = 1 + counts.max() // 16
    for row in range(size):
        keys[row] = (
            256 * colours[row] + 16 * (counts[row, 0] // coarseness) + counts[row, 1] // coarseness
        )
        ends[keys[row]] += 1
    total = 0
    for key in range(len(ends)):
        total += -total % LANES if key % 256 == 0 else 0
        total, ends[key] = total + ends[key], total
    places, rows = np.empty(size, dtype=np.int64), np.full(total, BLOCK, dtype=np.uint16)
    widths = np.zeros(2 * total // LANES, dtype=np.int64)
    for row in range(size):
        places[row] = place = ends[keys[row]]
        ends[keys[row]] += 1
        rows[place] = row
        for part in range(2):
            widths[place // LANES * 2 + part] = max(
                widths[place // LANES * 2 + part], counts[row, part]
            )
    return colours, places, widths, rows


@kernel
def _pack(first: int, size: int, matrix: Csr, unit: float) -> tuple[Array, ...]:
    """One block's share of the smoother's arrays, for the matrix divided by `unit`."""
    starts, columns, entries = matrix
    colours, places, widths, rows = _arrange(first, size, matrix)
    offsets = np.empty(len(widths), dtype=np.int64)
    total = 0
    for part in range(len(widths)):
        offsets[part] = total
        total += LANES * widths[part]
    targets, values = np.zeros(total, dtype=np.uint16), np.zeros(total, dtype=np.float32)
    inverses = np.zeros(len(rows))
    room = np.int64(starts[first + size] - starts[first]) + size
    lag_rows, lag_columns = np.empty(room, dtype=np.uint16), np.empty(room, dtype=np.uint32)
    lag_values, lagging, cursors = np.empty(room), 0, np.empty(2, dtype=np.int64)
    for row in range(size):
        place = places[row]
        for part in range(2):
            cursors[part] = offsets[place // LANES * 2 + part] + place % LANES
        diagonal = outside = 0.0
        for entry in range(starts[first + row], starts[first + row + 1]):
            other, value = columns[entry] - first, entries[entry] / unit
            if other == row:
                diagonal += value
            elif 0 <= other < size and colours[other] != colours[row]:
                part = 1 if colours[other] > colours[row] else 0
                targets[cursors[part]], values[cursors[part]] = places[other], value
                diagonal += value - np.float64(np.float32(value))
                cursors[part] += LANES
            else:
                lag_rows[lagging], lag_columns[lagging], lag_values[lagging] = (
                    row,
                    columns[entry],
                    value,
                )
                lagging += 1
                outside += abs(value)
        # The sweep converges if the diagonal outweighs the couplings that lag behind.
        extra = 0.75 * outside - 0.5 * diagonal
        if extra > 0:
            lag_rows[lagging], lag_columns[lagging], lag_values[lagging] = row, first + row, -extra
            lagging += 1
            diagonal += extra
        inverses[place] = 1 / diagonal if diagonal > 0 else 0.0
    lagged = (lag_rows[:lagging].copy(), lag_columns[:lagging].copy(), lag_values[:lagging].copy())
    return (widths, targets, values, rows, inverses, *lagged)


@inline_kernel
def _four_sums(
    begin: int, end: int, targets: Array, values: Array, local: Array
) -> tuple[float, float, float, float]:
    a = b = c = d = 0.0
    at = np.uint64(begin)
    while at < end:
        a += values[at] * local[targets[at]]
        b += values[at + np.uint64(1)] * local[targets[at + np.uint64(1)]]
        c += values[at + np.uint64(2)] * local[targets[at + np.uint64(2)]]
        d += values[at + np.uint64(3)] * local[targets[at + np.uint64(3)]]
        at += np.uint64(LANES)
    return a, b, c, d


@kernel
def _sweep_forward(
    start: int,
    stop: int,
    slices: _Slices,
    layout: _Layout,
    unit: float,
    rhs: Array,
    x: Array,
    residual: Array,
) -> None:
    offsets, targets, values = slices
    firsts, rows, inverses = layout
    local, work = np.zeros(_PLACES), np.zeros(BLOCK + 1)
    one, two, lanes, scale = np.uint64(1), np.uint64(2), np.uint64(LANES), 1 / unit
    for first in range(start, stop, BLOCK):
        size, shift = np.uint64(min(BLOCK, stop - first)), np.uint64(first)
        begin, end = np.uint64(firsts[first // BLOCK]), np.uint64(firsts[first // BLOCK + 1])
        for row in range(size):
            work[row] = scale * rhs[shift + row]
        for piece in range(begin, end):
            place, own = piece * lanes, (piece - begin) * lanes
            for total in _four_sums(
                offsets[two * piece], offsets[two * piece + one], targets, values, local
            ):
                work[rows[place]] = local[own] = (work[rows[place]] - total) * inverses[place]
                place, own = place + one, own + one
        for row in range(size):
            x[shift + row] = work[row]
        for piece in range(begin, end):
            place = piece * lanes
            for total in _four_sums(
                offsets[two * piece + one], offsets[two * piece + two], targets, values, local
            ):
                work[rows[place]] = total
                place += one
        for row in range(size):
            residual[shift + row] = -unit * work[row]


@kernel
def _subtract_lagging(
    start: int, stop: int, lagging: _Lagging, unit: float, x: Array, residual: Array
) -> None:
    firsts, rows, columns, values = lagging
    for first in range(start, stop, BLOCK):
        for entry in range(firsts[first // BLOCK], firsts[first // BLOCK + 1]):
            residual[np.uint64(first) + rows[entry]] -= unit * values[entry] * x[columns[entry]]


@kernel
def _sweep_backward(
    start: int,
    stop: int,
    slices: _Slices,
    layout: _Layout,
    lagging: _Lagging,
    unit: float,
    rhs: Array,
    old: Array,
    new: Array,
) -> None:
    offsets, targets, values = slices
    firsts, rows, inverses = layout
    lag_firsts, lag_rows, lag_columns, lag_values = lagging
    local, work = np.zeros(_PLACES), np.zeros(BLOCK + 1)
    one, two, lanes, scale = np.uint64(1), np.uint64(2), np.uint64(LANES), 1 / unit
    for first in range(start, stop, BLOCK):
        size, shift = np.uint64(min(BLOCK, stop - first)), np.uint64(first)
        begin, end = np.uint64(firsts[first // BLOCK]), np.uint64(firsts[first // BLOCK + 1])
        for row in range(size):
            work[row] = old[shift + row]
        for slot in range((end - begin) * lanes):
            local[slot] = work[rows[begin * lanes + slot]]
        for row in range(size):
            work[row] = scale * rhs[shift + row]
        for entry in range(lag_firsts[first // BLOCK], lag_firsts[first // BLOCK + 1]):
            work[lag_rows[entry]] -= lag_values[entry] * old[lag_columns[entry]]
        for step in range(end - begin):
            piece = end - one - step
            place, own = piece * lanes, (piece - begin) * lanes
            for total in _four_sums(
                offsets[two * piece], offsets[two * piece + two], targets, values, local
            ):
                work[rows[place]] = local[own] = (work[rows[place]] - total) * inverses[place]
                place, own = place + one, own + one
        for row in range(size):
            new[shift + row] = work[row]


def _offsets(lengths: Array | list[int]) -> Array:
    return np.concatenate([[0], np.cumsum(lengths)]).astype(np.uint32)


class GaussSeidel:
    """A forward sweep and its transpose, for a symmetric matrix."""

    def __init__(self, matrix: csr_array) -> None:
        self._count = count = matrix.shape[0]
        self._work, arrays = matrix.nnz // 2 + 2 * count, raw_arrays(matrix)
        self._unit = (
            float(matrix.data.max()) or 1.0
        )  # Keeps the entries in single precision's range.
        blocks = parallel_map(
            lambda first: _pack(first, min(BLOCK, count - first), arrays, self._unit),
            range(0, count, BLOCK),
        )
        widths, targets, values, rows, inverses, *lagging = map(
            np.concatenate, zip(*blocks, strict=True)
        )
        self._slices = (_offsets(LANES * widths), targets, values)
        self._layout = (_offsets([len(block[0]) // 2 for block in blocks]), rows, inverses)
        self._lagging = (_offsets([len(block[-1]) for block in blocks]), *lagging)

    @property
    def nbytes(self) -> int:
        return sum(array.nbytes for array in (*self._slices, *self._layout, *self._lagging))

    def forward(self, rhs: Array, x: Array, residual: Array) -> None:
        """One sweep from zero into `x`, and the residual that it leaves."""
        count, unit = self._count, self._unit
        run_ranges(
            _sweep_forward,
            count,
            self._slices,
            self._layout,
            unit,
            rhs,
            x,
            residual,
            work=self._work,
        )
        run_ranges(
            _subtract_lagging, count, self._lagging, unit, x, residual, work=len(self._lagging[1])
        )

    def backward(self, rhs: Array, old: Array, new: Array) -> None:
        parts = (self._slices, self._layout, self._lagging, self._unit)
        run_ranges(_sweep_backward, self._count, *parts, rhs, old, new, work=self._work)

"""Threaded Gauss–Seidel: exact within blocks of rows, and Jacobi between them.

Within a block the rows are coloured, and four rows of one colour advance together. Couplings to
`earlier` colours are stored apart from those to `later` ones: a sweep from zero reads only the
first and its residual only the second, so the pair costs one product. A coupling takes six bytes,
in single precision, and the diagonal absorbs the rounding so that row sums stay exact.

It is a hybrid smoother, as in Baker, Falgout, Kolev and Yang (2011).
"""

import numpy as np
from scipy.sparse import csr_array

from ..._kernels import BLOCK, Array, inline_kernel, kernel, parallel_map, run_ranges
from ...sparse.csr import Csr, raw_arrays
from ...sparse.intrinsics import LANES, lane_sums, prefetch, relax_lanes

# The colours around a row are the bits of one 64-bit integer.
_COLOURS = 62
# A block's rows, with each colour padded to whole vectors.
_PLACES = BLOCK + LANES * (_COLOURS + 1)
# Every block has room for this many slices, so that all can be written in place at once.
_SLICES = _PLACES // LANES
# Going back, a long slice is still read forward, which defeats the processor's own prefetching.
_LONG_SLICE, _AHEAD = 64, 768

# Slice offsets (two for each slice), places within the block, and entries.
_Slices = tuple[Array, Array, Array]
# Each block's count of slices, each row's place in its block, and the inverse diagonal by place.
_Layout = tuple[Array, Array, Array]
# Couplings that lag behind: the span of each block, and their rows, columns and entries.
_Lagging = tuple[Array, Array, Array, Array]


@kernel
def _arrange(
    first: int, matrix: Csr, colours: Array, places: Array, widths: Array
) -> tuple[int, int]:
    """Find the colour and place of a block's rows, and the widths of its slices' two parts.

    Returns the number of slices, and a bound on the couplings that lag.
    """
    (starts, columns, _), size = matrix, len(places)
    counts = np.empty((size, 2), dtype=np.int64)
    highest = longest = lagging = 0  # Array methods such as `max` take seconds to compile.
    for row in range(size):
        taken = 0
        for entry in range(starts[first + row], starts[first + row + 1]):
            other = columns[entry] - first
            if 0 <= other < row:
                taken |= 1 << int(np.int64(colours[np.uint64(other)]))
        colour = 0
        while colour < _COLOURS and taken >> colour & 1:
            colour += 1
        colours[row], highest = colour, max(highest, colour)
    for row in range(size):
        earlier = later = others = 0
        for entry in range(starts[first + row], starts[first + row + 1]):
            other = columns[entry] - first
            others += other != row
            if 0 <= other < size:
                earlier += colours[np.uint64(other)] < colours[row]
                later += colours[np.uint64(other)] > colours[row]
        counts[row, 0], counts[row, 1] = earlier, later
        longest = max(longest, max(earlier, later))
        lagging += others - earlier - later + (others > earlier + later)

    # A counting sort by colour, and then by length so that the slices need little padding.
    keys, ends = np.empty(size, dtype=np.int64), np.zeros((highest + 1) * 256 + 1, np.int64)
    coarseness = 1 + longest // 16
    for row in range(size):
        keys[row] = (
            256 * colours[row] + 16 * (counts[row, 0] // coarseness) + counts[row, 1] // coarseness
        )
        ends[keys[row]] += 1
    total = 0
    for key in range(len(ends)):
        total += -total % LANES if key % 256 == 0 else 0
        total, ends[key] = total + ends[key], total
    for row in range(size):
        places[row] = place = ends[keys[row]]
        ends[keys[row]] += 1
        for part in range(2):
            widths[place // LANES * 2 + part] = max(
                widths[place // LANES * 2 + part], counts[row, part]
            )
    return total // LANES, lagging


@inline_kernel
def _block(
    first: int, stop: int, slices: _Slices, layout: _Layout
) -> tuple[int, _Slices, Array, Array]:
    """The number of slices of the block at row `first`, and its share of the arrays."""
    (counts, places, inverses), block = layout, np.int64(first // BLOCK)
    own = (slices[0][2 * _SLICES * block :], slices[1], slices[2])
    rows = places[first : min(first + BLOCK, stop)]
    return counts[block], own, rows, inverses[_PLACES * block :]


@kernel
def _fill(
    first: int,
    matrix: Csr,
    colours: Array,
    slices: _Slices,
    layout: _Layout,
    lagged: _Lagging,
    unit: float,
) -> None:
    """Write one block's share of the smoother's arrays, for the matrix divided by `unit`."""
    (starts, columns, entries), (spans, lag_rows, lag_columns, lag_values) = matrix, lagged
    _, (offsets, targets, values), places, inverses = _block(first, len(layout[1]), slices, layout)
    size, lagging, cursors = len(places), spans[first // BLOCK, 0], np.empty(2, dtype=np.uint32)
    for row in range(size):
        place = np.int64(places[row])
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
        if extra > 0 and outside > 0:
            lag_rows[lagging], lag_columns[lagging], lag_values[lagging] = row, first + row, -extra
            lagging += 1
            diagonal += extra
        inverses[place] = 1 / diagonal if diagonal > 0 else 0.0
    spans[first // BLOCK, 1] = lagging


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
    local, work = np.zeros(_PLACES), np.zeros(_PLACES)
    for first in range(start, stop, BLOCK):
        count, (offsets, targets, values), places, inverses = _block(first, stop, slices, layout)
        shift, scale = np.uint64(first), 1 / unit
        for row in range(np.uint64(len(places))):
            work[places[row]] = scale * rhs[shift + row]
        for piece in range(count):
            prefetch(x, first + LANES * piece)
            prefetch(residual, first + LANES * piece)
            begin, end = offsets[np.uint64(2 * piece)], offsets[np.uint64(2 * piece + 1)]
            relax_lanes(values, targets, local, begin, end, work, inverses, LANES * piece)
        for piece in range(count):
            prefetch(rhs, first + BLOCK + LANES * piece)
            prefetch(places, BLOCK + LANES * piece)
            begin, end = offsets[np.uint64(2 * piece + 1)], offsets[np.uint64(2 * piece + 2)]
            sums = lane_sums(values, targets, local, begin, end)
            for lane in range(LANES):
                work[np.uint64(LANES * piece + lane)] = sums[lane]
        for row in range(np.uint64(len(places))):
            place = places[row]
            x[shift + row], residual[shift + row] = local[place], -unit * work[place]


@inline_kernel
def _subtract_block(
    first: int, lagging: _Lagging, factor: float, x: Array, places: Array, out: Array
) -> None:
    """Take one block's lagging couplings from `out`, at its rows' `places` if there are any."""
    spans, rows, columns, values = lagging
    entry, last = np.uint64(spans[first // BLOCK, 0]), np.uint64(spans[first // BLOCK, 1])
    while entry < last:
        row, total = rows[entry], 0.0
        while entry < last and rows[entry] == row:
            total += values[entry] * x[columns[entry]]
            entry += np.uint64(1)
        out[places[row] if len(places) else row] -= factor * total


@kernel
def _subtract_lagging(
    start: int, stop: int, lagging: _Lagging, unit: float, x: Array, residual: Array
) -> None:
    no_places = np.empty(0, dtype=np.uint16)
    for first in range(start, stop, BLOCK):
        _subtract_block(first, lagging, unit, x, no_places, residual[first:])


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
    local, work = np.zeros(_PLACES), np.zeros(_PLACES)
    # Last block first, so that the slices stream in one direction.
    for first in range((stop - 1) // BLOCK * BLOCK, start - 1, -BLOCK):
        count, (offsets, targets, values), places, inverses = _block(first, stop, slices, layout)
        shift, scale = np.uint64(first), 1 / unit
        for row in range(np.uint64(len(places))):
            place = places[row]
            local[place], work[place] = old[shift + row], scale * rhs[shift + row]
        _subtract_block(first, lagging, 1.0, old, places, work)
        for piece in range(count - 1, -1, -1):
            prefetch(new, first + LANES * piece)
            prefetch(rhs, first - BLOCK + LANES * piece)
            prefetch(old, first - BLOCK + LANES * piece)
            prefetch(places, LANES * piece - BLOCK)
            begin, end = offsets[np.uint64(2 * piece)], offsets[np.uint64(2 * piece + 2)]
            if end - begin >= _LONG_SLICE:
                for at in range(np.int64(begin) - _AHEAD, np.int64(end) - _AHEAD, 32):
                    prefetch(values, at)
                    prefetch(values, at + 16)
                    prefetch(targets, at)
            relax_lanes(values, targets, local, begin, end, work, inverses, LANES * piece)
        for row in range(np.uint64(len(places))):
            new[shift + row] = local[places[row]]


class GaussSeidel:
    """A forward sweep and its transpose, for a symmetric matrix."""

    def __init__(self, matrix: csr_array) -> None:
        self._count = count = matrix.shape[0]
        self._work, arrays = matrix.nnz // 2 + 2 * count, raw_arrays(matrix)
        # This keeps the entries in single precision's range.
        self._unit = float(matrix.data.max()) or 1.0
        colours, places = np.empty(count, dtype=np.uint16), np.empty(count, dtype=np.uint16)
        blocks = [slice(first, first + BLOCK) for first in range(0, count, BLOCK)]
        offsets = np.zeros(2 * _SLICES * len(blocks) + 1, dtype=np.uint32)

        def arrange(rows: slice) -> tuple[int, int]:
            widths = offsets[2 * _SLICES * rows.start // BLOCK + 1 :]
            return _arrange(rows.start, arrays, colours[rows], places[rows], widths)

        counts, rooms = np.array(parallel_map(arrange, blocks)).T.copy()
        np.cumsum(LANES * offsets, out=offsets)
        self._slices = (
            offsets,
            np.zeros(offsets[-1], np.uint16),
            np.zeros(offsets[-1], np.float32),
        )
        self._layout = (counts, places, np.zeros(_PLACES * len(blocks)))
        spans = (np.cumsum(rooms) - rooms).repeat(2).reshape(-1, 2)
        self._lagging = (
            spans,
            *(np.empty(rooms.sum(), kind) for kind in (np.uint16, np.uint32, float)),
        )
        self._parts = parts = (self._slices, self._layout, self._lagging, self._unit)
        parallel_map(lambda rows: _fill(rows.start, arrays, colours[rows], *parts), blocks)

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
        run_ranges(_sweep_backward, self._count, *self._parts, rhs, old, new, work=self._work)

"""Renumber cells and nodes so that neighbours in space are neighbours in memory."""

import math

import numpy as np

from .._kernels import Array, inline_kernel, kernel, run_ranges
from .matching import group_by

# Buckets are sorted by insertion, whose cost grows with the square of their size.
_LARGEST_BUCKET = 48


@inline_kernel
def _spread_bits(value: int, dimension: int) -> int:
    """Put `dimension - 1` zeros between the bits of `value`."""
    if dimension == 2:
        value = (value | value << 16) & 0x0000FFFF0000FFFF
        value = (value | value << 8) & 0x00FF00FF00FF00FF
        value = (value | value << 4) & 0x0F0F0F0F0F0F0F0F
        value = (value | value << 2) & 0x3333333333333333
        return (value | value << 1) & 0x5555555555555555
    value = (value | value << 32) & 0x001F00000000FFFF
    value = (value | value << 16) & 0x001F0000FF0000FF
    value = (value | value << 8) & 0x100F00F00F00F00F
    value = (value | value << 4) & 0x10C30C30C30C30C3
    return (value | value << 2) & 0x1249249249249249


@kernel
def _morton_keys(
    start: int,
    stop: int,
    points: Array,
    cells: Array,
    origin: Array,
    scale: float,
    index_bits: int,
    keys: Array,
) -> None:
    dimension, corners = points.shape[1], cells.shape[1]
    for cell in range(start, stop):
        key = 0
        for axis in range(dimension):
            total = 0.0
            for corner in range(corners):
                total += points[np.uint32(cells[cell, corner]), axis] - origin[axis]
            key |= _spread_bits(int(max(total, 0.0) * scale / corners), dimension) << axis
        keys[cell] = key << index_bits | cell if index_bits else key


@kernel
def _widen_box(points: Array, corners: Array, used: Array, low: Array, high: Array) -> None:
    """To the lowest and highest coordinates of the points that are `corners`."""
    for index in range(len(corners)):
        used[np.uint32(corners[index])] = True
    for point in range(len(points)):
        if used[point]:
            for axis in range(points.shape[1]):
                low[axis] = min(low[axis], points[point, axis])
                high[axis] = max(high[axis], points[point, axis])


@kernel
def _sort_buckets(start: int, stop: int, starts: Array, keys: Array, order: Array) -> None:
    for bucket in range(start, stop):
        for place in range(starts[bucket] + 1, starts[bucket + 1]):
            cell = order[place]
            while place > starts[bucket] and keys[order[place - 1]] > keys[cell]:
                order[place] = order[place - 1]
                place -= 1
            order[place] = cell


def curve_keys(points: Array, low: Array, high: Array) -> Array:
    """Numbers that rise along the Morton curve through a box."""
    keys, own = np.empty(len(points), dtype=np.int64), np.arange(len(points), dtype=np.int32)
    scale = (2 ** (63 // points.shape[1]) - 1) / max(float((high - low).max()), 1e-290)
    operands = points, own[:, None].copy(), low, scale, 0, keys
    run_ranges(_morton_keys, len(own), *operands, work=8 * points.size)
    return keys


def curve_order(points: Array, cells: Array) -> Array:
    """The cells' indices along the Morton curve through their centres."""
    # The index rides in the key's low bits: a plain sort is several times faster than argsort.
    index_bits = max(len(cells) - 1, 1).bit_length()
    steps = 2 ** min((63 - index_bits) // points.shape[1], 21 if points.shape[1] == 3 else 31)
    low, high = np.full(points.shape[1], np.inf), np.full(points.shape[1], -np.inf)
    _widen_box(points, cells.ravel(), np.zeros(len(points), dtype=bool), low, high)
    scale = (steps - 1) / max(float((high - low).max()), 1e-290)
    keys = np.empty(len(cells), dtype=np.int64)
    run_ranges(
        _morton_keys, len(cells), points, cells, low, scale, index_bits, keys, work=8 * cells.size
    )
    # On an even mesh, a counting sort on the leading bits leaves only a few cells in each bucket.
    bits = max(index_bits - 2, 1)
    unsorted_bits = index_bits + points.shape[1] * (steps.bit_length() - 1) - bits
    starts, order = group_by((keys >> unsorted_bits).astype(np.int32), 1 << bits)
    if np.diff(starts).max() <= _LARGEST_BUCKET:
        run_ranges(_sort_buckets, 1 << bits, starts, keys, order, work=8 * len(keys))
        return order
    keys.sort()
    keys &= (1 << index_bits) - 1
    return keys.astype(np.int32)


@kernel
def _number_by_first_use(table: Array, new_index: Array, old_index: Array) -> int:
    count = 0
    for position in range(len(table)):
        old = table[position]
        if new_index[old] < 0:
            new_index[old] = count
            old_index[count] = old
            count += 1
        table[position] = new_index[old]
    return count


def number_by_first_use(table: Array, count: int) -> Array:
    """Renumber the entries of `table` in place as they first occur. Returns their old numbers."""
    old_index = np.empty(count, dtype=np.int32)
    used = _number_by_first_use(table.reshape(-1), np.full(count, -1, dtype=np.int32), old_index)
    return old_index[:used]


@kernel
def _take_rows(start: int, stop: int, table: Array, rows: Array, result: Array) -> None:
    for index in range(np.uint64(start), np.uint64(stop)):
        for column in range(table.shape[1]):
            result[index, column] = table[np.uint32(rows[index]), column]


def take_rows(table: Array, rows: Array) -> Array:
    """`table[rows]` on threads, for indices of any shape that are not negative."""
    result = np.empty((*rows.shape, *table.shape[1:]), dtype=table.dtype)
    width = math.prod(table.shape[1:])
    arrays = (table.reshape(-1, width), rows.reshape(-1), result.reshape(-1, width))
    run_ranges(_take_rows, rows.size, *arrays, work=2 * result.size)
    return result

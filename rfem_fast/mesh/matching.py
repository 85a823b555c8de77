"""Find the cells that share each facet or edge.

A *slot* is one cell's use of a facet or edge: `cell * parts_per_cell + local index`.
"""

import numpy as np

from .._kernels import Array, inline_kernel, kernel, run_ranges


@inline_kernel
def _three_lowest(cells: Array, cell: int, parts: Array, part: int) -> tuple[np.int64, ...]:
    """These identify a facet or an edge."""
    low = middle = high = np.int64(2**31 - 1)
    for corner in range(parts.shape[1]):
        vertex = np.int64(cells[cell, parts[part, corner]])
        high = min(high, max(middle, vertex))
        middle = min(middle, max(low, vertex))
        low = min(low, vertex)
    return low, middle, high


@kernel
def _slot_keys(
    start: int, stop: int, cells: Array, parts: Array, lowest: Array, keys: Array
) -> None:
    for cell in range(start, stop):
        for part in range(len(parts)):
            low, middle, high = _three_lowest(cells, cell, parts, part)
            lowest[cell * len(parts) + part] = low
            keys[cell * len(parts) + part] = middle << 31 | high


@kernel
def _bucket(labels: Array, starts: Array, members: Array) -> None:
    for label in labels:
        starts[label + 2] += 1
    for label in range(2, len(starts)):
        starts[label] += starts[label - 1]
    for index in range(len(labels)):
        members[starts[labels[index] + 1]] = index
        starts[labels[index] + 1] += 1


def group_by(labels: Array, count: int) -> tuple[Array, Array]:
    """A stable counting sort: label i is at `members[starts[i]:starts[i + 1]]`."""
    starts = np.zeros(count + 2, dtype=np.int32)
    members = np.empty(len(labels), dtype=np.int32)
    _bucket(labels, starts, members)
    return starts[:-1], members


@kernel
def _match_buckets(
    start: int, stop: int, starts: Array, slots: Array, keys: Array, first: Array
) -> None:
    table = np.empty(256, dtype=np.int32)
    for vertex in range(start, stop):
        # A hash table for each bucket keeps a fan of many cells at one vertex linear.
        size = 16
        while size < 3 * (starts[vertex + 1] - starts[vertex]):
            size *= 2
        if size > len(table):
            table = np.empty(size, dtype=np.int32)
        for place in range(size):
            table[place] = -1
        for position in range(starts[vertex], starts[vertex + 1]):
            slot = slots[position]
            key = keys[slot]
            place = ((key >> 31) * 40503 + (key & 0x7FFFFFFF) * 9973) >> 3 & (size - 1)
            while table[place] >= 0 and keys[table[place]] != key:
                place = (place + 1) & (size - 1)
            if table[place] < 0:
                table[place] = slot
            first[slot] = table[place]


def first_slots(cells: Array, parts: Array, vertex_count: int) -> Array:
    """For each slot, the lowest slot that has the same vertices."""
    count = len(cells) * len(parts)
    lowest, keys = np.empty(count, dtype=np.int32), np.empty(count, dtype=np.int64)
    run_ranges(_slot_keys, len(cells), cells, parts, lowest, keys, work=4 * count)
    starts, slots = group_by(lowest, vertex_count)
    first = lowest  # No longer needed; reuse its memory.
    run_ranges(_match_buckets, vertex_count, starts, slots, keys, first, work=8 * count)
    return first


@kernel
def pair_slots(first: Array, partners: Array) -> int:
    """Fill in each slot's partner, or -1. Returns a third slot on one facet, or -1 if none."""
    for slot in range(len(first)):
        partners[slot] = -1
        if first[slot] != slot:
            if partners[first[slot]] >= 0:
                return slot
            partners[slot] = first[slot]
            partners[first[slot]] = slot
    return -1


@kernel
def _choose_views(start: int, stop: int, cells: Array, views: Array, chosen: Array) -> None:
    parts, symmetries = views.shape[0], views.shape[1]
    for cell in range(start, stop):
        for part in range(parts):
            best = np.int64(2**62)
            for symmetry in range(symmetries):
                leading = np.int64(cells[cell, views[part, symmetry, 0]])
                key = leading << 31 | cells[cell, views[part, symmetry, 1]]
                if key < best:
                    best = key
                    chosen[cell * parts + part] = part * symmetries + symmetry


def shared_views(cells: Array, views: Array) -> Array:
    """For each slot, the view that lists its vertices in the lexicographically lowest order."""
    chosen = np.empty(len(cells) * len(views), dtype=np.int8)
    run_ranges(_choose_views, len(cells), cells, views, chosen, work=len(cells) * views.size)
    return chosen

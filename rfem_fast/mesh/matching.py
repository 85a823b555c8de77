"""Find the cells that share each facet or edge.

A *half-facet* is one cell's use of a facet or edge: `cell * parts_per_cell + local index`.
"""

import itertools

import numpy as np

from .._kernels import Array, kernel, run_ranges


@kernel
def _half_facet_keys(
    start: int, stop: int, cells: Array, parts: Array, lowest: Array, keys: Array
) -> None:
    """The three lowest vertices identify a facet, and both identify an edge."""
    count, width = np.uint64(len(parts)), parts.shape[1]
    for cell in range(np.uint64(start), np.uint64(stop)):
        for part in range(count):
            one, two = (
                cells[cell, np.uint32(parts[part, 0])],
                cells[cell, np.uint32(parts[part, 1])],
            )
            low, middle, high = (
                np.int64(min(one, two)),
                np.int64(max(one, two)),
                np.int64(2**31 - 1),
            )
            for corner in range(2, width):
                vertex = np.int64(cells[cell, np.uint32(parts[part, corner])])
                high = min(high, max(middle, vertex))
                middle = min(middle, max(low, vertex))
                low = min(low, vertex)
            lowest[cell * count + part], keys[cell * count + part] = low, middle << 31 | high


@kernel
def _bucket(labels: Array, starts: Array, members: Array) -> None:
    for label in labels:
        starts[np.uint32(label + 2)] += 1
    for label in range(2, len(starts)):
        starts[label] += starts[label - 1]
    for index in range(len(labels)):
        bucket = np.uint32(labels[index] + 1)
        members[np.uint32(starts[bucket])] = index
        starts[bucket] += 1


def group_by(labels: Array, count: int) -> tuple[Array, Array]:
    """A stable counting sort: label i is at `members[starts[i]:starts[i + 1]]`."""
    starts = np.zeros(count + 2, dtype=np.int32)
    members = np.empty(len(labels), dtype=np.int32)
    _bucket(labels, starts, members)
    return starts[:-1], members


@kernel
def _match_buckets(
    start: int, stop: int, starts: Array, half_facets: Array, keys: Array, first: Array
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
            half_facet = half_facets[position]
            key = keys[half_facet]
            place = ((key >> 31) * 40503 + (key & 0x7FFFFFFF) * 9973) >> 3 & (size - 1)
            while table[place] >= 0 and keys[table[place]] != key:
                place = (place + 1) & (size - 1)
            if table[place] < 0:
                table[place] = half_facet
            first[half_facet] = table[place]


def first_half_facets(cells: Array, parts: Array, vertex_count: int) -> Array:
    """For each half-facet, the lowest half-facet that has the same vertices."""
    count = len(cells) * len(parts)
    lowest, keys = np.empty(count, dtype=np.int32), np.empty(count, dtype=np.int64)
    run_ranges(_half_facet_keys, len(cells), cells, parts, lowest, keys, work=4 * count)
    starts, half_facets = group_by(lowest, vertex_count)
    first = lowest  # No longer needed; reuse its memory.
    run_ranges(_match_buckets, vertex_count, starts, half_facets, keys, first, work=8 * count)
    return first


@kernel
def pair_half_facets(first: Array, partners: Array) -> int:
    """Fill in each half-facet's partner, or -1. Returns a third one on one facet, or -1."""
    for half_facet in range(len(first)):
        partners[half_facet] = -1
        if first[half_facet] != half_facet:
            if partners[first[half_facet]] >= 0:
                return half_facet
            partners[half_facet] = first[half_facet]
            partners[first[half_facet]] = half_facet
    return -1


@kernel
def _choose_views(
    start: int, stop: int, cells: Array, parts: Array, by_order: Array, chosen: Array
) -> None:
    count, width = np.uint64(len(parts)), parts.shape[1]
    for cell in range(np.uint64(start), np.uint64(stop)):
        for part in range(count):
            a, b = cells[cell, np.uint32(parts[part, 0])], cells[cell, np.uint32(parts[part, 1])]
            code = 1 * (a < b)
            if width > 2:
                c = cells[cell, np.uint32(parts[part, 2])]
                code += 2 * (a < c) + 4 * (b < c)
                if width > 3:
                    d = cells[cell, np.uint32(parts[part, 3])]
                    code += 8 * (a < d) + 16 * (b < d) + 32 * (c < d)
            chosen[cell * count + part] = by_order[part, np.uint32(code)]


def shared_views(cells: Array, views: Array) -> Array:
    """For each half-facet, the view in which its vertices come lexicographically first."""
    parts, symmetries, width = views.shape
    # The first view is the part as it is defined. Comparisons of its vertices pick the best one.
    orders = (views[0, :, :, None] == views[0, 0]).argmax(axis=2)
    by_order = np.zeros((parts, 64), dtype=np.int8)
    for ranks in map(np.array, itertools.permutations(range(width))):
        later, earlier = np.tril_indices(width, -1)
        code = (ranks[earlier] < ranks[later]) @ (1 << np.arange(len(later)))
        by_order[:, code] = symmetries * np.arange(parts) + np.lexsort(ranks[orders].T[::-1])[0]
    chosen = np.empty(len(cells) * parts, dtype=np.int8)
    run_ranges(
        _choose_views, len(cells), cells, views[:, 0].copy(), by_order, chosen, work=2 * len(chosen)
    )
    return chosen

"""Local matrices to COO triplets, and triplets to CSR.

The matrix is built in bands of rows. A band computes the local matrices of the elements that
touch it and keeps the triplets of its own rows, so no two threads write one row, the triplets
stay in the cache, and the sums come out the same on any number of threads.
"""

import itertools
from collections.abc import Callable
from itertools import accumulate

import numpy as np
from scipy.sparse import csr_array

from .._kernels import Array, kernel, parallel_map
from .csr import stack_bands

# 1.5 MB, which a core's cache can hold.
_TRIPLETS_PER_BAND = 2**17
# An element on a seam is computed for each of its bands, so bands must not be too thin.
# Elements with many rows, of high degree or of a vector field, need thicker ones still.
_LEAST_BAND_BITS, _MANY_ROWS, _THICK_BAND_BITS = 9, 30, 11
# Enough work to hand to a thread. Each run has a count for every band, so runs are few.
_ENTRIES_PER_RUN, _MOST_RUNS = 2**17, 64


def _runs(table: Array) -> list[tuple[int, int]]:
    """Consecutive ranges of the elements, to share among threads."""
    count = min(table.size // _ENTRIES_PER_RUN + 1, _MOST_RUNS)
    return [(len(table) * run // count, len(table) * (run + 1) // count) for run in range(count)]


@kernel
def _list_by_band(
    start: int, stop: int, rows: Array, bits: int, ends: Array, members: Array
) -> None:
    """Advance `ends[band]` for each element in the band; note it there unless only counting."""
    last_seen = np.full(len(ends), -1, dtype=np.int32)
    for element in range(np.uint32(start), np.uint32(stop)):
        previous = -1
        for local in range(rows.shape[1]):
            band = rows[element, local] >> bits
            if band >= 0 and band != previous and last_seen[np.uint32(band)] != element:
                at, previous = np.uint32(band), band
                last_seen[at] = element
                if len(members):
                    members[np.uint64(ends[at])] = element
                ends[at] += 1


def elements_by_band(rows: Array, bits: int, count: int) -> tuple[Array, Array]:
    """Band i is touched by the elements `members[starts[i]:starts[i + 1]]`, in rising order."""
    runs = _runs(rows)

    def visit(ends: Array, members: Array) -> None:
        parallel_map(
            lambda run: _list_by_band(*runs[run], rows, bits, ends[run], members), range(len(runs))
        )

    counts = np.zeros((len(runs), count), dtype=np.int64)
    visit(counts, np.empty(0, dtype=np.int32))
    starts = np.concatenate([[0], np.cumsum(counts.sum(axis=0))])
    members = np.empty(starts[-1], dtype=np.int32)
    visit(starts[:-1] + np.cumsum(counts, axis=0) - counts, members)
    return starts, members


@kernel
def _write_triplets(
    rows: Array, columns: Array, elements: Array, matrices: Array, first: int, height: int
) -> tuple[Array, Array, Array, Array]:
    """The band's triplets, grouped by row: where each group begins and ends, columns and values."""
    width, one = columns.shape[1], np.uint64(1)
    begins = np.zeros(height + 2, dtype=np.uint64)
    for element in elements:
        for local in range(rows.shape[1]):
            # As unsigned, a row before the band lies beyond it. The last count is a spare.
            own = min(np.uint64(rows[np.uint32(element), local] - first), np.uint64(height))
            begins[own + one] += np.uint64(width)
    for row in range(height):
        begins[row + 1] += begins[row]
    ends = begins[:height].copy()
    triplet_columns, values = np.empty(begins[height], np.uint32), np.empty(begins[height])
    for item in range(len(elements)):
        element, source = np.uint32(elements[item]), np.uint32(min(item, len(matrices) - 1))
        for local in range(rows.shape[1]):
            own = np.uint64(rows[element, local] - first)
            if own < np.uint64(height):
                end = ends[own]
                for other in range(width):
                    column, value = columns[element, other], matrices[source, local, other]
                    triplet_columns[end], values[end] = column, value
                    end += np.uint64((column >= 0) & (value != 0))
                ends[own] = end
    return begins, ends, triplet_columns, values


@kernel
def _compress(
    begins: Array, ends: Array, indices: Array, data: Array, width: int
) -> tuple[Array, Array, Array]:
    """CSR arrays, sorted and with duplicates summed. Works in place on the triplets."""
    height = len(ends)
    starts = np.zeros(height + 1, dtype=np.int32)
    # Never cleared: an entry counts only if `indices` confirms it.
    place_of_column = np.empty(width, dtype=np.uint32)
    size, step = np.uint64(0), np.uint64(1)
    for row in range(height):
        begin = size
        for position in range(begins[row], ends[row]):
            column, value = indices[position], data[position]
            place = place_of_column[column]
            if begin <= place < size and indices[place] == column:
                data[place] += value
            else:
                place_of_column[column], indices[size], data[size] = size, column, value
                size += step
        for entry in range(begin + step, size):
            column, value, place = indices[entry], data[entry], np.uint64(entry)
            while place > begin and indices[place - step] > column:
                indices[place], data[place] = indices[place - step], data[place - step]
                place -= step
            indices[place], data[place] = column, value
        starts[row + 1] = size
    return starts, indices[:size].copy(), data[:size].copy()


def bands(rows: Array, columns: Array, height: int) -> tuple[int, list[Array]]:
    """A number b such that a band has 2^b rows, and the elements that touch each band."""
    per_row = max(rows.size * columns.shape[1] / max(height, 1), 1)
    least = _THICK_BAND_BITS if rows.shape[1] >= _MANY_ROWS else _LEAST_BAND_BITS
    bits = max(int(np.log2(_TRIPLETS_PER_BAND / per_row)), least)
    starts, members = elements_by_band(rows, bits, -(-height >> bits))
    return bits, [members[start:stop] for start, stop in itertools.pairwise(starts)]


def assemble_matrix(
    rows: Array, columns: Array, local_matrices: Callable[[Array], Array], shape: tuple[int, int]
) -> csr_array:
    """Sum `local_matrices(elements)`, of shape (n or 1, a, b), into a CSR matrix.

    `rows` (m, a) and `columns` (m, b) give each element's indices. Negative ones are dropped.
    """
    bits, members = bands(rows, columns, shape[0])

    def build(band: int) -> tuple[Array, Array, Array]:
        elements, first = members[band], band << bits
        height = min(1 << bits, shape[0] - first)
        matrices = local_matrices(elements) if len(elements) else np.empty(0)
        matrices = np.ascontiguousarray(matrices).reshape(-1, rows.shape[1], columns.shape[1])
        triplets = _write_triplets(rows, columns, elements, matrices, first, height)
        return _compress(*triplets, shape[1])

    return stack_bands(build, len(members), shape)


@kernel
def _scatter(elements: Array, nodes: Array, local: Array, low: int, high: int, total: Array) -> int:
    """Add to the nodes in [low, high). Keeps in `elements`, and counts, those with lower ones."""
    kept = 0
    for element in elements:
        source, has_lower = np.uint32(min(element, len(local) - 1)), False
        for place in range(nodes.shape[1]):
            node = nodes[np.uint32(element), place]
            if low <= node < high:
                total[np.uint32(node)] += local[source, np.uint32(min(place, local.shape[1] - 1))]
            else:
                has_lower |= 0 <= node < low
        if has_lower:
            elements[kept] = element
            kept += 1
    return kept


def assemble_vector(nodes: Array, local: Array | float, size: int) -> Array:
    """Sum values that broadcast to the shape (m, a) of `nodes`. Negative nodes are dropped.

    Each run of elements adds to the nodes above all those of earlier runs, which in our numbering
    is most of them. The rest follow on one thread, so every sum is taken in the elements' order.
    """
    total, runs = np.zeros(size), _runs(nodes)
    local = np.ascontiguousarray(np.atleast_2d(local), dtype=float)
    tops = parallel_map(lambda run: int(nodes[slice(*run)].max(initial=-1)) + 1, runs[:-1])
    lows = [0, *accumulate(tops, max)]

    def add_own(run: int) -> Array:
        elements = np.arange(*runs[run], dtype=np.int32)
        return elements[: _scatter(elements, nodes, local, lows[run], size, total)].copy()

    for low, rest in zip(lows, parallel_map(add_own, range(len(runs))), strict=True):
        _scatter(rest, nodes, local, 0, low, total)
    return total

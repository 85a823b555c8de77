"""Smoothed aggregation after Vaněk, Mandel and Brezina (1996), on PyAMG's aggregates.

PyAMG's own driver estimates a spectral radius from NumPy's global generator, which would make
results vary and move the caller's random state. Row sums give a bound without it.
"""

import numpy as np
from scipy.sparse import csr_array

from ..._kernels import Array, inline_kernel, kernel, run_ranges
from ...sparse.csr import Csr, raw_arrays, stack_bands
from ...sparse.pieces.layout import SharedLayout
from ...sparse.pieces.maps import GhostEntries
from ...sparse.products import product, scale_rows

# A coupling is strong from this share of its row's strongest, so aggregates avoid weak directions.
_STRENGTH = 0.2
# A node joins no aggregate through a neighbour this much stiffer, so none straddles an interface.
_STIFFER = 10.0
# Above the usual 4/3, because the row sums overstate the spectral radius.
_DAMPING = 1.5
# The smoother alone deals with a row whose couplings sum to less than this share of its diagonal.
_NEGLIGIBLE = 0.3
# On stretched cells, a line's strong couplings recur towards the next line, at up to half their
# size, where positive ones cancel them. A row is examined for such pairs if it has a positive
# coupling of this share of its strongest. Its threshold then rises, to just above that half.
_POSITIVE_SHARE, _RISE, _HIGHEST_STRENGTH = 0.05, 0.7, 0.55
# A twice smoothed prolongation keeps the entries above this share of their row's largest.
_KEPT = 0.03


@kernel
def _strongest_couplings(start: int, stop: int, matrix: Csr, strongest: Array) -> None:
    starts, columns, entries = matrix
    for row in range(start, stop):
        largest = total = diagonal = 0.0
        for entry in range(starts[row], starts[row + 1]):
            if columns[entry] == row:
                diagonal += entries[entry]
            else:
                largest = max(largest, -entries[entry])
                total += abs(entries[entry])
        coupled = total > _NEGLIGIBLE * diagonal and largest > 0
        strongest[row] = largest if coupled else np.inf


@inline_kernel
def _is_cancelled(matrix: Csr, column: int, size: float, positives: Array, count: int) -> bool:
    """Whether `column` hangs more firmly on a node at one of a row's positive entries."""
    starts, columns, entries = matrix
    found = False
    for index in range(count):
        if entries[positives[index]] > 0.1 * size and not found:
            node = columns[positives[index]]
            for onward in range(starts[column], starts[column + 1]):
                found |= (columns[onward] == node) & (-entries[onward] > 1.2 * size)
    return found


@kernel
def _mark_strong(
    start: int, stop: int, matrix: Csr, strongest: Array, is_strong: Array, links: Array
) -> None:
    """`links` are the columns that a row may gather, with the row itself in place of the rest."""
    starts, columns, entries = matrix
    positives = np.empty(np.int64(starts[stop] - starts[start]) + 1, dtype=np.uint32)
    for row in range(start, stop):
        positive, count, own = 0.0, np.uint64(0), strongest[row]
        for entry in range(starts[row], starts[row + 1]):
            value, positives[count] = entries[entry] * (columns[entry] != row), entry
            positive = max(positive, value)
            count += np.uint64(value > 0.1 * _STRENGTH * own)
        least, is_doubtful = _STRENGTH * own, positive > _POSITIVE_SHARE * own
        if is_doubtful:
            least = min(least + _RISE * positive, _HIGHEST_STRENGTH * own)
        for entry in range(starts[row], starts[row + 1]):
            column, value = columns[entry], entries[entry]
            keep, other = (column != row) & (-value >= least), strongest[column]
            if is_doubtful and keep and -value < min(own, other / 1.2):
                keep = not _is_cancelled(matrix, column, -value, positives, count)
            # A row gathers none that are far stiffer: it could tie two conductors that are apart.
            gathers = keep & ((other <= _STIFFER * own) | (other == np.inf))
            is_strong[entry], links[entry] = keep, column if gathers else row


@kernel
def _attach_the_rest(matrix: Csr, is_strong: Array, aggregates: Array) -> None:
    """A row that hangs only on stiffer ones joins the aggregate that pulls hardest."""
    starts, columns, entries = matrix
    for row in range(len(aggregates)):
        if aggregates[row] < 0:
            pull = 0.0
            for entry in range(starts[row], starts[row + 1]):
                if is_strong[entry] and -entries[entry] > pull:
                    aggregates[row], pull = aggregates[columns[entry]], -entries[entry]


@kernel
def _smooth(start: int, stop: int, matrix: Csr, is_strong: Array, aggregates: Array) -> Csr:
    """Rows of the aggregates' indicators, after one damped Jacobi step.

    The step goes over the strong couplings, and weak ones join the diagonal.
    """
    starts, columns, entries = matrix
    room, one = np.int64(starts[stop] - starts[start]) + stop - start, np.uint64(1)
    new_starts = np.zeros(stop - start + 1, dtype=np.int32)
    new_columns, new_entries = np.empty(room, dtype=np.int32), np.empty(room)
    size = np.uint64(0)
    for row in range(start, stop):
        begin, lumped, strong, inside, own = size, 0.0, 0.0, 0.0, aggregates[row]
        for entry in range(starts[row], starts[row + 1]):
            value, keep, group = entries[entry], is_strong[entry], aggregates[columns[entry]]
            strong -= value * keep
            lumped += value * (not keep)
            inside -= value * (keep & (group == own))
            if keep & (group != own) & (group >= 0):
                place, new_columns[size], new_entries[size] = begin, group, 0.0
                while new_columns[place] != group:
                    place += one
                new_entries[place] -= value
                size += np.uint64(place == size)
        lumped = max(lumped, strong)
        step = _DAMPING / (lumped + strong) if strong > 0 else 0.0
        for entry in range(begin, size):
            new_entries[entry] *= step
        new_columns[size], new_entries[size] = own, 1 - step * (lumped - inside)
        size += np.uint64(own >= 0)
        new_starts[row - start + 1] = size
    return new_starts, new_columns[:size].copy(), new_entries[:size].copy()


def _aggregates(matrix: csr_array, shared: SharedLayout | None) -> tuple[Array, Array, int]:
    """A mask of the strong couplings, each row's aggregate or -1, and this rank's count of them."""
    from pyamg.amg_core import standard_aggregation

    size, arrays, work = matrix.shape[0], raw_arrays(matrix), matrix.nnz
    strongest, is_strong, links = np.empty(size), np.empty(work, bool), np.empty(work, np.int32)
    run_ranges(_strongest_couplings, size, arrays, strongest, work=work)
    if shared:
        shared.fill(strongest)
    run_ranges(_mark_strong, size, arrays, strongest, is_strong, links, work=2 * work)
    if shared:  # Each rank gathers its own rows.
        places, rows = GhostEntries.of(matrix, shared.ghosts)
        links[places] = rows
    aggregates, roots = np.empty(size, dtype=np.int32), np.empty(size, dtype=np.int32)
    count = standard_aggregation(size, arrays[0].view(np.int32), links, aggregates, roots)
    _attach_the_rest(arrays, is_strong, aggregates)
    if shared:  # A row that hangs only on other ranks' is an aggregate of its own.
        hanging = np.unique(rows[is_strong[places] & shared.owns(rows)])
        hanging = hanging[aggregates[hanging] < 0]
        aggregates[hanging], count = count + np.arange(len(hanging)), count + len(hanging)
        aggregates[aggregates >= 0] += shared.ranks.offset(count)
        shared.fill(aggregates, -1)
    return is_strong, aggregates, count


def _smoothed(matrix: csr_array, is_strong: Array, aggregates: Array, width: int) -> csr_array:
    size, arrays = matrix.shape[0], raw_arrays(matrix)
    step = 2**17 * size // max(matrix.nnz, size, 1) + 1

    def band(index: int) -> Csr:
        return _smooth(index * step, min((index + 1) * step, size), arrays, is_strong, aggregates)

    return stack_bands(band, -(-size // step), (size, width))


def smoothed_aggregation(matrix: csr_array) -> csr_array:
    """A prolongation for a symmetric matrix whose near-nullspace is locally constant."""
    return _smoothed(matrix, *_aggregates(matrix, None))


def aggregation_on_pieces(
    matrix: csr_array, layout: SharedLayout
) -> tuple[csr_array, SharedLayout]:
    """The same with the layout of its columns. The smoothing reaches across the seams."""
    is_strong, aggregates, count = _aggregates(matrix, layout)
    width = int(layout.total(count))
    return layout.coarsened(_smoothed(matrix, is_strong, aggregates, width), count)


@kernel
def _trim(start: int, stop: int, matrix: Csr) -> None:
    """Set small entries to zero, and share their sum out among the rest of their row."""
    starts, _, entries = matrix
    for row in range(start, stop):
        largest = dropped = kept = 0.0
        for entry in range(starts[row], starts[row + 1]):
            largest = max(largest, abs(entries[entry]))
        for entry in range(starts[row], starts[row + 1]):
            if abs(entries[entry]) < _KEPT * largest:
                dropped, entries[entry] = dropped + entries[entry], 0.0
            kept += abs(entries[entry])
        for entry in range(starts[row], starts[row + 1]):
            entries[entry] += dropped * abs(entries[entry]) / kept if kept > 0 else 0.0


def smoothed_again(matrix: csr_array, prolongation: csr_array) -> csr_array:
    """One more Jacobi step, over all couplings. It serves tensors that lie across the mesh."""
    sizes = np.bincount(matrix.indices, np.abs(matrix.data), matrix.shape[0])
    step = scale_rows(matrix, -_DAMPING / np.where(sizes > 0, sizes, np.inf))
    smoothed = product(step, prolongation, plus=prolongation)
    run_ranges(_trim, smoothed.shape[0], raw_arrays(smoothed), work=smoothed.nnz)
    smoothed.eliminate_zeros()
    return smoothed

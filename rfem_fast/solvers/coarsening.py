"""Smoothed aggregation, on PyAMG's aggregates.

PyAMG's own driver estimates a spectral radius from NumPy's global generator, which would make
results vary and move the caller's random state. Row sums give a bound without it.
"""

import numpy as np
from scipy.sparse import csr_array

from .._kernels import Array, kernel
from .products import Csr, product, stack_bands
from .sliced import raw_arrays

_STRENGTH = 0.2
_DAMPING = 1.5
# The smoother alone deals with a row whose couplings sum to less than this share of its diagonal.
_NEGLIGIBLE = 0.3


@kernel
def _strongest_couplings(start: int, stop: int, matrix: Csr) -> Array:
    starts, columns, entries = matrix
    strongest = np.empty(stop - start)
    for row in range(start, stop):
        largest = total = diagonal = 0.0
        for entry in range(starts[row], starts[row + 1]):
            if columns[entry] == row:
                diagonal += entries[entry]
            else:
                largest = max(largest, -entries[entry])
                total += abs(entries[entry])
        coupled = total > _NEGLIGIBLE * diagonal and largest > 0
        strongest[row - start] = largest if coupled else np.inf
    return strongest


@kernel
def _filtered_jacobi(start: int, stop: int, matrix: Csr) -> Csr:
    """One damped Jacobi step over the strong couplings; weak ones join the diagonal."""
    starts, columns, entries = matrix
    strongest = _strongest_couplings(start, stop, matrix)
    room = np.int64(starts[stop] - starts[start]) + stop - start
    new_starts = np.zeros(stop - start + 1, dtype=np.int32)
    new_columns, new_entries = np.empty(room, dtype=np.uint32), np.empty(room)
    size = np.uint64(0)
    for row in range(start, stop):
        begin, lumped, strong = size, 0.0, 0.0
        for entry in range(starts[row], starts[row + 1]):
            column, value = columns[entry], entries[entry]
            keep = (column != row) & (-value >= _STRENGTH * strongest[row - start])
            new_columns[size], new_entries[size] = column, -value
            size += np.uint64(keep)
            strong -= value * keep
            lumped += value * (not keep)
        lumped = max(lumped, strong)
        step = _DAMPING / (lumped + strong) if strong > 0 else 0.0
        for entry in range(begin, size):
            new_entries[entry] *= step
        new_columns[size], new_entries[size] = row, 1 - step * lumped
        size += np.uint64(1)
        new_starts[row - start + 1] = size
    return new_starts, new_columns[:size], new_entries[:size]


def smoothed_aggregation(matrix: csr_array) -> csr_array:
    """A prolongation for a symmetric matrix whose smooth vectors are locally constant."""
    from pyamg.amg_core import standard_aggregation

    size, arrays = matrix.shape[0], raw_arrays(matrix)
    step = 2**17 * size // max(matrix.nnz, size) + 1
    jacobi = stack_bands(
        lambda band: _filtered_jacobi(band * step, min((band + 1) * step, size), arrays),
        -(-size // step),
        matrix.shape,
    )
    aggregates, roots = np.empty(size, dtype=np.int32), np.empty(size, dtype=np.int32)
    count = standard_aggregation(size, jacobi.indptr, jacobi.indices, aggregates, roots)
    joined = aggregates >= 0
    rows = np.concatenate([[0], np.cumsum(joined)]).astype(np.int32)
    tentative = csr_array((np.ones(rows[-1]), aggregates[joined], rows), shape=(size, count))
    return product(jacobi, tentative)

"""Smoothed aggregation, on PyAMG's aggregates.

PyAMG's own driver estimates a spectral radius from NumPy's global generator, which would make
results vary and move the caller's random state. Row sums give a bound without it.
"""

import numpy as np
from scipy.sparse import csr_array

from .._kernels import Array, kernel
from .algebra import raw_arrays
from .products import Csr, product

_STRENGTH = 0.2
_DAMPING = 1.5
# The smoother alone deals with a row whose couplings sum to less than this share of its diagonal.
_NEGLIGIBLE = 0.3


@kernel
def _strongest_couplings(matrix: Csr, strongest: Array) -> None:
    starts, columns, entries = matrix
    for row in range(len(strongest)):
        largest = total = diagonal = 0.0
        for entry in range(starts[row], starts[row + 1]):
            if columns[entry] == row:
                diagonal += entries[entry]
            else:
                largest = max(largest, -entries[entry])
                total += abs(entries[entry])
        strongest[row] = largest if total > _NEGLIGIBLE * diagonal and largest > 0 else np.inf


@kernel
def _filtered_jacobi(matrix: Csr, strongest: Array, result: Csr, damping: float) -> None:
    """One damped Jacobi step over the strong couplings; weak ones join the diagonal."""
    starts, columns, entries = matrix
    new_starts, new_columns, new_entries = result
    size = np.uint64(0)
    for row in range(len(strongest)):
        begin, lumped, strong = size, 0.0, 0.0
        for entry in range(starts[row], starts[row + 1]):
            column, value = columns[entry], entries[entry]
            keep = (column != row) & (-value >= _STRENGTH * strongest[row])
            new_columns[size], new_entries[size] = column, -value
            size += np.uint64(keep)
            strong -= value * keep
            lumped += value * (not keep)
        lumped = max(lumped, strong)
        step = damping / (lumped + strong) if strong > 0 else 0.0
        for entry in range(begin, size):
            new_entries[entry] *= step
        new_columns[size], new_entries[size] = row, 1 - step * lumped
        size += np.uint64(1)
        new_starts[row + 1] = size


def smoothed_aggregation(matrix: csr_array) -> csr_array:
    """A prolongation for a symmetric matrix whose smooth vectors are locally constant."""
    from pyamg.amg_core import standard_aggregation

    size = matrix.shape[0]
    strongest = np.empty(size)
    _strongest_couplings(raw_arrays(matrix), strongest)
    starts = np.zeros(size + 1, dtype=np.int32)
    columns, entries = np.empty(matrix.nnz + size, dtype=np.int32), np.empty(matrix.nnz + size)
    result = (starts.view(np.uint32), columns.view(np.uint32), entries)
    _filtered_jacobi(raw_arrays(matrix), strongest, result, _DAMPING)
    jacobi = csr_array((entries[: starts[-1]], columns[: starts[-1]], starts), shape=matrix.shape)

    aggregates, roots = np.empty(size, dtype=np.int32), np.empty(size, dtype=np.int32)
    count = standard_aggregation(size, starts, columns, aggregates, roots)
    joined = aggregates >= 0
    rows = np.concatenate([[0], np.cumsum(joined)]).astype(np.int32)
    tentative = csr_array((np.ones(rows[-1]), aggregates[joined], rows), shape=(size, count))
    return product(jacobi, tentative)

"""Checks of the matrices, vectors and preconditioners that users hand to the solvers."""

from collections.abc import Callable
from typing import Any

import numpy as np
from scipy.sparse import csr_array, issparse

from .._errors import real_array
from .._kernels import Array, kernel, run_ranges
from .._limits import require_room
from ..sparse.components import components
from ..sparse.csr import Csr, raw_arrays
from ..sparse.matrix import Matrix

# Rounding leaves mirrored entries closer than this, as a share of their two diagonal entries' mean.
_ASYMMETRY = 1e-10


def checked_matrix(
    name: str, given: Any, shape: tuple[int, int] | None = None, reason: str = ""
) -> csr_array:
    """A copy of a sparse or dense matrix, with finite entries in sorted rows."""
    if not issparse(given):
        if hasattr(given, "matvec"):
            raise ValueError(f"{name} must be a matrix with entries, not a LinearOperator")
        given = given.tocsr() if hasattr(given, "tocsr") else real_array(name, given)
    if given.ndim != 2 or shape not in (None, given.shape):
        wanted = "a matrix" if shape is None else f"{shape}, {reason}"
        raise ValueError(f"{name} has shape {given.shape}; it must be {wanted}")
    matrix = csr_array(given)
    require_room(name, indices=max(matrix.nnz, *matrix.shape), memory=12 * matrix.nnz)
    entries = np.array(real_array(name, matrix.data))
    matrix = csr_array((entries, matrix.indices, matrix.indptr), shape=matrix.shape)
    matrix.check_format(full_check=True)
    matrix.indices, matrix.indptr = (it.astype(np.int32) for it in (matrix.indices, matrix.indptr))
    if not (is_finite := np.isfinite(matrix.data)).all():
        row = np.searchsorted(matrix.indptr, is_finite.argmin(), side="right") - 1
        raise ValueError(f"{name} has NaN or infinite entries, one in row {row}")
    matrix.sum_duplicates()
    matrix.eliminate_zeros()
    return matrix


def checked_vector(name: str, given: Any, size: int) -> Array:
    """A copy."""
    vector = np.array(real_array(name, given))
    if vector.shape != (size,):
        raise ValueError(f"{name} has shape {vector.shape}; it must be ({size},)")
    if not (is_finite := np.isfinite(vector)).all():
        raise ValueError(f"{name} is NaN or infinite at index {is_finite.argmin()}")
    return vector


def checked_preconditioner(given: Any, size: int) -> Callable[[Array], Array]:
    """From a matrix, a `LinearOperator` or a function. It may keep or change what it is handed."""
    if not (callable(given) or hasattr(given, "__matmul__")):
        raise ValueError(
            f"preconditioner must be a matrix, a LinearOperator or a function, not {given!r}"
        )
    if tuple(shape := getattr(given, "shape", (size, size))) != (size, size):
        raise ValueError(f"the preconditioner has shape {shape}; it must be {(size, size)}")

    def apply(residual: Array) -> Array:
        result = given(residual.copy()) if callable(given) else given @ residual
        result = np.array(real_array("the preconditioner's result", result)).ravel()
        if len(result) != size or not np.isfinite(result).all():
            raise ValueError(f"the preconditioner must give {size} finite values")
        return result

    return apply


@kernel
def _find_asymmetry(start: int, stop: int, matrix: Csr, roots: Array, found: Array) -> None:
    """Notes in `found`, for each row, a column whose entry differs from its mirror image."""
    starts, columns, entries = matrix
    for row in range(start, stop):
        for entry in range(starts[row], starts[row + 1]):
            column = columns[entry]
            low, high = np.int64(starts[column]), np.int64(starts[column + 1])
            while high - low > 1:
                middle = (low + high) >> 1
                low, high = (middle, high) if columns[middle] <= row else (low, middle)
            mirror = entries[low] if low < high and columns[low] == row else 0.0
            size = max(roots[row] * roots[column], abs(mirror))
            if abs(entries[entry] - mirror) > _ASYMMETRY * size:
                found[row] = column


def asymmetry(matrix: csr_array) -> tuple[int, int] | None:
    """An entry that differs from its mirror image, in a square matrix with sorted rows."""
    found, roots = np.full(matrix.shape[0], -1, dtype=np.int32), np.abs(matrix.diagonal()) ** 0.5
    run_ranges(_find_asymmetry, len(found), raw_arrays(matrix), roots, found, work=4 * matrix.nnz)
    rows = np.flatnonzero(found >= 0)
    return (int(rows[0]), int(found[rows[0]])) if len(rows) else None


def require_semidefinite(name: str, matrix: csr_array) -> None:
    """As far as its symmetry and its diagonal show."""
    if (place := asymmetry(matrix)) is not None:
        raise ValueError(
            f"{name} is not symmetric: its entry {place} is {matrix[place]:.6g}, and "
            f"{place[::-1]} is {matrix[place[::-1]]:.6g}"
        )
    if (diagonal := matrix.diagonal()).min(initial=0) < 0:
        row = diagonal.argmin()
        raise ValueError(
            f"{name} is not positive semidefinite: its diagonal is {diagonal[row]:.6g} in row {row}"
        )


def graph_components(matrix: csr_array) -> Array:
    """The connected part of each row of a square matrix."""
    rows = np.arange(matrix.shape[0], dtype=np.int32).repeat(np.diff(matrix.indptr))
    return components(matrix.shape[0], rows, matrix.indices)


def require_stabilised(
    recovery: csr_array, stabilisation: csr_array, places: Array | None = None
) -> None:
    """Refuse the usual ways in which S misses a part of the kernel of E.

    `places` says where each of the user's unknowns stands in the matrices.
    """

    def refuse(unknowns: Array, cause: str) -> None:
        first = unknowns[0] if places is None else np.flatnonzero(np.isin(places, unknowns))[0]
        raise ValueError(f"EᵀKE + S is singular: {cause}. One such unknown is number {first}")

    is_unseen = np.ones(recovery.shape[1], dtype=bool)
    is_unseen[recovery.indices[recovery.data != 0]] = False
    if len(unseen := np.flatnonzero(is_unseen)):
        among = stabilisation[unseen][:, unseen]
        parts = graph_components(among)
        is_held = np.bincount(parts, Matrix(among).row_sums != 0) > 0
        if len(loose := unseen[~is_held[parts]]):
            cause = "neither E nor S sees a continuous function on the Dirichlet nodes"
            refuse(loose, f"{cause}. S needs the jumps on the Dirichlet facets")
    if len(bare := np.flatnonzero(stabilisation.diagonal() == 0)):
        nodes = np.count_nonzero(np.diff(recovery[:, bare].indptr))
        if len(bare) > nodes:
            refuse(bare, f"S is zero on {len(bare):,} unknowns, which E takes to {nodes:,} nodes")

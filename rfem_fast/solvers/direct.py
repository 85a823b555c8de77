"""Sparse factorisation, with iterative refinement."""

from collections.abc import Callable
from functools import partial

import numpy as np
from scipy.sparse import csc_array, csr_array

from .._errors import ConvergenceError
from .._kernels import Array
from .control import Progress
from .interruptible import InterruptibleFactors

# A diagonal entry serves as a pivot if it is at least this share of its column's largest.
_FIRM_DIAGONAL = 0.1
# With fewer rows even dense factors take about a second.
_FEW_ROWS = 3000


def _needs_pivoting(matrix: csc_array) -> bool:
    largest = abs(matrix).max(axis=0).toarray().ravel()
    return bool((np.abs(matrix.diagonal()) < _FIRM_DIAGONAL * largest).any())


def factorise(matrix: csr_array, *, symmetric: bool = True) -> Callable[..., Array]:
    from scipy.sparse.linalg import splu

    if matrix.shape[0] == 0:
        return np.copy
    columns = matrix.tocsc()
    if not symmetric and _needs_pivoting(columns):
        # Only this ordering bounds the fill whichever rows are swapped.
        make = partial(splu, columns, permc_spec="COLAMD", diag_pivot_thresh=_FIRM_DIAGONAL)
    else:
        make = partial(
            splu,
            columns,
            permc_spec="MMD_AT_PLUS_A",
            diag_pivot_thresh=0.0 if symmetric else 0.01,
            options={"SymmetricMode": True},
        )
    try:
        return (make() if matrix.shape[0] < _FEW_ROWS else InterruptibleFactors(make)).solve
    except RuntimeError as error:
        raise ConvergenceError(f"the sparse factorisation failed: {error}") from error


def refine(
    inverse: Callable[[Array], Array],
    rhs: Array,
    residual_of: Callable[[Array], Array],
    error: Callable[[Array, Array, Array], float],
    progress: Progress,
) -> Array:
    """Solve, then correct with residuals that are formed factor by factor.

    At high order the formed matrix has lost most digits of S. The corrections restore them.
    """
    x = inverse(rhs)
    while True:
        residual = residual_of(x)
        correction = inverse(residual)
        done = progress.verify(error(x, residual, correction))
        x += correction
        if done:
            return x
        progress.step()

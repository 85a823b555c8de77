"""Sparse factorisation, with iterative refinement.

The LU factors are SuperLU's, of Demmel, Eisenstat, Gilbert, Li and Liu (1999).
"""

from collections.abc import Callable
from contextlib import suppress
from functools import partial
from typing import Any

import numpy as np
from scipy.sparse import csc_array, csr_array

from .._errors import ConvergenceError
from .._kernels import Array
from ..sparse.numbering import inverse_permutation
from ..sparse.pieces.layout import WHOLE, Layout, SharedLayout
from ..sparse.products import add_diagonal
from .cholmod import CholeskyFactors, has_cholmod
from .interruptible import InterruptibleFactors
from .monitor import ConvergenceMonitor
from .parameters import DIRECT


def _needs_pivoting(matrix: csc_array) -> bool:
    largest = abs(matrix).max(axis=0).toarray().ravel()
    return bool((np.abs(matrix.diagonal()) < DIRECT.firm_diagonal * largest).any())


def _suits_cholmod(matrix: csr_array, dimension: int) -> bool:
    rows = matrix.shape[0]
    return (
        rows >= DIRECT.few_rows
        and (dimension == 2 or rows <= DIRECT.most_rows_in_3d)
        and has_cholmod()
    )


def describe_factors(factors: object) -> str:
    return "Cholesky factors" if isinstance(factors, CholeskyFactors) else "LU factors"


def factorise(
    matrix: csr_array, *, symmetric: bool = True, dimension: int = 3, layout: Layout = WHOLE
) -> Callable[..., Array]:
    """`dimension` is that of the mesh."""
    if isinstance(layout, SharedLayout):
        return layout.factors(matrix, symmetric=symmetric)
    if symmetric and _suits_cholmod(matrix, dimension):
        with suppress(ArithmeticError):
            return CholeskyFactors(matrix)
    return _lu_factors(matrix, symmetric)


def quasi_definite_factors(
    matrix: csr_array, order: Array | None = None, layout: Layout = WHOLE
) -> Callable[..., Array]:
    """For [K Bᵀ; B −C] with definite K and C, whose pivots may come in any `order`."""
    if isinstance(layout, SharedLayout):
        return layout.factors(matrix, symmetric=True)
    if order is None:
        return _lu_factors(matrix, symmetric=True)
    solve = _lu_factors(matrix[order][:, order], symmetric=True, is_ordered=True)
    places = inverse_permutation(order)
    return lambda rhs: solve(rhs[order])[places]


def _with_positive_pivots(make: Callable[[], Any]) -> Any:
    """SuperLU accepts negative ones. By Sylvester's law the factors are then indefinite."""
    factors = make()
    is_definite = (factors.U.diagonal() > 0).all()
    for copy in (factors.L, factors.U):  # SciPy would keep them, and its solves need neither.
        vars(copy).clear()
    if not is_definite:
        del factors  # Or the traceback would take them to another thread.
        raise ArithmeticError
    return factors


def _lu_factors(
    matrix: csr_array, symmetric: bool, *, definite: bool = False, is_ordered: bool = False
) -> Callable[..., Array]:
    from scipy.sparse.linalg import splu

    if matrix.shape[0] == 0:
        return np.copy
    columns = matrix.tocsc()
    if not symmetric and _needs_pivoting(columns):
        # Only this ordering bounds the fill whichever rows are swapped.
        make = partial(splu, columns, permc_spec="COLAMD", diag_pivot_thresh=DIRECT.firm_diagonal)
    else:
        make = partial(
            splu,
            columns,
            permc_spec="NATURAL" if is_ordered else "MMD_AT_PLUS_A",
            diag_pivot_thresh=0.0 if symmetric else 0.01,
            options={"SymmetricMode": True},
        )
    make = partial(_with_positive_pivots, make) if definite else make
    try:
        return (make() if matrix.shape[0] < DIRECT.few_rows else InterruptibleFactors(make)).solve
    except RuntimeError as error:
        raise ConvergenceError(f"the sparse factorisation failed: {error}") from error


class DefiniteFactors:
    """A `Preconditioner`: the factors of a definite matrix, whatever its condition."""

    def __init__(
        self, matrix: csr_array, order: Array | None = None, layout: Layout = WHOLE
    ) -> None:
        if isinstance(layout, SharedLayout):
            self.solve: Callable[..., Array] = layout.factors(matrix, symmetric=True)
            return
        diagonal = matrix.diagonal()
        for shift in (0.0, *DIRECT.shifts):
            shifted = add_diagonal(matrix.copy(), shift * diagonal) if shift else matrix
            with suppress(ArithmeticError):
                self.solve = definite_factors(shifted, order)
                return
        raise ConvergenceError(
            "the matrix is singular to double precision: look for extreme coefficients or cells"
        )

    def __str__(self) -> str:
        return describe_factors(self.solve)

    def __call__(self, rhs: Array, out: Array) -> None:
        out[:] = self.solve(rhs)

    def strengthen(self) -> bool:
        return False


def definite_factors(matrix: csr_array, order: Array | None) -> Callable[..., Array]:
    """Raises `ArithmeticError` if the matrix is not definite."""
    if matrix.shape[0] and has_cholmod():
        return CholeskyFactors(matrix, order)
    return _lu_factors(matrix, symmetric=True, definite=True)


def refine(
    inverse: Callable[[Array], Array],
    rhs: Array,
    residual_of: Callable[[Array], Array],
    error: Callable[[Array, Array, Array], float],
    monitor: ConvergenceMonitor,
) -> Array:
    """Solve, then correct with residuals that are formed factor by factor.

    At high order the formed matrix has lost most digits of S. The corrections restore them.
    """
    x = inverse(rhs)
    while True:
        residual = residual_of(x)
        correction = inverse(residual)
        done = monitor.verify(error(x, residual, correction))
        x += correction
        monitor.show(x.copy)
        if done:
            return x
        monitor.step()

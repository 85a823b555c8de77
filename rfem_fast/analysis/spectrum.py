"""Extreme eigenvalues and condition numbers, of a system and of its preconditioned form."""

import math
from typing import Any

import numpy as np

from .._errors import require_integer, require_number
from .._kernels import Array
from ..drivers.operators import SolvableOperator
from ..solvers.checks import checked_preconditioner
from ..solvers.krylov.lanczos import greatest_eigenvalue
from ..sparse.vectors import add_scaled, dot
from .operators import Operator, operator_of

# Up to this size the dense matrix takes 32 MB, and gives all digits.
_LARGEST_DENSE = 2000


def _extremes(operator: Operator, tol: float) -> tuple[float, float]:
    if operator.size <= _LARGEST_DENSE:
        values = np.linalg.eigvalsh(operator.dense())[operator.nullspace.shape[0] :]
        if abs(values[0]) > 1e-15 / tol * values[-1]:  # Otherwise rounding has blurred it.
            return float(values[0]), float(values[-1])
    greatest = greatest_eigenvalue(operator.apply, operator.start(), tol, by_residual=False)
    return operator.least_eigenvalue(tol), greatest


def _singular_values(operator: Operator, tol: float) -> tuple[float, float]:
    if operator.size <= _LARGEST_DENSE:
        values = np.linalg.svd(operator.dense(), compute_uv=False)
        return float(values[-1 - operator.nullspace.shape[0]]), float(values[0])
    least = operator.least_singular_value(tol)
    return least, greatest_eigenvalue(
        operator.normal, operator.start(), tol, by_residual=False
    ) ** 0.5


def _checked_tolerance(tol: float | None, size: int) -> float:
    if tol is None:
        return 1e-5 if size <= 200_000 else 1e-3
    if not 1e-7 <= require_number("tol", tol) < 1:
        raise ValueError(f"tol must lie between 1e-7 and 1, not {tol!r}")
    return tol


def extreme_eigenvalues(system: Any, *, tol: float | None = None) -> tuple[float, float]:
    """The least and the greatest eigenvalue of a system's matrix.

    The zero that belongs to each body with a fixed `mean` is left out.

    Parameters
    ----------
    system : System, RecoveredSolver, matrix or LinearOperator
        A symmetric one. A large matrix is factorised.
    tol : float, optional
        The relative accuracy of the iterations, which run beyond 2,000 unknowns; by default 1e-5,
        or 1e-3 beyond 200,000. Smaller systems get a dense computation.

    Returns
    -------
    (float, float)
        The least comes first.

    Raises
    ------
    ValueError
        If the system is empty or not symmetric.
    ConvergenceError
        If an iteration misses the tolerance.

    Examples
    --------
    >>> import rfem_fast as rf
    >>> system = rf.assemble(rf.unit_square(4), rf.Problem(source=1.0), rf.FEM())
    >>> least, greatest = rf.extreme_eigenvalues(system)
    >>> round(least + greatest, 6)
    8.0
    """
    operator = operator_of(system)
    tol = _checked_tolerance(tol, operator.size)
    if not operator.symmetric:
        raise ValueError("the system is not symmetric, so its eigenvalues are not real")
    return _extremes(operator, tol)


def condition_number(system: Any, *, tol: float | None = None) -> float:
    """The spectral condition number of a system's matrix.

    Parameters
    ----------
    system : System, RecoveredSolver, matrix or LinearOperator
        A large matrix is factorised, as is a large system that is not symmetric.
    tol : float, optional
        The relative accuracy of the iterations, which run beyond 2,000 unknowns; by default 1e-5,
        or 1e-3 beyond 200,000. Smaller systems get a dense computation.

    Returns
    -------
    float
        The ratio of the extreme singular values.

    Raises
    ------
    ValueError
        If the system is empty.
    ConvergenceError
        If an iteration misses the tolerance.

    Examples
    --------
    >>> import rfem_fast as rf
    >>> system = rf.assemble(rf.unit_square(4), rf.Problem(source=1.0), rf.FEM())
    >>> round(rf.condition_number(system), 1)
    12.7
    """
    operator = operator_of(system)
    tol = _checked_tolerance(tol, operator.size)
    least, greatest = _extremes(operator, tol) if operator.symmetric else (0.0, 0.0)
    if least <= 0:
        least, greatest = _singular_values(operator, tol)
    return greatest / least if least else math.inf


def preconditioned_spectrum(system: Any, preconditioner: Any = None, *, steps: int = 40) -> Array:
    """Ritz values of MA, for a system's matrix A and a preconditioner M.

    The outermost ones converge first, and their ratio governs CG.

    Parameters
    ----------
    system : System, RecoveredSolver, matrix or LinearOperator
        A symmetric and definite one.
    preconditioner : matrix, LinearOperator or callable, optional
        M, which approximates A⁻¹ in the order of `system.operator`; by default the solver's own,
        and for a matrix or an operator the identity.
    steps : int
        The steps of Lanczos, in the A inner product.

    Returns
    -------
    array of shape (at most steps,)
        In rising order.

    Raises
    ------
    ValueError
        If the system is empty or not symmetric, or M gives anything but finite values.

    Examples
    --------
    >>> import rfem_fast as rf
    >>> system = rf.assemble(rf.unit_square(4), rf.Problem(source=1.0), rf.FEM())
    >>> jacobi = rf.preconditioned_spectrum(system, lambda residual: residual / 4)
    >>> round(float(jacobi[-1] / jacobi[0]), 1)
    12.7
    """
    operator = operator_of(system)
    steps = min(require_integer("steps", steps, 1), operator.size)
    if not operator.symmetric:
        raise ValueError("the system is not symmetric: compare `solution.info.residuals` instead")
    apply, default = operator.apply, np.copy
    if isinstance(system, SolvableOperator):  # Users' vectors are in another order than ours.
        apply, default = system.operator.matvec, system.preconditioner
    given = default if preconditioner is None else preconditioner
    precondition = checked_preconditioner(given, operator.size)
    vector = precondition(operator.start())
    pairs: list[tuple[Array, Array]] = []
    projected = np.zeros((steps, steps))
    for step in range(steps):
        if (square := dot(vector, image := apply(vector))) < -1e-8 * dot(
            abs(vector), abs(image)
        ) and not isinstance(system, SolvableOperator):
            raise ValueError("the matrix is not positive definite")
        if not square > 1e-20 * projected.max() ** 2:
            break
        pairs.append((vector / math.sqrt(square), image / math.sqrt(square)))
        vector = precondition(pairs[-1][1])
        for _ in range(2):
            for row, (basis, basis_image) in enumerate(pairs):
                projected[row, step] += (overlap := dot(basis_image, vector))
                add_scaled(vector, -overlap, basis)
    return np.linalg.eigvalsh(projected[: len(pairs), : len(pairs)], UPLO="U")

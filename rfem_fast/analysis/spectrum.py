"""Extreme eigenvalues and condition numbers, of a system and of its preconditioned form.

Large systems take the method of Lanczos (1950).
"""

import math
from collections.abc import Callable
from typing import Any

import numpy as np

from .._errors import ConvergenceError, real_array, require_integer, require_number
from .._kernels import Array
from ..drivers.equations import Equations
from ..drivers.operators import operands_of
from ..drivers.system import System
from ..sparse.vectors import add_scaled, dot

# Up to this size the dense matrix takes 32 MB, and gives all digits.
_LARGEST_DENSE = 2000
# Step n solves a tridiagonal problem of size n, so a run that does not settle must end.
_MOST_STEPS = 3000


def _equations(system: System) -> Equations:
    if not isinstance(system, System):
        raise ValueError(f"this needs a System, as from assemble, not {system!r}")
    if system.unknowns == 0:
        raise ValueError("the system has no unknowns: every node has a Dirichlet value")
    if operands_of(system).equations.is_saddle_point:
        raise ValueError("a pressure makes the system indefinite: take system.matrix() to SciPy")
    return operands_of(system).equations


def _dense_condition(system: System) -> float:
    values = np.linalg.svd(_equations(system).formed().toarray(), compute_uv=False)
    least = values[-1 - operands_of(system).nullspace.shape[0]]
    return float(values[0] / least) if least else math.inf


def _largest_eigenvalue(
    apply: Callable[[Array], Array], start: Array, tol: float, *, isolated: bool
) -> float:
    """Lanczos without reorthogonalisation, which the extreme eigenvalue does not need.

    An `isolated` eigenvalue is done when its residual is small. At the edge of a dense cluster
    residuals stay large, but the error falls like 1/steps², so it is a third of what the latest
    doubling of the steps has gained.
    """
    from scipy.linalg import eigh_tridiagonal

    vector, previous = start / math.sqrt(dot(start, start)), np.zeros_like(start)
    diagonal: list[float] = []
    beside: list[float] = []
    found: list[float] = []
    for step in range(_MOST_STEPS):
        image = apply(vector)
        diagonal.append(dot(vector, image))
        add_scaled(
            add_scaled(image, -diagonal[-1], vector), -beside[-1] if beside else 0.0, previous
        )
        length = math.sqrt(dot(image, image))
        # LAPACK's tolerances are absolute, so it gets a matrix of unit size.
        scale = max(map(abs, diagonal))
        values, vectors = eigh_tridiagonal(
            np.divide(diagonal, scale),
            np.divide(beside, scale),
            select="i",
            select_range=(step, step),
        )
        found.append(scale * float(values[0]))
        residual = length * abs(vectors[-1, 0]) / abs(found[-1])
        if isolated:
            done = (
                step >= 2 and residual**2 <= 0.1 * tol and found[-1] - found[-2] <= tol * found[-1]
            )
        else:
            done = step >= 1 / math.sqrt(tol) and found[-1] - found[step // 2] <= tol * found[-1]
        if done or residual <= 1e-12:
            return found[-1]
        beside.append(length)
        vector, previous = np.divide(image, length, out=image), vector
    raise ConvergenceError(f"Lanczos did not reach the tolerance {tol:g} in {_MOST_STEPS} steps")


def _checked_tolerance(tol: float | None, size: int) -> float:
    if tol is None:
        return 1e-5 if size <= 200_000 else 1e-3
    if not 1e-7 <= require_number("tol", tol) < 1:
        raise ValueError(f"tol must lie between 1e-7 and 1, not {tol!r}")
    return tol


def extreme_eigenvalues(system: System, *, tol: float | None = None) -> tuple[float, float]:
    """The least and the greatest eigenvalue of a system's matrix.

    The zero that belongs to each body with a fixed `mean` is left out.

    Parameters
    ----------
    system : System
        A symmetric one.
    tol : float, optional
        The relative accuracy of Lanczos, which runs beyond 2,000 unknowns; by default 1e-5, or 1e-3
        beyond 200,000. Smaller systems get a dense computation.

    Returns
    -------
    (float, float)
        The least comes first.

    Raises
    ------
    ValueError
        If the system is empty or not symmetric.
    ConvergenceError
        If Lanczos or its solves miss the tolerance.

    Examples
    --------
    >>> import rfem_fast as rf
    >>> system = rf.assemble(rf.unit_square(4), rf.Problem(source=1.0), rf.FEM())
    >>> least, greatest = rf.extreme_eigenvalues(system)
    >>> round(least + greatest, 6)
    8.0
    """
    equations = _equations(system)
    tol = _checked_tolerance(tol, equations.size)
    if not equations.symmetric:
        raise ValueError("the system is not symmetric, so its eigenvalues are not real")
    constants = operands_of(system).nullspace
    if equations.size <= _LARGEST_DENSE:
        values = np.linalg.eigvalsh(equations.formed().toarray())[constants.shape[0] :]
        if abs(values[0]) > 1e-15 / tol * values[-1]:  # Otherwise rounding has blurred it.
            return float(values[0]), float(values[-1])
    start = np.random.default_rng(0).standard_normal(equations.size)
    largest = _largest_eigenvalue(equations.apply, start, tol, isolated=False)

    def invert(x: Array) -> Array:
        x = operands_of(system).linear.invert(x - constants @ x @ constants, 0.1 * tol)
        return x - constants @ x @ constants

    # The lowest mode is often smooth, and then the constant vector is a fair start.
    inverse = _largest_eigenvalue(invert, 1 + start, tol, isolated=True)
    return 1 / inverse, largest


def condition_number(system: System, *, tol: float | None = None) -> float:
    """The spectral condition number of a system's matrix.

    Parameters
    ----------
    system : System
        A large one that is not symmetric is factorised.
    tol : float, optional
        The relative accuracy of Lanczos, which runs beyond 2,000 unknowns; by default 1e-5, or 1e-3
        beyond 200,000. Smaller systems get a dense computation.

    Returns
    -------
    float
        The ratio of the extreme singular values.

    Raises
    ------
    ValueError
        If the system is empty.
    ConvergenceError
        If Lanczos or its solves miss the tolerance.

    Examples
    --------
    >>> import rfem_fast as rf
    >>> system = rf.assemble(rf.unit_square(4), rf.Problem(source=1.0), rf.FEM())
    >>> round(rf.condition_number(system), 1)
    12.7
    """
    equations = _equations(system)
    tol = _checked_tolerance(tol, equations.size)
    if equations.size <= _LARGEST_DENSE and not equations.symmetric:
        return _dense_condition(system)
    if equations.symmetric:
        least, greatest = extreme_eigenvalues(system, tol=tol)
        return greatest / least if least > 0 else _dense_condition(system)
    if operands_of(system).nullspace.shape[0]:
        raise ValueError(
            f"with a velocity and a fixed mean, this takes {_LARGEST_DENSE:,} unknowns at most"
        )
    start = np.random.default_rng(0).standard_normal(equations.size)
    matrix, factors = equations.formed(), operands_of(system).linear.prepared("direct").factors
    largest = _largest_eigenvalue(lambda x: (matrix @ x) @ matrix, start, tol, isolated=False)
    inverse = _largest_eigenvalue(lambda x: factors(factors(x, "T")), start, tol, isolated=True)
    return math.sqrt(largest * inverse)


def preconditioned_spectrum(
    system: System, preconditioner: Any = None, *, steps: int = 40
) -> Array:
    """Ritz values of MA, for a system's matrix A and a preconditioner M.

    The outermost ones converge first, and their ratio governs CG.

    Parameters
    ----------
    system : System
        A symmetric one.
    preconditioner : matrix, LinearOperator or callable, optional
        M, which approximates A⁻¹ in the order of `system.operator`; by default the solver's own.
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
    equations = _equations(system)
    steps = min(require_integer("steps", steps, 1), equations.size)
    if not equations.symmetric:
        raise ValueError("the system is not symmetric: compare `solution.info.residuals` instead")
    given = system.preconditioner if preconditioner is None else preconditioner
    operator = system.operator

    def precondition(residual: Array) -> Array:
        result = real_array(
            "the preconditioner's result", given(residual) if callable(given) else given @ residual
        ).ravel()
        if result.shape != residual.shape or not np.isfinite(result).all():
            raise ValueError(f"the preconditioner must give {len(residual)} finite values")
        return np.array(result)

    vector = precondition(np.random.default_rng(0).standard_normal(equations.size))
    pairs: list[tuple[Array, Array]] = []
    projected = np.zeros((steps, steps))
    for step in range(steps):
        image = operator @ vector
        if not (square := dot(vector, image)) > 1e-20 * projected.max() ** 2:
            break
        pairs.append((vector / math.sqrt(square), image / math.sqrt(square)))
        vector = precondition(pairs[-1][1].copy())
        for _ in range(2):
            for row, (basis, basis_image) in enumerate(pairs):
                projected[row, step] += (overlap := dot(basis_image, vector))
                add_scaled(vector, -overlap, basis)
    return np.linalg.eigvalsh(projected[: len(pairs), : len(pairs)], UPLO="U")

"""The greatest eigenvalue of a symmetric operator, by the method of Lanczos (1950)."""

import math
from collections.abc import Callable

import numpy as np

from ..._errors import ConvergenceError
from ..._kernels import Array
from ...sparse.vectors import add_scaled, dot
from ..parameters import LANCZOS


def residual_for(tol: float) -> float:
    """The relative residual that leaves an extreme eigenvalue within `tol`.

    The error of an isolated one is the residual's square. At the edge of a dense cluster, as in the
    kernel of E, it is about the residual's power 4/3.
    """
    return LANCZOS.cluster_share * tol**0.75


def greatest_eigenvalue(
    apply: Callable[[Array], Array], start: Array, tol: float, *, by_residual: bool
) -> float:
    """There is no reorthogonalisation, which an extreme eigenvalue does not need.

    Where steps are cheap, it need not stop `by_residual`. The error then falls like 1/steps² at
    worst, so it is a third of what the latest doubling of the steps has gained.
    """
    from scipy.linalg import eigh_tridiagonal

    vector, previous = start / math.sqrt(dot(start, start)), np.zeros_like(start)
    diagonal, beside, found = np.zeros((3, LANCZOS.most_steps))
    for step in range(LANCZOS.most_steps):
        diagonal[step] = dot(vector, image := apply(vector))
        add_scaled(add_scaled(image, -diagonal[step], vector), -beside[step - 1], previous)
        beside[step] = length = math.sqrt(dot(image, image))
        # LAPACK's tolerances are absolute, so it gets a matrix of unit size.
        scale = max(np.abs(diagonal[: step + 1]).max(), length) or 1.0
        found[step] = found[step - 1]
        if step % (1 + step // LANCZOS.checked_steps) == 0 or length <= LANCZOS.exact * scale:
            values, vectors = eigh_tridiagonal(
                diagonal[: step + 1] / scale,
                beside[:step] / scale,
                select="i",
                select_range=(step,) * 2,
            )
            found[step], residual = scale * values[0], length * abs(vectors[-1, 0])
            if by_residual:
                done = step >= 2 and residual <= residual_for(tol) * abs(found[step])
            else:
                gain = found[step] - found[step // 2]
                done = step >= 1 / math.sqrt(tol) and gain <= tol * abs(found[step])
            if done or residual <= LANCZOS.exact * scale:
                return float(found[step])
        vector, previous = np.divide(image, length, out=image), vector
    raise ConvergenceError(
        f"Lanczos did not reach the tolerance {tol:g} in {LANCZOS.most_steps} steps. Raise tol, or "
        "pass a matrix or a System in place of a LinearOperator"
    )

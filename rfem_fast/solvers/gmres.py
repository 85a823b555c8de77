"""Flexible GMRES, for systems that are not symmetric."""

import math
from collections.abc import Callable

import numpy as np

from .._kernels import Array
from .algebra import add_scaled, dot
from .control import Progress
from .krylov import Operator

_RESTART = 50
# The next correction may be this many times the tolerance, relative to the solution.
_CORRECTION_SLACK = 100.0


def _norm(x: Array) -> float:
    return math.sqrt(dot(x, x))


def _cycle(
    apply: Callable[[Array], Array],
    precondition: Operator,
    x: Array,
    residual: Array,
    first: Array,
    target: float,
    progress: Progress,
) -> None:
    """Up to `_RESTART` steps. `first` is the preconditioned residual."""
    size = _norm(residual)
    basis, directions = [residual / size], [first / size]
    hessenberg, rhs = np.zeros((_RESTART + 1, _RESTART)), np.zeros(_RESTART + 1)
    rhs[0] = size
    for step in range(1, _RESTART + 1):
        progress.step()
        progress.cycles += 1
        image = apply(directions[-1])
        for row, vector in enumerate(basis):
            hessenberg[row, step - 1] = dot(vector, image)
            add_scaled(image, -hessenberg[row, step - 1], vector)
        hessenberg[step, step - 1] = length = _norm(image)
        if not math.isfinite(length):
            progress.fail("broke down")
        unitary, triangular = np.linalg.qr(hessenberg[: step + 1, :step], mode="complete")
        left = abs(unitary[0, step]) * size
        progress.record(left**2)
        if left <= target or step == _RESTART or length == 0:
            break
        basis.append(np.divide(image, length, out=image))
        directions.append(np.empty_like(x))
        precondition(basis[-1], directions[-1])
    weights = np.linalg.lstsq(triangular[:step], size * unitary[0, :step], rcond=1e-30)[0]
    for weight, direction in zip(weights, directions, strict=True):
        add_scaled(x, weight, direction)


def gmres(
    apply: Callable[[Array], Array],
    residual_of: Callable[[Array], Array],
    precondition: Operator,
    measure: Callable[[Array], None],
    x: Array,
    progress: Progress,
) -> Array:
    """Improve `x` until its true residual meets the tolerance.

    A small residual says little about the kernel of E, so the correction that the
    preconditioner proposes must be small too.
    """
    correction = np.empty_like(x)
    while True:
        residual = residual_of(x)
        measure(x)
        precondition(residual, correction)
        square, scale = dot(residual, residual), dot(x, x)
        error = square
        if scale > 0:
            relative = dot(correction, correction) / scale / _CORRECTION_SLACK**2
            error = max(square, relative * progress.reference)
        if progress.verify(error, patience=0.98):
            return x
        target = 0.9 * progress.tol * math.sqrt(progress.reference * square / error)
        _cycle(apply, precondition, x, residual, correction, target, progress)

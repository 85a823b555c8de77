"""CG for systems so ill-conditioned that even a factorisation is only a preconditioner.

The preconditioned residual understates the error by the least eigenvalue of the preconditioned
operator. CG's own coefficients estimate that, and the stopping test allows for it.
"""

from collections.abc import Callable

import numpy as np

from ..._kernels import Array
from ...sparse.vectors import add_scaled, dot
from ..control import Progress
from .cg import Preconditioner

# After each run of so many steps, the preconditioner is asked for a sturdier form.
_PATIENCE = 120
# Rounding may relax the tolerance, but no further than this.
_COARSEST = 1e-3


def _least_eigenvalue(lengths: list[float], ratios: list[float]) -> float:
    from scipy.linalg import eigvalsh_tridiagonal

    inverses, drops = 1 / np.array(lengths), np.array(ratios[: len(lengths) - 1])
    diagonal = inverses + np.append(0, drops * inverses[:-1])
    beside = np.sqrt(drops) * inverses[:-1]
    return float(eigvalsh_tridiagonal(diagonal, beside, select="i", select_range=(0, 0))[0])


def calibrated_cg(
    operator: Callable[[Array], Array],
    preconditioner: Preconditioner,
    rhs: Array,
    squares: Callable[[Array], float],
    progress: Progress,
) -> Array:
    """`squares` is the energy that x would have if the signs of its entries were random."""
    x, residual, smoothed, least = np.zeros_like(rhs), rhs.copy(), np.empty_like(rhs), 1.0

    def estimate() -> float:
        preconditioner(residual, smoothed)
        return abs(dot(residual, smoothed))

    progress.reference = square = estimate()
    done = progress.record(square)
    while not done:
        direction, lengths, ratios, has_changed = smoothed.copy(), [], list[float](), False
        while not (done or has_changed):
            progress.step()
            if not (curvature := dot(direction, image := operator(direction))) > 0:
                progress.fail("broke down")
            lengths.append(square / curvature)
            add_scaled(x, lengths[-1], direction)
            add_scaled(residual, -lengths[-1], image)
            ratios.append((latest := estimate()) / square)
            add_scaled(smoothed, ratios[-1], direction, out=direction)
            square, progress.reference = latest, abs(dot(x, rhs))
            if square <= _COARSEST**2 * progress.reference:
                least = min(least, _least_eigenvalue(lengths, ratios))
                coarsest = max(_COARSEST / progress.tol, 1) ** 2 * progress.reference
                floor = min(progress.floor(squares(x)), coarsest)
                progress.reference = max(progress.reference, floor)
            done = progress.record(square / least)
            if not done and progress.iterations % _PATIENCE == 0 and preconditioner.strengthen():
                has_changed, least = True, 1.0
        add_scaled(rhs, -1.0, operator(x), residual)
        square = estimate()
        done = not has_changed and progress.verify(square)
    return x

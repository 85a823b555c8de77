"""CG for systems so ill-conditioned that even a factorisation is only a preconditioner.

The preconditioned residual understates the error by the least eigenvalue of the preconditioned
operator. CG's coefficients give that as a Ritz value, as in Meurant and Tichý (2019).
"""

from collections.abc import Callable

import numpy as np

from ..._kernels import Array
from ...sparse.vectors import dot
from ..monitor import ConvergenceMonitor
from ..parameters import CG
from .cg import ConjugateGradients, Preconditioner


class _CalibratedGradients(ConjugateGradients):
    _least = 1.0

    def _square(self, residual: Array, out: Array) -> float:
        return abs(super()._square(residual, out))

    def _is_slow(self, squares: list[float]) -> bool:
        return len(squares) % CG.patience == 0

    def _strengthen(self) -> bool:
        if has_changed := super()._strengthen():
            self._least = 1.0
        return has_changed

    def _is_done(
        self, square: float, measure: Callable[[], None], monitor: ConvergenceMonitor
    ) -> bool:
        from scipy.linalg import eigvalsh_tridiagonal

        measure()
        if self.coefficients and square <= CG.coarsest**2 * monitor.reference:
            lengths, ratios = np.transpose(self.coefficients)
            diagonal = 1 / lengths + np.append(0, (ratios / lengths)[:-1])
            beside = (np.sqrt(ratios) / lengths)[:-1]
            ritz = eigvalsh_tridiagonal(diagonal, beside, select="i", select_range=(0, 0))
            self._least = min(self._least, float(ritz[0]))
        return monitor.record(square / self._least)


def calibrated_cg(
    apply: Callable[[Array], Array],
    preconditioner: Preconditioner,
    rhs: Array,
    squares: Callable[[Array], float],
    monitor: ConvergenceMonitor,
) -> Array:
    """`squares` is the energy that x would have if the signs of its entries were random."""
    # CG squares the load, so a tiny one would pass for zero.
    size, x = float(np.abs(rhs).max(initial=0)) or 1.0, np.zeros_like(rhs)
    rhs = rhs / size

    def measure() -> None:
        energy = abs(dot(x, rhs))
        coarsest = max(CG.coarsest / monitor.tol, 1) ** 2 * energy
        monitor.reference = max(energy, min(monitor.floor(squares(x)), coarsest))

    iteration = _CalibratedGradients(
        lambda y, out: np.copyto(out, apply(y)), preconditioner, len(x)
    )
    iteration.solve(x, lambda y: rhs - apply(y) if y.any() else rhs.copy(), measure, monitor)
    return size * x

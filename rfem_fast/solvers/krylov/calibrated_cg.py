"""CG for systems so ill-conditioned that even a factorisation is only a preconditioner.

The preconditioned residual understates the error by the least eigenvalue of the preconditioned
operator. CG's coefficients give that as a Ritz value, as in Meurant and Tichý (2019).
"""

import math
from collections.abc import Callable

import numpy as np

from ..._kernels import Array
from ...sparse.vectors import add_scaled, dot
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

    def _calibrate(self) -> None:
        from scipy.linalg import eigvalsh_tridiagonal

        lengths, ratios = np.transpose(self.coefficients)
        diagonal = 1 / lengths + np.append(0, (ratios / lengths)[:-1])
        beside, size = (np.sqrt(ratios) / lengths)[:-1], diagonal.max()
        ritz = eigvalsh_tridiagonal(diagonal / size, beside / size, select="i", select_range=(0, 0))
        self._least = min(self._least, size * float(ritz[0]))

    def _is_done(
        self, square: float, measure: Callable[[], None], monitor: ConvergenceMonitor
    ) -> bool:
        measure()
        if self.coefficients and square <= CG.coarsest**2 * monitor.reference:
            self._calibrate()
        return monitor.record(square / self._least)


class _FlexibleGradients(_CalibratedGradients):
    """For a user's preconditioner, which may have any scale and need not be quite linear.

    Each direction is made conjugate to the last, as in Notay (2000).
    """

    _least = math.inf

    def _square(self, residual: Array, out: Array) -> float:
        self.preconditioner(residual, out)
        if (square := dot(residual, out)) <= 0 and residual.any():
            raise ValueError('the preconditioner is not positive definite, as solver="cg" needs')
        return square

    def _turn(self, residual: Array, previous: float, curvature: float) -> float:
        square = self._square(residual, proposed := np.empty_like(residual))
        overlap = dot(proposed, self.image) / curvature
        add_scaled(proposed, -overlap, self.direction, out=self.direction)
        return square

    def _first_estimate(self, square: float) -> float:
        if square and self._least == math.inf:
            self.operator(self.direction, self.image)
            self._least = abs(dot(self.direction, self.image)) / square or 1.0
        return square / self._least

    def _is_done(
        self, square: float, measure: Callable[[], None], monitor: ConvergenceMonitor
    ) -> bool:
        measure()
        if monitor.record(square / self._least):
            self._calibrate()
        return monitor.record(square / self._least)


def calibrated_cg(
    apply: Callable[[Array], Array],
    preconditioner: Preconditioner,
    rhs: Array,
    squares: Callable[[Array], float],
    monitor: ConvergenceMonitor,
    *,
    is_flexible: bool = False,
    known_energy: float = 0.0,
) -> Array:
    """`squares` is the energy that x would have if the signs of its entries were random.

    If x corrects a guess, that has the `known_energy`.
    """
    # CG squares the load, so a tiny one would pass for zero.
    size, x = float(np.abs(rhs).max(initial=0)) or 1.0, np.zeros_like(rhs)
    rhs, monitor.unit = rhs / size, size
    monitor.reference = known = known_energy / size / size

    def measure() -> None:
        energy = abs(dot(x, rhs)) + known
        coarsest = max(CG.coarsest / monitor.tol, 1) ** 2 * energy
        monitor.reference = max(energy, min(monitor.floor(squares(x)), coarsest))

    kind = _FlexibleGradients if is_flexible else _CalibratedGradients
    iteration = kind(lambda y, out: np.copyto(out, apply(y)), preconditioner, len(x))
    iteration.solve(x, lambda y: rhs - apply(y) if y.any() else rhs.copy(), measure, monitor)
    return size * x

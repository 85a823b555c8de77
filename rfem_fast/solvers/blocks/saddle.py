"""A block triangular preconditioner for a saddle point, after Bramble and Pasciak (1988)."""

import numpy as np

from ..._kernels import Array
from ...sparse.vectors import dot
from ..direct import quasi_definite_factors
from ..monitor import ConvergenceMonitor
from ..parameters import SADDLE
from .condensed import Condensed
from .conforming import BlockSolver
from .inverses import SchurInverse, StiffnessInverse
from .saddle_operator import SaddleOperator


class SaddleSolver(BlockSolver):
    """With no `stiffness_inverse`, it factorises all."""

    operator: SaddleOperator

    def __init__(
        self, operator: SaddleOperator, stiffness_inverse: StiffnessInverse | None
    ) -> None:
        super().__init__(operator)
        saddle, self._stiffness_inverse = operator.saddle, stiffness_inverse
        own, self._weights = np.split(operator.diagonal, [operator.split])
        # The scaling belittles residuals in a stiff part, which its stress shows in full.
        evenness = own.min() / own.max() if len(own) else 1.0
        self._slack = max(SADDLE.balanced**2 * min(SADDLE.balanced * evenness, 1.0), 1.0)
        stiffnesses = saddle.closed @ saddle.compliance.sum(axis=1)
        is_rigid = stiffnesses <= SADDLE.rounded * (saddle.closed @ saddle.compliance.diagonal())
        self._levels = np.divide(1, stiffnesses, out=0 * stiffnesses, where=~is_rigid)
        if stiffness_inverse is None:
            self._factors = quasi_definite_factors(saddle.formed(SADDLE.regularisation))
        else:
            self._schur_inverse = SchurInverse(operator, stiffness_inverse)

    def __str__(self) -> str:
        if self._stiffness_inverse is None:
            return "LU factors"
        return f"{self._stiffness_inverse}, and {self._schur_inverse}"

    def condensed(self) -> Condensed:
        assert self._stiffness_inverse is not None
        return Condensed(self.operator, self._stiffness_inverse)

    def escalate(self, step: int, won: float, monitor: ConvergenceMonitor) -> bool:
        """Factorise K if that takes less time than the steps ahead."""
        if (inverse := self._stiffness_inverse) is None:
            return False
        is_spent, ahead = step == self.restart, float(SADDLE.foresight * monitor.iterations)
        ahead = ahead if is_spent else min(ahead, step / max(won, 1e-6) - step)
        is_slow = is_spent or (step >= SADDLE.first_judged and step > SADDLE.slow * won)
        if is_slow and monitor.may_factorise and inverse.factorise(ahead):
            return True
        return is_spent and inverse.strengthen()

    def invert(self, residual: Array, out: Array) -> None:
        split, saddle = self.operator.split, self.operator.saddle
        forces, swelling = residual[:split], residual[split:]
        # The level of the pressure in a closed body meets C alone, and so is found apart.
        totals = saddle.closed @ swelling
        swelling -= self._weights * saddle.levels(swelling, self._weights)
        if self._stiffness_inverse is None:
            out[:] = self._factors(residual)
            out[split:] = self._less_levels(out[split:])
        else:
            self.cycles += 1
            out[split:] = pressure = self._less_levels(-self._schur_inverse(swelling))
            self.operator.gradient.add_to(forces, -1.0, pressure, forces)
            self._stiffness_inverse(forces, out[:split])
        out[split:] -= (self._levels * totals) @ saddle.closed

    def _less_levels(self, pressure: Array) -> Array:
        return pressure - self.operator.saddle.levels(self._weights * pressure, self._weights)

    def moving_square(self, scaled: Array, x: Array) -> float:
        """A pressure may bear nearly all the load, as it does gravity."""
        moving, split = scaled.copy(), self.operator.split
        moving[:split] -= self.scales[:split] * self.operator.gradient(x[split:])
        return self._slack * dot(moving, moving)

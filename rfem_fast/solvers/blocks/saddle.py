"""A block triangular preconditioner for a saddle point, after Bramble and Pasciak (1988)."""

import numpy as np

from ..._kernels import Array
from ...sparse.vectors import dot
from ..control import Progress
from ..direct import quasi_definite_factors
from .conforming import BlockSolver
from .inverses import SchurInverse, StiffnessInverse
from .saddle_operator import SaddleOperator

# So much of the Schur complement joins C in the factors, which then need no pivoting.
_REGULARISATION = 1e-9
# The forces that move the body may be this many times smaller than the load before they count.
_BALANCED = 100.0
# A sum of C's entries below this share of its diagonal's is zero.
_ROUNDED = 1e-10
# From the first count on, a cycle is slow if at its pace it would take more than the second.
_FIRST_JUDGED, _SLOW = 20, 70
# A slow start says little, so at most this many steps are foreseen for each one taken.
_FORESIGHT = 5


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
        self._slack = max(_BALANCED**2 * min(_BALANCED * evenness, 1.0), 1.0)
        stiffnesses = saddle.closed @ saddle.compliance.sum(axis=1)
        is_rigid = stiffnesses <= _ROUNDED * (saddle.closed @ saddle.compliance.diagonal())
        self._levels = np.divide(1, stiffnesses, out=0 * stiffnesses, where=~is_rigid)
        if stiffness_inverse is None:
            self._factors = quasi_definite_factors(saddle.formed(_REGULARISATION))
        else:
            self._schur_inverse = SchurInverse(operator, stiffness_inverse)

    def __str__(self) -> str:
        if self._stiffness_inverse is None:
            return "LU factors"
        return f"{self._stiffness_inverse}, and {self._schur_inverse}"

    def escalate(self, step: int, won: float, progress: Progress) -> bool:
        """Factorise K if that takes less time than the steps ahead."""
        if (inverse := self._stiffness_inverse) is None:
            return False
        is_spent, ahead = step == self.restart, float(_FORESIGHT * progress.iterations)
        ahead = ahead if is_spent else min(ahead, step / max(won, 1e-6) - step)
        is_slow = is_spent or (step >= _FIRST_JUDGED and step > _SLOW * won)
        if is_slow and progress.may_factorise and inverse.factorise(ahead):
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

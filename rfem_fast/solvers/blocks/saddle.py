"""A block triangular preconditioner for a saddle point, after Bramble and Pasciak (1988)."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from ..._kernels import Array
from ..direct import quasi_definite_factors
from ..monitor import ConvergenceMonitor
from ..parameters import OSEEN, SADDLE
from .condensed import Condensed
from .conforming import BlockSolver
from .inverses import SchurInverse, StiffnessInverse
from .saddle_operator import SaddleOperator


class Inverses(NamedTuple):
    """Factors of the `whole`, or else preconditioners for K and for the Schur complement."""

    whole: Callable[[Array], Array] | None = None
    stiffness: Any = None
    schur: Any = None


def symmetric_inverses(operator: SaddleOperator, stiffness: StiffnessInverse | None) -> Inverses:
    """With none for K, it factorises all."""
    if stiffness is None:
        matrix = operator.saddle.formed(SADDLE.regularisation)
        return Inverses(quasi_definite_factors(matrix, layout=operator.layout))
    return Inverses(None, stiffness, SchurInverse(operator, stiffness))


class SaddleSolver(BlockSolver):
    operator: SaddleOperator

    def __init__(self, operator: SaddleOperator, inverses: Inverses) -> None:
        super().__init__(operator)
        saddle, self._inverses = operator.saddle, inverses
        own, self._weights = np.split(operator.diagonal, [operator.split])
        # The scaling belittles residuals in a stiff part, which its stress shows in full.
        own, ranks = own[operator.stiffness.layout.own], self.layout.ranks
        evenness = ranks.least(own) / ranks.greatest(own) if ranks.any(len(own)) else 1.0
        self._slack = max(SADDLE.balanced**2 * min(SADDLE.balanced * evenness, 1.0), 1.0)
        stiffnesses = saddle.closed.totals(saddle.compliance.sum(axis=1))
        is_rigid = stiffnesses <= SADDLE.rounded * saddle.closed.totals(
            saddle.compliance.diagonal()
        )
        self._levels = np.divide(1, stiffnesses, out=0 * stiffnesses, where=~is_rigid)

    def __str__(self) -> str:
        whole, stiffness, schur = self._inverses
        return "LU factors" if whole else f"{stiffness}, and {schur}"

    def condensed(self) -> Condensed:
        return Condensed(self.operator, self._inverses.stiffness)

    def escalate(self, step: int, won: float, monitor: ConvergenceMonitor) -> bool:
        """Factorise K if that takes less time than the steps ahead."""
        if (inverse := self._inverses.stiffness) is None:
            return False
        is_spent, ahead = step == self.restart, float(SADDLE.foresight * monitor.iterations)
        ahead = ahead if is_spent else min(ahead, step / max(won, 1e-6) - step)
        is_slow = is_spent or (step >= SADDLE.first_judged and step > SADDLE.slow * won)
        if is_slow and monitor.may_factorise and inverse.factorise(ahead):
            return True
        return is_spent and inverse.strengthen()

    def invert(self, residual: Array, out: Array) -> None:
        split, closed = self.operator.split, self.operator.saddle.closed
        forces, swelling = residual[:split], residual[split:]
        # The level of the pressure in a closed body meets C alone, and so is found apart.
        totals = closed.totals(swelling)
        swelling -= self._weights * closed.levels(swelling, self._weights)
        closed.layout.clear(swelling)
        whole, stiffness_inverse, schur_inverse = self._inverses
        if whole is not None:
            out[:] = whole(residual)
            out[split:] = self._less_levels(out[split:])
        else:
            self.cycles += 1
            out[split:] = pressure = self._less_levels(-schur_inverse(swelling))
            self.operator.gradient.add_to(forces, -1.0, pressure, forces)
            stiffness_inverse(forces, out[:split])
        out[split:] -= (self._levels * totals) @ closed.rows
        closed.layout.clear(out[split:])

    def _less_levels(self, pressure: Array) -> Array:
        return pressure - self.operator.saddle.closed.levels(
            self._weights * pressure, self._weights
        )

    def moving_square(self, scaled: Array, x: Array) -> float:
        """A pressure may bear nearly all the load, as it does gravity."""
        moving, split = scaled.copy(), self.operator.split
        moving[:split] -= self.scales[:split] * self.operator.gradient(x[split:])
        return self._slack * self.layout.dot(moving, moving)


class LaggingSolver(SaddleSolver):
    """For one matrix after another. It makes its inverses anew only when they have become slow."""

    def __init__(
        self, operator: SaddleOperator, make: Callable[[SaddleOperator], Inverses]
    ) -> None:
        super().__init__(operator, make(operator))
        self._make, self._is_stale = make, False

    def follow(self, operator: SaddleOperator) -> None:
        self._is_stale |= operator is not self.operator
        self.operator = operator

    def escalate(self, step: int, won: float, monitor: ConvergenceMonitor) -> bool:
        patience = self.restart if self._inverses.whole is None else OSEEN.stale_steps
        if self._is_stale and step >= patience and step > 2 * patience * won:
            self._inverses = Inverses()  # Their memory is needed.
            self._inverses, self._is_stale = self._make(self.operator), False
            return True
        cycle = self._inverses.stiffness
        return step == self.restart and cycle is not None and cycle.strengthen()

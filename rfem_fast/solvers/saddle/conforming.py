"""GMRES on the system itself, with a block triangular preconditioner or with its factors."""

from collections.abc import Callable
from functools import partial

import numpy as np

from ..._kernels import Array
from ...sparse.vectors import dot, multiply
from ..control import Progress
from ..direct import quasi_definite_factors
from ..krylov.gmres import KrylovSystem, gmres, solve_roughly
from .blocks import SchurInverse, StiffnessInverse
from .operator import SaddleOperator

# So much of the Schur complement joins C in the factors, which then need no pivoting.
_REGULARISATION = 1e-9
# The forces that move the body may be this many times smaller than the load before they count.
_BALANCED = 100.0
_MOST_ROUGH_STEPS = 60
# A sum of C's entries below this share of its diagonal's is zero.
_ROUNDED = 1e-10
# From the first count on, a cycle is slow if at its pace it would take more than the second.
_FIRST_JUDGED, _SLOW = 20, 70
# A slow start says little, so at most this many steps are foreseen for each one taken.
_FORESIGHT = 5

# From a solution to the scaled square of its loads and reactions, and to their work.
ForceSizes = Callable[[Array], tuple[float, float]]


class SaddleSolver(KrylovSystem):
    """With no `stiffness_inverse`, it factorises all. Residuals are scaled by the diagonal."""

    restart = 100

    def __init__(
        self, operator: SaddleOperator, stiffness_inverse: StiffnessInverse | None
    ) -> None:
        self.operator, saddle, self.cycles = operator, operator.saddle, 0
        self.scales, self._roots = 1 / np.sqrt(operator.diagonal), np.sqrt(operator.diagonal)
        self._stiffness_inverse = stiffness_inverse
        self._weights = operator.diagonal[operator.split :]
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

    def escalate(self, step: int, won: float, taken: int) -> bool:
        """Factorise K if that takes less time than the steps ahead."""
        if (inverse := self._stiffness_inverse) is None:
            return False
        if step == self.restart:
            return inverse.factorise(_FORESIGHT * taken) or inverse.strengthen()
        ahead = min(step / max(won, 1e-6) - step, _FORESIGHT * taken)
        return step >= _FIRST_JUDGED and step > _SLOW * won and inverse.factorise(ahead)

    def apply(self, x: Array) -> Array:
        return multiply(image := self.operator(x), self.scales, image)

    def precondition(self, residual: Array, out: Array) -> None:
        split, saddle = self.operator.split, self.operator.saddle
        forces, swelling = np.split(
            whole := multiply(residual, self._roots, residual.copy()), [split]
        )
        # The level of the pressure in a closed body meets C alone, and so is found apart.
        totals = saddle.closed @ swelling
        swelling -= self._weights * saddle.levels(swelling, self._weights)
        if self._stiffness_inverse is None:
            out[:] = self._factors(whole)
            out[split:] = self._less_levels(out[split:])
        else:
            self.cycles += 1
            out[split:] = pressure = self._less_levels(-self._schur_inverse(swelling))
            self.operator.gradient.add_to(forces, -1.0, pressure, forces)
            self._stiffness_inverse(forces, out[:split])
        out[split:] -= (self._levels * totals) @ saddle.closed

    def _less_levels(self, pressure: Array) -> Array:
        return pressure - self.operator.saddle.levels(self._weights * pressure, self._weights)

    def solve_roughly(self, rhs: Array, square: float) -> Array:
        """Until the scaled residual has about this square, and for one step at least."""
        scaled = rhs * self.scales
        reduction = min((square / (dot(scaled, scaled) or 1.0)) ** 0.5, 0.9)
        return solve_roughly(self, scaled, reduction, _MOST_ROUGH_STEPS)

    def solve(self, rhs: Array, force_sizes: ForceSizes | None, progress: Progress) -> Array:
        """The pull of held values on their neighbours may dwarf all that they really exert."""
        scaled, split = rhs * self.scales, self.operator.split
        whole, stiffnesses = dot(scaled, scaled), self.operator.diagonal[:split]
        # The scaling belittles residuals in a stiff part, which its stress shows in full.
        evenness = stiffnesses.min() / stiffnesses.max() if split else 1.0
        slack = _BALANCED**2 * min(_BALANCED * evenness, 1.0)

        def sizes(x: Array) -> tuple[float, float]:
            """A pressure may bear nearly all the load, as it does gravity."""
            moving = scaled.copy()
            moving[:split] -= self.scales[:split] * self.operator.gradient(x[split:])
            terms, wanted = x * self._roots, min(whole, max(slack, 1.0) * dot(moving, moving))
            if force_sizes is not None and x.any():
                wanted = min(wanted, force_sizes(x)[0])
            return wanted or whole, dot(terms, terms)

        return gmres(self, partial(self.residual, scaled), sizes, np.zeros_like(rhs), progress)

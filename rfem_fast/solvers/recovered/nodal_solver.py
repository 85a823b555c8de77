"""Solves with H = E D⁻¹ Eᵀ + Λ⁻¹, which lift nodal values into the broken space.

The work is done on G = V H V, where V holds the denominators of the averaging.
"""

from itertools import islice

import numpy as np

from ..._kernels import Array
from ...sparse.vectors import multiply
from ..krylov.cg import ConjugateGradients
from ..parameters import LIFTS
from .gram import Gram, regularisation
from .lift_table import lift_preconditioners


class NodalSolver:
    """CG on G. A solve that takes long moves it on to a dearer preconditioner, for good."""

    def __init__(self, pieces: Gram, weights: Array) -> None:
        self._valences, self.layout, self.steps = pieces.valences, pieces.layout, 0
        shift, squares = regularisation(pieces, weights), self._valences**2
        self.inverse_weights, self._energies = shift / squares, weights / squares
        self._jacobi = 1 / (pieces.bound + shift)
        self._choices = lift_preconditioners(pieces, shift, self._jacobi)
        self._move_on()

    def __str__(self) -> str:
        return f"lifts by {self.name}"

    def _move_on(self) -> None:
        if (choice := next(self._choices, None)) is not None:
            self.name = choice.name
            self._cg = ConjugateGradients(
                choice.gram, choice.preconditioner, len(self._jacobi), self.layout
            )
        self._patience = LIFTS.most_steps if choice is None else choice.patience

    @property
    def inverse_bound(self) -> Array:
        """A diagonal that H⁻¹ exceeds."""
        return self._valences**2 * self._jacobi

    def solve_roughly(self, rhs: Array, reduction: float, out: Array) -> Array:
        """Reduce the residual by a factor. Overwrites `rhs`."""
        limit = reduction**2 * self.layout.square(multiply(rhs, self._valences, rhs), self._jacobi)
        return self._solve(rhs, self._jacobi, limit, out)

    def solve_to_energy(self, rhs: Array, limit: float, out: Array) -> Array:
        """Stop when the residual, as nodal values, has less energy than this. Overwrites `rhs`."""
        return self._solve(multiply(rhs, self._valences, rhs), self._energies, limit, out)

    def solve_to_forces(self, rhs: Array, limit: float, out: Array) -> Array:
        """Stop when EᵀΛ times the residual has about this square or less. Overwrites `rhs`."""
        weights = self._energies**2 * self._valences
        return self._solve(multiply(rhs, self._valences, rhs), weights, limit, out)

    def take_steps(self, rhs: Array, count: int, out: Array) -> Array:
        """A fixed number of steps from zero. Overwrites `rhs`."""
        self.steps += self._cg.from_zero(multiply(rhs, self._valences, rhs), count, out)
        return multiply(out, self._valences, out)

    def left_over(self, overwritten: Array) -> Array:
        """The residual of the last solve, in place, from what that left of its `rhs`."""
        return np.divide(overwritten, self._valences, out=overwritten)

    def _solve(self, residual: Array, weights: Array, limit: float, out: Array) -> Array:
        out[:] = 0
        while self.layout.square(residual, weights) > limit:
            taken = 0
            for _ in islice(self._cg.steps(out, residual), self._patience):
                taken += 1
                if self.layout.square(residual, weights) <= limit:
                    break
            self.steps += taken
            if taken < self._patience or self._patience == LIFTS.most_steps:
                break
            self._move_on()
        return multiply(out, self._valences, out)

"""When a solve is done, and what it reports."""

import logging
import math
from collections.abc import Callable
from typing import NoReturn

import numpy as np

from .._errors import ConvergenceError
from .._kernels import Array
from ..sparse.matrix import Matrix
from ..sparse.vectors import dot
from .load import Load
from .parameters import STOPPING

_log = logging.getLogger("rfem_fast")

# Values that are right to this relative error cannot be improved in double precision.
ROUNDING = 32 * float(np.finfo(float).eps)


class IndefiniteError(ConvergenceError):
    """CG met a direction of no positive energy."""


class ConvergenceMonitor:
    """Counts iterations, and compares estimates of the error's energy with the solution's."""

    def __init__(
        self,
        solver: str,
        tol: float,
        limit: int,
        *,
        quiet: bool = False,
        may_factorise: bool = False,
        callback: Callable[[Array], object] | None = None,
    ) -> None:
        # A solver that scales its unknowns says here what 1 stands for.
        self._callback, self._shown, self.unit = callback, 0, 1.0
        self.may_factorise = may_factorise
        self.solver, self.tol, self.limit, self._quiet = solver, tol, limit, quiet
        self.iterations = 0
        self.cycles = 0
        self.residuals: list[float] = []
        self.reference = 0.0
        self._verified = self._least = math.inf

    def show(self, iterate: Callable[[], Array]) -> None:
        """Hand the user's callback the unknowns, once after each iteration."""
        if self._callback is not None and self._shown < self.iterations:
            self._shown = self.iterations
            self._callback(self.unit * iterate())

    def measure(self, stiffness: Matrix, load: Load, values: Array, squares: float = 0.0) -> None:
        """Take the energy of these free values as the reference.

        `squares` is the diagonal-weighted sum of squares of any further unknowns.
        """
        layout, diagonal = stiffness.layout, stiffness.diagonal
        energy = layout.total(
            dot(values, stiffness.precisely(values)) + 2 * dot(values, load.coupling)
        )
        squares += layout.square(load.sizes(values, layout), diagonal)
        largest = layout.ranks.greatest(np.abs([values.max(initial=0), values.min(initial=0)]))
        weakest = largest and layout.ranks.least(diagonal[layout.own]) * largest**2
        self.reference = self.clipped(energy + load.energy, weakest, squares)

    def clipped(self, energy: float, weakest: float, squares: float) -> float:
        """The reference for a solution whose largest value, on the least diagonal, has `weakest`.

        It has a ceiling, since the energy says little about values in a very poor conductor. And
        it has a floor, for solutions so nearly constant that rounding would outweigh it.
        """
        ceiling = STOPPING.over_weakest * weakest if weakest > 0 else math.inf
        return max(min(energy, ceiling), self.floor(squares))

    def floor(self, squares: float) -> float:
        """The reference under which rounding of values with these squares meets the tolerance."""
        return (ROUNDING / max(self.tol, STOPPING.smallest_tolerance)) ** 2 * squares

    def residual_reference(self, square: float, terms: float, exchanges: float) -> float:
        """The `square` of the right-hand side, with a floor set by that of the product's `terms`.

        Where parts of the solution lie at very different levels, the right-hand side says nothing
        of the variation within them. `exchanges` is the square of a measure that does.
        """
        floor = self.floor(terms)
        wanted = min(square, STOPPING.exchanges**2 * exchanges) if floor > 0 else square
        # A solution that has blown up must not raise the floor with it.
        return min(max(wanted, floor), 1e8 * square)

    def record(self, error_energy: float) -> bool:
        """Note the state after the latest iteration. Returns whether it meets the tolerance."""
        if not (math.isfinite(self.reference) and math.isfinite(error_energy)):
            self.fail("broke down")
        if error_energy == 0:
            residual = 0.0
        else:
            residual = math.sqrt(abs(error_energy) / self.reference) if self.reference else math.inf
        self.residuals[self.iterations :] = [residual]
        if not self._quiet:
            _log.info("iteration %d: residual %.1e", self.iterations, residual)
        self._least = min(self._least, residual)
        if STOPPING.diverged * max(self._least, 1) < residual < math.inf:
            self.fail("diverged")
        return residual <= self.tol

    def begin_again(self) -> None:
        """For a further stage, whose residuals do not compare with those so far."""
        self._verified = self._least = math.inf

    def step(self) -> None:
        if self.iterations >= self.limit:
            self.fail("reached its iteration limit")
        self.iterations += 1

    def verify(self, error_energy: float, patience: float = 0.7) -> bool:
        """Like `record`, for a residual computed afresh. Raises if restarts no longer help."""
        if self.record(error_energy):
            return True
        if self.residuals[-1] > patience * self._verified:
            self.fail("stalled")
        self._verified = self.residuals[-1]
        return False

    def fail(self, cause: str) -> NoReturn:
        message = f"the {self.solver} solver {cause} after {self.iterations} iterations"
        if self.residuals and math.isfinite(reached := self.residuals[-1]):
            message += (
                f", at a relative residual of {reached:.2e} where the tolerance is {self.tol:g}"
            )
        raise ConvergenceError(f"{message}. {self.advice()}")

    def advice(self) -> str:
        reached = self.residuals[-1] if self.residuals else math.inf
        if reached < (1e-4 if self.solver == "direct" else 1e-11):
            return "Rounding errors allow little more: raise tol"
        if self.solver == "direct":
            return (
                "The system is singular to double precision: look for extreme coefficients or "
                "cells, and for regions that no boundary condition holds firmly"
            )
        if self.iterations >= self.limit and reached < 0.5 * self.residuals[0]:
            return 'It was converging: raise max_iterations, or try solver="direct"'
        return 'Look for badly shaped cells or extreme coefficients, or try solver="direct"'

"""When a solve is done, and what it reports."""

import logging
import math
from typing import NamedTuple, NoReturn

import numpy as np

from .._errors import ConvergenceError
from .._kernels import Array
from .algebra import Matrix, dot, weighted_square

_log = logging.getLogger("rfem_fast")

# Values that are right to this relative error cannot be improved in double precision.
_ROUNDING = 32 * float(np.finfo(float).eps)
_SMALLEST_TOLERANCE = 1e-14


class Load(NamedTuple):
    """The right-hand side `Eᵀ nodal + broken`.

    The Dirichlet values g add `2 w·coupling + energy` to the energy of free values w.
    """

    nodal: Array
    broken: Array
    coupling: Array
    energy: float


def require_in_range(load: Load) -> None:
    """Solvers square the load, so a tiny one would pass for zero."""
    size = max(np.abs(part).max(initial=0) for part in (load.nodal, load.broken))
    if size != 0 and not 1e-110 < size < 1e110:
        raise ConvergenceError(
            f"a load of size {size:.1e} is beyond what double precision can solve for: rescale it"
        )


class Progress:
    """Counts iterations, and compares estimates of the error's energy with the solution's."""

    def __init__(self, solver: str, tol: float, limit: int, *, quiet: bool = False) -> None:
        self.solver, self.tol, self.limit, self._quiet = solver, tol, limit, quiet
        self.iterations = 0
        self.cycles = 0
        self.residuals: list[float] = []
        self.reference = 0.0
        self._verified = math.inf

    def measure(self, stiffness: Matrix, load: Load, values: Array, squares: float = 0.0) -> None:
        """Take the energy of these free values as the reference.

        It has a floor, for solutions so nearly constant that rounding would outweigh it.
        `squares` is the diagonal-weighted sum of squares of any further unknowns.
        """
        energy = dot(values, stiffness.precisely(values)) + 2 * dot(values, load.coupling)
        squares += weighted_square(values, stiffness.diagonal)
        self.reference = max(energy + load.energy, self.floor(squares))

    def floor(self, squares: float) -> float:
        """The reference under which rounding of values with these squares meets the tolerance."""
        return (_ROUNDING / max(self.tol, _SMALLEST_TOLERANCE)) ** 2 * squares

    def measure_residual(self, rhs: Array, terms: Array) -> None:
        """Take the right-hand side as the reference, with a floor set by the product's `terms`."""
        floor = self.floor(dot(terms, terms))
        # A solution that has blown up must not raise the floor with it.
        self.reference = min(max(dot(rhs, rhs), floor), 1e8 * dot(rhs, rhs))

    def record(self, error_energy: float) -> bool:
        """Note the state after the latest iteration. Returns whether it meets the tolerance."""
        if not math.isfinite(self.reference):
            self.fail("overflowed")
        if error_energy == 0:
            residual = 0.0
        else:
            residual = math.sqrt(abs(error_energy) / self.reference) if self.reference else math.inf
        self.residuals[self.iterations :] = [residual]
        if not self._quiet:
            _log.info("iteration %d: residual %.1e", self.iterations, residual)
        if math.isnan(residual):
            self.fail("broke down")
        return residual <= self.tol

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
        reached = self.residuals[-1] if self.residuals else math.nan
        advice = (
            "Rounding errors allow little more: raise tol"
            if reached < 1e-11
            else 'Look for badly shaped cells or extreme coefficients, or try solver="direct"'
        )
        raise ConvergenceError(
            f"the {self.solver} solver {cause} after {self.iterations} iterations, at a relative "
            f"residual of {reached:.2e} where the tolerance is {self.tol:g}. {advice}"
        )

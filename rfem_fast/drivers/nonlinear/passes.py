"""One pass of a nonlinear iteration: a linear solve about an iterate, as rough as it may be.

That is an inexact Newton method, after Dembo, Eisenstat and Steihaug (1982).
"""

import math
from typing import NamedTuple

from ...solvers.monitor import ROUNDING
from ..discrete import Past, Step
from ..enthalpy.enthalpy import Tangent
from ..linear import Options, timed
from ..transient import TransientSystem
from ..vectors import Iterate

_NOISE = 10 * ROUNDING
# A linear solve aims at this share of the last pass's change, and must end below this of its own.
FORCING, _LEAST_FORCING = 1e-2, 0.3
# Beyond this steepness of the enthalpy its solves get more accurate, down to this tolerance.
_STEEP, _SHARPEST = 10.0, 1e-10


class Pass(NamedTuple):
    """`size` is that of the change from `around` to `image`, and `change` that over u's variation.

    `tangent` is that of the enthalpy, if there is one.
    """

    around: Iterate
    image: Iterate
    step: Step
    size: float
    change: float
    tangent: Tangent | None


class Work:
    """What all solves so far have taken, whether they led anywhere or not."""

    def __init__(self) -> None:
        self.steps = self.nonlinear_iterations = self.iterations = self.cycles = 0

    def count(self, step: Step) -> None:
        self.iterations += step.solved.monitor.iterations
        self.cycles += step.solved.monitor.cycles


class Passes:
    """R-FEM's E and S may lag behind the diffusion by what costs a relative error of `slack`."""

    def __init__(
        self,
        system: TransientSystem,
        options: Options,
        start: Iterate,
        past: Past | None,
        work: Work,
        slack: float,
    ) -> None:
        self._slack = slack
        # Changes within the rounding of the start say nothing, even if the solution is zero.
        self._noise = _NOISE * system.norm(start.nodal)
        self._system, self._options, self._past, self._work = system, options, past, work

    def _size(self, around: Iterate, image: Iterate) -> float:
        """The enthalpy's tangent may have stopped short of `around`, which counts too."""
        system = self._system
        size = system.norm(image.nodal - around.nodal)
        if system.enthalpy is None:
            return size
        lag = system.enthalpy.lag
        return math.hypot(size, max(system.ranks.gathered(lag)))

    def _sharpened(self, tol: float) -> float:
        """Within a narrow peak of the capacity, a small error in u is a large one in the heat."""
        if (enthalpy := self._system.enthalpy) is None:
            return tol
        steepness = max(self._system.ranks.gathered(enthalpy.steepness()))
        return min(tol, max(tol * _STEEP / max(steepness, _STEEP), _SHARPEST))

    def leaves_surplus(self, last: Pass) -> bool:
        """Whether the latest pass has stored more than its u holds, by more than the tolerance."""
        system = self._system
        if system.enthalpy is None or last.size == 0:
            return False
        try:
            with timed(system.timings, "assembly"), system.ranks.together():
                own = system.enthalpy.surplus(system.enthalpy.of(last.image))
        except ValueError:  # The capacity does not reach that u, which the next pass will report.
            return True
        return max(system.ranks.gathered(own)) * last.change > self._options.tol * last.size

    def run(self, around: Iterate, tol: float, *, cold: bool) -> Pass:
        """The system must stand about `around`."""
        system, image, least = self._system, around, self._options.tol
        self._work.nonlinear_iterations += 1
        first: float | None = None
        while True:
            guess = system.guess(image, cold=cold)
            options = self._options._replace(
                tol=self._sharpened(tol := max(tol, least)), quiet=True
            )
            step = system.solve(options, past=self._past, guess=guess)
            self._work.count(step)
            image, cold = system.iterate(step), False
            first = step.solved.monitor.residuals[0] if first is None else first
            if system.has_jacobian and step.solved.monitor.residuals[-1] > max(
                FORCING * first, least
            ):
                tol = FORCING * first  # A small residual says little of the error of a slow mode.
                continue
            size, level = self._size(around, image), system.mean(image.nodal)
            scale = max(
                system.norm(image.nodal - level), max(self._noise, _NOISE * abs(level)) / least
            )
            if self._past is not None:
                scale = max(scale, system.norm(image.nodal - self._past.iterate.nodal))
            relative = size / scale if scale else float(size > 0)
            if self._past is None and abs(level) > scale > 0 and system.floats():
                # Films fix the level of a nearly uniform body less finely than it varies.
                drift = level - system.mean(around.nodal)
                rest = system.norm(image.nodal - around.nodal - drift)
                relative = math.hypot(rest / scale, drift / level)
            if system.lag > max(self._slack, relative):  # Renewing E and S may change u as much.
                size, relative = system.lag * scale, system.lag
            if tol == least or tol <= _LEAST_FORCING * relative:
                tangent = None if system.enthalpy is None else system.enthalpy.tangent
                return Pass(around, image, step, size, relative, tangent)
            tol = FORCING * max(relative, tol)

"""Steps in time by BDF2, which is of second order and L-stable, and takes one solve a step.

It is used in its form for equal steps, on a history that is interpolated where the step changes.
So the matrix depends on the present step alone. docs/time.md describes the error control.
"""

import logging
import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from .._errors import ConvergenceError, warn, warning_once
from .._kernels import Array
from ..forms.coefficients import Field
from ..methods.iterate import Iterate, combined
from ..methods.storage import storage_miss
from ..solvers.control import ROUNDING
from .linear import Options
from .linearisation import Linearisation, Step
from .nonlinear import MOST_PASSES, converge

_log = logging.getLogger("rfem_fast")

# The diagonal entry of the two-stage L-stable SDIRK method, which needs no history.
_GAMMA = 1 - math.sqrt(0.5)
# One more than the scheme needs, which gives each solve a nearer start.
_KEPT_LEVELS = 4
# Steps that differ by less than this share are the same, and keep the matrix.
_SAME = 1e-9
# A solution that has decayed to this share of its largest size is zero, before it can underflow.
_FADED = 1e-50
# BDF2's local error is about this share of its distance from the extrapolated history.
_ERROR_SHARE = 0.2
# A step grows by a factor between these, or not at all, so that matrices last.
_LEAST_GROWTH, _MOST_GROWTH = 1.5, 2.0
_SAFETY = 0.8
# No step is longer than the run over this, so that brief changes in the data are met.
_FEWEST_STEPS = 50
# With error control, a shorter step is cheaper than a long nonlinear iteration.
_FEW_PASSES = 20


class Level(NamedTuple):
    time: float
    iterate: Iterate


class Taken(NamedTuple):
    """An implicit solve, in which ∂u/∂t is the system's shift times the new level less `past`."""

    level: Level
    step: Step
    past: Iterate


def _interpolation_weights(history: Sequence[Level], time: float) -> Array:
    times = np.array([level.time for level in history])
    gaps = times[:, None] - times + np.eye(len(times))
    return np.where(np.eye(len(times), dtype=bool), 1.0, (time - times) / gaps).prod(axis=1)


class Stepper:
    """Takes fixed steps of at most `step`. `counts` holds the work since it was last cleared."""

    _most_passes = MOST_PASSES

    def __init__(
        self,
        system: Linearisation,
        initial: Field,
        span: tuple[float, float],
        options: Options,
        step: float,
    ) -> None:
        self._system, self._initial, self._options = system, initial, options._replace(quiet=True)
        (self.time, self._end), self._longest = span, step
        self._history: list[Level] = []
        self._last, self._largest, self._storage = 0.0, 0.0, np.zeros(2)
        names = ("steps", "iterations", "cycles", "nonlinear_iterations")
        self.counts: dict[str, Any] = dict.fromkeys(names, 0)
        self._is_nonlinear = system.problem.needs.has("u") or "u" in system.problem.capacity.needs

    def first(self, time: float, shift: float) -> Iterate:
        """The initial level. The data are first taken at `time`, as they may be singular before."""
        if not self._history:
            self._system.move(time, shift)
            self._history = [Level(self.time, self._system.nearest(self._initial))]
        return self._history[0].iterate

    def _implicit(self, time: float, shift: float, past: Iterate, guess: Iterate) -> Taken:
        system, options, counts = self._system, self._options, self.counts
        if self._is_nonlinear:
            try:
                system.move(time, shift, guess, options.tol)
            except ValueError:  # An extrapolation may leave the range in which the data hold.
                system.move(time, shift, guess := self._history[-1].iterate, options.tol)
            found = converge(system, options, guess, past=past, most_passes=self._most_passes)
            step, iterate, passes, iterations, cycles = found
            counts["nonlinear_iterations"] += passes
        else:
            system.move(time, shift, accuracy=options.tol)
            step = system.solve(
                options, system.timings, past=past, guess=system.equations.guess(guess)
            )
            iterate, progress = system.iterate(step), step.solved.progress
            iterations, cycles = progress.iterations, progress.cycles
        counts["iterations"] += iterations
        counts["cycles"] += cycles
        return Taken(Level(time, iterate), step, past)

    def _sdirk(self, time: float, length: float) -> Taken:
        shift, between = 1 / (_GAMMA * length), self.time + _GAMMA * length
        self.first(between, shift)
        old = self._history[-1].iterate
        ends = [old, self._implicit(between, shift, old, old).level.iterate]
        past = combined([2 - 1 / _GAMMA, 1 / _GAMMA - 1], ends)
        return self._implicit(time, shift, past, combined([1 - 1 / _GAMMA, 1 / _GAMMA], ends))

    def _extrapolated(self, time: float, levels: int) -> Iterate:
        history = self._history[-levels:]
        return combined(_interpolation_weights(history, time), [it.iterate for it in history])

    def _bdf2(self, time: float, length: float) -> Taken:
        history = self._history[-3:]
        weights = -_interpolation_weights(history, self.time - length) / 3
        weights[-1] += 4 / 3
        past = combined(weights, [level.iterate for level in history])
        return self._implicit(time, 1.5 / length, past, self._extrapolated(time, _KEPT_LEVELS))

    def _next(self, target: float, longest: float) -> tuple[float, float]:
        """The end and the length of the first of some equal steps that reach the target."""
        count = max(math.ceil((target - self.time) / longest - 1e-6), 1)
        length = (target - self.time) / count
        time = target if count == 1 else self.time + length
        slack = _SAME * length + ROUNDING * abs(target)
        return time, self._last if abs(length - self._last) < min(slack, 1e-4 * length) else length

    def _accept(self, levels: list[Level], length: float) -> None:
        size = self._system.norm(levels[-1].iterate.nodal)
        self._history, self._largest = levels[-_KEPT_LEVELS:], max(self._largest, size)
        if size < _FADED * self._largest:
            self._history = [
                it._replace(iterate=combined([0.0], [it.iterate])) for it in self._history
            ]
        self.time, self._last = levels[-1].time, length
        self.counts["steps"] += 1
        _log.info("t = %.6g of %.6g, after a step of %.3g", self.time, self._end, length)

    def _step(self, target: float) -> Taken:
        time, length = self._next(target, self._longest)
        is_near = len(self._history) >= 3 and length <= _MOST_GROWTH * self._last
        if is_near or length == self._last:
            taken = self._bdf2(time, length)
        else:
            taken = self._sdirk(time, length)
            del self._history[:-1]
        system = self._system
        if system.bounding is not None and "u" in system.problem.capacity.needs:
            ends = self._history[-1].iterate.nodal, taken.level.iterate.nodal
            self._storage += storage_miss(system.equations, system.owned, *ends)
        self._accept([*self._history, taken.level], length)
        return taken

    def advance(self, target: float) -> Taken:
        """The system is left as it was for the last step."""
        while (taken := self._step(target)).level.time < target:
            pass
        miss, stored = self._storage
        with self._system.ranks.together(), warning_once(self._system.said):
            # With bounds, even steps that are far too long for a capacity in u can converge.
            if abs(miss) > stored:
                warn(
                    "the capacity changes so much within a step that the stored amount drifts, and "
                    "the answer may be far off. Take shorter steps"
                )
        return taken


class ControlledStepper(Stepper):
    """Chooses steps so that the error over the run is about `tol` of the solution's variation."""

    _most_passes = _FEW_PASSES

    def __init__(
        self,
        system: Linearisation,
        initial: Field,
        span: tuple[float, float],
        options: Options,
        tol: float,
    ) -> None:
        # Steps with a local error ε are ε^(1/3) long, so their errors add up to ε^(2/3).
        self._allowed = min(max(3 * tol**1.5, 1e-11), tol / 2)
        options = options._replace(tol=min(options.tol, max(self._allowed / 30, 1e-13)))
        super().__init__(system, initial, span, options, (span[1] - span[0]) / _FEWEST_STEPS)
        self._wanted, self._variation = self._longest, 0.0
        self._level: float | None = None
        self._troubles, self._trouble_ends = 0, span[0]

    def _excess(self, new: Iterate, other: Iterate, share: float) -> float:
        """A share of their difference, over what is allowed. Dirichlet nodes have no error."""
        system, old = self._system, self._history[-1].iterate.nodal
        if self._level is None:
            self._level = system.mean(old)
            self._variation = system.norm(old - self._level)
        self._variation = max(self._variation, system.norm(new.nodal - self._level))
        difference = new.nodal - other.nodal
        difference[system.equations.all_constraints.fixed] = 0
        allowed = self._allowed * self._variation + 30 * ROUNDING * abs(self._level)
        error = share * system.norm(difference)
        return error / allowed if error else 0.0

    def _restart(self, time: float, length: float) -> tuple[Taken, list[Level], float]:
        """Three steps of backward Euler, checked by one. Unlike BDF2 they can cross a jump."""
        self.first(time, 1 / length)
        old = self._history[-1].iterate
        whole, levels = self._implicit(time, 1 / length, old, old).level.iterate, []
        for third in (1, 2, 3):
            end = time - (3 - third) * length / 3
            taken = self._implicit(end, 3 / length, old, combined([2 / 3, 1 / 3], [old, whole]))
            levels.append(taken.level)
            old = taken.level.iterate
        return taken, levels, self._excess(old, whole, 0.5)

    def _step(self, target: float) -> Taken:
        failures, cause = 0, "The solution may blow up there"
        if self.time >= self._trouble_ends:
            self._troubles = 0
        while True:
            time, length = self._next(target, self._wanted)
            restarts = len(self._history) < 3 or self._troubles > 2 or length > 3 * self._last
            try:
                if restarts:
                    taken, levels, excess = self._restart(time, length)
                else:
                    taken, predicted = self._bdf2(time, length), self._extrapolated(time, 3)
                    levels = [*self._history, taken.level]
                    excess = self._excess(taken.level.iterate, predicted, _ERROR_SHARE)
            except ConvergenceError as error:
                if not self._is_nonlinear:
                    raise
                excess, cause = 1e3, f"The last try failed, since {error}"
            growth = _SAFETY * max(excess, 1e-30) ** (-1 / (2 if restarts else 3))
            if excess <= 1:
                break
            failures, self._wanted = failures + 1, length * max(growth, 0.02 if restarts else 0.2)
            # Steps succeed short of a jump in the data, so failures count until it is passed.
            self._troubles, self._trouble_ends = self._troubles + 1, time
            if self._wanted < max(1e3 * ROUNDING * abs(self.time), 1e-20 * self._longest):
                raise ConvergenceError(
                    f"at t = {self.time:.10g}, even steps of {length:.1e} miss the tolerance. "
                    + cause
                )
        self._accept(levels, length / 3 if restarts else length)
        if restarts:
            self._wanted = (
                length if self._troubles and time < self._trouble_ends else 2 * self._last
            )
        elif growth >= _LEAST_GROWTH and not failures:
            self._wanted = min(length * min(growth, _MOST_GROWTH), self._longest)
        elif growth < 0.9:
            self._wanted = length * 0.8
        return taken

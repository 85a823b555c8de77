"""How long steps are: fixed, or chosen by an estimate of their error. docs/time.md has more."""

import contextlib
from collections.abc import Callable
from functools import partial

import numpy as np

from ..._errors import ConvergenceError
from ...solvers.monitor import ROUNDING
from ..transient import TransientSystem
from ..vectors import combined
from .errors import Errors
from .stepping import Level, Run, Scheme, Taken, interpolation_weights

# BDF2's local error is about this share of its distance from the extrapolated history.
_ERROR_SHARE = 0.2
# A step grows by a factor between these, or not at all, so that matrices last.
_LEAST_GROWTH, _MOST_GROWTH = 1.5, 2.0
_SAFETY = 0.8
# Of a chosen step and of a fixed one. A shorter step is cheaper than a long nonlinear iteration.
_FEW_PASSES, _MOST_PASSES = 20, 50
# A fixed step that fails is cut into so many parts, and those again, down to this share of it.
_PARTS, _LEAST_PART = 4, 1e-9
# A nonlinear one has failed if it is further from backward Euler than the first share of the
# variation. Textbook steps get the second, which no linear problem reaches.
_OVERSHOOT, _TEXTBOOK_OVERSHOOT = 0.1, 0.35
_ONE = np.ones(1)


class FixedSteps:
    """Equal steps between the times at which they must end. One that fails is taken in parts."""

    def __init__(self, system: TransientSystem, run: Run) -> None:
        self.scheme = Scheme(system, run, _MOST_PASSES)
        self._longest = self._wanted = run.longest
        self._errors, self._successes = Errors(system, in_enthalpy=False), 0

    def _checked(self, take: Callable[[], Taken], length: float, target: float) -> Taken:
        """A long step of second order overshoots. Data in u, as radiation, may never undo that."""
        scheme, errors, taken = self.scheme, self._errors, take()
        if not scheme.system.is_nonlinear:
            return taken
        old, new = scheme.history[-1], taken.level
        share = _TEXTBOOK_OVERSHOOT if scheme.is_textbook else _OVERSHOOT
        errors.note(old)
        # First see how far the step is from meeting backward Euler's equation, which is free.
        factor = length * scheme.system.state.shift
        weights = np.array([1.0, factor, *(-factor * taken.weights)])
        if errors.excess(new, weights, [old, new, *taken.levels], share) <= 1:
            return taken
        euler = scheme.implicit(new.time, 1 / length, _ONE, [old], new.iterate).level
        if errors.excess(new, _ONE, [euler], share) > 1:
            raise ConvergenceError("they overshoot")
        # A result needs the system as it was for its step.
        return taken if new.time < target else take()

    def step(self, target: float) -> Taken:
        scheme = self.scheme
        while True:
            time, length = scheme.next_step(target, self._wanted)
            count, last = len(scheme.history), scheme.last_length
            is_near = length <= _MOST_GROWTH * last if count >= 3 else count == 2 and length == last
            try:
                take = partial(scheme.bdf2 if is_near else scheme.sdirk, time, length)
                taken = self._checked(take, length, target)
                break
            except ConvergenceError as error:
                shortest = max(_LEAST_PART * self._longest, 1e3 * ROUNDING * abs(scheme.time))
                if length < shortest or not scheme.system.is_nonlinear:
                    scheme.fail(length, error)
            scheme.forget()
            self._wanted, self._successes, scheme.is_textbook = length / _PARTS, 0, False
        scheme.accept([*scheme.history[0 if is_near else -1 :], taken.level], length)
        self._successes += 1
        if self._successes % 2 == 0:
            self._wanted = min(_MOST_GROWTH * self._wanted, self._longest)
        return taken


class ChosenSteps:
    """So that the error over the run is about `tol` of the solution's variation."""

    def __init__(self, system: TransientSystem, run: Run) -> None:
        # Steps with a local error ε are ε^(1/3) long, so their errors add up to ε^(2/3).
        allowed = min(max(3 * run.tol**1.5, 1e-11), run.tol / 2)
        options = run.options._replace(tol=min(run.options.tol, max(allowed / 30, 1e-13)))
        self.scheme = Scheme(system, run._replace(options=options), _FEW_PASSES, allowed)
        self._errors, self._allowed = Errors(system, in_enthalpy=True), allowed
        self._longest = self._wanted = run.longest
        self._troubles, self._trouble_ends = 0, run.span[0]

    def _restart(self, time: float, length: float) -> tuple[Taken, list[Level], float]:
        """Three steps of backward Euler, checked by one. Unlike BDF2 they can cross a jump."""
        scheme = self.scheme
        scheme.first(scheme.timeline.data_time(time), 1 / length)
        self._errors.note(scheme.history[-1])
        levels = scheme.history[-1:]
        whole = scheme.implicit(time, 1 / length, _ONE, levels, levels[0].iterate).level
        self._errors.note(whole)  # Otherwise a solution that starts from rest has no scale.
        for third in (1, 2, 3):
            end = time - (3 - third) * length / 3
            guess = combined([2 / 3, 1 / 3], [levels[-1].iterate, whole.iterate])
            taken = scheme.implicit(end, 3 / length, _ONE, levels[-1:], guess)
            levels.append(taken.level)
        return taken, levels[1:], self._errors.excess(taken.level, _ONE, [whole], self._allowed) / 2

    def _find_scale(self, target: float, length: float) -> None:
        """Data that are singular at the start cut the first step so short that it shows none."""
        scheme = self.scheme
        end = min(scheme.timeline.listed(scheme.time, target), scheme.time + self._longest)
        if (whole := end - scheme.time) > 3 * length:
            scheme.first(scheme.timeline.data_time(end), 1 / whole)
            self._errors.note(old := scheme.history[0])
            with contextlib.suppress(ConvergenceError):
                self._errors.note(scheme.implicit(end, 1 / whole, _ONE, [old], old.iterate).level)

    def _bdf2(self, time: float, length: float) -> tuple[Taken, list[Level], float]:
        history, taken = self.scheme.history, self.scheme.bdf2(time, length)
        weights = interpolation_weights(history[-3:], time)
        self._errors.note(taken.level)
        excess = self._errors.excess(taken.level, weights, history[-3:], self._allowed)
        return taken, [*history, taken.level], _ERROR_SHARE * excess

    def step(self, target: float) -> Taken:
        scheme, failures, failure = self.scheme, 0, None
        if scheme.time >= self._trouble_ends:
            self._troubles = 0
        while True:
            time, length = scheme.next_step(target, self._wanted)
            if not scheme.history:
                self._find_scale(target, length)
            restarts = (
                len(scheme.history) < 3 or self._troubles > 2 or length > 3 * scheme.last_length
            )
            try:
                taken, levels, excess = (self._restart if restarts else self._bdf2)(time, length)
            except ConvergenceError as error:
                if not scheme.system.is_nonlinear:
                    scheme.fail(length, error)
                excess, failure = 1e3, error
            growth = _SAFETY * max(excess, 1e-30) ** (-1 / (2 if restarts else 3))
            if excess <= 1:
                break
            failures, self._wanted = failures + 1, length * max(growth, 0.02 if restarts else 0.2)
            # Steps succeed short of a jump that is not known, so failures count until it is passed.
            self._troubles, self._trouble_ends = self._troubles + 1, time
            if self._wanted < max(1e3 * ROUNDING * abs(scheme.time), 1e-20 * self._longest):
                scheme.fail(length, failure)
        scheme.accept(levels, length / 3 if restarts else length)
        if restarts:
            is_short = self._troubles and time < self._trouble_ends
            self._wanted = length if is_short else 2 * scheme.last_length
        elif growth >= _LEAST_GROWTH and not failures:
            self._wanted = min(length * min(growth, _MOST_GROWTH), self._longest)
        elif growth < 0.9:
            self._wanted = length * 0.8
        return taken

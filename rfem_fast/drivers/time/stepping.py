"""Steps in time by BDF2, of Curtiss and Hirschfelder (1952), started by Alexander's SDIRK (1977).

Both are of second order and L-stable, and BDF2 takes one solve a step. It is used in its form for
equal steps, on a history that is interpolated where the step changes. So the matrix depends on the
present step alone.
"""

import logging
import math
from collections.abc import Sequence
from typing import NamedTuple, NoReturn

import numpy as np

from ..._errors import ConvergenceError
from ..._kernels import Array, lazy
from ...solvers.monitor import ROUNDING
from ..discrete import Past, Rate, Step
from ..enthalpy.enthalpy import Stored
from ..linear import Options
from ..nonlinear.newton import TimeStep, converge
from ..nonlinear.passes import Work
from ..nonlinear.search import Search
from ..transient import TransientSystem
from ..vectors import Iterate, combined
from .supply import Supplied, Supply, rebased
from .timeline import Timeline

_log = logging.getLogger("rfem_fast")

# The diagonal entry of Alexander's two-stage L-stable SDIRK method, which needs no history.
_GAMMA = 1 - math.sqrt(0.5)
# One more than the scheme needs, which gives each solve a nearer start.
_KEPT_LEVELS = 4
# Steps that differ by less than this share are the same, and keep the matrix.
_SAME = 1e-9
# A solution that has decayed to this share of its largest size is zero, before it can underflow.
_FADED = 1e-50
# A tiny step lasts this share of a cell's own time, and at most its square of a usual step.
_TINY_STEP = 0.03


class Run(NamedTuple):
    """What `evolve` was asked for. `longest` is the fixed step, or the limit on chosen ones."""

    span: tuple[float, float]
    breakpoints: Array
    longest: float
    tol: float
    options: Options


class Level(NamedTuple):
    time: float
    iterate: Iterate
    stored: Stored | None = None
    supplied: Supplied | None = None


class Taken(NamedTuple):
    """An implicit solve. ∂u/∂t is the shift times the new level, less the weighted `levels`."""

    level: Level
    step: Step
    weights: Array
    levels: Sequence[Level]


def interpolation_weights(history: Sequence[Level], time: float) -> Array:
    times = np.array([level.time for level in history])
    gaps = times[:, None] - times + np.eye(len(times))
    return np.where(np.eye(len(times), dtype=bool), 1.0, (time - times) / gaps).prod(axis=1)


class Scheme:
    """The levels of a run, and the steps that lead from them to a new one."""

    def __init__(
        self, system: TransientSystem, run: Run, most_passes: int, allowed: float = 0.0
    ) -> None:
        """`allowed` is the error of a step, if that is controlled."""
        self.system, self._run, self._most_passes = system, run, most_passes
        self._options, self.work = run.options._replace(quiet=True), Work()
        self._search = Search(system)
        self.history: list[Level] = []
        self.time, self.last_length, self._largest = run.span[0], 0.0, 0.0
        self._is_controlled = allowed > 0
        is_plain = system.named_method is not None and not self._is_controlled
        # A named method's fixed steps are textbook BDF2, for as long as the data are smooth.
        self.is_textbook = is_plain and not system.has_enthalpy
        # A nonlinear iteration need not go far below the error of a chosen step.
        self._nonlinear = self._options._replace(tol=max(run.options.tol, allowed / 3))
        self._accuracy = 0.0 if is_plain else run.tol / 10

    @lazy
    def timeline(self) -> Timeline:
        return Timeline(self.system, self._run.span, self._run.breakpoints, self._run.tol)

    def first(self, time: float, shift: float) -> Iterate:
        """The initial level. The data are first taken at `time`, as they may be singular before."""
        system = self.system
        if not self.history:
            system.update(time, shift)
            iterate = system.first_iterate()
            iterate = self._consistent(iterate) if system.has_constraints else iterate
            self.history = [Level(self.time, iterate, system.start_storing(iterate))]
        return self.history[0].iterate

    def _consistent(self, iterate: Iterate) -> Iterate:
        """Initial data that meet the constraints, with the multipliers that go with them.

        Three tiny steps of backward Euler are extrapolated back to the start, much as in Sincovec,
        Erisman, Yip and Epton (1981). The first is left out, since it holds the impulse.
        """
        system, levels = self.system, [iterate]
        length = min(_TINY_STEP / system.cell_rate(), _TINY_STEP**2 * self._run.longest or np.inf)
        length = self.time + max(length, 1e4 * ROUNDING * abs(self.time)) - self.time
        for count in (1, 2, 3):
            system.update(self.time + count * length, 1 / length)
            step = system.solve(self._options, Past(levels[-1]), system.guess(levels[-1]))
            self.work.count(step)
            levels.append(system.iterate(step))
        return combined([3.0, -2.0], levels[2:])

    def _supplied(
        self, time: float, shift: float, weights: Array, levels: Sequence[Level], past: Iterate
    ) -> tuple[Supplied | None, Past]:
        system = self.system
        if not system.input_needs:
            return None, Past(past)
        if system.is_nonlinear:
            system.look_at(levels[-1].iterate)
        is_paid = not (self.is_textbook and self.timeline.is_smooth)
        history = [(level.time, level.supplied) for level in levels]
        supplied, short = Supply(system, self.timeline).step(
            time, weights, history, is_paid=is_paid
        )
        return supplied, Past(past, short.times(shift) if is_paid else None)

    def implicit(
        self, time: float, shift: float, weights: Array, levels: Sequence[Level], guess: Iterate
    ) -> Taken:
        """The `weights` combine these levels into the past."""
        system, options, stored = self.system, self._options, None
        iterate = combined(weights, [level.iterate for level in levels])
        supplied, past = self._supplied(time, shift, weights, levels, iterate)
        data_time = self.timeline.data_time(time)
        if system.is_nonlinear:
            if system.enthalpy is not None:
                system.enthalpy.begin(weights, [it.stored for it in levels if it.stored])
            equation = TimeStep(
                data_time, shift, past, levels[-1].iterate, self._accuracy, self._is_controlled
            )
            found = converge(
                system, self._nonlinear, guess, self._search, self.work, self._most_passes, equation
            )
            step, iterate = found.step, found.image
            if found.tangent is not None and system.enthalpy is not None:
                stored = Stored(found.tangent.at(system.enthalpy.of(iterate)), found.tangent)
        else:
            system.update(data_time, shift, accuracy=options.tol)
            start = system.guess(guess)
            self.work.count(step := system.solve(options, past=past, guess=start))
            iterate = system.iterate(step)
        return Taken(Level(time, iterate, stored, supplied), step, weights, levels)

    def sdirk(self, time: float, length: float) -> Taken:
        shift, between = 1 / (_GAMMA * length), self.time + _GAMMA * length
        self.first(between, shift)
        old = self.history[-1]
        ends = [old, self.implicit(between, shift, np.ones(1), [old], old.iterate).level]
        guess = combined([1 - 1 / _GAMMA, 1 / _GAMMA], [level.iterate for level in ends])
        return self.implicit(time, shift, np.array([2 - 1 / _GAMMA, 1 / _GAMMA - 1]), ends, guess)

    def extrapolated(self, time: float, levels: int) -> Iterate:
        history = self.history[-levels:]
        return combined(interpolation_weights(history, time), [it.iterate for it in history])

    def bdf2(self, time: float, length: float) -> Taken:
        history = self.history[-3:]
        weights = -interpolation_weights(history, self.time - length) / 3
        weights[-1] += 4 / 3
        return self.implicit(
            time, 1.5 / length, weights, history, self.extrapolated(time, _KEPT_LEVELS)
        )

    def _equal_steps(self, target: float, longest: float) -> tuple[float, float]:
        """The end and the length of the first of some equal steps that reach the target."""
        count = max(math.ceil((target - self.time) / longest - 1e-6), 1)
        length = (target - self.time) / count
        time, last = target if count == 1 else self.time + length, self.last_length
        slack = _SAME * length + ROUNDING * abs(target)
        return time, last if abs(length - last) < min(slack, 1e-4 * length) else length

    def next_step(self, target: float, longest: float) -> tuple[float, float]:
        """Its end and its length. After a jump in the data, the history is dropped."""
        if self.history and self.system.is_nonlinear:
            self.system.look_at(self.history[-1].iterate)
        timeline = self.timeline
        listed = timeline.listed(self.time, target)
        stretch = self._equal_steps(listed, self._run.longest)[1]
        end = self._equal_steps(listed, longest)[0]
        stop = timeline.stop(self.time, end, listed, stretch)
        if timeline.has_jump(self.time):
            self.forget()
        return self._equal_steps(stop, longest)

    def forget(self) -> None:
        del self.history[:-1]

    def accept(self, levels: list[Level], length: float) -> None:
        """These become the history."""
        system, latest = self.system, levels[-1]
        size = system.norm(latest.iterate.nodal)
        self._largest, self.history = max(self._largest, size), []
        for level in levels[-_KEPT_LEVELS:]:
            iterate, stored = level.iterate, level.stored
            if size < _FADED * self._largest:
                iterate = combined([0.0], [iterate])
            if system.enthalpy is not None and stored is not None and level is not latest:
                stored = system.enthalpy.archived(stored)
            supplied = rebased(level.supplied, latest.supplied)
            self.history.append(Level(level.time, iterate, stored, supplied))
        self.time, self.last_length = latest.time, length
        self.timeline.leave(self.time)
        self.work.steps += 1
        _log.info("t = %.6g of %.6g, after a step of %.3g", self.time, self._run.span[1], length)

    def rate(self, taken: Taken) -> Rate:
        """Of the last step."""
        shift, enthalpy, stored = self.system.state.shift, self.system.enthalpy, taken.level.stored
        iterates = [level.iterate for level in (taken.level, *taken.levels)]
        of_u = combined([shift, *(-shift * taken.weights)], iterates)
        if enthalpy is None or stored is None:
            return Rate(of_u, None)
        return Rate(of_u, enthalpy.by_cell(shift * (stored.enthalpy - enthalpy.past)))

    def fail(self, length: float, error: ConvergenceError | None) -> NoReturn:
        """Steps of this length have failed with an error, or missed the tolerance."""
        when = f"at t = {self.time:.10g}"
        if error is not None and not self.system.is_nonlinear:
            raise ConvergenceError(f"{when}, {error}") from error
        cause = "miss the tolerance" if error is None else f"fail, since {error}"
        raise ConvergenceError(
            f"{when}, even steps of {length:.1e} {cause}. The solution may blow up there, or reach "
            "values at which the data jump or are not defined"
        ) from error

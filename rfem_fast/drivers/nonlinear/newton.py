"""Newton's method for data that depend on u. docs/time.md describes it.

Each pass solves the problem with those slopes of the data that keep the matrix definite, so the
method's own solver serves. search.py adds the rest of the Jacobian, and shortens steps.
"""

import logging
from typing import NamedTuple

import numpy as np

from ..._errors import ConvergenceError, warn
from ..bounds import OPEN, Pair
from ..discrete import Past
from ..linear import Options
from ..transient import TransientSystem
from ..vectors import Iterate
from .passes import Pass, Passes, Work
from .search import Search, Trial

_log = logging.getLogger("rfem_fast")

# The first solve's tolerance: from a rough start, and from a time step's extrapolation.
_LOOSEST, _LOOSEST_IN_TIME = 1e-3, 1e-6
# E and S are renewed once their lag costs this share of the last change.
_LAG = 0.1
# The limits give way once the change within them is below this share of what lies beyond.
_HELD_BACK = 0.1
# Chords replace the tangents if this share of a large change ends beyond the range of the data.
_OVERSHOOT, _LARGE = 0.25, 1e-2
# They serve until the change is this small.
_CHORDS_UNTIL = 1e-3


class TimeStep(NamedTuple):
    """An implicit solve from the level `previous`. Pseudo-time has no `time`.

    R-FEM's E and S need not follow the diffusion more closely than to the `accuracy`.
    """

    time: float | None
    shift: float
    past: Past
    previous: Iterate
    accuracy: float = 0.0
    # If its error is checked afterwards, no last pass need confirm that the iteration has ended.
    is_controlled: bool = False


def _widened(bounds: Pair, ends: Pair) -> Pair:
    return min(bounds[0], ends[0]), max(bounds[1], ends[1])


class _Iteration:
    def __init__(self, system: TransientSystem, options: Options, step: TimeStep | None) -> None:
        self._system, self._options, self._step = system, options, step
        self.accuracy = options.tol if step is None else max(options.tol, step.accuracy)
        # A step starts with the wiggles of the level before.
        self._wiggles = (np.inf, -np.inf) if step is None else system.span(step.previous.nodal)
        self._room, self._has_used_chords, system.state.anchor = self._wiggles, False, None

    def update(self, around: Iterate, change: float) -> None:
        system, step = self._system, self._step
        if not system.keeps_bounds:
            system.limits = _widened(system.data_bounds(), self._room)
        accuracy = max(self.accuracy, _LAG * change)
        if step is None:
            system.update(None, 0.0, around, accuracy)
        else:
            system.update(step.time, step.shift, around, accuracy)

    def changes_slopes(self, last: Pass) -> bool:
        """Begin or end the use of chords to a bound, after Patankar (1980).

        The tangent of a saturating sink leads far below zero. From there Newton's method frees
        only one layer of cells in each pass. A chord through the bound never leads beyond it.
        """
        system, state = self._system, self._system.state
        if state.anchor is not None:
            state.anchor = None if last.change < _CHORDS_UNTIL else state.anchor
            return state.anchor is None
        if self._has_used_chords or last.change < _LARGE or not system.has_slopes:
            return False
        for sign, bound in zip((-1, 1), system.data_bounds(), strict=True):
            new, old = (
                system.norm(np.maximum(sign * (it.nodal - bound), 0))
                for it in (last.image, last.around)
            )
            if new - old > _OVERSHOOT * last.size:
                state.anchor, self._has_used_chords = bound, True
        return self._has_used_chords

    def is_held_back(self, last: Pass, *, is_settled: bool) -> bool:
        """Whether limits have clipped the iterate of a method that keeps no bounds.

        Its own solution may lie a little beyond them, so they give way when nothing else moves.
        """
        system, limits = self._system, self._system.limits
        if limits == OPEN:
            return False
        within, around = (np.clip(it.nodal, *limits) for it in (last.image, last.around))
        excess = system.norm(last.image.nodal - within)
        if is_settled and excess * last.change <= self._options.tol * last.size and last.size:
            return False
        if excess and (is_settled or system.norm(within - around) <= _HELD_BACK * excess):
            beyond = system.span(2 * last.image.nodal - within)
            self._room = _widened(self._room, beyond)
            return True
        return False

    def require_near(self, last: Pass) -> None:
        """A root far beyond the range of the data is none of the physical problem."""
        system, values = self._system, last.image.nodal
        bounds = _widened(system.data_bounds(), self._wiggles)
        if place := system.far_beyond(values, bounds):
            message = f"the nonlinear iteration ended at {place}"
            if self._step is not None or system.keeps_bounds:
                raise ConvergenceError(message)
            with system.ranks.together():
                warn(f"{message} of the data. Refine the mesh, or name no method")


def converge(
    system: TransientSystem,
    options: Options,
    start: Iterate,
    search: Search,
    work: Work,
    most_passes: int,
    step: TimeStep | None = None,
    *,
    is_at_start: bool = False,
) -> Pass:
    """If the system `is_at_start`, the data see the field that `start` stands for."""
    iteration, enthalpy = _Iteration(system, options, step), system.enthalpy
    passes = Passes(system, options, start, step and step.past, work, iteration.accuracy)
    search.begin(options.tol)
    # An extrapolation may leave the range in which the data hold.
    trials = iter([Trial(start)] if step is None else [Trial(start), Trial(step.previous)])
    tol = _LOOSEST if step is None else _LOOSEST_IN_TIME
    last: Pass | None = None
    cause, failure = f"did not converge in {most_passes} passes", None
    for _ in range(most_passes):
        if (trial := next(trials, None)) is None:
            cause = "diverged"
            break
        if enthalpy is not None and last is not None and last.tangent is not None:
            enthalpy.tangent = last.tangent
        try:
            if is_at_start and last is None:
                system.around = start
            else:
                iteration.update(trial.around, 0.0 if last is None else last.change)
            new, failure = passes.run(trial.around, tol, cold=is_at_start and last is None), None
        except (ValueError, ConvergenceError) as found:
            failure = found
            continue
        # Passes about tangents of very different slopes do not compare.
        if has_turned := enthalpy is not None and system.ranks.any(enthalpy.has_turned):
            search.forget()
        elif new.size > trial.largest:
            continue
        if step is None:
            _log.info("nonlinear pass %d: change %.1e", work.nonlinear_iterations, new.change)
        error = search.error(last := new)
        is_trusted = system.has_jacobian or (step is not None and step.is_controlled)
        if has_turned or not is_trusted:
            error = last.change
        if iteration.changes_slopes(last):
            search.begin(options.tol)
            trials = iter([Trial(last.image if system.state.anchor is None else last.around)])
        elif system.state.anchor is not None:
            trials = iter([Trial(last.image)])
        elif iteration.is_held_back(last, is_settled=error <= options.tol):
            search.forget()
            trials = iter([Trial(last.image)])
        elif error <= options.tol and not passes.leaves_surplus(last):
            iteration.require_near(last)
            return last
        else:
            trials = search.trials(last)
        tol = search.tolerance(last, _LOOSEST)
    if last is None and failure is not None:
        raise failure
    reason = "" if failure is None else f". Its last try failed, since {failure}"
    raise ConvergenceError(
        f"the nonlinear iteration {cause}, at a relative change of "
        f"{last.change if last else 1:.2e} where the tolerance is {options.tol:g}{reason}"
    ) from failure

"""The load that makes a step put in what the data put in.

With W the integral of the load in time, the scheme is applied to the stored amount less W. That
differs from taking the load at the step's end by the correction which this file computes.
"""

from collections.abc import Sequence
from typing import NamedTuple

from ..._kernels import Array
from ..transient import TransientSystem
from ..vectors import LoadVector
from .timeline import Timeline


class Supplied(NamedTuple):
    """Up to one level: what the steps have put in, and what they owe beyond that.

    Loads that take u are integrated with the u of each step's start, so they would jump from step
    to step. `drift` is the sum of those jumps, and `load` the last one.
    """

    total: LoadVector
    owed: LoadVector
    drift: LoadVector
    load: LoadVector


class Supply:
    def __init__(self, system: TransientSystem, timeline: Timeline) -> None:
        self._system, self._timeline = system, timeline
        self._takes_u = "u" in system.input_needs

    def step(
        self,
        time: float,
        weights: Array,
        history: Sequence[tuple[float, Supplied | None]],
        *,
        is_paid: bool,
    ) -> tuple[Supplied, LoadVector]:
        """The new level's account, and the amount by which its end load falls short.

        `weights` combine the levels of the `history` into the step's past. Unless the amount
        `is_paid`, it stays owed.
        """
        system, (start, last) = self._system, history[-1]
        drift = None
        if self._takes_u and last is not None and len(history) > 1:
            drift = last.drift.plus(1.0, last.load).plus(-1.0, system.input_load(start))
        amount = None
        for at, weight in self._timeline.quadrature(start, time):
            load = system.input_load(at)
            amount = load.times(weight) if amount is None else amount.plus(weight, load)
        assert amount is not None
        zero = load.times(0.0)
        drift, last = drift or zero, last or Supplied(zero, zero, zero, zero)
        total = amount.plus(time - start, drift).plus(1.0, last.total).plus(1.0, last.owed)
        short, lasting = total, 0.0
        for weight, (then, level) in zip(weights, history, strict=True):
            short = short if level is None else short.plus(-weight, level.total)
            lasting += weight * (time - then)
        short = short.plus(-lasting, load).plus(-lasting, drift)
        if is_paid:
            return Supplied(total, zero, drift, load), short
        return Supplied(total.plus(-1.0, short), short, drift, load), short


def rebased(level: Supplied | None, latest: Supplied | None) -> Supplied | None:
    """Totals count from the latest level, so that they keep their digits."""
    if latest is None:
        return level
    if level is None:
        zero = latest.total.times(0.0)
        level = Supplied(zero, zero, zero, zero)
    return level._replace(total=level.total.plus(-1.0, latest.total))

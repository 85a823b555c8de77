"""A load curve: values in time, from a table."""

from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from ..._errors import real_array, require_number
from ..._kernels import Array


class Schedule:
    """The times do not fall. With a period they span less than it, or just that much."""

    def __init__(self, times: Array, values: Array, hold: bool, period: float | None) -> None:
        self._hold, self._period, self._count = hold, period, len(times)
        if period is not None:  # The first point comes round again.
            times = np.append(times, max(times[0] + period, times[-1]))
            values = np.concatenate([values, values[:1]])
        self._times, self._values = times, values

    def __repr__(self) -> str:
        first, last = self._times[[0, self._count - 1]]
        every = "" if self._period is None else f", every {self._period:g}"
        return f"<schedule of {self._count} points from t = {first:g} to {last:g}{every}>"

    def _whole_periods(self, time: float) -> float:
        """Their length, from the first point up to this time."""
        period = self._period
        return 0.0 if period is None else (time - self._times[0]) // period * period

    def __call__(self, x: Any, t: float) -> Any:
        times, values, time = self._times, self._values, t - self._whole_periods(t)
        after = int(np.searchsorted(times, time, "right"))
        if self._hold or after in (0, len(times)):
            return values[max(after - 1, 0)].copy()
        share = (time - times[after - 1]) / (times[after] - times[after - 1])
        return values[after - 1] + share * (values[after] - values[after - 1])

    def next_point(self, time: float) -> float:
        """The first after this time, or infinity."""
        offset = self._whole_periods(time)
        after = int(np.searchsorted(self._times, time - offset, "right"))
        # Rounding may leave a point that is no later than the time itself.
        points = self._times[after : after + 3] + offset
        if self._period is not None:
            points = np.append(points, self._times[:3] + offset + self._period)
        return float(points[points > time].min(initial=np.inf))


def schedules_in(function: object) -> list[Schedule]:
    """The function itself, or those that an expression of the command line is made of."""
    parts = getattr(function, "__dict__", {}).get("schedules")
    parts = parts if isinstance(parts, list) else [function]
    return [part for part in parts if isinstance(part, Schedule)]


def schedule(
    times: ArrayLike, values: ArrayLike, *, hold: bool = False, period: float | None = None
) -> Callable[..., Any]:
    """A load curve, which is valid wherever a function of `x, t` is.

    Steps end at its points. Before the first and after the last, it keeps their values.

    Parameters
    ----------
    times : list of float
        In rising order. A time that is listed twice is a jump.
    values : list
        A number for each time, or a vector or a tensor.
    hold : bool
        Each value holds until the next time. Otherwise the curve is linear between its points.
    period : float, optional
        The curve repeats after so long, in both directions. Its first point follows the last.

    Returns
    -------
    callable
        Of `x` and `t`.

    Raises
    ------
    ValueError
        If the times fall or span more than the period, or the values do not match them.

    Examples
    --------
    >>> import rfem_fast as rf
    >>> heater = rf.schedule([0, 15], [2.0, 0.0], hold=True, period=60)
    >>> block = rf.Problem(source=heater, dirichlet={})
    >>> [last] = rf.evolve(rf.unit_square(2), block, 0.0, [190], step=20.0)
    >>> round(last.recovered.mean(), 6)
    110.0
    """
    times, values = np.array(real_array("times", times)), np.array(real_array("values", values))
    if times.ndim != 1 or len(times) == 0 or not np.isfinite(times).all():
        raise ValueError("a schedule's times must be a list of one or more finite numbers")
    if values.ndim == 0 or len(values) != len(times):
        raise ValueError(
            f"a schedule needs one value for each of its {len(times)} times, but values has the "
            f"shape {values.shape}"
        )
    if not (is_finite := np.isfinite(values).reshape(len(times), -1).all(axis=1)).all():
        raise ValueError(f"a schedule's value is NaN or infinite at t = {times[~is_finite][0]:g}")
    if (falls := np.diff(times) < 0).any():
        before, after = times[falls.argmax() :][:2]
        raise ValueError(
            f"a schedule's times must rise, but {before:.10g} is followed by {after:.10g}"
        )
    if (thrice := times[2:] == times[:-2]).any():
        raise ValueError(
            f"a schedule lists the time {times[thrice.argmax()]:.10g} three times, and a jump "
            "has only two sides"
        )
    if not isinstance(hold, bool | np.bool_):
        raise ValueError(f"hold must be True or False, not {hold!r}")
    if period is not None:
        period = require_number("period", period, positive=True)
        if np.ptp(times) > period * (1 + 1e-12):
            raise ValueError(
                f"a schedule's times span {np.ptp(times):g}, which is more than its period "
                f"{period:g}"
            )
    return Schedule(times, values, bool(hold), period)

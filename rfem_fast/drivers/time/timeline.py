"""Where steps must end, and how the data are integrated between. On MPI, all of this is collective.

The data are never sampled beyond the next result, but for a rough look at their size.
"""

import math
from bisect import bisect_right
from functools import cache
from itertools import pairwise

import numpy as np

from ..._errors import warning_once
from ..._kernels import Array
from ..transient import TransientSystem
from .schedule import schedules_in
from .signals import Edge, Panel, inset, signals_of, time_slack

# Neither chosen steps nor the stretches in which data are sampled exceed the run over this.
FEWEST_STEPS = 50


@cache
def _radau(count: int) -> tuple[Array, Array]:
    """The points and weights on [0, 1] of the rule that takes the right end."""
    legendre = np.polynomial.legendre
    points = np.sort(legendre.legroots([0] * (count - 1) + [1, -1]).real)
    weights = np.linalg.solve(legendre.legvander(points, count - 1).T, np.eye(count)[0])
    return (points + 1) / 2, weights


class Timeline:
    def __init__(
        self, system: TransientSystem, span: tuple[float, float], breakpoints: Array, tol: float
    ) -> None:
        self._system, self._ranks, self._breakpoints = system, system.ranks, breakpoints.tolist()
        self._signals = list(signals_of(system.data(), system.state))
        functions = (signal.sampler.function for signal in self._signals)
        self._schedules = {it for function in functions for it in schedules_in(function)}
        for signal in self._signals:
            signal.survey(*span, tol)
        self._has_signals = self._ranks.any(self._signals)
        self._widest = (span[1] - span[0]) / FEWEST_STEPS
        # How far the data have been scanned, and since when they have been continuous.
        self._scanned = self._unbroken = span[0]
        self._edges: list[Edge] = []
        self._panels: list[Panel] = []
        self._is_listed = False
        # Whether there has been neither a breakpoint nor an edge in the data.
        self.is_smooth = True

    def listed(self, now: float, target: float) -> float:
        """The next breakpoint, or the target."""
        slack, given = time_slack(now, target), self._breakpoints
        later = now + time_slack(now)
        own = [
            *given[bisect_right(given, later) :][:1],
            *(it.next_point(later) for it in self._schedules),
        ]
        point = min(own, default=np.inf)
        point = min(self._ranks.gathered(point)) if self._has_signals else point
        self.is_smooth &= point > target + slack
        return point if point < target - slack else target

    def _is_breakpoint(self, time: float) -> bool:
        slack, given = time_slack(time), self._breakpoints
        return bisect_right(given, time + slack) > bisect_right(given, time - 1.01 * slack)

    def _scan(self, end: float, is_listed: bool) -> None:
        start, edges, panels = self._scanned, list[Edge](), list[Panel]()
        near = inset(start, end)
        if is_listed and self._is_breakpoint(end):
            edges.append(Edge(end, True, end - near))
        # Samples from before the start show whether the data have an edge there.
        first = max(start - (end - start) / 8, self._unbroken + near)
        with self._ranks.together(), warning_once(self._system.said):
            for signal in self._signals if end - start > 64 * time_slack(start, end) else ():
                ends = first, (end if is_listed else end + near)
                found = signal.scan(start, end, ends, self._widest)
                edges, panels = edges + found.edges, panels + found.panels
                if (
                    self._is_listed
                    and first < start
                    and signal.jumps_unwatched(start - near, start + near)
                ):
                    edges.append(Edge(start, True, start - near))
                if is_listed and signal.jumps_unwatched(end - near, end):
                    edges.append(Edge(end, True, end - near))
        is_smooth = all(signal.is_smooth for signal in self._signals)
        for more_edges, more_panels, are_smooth in self._ranks.gathered((edges, panels, is_smooth)):
            self._edges += more_edges
            self._panels += more_panels
            self.is_smooth &= are_smooth
        self._edges.sort(key=lambda edge: edge.time)
        jumps = (edge.time for edge in self._edges if edge.before is not None)
        self._scanned, self._unbroken = end, max(jumps, default=self._unbroken)
        self._is_listed = is_listed

    def stop(self, now: float, end: float, listed: float, stretch: float) -> float:
        """The first time after `now` at which a step must end, as far as one to `end` can tell.

        The data are scanned in stretches of that length, up to the next `listed` time.
        """
        while self._scanned < end - time_slack(end):
            is_last = self._scanned + 1.001 * stretch >= listed
            self._scan(listed if is_last else self._scanned + stretch, is_last)
        later, slack = now + time_slack(now), time_slack(listed)
        stops = (edge.time for edge in self._edges if edge.stops and edge.time > later)
        return first if (first := next(stops, listed)) < listed - slack else listed

    def data_time(self, time: float) -> float:
        """The time itself or, at a jump, one just before."""
        slack = time_slack(time)
        here = (edge.before for edge in self._edges if abs(edge.time - time) <= slack)
        return min((before for before in here if before is not None), default=time)

    def has_jump(self, time: float) -> bool:
        return self.data_time(time) != time

    def leave(self, time: float) -> None:
        """No step will start before this time."""
        earlier = time - time_slack(time)
        self._edges = [edge for edge in self._edges if edge.time >= earlier]
        self._panels = [panel for panel in self._panels if panel.end > time]

    def quadrature(self, start: float, end: float) -> list[tuple[float, float]]:
        """Times and weights. The last time is the `data_time` of the end."""
        slack, rule = time_slack(start, end), list[tuple[float, float]]()
        splits = {edge.time for edge in self._edges if start + slack < edge.time < end - slack}
        for first, last in pairwise([start, *sorted(splits), end]):
            own = [
                it.reaches
                for it in self._panels
                if it.start < last - slack and it.end > first + slack
            ]
            reaches = np.min(own, axis=0) if own else np.array([math.inf])
            points, weights = _radau(2 + int((reaches < last - first).sum()))
            times = [*(first + (last - first) * points[:-1]), self.data_time(last)]
            rule += zip(times, (last - first) * weights, strict=True)
        return rule

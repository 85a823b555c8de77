"""How one datum varies in time: where it jumps, where it has kinks, and how quick it is.

The datum is watched in some of its cells. A stretch of time is split until polynomials fit it, at
edges where there are any, much as in Pachón, Platte and Trefethen (2010).
"""

import math
from collections.abc import Iterable, Iterator
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from ..._errors import warn
from ..._kernels import Array
from ...forms.coefficients import Datum, Sampler
from ...forms.state import State
from ...solvers.monitor import ROUNDING
from ...spaces.quadrature.sampling import Rule, Samples, cell_rule, facet_rule

# Chebyshev's points on [0, 1], and the map from values there to coefficients.
_POINTS = (1 - np.cos(np.linspace(0, np.pi, 9))) / 2
_TO_COEFFICIENTS = np.linalg.inv(np.polynomial.chebyshev.chebvander(2 * _POINTS - 1, 8))
# So many quadrature points are watched, or this share of a large mesh's.
_WATCHED, _WATCHED_SHARE = 4096, 1 / 32
# Smaller changes, as a share of the values, may be the rounding of single precision.
_NOISE = 2e-7
# Data are smooth if a polynomial misses them by less than this share of their variation.
_SMOOTH = 1e-4
# A step resolves them if a parabola misses them by less than this share of their range.
_RESOLVED = 0.05
# Jumps in parts of so many different cells are a front that moves through the mesh.
_FRONT = 8
_MOST_CUTS = 4000
# Once a pulse is known, panels are at most so many times as long, as far as the cost allows.
_PULSES, _MOST_NARROWING = 3.0, 64
# In four halvings a second difference falls 256 times where the data are smooth, and 16 at a kink.
_SMOOTH_FALL = 100.0


def time_slack(*times: float) -> float:
    """Times that are nearer to each other than this are the same."""
    return 4 * ROUNDING * max(map(abs, times))


def inset(start: float, end: float) -> float:
    """How far inside a stretch the data are taken, so that their value at a jump is never used."""
    return min(max(2 * time_slack(start, end), 1e-10 * (end - start)), (end - start) / 64)


class Edge(NamedTuple):
    """Quadrature must split at this time. Steps end there if it `stops` them.

    At a jump, `before` is a time just short of it.
    """

    time: float
    stops: bool
    before: float | None = None


class Panel(NamedTuple):
    """The longest parts of it for which Radau's rules with 2, 3 and 4 points will do."""

    start: float
    end: float
    reaches: tuple[float, ...]


class Found(NamedTuple):
    edges: list[Edge]
    panels: list[Panel]


class _Fit(NamedTuple):
    """Samples (9, watched values), and the size of each Chebyshev coefficient in the 1-norm."""

    times: Array
    values: Array
    sizes: Array

    @property
    def variation(self) -> float:
        return float(self.sizes[1:].sum())

    @property
    def miss(self) -> float:
        return float(self.sizes[7:].sum())


class Signal:
    """A user's callable on some cells, facets or points. It sees u as the `state` has it."""

    def __init__(self, sampler: Sampler, rule: Rule, items: Array, state: State) -> None:
        self.sampler, self._state, points = sampler, state, len(items) * len(rule.weights)
        stride = math.ceil(points / max(_WATCHED, _WATCHED_SHARE * points))
        self._watched, self._all = rule.at(items[::stride]), items if stride > 1 else None
        self.is_smooth, self._is_blind = True, False
        self._range = self._faint = self._front_size = 0.0
        self._last_jump, self._shortest_pulse = -np.inf, np.inf
        self._front_places: set[int] = set()
        self._tolerance = 1e-6

    @property
    def _has_front(self) -> bool:
        return len(self._front_places) >= _FRONT

    def _sampled(self, at: Samples, time: float, weights: Array) -> Array:
        state = State(float(time), self._state.solution)
        return self.sampler(at, state, False) * weights[..., None]

    def _values(self, time: float) -> Array:
        """Times their weights, with a row for each watched item."""
        return self._sampled(self._watched, time, self._weights).reshape(len(self._watched), -1)

    def _ahead(self, time: float) -> Array | None:
        """What the function raises is left to the step that meets it, after the earlier results."""
        try:
            return self._values(time)
        except Exception:
            return None
        except (KeyboardInterrupt, SystemExit):
            # The function's own comes again. One from outside does not, and must stop the run.
            try:
                self._values(time)
            except (Exception, KeyboardInterrupt, SystemExit):
                return None
            raise

    def survey(self, start: float, end: float, tol: float) -> None:
        """Note roughly how large the datum gets, so that its faint tails do not shorten steps."""
        self._weights, self._tolerance = self._watched.weights(), min(max(tol / 100, 1e-10), 1e-4)
        low, high = np.array(np.inf), np.array(-np.inf)
        for index, time in enumerate(start + (end - start) * (np.arange(47) + 0.3) / 47):
            if (values := self._ahead(time)) is not None:
                low, high = np.minimum(low, values), np.maximum(high, values)
                if index == 0 and (again := self._ahead(time)) is not None:
                    # Random forcing has nothing to resolve.
                    self._is_blind = not np.array_equal(values, again)
        self._range = 1e-3 * float(np.maximum(high - low, 0).sum())
        self._faint = max(1e-6 * self._range, 1e-200)

    def _fit(self, first: float, last: float) -> _Fit:
        times = first + (last - first) * _POINTS
        times[-1] = last
        values = np.array([self._values(time).ravel() for time in times])
        return _Fit(times, values, np.abs(_TO_COEFFICIENTS @ values).sum(axis=1))

    def _noise(self, fit: _Fit) -> float:
        """What rounding, or the mesh's own coarseness, may add to the data."""
        first, last = fit.times[[0, -1]]
        noise = _NOISE * fit.sizes[0] + fit.variation * time_slack(first, last) / (last - first)
        if self._has_front:
            noise = max(noise, _RESOLVED * fit.sizes[0], 2 * self._front_size)
        return max(noise, self._faint)

    def _is_right(self, fit: _Fit, amount: float) -> bool:
        """`amount` is that of the whole stretch, of which a narrow panel may miss its share."""
        width = fit.times[-1] - fit.times[0]
        return fit.miss <= self._noise(fit) + self._tolerance * max(fit.variation, amount / width)

    def _is_resolved(self, fit: _Fit) -> bool:
        self._range = max(self._range, fit.variation)
        return bool(fit.sizes[3:].sum() <= _RESOLVED * self._range + self._noise(fit))

    def _note(self, fit: _Fit) -> None:
        allowed = self._noise(fit) + _SMOOTH * max(fit.variation, self._range)
        self.is_smooth &= fit.miss <= allowed

    def _panel(self, fit: _Fit, start: float, end: float) -> Panel:
        allowed = 3 * self._tolerance * fit.sizes.sum() + self._noise(fit)
        reaches = (
            (end - start) * (allowed / max(fit.sizes[degree:].sum(), allowed / 1e9)) ** (1 / degree)
            for degree in (3, 5, 7)
        )
        return Panel(start, end, tuple(reaches))

    def _is_jump(self, rise: float, duration: float, fit: _Fit) -> bool:
        share = _SMOOTH + 20 * duration / (fit.times[-1] - fit.times[0])
        return bool(rise > self._noise(fit) + share * fit.variation)

    def _jumps(self, before: float, after: float, fit: _Fit) -> bool:
        rise = np.abs(self._values(after) - self._values(before)).sum()
        return self._is_jump(rise, after - before, fit)

    def jumps_unwatched(self, before: float, after: float) -> bool:
        """Whether it changes between two very near times, at the centre of any of its items."""
        if self._all is None or self._is_blind or self._has_front:
            return False
        kind = facet_rule if self._watched.rule.on_facets else cell_rule

        def sizes(at: Samples) -> tuple[float, float]:
            old, new = (self._sampled(at, time, np.ones((1, 1))) for time in (before, after))
            return np.abs(new - old).max(), np.abs(new).max()

        rise, size = np.max(kind(self._watched.rule.topology, 0).map(sizes, self._all), axis=0)
        self.is_smooth &= not (jumps := bool(rise > _SMOOTH * size))
        return jumps

    def scan(self, start: float, end: float, ends: tuple[float, float], widest: float) -> Found:
        """Sample from the first of `ends` to the second, which may lie beyond the stretch.

        No panel is trusted if it is more than `widest` long.
        """
        while True:
            known = self._shortest_pulse
            narrowed = min(widest, max(_PULSES * known, widest / _MOST_NARROWING))
            found = Found([], []) if self._is_blind else self._scanned(start, end, ends, narrowed)
            inner = (edge for edge in found.edges if start < edge.time < end)
            jumps = sorted(edge.time for edge in inner if edge.before is not None)
            pulses = np.diff([self._last_jump, *jumps])
            pulses = pulses[pulses > inset(start, end)]
            self._shortest_pulse = np.inf if self._has_front else pulses.min(initial=known)
            # Where there is one short pulse, more may lie between the samples.
            if max(_PULSES * self._shortest_pulse, widest / _MOST_NARROWING) > narrowed / 1.2:
                break
        self._last_jump = max(jumps, default=self._last_jump)
        self.is_smooth &= not any(edge.stops for edge in found.edges)
        return found

    def _scanned(self, start: float, end: float, ends: tuple[float, float], widest: float) -> Found:
        edges, panels = found = Found([], [])
        near = inset(start, end)
        self._note(fit := self._fit(*ends))
        if not self._is_right(fit, 0.0):
            fit = self._fit(start + near, end - near)
            jumps = ends[0] < start and self._jumps(start - near, start + near, fit)
            edges.append(Edge(start, jumps, start - near if jumps else None))
            if self._jumps(end - near, ends[1], fit):
                edges.append(Edge(end, True, end - near))
        pending: list[tuple[float, float, float, _Fit | None]] = [(start, end, 0.0, fit)]
        most = _MOST_CUTS
        while pending:
            start, end, amount, known = pending.pop()
            near, width = inset(start, end), end - start
            self._note(fit := known or self._fit(start + near, end - near))
            is_right, is_resolved = self._is_right(fit, amount), self._is_resolved(fit)
            is_slight = fit.variation * width < self._tolerance * amount
            if is_slight or (is_right and is_resolved) or width <= 1e3 * time_slack(start, end):
                if (parts := math.ceil(width / widest - 1e-2)) <= 1:
                    panels.append(self._panel(fit, start, end))
                    continue
                cuts = np.linspace(start, end, parts + 1)[1:-1].tolist()
            else:
                cuts = [self._cut(fit, start, end, is_right)]
                edges += [Edge(start, False), Edge(cuts[0], not is_resolved), Edge(end, False)]
                most -= 1
                # The end samples are left out, since the datum may be singular there.
                amount = max(amount, width * np.abs(np.diff(fit.values[1:-1], axis=0)).sum() / 6)
            if most < 0:
                self._give_up(start)
                break
            edges += filter(None, (self._jump_at(cut, width / len(cuts), fit) for cut in cuts))
            times = [start, *cuts, end]
            pending += [(a, b, amount, None) for a, b in reversed([*pairwise(times)])]
        return found

    def _cut(self, fit: _Fit, start: float, end: float, is_right: bool) -> float:
        time, near = None if is_right else self._roughest(fit), 4 * inset(start, end)
        if time is None or not start + near < time < end - near:
            return (start + end) / 2
        return time

    def _give_up(self, time: float) -> None:
        self._is_blind = True
        warn(
            f"{self.sampler.name} switches or swings thousands of times within one step near "
            f"t = {time:.6g}, so from there on it is only sampled, and what it puts in may be far "
            "off. Give its mean instead, or set a shorter max_step"
        )

    def _jump_at(self, time: float, width: float, fit: _Fit) -> Edge | None:
        """A front that passes through a cell does not count."""
        near = inset(time - width, time) / 16 + time_slack(time)
        rises = np.abs(self._values(time + near) - self._values(time - near))
        if not self._is_jump(rises.sum(), 2 * near, fit):
            return None
        by_point = rises.reshape(*self._weights.shape, -1).sum(axis=2)
        if not (by_point > 1e-3 * by_point.max()).all(axis=1).any():
            self._front_places.add(int(rises.argmax()))
            self._front_size = max(self._front_size, rises.sum())
            if self._has_front:
                return None
        return Edge(time, True, time - near)

    def _roughest(self, fit: _Fit) -> float:
        """The time of a jump or a kink in the value that fits worst, or of its oddest sample.

        Bisection follows the largest second difference. With each halving, that stays the same at a
        jump, halves at a kink, and falls to a quarter where the value is smooth.
        """
        worst = int(np.abs(_TO_COEFFICIENTS[7:] @ fit.values).sum(axis=0).argmax())
        row, column = divmod(worst, fit.values.shape[1] // len(self._watched))
        item, weights = self._watched.rule.at(self._watched.items[[row]]), self._weights[[row]]

        def value(time: float) -> float:
            return float(self._sampled(item, time, weights).ravel()[column])

        samples = fit.values[:, worst]
        shares = np.diff(_POINTS)[:-1] / (_POINTS[2:] - _POINTS[:-2])
        chords = samples[:-2] + shares * (samples[2:] - samples[:-2])
        oddest = 1 + int(np.abs(samples[1:-1] - chords).argmax())
        first, last = fit.times[[oddest - 1, oddest + 1]].tolist()
        times = [first, (first + last) / 2, last]
        values = [samples[oddest - 1], value(times[1]), samples[oddest + 1]]
        least = max(1e-8 * np.ptp(samples), ROUNDING * np.abs(samples).max())
        shortest = max(time_slack(first, last) / 8, inset(first, last) / 1e3)
        found: list[float] = []
        while times[2] - times[0] > shortest:
            for place in (2, 1):
                times.insert(place, (times[place - 1] + times[place]) / 2)
                values.insert(place, value(times[place]))
            bends = [abs(values[k] - 2 * values[k + 1] + values[k + 2]) for k in range(3)]
            # At the middle of a bracket, a kink or a jump is seen from both sides.
            best = max(range(3), key=lambda k: bends[k] * (1.01 if k == 1 else 1))
            times, values = times[best : best + 3], values[best : best + 3]
            found.append(bends[best])
            is_kink = len(found) > 4 and found[-1] > found[-5] / _SMOOTH_FALL
            if is_kink and found[-1] <= least:
                break
            if not is_kink and (len(found) > 4 or found[-1] <= least):
                # A cut far from the middle gains little, but a lone peak must not be lost.
                is_peak = np.prod(np.diff(samples[oddest - 1 : oddest + 2])) < 0
                return float(fit.times[oddest if is_peak else min(max(oddest, 3), 5)])
        return times[1]


def signals_of(data: Iterable[Datum], state: State) -> Iterator[Signal]:
    """Those on this rank's part of the mesh."""
    for field, rule, items in data:
        for sampler, mask in field.samplers("t") if field and len(items) else ():
            if len(own := items if mask is None else items[mask[rule.at(items).cells]]):
                yield Signal(sampler, rule, own, state)

"""Where a capacity has its peaks in u.

Between those it is monotone, and adaptive quadrature cannot miss a part of a monotone function.
"""

import contextlib
from collections.abc import Callable

import numpy as np

from ..._kernels import Array
from ...spaces.quadrature.sampling import Rule

# A search samples so many places at so many values of u. Most peaks are the same in all places.
_SEARCHES = ((1, 2**17), (16, 2**13), (1024, 2**8))
# Neighbouring samples that differ by less than this share are level.
_LEVEL = 1e-5
# Each search makes the range that has been searched this many times as wide.
_GROWTH = 4.0
_MOST_KNOTS = 1024


def _extrema(samples: Array) -> tuple[Array, Array, Array]:
    """For each peak and dip: its row, its place among the columns, and half its width there."""
    rises = np.diff(samples)
    signs = np.sign(rises) * (np.abs(rises) > _LEVEL * samples[:, 1:])
    # Runs of one sign, of which the padding keeps each within its row.
    signs = np.pad(signs, ((0, 0), (0, 1))).ravel()
    ends = np.flatnonzero(np.diff(signs, prepend=0))
    is_sloped = signs[ends[:-1]] != 0
    first, last, width = ends[:-1][is_sloped], ends[1:][is_sloped], samples.shape[1]
    turns = (signs[first[:-1]] != signs[first[1:]]) & (first[:-1] // width == first[1:] // width)
    middles = (last[:-1] + first[1:]) / 2
    halves = np.minimum(middles - first[:-1], last[1:] - middles)
    return middles[turns] // width, middles[turns] % width, halves[turns]


def _knots(samples: Array, low: float, high: float) -> Array:
    rows, places, halves = _extrema(samples)
    if len(rows) == 0:
        return np.empty(0)
    # Rounding to powers of two lets the rows share the knots of wide peaks.
    spacings = 2 ** np.floor(np.log2(np.maximum(halves / 2, 1)))
    places = np.unique(np.round(places / spacings) * spacings)
    if len(places) > 2 * np.bincount(rows.astype(int)).max() + 1:
        # The peak moves with x, so the places that were not sampled have it in between.
        ends = places[[0, -1]] + np.ptp(places) * np.array([-0.2, 0.2])
        count = min(int(np.ptp(ends) / halves.min()) + 2, _MOST_KNOTS)
        places = np.union1d(places, np.linspace(ends[0], ends[1], count))
    return low + (high - low) * places / (samples.shape[1] - 1)


class Peaks:
    """`knots` has a value of u within each peak that the searches have found."""

    def __init__(self, rule: Rule, cells: Array) -> None:
        """It samples points of the rule, which lie nearer the boundary than the cells' centres."""
        generator, count = np.random.default_rng(0), _SEARCHES[-1][0]
        x = rule.at(np.resize(generator.permutation(cells), count)).coordinates()
        self._places = x[:, np.arange(count), generator.integers(x.shape[2], size=count)]
        self.knots, self._searched = np.empty(0), (np.inf, -np.inf)

    def cover(
        self,
        capacity: Callable[[Array, Array], Array],
        needed: tuple[float, float],
        bounds: tuple[float, float],
    ) -> None:
        """Search at least the `needed` range of u, and never beyond the bounds."""
        low, high = np.clip(needed, *bounds)
        if self._searched[0] > self._searched[1]:
            self._searched = (low, low)
        for side, end in enumerate((low, high)):
            sign = 2 * side - 1
            while sign * (end - (edge := self._searched[side])) > 0:
                width = self._searched[1] - self._searched[0]
                reach = (_GROWTH - 1) * width or max(high - low, 1e-3 * abs(edge))
                far = self._search(capacity, edge, np.clip(edge + sign * reach, *bounds), end)
                self._searched = (min(self._searched[0], far), max(self._searched[1], far))

    def _search(
        self, capacity: Callable[[Array, Array], Array], edge: float, far: float, needed: float
    ) -> float:
        """Returns how far it got. Beyond what is needed, the capacity may not be defined."""
        while abs(far - edge) > abs(needed - edge) * (1 + 1e-3):
            with contextlib.suppress(ValueError, ArithmeticError):
                return self._search(capacity, edge, far, far)
            far = (far + needed) / 2
        far = needed if abs(far - edge) > abs(needed - edge) else far
        low, high = sorted((edge, far))
        found = [self.knots, np.array([edge])]  # A peak may lie across two searches.
        share = (high - low) / max(high - low, self._searched[1] - self._searched[0])
        capacity(self._places[:, :1], np.array([far]))  # If this fails, it does so cheaply.
        for rows, most in _SEARCHES:
            columns = int(share * most) + 4
            x, u = self._places[:, :rows], np.linspace(low, high, columns)
            samples = capacity(x.repeat(columns, axis=1), np.tile(u, x.shape[1]))
            found.append(_knots(samples.reshape(-1, columns), low, high))
        self.knots = np.unique(np.concatenate(found))
        return far

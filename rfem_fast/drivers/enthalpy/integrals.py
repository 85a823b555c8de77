"""∫ m du at many points at once, each with its own range of u, by adaptive Newton–Cotes rules."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ..._errors import ConvergenceError
from ..._kernels import Array

# From the numbers of some points, and a value of u for each.
Capacity = Callable[[Array, Array], Array]

# Simpson's rule serves where the capacity is straight to this share.
_STRAIGHT = 1e-5
# Other pieces are cut into eight, until each is right to this share of its point's integral.
_TOLERANCE = 1e-7
_EIGHTHS = np.linspace(0, 1, 9)[:, None]
_BOOLE = np.array([7, 32, 12, 32, 14, 32, 12, 32, 7]) / 180
_FOURTH_DIFFERENCES = np.diff(np.eye(9), 4, axis=0)
_MOST_PIECES = 2_000_000


class _Pieces(NamedTuple):
    point: Array
    low: Array
    high: Array
    amount: Array

    def where(self, chosen: Array) -> "_Pieces":
        return _Pieces(*(part[chosen] for part in self))


def _sampled(capacity: Capacity, point: Array, low: Array, high: Array, shares: Array) -> Array:
    """The ends are taken just inside, since the capacity may jump at a knot."""
    u = low + shares * (high - low)
    u[0], u[-1] = np.nextafter(low, high), np.nextafter(high, low)
    return capacity(np.tile(point, len(u)), u.ravel()).reshape(u.shape)


def _cut_at(knots: Array, low: Array, high: Array) -> tuple[Array, Array, Array]:
    first = np.searchsorted(knots, low, "right")
    counts = np.maximum(np.searchsorted(knots, high) - first, 0) + 1
    point = np.arange(len(low)).repeat(counts)
    if len(point) == len(low):
        return point, low, high
    after = np.arange(len(point)) - (counts.cumsum() - counts - first)[point]
    padded = np.concatenate([[-np.inf], knots, [np.inf]])
    return point, np.maximum(padded[after], low[point]), np.minimum(padded[after + 1], high[point])


class Integrals:
    """From `starts` to `ends`. `last` is the capacity just short of each end."""

    def __init__(self, capacity: Capacity, knots: Array, starts: Array, ends: Array) -> None:
        self._is_rising, count = ends >= starts, len(starts)
        point, low, high = _cut_at(knots, np.minimum(starts, ends), np.maximum(starts, ends))
        left, middle, right = _sampled(capacity, point, low, high, _EIGHTHS[::4])
        first = np.flatnonzero(np.diff(point, prepend=-1))
        self.last = np.where(self._is_rising, right[np.append(first[1:], 0) - 1], left[first])
        pieces = _Pieces(point, low, high, (left + 4 * middle + right) / 6 * (high - low))
        is_curved = np.abs(left - 2 * middle + right) > _STRAIGHT * (left + middle + right)
        self._pieces = [pieces.where(~is_curved)]
        self._sizes = np.bincount(point, pieces.amount * ~is_curved, count)
        point, low, high, _ = pieces.where(is_curved)
        while len(point):
            point, low, high = self._refine(capacity, point, low, high)
        self.amounts = np.where(self._is_rising, self._sizes, -self._sizes)

    def _refine(
        self, capacity: Capacity, point: Array, low: Array, high: Array
    ) -> tuple[Array, Array, Array]:
        """Keep the pieces that Boole's rule gets right, and return the parts of the others."""
        if len(point) > _MOST_PIECES:
            raise ConvergenceError("the capacity varies too wildly with u to be integrated")
        values = _sampled(capacity, point, low, high, _EIGHTHS)
        widths = high - low
        count = len(self._sizes)
        amounts = _BOOLE @ values * widths
        errors = np.abs(_FOURTH_DIFFERENCES @ values).sum(axis=0) * widths / 100
        sizes = self._sizes + np.bincount(point, amounts, count)
        is_done = (errors <= _TOLERANCE * sizes[point]) | (widths < 32 * np.spacing(np.abs(low)))
        self._pieces.append(_Pieces(point, low, high, amounts).where(is_done))
        self._sizes += np.bincount(point, amounts * is_done, count)
        cuts = low[~is_done] + _EIGHTHS * widths[~is_done]
        return np.tile(point[~is_done], 8), cuts[:-1].ravel(), cuts[1:].ravel()

    def reaching(self, points: Array, shares: Array) -> Array:
        """Roughly the u at which the integrals of these rising `points` have a share below 1."""
        pieces = _Pieces(*map(np.concatenate, zip(*self._pieces, strict=True)))
        pieces = pieces.where(np.isin(pieces.point, points) & (pieces.amount > 0))
        pieces = pieces.where(np.lexsort((pieces.low, pieces.point)))
        parts = pieces.amount / self._sizes[pieces.point]
        totals = parts.cumsum()
        wanted = np.arange(len(points)) + np.where(self._is_rising[points], shares, 1 - shares)
        found = np.minimum(np.searchsorted(totals, wanted), len(totals) - 1)
        _, low, high, _ = pieces.where(found)
        return high - (high - low) * np.clip((totals[found] - wanted) / parts[found], 0, 1)

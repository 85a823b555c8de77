"""Where to take the next pass: Newton's step with a line search, or else Anderson's mixing."""

from collections import deque
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from ..._errors import ConvergenceError
from ..._kernels import Array
from ...sparse.vectors import dot
from ..transient import TransientSystem
from ..vectors import Iterate, combined
from .passes import FORCING, Pass

_DEPTH = 5
# A pass with the whole Jacobian costs as much as this many without it, and leaves about this share
# of the change, since the linear solves are rough.
_NEWTON_COST, _NEWTON_RATE = 3, 0.01
# The rate of the passes is taken to improve by this factor from solve to solve, until it is seen.
_FADING, _LEAST_RATE = 0.9, 0.1
# A linear solve aims at no more than this share of the change that the rate foretells.
_AHEAD = 0.1
# The line search tries these shares of Newton's step. Then the change must fall by the factor
# below before it is tried again.
_SHARES, _PAUSE = (1.0, 0.5, 0.2), 3.0
# Any other step is undone and shortened if it makes the change grow this much.
_MOST_GROWTH, _LEAST_DAMPING = 2.0, 1e-6
# Growth is let pass at so small a change or so short a step, where inexact solves may cause it.
_NEAR, _SHORTEST = 1e-4, 1e-3


class Trial(NamedTuple):
    """An iterate, and the largest change of a pass from there that still counts as progress."""

    around: Iterate
    largest: float = np.inf


class _Anderson:
    """The mix of the last few images whose changes cancel best, after Anderson (1965)."""

    def __init__(self, system: TransientSystem) -> None:
        self._system = system
        self._images: deque[Iterate] = deque(maxlen=_DEPTH)
        self._changes: deque[Array] = deque(maxlen=_DEPTH)

    def add(self, last: Pass) -> None:
        self._images.append(last.image)
        change = last.image.nodal - last.around.nodal
        self._changes.append(np.ascontiguousarray(change[self._system.linear.owned.nodes]))

    def mixed(self) -> Iterate:
        own = np.array([[dot(one, other) for other in self._changes] for one in self._changes])
        gram = self._system.ranks.totals(own)
        if not gram.diagonal().all():
            return self._images[-1]
        scales = 1 / np.sqrt(gram.diagonal())
        unit = gram * scales * scales[:, None] + 1e-10 * np.eye(len(gram))
        weights = scales * np.linalg.solve(unit, scales)
        return combined(weights / weights.sum(), self._images)


class Search:
    """For one solve after another.

    With `seeks_stable`, no step may run against a plain pass, as those to unstable roots do.
    """

    def __init__(self, system: TransientSystem, *, seeks_stable: bool = True) -> None:
        self._system, self._seeks_stable = system, seeks_stable
        # The share of the change that a pass leaves, without the whole Jacobian.
        self._rate = 0.0

    def begin(self, tol: float) -> None:
        self._tol, self._rate = tol, _FADING * self._rate
        self._damping, self._size, self._newton_below = 1.0, np.inf, np.inf
        # What is left of the linear solves' tolerance, once they have proved too rough.
        self._tightening = 1.0
        self.forget()

    def forget(self) -> None:
        """The passes so far say nothing of those to come."""
        self._mixer = _Anderson(self._system)

    def _is_along(self, last: Pass, target: Iterate) -> bool:
        own = self._system.linear.owned.nodes
        step, plain = ((it.nodal - last.around.nodal)[own] for it in (target, last.image))
        return self._system.ranks.total(dot(step, plain)) > 0

    def error(self, last: Pass) -> float:
        """What an accepted pass has left, by the rate at which the changes fall."""
        if self._size < np.inf:
            self._rate = min(last.size / self._size, 1.0)
        return last.change * min(max(2 * self._rate, _LEAST_RATE), 1.0)

    def tolerance(self, last: Pass, loosest: float) -> float:
        """For the next linear solve. It follows a fast rate, after Eisenstat and Walker (1996)."""
        rate = max(self._rate, FORCING) if self._rate else 1.0  # It is zero until it is seen.
        return self._tightening * min(min(_AHEAD * rate, FORCING) * last.change, loosest)

    def _newton_pays(self, change: float) -> bool:
        """While a pass changes u by more than its variation, no tangent can be trusted."""
        left = self._rate**_NEWTON_COST
        return change < 1 and left > _NEWTON_RATE and left * change > self._tol

    def trials(self, last: Pass) -> Iterator[Trial]:
        """From an accepted pass, about which the system still stands, until one is good."""
        self._size, self._damping = last.size, min(4 * self._damping, 1.0)
        if self._system.has_jacobian:  # If the change does not fall, a nearer start is the cure.
            yield Trial(last.image, max(_NEAR / last.change, 1.0) * last.size)
            return
        self._mixer.add(last)
        if self._newton_pays(last.change) and last.size < self._newton_below:
            # The error of the step need not be less than that of the tangent, or than `tol`.
            accuracy = last.size * min(0.03, max(last.change, 0.1 * self._tol / last.change))
            try:
                target = self._system.newton_target(last.image, last.step, accuracy)
            except (ValueError, ConvergenceError):  # The data end right beside the iterate.
                target = None
            if target is not None and self._is_along(last, target):
                self._size = np.inf
                for share in _SHARES:
                    ends = last.around, target
                    yield Trial(combined([1 - share, share], ends), (1 - share / 4) * last.size)
            self._size, self._newton_below = last.size, last.size / _PAUSE
        while self._damping >= _LEAST_DAMPING:
            damping, around = self._damping, last.image
            if damping < 1:
                around = combined([1 - damping, damping], (last.around, last.image))
            elif self._is_along(last, mixed := self._mixer.mixed()) or not self._seeks_stable:
                around = mixed
            largest = max(_MOST_GROWTH, _NEAR / last.change) * last.size
            if damping <= _SHORTEST:  # No step is to blame: the accepted change was too small.
                largest, self._tightening = np.inf, FORCING * self._tightening
            yield Trial(around, largest)
            self._damping /= 2 if damping > 0.1 else 8
            self.forget()

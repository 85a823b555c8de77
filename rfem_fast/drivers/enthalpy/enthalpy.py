"""The enthalpy H = ∫ m du of a capacity m that takes u, at the points of a quadrature rule.

A time step changes H by what comes in, so it cannot jump over a peak of m. Each pass of Newton's
method replaces H by a tangent. Where the new u would store more than the tangent promised, the
next one starts where H has the promised value, as in Swaminathan and Voller (1993). It is the chord
from there to the new u: in a narrow peak a true tangent pins u, and the passes go round in circles.
"""

from collections.abc import Callable, Sequence
from functools import partial, reduce
from operator import iadd
from typing import NamedTuple

import numpy as np

from ..._kernels import Array
from ...forms.coefficients import Coefficient, Sampler
from ...forms.formulas import Formula
from ...forms.integrand import data_rule
from ...forms.state import State
from ...forms.terms.load import load_vector
from ...solvers.monitor import ROUNDING
from ...spaces.evaluation import Evaluator
from ...spaces.quadrature.sampling import Rule, Samples
from ...spaces.space import Space
from ..vectors import Iterate
from .integrals import Integrals
from .melting import Melting
from .peaks import Peaks

# A tangent is followed until H has changed by this many times what it promised.
_MOST_EXCESS = 1.1
# It is taken to promise at least this share of the change, or a zero capacity would never be left.
_LEAST_SHARE = 1e-3
# A slope that changes by this factor has turned, and one below this share of the last is flat.
_TURN, _FLATTEST = 2.0, 1e-6


class Tangent(NamedTuple):
    """u, H and m, at each point of each cell."""

    u: Array
    enthalpy: Array
    capacity: Array

    def at(self, u: Array | float) -> Array:
        return self.enthalpy + self.capacity * (u - self.u)


class Stored(NamedTuple):
    """H at one level in time as its equations had it, and the tangent that they used."""

    enthalpy: Array
    tangent: Tangent | None


class _Material:
    """A callable that takes u, on the cells of a mask or on all."""

    def __init__(self, sampler: Sampler, mask: Array | None, rule: Rule) -> None:
        self.sampler, self.mask = sampler, mask
        cells = np.arange(len(rule.topology.cells), dtype=np.int32)
        self.peaks = Peaks(rule, cells if mask is None else cells[mask])
        function = sampler.function
        self.stated = [function.low, function.high] if isinstance(function, Melting) else []


class Enthalpy:
    """Beyond the state's bounds, m keeps its value at them.

    `stored` gives the values in `space` of the function that an iterate stores, and `weighted`
    gives a field the weight of the geometry.
    """

    def __init__(
        self,
        capacity: Coefficient,
        state: State,
        space: Space,
        stored: Callable[[Iterate], Array],
        weighted: Callable[[Coefficient], Coefficient],
    ) -> None:
        self._given, self._state, self.space, self.rule = capacity, state, space, data_rule(space)
        self._stored, self._weighted = stored, weighted
        self._materials = [
            _Material(sampler, mask, self.rule)
            for sampler, mask in self._given.samplers("u")
            if mask is None or mask.any()
        ]
        self._history: tuple[Array, Sequence[Stored]] | None = None
        self.tangent: Tangent
        # How far the tangent has stopped short of u, and whether it has changed its slope by much.
        self.lag, self.has_turned = 0.0, False
        # The combination of earlier levels that the present solve starts from.
        self.past: Array

    def values(self, nodal: Array) -> Array:
        return self.rule.collect(Evaluator(self.space, nodal, self.rule).values)

    def of(self, iterate: Iterate) -> Array:
        """u at the rule's points."""
        return self.values(self._stored(iterate))

    def field(self, values: Array) -> Coefficient:
        """For this rule alone."""
        return self._weighted(Formula(lambda at: values[at.cells, :, None], self._given))

    def capacity(self, samples: Samples) -> Array:
        """The tangent's, which only this rule has."""
        if np.array_equal(samples.rule.points, self.rule.points):
            return self.tangent.capacity[samples.cells, :, None]
        return self._given(samples)

    def start(self, u: Array) -> Stored:
        zeros = np.zeros_like(u)
        return Stored(zeros, self.moved(Tangent(u, zeros, zeros), u))

    def begin(self, weights: Array, history: Sequence[Stored]) -> None:
        """A solve whose past is this combination of levels. `follow` must come next."""
        self._history = weights, history

    def follow(self, u: Array) -> None:
        """Take the next tangent, at u or on the way there."""
        if self._history is not None:
            (weights, history), self._history = self._history, None
            assert history[-1].tangent is not None
            self.tangent = history[-1].tangent
            self.past = self.combined(weights, history)
        old, self.tangent = self.tangent, self.moved(self.tangent, u, keeps_promise=True)
        self.lag = float(np.sqrt(np.mean((self.tangent.u - u) ** 2)))
        slopes = old.capacity, self.tangent.capacity
        self.has_turned = bool((np.maximum(*slopes) > _TURN * np.minimum(*slopes)).any())

    def surplus(self, u: Array) -> float:
        """The root mean square of the change of u that would store what the tangent has too much.

        Just past the end of a narrow peak, that is far more than u has moved.
        """
        old, new = self.tangent, self.moved(self.tangent, u)
        excess = np.maximum((old.at(u) - new.enthalpy) * np.sign(u - old.u), 0)
        excess[excess < ROUNDING * np.abs(new.enthalpy)] = 0
        slopes = np.maximum(new.capacity, _FLATTEST * old.capacity)
        return float(np.sqrt(np.mean(np.divide(excess, slopes, out=excess, where=excess > 0) ** 2)))

    def steepness(self) -> float:
        """The tangent's greatest slope, over the mean slope of H so far."""
        u, enthalpy, slopes = self.tangent
        size = np.abs(enthalpy).max()
        return float(slopes.max() * np.ptp(u) / size) if size else 0.0

    def combined(self, weights: Array, levels: Sequence[Stored]) -> Array:
        parts = (weight * self._as_of_now(it) for weight, it in zip(weights, levels, strict=True))
        return reduce(iadd, parts)

    def mean_capacity(self, starts: Array, ends: Array) -> Array:
        """Between two values of u at each point."""
        first = self.start(starts).tangent
        assert first is not None
        amounts = self.moved(first, ends).enthalpy
        return np.divide(amounts, ends - starts, out=first.capacity, where=ends != starts)

    def load(self, values: Array) -> Array:
        """Their integrals with the basis functions."""
        return load_vector(self.space, self.field(values))

    def by_cell(self, values: Array) -> Array:
        """Their integrals over the cells."""
        field = self.field(values)
        return self.rule.collect(lambda at: (field(at)[..., 0] * at.weights()).sum(axis=1))

    def _as_of_now(self, level: Stored) -> Array:
        """A capacity that also takes t has another integral at each time."""
        if "t" not in self._given.needs:
            return level.enthalpy
        assert level.tangent is not None
        then = level.tangent
        return level.enthalpy - then.enthalpy + self.moved(self.tangent, then.u).enthalpy

    def archived(self, level: Stored) -> Stored:
        """What later steps need of a level that is no longer the latest."""
        return level if "t" in self._given.needs else level._replace(tangent=None)

    def _of_material(self, material: _Material, x: Array, u: Array) -> Array:
        u = np.clip(u, *self._state.bounds)
        return material.sampler.at_points(x, self._state.time, u)[:, 0]

    def moved(self, old: Tangent, u: Array, *, keeps_promise: bool = False) -> Tangent:
        new, walkers = Tangent(u.copy(), np.empty_like(u), np.empty_like(u)), []
        for material in self._materials:
            own = slice(None) if material.mask is None else material.mask
            needed = min(old.u[own].min(), u[own].min()), max(old.u[own].max(), u[own].max())
            capacity = partial(self._of_material, material)
            material.peaks.cover(capacity, needed, self._state.bounds)
            knots = np.unique([*material.peaks.knots, *material.stated, *self._state.bounds])
            walkers.append((material.mask, partial(_walk, capacity, knots, keeps_promise)))

        def move(at: Samples) -> None:
            is_plain = np.ones(len(at), dtype=bool)
            for mask, walk in walkers:
                own = is_plain.copy() if mask is None else mask[at.cells]
                if len(cells := at.cells[own]):
                    x, is_plain[own] = at.coordinates()[:, own], False
                    start = Tangent(*(part[cells].ravel() for part in old))
                    found = walk(x.reshape(len(x), -1), start, u[cells].ravel())
                    for whole, part in zip(new, found, strict=True):
                        whole[cells] = part.reshape(len(cells), -1)
            if len(cells := at.cells[is_plain]):
                new.capacity[cells] = plain = self._given(self.rule.at(cells))[..., 0]
                new.enthalpy[cells] = old.enthalpy[cells] + plain * (u[cells] - old.u[cells])

        self.rule.map(move)
        return new


def _walk(
    capacity: Callable[[Array, Array], Array],
    knots: Array,
    keeps_promise: bool,
    x: Array,
    old: Tangent,
    u: Array,
) -> Tangent:
    found = Integrals(lambda points, at: capacity(x[:, points], at), knots, old.u, u)
    new = Tangent(u, old.enthalpy + found.amounts, found.last)
    promised, amounts = np.abs(old.capacity * (u - old.u)), np.abs(found.amounts)
    if not (keeps_promise and len(over := np.flatnonzero(amounts > _MOST_EXCESS * promised))):
        return new
    short = found.reaching(over, np.maximum(promised[over] / amounts[over], _LEAST_SHARE))
    start = Tangent(*(part[over] for part in old))
    _, enthalpy, slope = _walk(capacity, knots, False, x[:, over], start, short)
    rise, run = np.abs(new.enthalpy[over] - enthalpy), np.abs(u[over] - short)
    np.divide(rise, run, out=slope, where=(rise > 0) & (run > 0))
    new.u[over], new.enthalpy[over], new.capacity[over] = short, enthalpy, slope
    return new

"""The bounds that the data set on the solution, by the maximum principle.

Each datum reads `rate · u = supply` for a constant u: the reaction and the source, a Robin or
Neumann condition, a total flux. A constant M is an upper bound if it is at least the Dirichlet and
the initial data, and `rate · M ≥ supply` holds everywhere. Lower bounds mirror that. A wrong bound
is worse than none, so a side that cannot be proved is left open. On MPI, all of this is collective.
"""

import contextlib
import dataclasses
from collections.abc import Callable, Iterable
from functools import partial
from typing import NamedTuple

import numpy as np

from .._kernels import Array
from ..forms.coefficients import Coefficient
from ..forms.formulas import Recorded
from ..spaces.quadrature.sampling import Rule, Samples, cell_rule, facet_rule, facet_rule_at
from ..spaces.space import ConformingSpace
from .diffusion import BoundProblem
from .flow import crossing_flows, normal_speeds

# The degree of the rules that integrate the data for linear elements.
_DEGREE = 4
# Data that take u may miss a bound by this share of it, which is their rounding.
_SLACK = 1e-12


class Demands(NamedTuple):
    """A lower bound must lie in [floor, low], and an upper one in [high, ceiling]."""

    low: float = np.inf
    high: float = -np.inf
    floor: float = -np.inf
    ceiling: float = np.inf
    has_negative_rate: bool = False


def _merged(parts: Iterable[Demands]) -> Demands:
    low, high, floor, ceiling, negative = zip(Demands(), *parts, strict=True)
    return Demands(min(low), max(high), max(floor), min(ceiling), any(negative))


def _of_values(values: Array) -> Demands:
    return Demands(float(values.min(initial=np.inf)), float(values.max(initial=-np.inf)))


def _of_balance(rate: Array | float, supply: Array) -> Demands:
    rate, supply = np.broadcast_arrays(rate, supply)
    with np.errstate(all="ignore"):
        levels = supply / rate
    if (rate > 0).all():
        return _of_values(levels)
    repelling, unchecked = levels[rate < 0], supply[rate == 0]
    return _of_values(levels[rate > 0])._replace(
        floor=np.inf if (unchecked < 0).any() else float(repelling.max(initial=-np.inf)),
        ceiling=-np.inf if (unchecked > 0).any() else float(repelling.min(initial=np.inf)),
        has_negative_rate=len(repelling) > 0,
    )


class _Balance(NamedTuple):
    """`carried` is what the flow adds to the rate."""

    supply: Coefficient
    rate: Coefficient | None
    carried: Callable[[Samples], Array] | None
    rule: Rule
    half_facets: Array | None

    @property
    def needs(self) -> frozenset[str]:
        return self.supply.needs | (self.rate.needs if self.rate else frozenset())

    def demands(self) -> Demands:
        def sampled(at: Samples) -> Demands:
            rate = 0.0 if self.rate is None else self.rate(at)
            return _of_balance(
                rate if self.carried is None else rate + self.carried(at), self.supply(at)
            )

        return _merged(self.rule.map(sampled, self.half_facets))


class MaximumPrinciple:
    """It remembers the data of all times at which it has been asked."""

    def __init__(self, problem: BoundProblem) -> None:
        self._problem, self._ranks = problem, problem.domain.ranks
        # What the solution certainly takes, and all that is known.
        self.taken = self._demands = Demands()
        self._balances, self._recorded = self._list_balances()
        self._time: object = object()
        self._verified: dict[float, tuple[object, float]] = {}
        velocity, wells = problem.velocity, problem.point_sources
        flow_counts = problem.dilution is not None or not problem.transports_constants
        others = [problem.dirichlet, wells, velocity if flow_counts else None]
        own = frozenset[str]().union(*(it.needs for it in others if it))
        takes_u = any("u" in it.needs for it in self._balances)
        takes_t = "t" in own or any("t" in it.needs for it in self._balances)
        flags = np.any(self._ranks.gathered(("u" in own, takes_u, takes_t)), axis=0)
        self._is_in_doubt, self.has_data_in_u, self._takes_time = map(bool, flags)

    def _list_balances(self) -> tuple[list[_Balance], Recorded | None]:
        """A source that is `Recorded` need not be sampled again, if its rate is a constant."""
        problem, given, topology = self._problem, self._problem.given, self._problem.topology
        balances, velocity = [], given.velocity
        for _, half_facets, data, transfer, is_total in problem.given_natural:
            inflow = None
            if is_total and velocity is not None:
                inflow = partial(lambda w, at: -normal_speeds(at, w)[..., None], velocity)
            balances.append(
                _Balance(data, transfer, inflow, facet_rule(topology, _DEGREE), half_facets)
            )
        if problem.dilution is None and given.reaction.is_constant:
            if problem.recorded_source is not None:
                return balances, problem.recorded_source
            if given.source.is_constant:
                rule, first = cell_rule(topology, 0), np.zeros(1, dtype=np.int32)
                return [*balances, _Balance(given.source, given.reaction, None, rule, first)], None
        varies = given.source.varies or given.reaction.varies or problem.dilution is not None
        dilution = None if problem.dilution is None else self._dilution
        rule = cell_rule(topology, _DEGREE * varies)
        return [*balances, _Balance(given.source, given.reaction, dilution, rule, None)], None

    def _dilution(self, at: Samples) -> Array:
        assert self._problem.dilution is not None
        rate = self._problem.dilution(at)
        return (
            rate / at.circumferences()[..., None] if self._problem.statement.axisymmetric else rate
        )

    def _gathered(self, sample: Callable[[], Iterable[Demands]]) -> Demands:
        with self._ranks.together():
            own = _merged(sample())
        return _merged(self._ranks.gathered(own))

    def include(self, field: Coefficient, *, is_taken: bool) -> None:
        """Initial data, or if not `is_taken` the start of an iteration."""
        topology = self._problem.topology
        corners = topology.cell_type.corners

        def sample() -> Iterable[Demands]:
            at_corners = Rule(topology, corners[None], np.ones(len(corners)), False)
            yield from at_corners.map(lambda at: _of_values(field(at)))
            with contextlib.suppress(ValueError):  # A method that needs these points says so.
                yield from cell_rule(topology, _DEGREE * field.varies).map(
                    lambda at: _of_values(field(at))
                )

        found = self._gathered(sample)
        self._demands = _merged([self._demands, found])
        if is_taken:
            self.taken = _merged([self.taken, found])

    def _dirichlet_data(self) -> Iterable[Demands]:
        topology, dirichlet = self._problem.topology, self._problem.dirichlet
        if "u" in dirichlet.needs:
            return
        corners, linear = topology.cell_type.side.corners, ConformingSpace(topology, 1)
        yield _of_values(dirichlet.data(facet_rule_at(topology, corners, np.ones(len(corners)))))
        yield from (_of_values(part.values(linear)) for part in dirichlet.inner)
        if dirichlet.varies:
            with contextlib.suppress(ValueError):  # A method that needs these points says so.
                yield _of_values(dirichlet.data(facet_rule(topology, _DEGREE)))

    def _other_data(self) -> Iterable[Demands]:
        problem = self._problem
        yield from (it.demands() for it in self._balances if "u" not in it.needs)
        if problem.point_sources and len(problem.point_sources.places):
            yield _of_balance(0.0, problem.point_sources.strengths())
        if problem.is_conservative:  # ∇·(wu) has the further rate ∇·w.
            sources = problem.flow_sources
            yield _of_balance(np.array([sources.has_sources, -sources.has_sinks]), np.zeros(2))

    def _compares(self) -> bool:
        """Whether a steady problem with a negative rate still has a comparison principle.

        It has if its adjoint has a maximum principle: nothing feeds u in proportion to itself.
        """
        problem = self._problem
        assert problem.velocity is not None
        is_plain = problem.statement.convection in (None, "advective")
        if is_plain and problem.flow_sources.has_sources:
            return False
        flows = crossing_flows(problem, problem.velocity, problem.open_half_facets)
        return not self._ranks.any((flows < 0).any())

    def _take_data(self) -> None:
        problem = self._problem
        constrained = self._gathered(self._dirichlet_data)
        self.taken = _merged([self.taken, constrained])
        if not self._is_in_doubt and not self._is_open():
            self._demands = _merged([self._demands, constrained, self._gathered(self._other_data)])
        if self._demands.has_negative_rate and problem.state.time is None:
            self._is_in_doubt |= not self._compares()

    def _is_open(self) -> bool:
        return self._demands.floor == np.inf and self._demands.ceiling == -np.inf

    def _at_level(self, level: float) -> Demands:
        """Of the data that take u, where u is this constant."""
        state = dataclasses.replace(
            self._problem.state, solution=lambda _: np.full((1, 1, 1), level)
        )

        def sample() -> Iterable[Demands]:
            try:
                for it in self._balances:
                    if "u" in it.needs:
                        rate = it.rate and it.rate.at(state)
                        yield it._replace(supply=it.supply.at(state), rate=rate).demands()
            except (ValueError, ArithmeticError):  # The data are not defined there.
                yield Demands(floor=np.inf, ceiling=-np.inf)

        return self._gathered(sample)

    def _proved(self, sign: float, level: float, limit: float) -> float:
        """An upper bound on `sign · u`, from `level` up to `limit`, or infinity."""
        if not (np.isfinite(level) and level <= limit):
            return np.inf
        if not self.has_data_in_u:
            return level
        moment, known = self._verified.get(sign, (None, -np.inf))
        if known == np.inf or (moment == self._time and level <= known):
            return known if known <= limit else np.inf
        level = max(level, known)
        # Try the level, then the one that the data settle at, and then zero.
        for _ in range(3):
            found = self._at_level(sign * level)
            least, most = (found.high, found.ceiling) if sign > 0 else (-found.low, -found.floor)
            if least - _SLACK * abs(level) <= level <= min(most, limit):
                break
            if (further := least if least > level else 0.0) <= level:
                level = np.inf
                break
            level = further
        else:
            level = np.inf
        self._verified[sign] = self._time, level
        return level

    def bounds(self) -> tuple[float, float]:
        """For all times up to the problem's present one. An open side is infinite."""
        problem = self._problem
        if self._time != (time := problem.state.time if self._takes_time else None):
            self._time = time
            self._take_data()
        if self._is_in_doubt or problem.springs is not None:
            return -np.inf, np.inf
        if (source := self._recorded) is not None:
            rate = problem.given.reaction.on_cells(np.zeros(1, dtype=np.int32)).item()
            found = self._gathered(lambda: [_of_balance(rate, source.extremes())])
            self._demands = _merged([self._demands, found])
        low, high, floor, ceiling, _ = self._demands
        return 0.0 - self._proved(-1.0, -low, -floor), self._proved(1.0, high, ceiling)

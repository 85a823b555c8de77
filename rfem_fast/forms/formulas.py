"""Fields that are made of others: on a ring, and linearised in u."""

import threading
from collections.abc import Callable, Iterator
from itertools import chain

import numpy as np

from .._kernels import Array
from ..spaces.quadrature.sampling import Samples
from .coefficients import Coefficient, Sampler
from .state import State


class Formula(Coefficient):
    """It needs what its `parts` need, and varies if one of them does."""

    def __init__(
        self,
        formula: Callable[[Samples], Array],
        *parts: Coefficient,
        vanishes: Callable[[], bool] = bool,
    ) -> None:
        self._formula, self._parts, self._vanishes = formula, parts, vanishes
        self.needs = frozenset[str]().union(*(part.needs for part in parts))

    @property
    def varies(self) -> bool:
        return any(part.varies for part in self._parts)

    @property
    def is_constant(self) -> bool:
        return False

    def __str__(self) -> str:
        return "a formula"

    def samplers(self, name: str) -> Iterator[tuple[Sampler, Array | None]]:
        return chain.from_iterable(part.samplers(name) for part in self._parts)

    @property
    def is_zero(self) -> bool:
        return self._vanishes()

    def __call__(self, samples: Samples, perturbed: bool = False) -> Array:
        return self._formula(samples)


class Axisymmetric(Formula):
    """A field times 2πx. With such data, the plane equation is the axisymmetric one."""

    def __init__(self, field: Coefficient) -> None:
        def weighted(samples: Samples) -> Array:
            return field(samples) * samples.circumferences()[..., None]

        super().__init__(weighted, field, vanishes=lambda: field.is_zero)

    @property
    def varies(self) -> bool:
        return True


class Scaled(Formula):
    """A field on facets, times one factor or one for each half-facet."""

    def __init__(self, field: Coefficient, factors: Array | float) -> None:
        super().__init__(field, field, vanishes=lambda: field.is_zero)
        self._field, self._factors = field, np.asarray(factors)

    def at(self, state: State) -> Coefficient:
        return Scaled(self._field.at(state), self._factors)

    def __call__(self, samples: Samples, perturbed: bool = False) -> Array:
        factors = self._factors[samples.items, None, None] if self._factors.ndim else self._factors
        return factors * self._field(samples, perturbed)


class Recorded(Formula):
    """A scalar field that notes the extremes of all its samples, which spares sampling it twice."""

    def __init__(self, field: Coefficient) -> None:
        self._seen: list[float] = []
        noting = threading.Lock()

        def noted(samples: Samples) -> Array:
            values = field(samples)
            ends = [values.min(), values.max()]
            with noting:
                self._seen = [min(self._seen + ends), max(self._seen + ends)]
            return values

        super().__init__(noted, field)

    def extremes(self) -> Array:
        """The least and the greatest value so far, or nothing."""
        return np.array(self._seen)


def total(*fields: Coefficient | None) -> Coefficient | None:
    parts = [field for field in fields if field is not None]
    if len(parts) < 2:
        return next(iter(parts), None)

    def summed(samples: Samples) -> Array:
        return sum((part(samples) for part in parts if not part.is_zero), np.zeros((1, 1, 1)))

    return Formula(summed, *parts, vanishes=lambda: all(part.is_zero for part in parts))


def derivative(field: Coefficient | None, state: State, samples: Samples) -> Array:
    """With respect to u, by a finite difference."""
    if field is None or "u" not in field.needs:
        return np.zeros((1, 1, 1))
    assert state.solution is not None
    return (field(samples, perturbed=True) - field(samples)) / state.difference_steps(
        state.solution(samples)
    )


def signed_slope(
    supply: Coefficient, rate: Coefficient | None, state: State, samples: Samples
) -> Array:
    """The derivative of `rate · u − supply`, less the rate."""
    assert state.solution is not None
    slopes = -derivative(supply, state, samples)
    if rate is not None and "u" in rate.needs:
        slopes = slopes + derivative(rate, state, samples) * state.solution(samples)
    return slopes


def slope(supply: Coefficient, rate: Coefficient | None, state: State) -> Coefficient | None:
    """What Newton's method adds to the rate in `rate · u − supply`, if either depends on u.

    A negative slope is left out, so that the matrix stays definite.
    """
    parts = [part for part in (supply, rate) if part is not None]
    if not any("u" in part.needs for part in parts):
        return None
    return Formula(lambda at: np.maximum(signed_slope(supply, rate, state, at), 0), *parts)


def times_solution(field: Coefficient, state: State) -> Coefficient:
    def product(samples: Samples) -> Array:
        assert state.solution is not None
        return field(samples) * state.solution(samples)

    return Formula(product, field)


def capacity_in_force(given: Coefficient, state: State) -> Coefficient:
    return Formula(
        lambda samples: (state.capacity or given)(samples),
        given,
        vanishes=lambda: state.capacity is None and given.is_zero,
    )


def times_shift(field: Coefficient, state: State) -> Coefficient:
    return Formula(
        lambda samples: state.shift * field(samples),
        field,
        vanishes=lambda: state.shift == 0 or field.is_zero,
    )


def component(field: Coefficient, axis: int) -> Coefficient:
    return Formula(lambda at: field(at)[..., axis, None], field, vanishes=lambda: field.is_zero)


def stacked(*parts: Coefficient) -> Coefficient:
    """Scalar fields as the components of one."""
    return Formula(lambda at: np.dstack(np.broadcast_arrays(*(it(at) for it in parts))), *parts)


def negated(field: Coefficient) -> Coefficient:
    return Formula(lambda at: -field(at), field, vanishes=lambda: field.is_zero)

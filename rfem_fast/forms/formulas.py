"""Fields that are made of others: on a ring, and linearised in u."""

from collections.abc import Callable
from functools import partial

import numpy as np

from .._kernels import Array
from ..spaces.quadrature.sampling import Samples
from .coefficients import Field
from .state import State


class Formula(Field):
    """It needs what its `parts` need, and varies if one of them does."""

    def __init__(
        self,
        formula: Callable[[Samples], Array],
        *parts: Field,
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

    @property
    def is_zero(self) -> bool:
        return self._vanishes()

    def __call__(self, samples: Samples, nudge: float = 0.0) -> Array:
        return self._formula(samples)


class OnRing(Formula):
    """A field times 2πx. With such data, the plane equation is the axisymmetric one."""

    def __init__(self, field: Field) -> None:
        def weighted(samples: Samples) -> Array:
            return field(samples) * samples.circumferences()[..., None]

        super().__init__(weighted, field, vanishes=lambda: field.is_zero)

    @property
    def varies(self) -> bool:
        return True


def total(*fields: Field | None) -> Field | None:
    parts = [field for field in fields if field is not None]
    if len(parts) < 2:
        return next(iter(parts), None)

    def summed(samples: Samples) -> Array:
        return sum((part(samples) for part in parts if not part.is_zero), np.zeros((1, 1, 1)))

    return Formula(summed, *parts, vanishes=lambda: all(part.is_zero for part in parts))


def _slope(supply: Field, rate: Field | None, state: State, samples: Samples) -> Array:
    assert state.solution is not None
    u = state.solution(samples)
    rise = np.zeros((1, 1, 1))
    if "u" in supply.needs:
        rise = supply(samples) - supply(samples, state.nudge)
    if rate is not None and "u" in rate.needs:
        rise = rise + (rate(samples, state.nudge) - rate(samples)) * u
    return np.maximum(rise / state.nudge, 0)


def slope(supply: Field, rate: Field | None, state: State) -> Field | None:
    """What Newton's method adds to the rate in `rate · u − supply`, if either depends on u.

    A negative slope is left to the fixed-point iteration, so that the matrix stays definite.
    """
    parts = [part for part in (supply, rate) if part is not None]
    if not any("u" in part.needs for part in parts):
        return None
    return Formula(partial(_slope, supply, rate, state), *parts)


def times_solution(field: Field, state: State) -> Field:
    def product(samples: Samples) -> Array:
        assert state.solution is not None
        return field(samples) * state.solution(samples)

    return Formula(product, field)


def times_shift(field: Field, state: State) -> Field:
    return Formula(
        lambda samples: state.shift * field(samples),
        field,
        vanishes=lambda: state.shift == 0 or field.is_zero,
    )

"""Sums and multiples of functions and of flows."""

from abc import ABC, abstractmethod
from numbers import Real
from typing import Any, TypeVar

import numpy as np

from .._errors import require_number
from ..mesh.domain import Domain
from .hct.function import CloughTocherFunction
from .nodal import NodalFunction
from .space import BrokenSpace, ConformingSpace

Self = TypeVar("Self", bound="Linear")


class Linear(ABC):
    """The operators of a vector space, from two methods."""

    # So that a NumPy number on the left leaves the work to us.
    __array_ufunc__ = None

    @abstractmethod
    def _times(self: Self, factor: float) -> Self: ...

    @abstractmethod
    def _plus(self: Self, other: Any) -> Self:
        """NotImplemented for a thing of another kind."""

    def __mul__(self: Self, factor: float) -> Self:
        if not isinstance(factor, Real):
            return NotImplemented
        return self._times(require_number("a factor", factor))

    def __rmul__(self: Self, factor: float) -> Self:
        return self.__mul__(factor)

    def __truediv__(self: Self, divisor: float) -> Self:
        return self.__mul__(1 / float(divisor)) if isinstance(divisor, Real) else NotImplemented

    def __neg__(self: Self) -> Self:
        return self._times(-1.0)

    def __add__(self: Self, other: Any) -> Self:
        return self._plus(other)

    def __radd__(self: Self, other: Any) -> Self:
        return self._plus(other)

    def __sub__(self: Self, other: Any) -> Self:
        difference = self._times(-1.0)._plus(other)
        return difference if difference is NotImplemented else difference._times(-1.0)

    def __rsub__(self: Self, other: Any) -> Self:
        return self._times(-1.0)._plus(other)


def constant_term(other: Any, shape: tuple[int, ...]) -> Any:
    """A number, or a vector of this shape, as an array. None for all else. Zero has every shape."""
    if not isinstance(other, Real | tuple | list | np.ndarray) or isinstance(other, bool):
        return None
    term = np.asarray(other)
    if term.dtype.kind not in "iuf" or not np.isfinite(term).all():
        raise ValueError(f"only finite numbers can be added to a field, not {other!r}")
    if term.shape != shape and (term.ndim or term):
        wanted = f"a vector of {shape[0]} numbers" if shape else "one number"
        raise ValueError(f"this field can be added to {wanted}, not to {other!r}")
    return term.astype(float)


def require_one_mesh(first: Domain, second: Domain, on_rings: tuple[bool, bool]) -> None:
    if first.ranks.any(not first.topology.has_cells_of(second.topology)):
        raise ValueError(
            "only fields on the same mesh can be added. For others, write a function such as "
            "`lambda x: a(x) + b(x)`"
        )
    if on_rings[0] != on_rings[1]:
        raise ValueError("an axisymmetric field cannot be added to a plane one")


def summed(first: NodalFunction, second: NodalFunction) -> NodalFunction:
    """In their own space if they share one, and otherwise in the least that holds both."""
    require_one_mesh(first.domain, second.domain, (first.on_ring, second.on_ring))
    if first.values.shape[1:] != second.values.shape[1:]:
        raise ValueError("a vector Function cannot be added to a scalar one")
    if first.layout == second.layout:
        return first.with_coefficients(first.coefficients + second.coefficients)
    if isinstance(first, CloughTocherFunction) or isinstance(second, CloughTocherFunction):
        raise ValueError("a plate's deflection can only be added to another, or to a number")
    is_continuous = all(
        isinstance(it, ConformingSpace) and len(it.topology.partings) == 0
        for it in (first.space, second.space)
    )
    kind = ConformingSpace if is_continuous else BrokenSpace
    space = kind(first.domain.topology, max(first.degree, second.degree))
    values = first.values_in(space) + second.values_in(space)
    return type(first)(first.domain, space, values, first.on_ring)

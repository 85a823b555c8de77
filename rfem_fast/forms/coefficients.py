"""A coefficient bound to a mesh: checked, and ready to be sampled at quadrature points."""

from __future__ import annotations

import copy
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass
from enum import Enum
from itertools import chain
from numbers import Real
from typing import Any, NamedTuple, TypeAlias

import numpy as np
from numpy.typing import ArrayLike

from .._errors import describe_point, describe_some, real_array
from .._kernels import Array, kernel
from ..mesh.domain import Domain
from ..mesh.regions import ELSEWHERE, describe_where
from ..spaces.callables import call_at, wanted_names
from ..spaces.function import Function, nodal_of
from ..spaces.quadrature.sampling import Rule, Samples
from ..spaces.vector_field import VectorField, domain_of_field, on_own_cells
from .state import OnOwnCells, State

CoefficientLike: TypeAlias = ArrayLike | Callable[..., Any] | Mapping[Any, Any]


class Kind(Enum):
    """What values a coefficient may take, as its errors word it."""

    SCALAR = "a number"
    NON_NEGATIVE = "non-negative"
    POSITIVE = "positive"
    RATIO = "above −1 and at most 0.5"
    COMPRESSIBLE = "above −1 and below 0.5"
    VECTOR = "a vector"
    ANY = "a number, a vector or a matrix"
    DEFINITE = "symmetric positive definite"
    DEFINITE_OR_ZERO = "symmetric positive definite, or zero"

    def shapes(self, dimension: int) -> list[tuple[int, ...]]:
        if self is Kind.VECTOR:
            return [(dimension,)]
        if self in (Kind.ANY, Kind.DEFINITE, Kind.DEFINITE_OR_ZERO):
            return [(), (dimension,), (dimension, dimension)]
        return [()]


@kernel
def _first_indefinite(tensors: Array, zero_allowed: bool) -> int:
    dimension = tensors.shape[1]
    work = np.empty((dimension, dimension))
    for item in range(len(tensors)):
        size = 0.0
        for row in range(dimension):
            for column in range(dimension):
                work[row, column] = tensors[item, row, column]
                size = max(size, abs(work[row, column]))
        if size == 0 and zero_allowed:
            continue
        for pivot in range(dimension):
            if work[pivot, pivot] <= 1e-15 * abs(tensors[item, pivot, pivot]):
                return item
            for row in range(pivot + 1, dimension):
                if abs(tensors[item, row, pivot] - tensors[item, pivot, row]) > 1e-10 * size:
                    return item
                for column in range(pivot + 1, dimension):
                    work[row, column] -= work[row, pivot] / work[pivot, pivot] * work[pivot, column]
    return -1


def _checked(name: str, kind: Kind, values: Array, place: Callable[[int], str]) -> Array:
    """Rows of values, flattened to 1, d or d² components."""
    rows = values.reshape(len(values), -1)
    if not np.isfinite(rows).all():
        raise ValueError(
            f"{name} is NaN or infinite{place(int(np.isfinite(rows).all(axis=1).argmin()))}"
        )
    if kind in (Kind.SCALAR, Kind.VECTOR, Kind.ANY):
        return rows
    if values.ndim == 2:
        values = values[:, :, None] * np.eye(values.shape[1])
    zero_allowed = kind not in (Kind.DEFINITE, Kind.POSITIVE)
    if values.ndim == 3:
        bad = _first_indefinite(values, zero_allowed)
    else:
        wrong = values < 0 if zero_allowed else values <= 0
        if kind in (Kind.RATIO, Kind.COMPRESSIBLE):
            wrong = (values <= -1) | (values > 0.5 if kind is Kind.RATIO else values >= 0.5)
        bad = wrong.argmax() if wrong.any() else -1
    if bad >= 0:
        raise ValueError(f"{name} must be {kind.value}, but is {values[bad].tolist()}{place(bad)}")
    return values.reshape(len(values), -1)


def as_tensors(values: Array, dimension: int) -> Array:
    """Widen multiples of the identity, with 1 component, to d² components."""
    return values * np.eye(dimension).ravel() if values.shape[-1] == 1 else values


def apply_diffusion(diffusion: Array, vectors: Array) -> Array:
    """A·v for sampled tensors (n, q, 1 or d²) and vectors (n, q, d); axes may broadcast."""
    if diffusion.shape[-1] == 1:
        return diffusion * vectors
    tensors = diffusion.reshape(*diffusion.shape[:-1], vectors.shape[-1], -1)
    return np.einsum("...ab,...b->...a", tensors, vectors)


def _same(first: Any, second: Any) -> bool:
    return first is second or (not callable(first) and np.array_equal(first, second))


def _checked_samples(name: str, kind: Kind, values: Array, samples: Samples) -> Array:
    """From one value for each point to the shape (n, q, components)."""

    def place(index: int) -> str:
        x = samples.coordinates()
        return f" at x = {describe_point(x.reshape(len(x), -1)[:, index])}"

    return _checked(name, kind, values, place).reshape(len(samples), len(samples.rule.weights), -1)


class Product(NamedTuple):
    """Two scalar coefficients, as one."""

    first: Any
    second: Any


@dataclass
class Sampler:
    """A user's callable of x, or with `needs` None one of our own that takes samples."""

    name: str
    kind: Kind
    function: Callable[..., Any]
    needs: frozenset[str] | None

    def __call__(self, samples: Samples, state: State, perturbed: bool) -> Array:
        shapes = self.kind.shapes(samples.rule.topology.dimension)
        if self.needs is None:
            values = self.function(samples).reshape(-1, *shapes[0])
            return _checked_samples(self.name, self.kind, values, samples)
        x, u = samples.coordinates(), None
        if "u" in self.needs and state.solution is not None:
            u = np.broadcast_to(state.solution(samples)[..., 0], x.shape[1:]).ravel()
            u = u + (state.difference_steps(u) if perturbed else 0.0)
        values = self.at_points(x.reshape(len(x), -1), state.time, u)
        return values.reshape(len(samples), len(samples.rule.weights), -1)

    def at_points(self, x: Array, time: float | None, u: Array | None) -> Array:
        """Checked values (n, components) of a user's callable, for x of shape (d, n)."""
        needs, named = self.needs or (), dict[str, Any]()
        if "t" in needs:
            if time is None:
                raise ValueError(f"{self.name} takes the time t, which only evolve gives")
            named["t"] = time
        if "u" in needs:
            if u is None:
                raise ValueError(f"{self.name} takes the solution u, which is not known here")
            named["u"] = u
        values = call_at(self.name, self.function, x, self.kind.shapes(len(x)), **named)
        return _checked(
            self.name, self.kind, values, lambda point: f" at x = {describe_point(x[:, point])}"
        )


@dataclass
class _Factors:
    first: Coefficient
    second: Coefficient

    def __call__(self, samples: Samples, state: State, perturbed: bool) -> Array:
        return self.first.at(state)(samples, perturbed) * self.second.at(state)(samples, perturbed)


class Coefficient:
    """A constant or one value for each cell, overlaid by callables on some or all cells.

    Those may take "t" or "u", as `needs` says, and get them from the `state`.
    """

    needs = frozenset[str]()

    def __init__(
        self, name: str, value: Any, kind: Kind, domain: Domain, state: State | None = None
    ) -> None:
        self._name, self._kind, self._domain, self._state = name, kind, domain, state or State()
        self._shapes = kind.shapes(domain.dimension)
        self._callables: list[Sampler | _Factors] = []
        self._callable_of_cell: Array | None = None
        if isinstance(value, Product):
            factors = _Factors(*(Coefficient(name, part, kind, domain) for part in value))
            self._callables.append(factors)
            self.needs, self._table = factors.first.needs | factors.second.needs, np.zeros((1, 1))
        elif callable(value):
            self._callables.append(self._sampler(name, value))
            self._table = np.zeros((1, 1))
        elif isinstance(value, Mapping):
            self._table = self._by_subdomain(value)
        else:
            self._table = self._tabulated(name, value)
        traits = np.array([len(self._table) > 1, self._table.any()])
        is_cellwise = not (callable(value) or isinstance(value, Real))
        # A rank's own cells may all have one value, or none.
        self._has_rows, self._has_values = domain.ranks.totals(traits) if is_cellwise else traits

    def __str__(self) -> str:
        is_number = not self.varies and self._table.size == 1
        names = ", ".join(["x", *sorted(self.needs)])
        return f"{self._table.item():.8g}" if is_number else f"a function of {names}"

    def at(self, state: State) -> Coefficient:
        other = copy.copy(self)
        other._state = state
        return other

    def on(self, rule: Rule, items: Array | None = None) -> Array:
        """The values (n, q) of a scalar field."""
        points = len(rule.weights)
        values = rule.collect(
            lambda at: np.broadcast_to(self(at)[..., 0], (len(at), points)), items
        )
        return values.reshape(-1, points)

    @property
    def varies(self) -> bool:
        """Whether it may vary within a cell."""
        return bool(self._callables)

    @property
    def is_constant(self) -> bool:
        """Whether it has one value on the whole mesh."""
        return not self.varies and not self._has_rows

    @property
    def is_zero(self) -> bool:
        return not self.varies and not self._has_values

    def samplers(self, name: str) -> Iterator[tuple[Sampler, Array | None]]:
        """The callables that take "t" or "u", each with a mask of its cells, or None for all."""
        for index, part in enumerate(self._callables):
            if isinstance(part, _Factors):
                yield from chain(part.first.samplers(name), part.second.samplers(name))
            elif name in (part.needs or ()):
                owners = self._callable_of_cell
                yield part, None if owners is None else owners == index

    def on_cells(self, cells: Array) -> Array:
        """Values (n or 1, components) of a field that does not vary within cells."""
        return self._table if len(self._table) == 1 else self._table.take(cells, axis=0)

    def __call__(self, samples: Samples, perturbed: bool = False) -> Array:
        """Values (n, q, components), at u or a `perturbed` u. Either of n and q may be 1."""
        if not self.varies:
            values = self.on_cells(samples.cells)
            return values.reshape(len(values), 1, -1)
        if self._callable_of_cell is None:
            return self._callables[0](samples, self._state, perturbed)
        owners = self._callable_of_cell[samples.cells]
        parts = [
            (
                chosen := owners == owner,
                self._callables[owner](
                    samples.rule.at(samples.items[chosen]), self._state, perturbed
                )
                if owner >= 0
                else self.on_cells(samples.cells[chosen])[:, None],
            )
            for owner in np.unique(owners)
        ]
        return self._merged((len(samples), len(samples.rule.weights)), parts)

    def _merged(self, shape: tuple[int, ...], parts: list[tuple[Array, Array]]) -> Array:
        dimension = self._domain.dimension
        result = np.zeros((*shape, max((part.shape[-1] for _, part in parts), default=1)))
        for chosen, part in parts:
            result[chosen] = as_tensors(part, dimension) if result.shape[-1] > dimension else part
        return result

    def _sampler(self, name: str, function: Callable[..., Any]) -> Sampler:
        domain, topology, home = self._domain, self._domain.topology, None
        if isinstance(function, Function):
            nodal = nodal_of(function)
            fits = nodal.values.shape[1:] == self._shapes[0]
            if fits and (here := nodal.on_cells_of(domain)):
                return Sampler(name, self._kind, OnOwnCells(here), None)
            if (home := nodal.domain).dimension != topology.dimension:
                raise ValueError(
                    f"{name} is a field on a {nodal.domain.dimension}D mesh, and this mesh is "
                    f"{topology.dimension}D. Write a function that maps the points"
                )
        if isinstance(function, VectorField):
            if self._kind is Kind.VECTOR and (own := on_own_cells(function, domain)):
                return Sampler(name, self._kind, own, None)
            home = domain_of_field(function)
        if home is not None and home.ranks.count > 1:
            raise ValueError(
                f"{name} is a field of another mesh on several ranks, which is not supported"
            )
        self.needs |= (needs := wanted_names(function))
        return Sampler(name, self._kind, function, needs)

    def _tabulated(self, name: str, value: Any) -> Array:
        """One row for a constant, or one for each cell in the topology's order."""
        values = np.array(real_array(name, value), order="C")
        count = self._domain.cell_count
        if self._kind is Kind.VECTOR and values.ndim == 0 and values == 0:
            values = np.zeros(self._domain.dimension)
        order = self._domain.rows_of_cell_array(len(values)) if values.ndim else None
        per_cell = order is not None and values.shape[1:] in self._shapes
        # On a mesh of d cells, d numbers are one for each cell and a d × d table is a tensor.
        if values.shape in self._shapes and not (per_cell and values.shape == (count,)):
            return _checked(name, self._kind, values[None], lambda _: "")
        if order is None or not per_cell:
            constant = " or ".join(map(str, self._shapes))
            raise ValueError(
                f"{name} has shape {values.shape}; a constant needs shape {constant}, and a "
                f"cell array one such entry for each of the {count} cells"
            )
        rows = _checked(name, self._kind, values, lambda cell: f" in cell {cell}")
        return rows.take(order, axis=0)

    def _by_subdomain(self, values: Mapping[Any, Any]) -> Array:
        domain, topology = self._domain, self._domain.topology
        entries = sorted(values.items(), key=lambda entry: entry[0] is ELSEWHERE)
        entry_of_cell = np.full(len(topology.cells), -1, dtype=np.int32)
        self._callable_of_cell = entry_of_cell.copy()
        parts = []
        for index, (where, value) in enumerate(entries):
            name = f"{self._name} in {describe_where(where)}"
            if where is ELSEWHERE:
                cells = np.flatnonzero(entry_of_cell < 0)
            else:
                cells = topology.internal_cells[domain.select_cells(where)]
            earlier = entry_of_cell[cells]
            for other in np.unique(earlier[earlier >= 0]):
                if not _same(entries[other][1], value):
                    raise ValueError(
                        f"{self._name} is given twice, for {describe_where(entries[other][0])} "
                        f"and for {describe_where(where)}, in "
                        f"{topology.describe_cells(cells[earlier == other])}"
                    )
            entry_of_cell[cells] = index
            if callable(value):
                self._callable_of_cell[cells] = len(self._callables)
                self._callables.append(self._sampler(name, value))
            else:
                table = self._tabulated(name, value)
                parts.append((cells, table if len(table) == 1 else table[cells]))
        if (missing := entry_of_cell < 0).any():
            by_user = missing[topology.internal_cells]
            names = [repr(key) for key, cells in domain.subdomains.items() if by_user[cells].any()]
            region = f"the subdomain {describe_some(names)}" if names else "cells of no subdomain"
            raise ValueError(
                f"{self._name} has no value for {region}: "
                f"{topology.describe_cells(np.flatnonzero(missing))}"
            )
        return self._merged(entry_of_cell.shape, parts)


class Datum(NamedTuple):
    """A coefficient, with a rule and the cells, facets or points on which it acts."""

    field: Coefficient | None
    rule: Rule
    items: Array

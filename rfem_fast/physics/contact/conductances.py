"""A `Problem`'s contacts on a mesh: their terms, and the heat that crosses them."""

from collections.abc import Mapping
from numbers import Real
from typing import Any, NamedTuple

import numpy as np

from ..._kernels import Array
from ...forms.coefficients import Coefficient, Kind
from ...forms.formulas import Axisymmetric
from ...forms.state import State
from ...forms.terms.contact import Contact
from ...mesh.domain import Domain
from ...mesh.regions import describe_where
from ...spaces.element import Element
from ...spaces.quadrature.interface import InterfaceRule
from ...spaces.quadrature.sampling import facet_rule
from ...spaces.space import Space
from .interfaces import Interface, Interfaces

# Matching meshes cannot lock, so there ∫ h [u][v] serves until h would cost too many digits.
_FIRMNESS_IF_SHARED = 1e6


class Crossings(NamedTuple):
    """For each piece of an interface: its `half_facets` (2, n), and what leaves the first."""

    half_facets: Array = np.empty((2, 0), dtype=np.int32)
    amounts: Array = np.empty(0)

    def entering(self, first: Array, second: Array) -> float:
        """What enters the half-facets of one mask from those of another."""
        own, other = self.half_facets
        signs = 1.0 * (first[other] & second[own]) - (first[own] & second[other])
        return float(signs @ self.amounts)


def is_bond(conductance: Any) -> bool:
    return isinstance(conductance, Real) and conductance == np.inf


class Contacts:
    """`conductances` go with `interfaces.all`. They carry a ring's weight, and a bond has None."""

    def __init__(
        self, domain: Domain, table: Mapping[Any, Any], state: State, *, on_ring: bool
    ) -> None:
        bonded = [pair for pair, value in table.items() if is_bond(value)]
        self._topology = domain.topology
        self.interfaces = Interfaces(domain, table, "contact", bonded)
        self._rules: dict[Element, list[InterfaceRule]] = {}

        def conductance(pair: Any) -> Coefficient:
            name = f"the contact of {' and '.join(map(describe_where, pair))}"
            field = Coefficient(name, table[pair], Kind.NON_NEGATIVE, domain, state)
            return Axisymmetric(field) if on_ring else field

        pairs = (it.pair for it in self.interfaces.all)
        self.conductances = [None if it in bonded else conductance(it) for it in pairs]
        self.needs = frozenset[str]().union(*(it.needs for it in self.conductances if it))

    def __bool__(self) -> bool:
        return bool(self.conductances)

    def pairs(self) -> list[tuple[Interface, Coefficient | None]]:
        return list(zip(self.interfaces.all, self.conductances, strict=True))

    def terms(self, space: Space, diffusion: Coefficient) -> list[Contact]:
        if (element := space.element) not in self._rules:
            overlaps = (it.overlap for it in self.interfaces.all)
            self._rules[element] = [InterfaceRule(self._topology, it, element) for it in overlaps]
        return [
            Contact(rule, diffusion, field, _FIRMNESS_IF_SHARED if it.overlap.is_shared else 1.0)
            for rule, (it, field) in zip(self._rules[element], self.pairs(), strict=True)
        ]

    def links(self) -> Array:
        """The pairs (2, n) of cells between which heat can pass."""
        rule, links = facet_rule(self._topology, 4), [np.empty((2, 0), dtype=np.int32)]
        for interface, field in self.pairs():
            pairs = interface.overlap.half_facets
            links.append(pairs if field is None else pairs[:, field.on(rule, pairs[0]).any(axis=1)])
        return np.hstack(links) // self._topology.sides

    def crossings(self, space: Space, diffusion: Coefficient, values: Array) -> Crossings:
        terms = self.terms(space, diffusion)
        amounts = ((it.fluxes(space, values)[..., 0] * it.interface.weights).sum(1) for it in terms)
        half_facets = np.hstack([it.interface.half_facets for it in terms])
        return Crossings(half_facets, np.concatenate([*amounts]))

"""Which condition holds where: on the boundary, on facets inside, at points and in subdomains."""

from collections.abc import Mapping
from numbers import Integral
from typing import Any, NamedTuple

import numpy as np

from .._errors import describe_point, warn
from .._kernels import Array
from ..forms.coefficients import Coefficient, Kind
from ..forms.dirichlet import Condition, Dirichlet, InteriorCondition
from ..forms.formulas import Scaled
from ..forms.state import State
from ..mesh.domain import Domain
from ..mesh.interfaces.parting import parted_cells
from ..mesh.regions import (
    ELSEWHERE,
    Label,
    Where,
    checked_label,
    describe_labels,
    describe_where,
    look_up,
)
from ..mesh.topology import Seam, Topology
from .contact.interfaces import Interfaces

# On an axisymmetric mesh, a radius below this share of the largest counts as zero.
ON_AXIS = 1e-12


class Stated(NamedTuple):
    """The conditions in words, the index of each outlet's, and the outlets of those inside.

    `own` selects the outlets that this process answers for.
    """

    descriptions: list[str]
    of_outlet: Array
    inside: dict[Label, Array]
    own: Array | slice

    def outlets(self, domain: Domain, where: Where | None) -> Array | slice:
        """This process's on a boundary, or in a Dirichlet region, or with None everywhere."""
        if where is None:
            return self.own
        is_inside = isinstance(where, str | Integral) and where in self.inside
        outlets = self.inside[checked_label(where)] if is_inside else domain.select_boundary(where)
        return outlets if isinstance(self.own, slice) else np.intersect1d(outlets, self.own)


def require_radii(domain: Domain) -> None:
    points = domain.topology.points
    if points.shape[1] != 2:
        raise ValueError("an axisymmetric problem needs a 2D mesh of the half plane x ≥ 0")
    if points[:, 0].min() < -ON_AXIS * np.abs(points[:, 0]).max():
        raise ValueError(
            "in an axisymmetric problem x is the radius, which must not be negative, but the "
            f"mesh has a point at {describe_point(points[points[:, 0].argmin()])}"
        )


def is_on_axis(domain: Domain) -> Array:
    """A mask of the boundary facets."""
    return domain.boundary_midpoints[:, 0] <= ON_AXIS * domain.topology.points[:, 0].max()


def warn_of_unstated_sides() -> None:
    warn(
        "dirichlet was not given, so the sides with no other condition are held at 0. "
        "To insulate them, write dirichlet={} (--neumann 0). To hold them at 0 without this "
        "warning, write dirichlet=0.0 (--dirichlet 0)"
    )


def kind_of_region(domain: Domain, where: Any) -> str:
    """A boundary comes first, since Abaqus names it and its point set alike."""
    if not isinstance(where, str | int | np.integer) or isinstance(where, bool):
        return "boundary"
    labels = {"point set": list(domain.point_sets), "subdomain": list(domain.subdomains)}
    found = [kind for kind in labels if where in labels[kind]]
    if where in domain.boundaries or not any(labels.values()):
        return "boundary"
    if len(found) > 1:
        raise ValueError(
            f"{where!r} is both a point set and a subdomain: give one a name of its own"
        )
    if not found:
        raise ValueError(
            f"unknown boundary {where!r}; the mesh's known ones are: "
            f"{describe_labels(domain.boundaries)}. Its point sets and subdomains are: "
            f"{describe_labels(labels['point set'] + labels['subdomain'])}"
        )
    return found[0]


class Conditions:
    """Those of one scalar unknown, with the `topology` in which they cut and join the facets.

    `tables` are dicts {where: data}, named as in a `Problem`. `with_edges`, a point set also holds
    the edges between its points, for a quadratic space. The mesh is parted at those `interfaces`
    that lie inside it, and data on fluxes act on what the others leave of the boundary.
    """

    def __init__(
        self,
        domain: Domain,
        state: State,
        *,
        periodic: Any = None,
        axisymmetric: bool = False,
        zero_on_axis: bool = False,
        with_edges: bool = False,
        interfaces: Interfaces | None = None,
        **tables: Mapping[Any, Any] | None,
    ) -> None:
        self._domain = domain
        self._state = state
        self._with_edges = with_edges
        self._interfaces = interfaces = interfaces or Interfaces(domain, (), "", [])
        self._sources: list[Condition] = []
        own = domain.topology
        # For each condition in turn: its name, and in words. The first is that of no condition.
        self._names, self._descriptions = [""], ["insulated"]
        self._data: dict[int, tuple[Coefficient, Coefficient | None, bool]] = {}
        self._constrained: list[int] = []
        self._inside: dict[Label, int] = {}
        self._of_facet = np.zeros(len(own.boundary_half_facets), dtype=np.int32)
        self._cuts: list[tuple[int, Array]] = []
        self._inner: list[tuple[int, InteriorCondition]] = []
        seams = self._join(periodic)
        entries = [(kind, *it) for kind, table in tables.items() for it in (table or {}).items()]
        for kind, where, data in sorted(entries, key=lambda entry: entry[1] is ELSEWHERE):
            self._add(kind, where, data, axisymmetric)
        is_bare = is_on_axis(domain) & (self._of_facet == 0) if zero_on_axis else None
        if is_bare is not None and domain.ranks.any(is_bare.any()):
            self._add("dirichlet", lambda _: is_bare, 0.0, axisymmetric)
        cuts, of_cut = self._claimed_cuts()
        cuts = np.append(cuts, partings := interfaces.cuts)
        of_facet = np.append(self._of_facet, of_cut)
        self.topology: Topology = own.rewired(seams, cuts) if seams or len(cuts) else own
        if len(partings):
            self.topology = self.topology.parted(partings, *parted_cells(own, partings))
        if interfaces.all:
            of_facet, shares = np.pad(of_facet, (0, len(partings))), self._shares(self.topology)
            of_facet[(shares == 1) | ((shares > 0) & (of_facet == 0))] = self._new("", "contact")
        self._gather(of_facet)

    def _shares(self, topology: Topology) -> Array:
        """Those of its boundary facets that interfaces cover."""
        return self._interfaces.shares(topology.boundary_half_facets)

    def _new(self, name: str, description: str) -> int:
        self._names.append(name)
        self._descriptions.append(description)
        return len(self._names) - 1

    def _claim(self, claims: Array, items: Array, index: int, what: str, places: Array) -> None:
        if len(taken := np.flatnonzero(claims[items])):
            raise ValueError(
                f"two conditions on one {what}: {self._names[claims[items[taken[0]]]]} and "
                f"{self._names[index]} overlap, as at {describe_point(places[taken[0]])}"
            )
        claims[items] = index

    def _claim_facets(self, facets: Array, index: int) -> None:
        if self._of_facet[facets].any():  # Only then are the midpoints needed.
            places = self._domain.boundary_midpoints[facets]
            self._claim(self._of_facet, facets, index, "facet", places)
        self._of_facet[facets] = index

    def _refuse_contact(self, half_facets: Array, name: str) -> None:
        if len(taken := half_facets[self._interfaces.shares(half_facets) > 0]):
            (place,) = self._domain.topology.half_facet_midpoints(taken[:1])
            raise ValueError(
                f"two conditions on one facet: {name} and the interface with another part "
                f"overlap, as at {describe_point(place)}"
            )

    def _join(self, periodic: Any) -> list[Seam]:
        domain = self._domain
        if not periodic:
            return []
        links = domain.periodic_links(periodic)
        for names, link in links:
            for side in link[:2]:
                self._refuse_contact(domain.half_facets_of(side), f"the periodic sides {names}")
                self._claim_facets(side, self._new(f"the periodic sides {names}", "periodic"))
        return domain.seams(links)

    def _add(self, kind: str, where: Any, data: Any, axisymmetric: bool) -> None:
        domain, transfer = self._domain, None
        name = kind if where is ELSEWHERE else f"{kind} on {describe_where(where)}"
        if kind == "robin":
            factor, data = data
            transfer = Coefficient(
                f"the factor a of {name}", factor, Kind.NON_NEGATIVE, domain, self._state
            )
        field = (
            data
            if isinstance(data, Coefficient)
            else Coefficient(name, data, Kind.SCALAR, domain, self._state)
        )
        words = {
            "dirichlet": f"Dirichlet, u = {field}",
            "neumann": f"Neumann, g = {field}",
            "total_flux": f"total flux, g = {field}",
            "robin": f"Robin, a = {transfer}, g = {field}",
        }
        index = self._new(name, words[kind])
        self._data[index] = (field, transfer, kind == "total_flux")
        if kind == "dirichlet":
            self._constrained.append(index)
        if where is ELSEWHERE:
            facets = np.flatnonzero(self._of_facet == 0).astype(np.int32)
            if axisymmetric:  # The axis is no boundary of the body.
                facets = facets[~is_on_axis(domain)[facets]]
            if kind == "dirichlet":
                facets = facets[self._shares(domain.topology)[facets] == 0]
        elif kind == "dirichlet":
            if self._add_inside(where, index, field):
                return
            facets = domain.select_boundary(where)
            self._refuse_contact(domain.half_facets_of(facets), name)
        else:
            outer = self._outer_part(where, field) if kind == "neumann" else None
            facets = domain.select_boundary(where) if outer is None else outer
            self._interfaces.require_exposed(name, domain.half_facets_of(facets))
        self._claim_facets(facets, index)

    def _inner_facets(self, where: Any) -> tuple[Array, Array] | None:
        """If a named boundary has some: its outer facets, and both half-facets of the others."""
        domain, topology = self._domain, self._domain.topology
        if callable(where):
            return None
        facets = look_up(domain.boundaries, where, "boundary", domain.ranks)
        is_outer = facets < len(topology.boundary_half_facets)
        if not domain.ranks.any(not is_outer.all()):
            return None
        half_facets = domain.half_facets_of(facets[~is_outer])
        return facets[is_outer], np.append(half_facets, topology.partners[half_facets])

    def _outer_part(self, where: Any, field: Coefficient) -> Array | None:
        """Note the source on the interior facets of a boundary, and return its others."""
        if (found := self._inner_facets(where)) is None:
            return None
        if len(found[1]):
            self._sources.append(Condition(found[0][:0], found[1], Scaled(field, 0.5)))
        return found[0]

    def _add_inside(self, where: Any, index: int, field: Coefficient) -> bool:
        """Returns whether `where` lies inside the mesh, at least in part."""
        domain, topology = self._domain, self._domain.topology
        if (kind := kind_of_region(domain, where)) == "subdomain":
            cells = topology.internal_cells[domain.select_cells(where)]
            self._inner.append((index, InteriorCondition(cells, None, field)))
        elif kind == "point set":
            vertices = domain.vertices_of(look_up(domain.point_sets, where, kind, domain.ranks))
            self._inner.append((index, InteriorCondition(*self._corners_at(vertices), field)))
        elif (found := self._inner_facets(where)) is None:
            return False
        else:
            self._refuse_contact(
                np.append(domain.half_facets_of(found[0]), found[1]), self._names[index]
            )
            self._claim_facets(found[0], index)
            self._cuts.append((index, found[1]))
        self._inside[where] = index
        return True

    def _corners_at(self, vertices: Array) -> tuple[Array, Array]:
        """A cell and a corner for each vertex, and `with_edges` for the edges between them too."""
        topology, width = self._domain.topology, self._domain.topology.cells.shape[1]
        # All ranks that have a vertex must pick the same cell.
        order = np.arange(len(topology.cells))
        order = topology.internal_cells if self._domain.is_partition else order
        corner_of_vertex = np.empty(len(topology.points), dtype=np.int32)
        corner_of_vertex[topology.cells[order]] = width * order[:, None] + np.arange(width)
        cells, corners = np.divmod(corner_of_vertex[vertices], width)
        if not self._with_edges:
            return cells, corners
        is_held = np.isin(topology.cells[order], vertices)[:, topology.cell_type.edges].all(axis=2)
        owners, edges = np.nonzero(is_held)
        return np.append(cells, order[owners]).astype(np.int32), np.append(corners, width + edges)

    def _claimed_cuts(self) -> tuple[Array, Array]:
        """The interior half-facets that Dirichlet data part, and the condition of each.

        Every facet of a held cell is cut, so no method lets the cell act on its neighbours.
        """
        topology = self._domain.topology
        if not (self._cuts or self._inner):
            return np.empty(0, dtype=np.int32), np.empty(0, dtype=np.int32)
        of_half_facet, of_cell, of_vertex = (
            np.zeros(len(items), dtype=np.int32)
            for items in (topology.partners, topology.cells, topology.points)
        )
        for index, half_facets in self._cuts:
            self._claim(
                of_half_facet,
                half_facets,
                index,
                "facet",
                topology.half_facet_midpoints(half_facets),
            )
        for index, part in self._inner:
            if part.corners is None:
                places = topology.points[topology.cells[part.cells, 0]]
                self._claim(of_cell, part.cells, index, "cell", places)
            else:
                vertices = part.vertices(topology)
                self._claim(of_vertex, vertices, index, "point", topology.points[vertices])
        own = of_cell.repeat(topology.sides)
        of_half_facet = np.where(
            own > 0, own, np.where(of_half_facet > 0, of_half_facet, own[topology.partners])
        )
        of_half_facet[self._interfaces.cuts] = 0
        cuts = np.flatnonzero((of_half_facet > 0) & (topology.partners >= 0))
        return cuts, of_half_facet[cuts]

    def _gather(self, of_facet: Array) -> None:
        constrained: list[Condition] = []
        self.natural, exposed = self._sources, self._interfaces.exposed
        for index, (field, transfer, is_total) in self._data.items():
            if len(facets := np.flatnonzero(of_facet == index).astype(np.int32)):
                own = self.topology.boundary_half_facets[facets]
                data = exposed(field, own), transfer and exposed(transfer, own), is_total
                condition = Condition(facets, own, *data)
                (constrained if index in self._constrained else self.natural).append(condition)
        self.dirichlet = Dirichlet(self.topology, constrained, [part for _, part in self._inner])
        # A rank may have no facet of a condition.
        self.dirichlet.needs = frozenset[str]().union(
            *self._domain.ranks.gathered(self.dirichlet.needs)
        )
        rows = (np.full(len(part.cells), index) for index, part in self._inner)
        of_outlet = np.concatenate([of_facet, *rows])
        inside = {
            where: np.flatnonzero(of_outlet == index) for where, index in self._inside.items()
        }
        self.stated = Stated(self._descriptions, of_outlet, inside, self.dirichlet.own_outlets())

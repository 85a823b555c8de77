"""Data on facets, at vertices and in cells, and the constraints that Dirichlet data make."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from .._kernels import Array
from ..mesh.topology import Topology
from ..spaces.constraints import Constraints, periodic_classes
from ..spaces.element import Element, lagrange
from ..spaces.quadrature.sampling import Rule, Samples, facet_rule_at, point_rule
from ..spaces.space import BrokenSpace, ConformingSpace, Space
from ..sparse.triplets import assemble_vector
from .coefficients import Coefficient
from .integrand import data_rule


class Condition(NamedTuple):
    """Data g on boundary facets, and for a Robin condition its factor a.

    If it `is_total`, g is the flux by diffusion and with the flow together.
    """

    facets: Array
    half_facets: Array
    data: Coefficient
    transfer: Coefficient | None = None
    is_total: bool = False

    @property
    def is_inside(self) -> bool:
        """Whether it is a source on interior facets. Each of their half-facets has half of it."""
        return len(self.facets) == 0


class InteriorCondition(NamedTuple):
    """Data at one corner of each of some cells or, with no `corners`, throughout those cells.

    For quadratics, the numbers after the corners' stand for the middles of the edges.
    """

    cells: Array
    corners: Array | None
    data: Coefficient

    def vertices(self, topology: Topology) -> Array:
        """Those that are constrained, or at one end of a constrained edge."""
        if self.corners is None:
            return topology.cells[self.cells].ravel()
        ends = np.append(np.arange(topology.cells.shape[1]), topology.cell_type.edges[:, 0])
        return topology.cells[self.cells, ends[self.corners]]

    def nodes(self, space: Space) -> Array:
        """A row for each cell."""
        if self.corners is None:
            return space.cell_nodes[self.cells]
        if not isinstance(space, ConformingSpace | BrokenSpace):
            raise ValueError(
                "Dirichlet data at points need nodes there, which the Crouzeix–Raviart space lacks"
            )
        return space.cell_nodes[self.cells, self.corners, None]

    def values(self, space: Space) -> Array:
        topology, nodes = space.topology, space.element.nodes
        if self.corners is None:
            return self.data.on(Rule(topology, nodes[None], np.ones(len(nodes)), False), self.cells)
        places = lagrange(topology.cell_type, 2).nodes[self.corners]
        rule = point_rule(topology, self.cells, places)
        return self.data.on(rule, np.arange(len(self.cells), dtype=np.int32))


class Dirichlet:
    """All Dirichlet conditions of a problem. Results by facet follow `facets` and `half_facets`.

    An *outlet* is a place through which a flux is reported: each boundary half-facet,
    and after those each row of the `inner` conditions. `outlets` lists the Dirichlet ones.
    """

    def __init__(
        self,
        topology: Topology,
        conditions: list[Condition],
        inner: Sequence[InteriorCondition] = (),
    ) -> None:
        self._topology, self.conditions, self.inner = topology, conditions, inner
        none = np.empty(0, dtype=np.int32)
        self.facets = np.concatenate([none, *(condition.facets for condition in conditions)])
        self.half_facets = topology.boundary_half_facets[self.facets]
        self.inner_cells = np.concatenate([none, *(part.cells for part in inner)])
        self.cells = np.append(self.half_facets // topology.sides, self.inner_cells)
        self.whole_cells = np.concatenate([none, *(p.cells for p in inner if p.corners is None)])
        self.outlet_count = len(topology.boundary_half_facets) + len(self.inner_cells)
        self.outlets = np.append(
            self.facets, np.arange(len(topology.boundary_half_facets), self.outlet_count)
        )
        fields = [part.data for part in conditions] + [part.data for part in inner]
        self.varies = any(field.varies for field in fields)
        self.needs = frozenset[str]().union(*(field.needs for field in fields))

    def own_outlets(self) -> Array | slice:
        """Among all outlets, those whose cells this process answers for."""
        topology = self._topology
        if not topology.sharing.is_shared:
            return slice(None)
        cells = np.append(topology.boundary_half_facets // topology.sides, self.inner_cells)
        return np.flatnonzero(topology.sharing.owns(cells))

    def other_half_facets(self) -> Array:
        """The rest of the boundary, but for its periodic parts. A piece's rim cannot tell those."""
        topology = self._topology
        half_facets = np.setdiff1d(topology.boundary_half_facets, self.half_facets)
        is_known = ~np.isin(half_facets // topology.sides, topology.sharing.rim_cells)
        return half_facets[is_known & (topology.partners[half_facets] < 0)]

    def split(self) -> tuple["Dirichlet", "Dirichlet"]:
        """The conditions on the outer boundary, and those inside and on Dirichlet cells."""
        topology, parts = self._topology, (list[Condition](), list[Condition]())
        for facets, half_facets, data, *_ in self.conditions:
            is_outer = facets < len(topology.original.boundary_half_facets)
            is_outer &= ~np.isin(half_facets // topology.sides, self.whole_cells)
            for part, chosen in zip(parts, (is_outer, ~is_outer), strict=True):
                part += (
                    [Condition(facets[chosen], half_facets[chosen], data)] if chosen.any() else []
                )
        return Dirichlet(topology, parts[0]), Dirichlet(topology, parts[1], self.inner)

    def by_outlet(self, by_facet: Array) -> Array:
        return np.pad(by_facet, (0, len(self.inner_cells)))

    def data(self, rule: Rule) -> Array:
        """g at a rule's points on each Dirichlet facet."""
        parts = (condition.data.on(rule, condition.half_facets) for condition in self.conditions)
        return np.concatenate([np.empty((0, len(rule.weights))), *parts])

    def constraints(self, space: Space, facet_weights: Array | None = None) -> Constraints:
        none = np.empty(0, dtype=np.int32)
        if isinstance(space, BrokenSpace):  # It takes the data weakly.
            return Constraints(space, none, none)
        is_fixed, classes = np.zeros(space.size, dtype=bool), periodic_classes(space)
        is_fixed[space.facet_nodes(self.half_facets)] = True
        vertices = [self._topology.half_facet_vertices(self.half_facets).ravel()]
        for part in self.inner:
            is_fixed[part.nodes(space)] = True
            vertices.append(part.vertices(self._topology))
        if classes is not None:
            is_fixed = np.isin(classes, classes[is_fixed])
        fixed = np.flatnonzero(is_fixed).astype(np.int32)
        constraints = Constraints(space, fixed, np.concatenate(vertices), classes)
        self.impose(constraints, facet_weights)
        return constraints

    def impose(self, constraints: Constraints, facet_weights: Array | None = None) -> None:
        """Set the fixed values. Where facets disagree about a node, it takes their weighted mean.

        Data in cells overrule those, and data at points all others.
        """
        space, count = constraints.space, len(constraints.fixed)
        if count == 0:
            return
        places, data = self._places(constraints).ravel(), self._at_nodes(space.element.trace)
        weights = (
            np.ones(data.size) if facet_weights is None else facet_weights.repeat(data.shape[1])
        )
        totals = np.bincount(places, weights, count)
        # A mean of differences is exact where the facets agree.
        (values := np.zeros(count))[places] = data.ravel()
        gaps = np.bincount(places, weights * (data.ravel() - values[places]), count)
        values += gaps / np.where(totals, totals, 1)
        for part in sorted(self.inner, key=lambda part: part.corners is not None):
            values[constraints.fixed_places(part.nodes(space))] = part.values(space)
        constraints.values = values[constraints.fixed_places(constraints.fixed)]

    def trace(self, constraints: Constraints) -> tuple[Element, Array]:
        """A facet element, and the data at its nodes on each facet, as that space has them."""
        space = constraints.space
        if not isinstance(space, ConformingSpace):
            trace = lagrange(space.element.cell_type.side, space.element.degree)
            return trace, self._at_nodes(trace)
        return space.element.trace, constraints.values[self._places(constraints)]

    def loose_nodes(self, constraints: Constraints) -> Array:
        """The fixed nodes on no Dirichlet facet."""
        return np.setdiff1d(constraints.fixed, constraints.space.facet_nodes(self.half_facets))

    def share(self, constraints: Constraints, nodal: Array) -> Array:
        """Hand each fixed node's amount to the `outlets`: to its facets by size, if it has any."""
        space, count = constraints.space, len(nodal)
        nodal = np.bincount(constraints.fixed_places(constraints.fixed), nodal, count)
        rows, shares, totals = self._places(constraints), np.empty(0), np.zeros(count)
        if len(rows):
            sizes = data_rule(space, on_facets=True).collect(Samples.measures, self.half_facets)
            totals = assemble_vector(rows, sizes[:, None], count)
            shares = sizes * (nodal[rows] / totals[rows]).sum(axis=1)
        outlet_of_node, first = np.zeros(count, dtype=np.int64), 0
        for part in self.inner:
            places = constraints.fixed_places(part.nodes(space))
            outlet_of_node[places] = first + np.arange(len(places))[:, None]
            first += len(places)
        rest = np.bincount(outlet_of_node, nodal * (totals == 0), first)[:first]
        return np.append(shares, rest)

    def reactions(
        self,
        constraints: Constraints,
        flux: Callable[[Samples, Samples], Array],
        residuals: Array | None,
    ) -> Array:
        """By outlet, from the `residuals` of the equations at the fixed nodes.

        A node's residual belongs to several facets, perhaps of different boundaries. Each takes its
        own estimate, and they share only what is left. `flux` gives that estimate's weighted values
        (n, q), from points on the facets and from those just inside. With no residuals it is all.
        """
        space, rule = constraints.space, data_rule(constraints.space, on_facets=True)
        inside, basis = rule.just_inside(), space.element.values(rule.points)
        basis = np.take_along_axis(basis, space.element.facet_nodes[:, None], axis=2)[0]
        local = rule.collect(
            lambda at: np.einsum("nq,qk->nk", flux(at, inside.at(at.items)), basis),
            self.half_facets,
        )
        estimates = self.by_outlet((local := local.reshape(-1, basis.shape[1])).sum(axis=1))
        if residuals is None or len(constraints.fixed) == 0:
            return estimates
        claimed = assemble_vector(space.facet_nodes(self.half_facets), local, space.size)
        return estimates + self.share(constraints, residuals - claimed[constraints.fixed])

    def _places(self, constraints: Constraints) -> Array:
        """Of each facet's nodes, among the fixed ones."""
        return constraints.fixed_places(constraints.space.facet_nodes(self.half_facets))

    def _at_nodes(self, trace: Element) -> Array:
        return self.data(facet_rule_at(self._topology, trace.nodes, np.ones(len(trace))))

"""A problem bound to a mesh: its fields, and the condition on each boundary facet."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
from scipy.sparse import csr_array

from .._errors import describe_point
from .._kernels import Array
from ..mesh.mesh import Mesh
from ..mesh.regions import describe_where
from ..problem import Problem
from ..spaces.sampling import Rule, cell_rule, facet_rule
from .fields import Field, Kind


class Condition(NamedTuple):
    """Data g on boundary facets, and for a Robin condition its factor a."""

    facets: Array
    slots: Array
    data: Field
    transfer: Field | None = None


class BoundProblem:
    def __init__(self, mesh: Mesh, problem: Problem) -> None:
        self.mesh, self.problem, self.topology = mesh, problem, mesh._topology
        self.velocity: Field | None = None
        if problem.velocity is not None:
            velocity = Field("velocity", problem.velocity, Kind.VECTOR, mesh)
            self.velocity = None if velocity.is_zero else velocity
        kind = Kind.DEFINITE if self.velocity is None else Kind.DEFINITE_OR_ZERO
        self.diffusion = Field("diffusion", problem.diffusion, kind, mesh)
        self.reaction = Field("reaction", problem.reaction, Kind.NON_NEGATIVE, mesh)
        self.source = self.bind_source(problem.source)
        self._claims: list[str] = []
        self._claim_of_facet = np.full(len(self.topology.boundary_slots), -1)
        self.natural = [
            self._condition("neumann", where, data)
            for where, data in (problem.neumann or {}).items()
        ] + [
            self._condition("robin", where, data, transfer)
            for where, (transfer, data) in (problem.robin or {}).items()
        ]
        self.dirichlet = self._dirichlet_conditions(problem.dirichlet)
        self.dirichlet_facets = np.concatenate(
            [np.empty(0, dtype=np.int32), *(condition.facets for condition in self.dirichlet)]
        )
        self.dirichlet_slots = self.topology.boundary_slots[self.dirichlet_facets]
        self._check_every_body_is_held()

    def bind_source(self, source: Any) -> Field:
        return Field("source", source, Kind.SCALAR, self.mesh)

    def dirichlet_data(self, rule: Rule) -> Array:
        """g at a rule's points on each Dirichlet facet."""
        points = len(rule.weights)

        def sampled(condition: Condition) -> Array:
            return rule.collect(
                lambda at: np.broadcast_to(condition.data(at)[..., 0], (len(at), points)),
                condition.slots,
            )

        return np.concatenate([np.empty((0, points)), *map(sampled, self.dirichlet)])

    def _dirichlet_conditions(self, data: Any) -> list[Condition]:
        if data is None or isinstance(data, Mapping):
            return [self._condition("dirichlet", *entry) for entry in (data or {}).items()]
        field = Field("dirichlet", data, Kind.SCALAR, self.mesh)
        rest = np.flatnonzero(self._claim_of_facet < 0).astype(np.int32)
        return [Condition(rest, self.topology.boundary_slots[rest], field)] if len(rest) else []

    def _condition(self, kind: str, where: Any, data: Any, transfer: Any = None) -> Condition:
        name = f"{kind} on {describe_where(where)}"
        facets = self.mesh._select_boundary(where)
        taken = facets[self._claim_of_facet[facets] >= 0]
        if len(taken):
            raise ValueError(
                f"two conditions on one facet: {self._claims[self._claim_of_facet[taken[0]]]} and "
                f"{name} overlap, as at {describe_point(self.mesh._boundary_midpoints[taken[0]])}"
            )
        self._claim_of_facet[facets] = len(self._claims)
        self._claims.append(name)
        return Condition(
            facets,
            self.topology.boundary_slots[facets],
            Field(name, data, Kind.SCALAR, self.mesh),
            Field(f"the factor a of {name}", transfer, Kind.NON_NEGATIVE, self.mesh)
            if kind == "robin"
            else None,
        )

    def _check_every_body_is_held(self) -> None:
        topology = self.topology
        if len(self.dirichlet_slots) == len(topology.boundary_slots):
            return
        from scipy.sparse.csgraph import connected_components

        count = len(topology.cells)
        own = np.repeat(np.arange(count, dtype=np.int32), topology.sides)
        neighbours = np.where(topology.partners < 0, own, topology.partners // topology.sides)
        starts = np.arange(0, len(own) + 1, topology.sides, dtype=np.int32)
        graph = csr_array((np.ones(len(own)), neighbours, starts), shape=(count, count))
        bodies, body_of_cell = connected_components(graph, directed=False)
        held = np.zeros(bodies, dtype=bool)
        held[body_of_cell[self.dirichlet_slots // topology.sides]] = True

        def hold_where_positive(field: Field, slots: Array | None) -> None:
            rule = cell_rule(topology, 4) if slots is None else facet_rule(topology, 4)
            cells = rule.collect(
                lambda at: at.cells[np.broadcast_to(field(at).any(axis=(1, 2)), len(at))], slots
            )
            held[body_of_cell[cells]] = True

        for condition in self.natural:
            if condition.transfer is not None:
                hold_where_positive(condition.transfer, condition.slots)
        if not held.all() and not self.reaction.is_zero:
            hold_where_positive(self.reaction, None)
        if not held.all():
            loose = np.flatnonzero(body_of_cell == held.argmin())
            body = "the problem" if bodies == 1 else f"one of the mesh's {bodies} separate bodies"
            raise ValueError(
                f"{body} has no Dirichlet condition, Robin condition or reaction term, so its "
                f"solution is not unique. It holds {topology.describe_cells(loose)}"
            )

"""The result of a scalar solve as the library sees it."""

import math
from typing import TYPE_CHECKING, Any

import numpy as np

from ..._kernels import Array
from ...drivers.outcome import Outcome, SolveInfo
from ...forms.state import OnOwnCells, State
from ...mesh.regions import Where, describe_where
from ...methods.results import Answer
from ...methods.rfem.method import default_method
from ...physics.diffusion import BoundProblem
from ...physics.flux_field import FluxField
from ...spaces.nodal import NodalFunction
from ...spaces.quadrature.sampling import centre_rule
from ...spaces.vector_field import VectorField
from .estimator import squared_indicators

if TYPE_CHECKING:
    from .certification.certificate import Certificate


class DiffusionOutcome(Outcome):
    def __init__(self, system: Any, answer: Answer, flux_field: FluxField, info: SolveInfo) -> None:
        super().__init__(system, answer[:2], info)
        self.answer, self.flux_field = answer, flux_field
        self._has_named_method = system.named_method is not None

    def title(self) -> str:
        return "Solution of"

    def state(self) -> NodalFunction | None:
        recovered, broken = self.functions
        is_carried = self.time is not None and self.problem.velocity is not None
        return broken if is_carried and broken is not recovered else None

    def through(self, where: Where | None, amounts: Array) -> float:
        """The sum, over a boundary or a Dirichlet region, of an amount for each outlet."""
        outlets = self.answer.conditions.outlets(self.domain, where)
        return self.domain.ranks.total(math.fsum(amounts[outlets]))

    def flux(self, where: Where | None) -> float:
        topology, fluxes = self.flux_field.topology, self.answer.fluxes
        if where is not None and topology.seams:
            is_joined = np.zeros(len(fluxes), dtype=bool)
            is_joined[: len(topology.boundary_half_facets)] = (
                topology.partners[topology.boundary_half_facets] >= 0
            )
            if self.domain.ranks.any(
                is_joined[self.answer.conditions.outlets(self.domain, where)].any()
            ):
                fluxes = fluxes + self.flux_field.through_seams()
        return self.through(where, fluxes)

    def flux_between(self, first: Where, second: Where) -> float:
        domain, topology = self.domain, self.domain.topology
        self.require_source("flux_between")
        masks = np.zeros((2, len(topology.cells), topology.sides), dtype=bool)
        has_contacts = len(self.answer.crossings.amounts) > 0
        for mask, where in zip(masks, (first, second), strict=True):
            is_side = isinstance(where, str | int) and where not in domain.subdomains
            if has_contacts and is_side and where in domain.boundaries:
                mask.ravel()[domain.half_facets_of(domain.select_boundary(where))] = True
            else:
                mask[topology.internal_cells[domain.select_cells(where)]] = True
        with domain.ranks.together():
            if len(shared := np.flatnonzero((masks[0] & masks[1]).any(axis=1))):
                raise ValueError(
                    f"no flux passes between {describe_where(first)} and {describe_where(second)}, "
                    f"since they overlap, in {topology.describe_cells(shared)}"
                )
        return self.flux_field.entering(*masks.reshape(2, -1))

    def flow(self) -> VectorField:
        self.require_source("solution.flow")
        return VectorField(self.domain, self.flux_field.outflows, self.problem.axisymmetric)

    def squared_indicators(self) -> list[Array]:
        self.require_source("estimate")
        problem = BoundProblem(
            self.mesh, self.problem, State(solution=OnOwnCells(self.functions[0]))
        )
        return squared_indicators(problem, self.method, self.answer)

    def certificate(self) -> "Certificate":
        from .certification.certificate import Certificate

        self.require_source("a bound")
        return Certificate(BoundProblem(self.mesh, self.problem), self.functions[0])

    def arrays(self, *, with_tensors: bool) -> tuple[dict[str, NodalFunction], dict[str, Array]]:
        (recovered, broken), topology = self.functions, self.domain.topology
        fields, rows = {"recovered": recovered}, {}
        # The default's files have one layout, with a flow or without: one value on a simplex.
        has_means = not (self._has_named_method or default_method(self.domain).broken_degree)
        if broken.degree == 0 or has_means:
            rows["broken"] = broken.values[broken.space.cell_nodes].mean(axis=1)
        elif broken is not recovered:
            fields["broken"] = broken
        if with_tensors:
            rule = centre_rule(topology)
            rows["flux_density"] = rule.collect(lambda at: self.flux_field.density(at)[:, 0])
        return fields, {name: it.take(topology.internal_cells, axis=0) for name, it in rows.items()}

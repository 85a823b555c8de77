"""A flux or a mean as a linear functional, and the dual problem that has it as its load."""

from typing import NamedTuple

import numpy as np

from ...._errors import NoGuaranteeError, describe_point
from ...._kernels import Array
from ....forms.dirichlet import Condition
from ....forms.formulas import Formula
from ....mesh.regions import Where, describe_where
from ....physics.diffusion import BoundProblem
from ....physics.equilibration.medium import Medium
from ....physics.equilibration.residual import Data
from ....spaces.constraints import Constraints, periodic_classes


class Goal(NamedTuple):
    """The quantity is ∫ f* u + ∫ g* u, with the `data` of the dual problem; plus the fluxes through
    the Dirichlet outlets and the data g on the other facets that are `chosen`; plus `offset`.
    """

    data: Data
    chosen: Array
    offset: float = 0.0

    def dirichlet_values(self, problem: BoundProblem, constraints: Constraints) -> Array:
        """−1 at the fixed nodes of the chosen outlets, and 0 at the others."""
        space, dirichlet = constraints.space, problem.dirichlet
        values = np.zeros(space.size)
        is_chosen = self.chosen[dirichlet.outlets]
        count = len(dirichlet.facets)
        values[space.facet_nodes(dirichlet.half_facets[is_chosen[:count]])] = -1
        values[space.cell_nodes[dirichlet.inner_cells[is_chosen[count:]]]] = -1
        if (classes := periodic_classes(space)) is not None:
            values[np.isin(classes, classes[values < 0])] = -1
        return values[constraints.fixed]


def _without_data(problem: BoundProblem) -> list[Condition]:
    zero = problem.field("g", 0.0)
    return [it._replace(data=zero) for it in problem.natural if it.transfer is not None]


def flux_goal(medium: Medium, where: Where, outlets: Array | slice) -> Goal:
    problem, topology, dirichlet = medium.problem, medium.topology, medium.problem.dirichlet
    (chosen := np.zeros(dirichlet.outlet_count, dtype=bool))[outlets] = True
    half_facets = topology.boundary_half_facets[chosen[: len(topology.boundary_half_facets)]]
    subject = f"no interval is guaranteed for the flux through {describe_where(where)}"
    if (topology.partners[half_facets] >= 0).any():
        raise NoGuaranteeError(f"{subject}, which is periodic")
    vertices, is_own = medium.facet_vertices(dirichlet.half_facets), chosen[dirichlet.facets]
    if (is_shared := np.isin(vertices[is_own], vertices[~is_own])).any():
        vertex = topology.half_facet_vertices(dirichlet.half_facets[is_own])[is_shared][0]
        raise NoGuaranteeError(
            f"{subject}: it touches another Dirichlet part, at "
            f"{describe_point(topology.points[vertex])}, so the energy leaves that flux unbounded. "
            "Ask for the flux through both together"
        )
    (signs := np.zeros(len(topology.partners)))[half_facets] = -1

    def on_chosen(film: Condition) -> Condition:
        factor = film.transfer
        assert factor is not None
        return film._replace(
            data=Formula(lambda at: signs[at.items, None, None] * factor(at), factor)
        )

    films = [on_chosen(it) for it in _without_data(problem)]
    return Goal(Data(problem.field("f", 0.0), films), chosen)


def mean_goal(medium: Medium, cells: Array, volumes: Array, bodies: Array) -> Goal:
    """`bodies` numbers those that have a given mean, from 1. Their share of it is known."""
    problem, topology = medium.problem, medium.topology
    (density := np.zeros(len(volumes)))[cells] = 1 / volumes[cells].sum()
    shares = np.bincount(bodies, density * volumes)
    shares[0] = 0
    density -= (shares / np.maximum(np.bincount(bodies, volumes), 1e-300))[bodies]
    source = problem.weighted(problem.field("f", density[topology.internal_cells]))
    nothing = np.zeros(problem.dirichlet.outlet_count, dtype=bool)
    offset = float(shares.sum() * (problem.statement.mean or 0.0))
    return Goal(Data(source, _without_data(problem)), nothing, offset)

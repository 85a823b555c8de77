"""The bodies of a mesh that no condition holds in place. On MPI, all of this is collective."""

import numpy as np

from .._kernels import Array
from ..forms.coefficients import Coefficient
from ..forms.formulas import Formula
from ..forms.penalty import diffusion_sizes
from ..spaces.quadrature.sampling import cell_rule, facet_rule
from ..sparse.components import paired_components
from .contact.interfaces import joined
from .diffusion import BoundProblem
from .flow import crossing_flows


def _own_bodies(problem: BoundProblem) -> tuple[Array, Array]:
    """The connected body of each cell, and whether each body's solution is held in place."""
    topology = problem.topology
    body_of_cell = paired_components(len(topology.cells), topology.partners)
    body_of_cell = joined(body_of_cell, problem.contacts.links())
    constrained = np.zeros(body_of_cell.max() + 1, dtype=bool)
    constrained[body_of_cell[problem.dirichlet.cells]] = True

    def hold_where_positive(field: Coefficient, half_facets: Array | None) -> None:
        rule = cell_rule(topology, 4) if half_facets is None else facet_rule(topology, 4)
        cells = rule.map(
            lambda at: at.cells[np.broadcast_to(field(at).any(axis=(1, 2)), len(at))], half_facets
        )
        constrained[body_of_cell[np.concatenate(cells)]] = True

    for condition in problem.natural:
        if condition.transfer is not None:
            hold_where_positive(condition.transfer, condition.half_facets)
    if problem.point_slope and (wells := problem.point_sources) and len(wells.places):
        constrained[
            body_of_cell[wells.places.cells[problem.point_slope(wells.places).ravel() > 0]]
        ] = True
    if not constrained.all() and not problem.reaction.is_zero:
        hold_where_positive(problem.reaction, None)
    if not constrained.all() and (velocity := problem.velocity) is not None:
        # The flow holds a body if neither constants solve its equation, nor its total is conserved.
        has_divergence = problem.flow_sources.has_sources or problem.flow_sources.has_sinks
        shapes, leaks = np.zeros((2, len(constrained)), dtype=bool)
        (shapes if problem.is_conservative else leaks)[:] = has_divergence
        for mask, half_facets in (
            (shapes, problem.total_flux_half_facets),
            (leaks, problem.open_half_facets),
        ):
            crossed = np.abs(crossing_flows(problem, velocity, half_facets)).any(axis=1)
            mask[body_of_cell[half_facets[crossed] // topology.sides]] = True
        constrained |= shapes & leaks
    return body_of_cell, constrained


class Floating:
    """`of_cell` numbers the floating bodies from 0, and gives all other cells `count`."""

    def __init__(self, problem: BoundProblem, of_cell: Array, count: int, bodies: int) -> None:
        self._problem, self.of_cell, self.count, self._bodies = problem, of_cell, count, bodies

    @classmethod
    def of(cls, problem: BoundProblem) -> "Floating | None":
        domain, ranks = problem.domain, problem.domain.ranks
        if ranks.total(len(domain.outer_facets()) - len(problem.dirichlet.facets)) == 0:
            return None
        with ranks.together():
            bodies = _own_bodies(problem)
        body_of_cell, constrained = domain.joined_bodies(*bodies)
        constrained = np.all(ranks.gathered(constrained), axis=0)
        if constrained.all():
            return None
        numbers = np.where(constrained, (~constrained).sum(), np.cumsum(~constrained) - 1)
        return cls(problem, numbers[body_of_cell], int((~constrained).sum()), len(constrained))

    def refuse(self, body: int, complaint: str, advice: str) -> None:
        """Raises on all ranks."""
        with self._problem.domain.ranks.together():
            if len(cells := np.flatnonzero(self.of_cell == body)):
                several = f"one of the mesh's {self._bodies} separate bodies"
                raise ValueError(
                    f"{several if self._bodies > 1 else 'the problem'} has no Dirichlet condition, "
                    f"Robin condition or reaction term, {complaint}. It holds "
                    f"{self._problem.topology.describe_cells(cells)}. {advice}"
                )

    def totals(self, bodies: Array, amounts: Array) -> Array:
        """The sum for each floating body, over all ranks."""
        own = np.bincount(bodies, amounts, self.count + 1)[: self.count]
        return np.sum(self._problem.domain.ranks.gathered(own), axis=0)

    def of_items(self, table: Array, count: int) -> Array:
        """The body of each node or unknown, from those of each cell, with -1 for none."""
        bodies = np.full(count + 1, self.count)
        bodies[table] = self.of_cell[:, None]
        return bodies[:-1]

    def springs(self) -> tuple[Array, Coefficient]:
        """The best conductor among each body's cells, and springs as strong as the cells."""
        problem, domain, topology = self._problem, self._problem.domain, self._problem.topology
        with domain.ranks.together():
            self._require_apart()
            strengths = diffusion_sizes(domain, problem.diffusion)
            strengths = strengths * topology.volumes / topology.diameters**2
        names = topology.user_cells
        names = names if topology.cell_names is None else topology.cell_names[names]
        best = np.zeros(self.count + 1)
        np.maximum.at(best, self.of_cell, strengths)
        best = np.max(domain.ranks.gathered(best), axis=0)
        if not best[:-1].all():
            self.refuse(int(best[:-1].argmin()), "and no diffusion", "Its solution is not unique")
        first = np.full(self.count + 1, np.iinfo(np.int64).max)
        good = strengths > best[self.of_cell] / 2
        np.minimum.at(first, self.of_cell[good], names[good])
        cells = np.flatnonzero(np.isin(names, np.min(domain.ranks.gathered(first), axis=0)[:-1]))
        return cells, Formula(lambda at: best[self.of_cell[at.cells], None, None])

    def _require_apart(self) -> None:
        topology = self._problem.topology
        bodies = self.of_items(topology.cells, len(topology.points))
        if len(cells := np.flatnonzero((self.of_cell != bodies[topology.cells].T).any(axis=0))):
            raise ValueError(
                "a floating body touches another at a point or an edge, so it has no mean of its "
                f"own: {topology.describe_cells(cells)}"
            )

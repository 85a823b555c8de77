"""The bodies of a mesh that no condition holds in place. On MPI, all of this is collective."""

from collections.abc import Callable

import numpy as np

from .._kernels import Array
from ..forms.coefficients import Coefficient
from ..forms.formulas import Formula
from ..forms.penalty import diffusion_sizes
from ..mesh.pieces.bodies import Bodies
from ..spaces.quadrature.sampling import cell_rule, facet_rule
from .contact.interfaces import connected_bodies
from .diffusion import BoundProblem
from .flow import crossing_flows


def _held_bodies(problem: BoundProblem) -> tuple[Bodies, Array]:
    """The connected bodies, and whether each one's solution is held in place."""
    topology, ranks = problem.topology, problem.domain.ranks
    bodies = connected_bodies(topology, problem.contacts.links())

    def where_positive(field: Coefficient, half_facets: Array | None) -> Array:
        rule = cell_rule(topology, 4) if half_facets is None else facet_rule(topology, 4)
        cells = rule.map(
            lambda at: at.cells[np.broadcast_to(field(at).any(axis=(1, 2)), len(at))], half_facets
        )
        return np.concatenate(cells)

    cells = [problem.dirichlet.cells]
    cells += [where_positive(it.transfer, it.half_facets) for it in problem.natural if it.transfer]
    if problem.point_slope and (wells := problem.point_sources) and len(wells.places):
        cells.append(wells.places.cells[problem.point_slope(wells.places).ravel() > 0])
    is_held = bodies.having(np.concatenate(cells))
    if ranks.any(not is_held.all()) and not problem.reaction.is_zero:
        is_held |= bodies.having(where_positive(problem.reaction, None))
    if ranks.any(not is_held.all()) and (velocity := problem.velocity) is not None:
        # The flow holds a body if neither constants solve its equation, nor its total is conserved.
        has_divergence = problem.flow_sources.has_sources or problem.flow_sources.has_sinks
        shapes, leaks = np.zeros((2, bodies.count), dtype=bool)
        (shapes if problem.is_conservative else leaks)[:] = has_divergence
        for mask, half_facets in (
            (shapes, problem.total_flux_half_facets),
            (leaks, problem.open_half_facets),
        ):
            crossed = np.abs(crossing_flows(problem, velocity, half_facets)).any(axis=1)
            mask |= bodies.having(half_facets[crossed] // topology.sides)
        is_held |= shapes & leaks
    return bodies, is_held


class Floating:
    """`of_cell` numbers the floating bodies from 0, and gives all other cells `count`."""

    def __init__(self, problem: BoundProblem, bodies: Bodies, floats: Array) -> None:
        self._problem, self._bodies, self._floats = problem, bodies, floats
        self.count = int(floats.sum())
        self.of_cell = np.where(floats, np.cumsum(floats) - 1, self.count)[bodies.of_cell]

    @classmethod
    def of(cls, problem: BoundProblem) -> "Floating | None":
        ranks, outer = problem.domain.ranks, len(problem.topology.original.boundary_half_facets)
        if not ranks.any(np.count_nonzero(problem.dirichlet.facets < outer) < outer):
            return None
        with ranks.together():
            bodies, is_held = _held_bodies(problem)
        return cls(problem, bodies, ~is_held) if ranks.any(not is_held.all()) else None

    def refuse(self, is_wrong: Array, complaint: Callable[[int], str], advice: str) -> None:
        """Raise on all ranks, if any has a body of this mask."""
        ranks = self._problem.domain.ranks
        if not ranks.any(is_wrong.any()):
            return
        count = self._bodies.count_in_all()
        subject = f"one of the mesh's {count} separate bodies" if count > 1 else "the problem"
        with ranks.together():
            if is_wrong.any():
                cells = np.flatnonzero(self.of_cell == (body := int(is_wrong.argmax())))
                raise ValueError(
                    f"{subject} has no Dirichlet condition, Robin condition or reaction term, "
                    f"{complaint(body)}. It holds {self._problem.topology.describe_cells(cells)}. "
                    f"{advice}"
                )

    def totals(self, bodies: Array, amounts: Array) -> Array:
        """The sum for each floating body, over all ranks."""
        own = np.bincount(bodies, amounts, self.count + 1)[: self.count]
        return self._bodies.totals_among(self._floats, own)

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
        best, of_cell = self._bodies.greatest(strengths), self._bodies.of_cell
        self.refuse(
            best[self._floats] == 0, lambda _: "and no diffusion", "Its solution is not unique"
        )
        cells = self._bodies.first_cells(self._floats[of_cell] & (strengths > best[of_cell] / 2))
        return cells, Formula(lambda at: best[of_cell[at.cells], None, None])

    def _require_apart(self) -> None:
        topology = self._problem.topology
        bodies = self.of_items(topology.cells, len(topology.points))
        if len(cells := np.flatnonzero((self.of_cell != bodies[topology.cells].T).any(axis=0))):
            raise ValueError(
                "a floating body touches another at a point or an edge, so it has no mean of its "
                f"own: {topology.describe_cells(cells)}"
            )

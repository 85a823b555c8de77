"""−∇·(A∇u) + w·∇u + cu = f on a mesh: its coefficients, its conditions and its terms."""

import numpy as np

from .._kernels import Array, lazy
from ..forms.coefficients import Field, Kind
from ..forms.form import Term
from ..forms.reduced import ReducedForm
from ..forms.scales import Scales
from ..forms.terms.load import load_vector
from ..forms.terms.mass import Mass
from ..forms.terms.stiffness import Stiffness
from ..mesh.mesh import Mesh, domain_of
from ..spaces.quadrature.sampling import cell_rule, facet_rule
from ..spaces.space import Space
from ..sparse.components import paired_components
from .conditions import bind_conditions, warn_of_unstated_sides
from .problem import Coefficient, Problem, Unstated


class BoundProblem:
    """A `Problem` whose data have been checked against a mesh. On MPI, making one is collective."""

    def __init__(self, mesh: Mesh, problem: Problem) -> None:
        self.mesh, self.statement = mesh, problem
        self.domain = domain = domain_of(mesh)
        self.topology = domain.topology
        with domain.selecting():
            self.velocity: Field | None = None
            if problem.velocity is not None:
                velocity = Field("velocity", problem.velocity, Kind.VECTOR, domain)
                self.velocity = None if velocity.is_zero else velocity
            kind = Kind.DEFINITE if self.velocity is None else Kind.DEFINITE_OR_ZERO
            self.diffusion = Field("diffusion", problem.diffusion, kind, domain)
            self.reaction = Field("reaction", problem.reaction, Kind.NON_NEGATIVE, domain)
            self.source = Field("source", problem.source, Kind.SCALAR, domain)
            self.dirichlet, self.natural, self.stated = bind_conditions(domain, problem)
        self._require_every_body_held()
        # Ranks must measure together, so on MPI this cannot wait until a method asks.
        self._scales = Scales.of(domain) if domain.is_piece else None

    @lazy
    def scales(self) -> Scales:
        return self._scales or Scales.of(self.domain)

    def terms(self, space: Space, *, with_reaction: bool = True) -> list[Term]:
        """The symmetric terms. Each method adds the velocity in its own way."""
        terms: list[Term] = [Stiffness(space, self.diffusion)]
        if with_reaction and not self.reaction.is_zero:
            terms.append(Mass(space, self.reaction))
        for condition in self.natural:
            if condition.transfer is not None:
                terms.append(Mass(space, condition.transfer, condition.slots))
        return terms

    def form(self, space: Space, *, with_reaction: bool = True) -> ReducedForm:
        """K: those terms under the Dirichlet conditions."""
        terms = self.terms(space, with_reaction=with_reaction)
        return ReducedForm(self.dirichlet.constraints(space), terms)

    def boundary_load(self, space: Space) -> Array:
        """The moments of the Neumann and Robin data."""
        parts = (load_vector(space, part.data, part.slots) for part in self.natural)
        return sum(parts, np.zeros(space.size))

    def bind_source(self, source: Coefficient) -> Field:
        with self.domain.selecting():
            return Field("source", source, Kind.SCALAR, self.domain)

    def warn_of_statement(self) -> None:
        """If some facets are held at 0 only because other conditions left them."""
        problem = self.statement
        by_default = isinstance(problem.dirichlet, Unstated) and (problem.neumann or problem.robin)
        with self.domain.ranks.together():
            if by_default and len(self.dirichlet.facets):
                warn_of_unstated_sides()

    def _require_every_body_held(self) -> None:
        domain, ranks = self.domain, self.domain.ranks
        if ranks.total(len(domain.outer_facets()) - len(self.dirichlet.facets)) == 0:
            return
        with ranks.together():
            bodies = self._bodies()
        body_of_cell, held = domain.joined_bodies(*bodies)
        with ranks.together():
            if not held.all() and len(cells := np.flatnonzero(body_of_cell == held.argmin())):
                several = f"one of the mesh's {len(held)} separate bodies"
                raise ValueError(
                    f"{several if len(held) > 1 else 'the problem'} has no Dirichlet condition, "
                    "Robin condition or reaction term, so its solution is not unique. It holds "
                    f"{self.topology.describe_cells(cells)}"
                )

    def _bodies(self) -> tuple[Array, Array]:
        """The connected body of each cell, and whether each body's solution is held in place."""
        topology = self.topology
        body_of_cell = paired_components(len(topology.cells), topology.partners)
        held = np.zeros(body_of_cell.max() + 1, dtype=bool)
        held[body_of_cell[self.dirichlet.cells]] = True

        def hold_where_positive(field: Field, slots: Array | None) -> None:
            rule = cell_rule(topology, 4) if slots is None else facet_rule(topology, 4)
            cells = rule.map(
                lambda at: at.cells[np.broadcast_to(field(at).any(axis=(1, 2)), len(at))], slots
            )
            held[body_of_cell[np.concatenate(cells)]] = True

        for condition in self.natural:
            if condition.transfer is not None:
                hold_where_positive(condition.transfer, condition.slots)
        if not held.all() and not self.reaction.is_zero:
            hold_where_positive(self.reaction, None)
        return body_of_cell, held

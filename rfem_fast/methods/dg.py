"""Interior penalty dG, after Arnold (1982): R-FEM with the identity as its recovery."""

from dataclasses import KW_ONLY, dataclass

import numpy as np
from scipy.sparse import csr_array

from .._errors import ConvergenceError, require_integer, require_number
from .._kernels import Array
from ..drivers.vectors import Iterate, LoadVector
from ..forms.coefficients import Coefficient
from ..forms.penalty import Penalty
from ..forms.terms.interior_penalty import CoercivePenalty, InteriorPenaltyTerms
from ..physics.component import Component
from ..physics.diffusion import BoundProblem
from ..physics.flow import upwind_transport
from ..physics.fluxes import natural_fluxes
from ..solvers.convection.upwind_multigrid import UpwindMultigrid, stable_as_it_is
from ..solvers.load import Guess, Load
from ..solvers.monitor import IndefiniteError
from ..solvers.multigrid.blockwise import BlockMultigrid
from ..solvers.multigrid.conforming import ConformingSolver
from ..spaces.embedding import restricted, restricted_load
from ..spaces.nodal import NodalFunction
from ..spaces.polynomials import PolynomialSpace, Unknowns, cell_unknowns, fine_space, fine_values
from ..spaces.space import BrokenSpace
from ..spaces.transfer import linear_injection
from ..sparse.blocks import block_sums
from ..sparse.matrix import Matrix
from ..sparse.products import transposed
from .equations import ScalarEquations
from .fem import multigrid
from .iterate import projected
from .method import HIGHEST_DEGREE, Discretisation, ScalarMethod, require_room_for_system
from .results import Answer, Results


@dataclass(frozen=True)
class InteriorPenalty(ScalarMethod):
    """Discontinuous Galerkin elements, with upwinding if there is a velocity.

    The space is P_k on simplices and polytopes, and Q_k on boxes.

    Parameters
    ----------
    degree : int
        k, from 1 to 4.
    penalty : float, optional
        The unit-free c in σ = c · 𝒜 / h, where 𝒜 is the largest diffusion and h the cell's size. By
        default σ is chosen facet by facet, large enough for coercivity.
    theta : float
        1 is the symmetric method, 0 the incomplete and −1 the non-symmetric one.

    Raises
    ------
    ValueError
        If an argument is out of range.

    Examples
    --------
    >>> import rfem_fast as rf
    >>> solution = rf.solve(rf.unit_square(8), rf.Problem(source=1.0), rf.InteriorPenalty(2))
    >>> round(solution.broken.integral(), 4)
    0.0351
    """

    degree: int = 1
    _: KW_ONLY
    penalty: float | None = None
    theta: float = 1.0

    def __post_init__(self) -> None:
        require_integer("degree", self.degree, 1, HIGHEST_DEGREE)
        if self.penalty is not None:
            require_number("penalty", self.penalty, positive=True)
        if abs(require_number("theta", self.theta)) > 1:
            raise ValueError(f"theta must lie between -1 and 1, not {self.theta!r}")

    def _advice(self, error: ConvergenceError, problem: BoundProblem) -> str | None:
        if self.penalty is None or not isinstance(error, IndefiniteError):
            return None
        return "The dG penalty is too small: raise it, or leave it to the default"

    def _discretise(self, problem: BoundProblem) -> Discretisation:
        domain, sides = problem.domain, problem.topology.partings // problem.topology.sides
        if np.isin(sides, problem.dirichlet.whole_cells).any():
            raise ValueError(
                f"{self!r} cannot hold a subdomain that has a contact: use RFEM or FEM"
            )
        require_room_for_system(self, problem.topology, self.degree, self.degree, coupled=True)
        unknowns: Unknowns = BrokenSpace(problem.topology, self.degree)
        if domain.polytopes is not None:
            unknowns = PolynomialSpace(domain, self.degree)
        equations = DiscontinuousEquations(problem, unknowns, dg_penalty(self, problem), self.theta)
        return Discretisation(equations, _DiscontinuousResults(equations))


def dg_penalty(method: InteriorPenalty, component: Component) -> Penalty:
    if method.penalty is None:
        return CoercivePenalty(component.domain, component.diffusion, method.degree)
    return Penalty(component.domain, component.diffusion, method.penalty, -1, 1.0)


class DiscontinuousEquations(ScalarEquations):
    """Here `stiffness` is the whole matrix, since there is nothing to gain from its factors."""

    can_refill = False

    def __init__(
        self, problem: BoundProblem, unknowns: Unknowns, penalty: Penalty, theta: float
    ) -> None:
        self.unknowns, broken = unknowns, fine_space(unknowns)
        self.symmetric = theta == 1 and problem.velocity is None
        form = problem.form(broken)
        self.facet_terms = InteriorPenaltyTerms(
            broken, problem.domain, problem.diffusion, problem.dirichlet, penalty, theta
        )
        matrix = restricted(unknowns, form.matrix + self.facet_terms.matrix())
        self._transport, carried = None, np.zeros(1)
        if (velocity := problem.velocity) is not None:
            transport, self._upwinding = upwind_transport(problem, velocity, broken)
            self._transport = restricted(unknowns, transport)
            self._inflow = restricted_load(unknowns, self._upwinding.load())
            matrix, carried = matrix + self._transport, Matrix(self._transport).row_sums
        whole = Matrix(matrix, lambda: restricted_load(unknowns, form.all_row_sums) + carried)
        super().__init__(problem, form, whole)

    @property
    def cell_unknowns(self) -> Array:
        return cell_unknowns(self.unknowns)

    def take_data(self) -> None:
        self.facet_terms.take_data()
        if self._transport is not None:
            self._inflow = restricted_load(self.unknowns, self._upwinding.load())

    def recovered(self, x: Array) -> Array:
        return fine_values(self.unknowns, x)

    def recover_transposed(self, loads: Array) -> Array:
        return restricted_load(self.unknowns, loads)

    def iterate(self, x: Array, level: float, multiplier: Array) -> Iterate:
        return Iterate(self.recovered(unknowns := x + level), unknowns, multiplier)

    def nearest(self, field: Coefficient, weights: Array) -> Iterate:
        return self.iterate(projected(self.unknowns, field), 0.0, np.empty(0))

    def guess(self, iterate: Iterate, *, cold: bool = False) -> Guess:
        return Guess(iterate.unknowns, iterate.unknowns)

    def on_unknowns(self, matrix: csr_array) -> csr_array:
        return restricted(self.unknowns, matrix)

    def stiffness_matrix(self) -> csr_array:
        return self.on_unknowns(self.form.matrix)

    @property
    def node_order(self) -> Array:
        return self.unknowns.user_order

    def stabilisation(self) -> csr_array:
        return restricted(self.unknowns, self.facet_terms.matrix())

    def transport(self) -> csr_array:
        return super().transport() if self._transport is None else self._transport

    def load(self, source: LoadVector) -> Load:
        level = source.level
        data = restricted_load(self.unknowns, self.facet_terms.load(source.level))
        if self._transport is not None:
            data += self._inflow - level * Matrix(self._transport).row_sums
        total = restricted_load(self.unknowns, source.nodal) + data
        # The data's own energy makes the measure of the solution free of the penalty's size.
        return Load(total, np.empty(0), -data, self.facet_terms.data_energy(level), level)


class _DiscontinuousResults(Results):
    equations: DiscontinuousEquations

    def answer(self, x: Array, source: LoadVector) -> Answer:
        equations, problem, level = self.equations, self.equations.problem, source.level
        values = fine_values(equations.unknowns, x)
        fluxes = natural_fluxes(problem, equations.form.space, values + level)
        fluxes[problem.dirichlet.outlets] = equations.facet_terms.dirichlet_fluxes(values, level)
        function = problem.function(equations.unknowns, x + level)
        answer = Answer(function, function, fluxes, np.zeros_like(fluxes), problem.stated)
        answer = answer.with_contacts(problem, equations.form.space, values)
        if problem.velocity is not None:
            answer = answer.with_flow(problem, problem.velocity)
        return answer._replace(
            recovered=(constrained := self.with_dirichlet_cells(function)), broken=constrained
        )

    def functions(self, iterate: Iterate) -> tuple[NodalFunction, NodalFunction]:
        function = self.equations.problem.function(self.equations.unknowns, iterate.unknowns)
        return function, function


def symmetric_multigrid(equations: DiscontinuousEquations) -> ConformingSolver:
    """On the matrix's symmetric part."""
    matrix, unknowns = equations.stiffness, equations.unknowns
    if not equations.symmetric:
        matrix = Matrix((matrix.csr + transposed(matrix.csr)) / 2)
    if isinstance(unknowns, PolynomialSpace):
        return ConformingSolver(matrix, BlockMultigrid(matrix.csr, len(unknowns.element)))
    return multigrid(equations, matrix)


def downwind_multigrid(equations: DiscontinuousEquations) -> UpwindMultigrid:
    """The matrix is upwinded already, so its finest level is swept as it is."""
    level, width = stable_as_it_is(equations.stiffness.csr), len(equations.unknowns.element)
    if isinstance(equations.unknowns, PolynomialSpace):
        return UpwindMultigrid(level, block_sums(equations.size, width), width)
    return UpwindMultigrid(level, linear_injection(equations.constraints), width)

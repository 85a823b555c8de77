"""Interior penalty dG: R-FEM with the identity as its recovery."""

from dataclasses import KW_ONLY, dataclass

import numpy as np
from scipy.sparse import csr_array

from .._errors import require_integer, require_number
from .._kernels import Array
from ..assembly.conditions import BoundProblem
from ..assembly.conforming import ConformingForms
from ..assembly.embedding import restricted, restricted_load
from ..assembly.fluxes import natural_fluxes
from ..assembly.interior_penalty import CoercivePenalty, InteriorPenaltyTerms
from ..assembly.penalty import Penalty
from ..assembly.recovery.average import linear_injection
from ..assembly.transport import Upwinding
from ..solvers.algebra import Matrix
from ..solvers.blocks import BlockMultigrid
from ..solvers.conforming import ConformingSolver
from ..solvers.control import Load
from ..solvers.krylov import Operator
from ..solvers.multigrid import Multigrid
from ..solvers.products import block_sums, transposed
from ..solvers.upwind_multigrid import UpwindMultigrid, stable_as_it_is
from ..spaces.function import Function
from ..spaces.polynomials import PolynomialSpace, Unknowns, fine_space, fine_values
from ..spaces.space import BrokenSpace
from .equations import Answer, Equations, Source
from .method import HIGHEST_DEGREE, Method


@dataclass(frozen=True)
class InteriorPenalty(Method):
    """Discontinuous Galerkin with σ = `penalty` · 𝒜 / h, and upwinding if there is a velocity.

    θ = 1 is the symmetric method, 0 the incomplete and −1 the non-symmetric one. The default
    penalty is chosen facet by facet, large enough for coercivity. The space is P_k on simplices
    and polytopes, and Q_k on boxes.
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

    def _discretise(self, problem: BoundProblem) -> Equations:
        mesh = problem.mesh
        self._require_room(problem.topology, self.degree, self.degree, coupled=True)
        unknowns: Unknowns = BrokenSpace(problem.topology, self.degree)
        if mesh._polytopes is not None:
            unknowns = PolynomialSpace(mesh, self.degree)
        if self.penalty is None:
            penalty: Penalty = CoercivePenalty(problem, self.degree)
        else:
            penalty = Penalty(mesh, problem.diffusion, self.penalty, -1, 1.0)
        return DiscontinuousEquations(unknowns, problem, penalty, self.theta)


class DiscontinuousEquations(Equations):
    """Here `stiffness` is the whole matrix, since there is nothing to gain from its factors."""

    def __init__(
        self, unknowns: Unknowns, problem: BoundProblem, penalty: Penalty, theta: float
    ) -> None:
        broken = fine_space(unknowns)
        self.forms, self.unknowns, self.penalty = (
            ConformingForms(broken, problem),
            unknowns,
            penalty,
        )
        self.symmetric = theta == 1 and problem.velocity is None
        self._terms = InteriorPenaltyTerms(broken, problem, penalty, theta)
        matrix, load = self.forms.stiffness + self._terms.matrix(), self._terms.load()
        self._transport = None
        if problem.velocity is not None:
            upwinding = Upwinding(broken, problem, problem.velocity)
            self._transport = restricted(unknowns, upwinding.matrix(with_reaction=False))
            load += upwinding.load()
        matrix = restricted(unknowns, matrix)
        self.stiffness = Matrix(matrix if self._transport is None else matrix + self._transport)
        self._boundary_load = restricted_load(unknowns, load)

    @property
    def size(self) -> int:
        return self.unknowns.size

    @property
    def unknown_order(self) -> Array:
        return self.unknowns.user_order

    def user_stiffness(self) -> tuple[csr_array, Array]:
        return restricted(self.unknowns, self.forms.stiffness), self.unknown_order

    def stabilisation(self) -> csr_array:
        return restricted(self.unknowns, self._terms.matrix())

    def transport(self) -> csr_array:
        return super().transport() if self._transport is None else self._transport

    def load(self, source: Source) -> Load:
        total = restricted_load(self.unknowns, source.nodal) + self._boundary_load
        # The data's own energy makes the measure of the solution free of the penalty's size.
        return Load(total, np.empty(0), -self._boundary_load, self._terms.data_energy())

    def answer(self, x: Array, source: Source) -> Answer:
        problem, values = self.forms.problem, fine_values(self.unknowns, x)
        fluxes = natural_fluxes(self.forms, values)
        fluxes[problem.dirichlet_facets] = self._terms.dirichlet_fluxes(values)
        function = Function(problem.mesh, self.unknowns, x)
        return Answer(function, function, fluxes)

    def _multigrid(self, matrix: csr_array) -> Multigrid:
        if isinstance(self.unknowns, PolynomialSpace):
            return BlockMultigrid(matrix, len(self.unknowns.element))
        return Multigrid(matrix, linear_injection(self.forms))

    def _conforming_solver(self) -> ConformingSolver:
        return ConformingSolver(self.stiffness, self._multigrid(self.stiffness.csr))

    def _make_preconditioner(self) -> Operator:
        matrix = self.stiffness.csr
        if self._transport is None:
            return self._multigrid((matrix + transposed(matrix)) / 2)
        width = len(self.unknowns.element)
        if isinstance(self.unknowns, PolynomialSpace):
            return UpwindMultigrid(stable_as_it_is(matrix), block_sums(self.size, width), width)
        return UpwindMultigrid(stable_as_it_is(matrix), linear_injection(self.forms), width)

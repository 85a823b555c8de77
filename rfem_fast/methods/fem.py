"""Conforming finite elements, with no stabilisation."""

from dataclasses import dataclass

from scipy.sparse import csr_array

from .._errors import require_integer, warn
from .._kernels import Array
from ..drivers.vectors import LoadVector
from ..forms.coefficients import Coefficient
from ..forms.reduced import ReducedForm
from ..physics.diffusion import BoundProblem
from ..physics.flow import convection_matrix, peclet_numbers
from ..solvers.convection.upwind_multigrid import upwind_multigrid_on, upwinded
from ..solvers.krylov.cg import Preconditioner
from ..solvers.load import Load
from ..solvers.multigrid.conforming import ConformingSolver
from ..solvers.multigrid.cycle import multigrid_on
from ..spaces.space import ConformingSpace
from ..spaces.transfer import linear_injection, through_vertices
from ..sparse.matrix import Matrix
from ..sparse.products import transposed
from .equations import ScalarEquations
from .method import HIGHEST_DEGREE, Discretisation, ScalarMethod, require_room_for_system
from .results import Answer, Results


@dataclass(frozen=True)
class FEM(ScalarMethod):
    """Ordinary finite elements: continuous Lagrange functions, with no stabilisation.

    This is the quickest method if nothing flows. In a fast flow it oscillates, and warns.

    Parameters
    ----------
    degree : int
        From 1 to 4.

    Raises
    ------
    ValueError
        If the degree is out of range.

    Examples
    --------
    >>> import rfem_fast as rf
    >>> solution = rf.solve(rf.unit_square(8), rf.Problem(source=1.0), rf.FEM(2))
    >>> round(solution.recovered.integral(), 4)
    0.0351
    """

    degree: int = 1

    def __post_init__(self) -> None:
        require_integer("degree", self.degree, 1, HIGHEST_DEGREE)

    def _discretise(self, problem: BoundProblem) -> Discretisation:
        require_room_for_system(self, problem.topology, self.degree, None)
        form = problem.form(ConformingSpace(problem.topology, self.degree))
        if problem.velocity is None:
            return Discretisation(equations := ScalarEquations(problem, form), Results(equations))
        carrying = ConvectionEquations(problem, form, problem.velocity)
        return Discretisation(carrying, _ConvectionResults(carrying))


class ConvectionEquations(ScalarEquations):
    """(K + B) u = b, where B is plain Galerkin's convection term."""

    symmetric = can_refill = False

    def __init__(self, problem: BoundProblem, form: ReducedForm, velocity: Coefficient) -> None:
        space, constraints, fixed = form.space, form.constraints, form.constraints.fixed
        rows = convection_matrix(problem, velocity, space)
        self.velocity, self.fixed_transport = velocity, rows[fixed]
        self._transported_ones = Matrix(rows).row_sums
        free_rows = transposed(constraints.on_free(transposed(rows)))
        self._transport, self._pull = constraints.on_free(free_rows), free_rows[:, fixed]
        sums = Matrix(self._transport).row_sums
        whole = Matrix(form.matrix + self._transport, lambda: form.row_sums() + sums)
        super().__init__(problem, form, whole)
        peclet = problem.domain.ranks.greatest(peclet_numbers(problem, velocity))
        peclet /= space.element.degree
        self.oscillates = peclet > 1
        if self.oscillates:
            warn(
                f"the cell Péclet number reaches {min(peclet, 1e99):.3g}, and above 1 conforming "
                "elements oscillate. Name no method, since the default upwinds, or refine the mesh"
            )

    def transport(self) -> csr_array:
        return self._transport

    def less(self, source: LoadVector, level: float) -> LoadVector:
        source = super().less(source, level)
        return source._replace(nodal=source.nodal - source.level * self._transported_ones)

    def load(self, source: LoadVector) -> Load:
        load = super().load(source)
        data = self.constraints.values - source.level
        return load._replace(nodal=load.nodal - self._pull @ data)


class _ConvectionResults(Results):
    equations: ConvectionEquations

    def answer(self, x: Array, source: LoadVector) -> Answer:
        equations, nodal = self.equations, source.nodal.copy()
        values = equations.constraints.expand(x, source.level)
        nodal[equations.constraints.fixed] -= equations.fixed_transport @ values
        answer = super().answer(x, source._replace(nodal=nodal))
        return answer.with_flow(equations.problem, equations.velocity)


def multigrid(equations: ScalarEquations, matrix: Matrix | None = None) -> ConformingSolver:
    """On K, or on another symmetric matrix of the same nodes."""
    matrix, linear = matrix or equations.stiffness, through_vertices(equations.constraints)
    return ConformingSolver(matrix, multigrid_on(matrix.layout, matrix.csr, *linear))


def upwinded_multigrid(equations: ConvectionEquations) -> Preconditioner:
    level = upwinded(equations.stiffness.csr)
    return upwind_multigrid_on(equations.layout, level, linear_injection(equations.constraints))

"""The equations (EᵀKE + S) u = Eᵀb."""

from scipy.sparse import csr_array

from .._kernels import Array
from ..assembly.conforming import ConformingForms
from ..assembly.jumps import JumpStabilisation
from ..assembly.penalty import Penalty
from ..assembly.splitting import splitting
from ..solvers.control import Load, Progress
from ..solvers.recovered import RecoveredOperator, RecoveredSolver
from ..spaces.function import Function
from ..spaces.space import Space
from .equations import Answer, Equations, IterativeSolver


class RecoveredEquations(Equations):
    def __init__(
        self,
        forms: ConformingForms,
        broken: Space,
        recovery: csr_array,
        stabilisation: JumpStabilisation,
        penalty: Penalty,
    ) -> None:
        super().__init__(forms)
        self.broken, self.penalty, self._stabilisation = broken, penalty, stabilisation
        self.operator = RecoveredOperator(recovery, self.stiffness, stabilisation.matrix)

    @property
    def size(self) -> int:
        return self.broken.size

    @property
    def unknown_order(self) -> Array:
        return self.broken.user_order

    def recovery(self) -> csr_array:
        return self.operator.recover.csr

    def stabilisation(self) -> csr_array:
        return self.operator.stabilise.csr

    def formed(self) -> csr_array:
        return self.operator.formed()

    def apply(self, x: Array) -> Array:
        return self.operator(x)

    def load(self, moments: Array) -> Load:
        return super().load(moments)._replace(broken=self._stabilisation.load)

    def rhs(self, load: Load) -> Array:
        return self.operator.joined(load.nodal, load.broken)

    def residual(self, load: Load, x: Array) -> Array:
        return self.operator.joined(*self.operator.residual_parts(load, x))

    def measure(self, load: Load, x: Array, progress: Progress) -> None:
        self.operator.measure(load, x, progress)

    def answer(self, x: Array, moments: Array) -> Answer:
        recovered, _, fluxes = super().answer(self.operator.recover(x), moments)
        fluxes[self.forms.problem.dirichlet_facets] += self._stabilisation.dirichlet_fluxes(x)
        return Answer(recovered, Function(recovered.mesh, self.broken, x), fluxes)

    def _make_iterative(self) -> IterativeSolver:
        if self.broken.element is self.forms.space.element:
            return _Injected(self._conforming_solver(), self.forms)
        return RecoveredSolver(
            self.operator,
            lambda: splitting(
                self.broken, self.forms, self.stabilisation(), self.penalty.strengths
            ),
            self._conforming_solver,
        )


class _Injected:
    """For r = s with averaging, the conforming solution has no jumps and is its own recovery."""

    def __init__(self, conforming: IterativeSolver, forms: ConformingForms) -> None:
        self._conforming, self._forms = conforming, forms

    def solve(self, load: Load, progress: Progress, guess: Array | None = None) -> Array:
        values = self._forms.all_values(self._conforming.solve(load, progress, guess))
        return values[self._forms.space.cell_nodes].ravel()

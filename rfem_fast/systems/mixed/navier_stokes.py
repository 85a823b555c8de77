"""What inertia adds to a flow. Each pass of the nonlinear driver is a step of Newton's method."""

from typing import cast

from ..._kernels import lazy
from ...drivers.discrete import Step
from ...drivers.linear import LinearSolver, Options
from ...drivers.transient import Homotopy
from ...drivers.vectors import Iterate, LoadVector
from ...forms.blocks import BlockForm
from ...forms.terms.inertia import Inertia
from ...methods.blocks import BlockEquations
from ...physics.mixed.statements import NavierStokes
from ...solvers.blocks.saddle_operator import SaddleOperator
from ...solvers.load import Guess
from .choice import is_conforming
from .oseen import Oseen, OseenSolver
from .stokes import StokesSystem


class NavierStokesSystem(StokesSystem, solves=NavierStokes):
    """`_share` of the inertia counts, which is less than all only during continuation."""

    is_nonlinear = has_jacobian = keeps_static_pressure = True
    _share = 1.0
    _inertia: BlockForm | None = None
    _is_at_rest = True

    def bind(self) -> None:
        self.domain.require_whole("NavierStokes")
        super().bind()

    def homotopy(self) -> Homotopy:
        def set_share(share: float) -> None:
            self._share = share

        advice = "The flow may not be steady, so use evolve; or the mesh may be too coarse for it"
        return Homotopy("the Reynolds number", set_share, advice)

    def assemble(self, changed: set[str], around: Iterate | None, accuracy: float) -> None:
        self._is_linearised = False
        super().assemble(changed - {"u"}, around, accuracy)
        if not self._is_linearised:
            self.equations = self._linearised()
            self.linear_solver()

    def equations_of(self, form: BlockForm) -> BlockEquations:
        self._viscous = self.conforming_equations(form)
        return self._linearised()

    def _linearised(self) -> BlockEquations:
        assert self.around is not None
        # The Jacobian is linear in the velocity that carries, so that takes the share.
        self._velocity = self._share * self.space.of("u", self.around.nodal)
        if self._inertia is None or self._is_at_rest:  # The matrix of a fluid at rest is empty.
            terms = {
                ("u", "u"): [Inertia(self.field.scalar, self.body.density, lambda: self._velocity)]
            }
            self._inertia = BlockForm(self.space, terms, symmetric=False, holds=False)
        else:
            self._inertia.refill()
        self._is_at_rest, self._is_linearised = not self._velocity.any(), True
        viscous = cast(SaddleOperator, self._viscous.stiffness)
        self._newton_load = LoadVector(self._inertia(self.around.nodal) / 2)
        form = self._viscous.form.plus(1.0, self._inertia)
        self.operator = viscous.with_stiffness(form.block("u", "u"))
        conforming = BlockEquations(form, self.operator, is_saddle_point=True)
        return conforming if is_conforming(self.method) else self.recovered_equations(conforming)

    @lazy
    def _solver(self) -> OseenSolver:
        return OseenSolver(self.equations, self.domain.dimension)

    def linear_solver(self) -> LinearSolver:
        """The same one throughout, since its preconditioners outlast many matrices."""
        assert self._inertia is not None
        flow = self._velocity, self._inertia.block("u", "u")
        self._solver.take(self.equations, Oseen(self.body, self._viscous, self.state.shift, *flow))
        return self._solver

    def solve_for(self, source: LoadVector, options: Options, guess: Guess | None = None) -> Step:
        return super().solve_for(source.plus(1.0, self._newton_load), options, guess)

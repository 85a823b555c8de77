"""What stands behind a `System`: the equations of one linear problem, with their solver."""

import copy
from typing import Any

from scipy.sparse import csr_array

from .._errors import NotOnMpiError, warning_once
from .._kernels import Array, lazy
from ..mesh.mesh import Mesh, domain_of
from ..methods.equations import Equations
from ..methods.method import Method, discretise
from ..physics.mixed.statements import Mixed
from ..physics.plate.statement import Plate
from ..physics.problem import Coefficient, Problem
from .bounded import Bounds, refuse_bounds
from .linear import LinearSolver, Options, SerialSolver
from .linearisation import Linearisation
from .mixed.outcome import MixedOutcome
from .mixed.system import MixedSystem
from .outcome import Outcome
from .plate.outcome import PlateOutcome
from .plate.system import PlateSystem
from .steady import solve_linear


def linearisation(
    mesh: Mesh, problem: Problem, method: Method | None, comm: Any = None, bounds: Bounds = False
) -> Linearisation:
    """With the solver that suits the mesh. Warns of the problem's statement."""
    mesh = distributed(mesh, comm)
    solver: type[LinearSolver] = SerialSolver
    if isinstance(mesh, Mesh) and domain_of(mesh).is_piece:
        from ..parallel.linear import PetscSolver

        solver = PetscSolver
    system = Linearisation(mesh, problem, method, solver, bounds)
    system.problem.warn_of_statement()
    return system


def distributed(mesh: Mesh, comm: Any) -> Mesh:
    if comm is None or (isinstance(mesh, Mesh) and domain_of(mesh).is_piece):
        return mesh
    from ..parallel.mesh import distribute

    return distribute(lambda: mesh, comm)


class DiffusionSystem:
    def __init__(self, mesh: Mesh, problem: Problem, method: Method | None) -> None:
        self._steady = steady = linearisation(mesh, problem, method)
        if steady.problem.needs.has("u"):
            raise ValueError("data that depend on u make no single linear system: use solve")
        steady.move()
        self.mesh, self.problem, self.method = steady.problem.mesh, problem, steady.method
        self.domain, self.unknowns = steady.domain, steady.linear.unknowns

    @property
    def solver(self) -> SerialSolver:
        if not isinstance(linear := self._steady.linear, SerialSolver):
            raise NotOnMpiError("a system's matrices and spectrum are not supported on MPI")
        return linear

    @lazy
    def equations(self) -> Equations:
        """Without the springs by which the solver holds a body that has a fixed mean."""
        solved = self.solver.equations
        if self._steady.fixed_mean is None:
            return solved
        (problem := copy.copy(solved.problem)).springs = None
        with warning_once(self._steady.said):
            return discretise(self.method, problem).equations

    @property
    def nullspace(self) -> csr_array:
        """Orthonormal rows: the constants of each body that has a fixed mean."""
        fixed_mean = self._steady.fixed_mean
        return csr_array((0, self.unknowns)) if fixed_mean is None else fixed_mean.constants()

    def precondition(self, residual: Array) -> Array:
        return self.solver.precondition(residual)

    def invert(self, rhs: Array, tol: float) -> Array:
        return self.solver.invert(rhs, tol)

    def rhs(self) -> Array:
        return self.equations.rhs(self.equations.load(self._steady.source))

    def solve(self, options: Options, source: Coefficient | None, bounds: Bounds) -> Outcome:
        return solve_linear(self._steady, options, source, bounds=bounds)

    def describe(self) -> list[str]:
        form, nodes = self.equations.form, self.equations.constraints
        return [
            f"nodes     {len(nodes.free):,} free, {len(nodes.fixed):,} Dirichlet",
            f"matrix    {'symmetric' if self.equations.symmetric else 'not symmetric'}, "
            f"with {form.matrix.nnz:,} entries in K",
        ]


Statement = Problem | Plate | Mixed
Assembled = DiffusionSystem | PlateSystem | MixedSystem


def assembled(mesh: Mesh, problem: Statement, method: Method | None) -> Assembled:
    if isinstance(problem, Mixed):
        return MixedSystem(mesh, problem, method)
    if isinstance(problem, Plate):
        return PlateSystem(mesh, problem, method)
    return DiffusionSystem(mesh, problem, method)


def solved(
    system: Assembled, options: Options, source: Coefficient | None, bounds: Bounds
) -> Outcome | PlateOutcome | MixedOutcome:
    if isinstance(system, DiffusionSystem):
        return system.solve(options, source, bounds)
    refuse_bounds(bounds, system.problem)
    return system.solve(options, source)

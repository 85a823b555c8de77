"""The solvers of the scalar equations, as `methods/solver_table.py` has them."""

from abc import abstractmethod
from typing import Any

import numpy as np
from scipy.sparse import csr_array

from ..._kernels import Array, lazy
from ...drivers.discrete import Method
from ...drivers.general_solvers import DirectSolver, GmresSolver
from ...drivers.linear import LinearSolver, Solved, Solver
from ...mesh.domain import Domain
from ...methods.equations import ScalarEquations
from ...methods.fem import multigrid
from ...methods.results import Answer
from ...methods.rfem.equations import RecoveredEquations
from ...methods.rfem.flow import UpwindEquations
from ...methods.rfem.preconditioning.symmetric import InjectedSolver
from ...methods.solver_table import Row, row_for
from ...physics.problem import Problem
from ...solvers.krylov.cg import Preconditioner
from ...solvers.krylov.gmres import PlainSystem, solve_to_accuracy
from ...solvers.load import Load
from ...solvers.monitor import ConvergenceMonitor
from ...solvers.recovered.flexible_cg import FlexibleCG
from ...sparse.matrix import Matrix
from ...sparse.vectors import dot

# With the energy stabilisation the formed matrix is so wide that an unknown counts as this many.
_WIDE_ROWS = 6
_CORRECTION_TOLERANCE = 1e-4


class ScalarSolver(LinearSolver):
    """What the scalar system needs beyond `solve`, on one process or many."""

    equations: ScalarEquations

    @staticmethod
    @abstractmethod
    def require_supported(domain: Domain, problem: Problem, method: Method) -> None:
        """Refuse, before anything is assembled, what this solver cannot take."""

    def inner(self, x: Array, y: Array) -> float:
        return dot(x, y)

    def forget(self) -> None:
        """Drop the whole set-up."""
        self.solvers.clear()
        vars(self).pop("preconditioner", None)

    def take_matrix(self) -> None:
        """K has new entries. Drop what cannot serve as a preconditioner for it."""
        self.forget()

    def mark_own_nodes(self, answer: Answer) -> None:
        """Tell the functions which of their nodes this process lists."""
        return

    @abstractmethod
    def solve_with(
        self, extra: csr_array, load: Array, accuracy: float, like: Solved
    ) -> tuple[Array, Array | None]:
        """Solve roughly with a matrix added to K, by GMRES with the set-up of an earlier solve.

        `load` is on the free nodes, and `accuracy` is the 2-norm of the error to aim at there.
        Returns the values at those nodes, and the unknowns if it knows them.
        """


class SerialSolver(ScalarSolver):
    @staticmethod
    def require_supported(domain: Domain, problem: Problem, method: Method) -> None:
        domain.require_whole("the serial solver")

    @lazy
    def _row(self) -> Row:
        return row_for(self.equations)

    @lazy
    def preconditioner(self) -> Any:
        return self._row.preconditioner(self.equations)

    def conforming_preconditioner(self) -> Preconditioner | None:
        return multigrid(self.equations) if isinstance(self.equations, RecoveredEquations) else None

    def factorised_size(self) -> float:
        return self.equations.size * (_WIDE_ROWS if self.equations.is_like_dg else 1)

    def chosen(self, name: str) -> str:
        if name == "cg" and not self.equations.symmetric:
            raise ValueError(
                'solver="cg" needs a symmetric system, and a velocity or theta other than 1 makes '
                'this one non-symmetric: use "auto", "gmres" or "direct"'
            )
        return self._row.auto if name == "auto" else name

    def set_up(self, name: str) -> Solver:
        if name == "direct":
            return DirectSolver(self.equations, self.dimension)
        if name == "gmres":
            return GmresSolver(self.equations, self.preconditioner)
        return self._row.shortcut(self.equations) if self._row.shortcut else self.preconditioner

    def solver_for(self, name: str, load: Load, *, quiet: bool) -> Any:
        """A shortcut takes only loads of the form Eᵀb."""
        if name == "cg" and load.is_joined:
            return self.preconditioner
        return super().solver_for(name, load, quiet=quiet)

    def take_matrix(self) -> None:
        self.solvers.pop("direct", None)
        if isinstance(solver := self.solvers.get("cg"), FlexibleCG):
            solver.take_stiffness()
        if isinstance(self.equations, UpwindEquations):
            kept: Any = vars(self).get("preconditioner")
            if not (hasattr(kept, "take_flow") and kept.take_flow(self.equations.flow())):
                self.forget()

    def solve_with(
        self, extra: csr_array, load: Array, accuracy: float, like: Solved
    ) -> tuple[Array, Array | None]:
        equations, prepared = self.equations, self.prepared(like.monitor.solver)
        if isinstance(prepared, FlexibleCG | InjectedSolver):
            # S changes the recovered function so little that K alone will do.
            matrix, diagonal = equations.stiffness.csr + extra, equations.stiffness.diagonal
            system = PlainSystem(Matrix(matrix), prepared.conforming)
            return solve_to_accuracy(system, diagonal, load, accuracy), None

        def apply(x: Array) -> Array:
            return equations.apply(x) + equations.recover_transposed(extra @ equations.recovered(x))

        system = PlainSystem(apply, prepared)
        x = solve_to_accuracy(
            system, equations.diagonal_size(), equations.recover_transposed(load), accuracy
        )
        return equations.recovered(x), x

    def correction(self, residual: Array, like: Solved) -> Array:
        """Solve a symmetric system for a residual, to a few digits, as an earlier solve did."""
        if not (size := np.abs(residual).max(initial=0)):
            return residual
        if like.monitor.solver == "direct":
            return self.prepared("direct").factors(residual)
        monitor = ConvergenceMonitor("cg", _CORRECTION_TOLERANCE, self.most_iterations, quiet=True)
        with self.in_use():
            return size * self.preconditioner.solve(
                self.equations.own_load(residual / size), monitor
            )

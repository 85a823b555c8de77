"""The solvers of the scalar equations, as `methods/solver_table.py` has them."""

from typing import Any

import numpy as np
from scipy.sparse import csr_array

from ..._errors import NotOnMpiError
from ..._kernels import Array, lazy
from ...drivers.discrete import Method
from ...drivers.general_solvers import DirectSolver, GmresSolver
from ...drivers.linear import LinearSolver, Solved, Solver
from ...drivers.vectors import Owned
from ...methods.equations import ScalarEquations
from ...methods.fem import FEM, multigrid
from ...methods.rfem.equations import RecoveredEquations
from ...methods.rfem.flow import UpwindEquations
from ...methods.rfem.method import RFEM
from ...methods.rfem.preconditioning.symmetric import InjectedSolver
from ...methods.solver_table import Row, row_for
from ...solvers.krylov.cg import Preconditioner
from ...solvers.krylov.gmres import PlainSystem, solve_to_accuracy
from ...solvers.load import Load
from ...solvers.monitor import ConvergenceMonitor
from ...solvers.recovered.flexible_cg import FlexibleCG
from ...sparse.matrix import Matrix
from ...sparse.pieces.maps import on_pieces

# With the energy stabilisation the formed matrix is so wide that an unknown counts as this many.
_WIDE_ROWS = 6
_CORRECTION_TOLERANCE = 1e-4


def require_supported_on_mpi(method: Method, *, with_flow: bool) -> None:
    """The other methods reach further than the ghosts do, or have solvers for one process only."""
    if isinstance(method, FEM):
        return
    if isinstance(method, RFEM) and method.recovery in ("average", "weighted"):
        if method.stabilisation == "energy" and (method.robust or not with_flow):
            return
        if method.stabilisation == "jump" and not with_flow:
            return
    others = (
        "with a velocity, name no method or use FEM"
        if with_flow
        else "use FEM, or RFEM with a mean and jumps"
    )
    raise NotOnMpiError(f"{method!r} is not supported on MPI: {others}")


class ScalarSolver(LinearSolver):
    """What the scalar system needs beyond `solve`, on one process or many."""

    equations: ScalarEquations

    def __init__(self, equations: ScalarEquations, dimension: int) -> None:
        super().__init__(equations, dimension)
        self._on_piece, nodes = equations, equations.form.space.layout
        if nodes.is_shared:
            self.owned = Owned(
                equations.node_layout.own,
                nodes.owns(equations.constraints.fixed),
                equations.layout.own,
                equations.problem.stated.own,
                nodes.own,
            )

    def forget(self) -> None:
        """Drop the whole set-up."""
        self.equations = self._on_piece.for_solvers()
        self.solvers.clear()
        vars(self).pop("preconditioner", None)

    @lazy
    def _row(self) -> Row:
        return row_for(self.equations)

    @lazy
    def preconditioner(self) -> Any:
        return self._row.preconditioner(self.equations)

    def conforming_preconditioner(self) -> Preconditioner | None:
        return multigrid(self.equations) if isinstance(self.equations, RecoveredEquations) else None

    def factorised_size(self) -> float:
        return self.unknowns * (_WIDE_ROWS if self.equations.is_like_dg else 1)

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
        """K has new entries. Drop what cannot serve as a preconditioner for it."""
        self.equations = self._on_piece.for_solvers()
        for name in ("direct", "gmres"):
            self.solvers.pop(name, None)
        if isinstance(solver := self.solvers.get("cg"), FlexibleCG):
            solver.take_stiffness()
        if isinstance(self.equations, UpwindEquations):
            kept: Any = vars(self).get("preconditioner")
            if not (hasattr(kept, "take_flow") and kept.take_flow(self.equations.flow())):
                self.forget()

    def solve_with(
        self, extra: csr_array, load: Array, accuracy: float, like: Solved
    ) -> tuple[Array, Array | None]:
        """Solve roughly with a matrix added to K, by GMRES with the set-up of an earlier solve.

        `load` is on the free nodes, and `accuracy` is the 2-norm of the error to aim at there.
        Returns the values at those nodes, and the unknowns if it knows them.
        """
        equations, prepared = self.equations, self.prepared(like.monitor.solver)
        nodes, layout = equations.node_layout, equations.layout
        load = nodes.cleared(load)
        if isinstance(prepared, FlexibleCG | InjectedSolver):
            # S changes the recovered function so little that K alone will do.
            matrix = on_pieces(Matrix(equations.stiffness.csr + extra), nodes)
            system = PlainSystem(matrix, prepared.conforming, nodes)
            values = solve_to_accuracy(system, equations.stiffness.diagonal, load, accuracy)
            return nodes.fill(values), None
        added = on_pieces(Matrix(extra), nodes)

        def apply(x: Array) -> Array:
            return equations.apply(x) + equations.recover_transposed(added(equations.recovered(x)))

        system = PlainSystem(apply, prepared, layout)
        x = solve_to_accuracy(
            system, equations.diagonal_size(), equations.recover_transposed(load), accuracy
        )
        return nodes.filled(equations.recovered(x)), layout.fill(x)

    def correction(self, residual: Array, like: Solved) -> Array:
        """Solve a symmetric system for a residual, to a few digits, as an earlier solve did."""
        residual = (layout := self.equations.layout).cleared(residual)
        if not (size := layout.ranks.greatest(np.abs(residual), 0)):
            return residual
        if like.monitor.solver == "direct":
            return layout.fill(self.prepared("direct").factors(residual))
        monitor = ConvergenceMonitor("cg", _CORRECTION_TOLERANCE, self.most_iterations, quiet=True)
        with self.in_use():
            load = self.equations.own_load(residual / size)
            return size * layout.fill(self.preconditioner.solve(load, monitor))

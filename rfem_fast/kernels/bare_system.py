"""The equations (EᵀKE + S + B) u = rhs from a user's matrices, and their solvers."""

from __future__ import annotations

from typing import Any

import numpy as np
from scipy.sparse import csr_array

from .._kernels import Array, lazy
from ..drivers.equations import Recovered
from ..drivers.general_solvers import DirectSolver, GmresSolver
from ..drivers.linear import LinearSolver, Solver
from ..solvers.checks import graph_components, require_stabilised
from ..solvers.convection.flow_order import Flow, front_numbers
from ..solvers.convection.preconditioner import UpwindPreconditioner
from ..solvers.convection.upwind_multigrid import UpwindMultigrid, upwinded
from ..solvers.load import Guess, Load
from ..solvers.monitor import ConvergenceMonitor
from ..solvers.multigrid.conforming import ConformingSolver
from ..solvers.multigrid.cycle import Multigrid
from ..solvers.parameters import ALGEBRAIC
from ..solvers.recovered.algebraic import AlgebraicPieces, graph_dimension
from ..solvers.recovered.flexible_cg import FlexibleCG
from ..solvers.recovered.operator import RecoveredOperator, RecoveryMaps
from ..sparse.blocks import block_sums
from ..sparse.components import components
from ..sparse.matrix import Matrix
from ..sparse.products import add_diagonal, galerkin, transposed
from ..sparse.sliced import Sliced


def _holds(matrix: Matrix) -> Array:
    """Which rows resist a constant."""
    return np.abs(matrix.row_sums) > ALGEBRAIC.held * np.abs(matrix.diagonal)


class BareEquations(Recovered):
    def __init__(
        self,
        recovery: csr_array,
        stiffness: csr_array,
        stabilisation: csr_array,
        transport: csr_array | None,
    ) -> None:
        super().__init__(Matrix(stiffness))
        self.transpose, self.symmetric = transposed(recovery), transport is None
        maps = RecoveryMaps(Matrix(recovery), Sliced(self.transpose), Matrix(stabilisation))
        self.operator = RecoveredOperator(self.stiffness, maps)
        self.flow = None if transport is None else Matrix(transport)

    @property
    def node_order(self) -> Array:
        return np.arange(self.stiffness.shape[0])

    @property
    def unknown_order(self) -> Array:
        return np.arange(self.size)

    @property
    def recovers(self) -> bool:
        """False if E only picks or scales the unknowns, as for conforming elements and dG."""
        return self.transpose.nnz > np.count_nonzero(np.diff(self.recovery().indptr))

    @lazy
    def _parts(self) -> tuple[Array, Array]:
        """The connected part of K that each node is in, and which parts resist a constant."""
        parts = graph_components(self.stiffness.csr)
        return parts, np.bincount(parts, _holds(self.stiffness)) > 0

    @property
    def has_singular_stiffness(self) -> bool:
        return not self._parts[1].all()

    def require_regular(self) -> None:
        """Refuse the ways of being singular that the matrices show without a solve."""
        jumps = self.stabilisation()
        if self.flow is None:
            require_stabilised(self.recovery(), jumps)
        elif not (diagonal := self.diagonal_size()).all():
            raise ValueError(
                f"the operator is singular: nothing acts on unknown {diagonal.argmin()}"
            )
        if self.flow is not None or not self.has_singular_stiffness:
            return
        (parts, is_held), links = self._parts, self.recovery().tocoo()
        groups = graph_components(jumps) + len(is_held)
        bodies = components(groups.max() + 1, parts[links.row], groups[links.col])
        strays = np.abs(self.recovered(np.ones(self.size)) - 1) > 1e-9
        held = (np.flatnonzero(is_held), groups[_holds(self.operator.stabilise)], parts[strays])
        if len(loose := np.flatnonzero(~np.isin(bodies[groups], bodies[np.concatenate(held)]))):
            raise ValueError(
                f"EᵀKE + S is singular: neither K nor S resists a constant on {len(loose):,} "
                f"unknowns, from number {loose[0]}. Reduce K and the rows of E to the free nodes, "
                "or add a reaction or a Robin term"
            )

    def _with_flow(self, image: Array, factor: float, x: Array) -> Array:
        return image if self.flow is None else self.flow.add_to(image, factor, x, image)

    def apply(self, x: Array) -> Array:
        return self._with_flow(super().apply(x), 1.0, x)

    def apply_transposed(self, x: Array) -> Array:
        if self.flow is None:
            return self.apply(x)
        forces = self.recover_transposed(self.recovered(x) @ self.stiffness.csr)
        return forces + x @ self.stabilisation() + x @ self.flow.csr

    def residual(self, load: Load, x: Array) -> Array:
        return self._with_flow(super().residual(load, x), -1.0, x)

    def transport(self) -> csr_array:
        return super().transport() if self.flow is None else self.flow.csr

    def formed(self) -> csr_array:
        return super().formed() + self.transport()

    def exchanges(self, x: Array) -> float:
        return super().exchanges(x) + (0.0 if self.flow is None else self.flow.exchanges(x))

    def diagonal_size(self) -> Array:
        own = abs(self.transpose) @ np.abs(self.stiffness.diagonal)
        own += np.abs(self.operator.stabilise.diagonal)
        return own if self.flow is None else own + np.abs(self.flow.diagonal)


class _FormedCG(ConformingSolver):
    """Where nothing is recovered, multigrid serves for the whole matrix."""

    def solve(self, load: Load, monitor: ConvergenceMonitor, guess: Guess | None = None) -> Array:
        rhs, monitor.reference = load.broken if load.is_joined else load.nodal, load.energy
        return super().solve(Load(rhs, rhs[:0], np.zeros(len(rhs)), load.energy), monitor)


class BareSolver(LinearSolver):
    equations: BareEquations

    def __init__(self, equations: BareEquations) -> None:
        super().__init__(equations, 3)

    @lazy
    def _pieces(self) -> AlgebraicPieces:
        equations, operator = self.equations, self.equations.operator
        # Without diffusion K vanishes, but the fit needs weights.
        weights = np.abs(operator.stiffness.diagonal)
        if not weights.all():
            weights = np.maximum(weights, 1e-10 * equations.diagonal_size().max())
        return AlgebraicPieces(operator.recover, equations.transpose, operator.stabilise, weights)

    @lazy
    def _dimension(self) -> int:
        equations = self.equations
        graph = equations.stiffness.csr if equations.recovers else equations.formed()
        graph = graph if graph.nnz else equations.transport()
        return self._pieces.dimension(graph) if equations.recovers else graph_dimension(graph)

    @property
    def may_fall_back(self) -> bool:
        self.dimension = self._dimension
        return super().may_fall_back

    def chosen(self, name: str) -> str:
        return name.replace("auto", "cg" if self.equations.symmetric else "gmres")

    def _conforming(self) -> ConformingSolver:
        matrix = self.equations.stiffness
        if self.equations.has_singular_stiffness:  # Then S holds what K does not.
            jumps, fit = self.equations.stabilisation(), self._pieces.fit.matrix()
            matrix = Matrix(galerkin(jumps, fit, plus=matrix.csr))
        return ConformingSolver(matrix, Multigrid(matrix.csr))

    def _upwind(self, transport: Matrix) -> UpwindPreconditioner:
        pieces, jumps = self._pieces, self.equations.stabilisation()
        local = add_diagonal(jumps.copy(), abs(transport.csr).sum(axis=1))
        splitting = pieces.splitting(local, self._dimension, is_jumps=False)

        def ranks() -> Array:
            cells = galerkin(transport.csr, block_sums(self.equations.size, pieces.width))
            return front_numbers(cells - transposed(cells))

        flow = Flow(transport, None, pieces.width, 0)
        return UpwindPreconditioner(self.equations.operator, flow, jumps, splitting, None, ranks)

    @lazy
    def preconditioner(self) -> Any:
        equations = self.equations
        if not equations.recovers:
            matrix = equations.formed()
            if equations.symmetric:
                return _FormedCG(Matrix(matrix), Multigrid(matrix))
            return UpwindMultigrid(upwinded(matrix))
        if equations.flow is not None:
            return self._upwind(equations.flow)
        splitting = self._pieces.splitting(equations.stabilisation(), self._dimension)
        return FlexibleCG(equations.operator, splitting, self._conforming)

    def set_up(self, name: str) -> Solver:
        if name == "direct":
            return DirectSolver(self.equations, self._dimension)
        if name == "gmres":
            return GmresSolver(self.equations, self.preconditioner)
        return self.preconditioner

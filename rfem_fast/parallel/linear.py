"""Solve with PETSc the equations that the serial kernels have assembled on each rank's piece."""

import weakref
from typing import Any, NamedTuple, cast

import numpy as np
from scipy.sparse import csr_array

from .._kernels import Array, lazy
from ..drivers.discrete import Method
from ..drivers.linear import Solved
from ..drivers.vectors import Owned
from ..mesh.domain import Domain
from ..methods.equations import ScalarEquations
from ..methods.fem import FEM
from ..methods.results import Answer
from ..methods.rfem.equations import RecoveredEquations
from ..methods.rfem.method import RFEM
from ..methods.rfem.preconditioning.symmetric import symmetric_splitting
from ..physics.problem import Problem
from ..solvers.load import Guess, Load
from ..solvers.monitor import ConvergenceMonitor
from ..solvers.parameters import LIFTS
from ..solvers.recovered.gram import regularisation
from ..spaces.polynomials import fine_space
from ..sparse.blocks import block_diagonal
from ..sparse.products import add_diagonal, scale_rows
from ..systems.diffusion.solver import ScalarSolver
from .communication import together
from .libraries import free_dropped
from .numbering import Numbering
from .partition import Partition
from .solvers import Conforming, Recovered

# MINRES has no inner solves, and strong tensors take it over a thousand steps.
_MOST_ITERATIONS = 5000


class _Iteration(NamedTuple):
    """Its reference is weak: in a cycle, each rank would drop PETSc's objects at another time."""

    name: str
    iterate: Any
    comm: Any

    def __str__(self) -> str:
        return self.name

    def solve(self, load: Load, monitor: ConvergenceMonitor, guess: Guess | None) -> Array:
        x = self.iterate()(load, monitor, guess)
        free_dropped(self.comm)
        monitor.cycles = monitor.iterations * (2 if monitor.solver == "minres" else 1)
        return x


class PetscSolver(ScalarSolver):
    most_iterations = _MOST_ITERATIONS

    def __init__(self, equations: ScalarEquations, dimension: int) -> None:
        super().__init__(equations, dimension)
        partition, target = cast(Partition, equations.problem.domain), equations.constraints
        free_dropped(partition.ranks.comm)
        self._own_nodes = Numbering(partition, target.space.cell_nodes, target.space.size).owned
        self._nodes = self._unknowns = Numbering(partition, target.cell_rows, len(target.free))
        if isinstance(equations, RecoveredEquations):
            table = fine_space(equations.unknowns).cell_nodes
            self._unknowns = Numbering(partition, table, equations.size)
        self.unknowns, is_own = self._unknowns.total, np.isin(target.fixed, self._own_nodes)
        self.owned = Owned(
            self._nodes.owned, is_own, self._unknowns.owned, partition.own_facets(), self._own_nodes
        )

    @staticmethod
    def require_supported(domain: Domain, problem: Problem, method: Method) -> None:
        options = (method.recovery, method.stabilisation) if isinstance(method, RFEM) else None
        if not (options == ("average", "jump") or isinstance(method, FEM)):
            raise ValueError(
                f"{method!r} is not supported on MPI: use FEM, or RFEM with averaging and jumps"
            )
        if problem.velocity is not None:
            domain.require_whole("a velocity")

    def inner(self, x: Array, y: Array) -> float:
        return self._nodes.inner(x, y)

    def forget(self) -> None:
        super().forget()
        vars(self).pop("_solvers", None)

    def mark_own_nodes(self, answer: Answer) -> None:
        answer.recovered.own_nodes = self._own_nodes
        if answer.broken is not answer.recovered:
            answer.broken.own_nodes = self._unknowns.owned

    def factorised_size(self) -> float:
        return np.inf

    def chosen(self, name: str) -> str:
        if name not in ("auto", "cg"):
            raise ValueError(f'solver="{name}" is not supported on MPI')
        return "cg"

    def set_up(self, name: str) -> _Iteration:
        return _Iteration(
            self._solvers[0].name, weakref.WeakMethod(self._iterate), self._nodes.comm
        )

    def solve_with(
        self, extra: csr_array, load: Array, accuracy: float, like: Solved
    ) -> tuple[Array, Array | None]:
        nodes = self._nodes
        matrix = nodes.matrix(self.equations.form.matrix + extra)
        values = self._solvers[0].solve_nearby(matrix, nodes.vector(load), accuracy)
        return nodes.local_values(values), None

    @lazy
    def _solvers(self) -> tuple[Conforming, Recovered | None]:
        equations, nodes, unknowns = self.equations, self._nodes, self._unknowns
        comm, dimension = nodes.comm, equations.problem.domain.dimension
        conforming = Conforming(nodes.matrix(equations.form.matrix), dimension)
        if not isinstance(equations, RecoveredEquations) or equations.is_conforming:
            return conforming, None
        with together(comm):
            splitting = symmetric_splitting(equations)
            gram, self._fit = splitting.gram(), splitting.fit
            shift = regularisation(gram, splitting.weights)
            laplacian = None if gram.laplacian is None else add_diagonal(gram.laplacian(), shift)
            matrix = add_diagonal(gram.matrix(), shift)
        simple = (
            comm.allreduce(int((gram.bound > LIFTS.jacobi_ratio * shift)[nodes.owned].sum())) == 0
        )
        return conforming, Recovered(
            conforming,
            stabilisation=unknowns.matrix(equations.stabilisation()),
            summed=nodes.matrix(scale_rows(equations.recovery(), gram.valences), unknowns),
            valences=nodes.matrix(block_diagonal(gram.valences.reshape(-1, 1, 1))),
            block_inverse=unknowns.matrix(block_diagonal(splitting.block_inverse.blocks)),
            gram=nodes.matrix(matrix),
            jacobi=nodes.vector(1 / (gram.bound + shift)),
            laplacian=None if simple or laplacian is None else nodes.matrix(laplacian),
            factorise=laplacian is None and not simple,
            dimension=dimension,
        )

    def _iterate(self, load: Load, monitor: ConvergenceMonitor, guess: Guess | None) -> Array:
        """The piece's unknowns."""
        conforming, recovered = self._solvers
        equations, nodes, unknowns = self.equations, self._nodes, self._unknowns
        target, nodal, coupling = (
            equations.constraints,
            nodes.vector(load.nodal),
            nodes.vector(load.coupling),
        )
        data = target.expand(0.0, load.level)
        offset = nodes.comm.allreduce(
            float((data[target.fixed] * (equations.form.fixed_rows @ data))[self.owned.fixed].sum())
        )
        diagonal = conforming.stiffness.getDiagonal()

        def energy(values: Any) -> float:
            sizes = values.copy()
            sizes.array[:] = load.sizes(values.array_r)
            whole = values.dot(conforming.stiffness * values) + 2 * values.dot(coupling) + offset
            weakest = diagonal.min()[1] * max(values.max()[1], -values.min()[1], 0) ** 2
            return monitor.clipped(whole, weakest, sizes.dot(sizes * diagonal))

        first = (
            monitor
            if recovered is None
            else ConvergenceMonitor("cg", monitor.tol, monitor.limit, quiet=True)
        )
        values = nodes.vector(None if guess is None else guess.conforming)
        conforming.solve(nodal, values, energy, first)
        local = nodes.local_values(values)
        if not isinstance(equations, RecoveredEquations):
            return local
        if recovered is None:
            return target.expand(local, load.level)[target.space.cell_nodes].ravel()
        start = self._fit.with_boundary(local, load.level)
        broken = unknowns.vector(start)
        squares = unknowns.inner(
            sizes := load.sizes(start), sizes * equations.operator.stabilise.diagonal
        )
        reference = max(energy(values), monitor.floor(squares))
        monitor.solver = "minres"
        recovered.solve((unknowns.vector(load.broken), nodal), broken, values, reference, monitor)
        return unknowns.local_values(broken)

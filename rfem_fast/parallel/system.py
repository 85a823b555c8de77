"""Assemble on each rank's piece with the serial kernels, and solve with PETSc."""

import dataclasses
from time import perf_counter
from typing import Any

import numpy as np

from .._kernels import Array
from ..assembly.conditions import BoundProblem
from ..mesh.components import components
from ..methods.fem import FEM
from ..methods.method import Method
from ..methods.recovered import RecoveredEquations
from ..methods.rfem import RFEM
from ..problem import Coefficient, Problem
from ..solution import SolveInfo
from ..solvers.control import Progress
from ..solvers.lift import JACOBI_RATIO, regularisation
from ..solvers.products import add_diagonal, block_diagonal, scale_rows
from ..spaces.sampling import Samples, facet_rule
from ..system import check_options, require_type, timed
from .communication import CellExchange, aborting, together
from .mesh import DistributedMesh, distribute
from .numbering import Numbering
from .solution import DistributedSolution
from .solvers import Conforming, Recovered

_MOST_ITERATIONS = 5000


def _refuse_unsupported(problem: Problem, method: Method) -> None:
    require_type("problem", problem, Problem, "a Problem")
    averaging = isinstance(method, RFEM) and (method.recovery, method.stabilisation) == (
        "average",
        "jump",
    )
    if not (averaging or isinstance(method, FEM)):
        raise ValueError(
            f"{method!r} is not supported on MPI: use FEM, or RFEM with averaging and jumps"
        )
    if problem.velocity is not None:
        raise ValueError("a velocity is not supported on MPI")


def _require_every_body_held(
    mesh: DistributedMesh, exchange: CellExchange, bound: BoundProblem
) -> None:
    """Join the pieces' bodies through their ghost cells; that graph is small."""
    comm = mesh.comm
    if comm.allreduce(len(mesh._piece._outer) - len(bound.dirichlet_facets)) == 0:
        return
    with together(comm):
        body_of_cell, held = bound.bodies()
    offset = comm.exscan(len(held)) or 0
    links = np.unique([body_of_cell + offset, exchange(body_of_cell + offset)], axis=1)
    held, links = (np.concatenate(comm.allgather(part), axis=-1) for part in (held, links))
    joined = components(len(held), *links)
    loose = np.bincount(joined, held) == 0
    with together(comm):
        if (cells := loose[joined[body_of_cell + offset]]).any():
            bound.refuse_loose_body(np.flatnonzero(cells), len(loose))


class DistributedSystem:
    """What `assemble` returns on MPI. It can solve, for its own source or for new ones."""

    def __init__(self, mesh: Any, problem: Problem, method: Method | None, comm: Any) -> None:
        if not isinstance(mesh, DistributedMesh):
            given = mesh
            mesh = distribute(lambda: given, comm)
        self._mesh, comm, piece, started = mesh, mesh.comm, mesh._piece, perf_counter()
        self._method = method = RFEM() if method is None else method
        topology = piece._topology
        with together(comm):
            _refuse_unsupported(problem, method)
            piece.selected = []
            self._bound = bound = BoundProblem(piece, problem, is_whole=False)
            slots = topology.boundary_slots[mesh._own_facets]
            surface = facet_rule(topology, 0).collect(Samples.measures, slots).sum()
        mesh._require_selections()
        order = topology.user_cells
        exchange = CellExchange(comm, piece.numbers[order], piece.owned[order], mesh.cell_count)
        _require_every_body_held(mesh, exchange, bound)
        length = 2 * mesh.dimension * mesh.measure / comm.allreduce(float(surface))
        if isinstance(method, RFEM) and method.length is None:
            method = dataclasses.replace(method, length=length)
        with together(comm):
            self._equations = equations = method._discretise(bound)
            self._source = equations.source(bound.source)
        forms = equations.forms
        self._all_nodes = Numbering(mesh, exchange, forms.space.cell_nodes, forms.space.size).owned
        self._nodes = Numbering(mesh, exchange, forms.cell_rows, len(forms.free))
        self._unknowns = self._nodes
        if isinstance(equations, RecoveredEquations):
            table = np.arange(equations.size, dtype=np.int32).reshape(len(order), -1)
            self._unknowns = Numbering(mesh, exchange, table, equations.size)
        self._solvers: tuple[Conforming, Recovered | None] | None = None
        self._assembly_time = perf_counter() - started

    @property
    def mesh(self) -> DistributedMesh:
        return self._mesh

    @property
    def unknowns(self) -> int:
        return self._unknowns.total

    def __repr__(self) -> str:
        return (
            f"<System of {self._method!r} on {self._mesh._size()}, with {self.unknowns:,} unknowns>"
        )

    def _set_up(self) -> tuple[Conforming, Recovered | None]:
        equations, nodes, unknowns = self._equations, self._nodes, self._unknowns
        comm, dimension = self._mesh.comm, self._mesh.dimension
        conforming = Conforming(nodes.matrix(equations.forms.stiffness), dimension)
        if not isinstance(equations, RecoveredEquations) or equations.is_conforming:
            return conforming, None
        with together(comm):
            splitting = equations.splitting()
            gram, self._fit = splitting.gram(), splitting.fit
            shift = regularisation(gram, splitting.weights)
            laplacian = None if gram.laplacian is None else add_diagonal(gram.laplacian(), shift)
            matrix = add_diagonal(gram.matrix(), shift)
        simple = comm.allreduce(int((gram.bound > JACOBI_RATIO * shift)[nodes.owned].sum())) == 0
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

    def _solve(self, load: Any, progress: Progress) -> Array:
        """The piece's unknowns."""
        assert self._solvers is not None
        conforming, recovered = self._solvers
        equations, nodes, unknowns = self._equations, self._nodes, self._unknowns
        forms, nodal, coupling = (
            equations.forms,
            nodes.vector(load.nodal),
            nodes.vector(load.coupling),
        )
        data = forms.all_values(np.zeros(len(forms.free)))
        own = np.isin(forms.fixed, self._all_nodes)
        offset = self._mesh.comm.allreduce(
            float((forms.fixed_values * (forms.fixed_rows @ data))[own].sum())
        )
        diagonal = conforming.stiffness.getDiagonal()

        def energy(values: Any) -> float:
            floor = progress.floor(values.dot(values * diagonal))
            return max(
                values.dot(conforming.stiffness * values) + 2 * values.dot(coupling) + offset, floor
            )

        first = (
            progress
            if recovered is None
            else Progress("cg", progress.tol, progress.limit, quiet=True)
        )
        values = conforming.solve(nodal, energy, first)
        local = nodes.local_values(values)
        if not isinstance(equations, RecoveredEquations):
            return local
        if recovered is None:
            return forms.all_values(local)[forms.space.cell_nodes].ravel()
        broken = unknowns.vector(self._fit.of_boundary + self._fit.apply(local))
        squares = broken.dot(broken * unknowns.vector(equations.operator.stabilise.diagonal))
        reference = max(energy(values), progress.floor(squares))
        progress.solver = "minres"
        recovered.solve((unknowns.vector(load.broken), nodal), broken, values, reference, progress)
        return unknowns.local_values(broken)

    def solve(
        self,
        source: Coefficient | None = None,
        *,
        solver: str = "auto",
        tol: float = 1e-8,
        max_iterations: int | None = None,
    ) -> DistributedSolution:
        comm, equations, moments = self._mesh.comm, self._equations, self._source
        timings = {
            "assembly": self._assembly_time if source is None else 0.0,
            "setup": 0.0,
            "solve": 0.0,
        }
        with timed(timings, "assembly"), together(comm):
            check_options(solver, tol, max_iterations)
            if solver not in ("auto", "cg"):
                raise ValueError(f'solver="{solver}" is not supported on MPI')
            if source is not None:
                moments = equations.source(self._bound.bind_source(source))
            load = equations.load(moments)
        self._mesh._require_selections()
        with timed(timings, "setup"), aborting(comm):
            self._solvers = self._solvers or self._set_up()
        progress = Progress("cg", tol, max_iterations or _MOST_ITERATIONS)
        with timed(timings, "solve"), aborting(comm):
            x = self._solve(load, progress)
            with together(comm):
                answer = equations.answer(x, moments)
        progress.cycles = progress.iterations * (2 if progress.solver == "minres" else 1)
        info = SolveInfo._of(progress, self.unknowns, timings)
        own_unknowns = self._all_nodes if self._unknowns is self._nodes else self._unknowns.owned
        return DistributedSolution(
            self._mesh, self._method, answer, info, self._all_nodes, own_unknowns
        )

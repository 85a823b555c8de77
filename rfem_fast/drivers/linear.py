"""Solve a method's equations for one load after another, and keep the set-up between them."""

import contextlib
import logging
import threading
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator
from functools import partial
from time import perf_counter
from typing import Any, NamedTuple

import numpy as np
from scipy.sparse import csr_array

from .._errors import ConvergenceError, require_choice, require_integer, require_number
from .._kernels import Array, lazy
from ..mesh.domain import Domain
from ..methods.energy import Owned
from ..methods.equations import Equations
from ..methods.method import Method
from ..methods.results import Answer
from ..methods.rfem.flow import UpwindEquations
from ..methods.rfem.preconditioning.symmetric import InjectedSolver
from ..methods.solver_table import Row, row_for
from ..physics.problem import Problem
from ..solvers.control import IndefiniteError, Progress
from ..solvers.convection.preconditioner import UpwindPreconditioner
from ..solvers.convection.two_level import TwoLevelPreconditioner
from ..solvers.direct import describe_factors, factorise, refine
from ..solvers.krylov.gmres import KrylovSystem, PlainSystem, gmres, solve_to_accuracy
from ..solvers.load import Guess, Load
from ..solvers.recovered.flexible_cg import RecoveredSolver
from ..sparse.matrix import Matrix
from ..sparse.vectors import dot

_log = logging.getLogger("rfem_fast")

SOLVERS = ("auto", "cg", "gmres", "direct")
# Flat agglomerates, the slowest case that we know, take a few hundred iterations.
_MOST_ITERATIONS = 1000
# Up to this many unknowns, by dimension, "auto" factorises a system on which iteration has failed.
_LARGEST_FALLBACK = {2: 500_000, 3: 50_000}
# It does so after three cycles of GMRES, which by then has tried its sturdier preconditioners.
_BEFORE_FALLBACK = 150
# With the energy stabilisation the formed matrix is so wide that an unknown counts as this many.
_WIDE_ROWS = 6
_CORRECTION_TOLERANCE = 1e-4


class Options(NamedTuple):
    solver: str
    tol: float
    max_iterations: int | None = None
    # For one of many solves, whose driver reports the progress.
    quiet: bool = False

    def checked(self) -> "Options":
        require_choice("solver", self.solver, SOLVERS)
        if require_number("tol", self.tol, positive=True) >= 1:
            raise ValueError(f"tol is relative, so it must be below 1, not {self.tol!r}")
        if self.max_iterations is not None:
            require_integer("max_iterations", self.max_iterations, 1)
        return self


class Solved(NamedTuple):
    """`x` is less the load's level, and `preconditioner` says in a few words what ran."""

    x: Array
    progress: Progress
    preconditioner: str


@contextlib.contextmanager
def timed(timings: dict[str, float], stage: str) -> Iterator[None]:
    started = perf_counter()
    try:
        yield
    finally:
        timings[stage] += perf_counter() - started


def may_factorise(equations: Equations) -> bool:
    """Whether a system is small enough for factors to take over from a failed iteration."""
    weight = _WIDE_ROWS if equations.is_like_dg else 1
    return weight * equations.size <= _LARGEST_FALLBACK[equations.problem.domain.dimension]


class LinearSolver(ABC):
    """What a driver needs, on one process or many. `unknowns` counts those of the whole mesh."""

    owned = Owned()

    def __init__(self, equations: Equations) -> None:
        self.equations, self.unknowns = equations, equations.size

    @staticmethod
    @abstractmethod
    def require_supported(domain: Domain, problem: Problem, method: Method) -> None:
        """Refuse, before anything is assembled, what this solver cannot take."""

    def inner(self, x: Array, y: Array) -> float:
        return dot(x, y)

    @abstractmethod
    def forget(self) -> None:
        """Drop the whole set-up."""

    def take_matrix(self) -> None:
        """K has new entries. Drop what cannot serve as a preconditioner for it."""
        self.forget()

    def mark_own_nodes(self, answer: Answer) -> None:
        """Tell the functions which of their nodes this process lists."""
        return

    @abstractmethod
    def solve(
        self, load: Load, options: Options, timings: dict[str, float], guess: Guess | None
    ) -> Solved:
        """Adds to the "setup" and "solve" timings."""

    @abstractmethod
    def solve_with(
        self, extra: csr_array, load: Array, accuracy: float, like: Solved
    ) -> tuple[Array, Array | None]:
        """Solve roughly with a matrix added to K, by GMRES with the set-up of an earlier solve.

        `load` is on the free nodes, and `accuracy` is the 2-norm of the error to aim at there.
        Returns the values at those nodes, and the unknowns if it knows them.
        """


class SerialSolver(LinearSolver):
    """CG, GMRES or factors, as the solver table has it."""

    def __init__(self, equations: Equations) -> None:
        super().__init__(equations)
        self._in_use = threading.Lock()  # The preconditioners keep work arrays.
        self._has_failed = False

    @staticmethod
    def require_supported(domain: Domain, problem: Problem, method: Method) -> None:
        domain.require_whole("the serial solver")

    @lazy
    def _row(self) -> Row:
        return row_for(self.equations)

    @lazy
    def preconditioner(self) -> Any:
        return self._row.preconditioner(self.equations)

    @lazy
    def iterative(self) -> Any:
        shortcut = self._row.shortcut
        return self.preconditioner if shortcut is None else shortcut(self.equations)

    @lazy
    def factors(self) -> Callable[..., Array]:
        equations, dimension = self.equations, self.equations.problem.domain.dimension
        return factorise(equations.formed(), symmetric=equations.symmetric, dimension=dimension)

    def forget(self) -> None:
        for name in ("preconditioner", "iterative", "factors"):
            vars(self).pop(name, None)

    def take_matrix(self) -> None:
        vars(self).pop("factors", None)
        if isinstance(solver := vars(self).get("iterative"), RecoveredSolver):
            solver.take_stiffness()
        if isinstance(self.equations, UpwindEquations):
            kept: Any = vars(self).get("preconditioner")
            follows = isinstance(kept, TwoLevelPreconditioner | UpwindPreconditioner)
            if not (follows and kept.take_flow(self.equations.flow())):
                self.forget()

    def precondition(self, residual: Array) -> Array:
        with self._in_use:
            self.preconditioner(residual, result := np.empty_like(residual))
        return result

    def invert(self, rhs: Array, tol: float) -> Array:
        """Solve a symmetric system for any right-hand side."""
        with self._in_use:
            return self.preconditioner.invert(rhs, Progress("cg", tol, 500, quiet=True))

    def solve(
        self, load: Load, options: Options, timings: dict[str, float], guess: Guess | None
    ) -> Solved:
        guess = guess and guess.less(load.level)

        def attempt(solver: str) -> Solved:
            progress = Progress(solver, tol, limit, quiet=quiet)
            if not quiet:
                _log.info("setting up the %s solver for %s unknowns", solver, f"{self.unknowns:,}")
            with timed(timings, "setup"):
                prepared = self._prepared(solver)
            with timed(timings, "solve"):
                if solver == "direct":
                    return Solved(
                        self._refine(load, progress), progress, describe_factors(prepared)
                    )
                if solver == "gmres":
                    return Solved(self._gmres(load, progress, guess), progress, str(prepared))
                return Solved(prepared.solve(load, progress, guess), progress, str(prepared))

        solver, tol, max_iterations, quiet = options
        with timed(timings, "setup"):
            # A time step is much like the last one, so it would fail in the same way.
            skips = quiet and self._has_failed and solver == "auto"
            chosen = "direct" if skips else self._chosen(solver)
        is_free = solver == "auto" and max_iterations is None and chosen != "direct"
        falls_back = is_free and may_factorise(self.equations)
        limit = max_iterations or (_BEFORE_FALLBACK if falls_back else _MOST_ITERATIONS)
        with self._in_use:
            try:
                return attempt(chosen)
            except ConvergenceError as error:
                if not falls_back or isinstance(error, IndefiniteError):
                    raise
                self._has_failed = True
                return attempt("direct")

    def solve_with(
        self, extra: csr_array, load: Array, accuracy: float, like: Solved
    ) -> tuple[Array, Array | None]:
        equations, solver = self.equations, like.progress.solver
        prepared = self._prepared(solver)
        if isinstance(prepared, RecoveredSolver | InjectedSolver):
            # S changes the recovered function so little that K alone will do.
            matrix, diagonal = equations.stiffness.csr + extra, equations.stiffness.diagonal
            system = PlainSystem(Matrix(matrix), prepared.conforming)
            return solve_to_accuracy(system, diagonal, load, accuracy), None

        def apply(x: Array) -> Array:
            return equations.apply(x) + equations.tested(extra @ equations.recovered(x))

        def invert(residual: Array, out: Array) -> None:
            out[:] = prepared(residual)

        system = PlainSystem(apply, invert if solver == "direct" else prepared)
        x = solve_to_accuracy(system, equations.diagonal_size(), equations.tested(load), accuracy)
        return equations.recovered(x), x

    def correction(self, residual: Array, like: Solved) -> Array:
        """Solve a symmetric system for a residual, to a few digits, as an earlier solve did."""
        if not (size := np.abs(residual).max(initial=0)):
            return residual
        if like.progress.solver == "direct":
            return self.factors(residual)
        return size * self.invert(residual / size, _CORRECTION_TOLERANCE)

    def _chosen(self, solver: str) -> str:
        if solver == "cg" and not self.equations.symmetric:
            raise ValueError(
                'solver="cg" needs a symmetric system, and a velocity or theta other than 1 makes '
                'this one non-symmetric: use "auto", "gmres" or "direct"'
            )
        return self._row.auto if solver == "auto" else solver

    def _prepared(self, solver: str) -> Any:
        try:
            if solver == "direct":
                return self.factors
            return self.iterative if solver == "cg" else self.preconditioner
        except np.linalg.LinAlgError as error:
            raise ConvergenceError(f"the {solver} solver's set-up failed: {error}") from error

    def _gmres(self, load: Load, progress: Progress, guess: Guess | None) -> Array:
        equations, preconditioner = self.equations, self.preconditioner
        rhs, residual = equations.rhs(load), partial(equations.residual, load)

        def sizes(x: Array) -> tuple[float, float]:
            terms = equations.diagonal_size() * x
            return progress.residual_reference(rhs, terms, equations.exchanges(x)), 0.0

        system = preconditioner
        if not isinstance(system, KrylovSystem):
            system = PlainSystem(equations.apply, preconditioner)
        start = np.zeros(equations.size)
        if guess is not None and guess.unknowns is not None:
            start[:] = guess.unknowns
        return gmres(system, residual, sizes, start, progress, weighs_correction=True)

    def _refine(self, load: Load, progress: Progress) -> Array:
        equations = self.equations

        def error(x: Array, left: Array, correction: Array) -> float:
            if equations.symmetric:
                equations.measure_energy(load, x, progress)
                return dot(left, correction)
            # For a singular matrix the residual may be small, but corrections never become so.
            progress.reference = dot(x, x)
            return dot(correction, correction) / 100

        residual = partial(equations.residual, load)
        return refine(self.factors, equations.rhs(load), residual, error, progress)

"""Solve a method's equations for one load after another, and keep the set-up between them."""

import contextlib
import logging
import threading
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator
from time import perf_counter
from typing import Any, NamedTuple, Protocol

import numpy as np
from scipy.sparse import csr_array

from .._errors import ConvergenceError, require_choice, require_integer, require_number
from .._kernels import Array
from .._limits import require_room
from ..solvers.fill import factor_bytes
from ..solvers.krylov.cg import Preconditioner
from ..solvers.load import Guess, Load
from ..solvers.monitor import ConvergenceMonitor, IndefiniteError
from ..solvers.parameters import FALLBACK
from .equations import Equations
from .general_solvers import OwnSolver
from .vectors import Owned

_log = logging.getLogger("rfem_fast")

SOLVERS = ("auto", "cg", "gmres", "direct")


class Options(NamedTuple):
    solver: str
    tol: float
    max_iterations: int | None = None
    # For one of many solves, whose driver reports the progress.
    quiet: bool = False
    # A user's own, on the unknowns in the library's order.
    preconditioner: Callable[[Array], Array] | None = None
    callback: Callable[[Array], object] | None = None

    def checked(self) -> "Options":
        require_choice("solver", self.solver, SOLVERS)
        if require_number("tol", self.tol, positive=True) >= 1:
            raise ValueError(f"tol is relative, so it must be below 1, not {self.tol!r}")
        if self.max_iterations is not None:
            require_integer("max_iterations", self.max_iterations, 1)
        if self.preconditioner is not None and self.solver == "direct":
            raise ValueError('solver="direct" takes no preconditioner')
        return self


class Solved(NamedTuple):
    """`x` is less the load's level, with its ghosts filled. `preconditioner` says what ran."""

    x: Array
    monitor: ConvergenceMonitor
    preconditioner: str
    fallback: str | None = None


@contextlib.contextmanager
def timed(timings: dict[str, float], stage: str) -> Iterator[None]:
    started = perf_counter()
    try:
        yield
    finally:
        timings[stage] += perf_counter() - started


def fall_back(error: ConvergenceError, matrix: csr_array, dimension: int) -> str:
    """Log why a matrix is to be factorised, and return that reason. Refuses if it would not fit."""
    cause = str(error).partition(". ")[0]
    try:
        require_room("its factorisation", indices=0, memory=factor_bytes(matrix, dimension))
    except ValueError as refusal:
        raise ConvergenceError(f"{error}. There is no fallback, since {refusal}") from None
    _log.info("%s: factorising %s unknowns instead", cause, f"{matrix.shape[0]:,}")
    return cause


class Solver(Protocol):
    """It says in `str` what it runs with. It may count its own inner `cycles`."""

    def solve(self, load: Load, monitor: ConvergenceMonitor, guess: Guess | None, /) -> Array: ...


class LinearSolver(ABC):
    """The solvers of one matrix, on one process or many. `unknowns` counts the whole mesh's."""

    owned, most_iterations = Owned(), FALLBACK.most_iterations

    def __init__(self, equations: Equations, dimension: int) -> None:
        self.equations, self.dimension = equations.for_solvers(), dimension
        self.unknowns = equations.layout.count(equations.size)
        self.solvers: dict[str, Any] = {}
        self._lock, self._user = threading.Lock(), 0
        self._failure: str | None = None

    @contextlib.contextmanager
    def in_use(self) -> Iterator[None]:
        """The preconditioners keep work arrays, so threads take turns."""
        if self._user == threading.get_ident():
            raise ValueError(
                "a callback cannot use the solver, or the preconditioner, that calls it"
            )
        with self._lock:
            try:
                self._user = threading.get_ident()
                yield
            finally:
                self._user = 0

    @abstractmethod
    def chosen(self, name: str) -> str:
        """The solver that a name stands for. Refuses one that does not suit the matrix."""

    @abstractmethod
    def set_up(self, name: str) -> Solver: ...

    def factorised_size(self) -> float:
        """The number of unknowns that counts for the cost of factors."""
        return self.unknowns

    def factorised_matrix(self) -> csr_array:
        return self.equations.formed()

    @property
    def patience(self) -> int:
        """The steps after which "auto" falls back."""
        return FALLBACK.after

    @property
    def may_fall_back(self) -> bool:
        return self.factorised_size() <= FALLBACK.largest[self.dimension]

    @property
    def preconditioner(self) -> Any:
        raise ValueError("the preconditioner of a system with a pressure is not available alone")

    def conforming_preconditioner(self) -> Preconditioner | None:
        """One for K alone, if R-FEM's modes are best found from the conforming ones."""
        return None

    def prepared(self, name: str, *, quiet: bool = True) -> Any:
        if name not in self.solvers:
            if not quiet:
                _log.info("setting up the %s solver for %s unknowns", name, f"{self.unknowns:,}")
            try:
                self.solvers[name] = self.set_up(name)
            except np.linalg.LinAlgError as error:
                raise ConvergenceError(f"the {name} solver's set-up failed: {error}") from error
        return self.solvers[name]

    def solver_for(self, name: str, load: Load, *, quiet: bool) -> Any:
        return self.prepared(name, quiet=quiet)

    def precondition(self, residual: Array) -> Array:
        with self.in_use():
            self.preconditioner(residual, result := np.empty_like(residual))
        return result

    def solve(
        self, load: Load, options: Options, timings: dict[str, float], guess: Guess | None = None
    ) -> Solved:
        """Adds to the "setup" and "solve" timings. This is the one rule for falling back."""
        asked, tol, limit, quiet, own, callback = options
        is_free = asked == "auto" and limit is None
        guess = guess.less(load.level) if guess and load.level else guess
        nodes, layout = self.equations.node_layout, self.equations.layout
        if layout.is_shared:
            load, guess = load.cleared(nodes, layout), guess and guess.cleared(nodes, layout)

        def attempt(name: str, most: int) -> Solved:
            monitor = ConvergenceMonitor(
                name, tol, limit or most, quiet=quiet, may_factorise=is_free, callback=callback
            )
            with timed(timings, "setup"):
                solver: Any = own and OwnSolver(self.equations, own)
                solver = solver or self.solver_for(name, load, quiet=quiet)
            before = getattr(solver, "cycles", None)
            with timed(timings, "solve"):
                x = layout.fill(solver.solve(load, monitor, guess))
            monitor.cycles = monitor.cycles if before is None else solver.cycles - before
            return Solved(
                x, monitor, str(solver), self._failure if is_free and name == "direct" else None
            )

        if own is not None:  # It may well call ours, and an experiment wants no fallback.
            is_definite = self.equations.symmetric and not self.equations.is_saddle_point
            name = "cg" if is_definite else "gmres"
            return attempt(name if asked == "auto" else self.chosen(asked), FALLBACK.most_for_own)
        with self.in_use():
            with timed(timings, "setup"):  # Once it has failed, it would do so again.
                name = "direct" if is_free and self._failure else self.chosen(asked)
            if is_free and name != "direct" and self.may_fall_back:
                try:
                    return attempt(name, self.patience)
                except ConvergenceError as error:
                    if isinstance(error, IndefiniteError):
                        raise
                    with layout.ranks.together():
                        self._failure = fall_back(error, self.factorised_matrix(), self.dimension)
                name = "direct"
            return attempt(name, self.most_iterations)

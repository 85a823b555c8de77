"""Assemble a problem on a mesh, and solve it."""

from __future__ import annotations

import dataclasses
import logging
import threading
from time import perf_counter
from typing import TYPE_CHECKING, Any

import numpy as np
from scipy.sparse import csr_array

from ._errors import require_choice, require_integer, require_number
from ._kernels import Array, lazy
from .assembly.conditions import BoundProblem
from .mesh.mesh import Mesh
from .methods.method import Method
from .methods.rfem import RFEM
from .problem import Coefficient, Problem
from .solution import Solution, SolveInfo
from .solvers.control import Progress

if TYPE_CHECKING:
    from scipy.sparse.linalg import LinearOperator

_log = logging.getLogger("rfem_fast")

SOLVERS = ("auto", "cg", "direct")
_MOST_ITERATIONS = 1000


def _require_type(name: str, value: object, kind: type, example: str) -> None:
    if not isinstance(value, kind):
        raise ValueError(f"{name} must be {example}, not {value!r}")


def _check_options(solver: str, tol: float, max_iterations: int) -> None:
    require_choice("solver", solver, SOLVERS)
    if require_number("tol", tol, positive=True) >= 1:
        raise ValueError(f"tol is relative, so it must be below 1, not {tol!r}")
    require_integer("max_iterations", max_iterations, 1)


def _reordered(matrix: csr_array, rows: Array, columns: Array) -> csr_array:
    result = matrix[rows][:, columns]
    result.sort_indices()
    return result


class System:
    """The equations (EᵀKE + S) u = rhs of one problem on one mesh, as made by `assemble`.

    Unknowns are ordered like `solution.broken.values`, and the free nodes like
    `solution.recovered.values`. For `FEM`, E is the identity on the free nodes and S is zero.
    """

    def __init__(self, mesh: Mesh, problem: Problem, method: Method | None = None) -> None:
        _require_type("mesh", mesh, Mesh, "a Mesh, as from read_mesh or unit_square")
        _require_type("problem", problem, Problem, "a Problem")
        method = RFEM() if method is None else method
        _require_type("method", method, Method, "a method such as RFEM(0, 1) or FEM(1)")
        _log.info("assembling %r", method)
        started = perf_counter()
        self._method, self._bound = method, BoundProblem(mesh, problem)
        self._equations = method._discretise(self._bound)
        self._moments = self._equations.forms.load(self._bound.source)
        self._assembly_time = perf_counter() - started
        self._solving = threading.Lock()

    @property
    def mesh(self) -> Mesh:
        return self._bound.mesh

    @property
    def problem(self) -> Problem:
        return self._bound.problem

    @property
    def method(self) -> Method:
        return self._method

    @property
    def unknowns(self) -> int:
        return self._equations.size

    @lazy
    def recovery(self) -> csr_array:
        """E, of shape (free nodes, unknowns)."""
        equations = self._equations
        return _reordered(equations.recovery(), equations.free_order, equations.unknown_order)

    @lazy
    def stiffness(self) -> csr_array:
        """K on the free nodes, with the reaction and Robin terms."""
        order = self._equations.free_order
        return _reordered(self._equations.forms.stiffness, order, order)

    @lazy
    def stabilisation(self) -> csr_array:
        """S."""
        order = self._equations.unknown_order
        return _reordered(self._equations.stabilisation(), order, order)

    @lazy
    def rhs(self) -> Array:
        """Eᵀb, with the terms that Dirichlet data add."""
        equations = self._equations
        return equations.rhs(equations.load(self._moments))[equations.unknown_order]

    @lazy
    def operator(self) -> LinearOperator:
        """The system's matrix, applied factor by factor."""
        from scipy.sparse.linalg import LinearOperator

        equations = self._equations

        def apply(x: Array) -> Array:
            if np.iscomplexobj(x):
                return apply(x.real) + 1j * apply(x.imag)
            internal = np.empty(equations.size)
            internal[equations.unknown_order] = np.ravel(x)
            return equations.apply(internal)[equations.unknown_order]

        return LinearOperator((equations.size,) * 2, matvec=apply, rmatvec=apply, dtype=float)

    def matrix(self) -> csr_array:
        """The system's matrix, formed. At high order this rounds away digits of S."""
        order = self._equations.unknown_order
        return _reordered(self._equations.formed(), order, order)

    def solve(
        self,
        source: Coefficient | None = None,
        *,
        solver: str = "auto",
        tol: float = 1e-8,
        max_iterations: int = _MOST_ITERATIONS,
    ) -> Solution:
        """Solve, for the problem's source or a new one. The solver's set-up is done only once.

        `tol` bounds the estimated error in the energy norm, relative to the solution. A solve
        that misses it raises `ConvergenceError`.
        """
        _check_options(solver, tol, max_iterations)
        progress = Progress("cg" if solver == "auto" else solver, tol, max_iterations)
        equations, problem, moments = self._equations, self.problem, self._moments
        times = [perf_counter()]
        if source is not None:
            problem = dataclasses.replace(problem, source=source)
            moments = equations.forms.load(self._bound.bind_source(source))
        times.append(perf_counter())
        with self._solving:  # The solvers keep work arrays.
            _log.info("setting up the solver for %s unknowns", f"{equations.size:,}")
            equations.prepare(progress.solver)
            times.append(perf_counter())
            answer = equations.answer(equations.solve(equations.load(moments), progress), moments)
        times.append(perf_counter())
        timings = dict(zip(("assembly", "setup", "solve"), np.diff(times).tolist(), strict=True))
        if source is None:
            timings["assembly"] = self._assembly_time
        info = SolveInfo(
            solver=progress.solver,
            iterations=progress.iterations,
            residual=progress.residuals[-1],
            residuals=tuple(progress.residuals),
            cycles=progress.cycles,
            unknowns=equations.size,
            timings=timings,
        )
        return Solution(problem, self._method, answer, info)

    def __getstate__(self) -> dict[str, Any]:
        return {"mesh": self.mesh, "problem": self.problem, "method": self._method}

    def __setstate__(self, state: dict[str, Any]) -> None:
        System.__init__(self, **state)

    def __repr__(self) -> str:
        return f"<System of {self._method!r} with {self.unknowns:,} unknowns>"

    def __str__(self) -> str:
        forms = self._equations.forms
        return (
            f"System of {self._method!r} on {self.mesh._size()}\n"
            f"  unknowns  {self.unknowns:,}\n"
            f"  nodes     {len(forms.free):,} free, {len(forms.fixed):,} Dirichlet\n"
            f"  entries   K {forms.stiffness.nnz:,}, E {self._equations.recovery().nnz:,}, "
            f"S {self._equations.stabilisation().nnz:,}"
        )


def assemble(mesh: Mesh, problem: Problem, method: Method | None = None) -> System:
    """Build the system. The default method is `RFEM(0, 1)`."""
    return System(mesh, problem, method)


def solve(
    mesh: Mesh,
    problem: Problem,
    method: Method | None = None,
    *,
    solver: str = "auto",
    tol: float = 1e-8,
    max_iterations: int = _MOST_ITERATIONS,
) -> Solution:
    """`assemble(mesh, problem, method).solve(...)`."""
    _check_options(solver, tol, max_iterations)
    system = assemble(mesh, problem, method)
    return system.solve(solver=solver, tol=tol, max_iterations=max_iterations)

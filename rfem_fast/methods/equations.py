"""What every method hands to a `System`, and the conforming case of it."""

from collections.abc import Callable
from typing import NamedTuple, Protocol

import numpy as np
from scipy.sparse import csr_array

from .._errors import ConvergenceError
from .._kernels import Array, lazy
from ..assembly.conforming import ConformingForms
from ..assembly.fields import Field
from ..assembly.fluxes import boundary_fluxes
from ..assembly.recovery.average import linear_injection
from ..solvers.algebra import Matrix, dot
from ..solvers.conforming import ConformingSolver
from ..solvers.control import Load, Progress, require_in_range
from ..solvers.direct import factorise, refine
from ..solvers.gmres import Form, PlainForm, gmres
from ..solvers.krylov import Operator
from ..solvers.multigrid import Multigrid
from ..solvers.products import block_diagonal
from ..spaces.function import Function


class Answer(NamedTuple):
    recovered: Function
    broken: Function
    fluxes: Array


class Source(NamedTuple):
    """The moments of the data against the recovered basis, and against the unknowns' if any."""

    nodal: Array
    broken: Array | None = None


class SymmetricSolver(Protocol):
    def solve(self, load: Load, progress: Progress, guess: Array | None = None) -> Array: ...


class Equations:
    """K u = b on the free nodes. Everything here is in the internal numbering."""

    symmetric = True
    # Whether iteration is known to fail, so that "auto" should factorise.
    needs_factors = False

    def __init__(self, forms: ConformingForms) -> None:
        self.forms = forms
        self.stiffness = Matrix(forms.stiffness)

    @property
    def size(self) -> int:
        return len(self.forms.free)

    @property
    def unknown_order(self) -> Array:
        return self.forms.free_order

    def user_stiffness(self) -> tuple[csr_array, Array]:
        """K, and the order in which users see its rows."""
        return self.forms.stiffness, self.forms.free_order

    def recovery(self) -> csr_array:
        return block_diagonal(np.ones((self.size, 1, 1)))

    def stabilisation(self) -> csr_array:
        return csr_array((self.size, self.size))

    def transport(self) -> csr_array:
        return csr_array((self.size, self.size))

    def formed(self) -> csr_array:
        return self.stiffness.csr

    def apply(self, x: Array) -> Array:
        return self.stiffness(x)

    def apply_transposed(self, x: Array) -> Array:
        return self.apply(x) if self.symmetric else x @ self.formed()

    def source(self, field: Field) -> Source:
        return Source(self.forms.load(field))

    def load(self, source: Source) -> Load:
        return self.forms.free_load(source.nodal)

    def rhs(self, load: Load) -> Array:
        return load.nodal

    def residual(self, load: Load, x: Array) -> Array:
        return load.nodal - self.stiffness.precisely(x)

    def answer(self, x: Array, source: Source) -> Answer:
        values = self.forms.all_values(x)
        function = Function(self.forms.problem.mesh, self.forms.space, values)
        return Answer(function, function, boundary_fluxes(self.forms, values, source.nodal))

    def prepare(self, solver: str) -> None:
        """Build the preconditioner or the factors, unless that is done."""
        name = {"direct": "factors", "cg": "iterative", "gmres": "preconditioner"}[solver]
        try:
            getattr(self, name)
        except np.linalg.LinAlgError as error:
            raise ConvergenceError(f"the {solver} solver's set-up failed: {error}") from error

    def solve(self, load: Load, progress: Progress, guess: Array | None = None) -> Array:
        """`guess` holds values at the free nodes to start from."""
        require_in_range(load)
        if progress.solver == "cg":
            return self.iterative.solve(load, progress, guess)
        rhs = self.rhs(load)

        def residual(x: Array) -> Array:
            return self.residual(load, x)

        def measure_residual(x: Array) -> None:
            progress.measure_residual(rhs, self._diagonal_size() * x)

        if progress.solver == "gmres":
            return gmres(self._form(), residual, measure_residual, np.zeros(self.size), progress)

        def error(x: Array, left: Array, correction: Array) -> float:
            if self.symmetric:
                self._measure_energy(load, x, progress)
                return dot(left, correction)
            # For a singular matrix the residual may be small, but corrections never become so.
            progress.reference = dot(x, x)
            return dot(correction, correction) / 100

        return refine(self.factors, rhs, residual, error, progress)

    def invert(self, rhs: Array, tol: float) -> Array:
        """Solve a symmetric system for any right-hand side."""
        load = Load(rhs, np.empty(0), np.zeros_like(rhs), 0.0)
        return self.iterative.solve(load, Progress("cg", tol, 500, quiet=True))

    @lazy
    def iterative(self) -> SymmetricSolver:
        return self._make_iterative()

    @lazy
    def preconditioner(self) -> Operator:
        return self._make_preconditioner()

    @lazy
    def factors(self) -> Callable[..., Array]:
        return factorise(self.formed(), symmetric=self.symmetric)

    def _form(self) -> Form:
        return PlainForm(self.apply, self.preconditioner)

    def _conforming_solver(self) -> ConformingSolver:
        return ConformingSolver(
            self.stiffness, Multigrid(self.stiffness.csr, linear_injection(self.forms))
        )

    def _make_iterative(self) -> SymmetricSolver:
        return self._conforming_solver()

    def _make_preconditioner(self) -> Operator:
        return self._conforming_solver().multigrid

    def _measure_energy(self, load: Load, x: Array, progress: Progress) -> None:
        progress.measure(self.stiffness, load, x)

    def _diagonal_size(self) -> Array:
        return self.stiffness.diagonal

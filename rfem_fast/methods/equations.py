"""What every method hands to a `System`, and the conforming case of it."""

from collections.abc import Callable
from typing import NamedTuple, Protocol

import numpy as np
from scipy.sparse import csr_array

from .._kernels import Array, lazy
from ..assembly.conforming import ConformingForms
from ..assembly.fluxes import boundary_fluxes
from ..assembly.recovery import linear_injection
from ..solvers.algebra import Matrix
from ..solvers.conforming import ConformingSolver
from ..solvers.control import Load, Progress
from ..solvers.direct import factorise, refine
from ..solvers.products import block_diagonal
from ..spaces.function import Function


class IterativeSolver(Protocol):
    def solve(self, load: Load, progress: Progress, guess: Array | None = None) -> Array: ...


class Answer(NamedTuple):
    recovered: Function
    broken: Function
    fluxes: Array


class Equations:
    """K u = b on the free nodes. Everything here is in the internal numbering."""

    def __init__(self, forms: ConformingForms) -> None:
        self.forms = forms
        self.stiffness = Matrix(forms.stiffness)

    @property
    def size(self) -> int:
        return len(self.forms.free)

    @lazy
    def free_order(self) -> Array:
        """The rows of K in the order in which users see the nodes."""
        rows = self.forms.free_index[self.forms.space.user_order]
        return rows[rows >= 0]

    @property
    def unknown_order(self) -> Array:
        return self.free_order

    def recovery(self) -> csr_array:
        return block_diagonal(np.ones((self.size, 1, 1)))

    def stabilisation(self) -> csr_array:
        return csr_array((self.size, self.size))

    def formed(self) -> csr_array:
        return self.forms.stiffness

    def apply(self, x: Array) -> Array:
        return self.stiffness(x)

    def load(self, moments: Array) -> Load:
        return self.forms.free_load(moments)

    def rhs(self, load: Load) -> Array:
        return load.nodal

    def residual(self, load: Load, x: Array) -> Array:
        return load.nodal - self.stiffness.precisely(x)

    def measure(self, load: Load, x: Array, progress: Progress) -> None:
        progress.measure(self.stiffness, load, x)

    def prepare(self, solver: str) -> None:
        """Build the preconditioner or the factors, unless that is done."""
        _ = self._factors if solver == "direct" else self._iterative

    def solve(self, load: Load, progress: Progress, guess: Array | None = None) -> Array:
        if progress.solver != "direct":
            return self._iterative.solve(load, progress, guess)
        return refine(
            self._factors,
            self.rhs(load),
            lambda x: self.residual(load, x),
            lambda x: self.measure(load, x, progress),
            progress,
        )

    def answer(self, x: Array, moments: Array) -> Answer:
        values = self.forms.all_values(x)
        function = Function(self.forms.problem.mesh, self.forms.space, values)
        return Answer(function, function, boundary_fluxes(self.forms, values, moments))

    def _conforming_solver(self) -> ConformingSolver:
        return ConformingSolver(self.stiffness, linear_injection(self.forms))

    def _make_iterative(self) -> IterativeSolver:
        return self._conforming_solver()

    @lazy
    def _iterative(self) -> IterativeSolver:
        return self._make_iterative()

    @lazy
    def _factors(self) -> Callable[[Array], Array]:
        return factorise(self.formed())

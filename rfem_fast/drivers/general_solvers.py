"""The solvers that take any equations: by factors, by GMRES, and with a user's preconditioner."""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

from .._kernels import Array
from ..solvers.direct import describe_factors, factorise, refine
from ..solvers.krylov.calibrated_cg import calibrated_cg
from ..solvers.krylov.cg import Preconditioner
from ..solvers.krylov.gmres import KrylovSystem, PlainSystem, gmres
from ..solvers.load import Guess, Load
from ..solvers.monitor import ConvergenceMonitor
from ..sparse.vectors import weighted_square
from .equations import Equations


class DirectSolver:
    def __init__(self, equations: Equations, dimension: int) -> None:
        self._equations, symmetric = equations, equations.symmetric
        self.factors = factorise(
            equations.formed(), symmetric=symmetric, dimension=dimension, layout=equations.layout
        )

    def __str__(self) -> str:
        return describe_factors(self.factors)

    def __call__(self, residual: Array, out: Array) -> None:
        out[:] = self.factors(residual)

    def solve(self, load: Load, monitor: ConvergenceMonitor, guess: Guess | None) -> Array:
        equations, dot = self._equations, self._equations.layout.dot

        def error(x: Array, left: Array, correction: Array) -> float:
            if equations.symmetric:
                equations.measure_energy(load, x, monitor)
                return dot(left, correction)
            # For a singular matrix the residual may be small, but corrections never become so.
            monitor.reference = dot(x, x)
            return dot(correction, correction) / 100

        residual = partial(equations.residual, load)
        return refine(self.factors, equations.rhs(load), residual, error, monitor)


class GmresSolver:
    weighs_correction = True

    def __init__(self, equations: Equations, preconditioner: Preconditioner) -> None:
        self._equations, self._preconditioner = equations, preconditioner

    def __str__(self) -> str:
        return str(self._preconditioner)

    def __call__(self, residual: Array, out: Array) -> object:
        return self._preconditioner(residual, out)

    def solve(self, load: Load, monitor: ConvergenceMonitor, guess: Guess | None) -> Array:
        equations, preconditioner = self._equations, self._preconditioner
        rhs, residual = equations.rhs(load), partial(equations.residual, load)

        def sizes(x: Array) -> tuple[float, float]:
            square, terms = (
                equations.layout.dot(it, it) for it in (rhs, equations.diagonal_size() * x)
            )
            return monitor.residual_reference(square, terms, equations.exchanges(x)), 0.0

        system: Any = preconditioner
        if not isinstance(system, KrylovSystem):
            system = PlainSystem(equations.apply, preconditioner, equations.layout)
        start = np.zeros(equations.size)
        if guess is not None and guess.unknowns is not None:
            start[:] = guess.unknowns
        return gmres(
            system, residual, sizes, start, monitor, weighs_correction=self.weighs_correction
        )


class _OwnPreconditioner:
    def __init__(self, function: Callable[[Array], Array]) -> None:
        self._function = function

    def __str__(self) -> str:
        return "your own preconditioner"

    def __call__(self, residual: Array, out: Array) -> None:
        out[:] = self._function(residual)

    def strengthen(self) -> bool:
        return False


class OwnSolver(GmresSolver):
    """CG or GMRES with a user's preconditioner, whose corrections may have any scale."""

    weighs_correction = False

    def __init__(self, equations: Equations, function: Callable[[Array], Array]) -> None:
        super().__init__(equations, _OwnPreconditioner(function))

    def solve(self, load: Load, monitor: ConvergenceMonitor, guess: Guess | None) -> Array:
        if monitor.solver == "gmres":
            return super().solve(load, monitor, guess)
        equations = self._equations
        x = calibrated_cg(
            equations.apply,
            self._preconditioner,
            equations.rhs(load),
            partial(weighted_square, weights=equations.diagonal_size()),
            monitor,
            is_flexible=True,
            known_energy=0.0 if load.coupling.any() else load.energy,
        )
        monitor.cycles = monitor.iterations
        return x

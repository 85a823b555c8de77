"""GMRES on the system itself, with a block triangular preconditioner or with its factors."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy.sparse import bmat, csr_array

from ..._kernels import Array
from ...sparse.matrix import Matrix
from ...sparse.products import transposed
from ...sparse.vectors import dot, multiply
from ..control import Progress
from ..direct import quasi_definite_factors
from ..krylov.cg import Preconditioner
from ..krylov.gmres import PlainSystem, solve_roughly
from .restarts import iterate

# Chebyshev's roots for the spectrum of a linear mass matrix over its diagonal, from 0.5 to 2.5.
_ROOTS = 1.5 + np.cos(np.pi * np.array([1, 5, 3]) / 6)
# So much of the Schur complement joins C in the factors, which then need no pivoting.
_REGULARISATION = 1e-9
# The forces that move the body may be this many times smaller than the load before they count.
_BALANCED = 100.0
_MOST_ROUGH_STEPS = 60
# A sum of C's entries below this share of its diagonal's is zero.
_ROUNDED = 1e-10


class Saddle(NamedTuple):
    """`schur` is a mass matrix like C + B K⁻¹Bᵀ.

    A row of `closed` has ones at the pressures of a body whose volume cannot change.
    """

    stiffness: csr_array
    divergence: csr_array
    compliance: csr_array
    schur: csr_array
    closed: csr_array

    def formed(self, shift: float = 0.0) -> csr_array:
        lower = -self.compliance - shift * self.schur if shift else -self.compliance
        return csr_array(
            bmat([[self.stiffness, self.divergence.T], [self.divergence, lower]], "csr")
        )


class SaddleOperator:
    def __init__(self, saddle: Saddle) -> None:
        self.saddle, self.split = saddle, saddle.stiffness.shape[0]
        self._stiffness, self._divergence, self._compliance = map(Matrix, saddle[:3])
        self.gradient = Matrix(transposed(saddle.divergence))
        self.diagonal = np.append(saddle.stiffness.diagonal(), saddle.schur.diagonal())

    def __call__(self, x: Array) -> Array:
        out = np.empty_like(x)
        (field, pressure), (forces, swelling) = (
            np.split(x, [self.split]),
            np.split(out, [self.split]),
        )
        self.gradient.add_to(self._stiffness(field, forces), 1.0, pressure, forces)
        self._compliance.add_to(self._divergence(field, swelling), -1.0, pressure, swelling)
        return out


class SaddleSolver:
    """With no way to `make_multigrid`, it factorises. Residuals are scaled by the diagonal."""

    restart = 100

    def __init__(
        self, operator: SaddleOperator, make_multigrid: Callable[[], Preconditioner] | None
    ) -> None:
        self.operator, saddle, self.cycles = operator, operator.saddle, 0
        self.scales, self._roots = 1 / np.sqrt(operator.diagonal), np.sqrt(operator.diagonal)
        self._schur, self._closed = Matrix(saddle.schur), saddle.closed
        stiffnesses = saddle.closed @ saddle.compliance.sum(axis=1)
        is_rigid = stiffnesses <= _ROUNDED * (saddle.closed @ saddle.compliance.diagonal())
        self._levels = np.divide(1, stiffnesses, out=0 * stiffnesses, where=~is_rigid)
        self._multigrid = None
        if make_multigrid is None or operator.split == 0:
            self._factors = quasi_definite_factors(saddle.formed(_REGULARISATION))
        else:
            self._multigrid = make_multigrid()

    def __str__(self) -> str:
        if self._multigrid is None:
            return "LU factors"
        return f"{self._multigrid}, and the pressure's mass matrix"

    def strengthen(self) -> object:
        return self._multigrid is not None and self._multigrid.strengthen()

    def apply(self, x: Array) -> Array:
        return multiply(image := self.operator(x), self.scales, image)

    def precondition(self, residual: Array, out: Array) -> None:
        split, closed = self.operator.split, self._closed
        forces, swelling = np.split(
            whole := multiply(residual, self._roots, residual.copy()), [split]
        )
        # The level of the pressure in a closed body meets C alone, and so is found apart.
        totals, weights = closed @ swelling, self.operator.diagonal[split:]
        swelling -= weights * (totals / (closed @ weights) @ closed)
        if self._multigrid is None:
            out[:] = self._factors(whole)
        else:
            self.cycles += 1
            pressure = out[split:]
            pressure[:] = 0
            for root in _ROOTS:
                pressure -= (swelling + self._schur(pressure)) / (root * weights)
            self._multigrid(
                self.operator.gradient.add_to(forces, -1.0, pressure, forces), out[:split]
            )
        out[split:] -= (closed @ (weights * out[split:]) / (closed @ weights)) @ closed
        out[split:] -= (self._levels * totals) @ closed

    def solve_roughly(self, rhs: Array, square: float) -> Array:
        """Until the scaled residual has about this square, and for one step at least."""
        scaled = rhs * self.scales
        reduction = min((square / (dot(scaled, scaled) or 1.0)) ** 0.5, 0.9)
        system = PlainSystem(self.apply, self.precondition)
        return solve_roughly(system, scaled, reduction, _MOST_ROUGH_STEPS)

    def solve(self, rhs: Array, progress: Progress) -> Array:
        scaled, split = rhs * self.scales, self.operator.split
        whole = dot(scaled, scaled)

        def sizes(x: Array) -> tuple[float, float]:
            """A pressure may bear nearly all the load, as it does gravity."""
            moving = scaled.copy()
            moving[:split] -= self.scales[:split] * self.operator.gradient(x[split:])
            terms = x * self._roots
            return min(whole, _BALANCED**2 * dot(moving, moving)) or whole, dot(terms, terms)

        return iterate(self, scaled, np.zeros_like(rhs), sizes, progress)

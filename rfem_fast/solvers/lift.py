"""Solves with H = E D⁻¹ Eᵀ + Λ⁻¹, which lift nodal values into the broken space.

The work is done on G = V H V, where V holds the denominators of the averaging.
"""

from itertools import islice
from typing import NamedTuple

import numpy as np
from scipy.sparse import csr_array

from .._kernels import Array
from .algebra import Matrix, add_scaled, dot, multiply
from .direct import factorise
from .krylov import ConjugateGradients
from .multigrid import Multigrid
from .products import add_diagonal, product, scale_rows, transposed

# Beyond this ratio of its two terms, the second is lost to rounding in G.
_LARGEST_RATIO = 1e12
# Up to this ratio, Jacobi's preconditioner is the quickest.
JACOBI_RATIO = 30.0
_MOST_STEPS = 300


class Mirror(NamedTuple):
    """The denominators V, a diagonal bound W on G, and the scaled mirror-graph Laplacian."""

    valences: Array
    bound: Array
    laplacian: csr_array


class NodalSolver:
    """With no mirror graph, it takes Jacobi's preconditioner if that will do, or else factorises."""

    def __init__(
        self, recovery: csr_array, block_inverse: csr_array, weights: Array, mirror: Mirror | None
    ) -> None:
        size = recovery.shape[0]
        self._valences = np.ones(size) if mirror is None else mirror.valences
        summed = scale_rows(recovery, self._valences)
        gram = product(product(summed, block_inverse), transposed(summed))
        bound = gram.diagonal() if mirror is None else mirror.bound
        shift = np.maximum(self._valences**2 / weights, bound / _LARGEST_RATIO)
        self.inverse_weights = shift / self._valences**2
        self.inverse_bound = self._valences**2 / (bound + shift)
        self._gram = Matrix(add_diagonal(gram, shift))
        self._jacobi = 1 / (bound + shift)
        self._work = [np.empty(size) for _ in range(3)]
        self._weights = {
            "energy": weights / self._valences**2,
            "residual": self._jacobi,
        }
        self.steps = 0
        if mirror is not None:
            self._multigrid = Multigrid(add_diagonal(mirror.laplacian, shift))
            preconditioner = self._through_mirror_graph
        elif (bound <= JACOBI_RATIO * shift).all():
            preconditioner = self._by_diagonal
        else:
            self._factors = factorise(self._gram.csr)
            preconditioner = self._by_factors
        self._cg = ConjugateGradients(self._gram, preconditioner, size)

    def solve_roughly(self, rhs: Array, reduction: float, out: Array) -> Array:
        """Reduce the residual by a factor. Overwrites `rhs`."""
        multiply(rhs, self._valences, rhs)
        limit = reduction**2 * self._square(rhs, "residual")
        return self._solve(rhs, "residual", limit, out)

    def solve_to_energy(self, rhs: Array, limit: float, out: Array) -> Array:
        """Stop when the residual, as nodal values, has an energy below `limit`. Overwrites `rhs`."""
        return self._solve(multiply(rhs, self._valences, rhs), "energy", limit, out)

    def _square(self, residual: Array, norm: str) -> float:
        return dot(residual, multiply(residual, self._weights[norm], self._work[0]))

    def _solve(self, residual: Array, norm: str, limit: float, out: Array) -> Array:
        out[:] = 0
        if self._square(residual, norm) > limit:
            for _ in islice(self._cg.steps(out, residual), _MOST_STEPS):
                self.steps += 1
                if self._square(residual, norm) <= limit:
                    break
        return multiply(out, self._valences, out)

    def _by_diagonal(self, rhs: Array, out: Array) -> None:
        multiply(rhs, self._jacobi, out)

    def _by_factors(self, rhs: Array, out: Array) -> None:
        out[:] = self._factors(rhs)

    def _through_mirror_graph(self, rhs: Array, out: Array) -> None:
        # The Jacobi steps must be undamped: they remove exactly those smooth vectors of the
        # graph that are not near-null vectors of G, and which the V-cycle would blow up.
        _, residual, correction = self._work
        multiply(rhs, self._jacobi, out)
        self._gram.add_to(rhs, -1.0, out, residual)
        add_scaled(out, 1.0, self._multigrid(residual, correction))
        self._gram.add_to(rhs, -1.0, out, residual)
        multiply(residual, self._jacobi, out, base=out)

"""Solves with H = E D⁻¹ Eᵀ + Λ⁻¹, which lift nodal values into the broken space.

The work is done on G = V H V, where V holds the denominators of the averaging.
"""

from collections.abc import Callable
from functools import partial
from itertools import islice
from typing import NamedTuple

import numpy as np
from scipy.sparse import csr_array

from .._kernels import Array
from .algebra import add_scaled, multiply, weighted_square
from .direct import factorise
from .krylov import ConjugateGradients, Operator
from .multigrid import Multigrid
from .products import add_diagonal, block_diagonal, galerkin, transposed
from .sliced import Sliced

# Beyond this ratio of its two terms, the second is lost to rounding in G.
_LARGEST_RATIO = 1e12
# Up to this ratio, Jacobi's preconditioner is the quickest.
JACOBI_RATIO = 30.0
_MOST_STEPS = 300
_MOST_JACOBI_STEPS = 20_000
_LARGEST_FACTORISED_IN_3D = 35_000


class Gram(NamedTuple):
    """V E D⁻¹ Eᵀ V, with V, a diagonal bound W on it, and perhaps its scaled mirror graph.

    The matrices are built on demand, so that the solver need hold only one at a time.
    """

    matrix: Callable[[], csr_array]
    valences: Array
    bound: Array
    laplacian: Callable[[], csr_array] | None
    # Nodes at interfaces between materials, where the mirror graph is a poor guide.
    interface: Array | None = None
    may_factorise: bool = True


def plain_gram(recovery: csr_array, block_inverses: Array, dimension: int) -> Gram:
    """For any E."""
    matrix = galerkin(block_diagonal(block_inverses), transposed(recovery))
    affordable = dimension == 2 or matrix.shape[0] <= _LARGEST_FACTORISED_IN_3D
    return Gram(lambda: matrix, np.ones(matrix.shape[0]), matrix.diagonal(), None, None, affordable)


def regularisation(gram: Gram, weights: Array) -> Array:
    """The diagonal V Λ⁻¹ V that makes G definite."""
    return np.maximum(gram.valences**2 / weights, gram.bound / _LARGEST_RATIO)


def _through_mirror_graph(gram: Sliced, jacobi: Array, multigrid: Multigrid) -> Operator:
    residual, correction = np.empty_like(jacobi), np.empty_like(jacobi)

    def apply(rhs: Array, out: Array) -> None:
        # The Jacobi steps must be undamped: they remove exactly those smooth vectors of the
        # graph that are not near-null vectors of G, and which the V-cycle would blow up.
        gram.add_to(rhs, -1.0, multiply(rhs, jacobi, out), residual)
        add_scaled(out, 1.0, multigrid(residual, correction))
        multiply(gram.add_to(rhs, -1.0, out, residual), jacobi, out, base=out)

    return apply


def _exact_on(nodes: Array, gram: csr_array, inner: Operator) -> Operator:
    """Solve for these nodes exactly, before and after `inner`."""
    rows = gram[nodes]
    solve, apply_rows, apply_columns = (
        factorise(rows[:, nodes]),
        Sliced(rows),
        Sliced(transposed(rows)),
    )

    def apply(rhs: Array, out: Array) -> None:
        first = solve(rhs[nodes])
        inner(apply_columns.add_to(rhs, -1.0, first, np.empty_like(rhs)), out)
        out[nodes] += solve(rhs[nodes] - apply_rows(out))

    return apply


def _by_factors(factors: Callable[[Array], Array], rhs: Array, out: Array) -> None:
    out[:] = factors(rhs)


class NodalSolver:
    """It takes Jacobi's preconditioner if that will do, or the mirror graph, or else factors."""

    def __init__(self, pieces: Gram, weights: Array) -> None:
        make_gram, self._valences, bound, laplacian, interface, may_factorise = pieces
        size, squares = len(weights), self._valences**2
        shift = regularisation(pieces, weights)
        simple = (bound <= JACOBI_RATIO * shift).all()
        self.inverse_weights, self._energies = shift / squares, weights / squares
        multigrid = (
            None if simple or laplacian is None else Multigrid(add_diagonal(laplacian(), shift))
        )
        gram = add_diagonal(make_gram(), shift)
        self._gram, self._jacobi = Sliced(gram), 1 / (bound + shift)
        self.steps, self._most_steps = 0, _MOST_STEPS if may_factorise else _MOST_JACOBI_STEPS
        if multigrid is not None:
            preconditioner = _through_mirror_graph(self._gram, self._jacobi, multigrid)
            if interface is not None and len(interface):
                preconditioner = _exact_on(interface, gram, preconditioner)
        elif simple or not may_factorise:
            preconditioner = partial(multiply, self._jacobi)
        else:
            preconditioner = partial(_by_factors, factorise(gram))
        self._cg = ConjugateGradients(self._gram, preconditioner, size)

    @property
    def inverse_bound(self) -> Array:
        """A diagonal that H⁻¹ exceeds."""
        return self._valences**2 * self._jacobi

    def solve_roughly(self, rhs: Array, reduction: float, out: Array) -> Array:
        """Reduce the residual by a factor. Overwrites `rhs`."""
        limit = reduction**2 * weighted_square(multiply(rhs, self._valences, rhs), self._jacobi)
        return self._solve(rhs, self._jacobi, limit, out)

    def solve_to_energy(self, rhs: Array, limit: float, out: Array) -> Array:
        """Stop when the residual, as nodal values, has less energy than this. Overwrites `rhs`."""
        return self._solve(multiply(rhs, self._valences, rhs), self._energies, limit, out)

    def solve_to_forces(self, rhs: Array, limit: float, out: Array) -> Array:
        """Stop when EᵀΛ times the residual has about this square or less. Overwrites `rhs`."""
        weights = self._energies**2 * self._valences
        return self._solve(multiply(rhs, self._valences, rhs), weights, limit, out)

    def left_over(self, overwritten: Array) -> Array:
        """The residual of the last solve, in place, from what that left of its `rhs`."""
        return np.divide(overwritten, self._valences, out=overwritten)

    def _solve(self, residual: Array, weights: Array, limit: float, out: Array) -> Array:
        out[:] = 0
        if weighted_square(residual, weights) > limit:
            for _ in islice(self._cg.steps(out, residual), self._most_steps):
                self.steps += 1
                if weighted_square(residual, weights) <= limit:
                    break
        return multiply(out, self._valences, out)

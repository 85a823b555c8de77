"""Preconditioners for convection–diffusion, from diffusion-dominated to pure transport."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy.sparse import csr_array

from .._kernels import Array, parallel_map
from .algebra import Matrix, add_scaled, dot
from .coarsening import smoothed_aggregation
from .downwind import DownwindSweep, flow_order
from .lift import NodalSolver
from .products import add_diagonal, galerkin, product, scale_rows, transposed
from .recovered import RecoveredOperator, Splitting
from .strips import alternating_signs

_COARSEST = 100
_SPLIT_REDUCTION = 0.03
_LIFT_ACCURACY = 0.01
_LEAST_COUPLED_SHARE = 0.3
# The sweep sees only the diagonal of EᵀKE where nodes have more cells than this, as on tetrahedra,
# or where diffusion is this much weaker than convection.
_WIDEST_PATCH = 7
_NEGLIGIBLE = 1e-4


def upwinded(matrix: csr_array) -> tuple[csr_array, csr_array]:
    """The matrix with just the diffusion added that keeps its skew part from oscillating.

    Also returns the symmetric part of the result.
    """
    mirrored = transposed(matrix)
    symmetric, skew = (matrix + mirrored) / 2, abs(matrix - mirrored) / 2
    extra = (skew + symmetric.minimum(0)).maximum(0)
    extra = add_diagonal(-extra, extra.sum(axis=1))
    return matrix + extra, symmetric + extra


class _Level(NamedTuple):
    matrix: Matrix
    sweep: DownwindSweep
    prolongation: Matrix
    restriction: Matrix


class UpwindMultigrid:
    """A V-cycle with downwind ILU smoothing, whose coarse matrices are upwinded anew.

    `first` prescribes the first prolongation. The given matrix must be stable as it is.
    """

    def __init__(
        self,
        matrix: csr_array,
        first: csr_array | None = None,
        width: int = 1,
    ) -> None:
        self._levels: list[_Level] = []
        symmetric = None
        while matrix.shape[0] > _COARSEST:
            if first is None:
                if symmetric is None:
                    symmetric = (matrix + transposed(matrix)) / 2
                first = smoothed_aggregation(symmetric)
            restriction = transposed(first)
            sweep = DownwindSweep(matrix, flow_order(matrix, width), width)
            self._levels.append(_Level(Matrix(matrix), sweep, Matrix(first), Matrix(restriction)))
            matrix, symmetric = upwinded(product(restriction, product(matrix, first)))
            first, width = None, 1
        dense = matrix.toarray()
        scale = 1 / np.maximum(np.abs(dense).max(axis=1, initial=0), 1e-300)
        self._coarsest = Matrix(csr_array(np.linalg.pinv(dense * scale[:, None], 1e-13) * scale))

    def __call__(self, rhs: Array, out: Array) -> Array:
        out[:] = self._cycle(0, rhs)
        return out

    def _cycle(self, depth: int, rhs: Array) -> Array:
        if depth == len(self._levels):
            return self._coarsest(rhs)
        level = self._levels[depth]
        x = level.sweep(rhs, np.empty_like(rhs))
        residual = level.matrix.add_to(rhs, -1.0, x, np.empty_like(rhs))
        level.prolongation.add_to(x, 1.0, self._cycle(depth + 1, level.restriction(residual)), x)
        level.matrix.add_to(rhs, -1.0, x, residual)
        return add_scaled(x, 1.0, level.sweep(residual, residual))


class UpwindPreconditioner:
    """For EᵀKE + S + B: a correction in the recovered space, and a downwind sweep.

    Where diffusion dominates, both are lifted as in the symmetric solver, so that the sweep
    deals with the kernel of E alone. `jumps` is S, or the local part of it.
    """

    def __init__(
        self,
        operator: RecoveredOperator,
        transport: Matrix,
        jumps: csr_array,
        splitting: Splitting,
        width: int,
        linear: csr_array | None,
    ) -> None:
        self._operator, self._transport, self._width, self._linear = (
            operator,
            transport,
            width,
            linear,
        )
        recovery, local = operator.recover.csr, jumps + transport.csr
        self._fit, self._fit_transposed = splitting.fit[:2]
        self._block_inverse, fit = splitting.block_inverse, splitting.fit.matrix()
        # The share of K that the sweep takes on: it resists Eu no more firmly than anything else.
        give = (recovery * recovery) @ (1 / np.abs(local.diagonal()))
        shares = np.minimum(1, 1 / (give * splitting.weights))
        negligible = bool(np.median(give * splitting.weights) < _NEGLIGIBLE) if len(give) else True
        self._nodal: NodalSolver | None = None
        self._strips: tuple[Matrix, UpwindMultigrid, Matrix] | None = None

        def prepare_lift() -> None:
            if shares.min(initial=1) < 0.5:
                self._nodal = NodalSolver(splitting.gram(), splitting.weights)

        stages: list[Callable[[], None]] = [
            prepare_lift,
            lambda: self._prepare_sweep(local, shares, splitting.weights, negligible),
            lambda: self._prepare_multigrid(local, fit),
            lambda: self._prepare_strips(local, jumps, fit),
        ]
        # The lift may factorise, and SuperLU leaks unless that happens on the calling thread.
        parallel_map(lambda stage: stage(), stages)

    def _prepare_sweep(
        self, local: csr_array, shares: Array, weights: Array, negligible: bool
    ) -> None:
        operator, recovery = self._operator, self._operator.recover.csr
        if recovery.nnz > _WIDEST_PATCH * recovery.shape[0] * self._width or negligible:
            swept = add_diagonal(local.copy(), (shares * weights) @ (recovery * recovery))
        else:
            kept = np.where(shares < _LEAST_COUPLED_SHARE, 0, shares)
            couplings = scale_rows(transposed(scale_rows(operator.stiffness.csr, kept)), kept)
            couplings.eliminate_zeros()
            nodal = add_diagonal(couplings, shares * weights - couplings.diagonal())
            swept = local + galerkin(nodal, recovery)
        self._sweep = DownwindSweep(
            swept, flow_order(self._transport.csr, self._width), self._width
        )

    def _prepare_multigrid(self, local: csr_array, fit: csr_array) -> None:
        nodal = galerkin(local, fit)
        self._multigrid = UpwindMultigrid(
            upwinded(self._operator.stiffness.csr + nodal)[0], self._linear
        )

    def _prepare_strips(self, local: csr_array, jumps: csr_array, basis: csr_array) -> None:
        signs = alternating_signs(self._transport.csr, jumps, self._width)
        if signs is None:
            return
        smooth = stiffness = self._operator.stiffness.csr
        if self._linear is not None:
            basis, smooth = product(basis, self._linear), galerkin(stiffness, self._linear)
        basis = scale_rows(product(basis, smoothed_aggregation(smooth)), signs)
        matrix = galerkin(local, basis) + galerkin(
            stiffness, product(self._operator.recover.csr, basis)
        )
        self._strips = (
            Matrix(basis),
            UpwindMultigrid(upwinded(matrix)[0]),
            Matrix(transposed(basis)),
        )

    def _residual(self, residual: Array, x: Array) -> Array:
        left = self._operator(x)
        return self._transport.add_to(add_scaled(residual, -1.0, left, left), -1.0, x, left)

    def __call__(self, residual: Array, out: Array) -> Array:
        if self._strips is None:
            return self._correct(residual, out)
        extend, multigrid, restrict = self._strips
        coarse = restrict(residual)
        first = extend(multigrid(coarse, coarse))
        return add_scaled(self._correct(self._residual(residual, first), out), 1.0, first)

    def _correct(self, residual: Array, out: Array) -> Array:
        if self._nodal is not None:
            return self._lifted(self._nodal, residual, out)
        nodal = self._fit_transposed(residual)
        left = self._residual(residual, self._fit(self._multigrid(nodal, nodal), out))
        return add_scaled(out, 1.0, self._sweep(left, left))

    def _lifted(self, nodal: NodalSolver, residual: Array, out: Array) -> Array:
        operator = self._operator
        rhs = operator.recover(self._block_inverse(residual, out))
        multiplier = nodal.solve_roughly(rhs, _SPLIT_REDUCTION, np.empty_like(rhs))
        broken = operator.spread.add_to(residual, -1.0, multiplier, np.empty_like(out))
        self._fit_transposed.add_to(multiplier, 1.0, broken, rhs)
        smooth = self._multigrid(rhs, np.empty_like(rhs))
        energy = abs(dot(rhs, smooth)) + abs(dot(broken, self._sweep(broken, out)))
        self._fit.add_to(out, 1.0, smooth, out)
        operator.recover.add_to(smooth, -1.0, out, rhs)
        nodal.solve_to_energy(rhs, _LIFT_ACCURACY**2 * energy, multiplier)
        return self._block_inverse.add_to(out, 1.0, operator.spread(multiplier, broken), out)

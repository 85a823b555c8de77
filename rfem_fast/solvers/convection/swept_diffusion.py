"""The share of EᵀKE that a downwind sweep can take on: one that is not much stronger than B."""

from collections.abc import Callable

import numpy as np
from scipy.sparse import csr_array

from ..._kernels import Array
from ...sparse.products import add_diagonal, galerkin, scale_rows, transposed
from ..parameters import UPWIND
from ..recovered.operator import RecoveredOperator
from .downwind_sweep import DownwindSweep
from .flow_order import flow_order, has_loops


class SweptDiffusion:
    """`dominance` says, by node, how much more firmly K resists a change in Eu than `local` does.

    It is roughly the inverse of the cell Péclet number. `weights` is the diagonal of K.
    `unlifted` is the share of the nodal residual for which the sweep answers, and not the lift.
    """

    def __init__(
        self,
        operator: RecoveredOperator,
        local: csr_array,
        jumps: csr_array,
        weights: Array,
        width: int,
    ) -> None:
        self._recovery = recovery = operator.recover.csr
        self._stiffness, self._local, self._weights = operator.stiffness.csr, local, weights
        self._squares = csr_array(
            (recovery.data**2, recovery.indices, recovery.indptr), shape=recovery.shape
        )
        self._jumps = np.abs(jumps.diagonal())
        self._flows = np.abs(local.diagonal() - self._jumps)
        self.dominance = self._dominance(1.0)
        self.typical = float(np.median(self.dominance)) if len(weights) else 0.0
        cells = np.count_nonzero(np.diff(recovery.indices // width, prepend=-1))
        self._width, is_narrow = width, cells <= UPWIND.widest_patch * len(weights)
        self._couples = is_narrow and self.typical >= UPWIND.negligible
        self.unlifted = self._shares(UPWIND.flow_credit if self._couples else 1.0) ** 2

    def _dominance(self, credit: float) -> Array:
        return self._weights * (self._squares @ (1 / (self._jumps + credit * self._flows)))

    def _shares(self, credit: float) -> Array:
        return 1 / np.maximum(self._dominance(credit), 1)

    def sweep(self, transport: csr_array, ranks: Callable[[], Array]) -> DownwindSweep:
        recovery, weights, width = self._recovery, self._weights, self._width
        # The diagonal of B understates it by more, the larger the blocks are.
        shares = self._shares(max(UPWIND.flow_credit, width))
        if not self._couples:
            matrix = add_diagonal(self._local.copy(), (shares * weights) @ self._squares)
            return DownwindSweep(matrix, flow_order(transport, width), width)
        kept = np.where(shares < UPWIND.least_coupled_share, 0, shares)
        couplings = scale_rows(transposed(scale_rows(self._stiffness, kept)), kept)
        couplings.eliminate_zeros()
        nodal = add_diagonal(couplings, shares * weights - couplings.diagonal())
        matrix = galerkin(nodal, recovery, plus=self._local)
        fronts = ranks()
        lumping = None if width > 1 or has_loops(transport, fronts) else self._lumping()
        return DownwindSweep(matrix, flow_order(transport, width, fronts), width, lumping)

    def as_jumps(self, jumps: csr_array) -> csr_array:
        """A stand-in for the whole operator on constants, with EᵀKE replaced by scaled jumps."""
        scales = self._weights @ self._squares / np.where(self._jumps > 0, self._jumps, np.inf)
        return self._local + scale_rows(jumps, scales)

    def _lumping(self) -> Array:
        """Lumping makes the sweep exact on constants, but is stable only in open, fast flow."""
        totals = np.ones(len(self.dominance)) @ self._squares
        nearby = self.dominance @ self._squares / np.where(totals > 0, totals, 1)
        return np.maximum(1 - nearby, 0)

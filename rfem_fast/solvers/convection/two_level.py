"""A two-level preconditioner for EᵀKE + S + B, where the broken space contains the recovered one.

The continuous functions are the coarse space, as for dG in Dobrev, Lazarov, Vassilevski and
Zikatanov (2006). On them the operator is that of conforming elements. The smoother is a downwind
sweep on a matrix with dG's stencil, so EᵀKE is only ever applied, and never formed.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy.sparse import csr_array

from ..._kernels import Array, side_by_side
from ...sparse.maps import LinearMap
from ...sparse.products import galerkin, product, transposed
from ...sparse.vectors import add_scaled
from ..direct import factorise
from ..multigrid.incomplete_factors import IncompleteFactors, next_fill
from ..parameters import TWO_LEVEL
from ..recovered.operator import RecoveredOperator
from .downwind_sweep import DownwindSweep
from .flow_order import Flow, flow_order
from .pipeline import Pipeline
from .upwind_multigrid import UpwindMultigrid, upwind_multigrid_on, upwinded


class CoarseSpace(NamedTuple):
    """The injection I of the continuous functions, with what their solvers need."""

    inject: LinearMap
    restrict: LinearMap
    matrix: csr_array
    linear: csr_array | None  # the hat functions among them, above degree 1
    streamline_diffusion: Callable[[], csr_array]
    may_factorise: bool


class TwoLevelPreconditioner:
    """A correction in the coarse space, then a sweep. `diffusion` stands in for EᵀKE + S there.

    On MPI, `rim` has the unknowns of the cells at which the piece ends.
    """

    def __init__(
        self,
        operator: RecoveredOperator,
        diffusion: csr_array,
        coarse: CoarseSpace,
        flow: Flow,
        rim: Array,
    ) -> None:
        self._rim = rim
        self._operator, self._diffusion, self._space, self._flow = operator, diffusion, coarse, flow
        self._multigrid: UpwindMultigrid | None = None
        self._factors: Callable[..., Array] | None = None
        self._order: Array | None = None
        self._fill = 0
        self._nodes, self._layout = operator.stiffness.layout, operator.stabilise.layout
        own, ranks = diffusion.diagonal()[self._layout.own], self._layout.ranks
        shares = own / (own + np.abs(flow.transport.diagonal[self._layout.own]))
        self._is_diffusive = ranks.mean(shares > 0.5) > TWO_LEVEL.diffusive_rows
        side_by_side(
            self._prepare_sweep,
            *[self._prepare_multigrid] * (ranks.greatest(shares) > TWO_LEVEL.faint),
            in_turn=self._layout.is_shared,
        )
        size, nodes = coarse.matrix.shape
        self._nodal_work, self._work = np.empty((2, nodes)), np.empty(size)

    def take_flow(self, flow: Flow) -> bool:
        """Follow a new B. The coarse solver stays, and with the velocity the sweep's order."""
        if flow.version != self._flow.version:
            self._order = None
        self._flow = flow
        self._prepare_sweep()
        return True

    def _prepare_sweep(self) -> None:
        matrix = self._diffusion + self._flow.transport.csr
        self._sweep: Callable[[Array, Array], Array]
        if self._layout.is_shared:
            self._sweep = Pipeline(matrix, self._layout, self._rim, self._sweep_of)
        else:
            self._sweep = self._sweep_of(matrix)

    def _sweep_of(self, matrix: csr_array) -> Callable[[Array, Array], Array]:
        transport, _, width, _ = self._flow
        if self._fill:
            return IncompleteFactors(matrix, self._fill, symmetric=False).solve
        if self._order is None:
            self._order = flow_order(transport.csr, width)
        return DownwindSweep(matrix, self._order, width)

    def _coarse_matrix(self) -> csr_array:
        """Iᵀ (EᵀKE + B) I."""
        injection, (transport, anchors, _, _) = self._space.matrix, self._flow
        nodal = self._operator.stiffness.csr
        if anchors is not None:
            nodal = product(-transposed(injection), anchors.csr, plus=nodal)
        return galerkin(transport.csr, injection, plus=nodal)

    def _prepare_multigrid(self) -> None:
        level = upwinded(self._coarse_matrix())
        self._multigrid = upwind_multigrid_on(
            self._nodes, level, self._space.linear, presmooths=False
        )

    def is_hopeless(self, step: int, won: float) -> bool:
        """On closed streamlines the first steps win next to nothing, and so would the rest."""
        may_factorise = self._factors is None and self._space.may_factorise
        return (
            may_factorise
            and not self._is_diffusive
            and step == TWO_LEVEL.trial_steps
            and won < TWO_LEVEL.least_won
        )

    def strengthen(self) -> bool:
        """Flat cells call for fuller factors, and closed streamlines for an exact coarse solve.

        There the multigrid's upwinding would swamp the faint diffusion across the streamlines.
        """
        may_factorise = self._factors is None and self._space.may_factorise
        if may_factorise and (self._fill or not self._is_diffusive):
            matrix = self._coarse_matrix() + self._space.streamline_diffusion()
            self._factors = factorise(matrix, symmetric=False, layout=self._nodes)
            return True
        fill = next_fill(self._diffusion, self._fill, self._layout.ranks)
        if not self._is_diffusive or fill is None:
            return False
        self._fill = fill
        self._prepare_sweep()
        if self._multigrid is not None and self._factors is None:
            self._multigrid.strengthen()
        return True

    def __call__(self, residual: Array, out: Array) -> Array:
        if self._factors is None or self._is_diffusive:
            return self._corrected(residual, out)
        # The exact solve would magnify what a rough residual leaks into the slowest modes.
        first = self._sweep(residual, np.empty_like(residual))
        left = self._less_transport(
            residual - self._operator(first), first, self._operator.recover(first)
        )
        return add_scaled(self._corrected(left, out), 1.0, first)

    def _less_transport(self, residual: Array, x: Array, recovered: Array) -> Array:
        """In place."""
        if self._flow.anchors is not None:
            self._flow.anchors.add_to(residual, 1.0, recovered, residual)
        return self._flow.transport.add_to(residual, -1.0, x, residual)

    def _corrected(self, residual: Array, out: Array) -> Array:
        operator, (rhs, values), left = self._operator, self._nodal_work, self._work
        if self._factors is not None:
            values[:] = self._factors(self._space.restrict(residual, rhs))
        elif self._multigrid is not None:
            self._multigrid(self._space.restrict(residual, rhs), values)
        else:
            return self._sweep(residual, out)
        # S does not act on continuous functions.
        operator.recover_transposed.add_to(residual, -1.0, operator.stiffness(values, rhs), left)
        self._less_transport(left, self._space.inject(values, out), values)
        return add_scaled(out, 1.0, self._sweep(left, left))

    def __str__(self) -> str:
        coarse = "LU factors" if self._factors else self._multigrid
        smoother = "incomplete factors" if self._fill else "a sweep"
        return f"{f'{coarse} on the nodes, and ' if coarse else ''}{smoother} over the cells"

"""The preconditioner for EᵀKE + S + B, from diffusion-dominated to pure transport.

Where diffusion dominates, the least error in Eu shows as a huge residual, so a correction would
have to be lifted very accurately. GMRES therefore carries what the lift has left undone as a
further unknown δ, and solves (S + B) u + EᵀK (Eu + δ) = rhs with δ = 0. Rough lifts then suffice.
"""

from collections.abc import Callable

import numpy as np
from scipy.sparse import csr_array

from ..._kernels import Array, side_by_side
from ...sparse.matrix import Matrix
from ...sparse.products import galerkin, product, transposed
from ...sparse.vectors import add_scaled, dot, multiply
from ..krylov.gmres import KrylovSystem, PlainSystem, solve_roughly
from ..parameters import UPWIND
from ..recovered.nodal_solver import NodalSolver
from ..recovered.operator import RecoveredOperator, Splitting
from .alternating_mode import StripCorrection, alternating_signs
from .flow_order import Flow
from .swept_diffusion import SweptDiffusion
from .upwind_multigrid import UpwindMultigrid, stable_as_it_is, upwinded


class UpwindPreconditioner(KrylovSystem):
    """A correction in the recovered space, and then a downwind sweep.

    Where diffusion dominates, both are lifted as in the symmetric solver, so that the sweep
    deals with the kernel of E alone. `jumps` is S, or the local part of it. `linear` injects the
    hat functions, and `ranks` numbers the cells by fronts across the flow.
    """

    def __init__(
        self,
        operator: RecoveredOperator,
        flow: Flow,
        jumps: csr_array,
        splitting: Splitting,
        linear: csr_array | None,
        ranks: Callable[[], Array],
    ) -> None:
        self._operator, self._block_inverse = operator, splitting.block_inverse
        transport, anchors = flow.transport.csr, flow.anchors
        self._anchors, self._version = anchors, flow.version
        self._fit, self._fit_transposed = splitting.fit[:2]
        width, fit = splitting.block_inverse.blocks.shape[1], splitting.fit.matrix()
        # SciPy sorts rows in place when it sees fit, which must not happen while stages share them.
        for shared in (transport, jumps):
            shared.sum_duplicates()
        stabilisation, local = operator.stabilise.csr, jumps + transport
        is_all_local = jumps is stabilisation
        self._broken = Matrix(local if is_all_local else stabilisation + transport)
        swept = SweptDiffusion(operator, local, jumps, splitting.weights, width)
        self._unlifted, self._width = swept.unlifted, width
        self._defect_scales = splitting.weights / (1 + swept.dominance)
        self._nodal: NodalSolver | None = None
        self._strips: StripCorrection | None = None

        lifts = swept.dominance.max(initial=0) > UPWIND.lift_above_dominance
        is_faint = swept.typical < UPWIND.broken_cycle_below_dominance
        self._cycles_on_cells = is_faint and not lifts and width == 1 and is_all_local

        def prepare_lift() -> None:
            if lifts:
                self._nodal = NodalSolver(splitting.gram(), splitting.weights)

        def prepare_sweep() -> None:
            self._sweep = swept.sweep(transport, ranks)

        def prepare_multigrid() -> None:
            if self._cycles_on_cells:
                level = stable_as_it_is(swept.as_jumps(jumps))
                cycle = UpwindMultigrid(level)
            else:
                nodal = operator.stiffness.csr
                if anchors is not None:
                    nodal = product(-transposed(fit), anchors.csr, plus=nodal)
                level = upwinded(galerkin(local, fit, plus=nodal))
                cycle = UpwindMultigrid(level, linear, presmooths=width > 1 or swept.typical < 1)
            self._multigrid, self._coarse = cycle, PlainSystem(Matrix(level.matrix), cycle)

        def prepare_strips() -> None:
            if (signs := alternating_signs(transport, jumps, width)) is not None:
                self._strips = StripCorrection(operator, local, fit, linear, signs, swept.typical)

        # The lift may factorise, and SuperLU leaks unless that happens on the calling thread.
        side_by_side(prepare_lift, prepare_strips, prepare_sweep, prepare_multigrid)
        nodes, self._size = operator.recover.shape
        self._nodal_work, self._broken_work = np.empty((4, nodes)), np.empty((3, self._size))
        self._steps = 0

    def __str__(self) -> str:
        return f"{self._multigrid}, and {self._nodal or 'a sweep over the cells'}"

    def take_flow(self, flow: Flow) -> bool:
        """Follow a new B with the old set-up, unless the velocity has changed."""
        if flow.version == self._version:
            self._broken = Matrix(self._operator.stabilise.csr + flow.transport.csr)
        return flow.version == self._version

    def strengthen(self) -> bool:
        return self._multigrid.strengthen()

    def extended(self, residual: Array, is_first: bool) -> Array:
        self._steps = 0 if is_first else self._steps
        extra = 0 if self._nodal is None else len(self._unlifted)
        return np.concatenate([residual, np.zeros(extra)])

    def apply(self, x: Array) -> Array:
        size, out = self._size, np.empty_like(x)
        self._add_image(x[:0], 1.0, x[:size], x[size:], out[:size])
        multiply(x[size:], self._defect_scales, out[size:])
        return out

    def _add_image(self, base: Array, factor: float, x: Array, defect: Array, out: Array) -> Array:
        operator, (values, forces) = self._operator, self._nodal_work[:2]
        operator.stiffness(operator.recover.add_to(defect, 1.0, x, values), forces)
        operator.recover_transposed.add_to(base, factor, forces, out)
        if self._anchors is not None:
            self._anchors.add_to(out, -factor, values, out)
        return self._broken.add_to(out, factor, x, out)

    def precondition(self, residual: Array, out: Array) -> Array:
        size, (left, first, _) = self._size, self._broken_work
        broken, x, no_defect = residual[:size], out[:size], out[:0]
        if self._strips is not None:
            broken = self._add_image(broken, -1.0, self._strips(broken, first), no_defect, left)
        if self._nodal is None:
            self._add_image(broken, -1.0, self._cycle(broken, x), no_defect, left)
            add_scaled(x, 1.0, self._sweep(left, left))
        else:
            defect = np.divide(residual[size:], self._defect_scales, out=out[size:])
            self._lift(self._nodal, x, self._correct(self._nodal, broken, defect, x), defect)
        if self._strips is not None:
            add_scaled(x, 1.0, first)
        self._steps += 1
        return out

    def _cycle(self, residual: Array, out: Array) -> Array:
        if self._cycles_on_cells:
            self._coarse.precondition(residual, out)
            return out
        rhs, values = self._nodal_work[:2]
        self._coarse.precondition(self._fit_transposed(residual, rhs), values)
        return self._fit(values, out)

    def _reduction(self) -> float:
        return UPWIND.reduction * (UPWIND.tightening if self._steps > UPWIND.slow_after else 1)

    def _correct(self, nodal: NodalSolver, residual: Array, defect: Array, x: Array) -> Array:
        """Fill `x` with a correction. Returns the values that Ex + δ should take."""
        operator, (left, _, work) = self._operator, self._broken_work
        rhs, multiplier, values, forces = self._nodal_work
        operator.recover(self._block_inverse(residual, work), rhs)
        reduction = min(
            UPWIND.first_reduction if self._steps == 0 else 1.0, self._reduction() / self._width**2
        )
        nodal.solve_roughly(rhs, reduction, multiplier)
        operator.recover_transposed.add_to(residual, -1.0, multiplier, left)
        self._fit_transposed.add_to(multiplier, 1.0, left, rhs)
        if self._steps == 0:
            values = solve_roughly(
                self._coarse, rhs, UPWIND.first_reduction, UPWIND.most_first_cycles
            )
        else:
            self._coarse.precondition(rhs, values)
        self._broken.add_to(left, -1.0, self._fit(values, x), left)
        if self._anchors is not None:
            self._anchors.add_to(left, 1.0, values, left)

        # The sweep answers for the nodal residual as far as the lift will not.
        operator.recover.add_to(add_scaled(defect, -1.0, values, rhs), 1.0, x, rhs)
        multiply(rhs, self._unlifted, rhs, base=values)
        operator.stiffness.add_to(multiplier, -1.0, rhs, forces)
        operator.recover_transposed.add_to(
            left, 1.0, multiply(forces, self._unlifted, forces), left
        )
        if self._strips is not None and self._strips.has_softer:
            add_scaled(x, 1.0, self._strips.softer(left, work))
            self._broken.add_to(left, -1.0, work, left)
        add_scaled(x, 1.0, self._sweep(left, left))
        return values

    def _lift(self, nodal: NodalSolver, x: Array, values: Array, defect: Array) -> None:
        """Move Ex + δ towards `values`, and add to δ what the rough solve leaves undone."""
        rhs, multiplier, _, kept = self._nodal_work
        self._operator.recover.add_to(add_scaled(values, -1.0, defect), -1.0, x, rhs)
        add_scaled(rhs, -1.0, multiply(rhs, self._unlifted, kept))
        self._add_lift(x, nodal.solve_roughly(rhs, self._reduction(), multiplier))
        add_scaled(defect, 1.0, nodal.left_over(rhs))

    def _add_lift(self, x: Array, multiplier: Array) -> None:
        spread = self._operator.recover_transposed(multiplier, self._broken_work[2])
        self._block_inverse.add_to(x, 1.0, spread, x)

    def collapsed(self, x: Array, limit: float) -> Array:
        x, defect = x[: self._size], x[self._size :]
        if self._nodal is not None:
            self._add_lift(x, self._nodal.solve_to_forces(defect, limit, self._nodal_work[0]))
        return x

    def __call__(self, residual: Array, out: Array) -> Array:
        """The preconditioner for the system as it stands, for solvers other than ours."""
        extended = self.extended(residual, is_first=True)
        x = self.precondition(extended, np.empty_like(extended))
        out[:] = self.collapsed(x, UPWIND.first_reduction**2 * dot(residual, residual))
        return out

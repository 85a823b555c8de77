"""A cheap way to most of the digits on large meshes. docs/preconditioner.md derives it.

It iterates on three unknowns, S u − Eᵀλ = s, K w + λ = b and E u − w = 0, and lets Eu and w differ
until the end. So it lifts exactly once, where CG must in every step. It guarantees nothing: CG
checks what it leaves, and finishes it.

The scheme is our own, and its steps are the heavy ball's, of Polyak (1964).
"""

from collections.abc import Callable
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np

from ..._kernels import BLOCK, Array, run_ranges, vector_kernel
from ...sparse.maps import Blocks
from ...sparse.vectors import add_scaled, multiply
from ..load import Load
from ..monitor import ConvergenceMonitor
from ..multigrid.conforming import ConformingSolver
from ..parameters import DEFECT
from .lift_table import JACOBI, MIRROR_GRAPH
from .nodal_solver import NodalSolver
from .operator import Fit, RecoveredOperator


class Pace(NamedTuple):
    """The heavy ball's step and momentum, and the steps of CG on G that keep up with it.

    Such a step is expected to leave at most the share `left` of the error's energy.
    """

    step: float
    momentum: float
    lift_steps: int
    left: float


# By dimension, unknowns in a cell, and the lifts' preconditioner. On the kernel of E, D⁻¹S lies
# between about 0.7 and 2 on triangles, and between 0.2 and 2 on tetrahedra.
PACES = {
    (2, 1, MIRROR_GRAPH): Pace(0.74, 0.06, 2, 0.12),
    (2, 1, JACOBI): Pace(0.74, 0.06, 6, 0.12),
    (2, 3, MIRROR_GRAPH): Pace(0.74, 0.06, 3, 0.12),
    (3, 1, MIRROR_GRAPH): Pace(1.1, 0.25, 2, 0.3),
    (3, 1, JACOBI): Pace(1.0, 0.25, 4, 0.3),
}


# D⁻¹ with its `Blocks.side`, u, the last step, s + Eᵀλ, and a work array.
_State = tuple[Array, Any, Array, Array, Array, Array]


@vector_kernel
def _descend(
    start: int, stop: int, state: _State, length: float, momentum: float, energies: Array
) -> None:
    """Turn Su in the work array into t, and step along D⁻¹t. Sums t·D⁻¹t block by block."""
    inverses, side, x, step, forces, work = state
    width = np.uint64(len(side))
    for first in range(start, stop, BLOCK):
        energy = 0.0
        for cell in range(np.uint64(first), np.uint64(min(first + BLOCK, stop))):
            for place in range(width):
                work[cell * width + place] = (
                    forces[cell * width + place] - work[cell * width + place]
                )
            for place in range(width):
                scaled, row = -0.0, cell * width + place
                for column in range(width):
                    scaled += inverses[row * width + column] * work[cell * width + column]
                energy += scaled * work[row]
                step[row] = moved = scaled + momentum * step[row]
                x[row] += length * moved
        energies[first // BLOCK] = energy


@vector_kernel
def _add_lift(start: int, stop: int, state: _State, length: float) -> None:
    """With Eᵀy in the work array, add D⁻¹Eᵀy to u, as if it had been part of the last step."""
    inverses, side, x, step, forces, work = state
    width, share = np.uint64(len(side)), 1 / length
    for cell in range(np.uint64(start), np.uint64(stop)):
        for place in range(width):
            lift, row = -0.0, cell * width + place
            for column in range(width):
                lift += inverses[row * width + column] * work[cell * width + column]
            x[row] += lift
            step[row] += share * lift
            forces[row] += share * work[row]


class CarriedDefect:
    """One run from a `start` of u, w and λ, which it changes."""

    def __init__(
        self,
        operator: RecoveredOperator,
        maps: tuple[Blocks, Fit],
        solvers: tuple[ConformingSolver, NodalSolver],
        load: Load,
        start: tuple[Array, Array, Array],
        work: tuple[Array, ...],
        pace: Pace,
    ) -> None:
        self._pace = pace
        self._operator, self._load, (self.x, self._values, self.moved) = operator, load, start
        self._conforming, self._nodal = solvers
        block_inverse, self._fit = maps
        self._broken, forces, self._rhs, self._multiplier = work
        forces[:], self._cells = load.broken, len(block_inverse.blocks)
        if self._nodal.layout.any(self.moved):
            operator.recover_transposed.add_to(forces, 1.0, self.moved, forces)
        vectors = (self.x, np.zeros_like(self.x), forces, self._broken)
        self._state = (block_inverse.blocks.ravel(), block_inverse.side, *vectors)

    def run(self, monitor: ConvergenceMonitor) -> bool:
        """Returns whether `x` is now a better start than the conforming solution."""
        pace, wanted, smooth_error_left = self._pace, monitor.tol**2 * monitor.reference, True
        energies: list[float] = []
        momentum = pace.momentum
        while True:
            settled = len(energies) >= DEFECT.settling
            energies.append(energy := self._relax(momentum if settled else 0.0))
            if settled and not energy < max(energies[: DEFECT.settling]):
                return False
            monitor.record(energy)
            monitor.step()
            monitor.show(self.x.copy)
            if self._is_slow(energies[DEFECT.settling :]):
                momentum = max(momentum, DEFECT.momentum_when_slow)
            stalled = (
                len(energies) > DEFECT.settling + DEFECT.patience
                and energy > pace.left * energies[-1 - DEFECT.patience]
            )
            last = stalled or len(energies) == DEFECT.most_steps
            last |= settled and pace.left * energy < wanted
            if smooth_error_left and (
                last or (settled and energy < DEFECT.smooth_error_due * wanted)
            ):
                limit = DEFECT.conforming_share * wanted
                self._correct_conforming(self._conforming.solve_to_energy, limit)
                smooth_error_left = False
            elif (
                smooth_error_left
                and len(energies) == DEFECT.early_step
                and self._is_coarse(energies[0], monitor)
            ):
                self._correct_conforming(self._conforming.approximate, DEFECT.early_cycles)
            else:
                self._relax_conforming()
            self._operator.recover.add_to(self._values, -1.0, self.x, self._rhs)
            if last:
                limit = DEFECT.defect_share * max(wanted, pace.left * energy)
                self._advance(self._nodal.solve_to_energy(self._rhs, limit, self._multiplier))
                return True
            self._advance(self._nodal.take_steps(self._rhs, pace.lift_steps, self._multiplier))

    def _is_slow(self, energies: list[float]) -> bool:
        """Two steps in a row left twice their share. A correction of w can spoil a single one."""
        limit, steps = 2 * self._pace.left, pairwise(energies[-3:])
        return sum(after > limit * before for before, after in steps) == 2

    @staticmethod
    def _is_coarse(first_energy: float, monitor: ConvergenceMonitor) -> bool:
        """w is off by about the start's error, and the fit of its change by as much again."""
        return first_energy > DEFECT.smooth_error_due**0.5 * monitor.tol * monitor.reference

    def _relax(self, momentum: float) -> float:
        """Step as if there were no constraint, along D⁻¹t for t = s − Su + Eᵀλ.

        Returns t·D⁻¹t, which bounds the energy of u's error before the step.
        """
        self._operator.stabilise(self.x, self._broken)
        energies = np.empty(-(-self._cells // BLOCK))
        operands = (self._state, self._pace.step, momentum, energies)
        run_ranges(_descend, self._cells, *operands, work=2 * len(self.x))
        return self._nodal.layout.total(float(energies.sum()))

    def _relax_conforming(self) -> None:
        residual = add_scaled(self._load.nodal, -1.0, self.moved, self._rhs)
        self._operator.stiffness.add_to(residual, -1.0, self._values, residual)
        add_scaled(
            self._values,
            DEFECT.jacobi_step,
            multiply(residual, self._nodal.inverse_weights, residual),
        )

    def _correct_conforming(self, solve: Callable[..., Array], goal: float) -> None:
        residual = add_scaled(self._load.nodal, -1.0, self.moved, self._rhs)
        add_scaled(
            residual, -1.0, self._operator.stiffness.precisely(self._values, self._multiplier)
        )
        self._fit.transposed.add_to(residual, 1.0, self._broken, residual)
        change = solve(residual, goal, self._multiplier)
        add_scaled(self._values, 1.0, change)
        self._fit.apply.add_to(self.x, 1.0, change, self.x)

    def _advance(self, multiplier: Array) -> None:
        """Lift as much of the defect as `multiplier` accounts for."""
        self._operator.recover_transposed(multiplier, self._broken)
        run_ranges(_add_lift, self._cells, self._state, self._pace.step, work=2 * len(self.x))
        add_scaled(self.moved, 1 / self._pace.step, multiplier)
        add_scaled(self._values, -1.0, multiply(multiplier, self._nodal.inverse_weights, self._rhs))

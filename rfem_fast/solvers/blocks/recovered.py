"""GMRES on EᵀME + S, where M is a system of several fields and each field has its own E and S.

The unknowns are u and a multiplier λ, and the residuals are ρ = b − MEu − λ and t = s − Su + Eᵀλ.
Kept apart, each has its own norm, and the tiny t is not lost in Eᵀρ. docs/mixed.md has the steps.
"""

from collections.abc import Callable, Sequence
from functools import partial
from typing import NamedTuple

import numpy as np

from ..._kernels import Array
from ...sparse.vectors import add_scaled, dot, multiply, weighted_square
from ..krylov.gmres import KrylovSystem, gmres
from ..load import Guess, Load
from ..monitor import ConvergenceMonitor
from ..parameters import BLOCKS
from ..recovered.lifts import Lifts
from ..recovered.nodal_solver import NodalSolver
from ..recovered.operator import RecoveryMaps, Splitting
from .conforming import BlockSolver


class Part(NamedTuple):
    """One scalar component. `places` are those of its nodes in M, and its S has a `sign`.

    `order` is that in which users see its unknowns. With no `splitting` it is conforming.
    """

    maps: RecoveryMaps
    places: Array
    order: Array
    splitting: Callable[[], Splitting] | None = None
    sign: float = 1.0


class RecoveredBlockSolver(KrylovSystem):
    """`maps` are those of all `parts` together, which have these `spans` among the unknowns."""

    restart = BLOCKS.recovered_restart

    def __init__(
        self, maps: RecoveryMaps, parts: Sequence[Part], spans: list[slice], conforming: BlockSolver
    ) -> None:
        self._maps, self._conforming, self._size = maps, conforming, spans[-1].stop
        self._lifted: list[tuple[Array, slice, float, Lifts]] = []
        self._plain: list[tuple[Array, slice]] = []  # Their λ stays 0.
        self._scales = np.append(np.empty(self._size), conforming.scales)
        for part, span in zip(parts, spans, strict=True):
            if part.splitting is None:
                self._plain.append((part.places, span))
                self._scales[span] = conforming.scales[part.places]
                continue
            splitting = part.splitting()._replace(interface=None)
            lifts = Lifts(part.maps, splitting, NodalSolver(splitting.gram(), splitting.weights))
            self._lifted.append((part.places, span, part.sign, lifts))
            self._scales[span] = np.einsum("nii->ni", splitting.block_inverse.blocks).ravel() ** 0.5

    def __str__(self) -> str:
        return f"{self._conforming}, with lifts"

    @property
    def cycles(self) -> int:
        return self._conforming.cycles

    def escalate(self, step: int, won: float, monitor: ConvergenceMonitor) -> bool:
        return self._conforming.escalate(step, won, monitor)

    def apply(self, x: Array) -> Array:
        unknowns, multiplier = np.split(x, [self._size])
        recover, transpose, stabilise = self._maps
        broken, nodal = np.split(image := np.empty_like(x), [self._size])
        transpose.add_to(stabilise(unknowns, broken), -1.0, multiplier, broken)
        add_scaled(self._conforming.operator(recover(unknowns), nodal), 1.0, multiplier)
        return multiply(image, self._scales, image)

    def precondition(self, residual: Array, out: Array) -> None:
        limit = BLOCKS.accuracy**2 * dot(residual, residual)
        broken, nodal = np.split(residual / self._scales, [self._size])
        unknowns, multiplier = np.split(out, [self._size])
        for places, span, sign, lifts in self._lifted:
            own, local = sign * nodal[places], sign * broken[span]
            multiplier[places] = sign * lifts.split(own, local, BLOCKS.split_reduction)
            nodal[places] = sign * lifts.fit.transposed.add_to(own, 1.0, local, own)
            lifts.relax(local, unknowns[span])
        smooth = self._conforming.solve_roughly(nodal, limit)
        for places, span in self._plain:
            unknowns[span], multiplier[places] = smooth[places], 0
        for places, span, sign, lifts in self._lifted:
            lifts.fit.apply.add_to(unknowns[span], 1.0, values := smooth[places], unknowns[span])
            multiplier[places] += sign * lifts.lift(
                unknowns[span], values, limit / len(self._lifted)
            )

    def _split(self, load: Load) -> Load:
        nodal, broken = np.zeros_like(load.nodal), load.broken.copy()
        for places, span in self._plain:
            nodal[places], broken[span] = broken[span], 0
        for places, span, _, lifts in self._lifted:
            nodal[places], broken[span], _ = lifts.parts(broken[span])
        return load._replace(nodal=nodal, broken=broken)

    def solve(self, load: Load, monitor: ConvergenceMonitor, guess: Guess | None) -> Array:
        """It starts from the conforming solution, which differs only through S."""
        diagonal, x = self._conforming.operator.diagonal, np.zeros(len(self._scales))
        load = self._split(load) if load.is_joined else load
        smooth = self._conforming.solve(load, monitor, guess)
        if guess is not None:
            guess.conforming[:] = smooth
        for places, span in self._plain:
            x[span] = smooth[places]
        for places, span, _, lifts in self._lifted:
            x[span] = lifts.fit.with_boundary(smooth[places], 0.0)
        rhs = np.append(load.broken, load.nodal) * self._scales
        work = load.force_sizes(smooth)[1] if load.force_sizes else abs(dot(smooth, load.nodal))
        energy, own = max(work, monitor.reference) or dot(rhs, rhs), slice(self._size)

        def sizes(x: Array) -> tuple[float, float]:
            terms = weighted_square(self._maps.recover(x[own]), diagonal)
            return energy, terms + weighted_square(x[own], self._scales[own] ** -2)

        jumps = self.apply(x)[own] - rhs[own]
        limit = BLOCKS.accuracy**2 * max(dot(jumps, jumps), monitor.tol**2 * energy)
        for places, span, _, lifts in self._lifted:
            lifts.lift(x[span], smooth[places], limit)
        monitor.begin_again()
        return gmres(self, partial(self.residual, rhs), sizes, x, monitor)[own]

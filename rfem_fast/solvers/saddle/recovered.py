"""GMRES on EᵀME + S, where M is a saddle point system and each field has its own E and S.

The unknowns are u and a multiplier λ, and the residuals are ρ = b − MEu − λ and t = s − Su + Eᵀλ.
Kept apart, each has its own norm, and the tiny t is not lost in Eᵀρ. docs/mixed.md has the steps.
"""

from collections.abc import Sequence
from functools import partial
from typing import NamedTuple

import numpy as np

from ..._kernels import Array
from ...sparse.vectors import add_scaled, dot, multiply, weighted_square
from ..control import Progress
from ..krylov.gmres import KrylovSystem, gmres
from ..recovered.lifts import Lifts
from ..recovered.nodal_solver import NodalSolver
from ..recovered.operator import RecoveredOperator, Splitting
from .conforming import ForceSizes, SaddleSolver

# Each part of a step leaves this share of the residual that the step began with.
_ACCURACY = 0.15
_SPLIT_REDUCTION = 0.3


class RecoveredField(NamedTuple):
    """One component or the pressure. `places` are those of its nodes in M, whose S has a `sign`."""

    operator: RecoveredOperator
    places: Array
    span: slice
    sign: float


class RecoveredSaddle:
    """E, Eᵀ and S for all fields together."""

    def __init__(self, fields: Sequence[RecoveredField]) -> None:
        self.fields, self.size = fields, fields[-1].span.stop
        self.nodes = sum(len(field.places) for field in fields)

    def recover(self, x: Array) -> Array:
        values = np.empty(self.nodes)
        for operator, places, span, _ in self.fields:
            values[places] = operator.recover(x[span])
        return values

    def spread(self, forces: Array) -> Array:
        out = np.empty(self.size)
        for operator, places, span, _ in self.fields:
            operator.spread(forces[places], out[span])
        return out

    def add_jumps(self, base: Array, x: Array) -> Array:
        for operator, _, span, sign in self.fields:
            operator.stabilise.add_to(base[span], sign, x[span], base[span])
        return base


def _lifts_of(field: RecoveredField, splitting: Splitting) -> Lifts:
    nodal = NodalSolver(splitting.gram(), splitting.weights)
    return Lifts(field.operator, splitting._replace(interface=None), nodal)


class RecoveredSaddleSolver(KrylovSystem):
    """The fields beyond those with `splittings` are conforming, and their λ stays 0."""

    restart = 40

    def __init__(
        self, recovered: RecoveredSaddle, splittings: Sequence[Splitting], conforming: SaddleSolver
    ) -> None:
        self._recovered, self._conforming, self._size = recovered, conforming, recovered.size
        pairs = zip(recovered.fields, splittings, strict=False)
        self._lifted = [(field, _lifts_of(field, splitting)) for field, splitting in pairs]
        self._plain = recovered.fields[len(splittings) :]
        scales = [
            np.sqrt(np.einsum("nii->ni", it.block_inverse.blocks)).ravel() for it in splittings
        ]
        scales += [conforming.scales[field.places] for field in self._plain]
        self._scales = np.concatenate([*scales, conforming.scales])

    def escalate(self, step: int, won: float, taken: int) -> bool:
        return self._conforming.escalate(step, won, taken)

    def apply(self, x: Array) -> Array:
        (unknowns, multiplier), recovered = np.split(x, [self._size]), self._recovered
        broken = recovered.add_jumps(recovered.spread(-multiplier), unknowns)
        nodal = add_scaled(self._conforming.operator(recovered.recover(unknowns)), 1.0, multiplier)
        return multiply(image := np.append(broken, nodal), self._scales, image)

    def precondition(self, residual: Array, out: Array) -> None:
        limit = _ACCURACY**2 * dot(residual, residual)
        broken, nodal = np.split(residual / self._scales, [self._size])
        unknowns, multiplier = np.split(out, [self._size])
        for (_, places, span, sign), lifts in self._lifted:
            own, local = sign * nodal[places], sign * broken[span]
            multiplier[places] = sign * lifts.split(own, local, _SPLIT_REDUCTION)
            nodal[places] = sign * lifts.fit.transposed.add_to(own, 1.0, local, own)
            lifts.relax(local, unknowns[span])
        smooth = self._conforming.solve_roughly(nodal, limit)
        for _, places, span, _ in self._plain:
            unknowns[span], multiplier[places] = smooth[places], 0
        for (_, places, span, sign), lifts in self._lifted:
            lifts.fit.apply.add_to(unknowns[span], 1.0, values := smooth[places], unknowns[span])
            multiplier[places] += sign * lifts.lift(
                unknowns[span], values, limit / len(self._lifted)
            )

    def solve(
        self, nodal: Array, broken: Array, force_sizes: ForceSizes | None, progress: Progress
    ) -> tuple[Array, Array]:
        """The answer and the conforming solution, which differ only through S."""
        diagonal, x = self._conforming.operator.diagonal, np.zeros(len(self._scales))
        smooth = self._conforming.solve(nodal, force_sizes, progress)
        for field in self._plain:
            x[field.span] = smooth[field.places]
        for (_, places, span, _), lifts in self._lifted:
            values = smooth[places]
            fit = lifts.fit.with_boundary(values, 0.0) if force_sizes else lifts.fit.apply(values)
            x[span] = fit
        rhs = np.append(broken, nodal) * self._scales
        work = abs(dot(smooth, nodal)) if force_sizes is None else force_sizes(smooth)[1]
        energy = max(work, progress.reference) or dot(rhs, rhs)

        def sizes(x: Array) -> tuple[float, float]:
            terms = weighted_square(self._recovered.recover(x[: self._size]), diagonal)
            return energy, terms + weighted_square(
                x[: self._size], self._scales[: self._size] ** -2
            )

        jumps = self.apply(x)[: self._size] - rhs[: self._size]
        limit = _ACCURACY**2 * max(dot(jumps, jumps), progress.tol**2 * energy)
        for (_, places, span, _), lifts in self._lifted:
            lifts.lift(x[span], smooth[places], limit)
        progress.begin_again()
        return gmres(self, partial(self.residual, rhs), sizes, x, progress)[: self._size], smooth

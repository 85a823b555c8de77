"""GMRES on EᵀME + S, where M is a saddle point system and each field has its own E and S.

The unknowns are u and a multiplier λ, and the residuals are ρ = b − MEu − λ and t = s − Su + Eᵀλ.
Kept apart, each has its own norm, and the tiny t is not lost in Eᵀρ. docs/mixed.md has the steps.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ..._kernels import Array
from ...sparse.vectors import add_scaled, dot, multiply, weighted_square
from ..control import Progress
from ..recovered.nodal_solver import NodalSolver
from ..recovered.operator import RecoveredOperator, Splitting
from .conforming import SaddleSolver
from .restarts import iterate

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


class _Lifts:
    def __init__(self, field: RecoveredField, splitting: Splitting) -> None:
        self.field, self.fit = field, splitting.fit
        self._operator, self._inverse = field.operator, splitting.block_inverse
        self._smoothing = splitting.smoothing
        self._nodal = NodalSolver(splitting.gram(), splitting.weights)
        self.scales = np.sqrt(np.einsum("nii->ni", self._inverse.blocks)).ravel()

    def split(self, nodal: Array, broken: Array) -> Array:
        """Move as much from ρ to t as makes both small. Returns what was moved."""
        rhs = nodal * self._nodal.inverse_weights
        self._operator.recover.add_to(rhs, -1.0, self._inverse(broken), rhs)
        moved = self._nodal.solve_roughly(rhs, _SPLIT_REDUCTION, np.empty_like(rhs))
        self._operator.spread.add_to(broken, 1.0, moved, broken)
        add_scaled(nodal, -1.0, moved)
        return moved

    def relax(self, broken: Array) -> Array:
        if self._smoothing is None:
            return self._inverse(broken)
        first = self._smoothing(broken)
        left = self._operator.stabilise.add_to(broken, -1.0, first, broken.copy())
        return self._smoothing.add_to(first, 1.0, left, first)

    def lift(self, x: Array, values: Array, limit: float) -> Array:
        """Change `x` little, so that its recovery meets `values`. Returns the multiplier."""
        rhs = self._operator.recover.add_to(values, -1.0, x, values.copy())
        multiplier = self._nodal.solve_to_energy(rhs, limit, np.empty_like(rhs))
        self._inverse.add_to(x, 1.0, self._operator.spread(multiplier), x)
        return multiplier


class RecoveredSaddleSolver:
    """The fields beyond those with `splittings` are conforming, and their λ stays 0."""

    restart = 40

    def __init__(
        self, recovered: RecoveredSaddle, splittings: Sequence[Splitting], conforming: SaddleSolver
    ) -> None:
        self._recovered, self._conforming, self._size = recovered, conforming, recovered.size
        self._lifts = [_Lifts(*pair) for pair in zip(recovered.fields, splittings, strict=False)]
        self._plain = recovered.fields[len(splittings) :]
        scales = [it.scales for it in self._lifts]
        scales += [conforming.scales[field.places] for field in self._plain]
        self._scales = np.concatenate([*scales, conforming.scales])

    @property
    def cycles(self) -> int:
        return self._conforming.cycles

    def __str__(self) -> str:
        return f"{self._conforming}, with lifts"

    def strengthen(self) -> object:
        return self._conforming.strengthen()

    def apply(self, x: Array) -> Array:
        (unknowns, multiplier), recovered = np.split(x, [self._size]), self._recovered
        broken = recovered.add_jumps(recovered.spread(-multiplier), unknowns)
        nodal = add_scaled(self._conforming.operator(recovered.recover(unknowns)), 1.0, multiplier)
        return multiply(image := np.append(broken, nodal), self._scales, image)

    def precondition(self, residual: Array, out: Array) -> None:
        limit = _ACCURACY**2 * dot(residual, residual)
        broken, nodal = np.split(residual / self._scales, [self._size])
        unknowns, multiplier = np.split(out, [self._size])
        for lifts in self._lifts:
            _, places, span, sign = lifts.field
            own, local = sign * nodal[places], sign * broken[span]
            multiplier[places] = sign * lifts.split(own, local)
            nodal[places] = sign * lifts.fit.transposed.add_to(own, 1.0, local, own)
            unknowns[span] = lifts.relax(local)
        smooth = self._conforming.solve_roughly(nodal, limit)
        for _, places, span, _ in self._plain:
            unknowns[span], multiplier[places] = smooth[places], 0
        for lifts in self._lifts:
            _, places, span, sign = lifts.field
            lifts.fit.apply.add_to(unknowns[span], 1.0, values := smooth[places], unknowns[span])
            multiplier[places] += sign * lifts.lift(
                unknowns[span], values, limit / len(self._lifts)
            )

    def solve(self, nodal: Array, broken: Array, progress: Progress, *, has_data: bool) -> Array:
        """The conforming solution differs from the answer only through S, and so is the start."""
        diagonal, x = self._conforming.operator.diagonal, np.zeros(len(self._scales))
        smooth = self._conforming.solve(nodal, progress)
        for field in self._plain:
            x[field.span] = smooth[field.places]
        for lifts in self._lifts:
            values = smooth[lifts.field.places]
            fit = lifts.fit.with_boundary(values, 0.0) if has_data else lifts.fit.apply(values)
            x[lifts.field.span] = fit
        rhs = np.append(broken, nodal) * self._scales
        energy = max(abs(dot(smooth, nodal)), dot(rhs, rhs))

        def sizes(x: Array) -> tuple[float, float]:
            terms = weighted_square(self._recovered.recover(x[: self._size]), diagonal)
            return energy, terms + weighted_square(
                x[: self._size], self._scales[: self._size] ** -2
            )

        jumps = self.apply(x)[: self._size] - rhs[: self._size]
        limit = _ACCURACY**2 * max(dot(jumps, jumps), progress.tol**2 * energy)
        for lifts in self._lifts:
            _, places, span, _ = lifts.field
            lifts.lift(x[span], smooth[places], limit)
        progress.begin_again()
        return iterate(self, rhs, x, sizes, progress)[: self._size]

"""Flexible CG on A = EᵀKE + S, applied factor by factor. docs/preconditioner.md derives it.

The iteration is that of Notay (2000), and the preconditioner our own. The residual is kept in two
parts, Eᵀρ + t, because the tiny t would be lost in their sum.
"""

from collections import deque
from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np

from ..._kernels import Array, lazy, side_by_side
from ...sparse.products import add_diagonal, galerkin, product
from ...sparse.vectors import add_scaled, dot, weighted_square
from ..direct import describe_factors, factorise
from ..load import Guess, Load
from ..monitor import ConvergenceMonitor
from ..multigrid.conforming import ConformingSolver, balance
from ..parameters import RECOVERED
from .carried_defect import PACES, CarriedDefect
from .lifts import Lifts
from .nodal_solver import NodalSolver
from .operator import RecoveredOperator, Splitting

# u, w and λ.
_Start = tuple[Array, Array, Array]


class _Direction(NamedTuple):
    """z, Ez, KEz and Sz."""

    broken: Array
    nodal: Array
    nodal_image: Array
    broken_image: Array

    def energy_with(self, other: "_Direction") -> float:
        """This rank's part of it."""
        return dot(self.nodal, other.nodal_image) + dot(self.broken, other.broken_image)


class FlexibleCG:
    def __init__(
        self,
        operator: RecoveredOperator,
        splitting: Splitting,
        make_conforming: Callable[[], ConformingSolver],
    ) -> None:
        self._operator, self._layout = operator, operator.stabilise.layout

        # Each set-up has serial stretches, which the other fills. Together they take more memory.
        self._conforming: ConformingSolver = side_by_side(
            partial(self._prepare, splitting),
            make_conforming,
            in_turn=self._layout.is_shared
            or operator.recover.shape[1] > RECOVERED.most_side_by_side,
        )[1]

    def _prepare(self, splitting: Splitting) -> None:
        nodal = NodalSolver(gram := splitting.gram(), splitting.weights)
        ranks, nodes = self._layout.ranks, nodal.layout.count(len(gram.bound))
        suits = not ranks.any(gram.lean is None) and nodes > RECOVERED.fewest_for_carrying
        self._dimension = gram.dimension
        kind = (gram.dimension, splitting.block_inverse.blocks.shape[1])
        self._kind = (*kind, nodal.name) if suits else None
        del gram
        # The conforming solution is off by about D/Λ, so the start needs no more accuracy.
        ratios = nodal.inverse_bound / splitting.weights
        self._start_accuracy = min(0.1 * ranks.mean(ratios[nodal.layout.own]), 1e-3)
        self._lifts = Lifts(self._operator.maps, splitting, nodal)

    @property
    def conforming(self) -> ConformingSolver:
        return self._conforming

    def __str__(self) -> str:
        return f"{self._conforming}, and {self._lifts.nodal}"

    def strengthen(self) -> bool:
        return self._conforming.strengthen()

    @property
    def cycles(self) -> int:
        return self._conforming.cycles + self._lifts.nodal.steps

    def _estimate(self, nodal: Array, broken: Array, local: Array, smooth: Array) -> float:
        """Fill in both parts of a correction. Its energy bounds the error's, for any split."""
        lifts = self._lifts
        rhs, consumed = lifts.nodal_work[:2]
        lifts.fit.transposed.add_to(nodal, 1.0, broken, rhs)
        consumed[:] = rhs
        self._conforming.approximate(consumed, RECOVERED.conforming_steps, smooth)
        jumps = self._layout.dot(broken, lifts.relax(broken, local))
        return abs(jumps) + abs(self._layout.dot(rhs, smooth))

    def _extend(self, local: Array, smooth: Array, energy: float) -> Array:
        """Join the two parts of a correction in `local`. Returns the lift's multiplier."""
        self._lifts.fit.apply.add_to(local, 1.0, smooth, local)
        return self._lifts.lift(local, smooth, RECOVERED.lift_accuracy**2 * energy)

    def __call__(self, residual: Array, out: Array) -> Array:
        """The preconditioner, for other Krylov methods."""
        smooth = self._lifts.nodal_work[2]
        self._extend(out, smooth, self._estimate(*self._lifts.parts(residual)[:2], out, smooth))
        return out

    def for_eigenvector(self) -> Callable[[Array, float, Array], None]:
        """The preconditioner for x − μ A x, as x converges.

        That residual comes in its two parts, and λ changes little from step to step. So one split
        does the work of several.
        """
        lifts, operator = self._lifts, self._operator
        moved, last = np.zeros(operator.recover.shape[0]), np.zeros(operator.recover.shape[1])

        def correct(x: Array, inverse: float, out: Array) -> None:
            nonlocal moved
            overlap, last[:] = dot(x, last) / dot(x, x), x
            nodal = -inverse * operator.stiffness.precisely(operator.recover(x))
            broken = operator.stabilise.add_to(x, -inverse, x, np.empty_like(x))
            lifts.move(moved := np.sign(overlap) * moved, nodal, broken)
            # The less x has changed, the better the old λ is.
            for _ in range(
                1 if abs(abs(overlap) - 1) < RECOVERED.settled else RECOVERED.first_splits
            ):
                add_scaled(moved, 1.0, lifts.split(nodal, broken, RECOVERED.split_reduction))
            smooth = lifts.nodal_work[2]
            self._extend(out, smooth, self._estimate(nodal, broken, out, smooth))

        return correct

    def _cold_start(self, load: Load, tol: float, guess: Guess | None) -> _Start:
        """The conforming solution differs from the answer only through S."""
        values = np.zeros_like(load.nodal) if guess is None else guess.conforming.copy()
        self._conforming.reduce(load.nodal, values, max(tol / 2, self._start_accuracy))
        return self._lifts.fit.with_boundary(values, load.level), values, np.zeros_like(values)

    def _warm_start(
        self, load: Load, monitor: ConvergenceMonitor, x: Array, moved: Array
    ) -> _Start:
        """A guess is off mostly by a conforming function, which is cheap to find."""
        operator, (residual, change) = self._operator, self._lifts.nodal_work[:2]
        values = operator.recover(x)
        monitor.measure(operator.stiffness, load, values)
        add_scaled(load.nodal, -1.0, operator.stiffness.precisely(values, residual), residual)
        limit = RECOVERED.warm_share * monitor.tol**2
        add_scaled(residual, -1.0, moved)
        self._conforming.solve_to_energy(residual, limit * monitor.reference, change, limit)
        x = self._lifts.fit.apply.add_to(x, 1.0, change, np.empty_like(x))
        return x, add_scaled(values, 1.0, change), moved.copy()

    def _start(
        self, load: Load, monitor: ConvergenceMonitor, guess: Guess | None
    ) -> tuple[Array, Array]:
        """u and λ."""
        lifts = self._lifts
        operator, self._carried_steps = self._operator, 0
        if guess is None or guess.unknowns is None or guess.multiplier is None:
            make = partial(self._cold_start, load, monitor.tol, guess)
        else:
            make = partial(self._warm_start, load, monitor, guess.unknowns, guess.multiplier)
        x, values, moved = start = make()
        if (
            self._kind in PACES
            and lifts.nodal.name in self._kind
            and monitor.limit >= RECOVERED.room_for_carrying
        ):
            monitor.measure(operator.stiffness, load, values)
            work = (*lifts.broken_work, *lifts.nodal_work[:2])
            solvers, maps = (self._conforming, lifts.nodal), (lifts.block_inverse, lifts.fit)
            carried = CarriedDefect(operator, maps, solvers, load, start, work, PACES[self._kind])
            has_gained, self._carried_steps = carried.run(monitor), monitor.iterations
            if has_gained:
                del lifts.broken_work  # CG's check needs only half of it.
                return x, moved
            x, values, moved = make()
        operator.measure(load, x, monitor)
        left = operator.stabilise.add_to(load.broken, -1.0, x, lifts.broken_work[1])
        operator.recover_transposed.add_to(left, 1.0, moved, left)
        energy = self._layout.dot(left, lifts.block_inverse(left, lifts.broken_work[0]))
        energy = max(energy, monitor.tol**2 * monitor.reference)
        lifts.lift(x, values, RECOVERED.lift_accuracy**2 * energy)
        return x, moved

    def solve(self, load: Load, monitor: ConvergenceMonitor, guess: Guess | None = None) -> Array:
        lifts = self._lifts
        operator = self._operator
        known = load.energy
        if load.is_joined:
            nodal, broken, jumps = self._lifts.parts(load.broken)
            # The start sees only the first part, which so takes all that acts on a fit.
            lifts.move(-lifts.fit.transposed(broken), nodal, broken)
            load = load._replace(nodal=nodal, broken=broken, energy=known + jumps)
            work, monitor.reference = (lifts.broken_work[1], lifts.nodal_work[2]), known
            if known and monitor.record(self._estimate(nodal, broken, *work)):
                return np.zeros_like(broken)
            monitor.begin_again()
        x, moved = self._start(load, monitor, guess)
        while True:
            before = monitor.reference
            if load.is_joined and monitor.iterations:  # Most of the energy may be that of S.
                load = load._replace(energy=known + abs(self._layout.dot(x, operator.stabilise(x))))
            operator.measure(load, x, monitor)
            if load.is_joined and monitor.reference < before / 4:  # The split had overstated it.
                monitor.begin_again()
            nodal, broken = operator.residual_parts(load, x)
            lifts.move(moved, nodal, broken)
            if self._iterate(x, nodal, broken, moved, monitor):
                break
        if guess is not None and guess.multiplier is not None:
            guess.multiplier[:] = moved
        constant_energy = self._constant_energy
        del lifts.nodal_work, lifts.broken_work  # The results take their room.
        residual = operator.recover_transposed.add_to(broken, 1.0, nodal, broken)
        balance(x, self._layout.total(residual.sum()), constant_energy)
        return x

    def take_stiffness(self) -> None:
        """K has changed a little. The preconditioner stays."""
        vars(self).pop("_constant_energy", None)

    @lazy
    def _constant_energy(self) -> float:
        lifts = self._lifts
        operator, (ones, forces) = self._operator, lifts.broken_work
        ones[:] = 1
        recovered = operator.recover(ones, lifts.nodal_work[0])
        energy = dot(recovered, operator.stiffness.precisely(recovered, lifts.nodal_work[1]))
        return self._layout.total(energy + operator.stabilise.precisely(ones, forces).sum())

    def _iterate(
        self, x: Array, nodal: Array, broken: Array, moved: Array, monitor: ConvergenceMonitor
    ) -> bool:
        """Run CG from a true residual. Returns whether that already met the tolerance."""
        lifts = self._lifts
        operator, smooth, total = self._operator, lifts.nodal_work[2], self._layout.total
        longest = max(self._layout.ranks.gathered(len(x)))
        kept: deque[tuple[_Direction, float]] = deque()
        first, spare, least, trusts_lifts = monitor.iterations, None, np.inf, True
        while True:
            fresh = monitor.iterations == first
            if fresh and first > 0:
                energy = self._estimate(nodal, broken, lifts.broken_work[1], smooth)
                if monitor.record(energy):
                    return True
            new = spare or _Direction(*(np.empty_like(v) for v in (x, nodal, nodal, x)))
            add_scaled(moved, 1.0, lifts.split(nodal, broken, RECOVERED.split_reduction))
            energy = self._estimate(nodal, broken, new.broken, smooth)
            if monitor.verify(energy) if fresh else monitor.record(energy):
                return fresh
            if energy < RECOVERED.exhausted * monitor.reference and not fresh:
                return False
            monitor.step()

            multiplier = self._extend(new.broken, smooth, energy)
            # The lift's multiplier anticipates the next split. Where S outweighs K it overshoots,
            # and both parts of the residual would grow without bound.
            least = min(least, energy)
            if trusts_lifts := trusts_lifts and energy <= 2 * least:
                lifts.move(multiplier, nodal, broken)
                add_scaled(moved, 1.0, multiplier)

            operator.stiffness(operator.recover(new.broken, new.nodal), new.nodal_image)
            operator.stabilise(new.broken, new.broken_image)
            for old, old_energy in kept:
                overlap = total(new.energy_with(old)) / old_energy
                for mine, theirs in zip(new, old, strict=True):
                    add_scaled(mine, -overlap, theirs)
            curvature = total(new.energy_with(new))
            if not curvature > 0:
                return False
            length = total(dot(nodal, new.nodal) + dot(broken, new.broken)) / curvature
            add_scaled(x, length, new.broken)
            monitor.show(x.copy)
            add_scaled(nodal, -length, new.nodal_image)
            add_scaled(broken, -length, new.broken_image)

            kept.append((new, curvature))
            slow = monitor.iterations > self._carried_steps + RECOVERED.slow_after
            affordable = min(
                RECOVERED.kept_directions_when_slow,
                RECOVERED.bytes_for_directions // (32 * longest) + 2,
            )
            room = affordable if slow else RECOVERED.kept_directions
            spare = kept.popleft()[0] if len(kept) > room else None


class SmoothingRecoverySolver(FlexibleCG):
    """For r = s with a recovery that damps continuous functions, as Clément's does.

    Oscillating continuous functions then escape both E and S, and K says nothing about them. The
    system's own restriction to the continuous functions is factorised in its place.
    """

    def _prepare(self, splitting: Splitting) -> None:
        super()._prepare(splitting._replace(interface=None))
        operator, fit = self._operator, splitting.fit.matrix()
        coarse = galerkin(operator.stiffness.csr, product(operator.recover.csr, fit))
        coarse += galerkin(operator.stabilise.csr, fit)
        coarse = add_diagonal(coarse, 1e-14 * splitting.weights)
        self._coarse = factorise(coarse, dimension=self._dimension)

    def __str__(self) -> str:
        return f"{describe_factors(self._coarse)} on the continuous functions"

    def _estimate(self, nodal: Array, broken: Array, local: Array, smooth: Array) -> float:
        lifts = self._lifts
        rhs = lifts.fit.transposed(self._operator.joined(nodal, broken))
        smooth[:] = self._coarse(rhs)
        energy = dot(broken, lifts.block_inverse(broken, local)) + abs(dot(rhs, smooth))
        return energy + weighted_square(nodal, lifts.nodal.inverse_weights)

    def _extend(self, local: Array, smooth: Array, energy: float) -> Array:
        self._lifts.fit.apply.add_to(local, 1.0, smooth, local)
        return np.zeros_like(smooth)

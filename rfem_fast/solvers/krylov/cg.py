"""Preconditioned conjugate gradients, after Hestenes and Stiefel (1952)."""

from collections.abc import Callable, Iterator
from itertools import islice
from typing import Protocol, TypeAlias

import numpy as np

from ..._kernels import Array
from ...sparse.pieces.layout import WHOLE, Layout
from ...sparse.vectors import add_scaled
from ..monitor import ConvergenceMonitor, IndefiniteError
from ..parameters import CG

# Writes the image of its first argument into its second.
Operator: TypeAlias = Callable[[Array, Array], object]


class Preconditioner(Protocol):
    """An `Operator` that has dearer and sturdier forms, and says in `str` which it is in."""

    def __call__(self, residual: Array, out: Array, /) -> object: ...

    def strengthen(self) -> bool:
        """Returns whether there was a sturdier form to change to."""


class ConjugateGradients:
    """Holds its work arrays, so that iterations allocate nothing."""

    def __init__(
        self, operator: Operator, preconditioner: Operator, size: int, layout: Layout = WHOLE
    ) -> None:
        self.operator, self.preconditioner, self._layout = operator, preconditioner, layout
        self.direction, self.image = np.empty(size), np.empty(size)

    def _square(self, residual: Array, out: Array) -> float:
        self.preconditioner(residual, out)
        return self._layout.dot(residual, out)

    def _turn(self, residual: Array, previous: float, curvature: float) -> float:
        """Make the next direction, and return the residual's square."""
        square = self._square(residual, self.image)
        add_scaled(self.image, square / previous, self.direction, out=self.direction)
        return square

    def _iterate(self, x: Array, residual: Array) -> Iterator[float | None]:
        """Improve `x` and its `residual` in place for as long as the caller goes on.

        Yields in turn the residual's preconditioned square, which estimates the error's energy,
        and None after each step. Callers that test the residual itself thus skip a preconditioner.
        """
        direction, image = self.direction, self.image
        square = self._square(residual, direction)
        self.coefficients: list[tuple[float, float]] = []  # α and β
        while True:
            yield square
            self.operator(direction, image)
            curvature = self._layout.dot(direction, image)
            if not (curvature > 0 and square > 0):
                return
            add_scaled(x, square / curvature, direction)
            add_scaled(residual, -square / curvature, image)
            self.gain = square * (square / curvature)  # By how much the error's energy has fallen.
            yield None
            previous, square = square, self._turn(residual, square, curvature)
            self.coefficients.append((previous / curvature, square / previous))

    def steps(self, x: Array, residual: Array) -> Iterator[None]:
        """Pauses after each step."""
        return (square for square in self._iterate(x, residual) if square is None)

    def from_zero(self, rhs: Array, count: int, out: Array) -> int:
        """Take up to so many steps, and return their number. Overwrites `rhs`."""
        out[:] = 0
        return sum(1 for _ in islice(self.steps(out, rhs), count))

    def _is_slow(self, squares: list[float]) -> bool:
        if len(squares) < CG.window + 3 or squares[-1] < CG.nearly_done * squares[0]:
            return False
        return squares[-1] > 1e-16 ** (CG.window / CG.slow_steps) * squares[-1 - CG.window]

    def _strengthen(self) -> bool:
        return getattr(self.preconditioner, "strengthen", bool)()

    def estimates(self, x: Array, residual: Array) -> Iterator[float]:
        """The error estimate before each step. A slow run strengthens its preconditioner."""
        squares = []
        for square in (it for it in self._iterate(x, residual) if it is not None):
            squares.append(square)
            if self._is_slow(squares) and self._strengthen():
                yield from self.estimates(x, residual)
                return
            yield square

    def _first_estimate(self, square: float) -> float:
        """The error's energy, from the square of a true residual."""
        return square

    def _is_done(
        self, square: float, measure: Callable[[], None], monitor: ConvergenceMonitor
    ) -> bool:
        if not monitor.record(square):
            return False
        measure()
        return monitor.record(square)

    def solve(
        self,
        x: Array,
        residual_of: Callable[[Array], Array],
        measure: Callable[[], None],
        monitor: ConvergenceMonitor,
    ) -> Array:
        """Improve `x` until its true residual meets the tolerance, and return that residual.

        `measure` takes the energy of `x` as the reference for the tolerance. If `x` corrects a
        guess, the monitor comes with the energy of that.
        """
        known = monitor.reference
        while True:
            for step, square in enumerate(self.estimates(x, residual := residual_of(x))):
                monitor.show(x.copy)
                if square < 0:
                    break
                if step == 0:
                    monitor.reference = known + (square := self._first_estimate(square))
                    if self._layout.any(x) or square == 0:
                        measure()
                    if monitor.verify(square):
                        return residual
                elif self._is_done(square, measure, monitor):
                    break
                monitor.step()
            if square < 0 or monitor.residuals[-1] > monitor.tol:
                raise IndefiniteError(
                    "the cg solver found that the matrix is not positive definite"
                )

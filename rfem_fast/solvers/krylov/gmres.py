"""Flexible GMRES after Saad (1993), for systems that are not symmetric."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import Any

import numpy as np

from ..._kernels import Array
from ...sparse.pieces.layout import WHOLE, Layout
from ...sparse.vectors import add_scaled
from ..monitor import ConvergenceMonitor
from ..parameters import GMRES
from .cg import Operator


class KrylovSystem(ABC):
    """A matrix with its preconditioner. It may have further unknowns after the true ones."""

    restart, layout = GMRES.restart, WHOLE

    @abstractmethod
    def apply(self, x: Array, /) -> Array: ...

    @abstractmethod
    def precondition(self, residual: Array, out: Array, /) -> object: ...

    def residual(self, rhs: Array, x: Array) -> Array:
        if not self.layout.any(x):
            return rhs
        return add_scaled(rhs, -1.0, self.apply(x), np.empty_like(rhs))

    def extended(self, residual: Array, is_first: bool) -> Array:
        """The residual of this system, at the start of a cycle. The first is the load itself."""
        return residual

    def collapsed(self, x: Array, limit: float) -> Array:
        """The true unknowns, with an error of square at most `limit` in their image."""
        return x

    def strengthen(self) -> bool:
        return False

    def escalate(self, step: int, won: float, monitor: ConvergenceMonitor) -> bool:
        """Change to a sturdier preconditioner if the cycle is slow, and say whether it has.

        In so many steps it has `won` this share of the wanted digits.
        """
        return step == self.restart and self.strengthen()


class PlainSystem(KrylovSystem):
    def __init__(
        self, apply: Callable[[Array], Array], preconditioner: Operator, layout: Layout = WHOLE
    ) -> None:
        self._apply, self._preconditioner, self.layout = apply, preconditioner, layout

    def apply(self, x: Array) -> Array:
        return self._apply(x)

    def precondition(self, residual: Array, out: Array) -> object:
        return self._preconditioner(residual, out)

    def escalate(self, step: int, won: float, monitor: ConvergenceMonitor) -> bool:
        own: Any = self._preconditioner
        is_hopeless = hasattr(own, "is_hopeless") and own.is_hopeless(step, won)
        return (is_hopeless or step == self.restart) and own.strengthen()


def _norm(system: KrylovSystem, x: Array) -> float:
    return math.sqrt(system.layout.dot(x, x))


def cycle(
    system: KrylovSystem,
    residual: Array,
    first: Array,
    target: float,
    monitor: ConvergenceMonitor,
    most: int,
    breaks_off: Callable[[int, float], bool] | None = None,
    start: Array | float = 0.0,
) -> Array:
    """The correction after up to `most` steps. `first` is the preconditioned residual.

    `breaks_off` is asked after each step, with the share of the wanted digits that it has won.
    `start` is what the correction will be added to.
    """
    size = _norm(system, residual)
    basis, directions = [residual / size], [first / size]
    hessenberg = np.zeros((most + 1, most))

    def correction() -> Array:
        weights = np.linalg.lstsq(triangular[:step], size * unitary[0, :step], rcond=1e-30)[0]
        total = np.zeros_like(first)
        for weight, direction in zip(weights, directions, strict=True):
            add_scaled(total, weight, direction)
        return system.collapsed(total, (GMRES.collapse_share * max(left, target / 10)) ** 2)

    for step in range(1, most + 1):
        monitor.step()
        monitor.cycles += 1
        image = system.apply(directions[-1])
        for row, vector in enumerate(basis):
            hessenberg[row, step - 1] = system.layout.dot(vector, image)
            add_scaled(image, -hessenberg[row, step - 1], vector)
        hessenberg[step, step - 1] = length = _norm(system, image)
        if not math.isfinite(length):
            monitor.fail("broke down")
        unitary, triangular = np.linalg.qr(hessenberg[: step + 1, :step], mode="complete")
        left = abs(unitary[0, step]) * size
        monitor.record(left**2)
        monitor.show(lambda: start + correction())
        if left <= target or length == 0:
            break
        if breaks_off and breaks_off(step, math.log(size / left) / math.log(size / target)):
            break
        if step == most:
            break
        basis.append(np.divide(image, length, out=image))
        directions.append(np.empty_like(first))
        system.precondition(basis[-1], directions[-1])
    return correction()


def solve_roughly(system: KrylovSystem, rhs: Array, reduction: float, most: int) -> Array:
    """Reduce the residual by a factor, as far as `most` steps can."""
    monitor = ConvergenceMonitor("gmres", reduction, most, quiet=True)
    monitor.reference = square = system.layout.dot(rhs, rhs)
    if square == 0:
        return np.zeros_like(rhs)
    system.precondition(rhs, first := np.empty_like(rhs))
    return cycle(system, rhs, first, reduction * math.sqrt(square), monitor, most)


def solve_to_accuracy(system: PlainSystem, diagonal: Array, rhs: Array, accuracy: float) -> Array:
    """One cycle, towards an error of this 2-norm. Scaled rows let weak materials count in full."""
    system.precondition(rhs.copy(), first := np.empty_like(rhs))
    if (size := _norm(system, first)) <= accuracy:
        return first
    diagonal = diagonal.copy()
    diagonal[system.layout.ghosts] = 1
    scaled = PlainSystem(
        lambda x: system.apply(x) / diagonal,
        lambda residual, out: system.precondition(residual * diagonal, out),
        system.layout,
    )
    monitor, residual = ConvergenceMonitor("gmres", 0.0, GMRES.restart, quiet=True), rhs / diagonal
    target = max(accuracy / size, 1e-12) * _norm(system, residual)
    return cycle(scaled, residual, first, target, monitor, GMRES.restart)


def gmres(
    system: KrylovSystem,
    residual_of: Callable[[Array], Array],
    sizes: Callable[[Array], tuple[float, float]],
    x: Array,
    monitor: ConvergenceMonitor,
    *,
    weighs_correction: bool = False,
) -> Array:
    """Improve `x` until its true residual meets the tolerance, or its own rounding.

    `sizes` gives two squares: what the residual is relative to, and that of the terms of x. Each
    cycle aims at the tolerance itself, so rounding is excused only after one has got there.

    A small residual says little about the kernel of E. With `weighs_correction`, the correction
    that the preconditioner proposes must be small too.
    """
    has_aimed, last_square, wanted = False, 0.0, 0.0

    def breaks_off(step: int, won: float) -> bool:
        nonlocal has_aimed
        if has_changed := system.escalate(step, won, monitor):
            monitor.begin_again()
        has_aimed = step < system.restart and not has_changed
        return has_changed

    while True:
        residual = system.extended(residual_of(x), monitor.iterations == 0)
        aimed_at, (wanted, terms), first = wanted, sizes(x), np.empty_like(residual)
        error = square = system.layout.dot(residual, residual)
        if is_weighed := weighs_correction and (scale := system.layout.dot(x, x)) > 0:
            system.precondition(residual, first)
            correction = first[: len(x)]
            share = system.layout.dot(correction, correction) / scale
            error = max(square, share / GMRES.correction_slack**2 * wanted)
        # The error may seem to grow while the residual falls, or the reference does.
        if square < last_square / 2 or wanted < aimed_at / 4:
            monitor.begin_again()
        monitor.reference = max(wanted, monitor.floor(terms)) if has_aimed else wanted
        if monitor.verify(error, patience=0.98):
            return x
        if not is_weighed:
            system.precondition(residual, first)
        monitor.reference, last_square, has_aimed = wanted, square, True
        target = math.sqrt(square) * max(0.9 * monitor.tol * math.sqrt(wanted / error), 1e-12)
        correction = cycle(system, residual, first, target, monitor, system.restart, breaks_off, x)
        add_scaled(x, 1.0, correction)

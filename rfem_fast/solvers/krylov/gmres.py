"""Flexible GMRES after Saad (1993), for systems that are not symmetric."""

import math
from collections.abc import Callable
from typing import NamedTuple, Protocol

import numpy as np

from ..._kernels import Array
from ...sparse.vectors import add_scaled, dot
from ..control import Progress
from .cg import Operator

# A step keeps two vectors. Solves that go well end within one such cycle.
_RESTART = 50
# The next correction may be this many times the tolerance, relative to the solution.
_CORRECTION_SLACK = 100.0
# Dropping the further unknowns may change the residual by this share of it.
_COLLAPSE_SHARE = 0.3


class ExtendedSystem(Protocol):
    """The system that GMRES iterates on, which may have further unknowns after the true ones."""

    def extended(self, residual: Array, is_first: bool) -> Array:
        """The residual of this system, at the start of a cycle. The first is the load itself."""

    def apply(self, x: Array, /) -> Array: ...

    def precondition(self, residual: Array, out: Array, /) -> object: ...

    def collapsed(self, x: Array, limit: float) -> Array:
        """The true unknowns, with an error of square at most `limit` in their image."""


class PlainSystem(NamedTuple):
    apply: Callable[[Array], Array]
    precondition: Operator

    def extended(self, residual: Array, is_first: bool) -> Array:
        return residual

    def collapsed(self, x: Array, limit: float) -> Array:
        return x


def _norm(x: Array) -> float:
    return math.sqrt(dot(x, x))


def cycle(
    system: ExtendedSystem,
    residual: Array,
    first: Array,
    target: float,
    progress: Progress,
    most: int,
    breaks_off: Callable[[int, float], bool] | None = None,
) -> Array:
    """The correction after up to `most` steps. `first` is the preconditioned residual.

    `breaks_off` is asked after each step, with the share of the wanted digits that it has won.
    """
    size = _norm(residual)
    basis, directions = [residual / size], [first / size]
    hessenberg = np.zeros((most + 1, most))
    for step in range(1, most + 1):
        progress.step()
        progress.cycles += 1
        image = system.apply(directions[-1])
        for row, vector in enumerate(basis):
            hessenberg[row, step - 1] = dot(vector, image)
            add_scaled(image, -hessenberg[row, step - 1], vector)
        hessenberg[step, step - 1] = length = _norm(image)
        if not math.isfinite(length):
            progress.fail("broke down")
        unitary, triangular = np.linalg.qr(hessenberg[: step + 1, :step], mode="complete")
        left = abs(unitary[0, step]) * size
        progress.record(left**2)
        if left <= target or step == most or length == 0:
            break
        if breaks_off and breaks_off(step, math.log(size / left) / math.log(size / target)):
            break
        basis.append(np.divide(image, length, out=image))
        directions.append(np.empty_like(first))
        system.precondition(basis[-1], directions[-1])
    weights = np.linalg.lstsq(triangular[:step], size * unitary[0, :step], rcond=1e-30)[0]
    correction = np.zeros_like(first)
    for weight, direction in zip(weights, directions, strict=True):
        add_scaled(correction, weight, direction)
    return system.collapsed(correction, (_COLLAPSE_SHARE * max(left, target / 10)) ** 2)


def solve_roughly(system: ExtendedSystem, rhs: Array, reduction: float, most: int) -> Array:
    """Reduce the residual by a factor, as far as `most` steps can."""
    progress = Progress("gmres", reduction, most, quiet=True)
    progress.reference = square = dot(rhs, rhs)
    if square == 0:
        return np.zeros_like(rhs)
    system.precondition(rhs, first := np.empty_like(rhs))
    return cycle(system, rhs, first, reduction * math.sqrt(square), progress, most)


def solve_to_accuracy(system: PlainSystem, diagonal: Array, rhs: Array, accuracy: float) -> Array:
    """One cycle, towards an error of this 2-norm. Scaled rows let weak materials count in full."""
    system.precondition(rhs.copy(), first := np.empty_like(rhs))
    if (size := _norm(first)) <= accuracy:
        return first
    scaled = PlainSystem(
        lambda x: system.apply(x) / diagonal,
        lambda residual, out: system.precondition(residual * diagonal, out),
    )
    progress, residual = Progress("gmres", 0.0, _RESTART, quiet=True), rhs / diagonal
    target = max(accuracy / size, 1e-12) * _norm(residual)
    return cycle(scaled, residual, first, target, progress, _RESTART)


def gmres(
    system: ExtendedSystem,
    residual_of: Callable[[Array], Array],
    measure: Callable[[Array], None],
    strengthen: Callable[[], object],
    x: Array,
    progress: Progress,
    is_hopeless: Callable[[int, float], bool] | None = None,
) -> Array:
    """Improve `x` until its true residual meets the tolerance.

    A small residual says little about the kernel of E, so the correction that the
    preconditioner proposes must be small too. A cycle that takes all its steps, or that
    `is_hopeless` sooner, calls for a stronger preconditioner. If `strengthen` says that it has
    made one, the earlier corrections no longer compare.
    """
    is_slow, last_square = False, 0.0

    def breaks_off(step: int, won: float) -> bool:
        nonlocal is_slow
        is_slow = is_hopeless is not None and is_hopeless(step, won)
        return is_slow

    while True:
        residual = system.extended(residual_of(x), progress.iterations == 0)
        measure(x)
        system.precondition(residual, first := np.empty_like(residual))
        correction = first[: len(x)]
        square, scale = dot(residual, residual), dot(x, x)
        error = square
        if scale > 0:
            relative = dot(correction, correction) / scale / _CORRECTION_SLACK**2
            error = max(square, relative * progress.reference)
        # From a near guess, the proposed correction may grow while the residual falls.
        if square < last_square / 2:
            progress.begin_again()
        last_square = square
        if progress.verify(error, patience=0.98):
            return x
        target = 0.9 * progress.tol * math.sqrt(progress.reference * square / error)
        before, is_slow = progress.iterations, False
        add_scaled(x, 1.0, cycle(system, residual, first, target, progress, _RESTART, breaks_off))
        if (is_slow or progress.iterations - before == _RESTART) and strengthen():
            progress.begin_again()

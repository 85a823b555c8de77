"""Restarted GMRES that stops on the true residual, or on its rounding if that is larger."""

import math
from collections.abc import Callable
from typing import Protocol

from ..._kernels import Array
from ...sparse.vectors import add_scaled, dot
from ..control import Progress
from ..krylov.gmres import PlainSystem, cycle


class Scaled(Protocol):
    """A system whose residuals have been scaled, so that their plain norm means something."""

    restart: int

    def apply(self, x: Array, /) -> Array: ...

    def precondition(self, residual: Array, out: Array, /) -> object: ...

    def strengthen(self) -> object: ...


def iterate(
    system: Scaled,
    rhs: Array,
    x: Array,
    sizes: Callable[[Array], tuple[float, float]],
    progress: Progress,
) -> Array:
    """`sizes` gives two squares: what the residual is relative to, and that of the terms of x.

    Each cycle aims at the tolerance itself, so only rounding is ever excused.
    """
    plain, has_aimed = PlainSystem(system.apply, system.precondition), False
    while True:
        residual = add_scaled(rhs, -1.0, system.apply(x), rhs.copy()) if x.any() else rhs
        square, (wanted, terms) = dot(residual, residual), sizes(x)
        progress.reference = max(wanted, progress.floor(terms)) if has_aimed else wanted
        if progress.verify(square, 0.98) if has_aimed else progress.record(square):
            return x
        progress.reference, before = wanted, progress.iterations
        target = max(0.7 * progress.tol * math.sqrt(wanted), 1e-12 * math.sqrt(square))
        system.precondition(residual, first := residual.copy())
        add_scaled(x, 1.0, cycle(plain, residual, first, target, progress, system.restart))
        if not (has_aimed := progress.iterations - before < system.restart):
            system.strengthen()

"""Restarted GMRES that stops on the true residual, or on its rounding if that is larger."""

import math
from collections.abc import Callable
from typing import Protocol

from ..._kernels import Array
from ...sparse.vectors import add_scaled, dot
from ..control import Progress
from ..krylov.gmres import PlainSystem, cycle

# From the first count on, a cycle is slow if at its pace it would take more than the second.
_FIRST_JUDGED, _SLOW = 20, 70
# A slow start says little, so at most this many steps are foreseen for each one taken.
_FORESIGHT = 5


class Scaled(Protocol):
    """A system whose residuals have been scaled, so that their plain norm means something."""

    restart: int

    def apply(self, x: Array, /) -> Array: ...

    def precondition(self, residual: Array, out: Array, /) -> object: ...

    def switch_to_factors(self, steps: float) -> bool:
        """Change to a far better preconditioner, if one can be made in the time of these steps."""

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
    plain, has_aimed, has_switched = PlainSystem(system.apply, system.precondition), False, False

    def switches(step: int, way: float) -> bool:
        nonlocal has_switched
        if step >= _FIRST_JUDGED and step > _SLOW * way:
            left = step / max(way, 1e-6) - step
            has_switched = system.switch_to_factors(min(left, _FORESIGHT * progress.iterations))
        return has_switched

    wanted = 0.0
    while True:
        residual = add_scaled(rhs, -1.0, system.apply(x), rhs.copy()) if x.any() else rhs
        square, aimed_at, (wanted, terms) = dot(residual, residual), wanted, sizes(x)
        if wanted < aimed_at / 4:  # The solution has shown that the last cycle aimed too high.
            progress.begin_again()
        progress.reference = max(wanted, progress.floor(terms)) if has_aimed else wanted
        if progress.verify(square, 0.98) if has_aimed else progress.record(square):
            return x
        progress.reference, before, has_switched = wanted, progress.iterations, False
        target = max(0.7 * progress.tol * math.sqrt(wanted), 1e-12 * math.sqrt(square))
        system.precondition(residual, first := residual.copy())
        add_scaled(
            x, 1.0, cycle(plain, residual, first, target, progress, system.restart, switches)
        )
        is_spent = progress.iterations - before == system.restart
        if is_spent and not system.switch_to_factors(_FORESIGHT * progress.iterations):
            system.strengthen()
        has_aimed = not (is_spent or has_switched)

"""The steady driver, for every equation and method, on one process or many."""

import math
from typing import Any, cast

from .discrete import DiscreteSystem
from .linear import Options
from .nonlinear.continuation import steady_root
from .nonlinear.passes import Work
from .outcome import Outcome
from .transient import TransientSystem


def solve_steady(system: DiscreteSystem, options: Options, initial: Any = None) -> Outcome:
    """Only a nonlinear system needs `initial`."""
    if system.needs_iteration:
        return _solve_nonlinear(cast(TransientSystem, system), options, initial)
    if initial is not None and not system.ignores_initial:
        raise ValueError(f"{type(system.statement).__name__} is linear, and so takes no initial")
    if not system.is_assembled:
        system.update()
    return system.outcome(system.solve(options))


def _solve_nonlinear(system: TransientSystem, options: Options, initial: Any) -> Outcome:
    is_chosen, work = initial is not None, Work()
    system.start_from(initial := initial if is_chosen else system.default_start())
    try:
        system.update()
    except ValueError as error:
        if not (isinstance(initial, float) and math.isfinite(initial)):
            raise
        raise ValueError(
            f"{error}. The iteration starts at u = {initial:g}, and initial= (--initial) sets that"
        ) from None
    found = steady_root(system, options, system.first_iterate(), work, is_chosen=is_chosen)
    return system.outcome(found.step, **vars(work))

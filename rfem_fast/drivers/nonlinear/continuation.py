"""A steady nonlinear solve, by continuation if Newton's method stalls.

A system may offer a parameter to raise in steps. Otherwise it follows ∂u/∂τ from the start in ever
longer steps of backward Euler, after Kelley and Keyes (1998), which lead to a root that is stable.
"""

import contextlib
import logging

import numpy as np

from ..._errors import ConvergenceError
from ...solvers.monitor import ROUNDING
from ..discrete import Past
from ..linear import Options
from ..transient import Homotopy, TransientSystem
from ..vectors import Iterate
from .newton import TimeStep, converge
from .passes import Pass, Work
from .search import Search

_log = logging.getLogger("rfem_fast")

# For the first attempt, for a step, for each later attempt, and for all together.
_FIRST_PASSES, _STEP_PASSES, _LATER_PASSES, _MOST_PASSES = 100, 12, 30, 600
_STEP_TOLERANCE = 1e-3
# The first step lasts as long as diffusion takes to cross about ten cells.
_FIRST_SHIFT = 1e-2
# Steps grow and shrink by these factors. So short a one beside the first means a blow-up.
_GROWTH, _CUT, _SHORTEST = 3.0, 8.0, 1e-6
# Newton's method is tried again when a step changes u by less than this share of all steps.
_SETTLING = 0.02
# In a parameter: the passes for its full value and for one on the way, and the latter's tolerance.
_FULL_PASSES, _PARTIAL_PASSES, _PARTIAL_TOLERANCE = 12, 6, 2e-2
# It gives up after so many passes, or at a step of this share of the value that it has reached.
_MOST_IN_PARAMETER, _LEAST_STEP = 200, 0.03


def _continued(
    system: TransientSystem, options: Options, start: Iterate, work: Work, first: float
) -> Pass | None:
    system.state.capacity = lambda _: np.ones((1, 1, 1))
    rough = options._replace(tol=max(options.tol, _STEP_TOLERANCE))
    shift, current, settled, search = first, start, _SETTLING, Search(system)
    while work.nonlinear_iterations < _MOST_PASSES and first > _SHORTEST * shift:
        try:
            step = TimeStep(None, shift, Past(current), current)
            new = converge(system, rough, current, search, work, _STEP_PASSES, step).image
        except (ValueError, ConvergenceError):
            shift *= _CUT
            continue
        _log.info("pseudo-time step of %.3g", 1 / shift)
        moved, whole = (system.norm(new.nodal - it.nodal) for it in (current, start))
        shift, current = shift / _GROWTH, new
        if moved <= settled * whole:
            with contextlib.suppress(ValueError, ConvergenceError):
                return converge(system, options, current, search, work, _LATER_PASSES)
            settled /= 10
    return None


def _in_parameter(
    system: TransientSystem, options: Options, start: Iterate, work: Work, homotopy: Homotopy
) -> Pass:
    """Each value starts from the solution for the last."""
    reached, step, rough = 0.0, 1.0, options._replace(tol=max(options.tol, _PARTIAL_TOLERANCE))
    while True:
        homotopy.set_share(share := min(reached + step, 1.0))
        aims, most = (options, _FULL_PASSES) if share == 1 else (rough, _PARTIAL_PASSES)
        search, is_first = Search(system), work.nonlinear_iterations == 0
        try:
            found = converge(system, aims, start, search, work, most, is_at_start=is_first)
        except ConvergenceError as error:
            step = (share - reached) / (2 if reached else 4)
            is_spent = work.nonlinear_iterations > _MOST_IN_PARAMETER
            if (
                is_spent
                or step < _LEAST_STEP * (reached or ROUNDING)
                or work.nonlinear_iterations < 2
            ):
                raise ConvergenceError(
                    f"no steady solution was found beyond {reached:.1%} of {homotopy.name}, where "
                    f"{error}. {homotopy.advice}"
                ) from error
            continue
        if share == 1:
            return found
        _log.info("reached %.3g of %s", share, homotopy.name)
        start, step, reached = found.image, 2 * (share - reached), share


def steady_root(
    system: TransientSystem, options: Options, start: Iterate, work: Work, *, is_chosen: bool
) -> Pass:
    """The data must see the field that `start` stands for.

    If the user has chosen that, it may be to find a root that is not stable.
    """
    if (homotopy := system.homotopy()) is not None:
        return _in_parameter(system, options, start, work, homotopy)
    shift, search = _FIRST_SHIFT * system.cell_rate(), Search(system, seeks_stable=not is_chosen)
    try:
        return converge(system, options, start, search, work, _FIRST_PASSES, is_at_start=True)
    except ConvergenceError as error:
        if (found := _continued(system, options, start, work, shift)) is not None:
            return found
        raise ConvergenceError(
            f"{error}. Steps in pseudo-time came to no rest either, so the problem may have no "
            "solution. If it has one, check any bounds, or pass a nearer initial= (--initial)"
        ) from error

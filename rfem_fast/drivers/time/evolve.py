"""The transient driver, for every equation and method, on one process or many."""

from collections.abc import Iterator
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from ..._errors import real_array, require_number, warn
from ..._kernels import Array
from ...forms.coefficients import CoefficientLike
from ...mesh.mesh import Mesh
from ..bounds import Bounds
from ..discrete import Method, Statement, discrete_system, distributed
from ..linear import Options
from ..nonlinear.passes import Work
from ..solution import Solution, as_initial
from ..transient import TransientSystem
from .control import ChosenSteps, FixedSteps
from .stepping import Run
from .timeline import FEWEST_STEPS

# More fixed steps than this are a slip in the units.
_MOST_STEPS = 1e9


def _listed(name: str, times: ArrayLike) -> Array:
    return np.array(real_array(name, [*times] if isinstance(times, Iterator) else times), ndmin=1)


def _checked_breakpoints(breakpoints: ArrayLike) -> Array:
    values = _listed("breakpoints", breakpoints)
    if values.ndim != 1 or not np.isfinite(values).all():
        raise ValueError(f"breakpoints must be a list of finite numbers, not {breakpoints!r}")
    return np.unique(values)


def _checked_step(name: str, step: float | None, span: tuple[float, float]) -> float:
    if step is None:
        return np.inf
    step = require_number(name, step, positive=True)
    if step * _MOST_STEPS < span[1] - span[0] or step < 1e-13 * np.abs(span).max():
        raise ValueError(f"{name} = {step:g} is too short to reach t = {span[1]:g}")
    return step


def _checked_times(times: ArrayLike, start: float) -> Array:
    values = _listed("times", times)
    if values.ndim != 1 or len(values) == 0 or not np.isfinite(values).all():
        raise ValueError(f"times must be a list of one or more finite numbers, not {times!r}")
    if (stalls := np.diff(values) <= 0).any():
        before, after = values[stalls.argmax() :][:2]
        raise ValueError(f"times must rise, but {before:.10g} is followed by {after:.10g}")
    if values[0] < start:
        raise ValueError(f"times must rise from start = {start:g}, but the first is {values[0]:g}")
    return values


def _solutions(
    system: TransientSystem, steps: FixedSteps | ChosenSteps, times: Array
) -> Iterator[Solution]:
    scheme, has_warned = steps.scheme, False
    for time in times.tolist():
        if time == scheme.time:
            outcome = system.outcome_of_start(scheme.first(time, 1 / (np.ptp(times) or 1.0)))
        else:
            while (taken := steps.step(time)).level.time < time:
                pass
            outcome = system.outcome(taken.step, scheme.rate(taken), **vars(scheme.work))
        outcome.time, scheme.work = time, Work()
        system.timings.update(dict.fromkeys(system.timings, 0.0))
        if outcome.doubt and not has_warned:
            with system.ranks.together():
                warn(outcome.doubt)
            has_warned = True
        yield Solution(outcome)


def evolve(
    mesh: Mesh,
    problem: Statement,
    initial: CoefficientLike | Solution,
    times: ArrayLike,
    method: Method | None = None,
    *,
    step: float | None = None,
    tol: float = 1e-4,
    start: float = 0.0,
    solver: str = "auto",
    solver_tol: float = 1e-8,
    comm: Any = None,
    bounds: Bounds = "auto",
    breakpoints: ArrayLike = (),
    max_step: float | None = None,
) -> Iterator[Solution]:
    """Follow a problem in time, by steps that are of second order and L-stable.

    Progress goes to the logger "rfem_fast".

    Parameters
    ----------
    mesh : Mesh
        The cells, with their named regions.
    problem : Problem, Stokes or NavierStokes
        Its `capacity` or `density` multiplies ∂u/∂t. Its data may take the time `t`, and those of
        a `Problem` the solution `u`.
    initial : coefficient or Solution
        u at the time `start`. A solution, or one from `read_solution`, stands for its `recovered`.
        A fluid's velocity is first made to meet the boundary data and ∇·u = 0.
    times : list of float
        When a solution is wanted, in rising order. Steps end at these. The first may be `start`.
    method : RFEM, FEM or InteriorPenalty, optional
        As for `solve`.
    step : float, optional
        Steps are equal, and at most this long, between the times at which they must end. One that
        fails, or that the data outrun, is taken in parts. By default they follow `tol`.
    tol : float
        The error in time to aim at, relative to how much the solution has varied so far.
    start : float
        The time of `initial`.
    solver : str
        As for `solve`.
    solver_tol : float
        The `tol` of each step's solve.
    comm : mpi4py communicator, optional
        Deals the first rank's mesh out to these ranks. A mesh that was made with one needs none.
    bounds : "auto", bool or (low, high)
        True keeps `recovered` within the bounds that the data give, and a pair within your own,
        with None for an open side. "auto" is True if no method is named, and otherwise False.
    breakpoints : list of float
        Times at which the data switch. Steps end there, but no solution is yielded. The points of
        a `schedule` need not be listed.
    max_step : float, optional
        The longest step. A pulse that is not listed is found if it lasts a quarter of this.

    Yields
    ------
    Solution
        One for each of `times`, with its `time`. Its `info` counts the work since the last.

    Raises
    ------
    ValueError
        If the times do not rise, or the data do not fit the mesh, the method or the bounds.
    ConvergenceError
        If even the parts of a step cannot be solved, or the solution blows up.

    Examples
    --------
    >>> import rfem_fast as rf
    >>> block = rf.Problem(capacity=4.0, dirichlet={}, neumann={"left": 2.0})
    >>> for solution in rf.evolve(rf.unit_square(8), block, 20.0, [1.0, 3.0], step=0.25):
    ...     print(solution.time, round(solution.recovered.mean(), 6))
    1.0 20.5
    3.0 21.5
    """
    times = _checked_times(times, start := require_number("start", start))
    if require_number("tol", tol, positive=True) >= 1:
        raise ValueError(f"tol is relative, so it must be below 1, not {tol!r}")
    span = (start, float(times[-1]))
    longest = min(_checked_step("step", step, span), _checked_step("max_step", max_step, span))
    if step is None:
        longest = min(longest, (span[1] - start) / FEWEST_STEPS)
    switches, options = _checked_breakpoints(breakpoints), Options(solver, solver_tol).checked()
    mesh = distributed(mesh, comm)
    system = discrete_system(mesh, problem, method, bounds, TransientSystem, "evolve", start)
    system.start_from(as_initial(initial))
    run = Run(span, switches, longest, tol, options)
    return _solutions(system, (ChosenSteps if step is None else FixedSteps)(system, run), times)

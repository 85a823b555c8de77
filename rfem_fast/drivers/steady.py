"""The steady driver, for every method and on one process or many."""

import dataclasses
import math

import numpy as np

from .._kernels import Array
from ..forms.coefficients import Field
from ..physics.problem import Coefficient
from ..solvers.load import Guess
from ..spaces.quadrature.sampling import cell_rule
from .bounded import Bounds
from .linear import Options, timed
from .linearisation import Linearisation
from .nonlinear.continuation import steady_root
from .nonlinear.passes import Work
from .nonlinear.start import starting_level
from .outcome import Outcome, outcome_of_step


def start_from(system: Linearisation, name: str, value: Coefficient) -> Field:
    """Let a user's field stand for u, until there is an iterate."""
    problem = system.problem
    with system.domain.selecting():
        if "u" in (field := problem.field(name, value)).needs:
            raise ValueError(f"{name} gives u, and so cannot take it")
        field = field.at(dataclasses.replace(system.state))
        size = np.abs(field.on(cell_rule(problem.topology, 0))).max()
    system.start_from(field, max(system.ranks.gathered(size)))
    if system.data_range is not None:
        system.data_range.start_from(field)
    return field


def solve_linear(
    system: Linearisation,
    options: Options,
    source: Coefficient | None = None,
    guess: Array | None = None,
    bounds: Bounds | None = None,
) -> Outcome:
    """For the system's source and bounds, or new ones. `guess` holds values at the free nodes."""
    problem, moments = system.problem, None
    timings = dict.fromkeys(system.timings, 0.0) if source is not None else dict(system.timings)
    if source is not None:
        with timed(timings, "assembly"):
            problem = problem.with_source(source)
            with system.ranks.together():
                moments = system.equations.source(problem.loads)
    bounding = system.bounding if bounds is None else system.bounding_of(problem, bounds)
    step = system.solve(
        options, timings, source=moments, guess=None if guess is None else Guess(guess)
    )
    return outcome_of_step(system, step, timings, bounding, problem=problem)


def solve_steady(
    system: Linearisation, options: Options, initial: Coefficient | None = None
) -> Outcome:
    """Of a system that has not moved yet. Only a nonlinear one needs `initial`."""
    if not system.problem.needs.has("u"):
        system.move()
        return solve_linear(system, options)
    is_chosen = initial is not None
    if initial is None:
        initial = starting_level(system)
    field = start_from(system, "initial", initial)
    try:
        system.move()
    except ValueError as error:
        if not (isinstance(initial, float) and math.isfinite(initial)):
            raise
        raise ValueError(
            f"{error}. The iteration starts at u = {initial:g}, and initial= (--initial) sets that"
        ) from None
    found = steady_root(system, options, system.nearest(field), work := Work(), is_chosen=is_chosen)
    return outcome_of_step(system, found.step, system.timings, system.bounding, **vars(work))

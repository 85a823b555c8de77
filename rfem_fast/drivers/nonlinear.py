"""Data that depend on u: a fixed-point iteration with Anderson's acceleration, and a safeguard.

Each pass solves the problem linearised about the last iterate. That is Newton's method in the
source, the reaction and the boundary data, and Picard's in the rest.
"""

import contextlib
import logging
from collections import deque
from functools import partial
from typing import NamedTuple

import numpy as np

from .._errors import ConvergenceError
from .._kernels import Array
from ..forms.coefficients import Field
from ..methods.iterate import Iterate, combined
from ..solvers.control import ROUNDING
from ..spaces.quadrature.sampling import Samples, cell_rule, facet_rule
from ..spaces.space import ConformingSpace
from ..sparse.vectors import dot
from .linear import Options
from .linearisation import Linearisation, Step

_log = logging.getLogger("rfem_fast")

MOST_PASSES = 100
_DEPTH, _NOISE = 5, 10 * ROUNDING
# A pass is undone and its step shortened if it fails, or if it makes the change grow this much.
_MOST_GROWTH, _LEAST_DAMPING = 2.0, 1e-6
# Growth is let pass at so small a change or so short a step, where inexact solves may cause it.
_NEAR, _SHORTEST = 1e-4, 1e-3
# A linear solve aims at this share of the last pass's change, and must end below this of its own.
_FORCING, _LEAST_FORCING = 1e-2, 0.3
# The first solve's tolerance: from a rough start, and from a time step's extrapolation.
_LOOSEST, _LOOSEST_IN_TIME = 1e-3, 1e-6


class Converged(NamedTuple):
    step: Step
    iterate: Iterate
    passes: int
    iterations: int
    cycles: int


class _Anderson:
    """The mix of the last few images whose changes cancel best."""

    def __init__(self, system: Linearisation) -> None:
        self._system = system
        self._images: deque[Iterate] = deque(maxlen=_DEPTH)
        self._changes: deque[Array] = deque(maxlen=_DEPTH)

    def mixed(self, image: Iterate, change: Array) -> Iterate:
        self._images.append(image)
        self._changes.append(np.ascontiguousarray(change[self._system.owned.nodes]))
        own = np.array([[dot(one, other) for other in self._changes] for one in self._changes])
        gram = np.sum(self._system.ranks.gathered(own), axis=0)
        if not gram.diagonal().all():
            return image
        scales = 1 / np.sqrt(gram.diagonal())
        unit = gram * scales * scales[:, None] + 1e-10 * np.eye(len(gram))
        weights = scales * np.linalg.solve(unit, scales)
        return combined(weights / weights.sum(), self._images)


class _Passes:
    def __init__(
        self, system: Linearisation, options: Options, start: Iterate, past: Iterate | None
    ) -> None:
        # Changes within the rounding of the start say nothing, even if the solution is zero.
        self._noise = _NOISE * system.norm(start.nodal)
        self._system, self._options, self._past = system, options, past
        self.iterations = self.cycles = 0

    def run(self, around: Iterate, tol: float, *, cold: bool) -> tuple[Step, Iterate, float, float]:
        """The solve, its iterate, the size of its change, and that relative to the solution."""
        system, image, least = self._system, around, self._options.tol
        while True:
            guess = system.equations.guess(image, cold=cold)
            options = self._options._replace(tol=(tol := max(tol, least)), quiet=True)
            step = system.solve(options, system.timings, past=self._past, guess=guess)
            self.iterations += step.solved.progress.iterations
            self.cycles += step.solved.progress.cycles
            image, cold = system.iterate(step), False
            size, level = system.norm(image.nodal - around.nodal), system.mean(image.nodal)
            scale = max(
                system.norm(image.nodal - level), max(self._noise, _NOISE * abs(level)) / least
            )
            if self._past is not None:
                scale = max(scale, system.norm(image.nodal - self._past.nodal))
            relative = size / scale if scale else float(size > 0)
            if tol == least or tol <= _LEAST_FORCING * relative:
                return step, image, size, relative
            tol = _FORCING * max(relative, tol)


def converge(
    system: Linearisation,
    options: Options,
    start: Iterate,
    *,
    past: Iterate | None = None,
    most_passes: int = MOST_PASSES,
) -> Converged:
    """The system must have been moved to `start`, or to the field that it stands for."""
    state, passes, mixer = system.state, _Passes(system, options, start, past), _Anderson(system)
    around = start
    if past is None:  # So far the data have seen the field that it stands for.
        system.around = start
    tol = _LOOSEST if past is None else _LOOSEST_IN_TIME
    size, relative, damping = np.inf, 1.0, 1.0
    accepted: tuple[Iterate, Iterate] | None = None
    cause, failure = f"did not converge in {most_passes} passes", None
    for count in range(1, most_passes + 1):
        try:
            if count > 1:
                accuracy = max(options.tol, relative * _FORCING)
                system.move(state.time, state.shift, around, accuracy)
            step, image, new_size, change = passes.run(around, tol, cold=count == 1 and not past)
            failure = None
        except (ValueError, ConvergenceError) as error:
            if accepted is None:
                raise
            failure, new_size, change = error, np.inf, np.inf
        has_grown = new_size > _MOST_GROWTH * size and change > _NEAR and damping > _SHORTEST
        if accepted is not None and (failure or has_grown):
            if (damping := damping / (2 if damping > 0.1 else 8)) < _LEAST_DAMPING:
                cause = "diverged"
                break
            around, mixer = combined([1 - damping, damping], accepted), _Anderson(system)
            continue
        if past is None:
            _log.info("nonlinear pass %d: change %.1e", count, change)
        if change <= options.tol:
            if system.bounding is not None:
                system.bounding.require_near(system.equations.form.space, system.owned, image.nodal)
            return Converged(step, image, count, passes.iterations, passes.cycles)
        accepted, size, relative = (around, image), new_size, change
        tol, damping = min(_FORCING * relative, _LOOSEST), min(4 * damping, 1.0)
        mixed = mixer.mixed(image, image.nodal - around.nodal)
        around = mixed if damping == 1 else combined([1 - damping, damping], accepted)
    reason = "" if failure is None else f" Its last try failed, since {failure}."
    advice = (
        "The problem may have no solution. If it has one, pass a nearer initial= (--initial), or "
        "approach it with evolve"
        if past is None
        else f"This was at t = {state.time:.10g}: the solution may blow up, or need shorter steps"
    )
    raise ConvergenceError(
        f"the nonlinear iteration {cause}, at a relative change of {relative:.2e} where the "
        f"tolerance is {options.tol:g}.{reason} {advice}"
    ) from failure


def _mean_of_dirichlet_data(system: Linearisation) -> float | None:
    problem = system.problem
    with system.ranks.together():
        values = problem.dirichlet.constraints(ConformingSpace(problem.topology, 1)).values
    spans = np.array(
        system.ranks.gathered((values.min(initial=np.inf), values.max(initial=-np.inf)))
    )
    low, high = spans[:, 0].min(), spans[:, 1].max()
    return float(low + high) / 2 if low <= high else None


def _net_supply(system: Linearisation, level: float) -> float:
    """What enters the whole mesh if u is this constant."""
    problem, domain, topology = system.problem, system.domain, system.problem.topology
    system.start_from(problem.field("u", level), abs(level))

    def supplied(supply: Field, rate: Field | None, at: Samples) -> float:
        density = supply(at) if rate is None else supply(at) - rate(at) * level
        weights = at.weights() * (at.circumferences() if problem.statement.axisymmetric else 1)
        return float((density[..., 0] * weights).sum())

    with system.ranks.together():
        pair = problem.given.source, problem.given.reaction
        total = sum(cell_rule(topology, 2).map(lambda at: supplied(*pair, at), domain.own_cells))
        for part in problem.given_natural:
            slots = part.slots[np.isin(part.facets, domain.own_facets())]
            film = partial(supplied, part.data, part.transfer)
            total += sum(facet_rule(topology, 2).map(film, slots))
        if (sources := problem.point_sources) and len(sources.places):
            is_own = domain.own_cells is None or np.isin(sources.places.cells, domain.own_cells)
            total += (sources.strengths() * is_own).sum()
    return system.ranks.total(total)


def starting_level(system: Linearisation) -> float:
    """A constant to start from: amid the Dirichlet data, or else where gains and losses balance."""
    from scipy.optimize import brentq

    problem = system.problem
    system.start_from(problem.field("u", 0.0), 0.0)
    if (level := _mean_of_dirichlet_data(system)) is not None:
        return level
    if problem.statement.mean is not None:
        return problem.statement.mean
    supply, last = partial(_net_supply, system), 0.0
    try:
        sign = np.sign(supply(0.0))
    except ValueError:  # The data need a positive u.
        sign = 1.0
    for level in sign * 10.0 ** np.arange(-6, 13) if sign else ():
        with contextlib.suppress(ValueError):
            if sign * supply(level) <= 0:
                return float(brentq(supply, last, level, xtol=1e-300, rtol=1e-3))
            last = level
    return 0.0

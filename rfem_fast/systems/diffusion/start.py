"""The constant from which a steady nonlinear solve starts."""

import contextlib
from collections.abc import Callable
from functools import partial

import numpy as np

from ...forms.coefficients import Coefficient
from ...physics.diffusion import BoundProblem
from ...spaces.quadrature.sampling import Samples, cell_rule, facet_rule
from ...spaces.space import ConformingSpace


def _mean_of_dirichlet_data(problem: BoundProblem) -> float | None:
    with problem.domain.ranks.together():
        values = problem.dirichlet.constraints(ConformingSpace(problem.topology, 1)).values
    spans = np.array(
        problem.domain.ranks.gathered((values.min(initial=np.inf), values.max(initial=-np.inf)))
    )
    low, high = spans[:, 0].min(), spans[:, 1].max()
    return float(low + high) / 2 if low <= high else None


def _net_supply(problem: BoundProblem, see: Callable[[float], None], level: float) -> float:
    """What enters the whole mesh if u is this constant."""
    domain, topology = problem.own_domain, problem.topology
    see(level)

    def supplied(supply: Coefficient, rate: Coefficient | None, at: Samples) -> float:
        density = supply(at) if rate is None else supply(at) - rate(at) * level
        weights = at.weights() * (at.circumferences() if problem.statement.axisymmetric else 1)
        return float((density[..., 0] * weights).sum())

    with problem.domain.ranks.together():
        pair = problem.given.source, problem.given.reaction
        total = sum(cell_rule(topology, 2).map(lambda at: supplied(*pair, at), domain.own_cells))
        for part in problem.given_natural:
            half_facets = domain.in_own_cells(part.half_facets)
            film = partial(supplied, part.data, part.transfer)
            total += sum(facet_rule(topology, 2).map(film, half_facets))
        if (sources := problem.point_sources) and len(sources.places):
            is_own = topology.sharing.owns(sources.places.cells)
            total += (sources.strengths() * is_own).sum()
    return problem.domain.ranks.total(total)


def starting_level(problem: BoundProblem, see: Callable[[float], None]) -> float:
    """Amid the Dirichlet data, or where gains and losses balance. `see` shows the data a level."""
    from scipy.optimize import brentq

    see(0.0)
    if (level := _mean_of_dirichlet_data(problem)) is not None:
        return level
    if problem.statement.mean is not None:
        return problem.statement.mean
    supply, last = partial(_net_supply, problem, see), 0.0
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

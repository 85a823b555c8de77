"""Fluxes out of very good conductors that have Dirichlet data or a film.

In such a body u differs from its data by less than the rounding of u, or the solver's error, and
yet those differences carry the flux. So one step of iterative refinement is taken for u less the
body's own value, which keeps their digits.
"""

import contextlib
from functools import partial

import numpy as np

from ..._errors import ConvergenceError, warn
from ..._kernels import Array
from ...drivers.discrete import Step
from ...forms.dirichlet import Condition
from ...forms.penalty import diffusion_sizes
from ...solvers.monitor import ROUNDING
from ...spaces.quadrature.sampling import Samples, facet_rule
from .assembly import Assembly

# With less contrast on the matrix's diagonal, no flux is in doubt.
_LEAST_CONTRAST = 1e5
# Fluxes are refined if their error may be so many times `tol`, as a share of all fluxes.
_SLACK = 1e3
# If they cannot be, rounding of this share gets a warning.
_SPOILT = 1e-2
_MOST_LEVELS, _ROUNDS = 16, 2


def _film(condition: Condition, at: Samples) -> Array:
    """Each facet's ambient value and its conductance."""
    assert condition.transfer is not None
    transfer, data = np.broadcast_arrays(
        condition.transfer(at)[..., 0], condition.data(at)[..., 0], at.weights()
    )[:2]
    ambient = np.divide(data, transfer, out=np.zeros(data.shape), where=transfer > 0)
    return np.column_stack([ambient[:, 0], (transfer * at.weights()).sum(axis=1)])


def _contacts(system: Assembly) -> tuple[Array, Array, Array]:
    """The outlets with Dirichlet data or a film, the values beyond them, and their conductances."""
    problem, topology = system.problem, system.problem.topology
    dirichlet, space, rule = problem.dirichlet, system.equations.form.space, facet_rule(topology, 0)
    values = [
        it[:, 0] for it in (dirichlet.data(rule), *(it.values(space) for it in dirichlet.inner))
    ]
    sizes = diffusion_sizes(problem.own_domain, problem.diffusion) * topology.volumes
    parts = [
        (
            dirichlet.outlets,
            np.concatenate(values),
            (sizes / topology.diameters**2)[dirichlet.cells],
        )
    ]
    for film in (it for it in problem.natural if it.transfer is not None and len(it.facets)):
        ambients, conductances = rule.collect(partial(_film, film), film.half_facets).T
        parts.append((film.facets, ambients, conductances))
    outlets, levels, conductances = map(np.concatenate, zip(*parts, strict=True))
    return outlets, levels, conductances


def _fluxes_near(system: Assembly, step: Step, level: float) -> Array:
    equations, shift = system.equations, level - step.source.level
    source = equations.less(step.source._replace(level=0.0), shift)._replace(level=level)
    load, x = equations.load(source), step.solved.x - shift
    for _ in range(_ROUNDS):
        with system.problem.domain.ranks.aborting():
            residual = system.linear.equations.residual(load, x)
            x += system.linear.correction(residual, step.solved)
    return system.results.answer(x, source).fluxes


def refine_fluxes(system: Assembly, step: Step, fluxes: Array, advected: Array) -> None:
    """In place."""
    equations, monitor, owned = system.equations, step.solved.monitor, system.linear.owned
    ranks, diagonal = system.problem.domain.ranks, equations.stiffness.diagonal[owned.free]
    if not ranks.greatest(diagonal, 0) > _LEAST_CONTRAST * ranks.least(diagonal):
        return
    outlets, values, conductances = _contacts(system)
    conductances *= np.isin(outlets, np.arange(len(fluxes))[owned.facets])
    # A film's flux is the difference of two terms, whatever the level.
    films = ranks.total(
        np.abs(values * conductances)[len(system.problem.dirichlet.outlets) :].sum()
    )
    levels, places = np.unique(values, return_inverse=True)
    known = ranks.gathered((levels, np.bincount(places, conductances)))
    levels, places = np.unique(np.concatenate([it for it, _ in known]), return_inverse=True)
    if len(levels) == 0:
        return
    conductances = np.bincount(places, np.concatenate([it for _, it in known]))
    gross = ranks.total(np.abs(fluxes[owned.facets]).sum() + np.abs(advected[owned.facets]).sum())
    errors = rounding = ROUNDING * conductances * np.abs(levels - step.source.level)
    if equations.symmetric and equations.keeps_constants:
        # The solver's error in the energy norm bounds that of a flux, by Cauchy and Schwarz.
        energy = monitor.residuals[-1] ** 2 * monitor.reference * (monitor.solver != "gmres")
        errors = rounding + np.sqrt(energy * conductances)
        for place in np.argsort(-errors)[:_MOST_LEVELS]:
            if errors[place] > _SLACK * monitor.tol * gross > 0:
                with contextlib.suppress(ConvergenceError):
                    own = outlets[values == levels[place]]
                    fluxes[own] = _fluxes_near(system, step, levels[place])[own]
                    rounding[place] = 0.0
    if rounding.sum() + ROUNDING * films > _SPOILT * gross > 0 and np.ptp(levels) > 0:
        warn(
            "rounding may have spoilt the boundary fluxes, since the conductors there are far "
            "better than what lies between. Lower that contrast, or hold their whole subdomains"
        )

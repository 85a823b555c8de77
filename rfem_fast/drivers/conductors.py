"""Fluxes out of very good conductors that have Dirichlet data.

In such a body u differs from its data by less than the rounding of u, or the solver's error, and
yet those differences carry the flux. So one step of iterative refinement is taken for u less the
body's own value, which keeps their digits.
"""

import numpy as np

from .._errors import warn
from .._kernels import Array
from ..forms.penalty import diffusion_sizes
from ..solvers.control import ROUNDING
from ..spaces.quadrature.sampling import facet_rule
from .linear import SerialSolver
from .linearisation import Linearisation, Step

# With less contrast on the matrix's diagonal, no flux is in doubt.
_LEAST_CONTRAST = 1e5
# Fluxes are refined if their error may be so many times `tol`, as a share of all fluxes.
_SLACK = 1e3
# If they cannot be, rounding of this share gets a warning.
_SPOILT = 1e-2
_MOST_LEVELS, _ROUNDS = 16, 2


def _levels(system: Linearisation) -> tuple[Array, Array, Array]:
    """The distinct Dirichlet values, their cells' conductances, and each outlet's place in them."""
    problem, topology = system.problem, system.problem.topology
    dirichlet, space = problem.dirichlet, system.equations.form.space
    values = [
        dirichlet.data(facet_rule(topology, 0)),
        *(it.values(space) for it in dirichlet.inner),
    ]
    levels, places = np.unique(np.concatenate([it[:, 0] for it in values]), return_inverse=True)
    sizes = diffusion_sizes(system.domain, problem.diffusion) * topology.volumes
    conductances = (sizes / topology.diameters**2)[dirichlet.cells]
    return levels, np.bincount(places, conductances), places


def _fluxes_near(system: Linearisation, solver: SerialSolver, step: Step, level: float) -> Array:
    equations, shift = system.equations, level - step.source.level
    source = equations.less(step.source._replace(level=0.0), shift)._replace(level=level)
    load, x = equations.load(source), step.solved.x - shift
    for _ in range(_ROUNDS):
        x += solver.correction(equations.residual(load, x), step.solved)
    return system.results.answer(x, source).fluxes


def refine_fluxes(system: Linearisation, step: Step, fluxes: Array, advected: Array) -> None:
    """In place. Not collective."""
    equations, progress, solver = system.equations, step.solved.progress, system.linear
    diagonal, outlets = equations.stiffness.diagonal, system.problem.dirichlet.outlets
    if not (
        len(outlets) and diagonal.max(initial=0) > _LEAST_CONTRAST * diagonal.min(initial=np.inf)
    ):
        return
    levels, conductances, places = _levels(system)
    gross = np.abs(fluxes).sum() + np.abs(advected).sum()
    errors = rounding = ROUNDING * conductances * np.abs(levels - step.source.level)
    if isinstance(solver, SerialSolver) and equations.symmetric and equations.keeps_constants:
        # The solver's error in the energy norm bounds that of a flux, by Cauchy and Schwarz.
        energy = progress.residuals[-1] ** 2 * progress.reference * (progress.solver != "gmres")
        errors = rounding + np.sqrt(energy * conductances)
        for place in np.argsort(-errors)[:_MOST_LEVELS]:
            if errors[place] > _SLACK * progress.tol * gross > 0:
                own, rounding[place] = outlets[places == place], 0.0
                fluxes[own] = _fluxes_near(system, solver, step, levels[place])[own]
    if rounding.sum() > _SPOILT * gross > 0 and np.ptp(levels) > 0:
        warn(
            "rounding may have spoilt the fluxes at Dirichlet data on a very good conductor. Lower "
            "its diffusion, or hold its whole subdomain with dirichlet= (--dirichlet)"
        )

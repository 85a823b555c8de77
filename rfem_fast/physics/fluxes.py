"""∫ A∇u·n over each boundary facet, in the form that balances the source."""

from functools import partial

import numpy as np

from .._kernels import Array
from ..forms.coefficients import Coefficient, apply_diffusion
from ..forms.dirichlet import Condition
from ..forms.integrand import data_rule
from ..forms.terms.convection import normal_flows
from ..spaces.constraints import Constraints
from ..spaces.evaluation import Evaluator
from ..spaces.nodal import NodalFunction
from ..spaces.quadrature.sampling import Samples, facet_rule
from ..spaces.space import BrokenSpace, Space
from .diffusion import BoundProblem


def normal_flux(solution: Evaluator, diffusion: Array, samples: Samples) -> Array:
    """A∇u·n times the quadrature weight, at each point of each facet."""
    conormals = apply_diffusion(diffusion, samples.area_normals())
    return (solution.gradients(samples) * conormals).sum(axis=-1) * samples.rule.weights


def natural_fluxes(problem: BoundProblem, space: Space, values: Array) -> Array:
    """g − au on the facets with data on their flux, and zero at all other outlets."""
    fluxes = np.zeros(problem.dirichlet.outlet_count)
    rule = data_rule(space, on_facets=True)
    solution = Evaluator(space, values, rule)

    def through(condition: Condition) -> Array:
        def integrate(samples: Samples) -> Array:
            density = condition.data(samples)[..., 0]
            if condition.transfer is not None:
                density = density - condition.transfer(samples)[..., 0] * solution.values(samples)
            return (density * samples.weights()).sum(axis=1)

        return rule.collect(integrate, condition.half_facets)

    for condition in (it for it in problem.natural if not it.is_inside):
        fluxes[condition.facets] += through(condition)
    return fluxes


def film_energies(problem: BoundProblem, space: Space, values: Array) -> Array:
    """∫ a u² on Robin facets, and zero at all other outlets."""
    energies = np.zeros(problem.dirichlet.outlet_count)
    rule = data_rule(space, on_facets=True)
    solution = Evaluator(space, values, rule)

    def integrate(transfer: Coefficient, samples: Samples) -> Array:
        density = transfer(samples)[..., 0] * solution.values(samples) ** 2
        return (density * samples.weights()).sum(axis=1)

    for facets, half_facets, _, transfer, _ in problem.natural:
        if transfer is not None and len(facets):
            energies[facets] += rule.collect(partial(integrate, transfer), half_facets)
    return energies


def carried(
    problem: BoundProblem, velocity: Coefficient, function: NodalFunction, entering: NodalFunction
) -> tuple[Array, Array]:
    """∫ (w·n) u through each outlet, and the part of it that upwinding leaves out.

    Where the flow enters, u is `entering`. On a Dirichlet facet a broken function gives way to
    the data. Where the flow leaves there, the difference comes in by diffusion, through a layer
    that may be too thin for the mesh. Where the total flux is given, all that is carried counts.
    """
    rule = facet_rule(problem.topology, 2 * function.degree + 2)
    if len(half_facets := problem.topology.boundary_half_facets) == 0:
        return np.zeros(count := problem.dirichlet.outlet_count), np.zeros(count)
    flows = rule.collect(lambda at: normal_flows(at, velocity(at)) * rule.weights, half_facets)
    leaving, arriving = (
        rule.collect(part.on(rule).values, half_facets) for part in (function, entering)
    )
    if problem.topology.seams:
        beyond = problem.topology.partners[half_facets]
        arriving[beyond >= 0] = rule.collect(function.on(rule).values, beyond[beyond >= 0])
    traces, layers = np.where(flows < 0, arriving, leaving), np.zeros(len(half_facets))
    if isinstance(function.space, BrokenSpace):
        constrained, data = problem.dirichlet.facets, problem.dirichlet.data(rule)
        layers[constrained] = (
            np.maximum(flows[constrained], 0) * (data - traces[constrained])
        ).sum(axis=1)
        traces[constrained] = data
    for facets in (part.facets for part in problem.natural if part.is_total):
        traces[facets] = leaving[facets]
        layers[facets] = (flows[facets] * traces[facets]).sum(axis=1)
    padded = problem.dirichlet.by_outlet
    return padded((flows * traces).sum(axis=1)), padded(layers)


def boundary_fluxes(
    problem: BoundProblem, target: Constraints, values: Array, level: float, residuals: Array | None
) -> Array:
    """By outlet. `values` are those of the solution less `level`.

    On Dirichlet facets they come from the `residuals` at the fixed nodes or, for a function that
    solves no equations, from its gradient.
    """
    space, fluxes = target.space, natural_fluxes(problem, target.space, values + level)
    solution = Evaluator(space, values, data_rule(space, on_facets=True))
    fluxes[problem.dirichlet.outlets] = problem.dirichlet.reactions(
        target, lambda at, inside: normal_flux(solution, problem.diffusion(inside), at), residuals
    )
    return fluxes

"""∫ A∇u·n over each boundary facet, in the form that balances the source."""

import numpy as np

from .._kernels import Array
from ..spaces.evaluation import Evaluator
from ..spaces.sampling import Samples
from .conditions import Condition
from .conforming import ConformingForms
from .triplets import assemble_vector


def apply_diffusion(diffusion: Array, vectors: Array) -> Array:
    """A·v for sampled tensors (n, q, 1 or d²) and vectors (n, q, d); axes may broadcast."""
    if diffusion.shape[-1] == 1:
        return diffusion * vectors
    tensors = diffusion.reshape(*diffusion.shape[:-1], vectors.shape[-1], -1)
    return np.einsum("...ab,...b->...a", tensors, vectors)


def normal_flux(solution: Evaluator, diffusion: Array, samples: Samples) -> Array:
    """A∇u·n times the quadrature weight, at each point of each facet."""
    conormals = apply_diffusion(diffusion, samples.area_normals())
    return (solution.gradients(samples) * conormals).sum(axis=-1) * samples.rule.weights


def share_among_facets(forms: ConformingForms, nodal: Array) -> Array:
    """Hand each Dirichlet node's amount to its Dirichlet facets, in proportion to their size."""
    slots = forms.problem.dirichlet_slots
    rows = np.searchsorted(forms.fixed, forms.space.facet_nodes(slots)).astype(np.int32)
    if len(slots) == 0:
        return np.empty(0)
    sizes = forms.boundary_rule.collect(Samples.measures, slots)
    totals = assemble_vector(rows, sizes[:, None], len(nodal))
    return sizes * (nodal / totals)[rows].sum(axis=1)


def natural_fluxes(forms: ConformingForms, values: Array) -> Array:
    """g − au on Neumann and Robin facets, and zero on all other boundary facets."""
    fluxes = np.zeros(len(forms.space.topology.boundary_slots))
    solution = Evaluator(forms.space, values, forms.boundary_rule)

    def through(condition: Condition) -> Array:
        def integrate(samples: Samples) -> Array:
            density = condition.data(samples)[..., 0]
            if condition.transfer is not None:
                density = density - condition.transfer(samples)[..., 0] * solution.values(samples)
            return (density * samples.weights()).sum(axis=1)

        return forms.boundary_rule.collect(integrate, condition.slots)

    for condition in forms.problem.natural:
        fluxes[condition.facets] = through(condition)
    return fluxes


def boundary_fluxes(forms: ConformingForms, values: Array, load: Array) -> Array:
    """On Dirichlet facets, the flux is the residual of the equations at the Dirichlet nodes.

    A node's residual belongs to several facets, perhaps of different boundaries. Each takes its
    own estimate from the gradient, and they share only what is left.
    """
    problem, space, rule = forms.problem, forms.space, forms.boundary_rule
    fluxes = natural_fluxes(forms, values)
    if len(forms.fixed) == 0:
        return fluxes
    slots, inside = problem.dirichlet_slots, rule.just_inside()
    solution = Evaluator(space, values, rule)
    basis = space.element.tabulate(rule.points)[0]
    basis = np.take_along_axis(basis, space.element.facet_nodes[:, None], axis=2)[0]
    estimates = rule.collect(
        lambda at: np.einsum(
            "nq,qk->nk", normal_flux(solution, problem.diffusion(inside.at(at.items)), at), basis
        ),
        slots,
    )
    claimed = assemble_vector(space.facet_nodes(slots), estimates, space.size)
    left = forms.fixed_rows @ values - (load + claimed)[forms.fixed]
    fluxes[problem.dirichlet_facets] = estimates.sum(axis=1) + share_among_facets(forms, left)
    return fluxes

"""The residual estimator for a flow or an elastic body, after Verfürth (1989).

It measures 2μ ‖ε(e)‖² with the error of the pressure, and so does not lock as λ grows.
"""

import numpy as np

from ..._kernels import Array
from ...analysis.residuals import ProjectedFlux, Weights, jump_squares, searching_rule, squares
from ...forms.penalty import diffusion_sizes
from ...physics.mixed.body import BoundBody
from ...physics.mixed.stress import Stress
from ...spaces.nodal import NodalFunction
from ...spaces.quadrature.sampling import Samples, cell_rule
from ...spaces.space import ConformingSpace
from ...spaces.vectors.function import VectorFunction


def _along(
    body: BoundBody, stress: Stress, axis: int, part: NodalFunction, strengths: Array
) -> Array:
    """The three parts for one component, which has facets and Dirichlet data of its own."""
    topology, dirichlet = body.components[axis].topology, body.components[axis].dirichlet
    weights = Weights(topology, topology.diameters, strengths)
    interior = topology.interior_half_facets
    is_polynomial = topology.is_affine and not body.material.shear.varies
    row = ProjectedFlux(
        topology,
        lambda _: lambda at: stress(at)[:, :, axis, : topology.dimension],
        part.degree - is_polynomial,
        is_polynomial,
    )
    divergence = row.divergence(rule := searching_rule(topology, part.degree, body.force, None))
    residual = rule.collect(lambda at: squares(at, body.force(at)[..., axis] + divergence(at)))
    residual = residual * weights.on_cells() + weights.of_fluxes(interior, row.jumps(interior))

    free, tractions = dirichlet.other_half_facets(), []
    for facets, field in body.tractions:
        is_loaded = np.zeros(len(topology.partners), dtype=bool)
        is_loaded[topology.boundary_half_facets[facets]] = True
        tractions.append((is_loaded, field))
    varying = next((field for _, field in tractions if field.varies), None)
    outward = row.outward(rule := searching_rule(topology, part.degree, varying, free))

    def misfits(at: Samples) -> Array:
        rest = outward(at)
        for is_loaded, field in tractions:
            if (own := is_loaded[at.items]).any():
                rest[own] -= field(at.rule.at(at.items[own]))[..., axis]
        return squares(at, rest)

    residual += weights.of_fluxes(free, rule.collect(misfits, free))
    jumps = np.zeros(len(residual))
    if not isinstance(part.space, ConformingSpace):
        jumps = weights.of_values(interior, jump_squares(part, topology, interior))
    oscillation = row.misfits / strengths + weights.dirichlet_misfits(part, dirichlet.conditions)
    parts = np.array([residual, jumps, oscillation])
    parts[:, dirichlet.whole_cells] = 0
    return parts


def squared_indicators(body: BoundBody, field: VectorFunction, stress: Stress) -> list[Array]:
    """By cell: those of the residual, of the jumps of a nonconforming field, and of the data."""
    topology = body.domain.topology
    strengths = 2 * diffusion_sizes(body.domain, body.material.shear)
    parts = np.sum([_along(body, stress, *it, strengths) for it in enumerate(field.parts)], axis=0)
    swelling = cell_rule(topology, 4).collect(lambda at: squares(at, stress.swelling(at)))
    swelling[np.concatenate([it.dirichlet.whole_cells for it in body.components])] = 0
    parts[0] += swelling / diffusion_sizes(body.domain, body.material.schur)
    return list(parts)

"""The residual estimator for a flow or an elastic body, after Verfürth (1989).

It measures 2μ ‖ε(e)‖² with the error of the pressure, and so does not lock as λ grows.
"""

from functools import partial

import numpy as np

from ..._kernels import Array
from ...analysis.residuals import ProjectedFlux, Weights, jump_squares, searching_rule, squares
from ...forms.penalty import diffusion_sizes
from ...physics.mixed.body import BoundBody
from ...physics.mixed.bonds import Bonds
from ...physics.mixed.statements import NavierStokes
from ...physics.mixed.stress import Stress
from ...spaces.quadrature.sampling import Rule, Samples, cell_rule
from ...spaces.space import ConformingSpace
from ...spaces.vectors.function import VectorFunction


def require_estimable(body: BoundBody) -> None:
    if body.point_loads or body.domain.polytopes is not None:
        subject = "point loads, which have no finite energy" if body.point_loads else "polytopes"
        raise ValueError(f"the theory of the error estimator does not cover {subject}")


def _ring_weights(body: BoundBody, at: Samples) -> Array:
    return at.circumferences()[..., None] if body.material.on_ring else np.ones((1, 1, 1))


def _supply(
    body: BoundBody, field: VectorFunction, stress: Stress, axis: int, at: Samples
) -> Array:
    """What acts in the cells beside the divergence of the stress's row."""
    supply = body.force(at)[..., axis]
    if body.material.on_ring and axis == 0:
        supply = supply - 2 * np.pi * stress(at)[..., 2, 2]
    if isinstance(body.statement, NavierStokes):
        velocity = np.stack([it.on(at.rule).values(at) for it in field.parts], axis=2)
        slopes = field.parts[axis].on(at.rule).gradients(at)
        supply = supply - body.density(at)[..., 0] * (velocity * slopes).sum(axis=2)
    return supply


def _unbalanced(body: BoundBody, stress: Stress, rule: Rule, half_facets: Array) -> Array:
    """The squares (n, d) of what the given tractions leave of σn. Walls bear its normal part."""
    dimension, inside = body.domain.dimension, rule.just_inside()
    outer = body.domain.topology.boundary_half_facets

    def misfits(at: Samples) -> Array:
        tensors = stress(inside.at(at.items))[..., :dimension, :dimension]
        normals = at.unit_normals()
        rest = (tensors @ normals[..., None])[..., 0] * _ring_weights(body, at)
        for facets, field in body.tractions:
            if (own := np.isin(at.items, outer[facets])).any():
                rest[own] -= field(rule.at(at.items[own]))
        is_wall = np.isin(at.items, outer[body.walls])[:, None, None]
        rest -= is_wall * (rest * normals).sum(axis=2, keepdims=True) * normals
        return np.column_stack([squares(at, it) for it in np.moveaxis(rest, 2, 0)])

    return rule.collect(misfits, half_facets).reshape(-1, dimension)


def _of_bonds(body: BoundBody, stress: Stress, weights: Weights) -> Array:
    """Between the traction that a bond passes and each side's own."""
    bonds = Bonds(body.interfaces, stress.field.space, body.material)
    total, axes = np.zeros(len(weights.sizes)), slice(body.domain.dimension)
    for bond in bonds.terms:
        interface, passed = bond.interface, bonds.tractions(bond, stress)
        for rule, half_facets in zip(interface.inside, interface.half_facets, strict=True):
            tensors = stress(at := rule.at(interface.items))[..., axes, axes]
            own = (tensors @ interface.normals[..., None])[..., 0]
            rest = (own - passed) * _ring_weights(body, at)
            total += weights.of_fluxes(half_facets, ((rest**2).sum(2) * interface.weights).sum(1))
    return total


def _along(
    body: BoundBody, stress: Stress, field: VectorFunction, axis: int, strengths: Array
) -> Array:
    """The three parts for one component, which has facets and Dirichlet data of its own."""
    topology, dirichlet = body.components[axis].topology, body.components[axis].dirichlet
    weights, part = Weights(topology, topology.diameters, strengths), field.parts[axis]
    interior, material = topology.interior_half_facets, body.material
    is_polynomial = topology.is_affine and not (material.shear.varies or material.on_ring)
    is_polynomial &= material.thermal is None or not material.thermal.varies
    row = ProjectedFlux(
        topology,
        lambda _: lambda at: stress(at)[:, :, axis, : topology.dimension] * _ring_weights(body, at),
        part.degree - is_polynomial,
        is_polynomial,
    )
    divergence = row.divergence(rule := searching_rule(topology, part.degree, body.force, None))
    supply = partial(_supply, body, field, stress, axis)
    residual = rule.collect(lambda at: squares(at, supply(at) + divergence(at)))
    residual = residual * weights.on_cells() + weights.of_fluxes(interior, row.jumps(interior))

    free = dirichlet.other_half_facets()
    free = free[body.interfaces.shares(free) == 0]
    varying = next((field for _, field in body.tractions if field.varies), None)
    rule = searching_rule(topology, part.degree, varying, free)
    residual += weights.of_fluxes(free, _unbalanced(body, stress, rule, free)[:, axis])

    jumps = np.zeros(len(residual))
    if not isinstance(part.space, ConformingSpace):
        jumps = weights.of_values(interior, jump_squares(part, topology, interior))
    oscillation = row.misfits / strengths + weights.dirichlet_misfits(part, dirichlet.conditions)
    parts = np.array([residual, jumps, oscillation])
    parts[:, dirichlet.whole_cells] = 0
    return parts


def squared_indicators(body: BoundBody, field: VectorFunction, stress: Stress) -> list[Array]:
    """By cell: those of the residual, of the jumps of a nonconforming field, and of the data."""
    require_estimable(body)
    topology = body.domain.topology
    strengths = 2 * diffusion_sizes(body.domain, body.components[0].diffusion)
    axes = range(topology.dimension)
    parts = np.sum([_along(body, stress, field, axis, strengths) for axis in axes], axis=0)
    parts[0] += _of_bonds(body, stress, Weights(topology, topology.diameters, strengths))
    swelling = cell_rule(topology, 4).collect(
        lambda at: squares(at, stress.swelling(at) * _ring_weights(body, at)[..., 0] ** 0.5)
    )
    swelling[np.concatenate([it.dirichlet.whole_cells for it in body.components])] = 0
    parts[0] += swelling / diffusion_sizes(body.domain, body.material.schur)
    return list(parts)

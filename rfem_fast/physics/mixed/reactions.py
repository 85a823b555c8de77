"""The forces that a boundary exerts on a body: the tractions there, and those that hold it."""

from numbers import Integral
from typing import Any

import numpy as np

from ..._kernels import Array
from ...forms.integrand import data_rule
from ...mesh.regions import checked_label
from ...spaces.polynomials import sum_by
from ...spaces.quadrature.sampling import Samples, facet_rule_at
from ...spaces.vectors.space import VectorSpace
from ...sparse.numbering import inverse_permutation
from .body import BoundBody
from .bonds import Bonds
from .stress import Stress


def _weighted_normals(at: Samples, stress: Stress) -> Array:
    weights = at.rule.weights * (at.circumferences() if stress.material.on_ring else 1)
    return at.area_normals() * weights[..., None]


def _on_walls(
    space: VectorSpace, stress: Stress, nodal: Array | None
) -> tuple[Array, Array | None]:
    """The force on each wall facet, and what that leaves of the `nodal` reactions.

    As for Dirichlet facets, each takes its own estimate, and they share only what is left. The
    equations have the pressure's part as a term, so that is not among the nodal reactions.
    """
    sliding, scalar, dimension = space.sliding, space.scalar, len(space.components)
    assert sliding is not None
    inside = (rule := data_rule(scalar, on_facets=True)).just_inside()
    basis = scalar.element.values(rule.points[0])[:, scalar.element.facet_nodes[0]].T
    nodes = scalar.element.trace.nodes
    at_nodes = facet_rule_at(scalar.topology, nodes, np.ones(len(nodes)))
    pressure = stress.pressure.on(at_nodes)

    def integrate(at: Samples) -> Array:
        tensors = stress(inside.at(at.items))[..., :dimension, :dimension]
        normals = at.unit_normals()
        pulls = ((tensors @ normals[..., None])[..., 0] * normals).sum(axis=2)
        weighted = _weighted_normals(at, stress)
        own, pushes = basis @ (pulls[..., None] * weighted), pressure.values(at_nodes.at(at.items))
        return np.stack([own, own + pushes[..., None] * (basis @ weighted)], axis=1)

    estimates, claimed = np.moveaxis(rule.collect(integrate, sliding.half_facets), 1, 0)
    if nodal is None:
        return estimates.sum(axis=1), None
    surfaces, nodal = sliding.surfaces, nodal.copy()
    left = nodal[sliding.nodes] - sum_by(
        sliding.owners[surfaces.ravel()], claimed.reshape(-1, dimension)
    )
    pushes = sliding.pushes(left)
    left -= sum_by(sliding.owners, pushes)
    pushes += (left * sliding.is_free / np.bincount(sliding.owners)[:, None])[sliding.owners]
    nodal[sliding.nodes] = left * ~sliding.is_free
    sizes = rule.collect(Samples.measures, sliding.half_facets).repeat(len(basis))
    shares = sizes.reshape(surfaces.shape) / np.bincount(surfaces.ravel(), sizes)[surfaces]
    return (estimates + shares[..., None] * pushes[surfaces]).sum(axis=1), nodal


class Reactions:
    """`nodal_reactions` (nodes, d) is the residual of the equations, if a function solves any.

    `pulls` are further forces, for each component by its outlets.
    """

    def __init__(
        self,
        body: BoundBody,
        space: VectorSpace,
        stress: Stress,
        nodal_reactions: Array | None,
        pulls: list[Array],
        bonds: Bonds,
    ) -> None:
        self._domain, scalar = body.domain, space.scalar
        rule = data_rule(scalar, on_facets=True)
        half_facets = body.domain.topology.boundary_half_facets
        dimension = body.domain.dimension
        self._applied = np.zeros((len(half_facets), dimension))
        for facets, field in body.tractions:
            self._applied[facets] += rule.collect(
                lambda at, field=field: (field(at) * at.weights()[..., None]).sum(axis=1),  # type: ignore[misc]
                half_facets[facets],
            ).reshape(-1, dimension)
        outlets = inverse_permutation(half_facets, len(body.domain.topology.partners))
        for bond in bonds.terms:
            forces = (bonds.tractions(bond, stress) * bond.weights[..., None]).sum(axis=1)
            np.add.at(self._applied, outlets[bond.interface.half_facets], [forces, -forces])
        self._walls = np.zeros_like(self._applied)
        if space.sliding is not None:
            self._walls[body.walls], nodal_reactions = _on_walls(space, stress, nodal_reactions)
        self._constrained, self._inside = [], [part.stated.inside for part in body.components]
        for axis, (part, constrained) in enumerate(
            zip(body.components, space.components, strict=True)
        ):

            def traction(at: Samples, inside: Samples, axis: int = axis) -> Array:
                rows = stress(inside)[:, :, axis, :dimension]
                return (rows * _weighted_normals(at, stress)).sum(axis=2)

            dirichlet, forces = part.dirichlet, np.zeros(part.dirichlet.outlet_count)
            residuals = (
                None if nodal_reactions is None else nodal_reactions[constrained.fixed, axis]
            )
            forces[dirichlet.outlets] = dirichlet.reactions(constrained, traction, residuals)
            forces[dirichlet.outlets] += pulls[axis] if pulls and residuals is not None else 0.0
            self._constrained.append(own := np.zeros_like(forces))
            own[part.stated.own] = forces[part.stated.own]
        is_ghost = ~scalar.topology.sharing.owns(half_facets // scalar.topology.sides)
        self._applied[is_ghost] = self._walls[is_ghost] = 0

    def on(self, where: Any) -> Array:
        """With no `where`, the force of all that holds the body."""
        return self._domain.ranks.totals(self._on_own(where))

    def _on_own(self, where: Any) -> Array:
        if where is None:
            return self._walls.sum(axis=0) + [forces.sum() for forces in self._constrained]
        if isinstance(where, str | Integral) and any(where in table for table in self._inside):
            pairs = zip(self._constrained, self._inside, strict=True)
            return np.array([it[table.get(checked_label(where), [])].sum() for it, table in pairs])
        facets = self._domain.select_boundary(where)
        return (self._applied + self._walls)[facets].sum(axis=0) + [
            forces[facets].sum() for forces in self._constrained
        ]

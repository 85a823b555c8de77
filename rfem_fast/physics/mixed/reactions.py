"""The forces that a boundary exerts on a body: the tractions there, and those that hold it."""

from numbers import Integral
from typing import Any

import numpy as np

from ..._kernels import Array
from ...forms.integrand import data_rule
from ...mesh.regions import checked_label
from ...spaces.quadrature.sampling import Samples
from ...spaces.vectors.space import VectorSpace
from .body import BoundBody
from .stress import Stress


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
            )
        self._constrained, self._inside = [], [part.stated.inside for part in body.components]
        for axis, (part, constrained) in enumerate(
            zip(body.components, space.components, strict=True)
        ):

            def traction(at: Samples, inside: Samples, axis: int = axis) -> Array:
                rows = stress(inside)[:, :, axis, :dimension]
                return (rows * at.area_normals()).sum(axis=2) * rule.weights

            dirichlet, forces = part.dirichlet, np.zeros(part.dirichlet.outlet_count)
            residuals = (
                None if nodal_reactions is None else nodal_reactions[constrained.fixed, axis]
            )
            forces[dirichlet.outlets] = dirichlet.reactions(constrained, traction, residuals)
            forces[dirichlet.outlets] += pulls[axis] if pulls and residuals is not None else 0.0
            self._constrained.append(forces)

    def on(self, where: Any) -> Array:
        """With no `where`, the force of all that holds the body."""
        if where is None:
            return np.array([forces.sum() for forces in self._constrained])
        if isinstance(where, str | Integral) and any(where in table for table in self._inside):
            pairs = zip(self._constrained, self._inside, strict=True)
            return np.array([it[table.get(checked_label(where), [])].sum() for it, table in pairs])
        facets = self._domain.select_boundary(where)
        return self._applied[facets].sum(axis=0) + [
            forces[facets].sum() for forces in self._constrained
        ]

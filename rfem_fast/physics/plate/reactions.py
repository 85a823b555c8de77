"""The forces that supports exert on a plate: the residual at its constrained values."""

import math
from typing import Any

import numpy as np

from ..._kernels import Array
from ...sparse.cellwise.local import LocalMap
from .bending import BoundPlate
from .supports import listed, region


class Reactions:
    """A column bears the force at its vertex. Elsewhere supported sides share it by their lengths.

    `pulls` are further forces, at the supported half-facets and at the vertices.
    """

    def __init__(
        self, plate: BoundPlate, values: Array, forces: Array, pulls: tuple[Array, Array]
    ) -> None:
        self._domain, self._supports = plate.domain, (supports := plate.supports)
        space, points = plate.space, plate.space.topology.points
        bend = LocalMap(space.cell_unknowns, plate.bending.roots, space.size)
        nodal_reactions = bend.transposed(bend(values)) - forces
        self.is_constrained = plate.frames.is_constrained[:, 0]
        ends = supports.ends(supports.half_facets)
        own = (
            np.where(self.is_constrained, nodal_reactions[space.at_vertices()[:, 0]], 0) + pulls[1]
        )
        self.at_vertices = own + np.bincount(ends.ravel(), pulls[0].repeat(2) / 2, len(own))
        lengths = np.linalg.norm(points[ends[:, 1]] - points[ends[:, 0]], axis=1)
        lengths[space.topology.partners[supports.half_facets] >= 0] /= (
            2  # Such a side has two half-facets.
        )
        shares = lengths[:, None] / np.bincount(ends.ravel(), lengths.repeat(2))[ends]
        self._of_ends = np.where(supports.of_vertex[ends], 0, shares * self.at_vertices[ends])

    def on(self, where: Any) -> float:
        if where is None:
            return math.fsum(self.at_vertices)
        is_chosen = np.zeros(len(self.at_vertices), dtype=bool)
        half_facets = self._supports.half_facets
        has_side = np.zeros(len(half_facets), dtype=bool)
        for part in (region(self._domain, each) for each in listed(where)):
            is_chosen[part.vertices] = True
            has_side |= np.isin(half_facets, part.half_facets)
        counts = has_side[:, None] & ~is_chosen[self._supports.ends(half_facets)]
        return math.fsum(self.at_vertices[is_chosen]) + math.fsum(self._of_ends[counts])

"""The forces that supports exert on a plate: what its equations lack at the held values."""

import math
from typing import Any

import numpy as np

from ..._kernels import Array
from ...sparse.cellwise.local import LocalMap
from .bending import BoundPlate
from .supports import listed, region


class Reactions:
    """A column bears the force at its vertex. Elsewhere the held sides share it by their lengths.

    `pulls` are further forces, at the held slots and at the vertices.
    """

    def __init__(
        self, plate: BoundPlate, values: Array, forces: Array, pulls: tuple[Array, Array]
    ) -> None:
        self._domain, self._supports = plate.domain, (supports := plate.supports)
        space, points = plate.space, plate.space.topology.points
        bend = LocalMap(space.cell_unknowns, plate.bending.roots, space.size)
        nodal_reactions = bend.transposed(bend(values)) - forces
        self.is_held, ends = plate.frames.is_held[:, 0], supports.ends(supports.slots)
        own = np.where(self.is_held, nodal_reactions[space.at_vertices()[:, 0]], 0) + pulls[1]
        self.at_vertices = own + np.bincount(ends.ravel(), pulls[0].repeat(2) / 2, len(own))
        lengths = np.linalg.norm(points[ends[:, 1]] - points[ends[:, 0]], axis=1)
        lengths[space.topology.partners[supports.slots] >= 0] /= 2  # Such a side has two slots.
        shares = lengths[:, None] / np.bincount(ends.ravel(), lengths.repeat(2))[ends]
        self._of_ends = np.where(supports.of_vertex[ends], 0, shares * self.at_vertices[ends])

    def on(self, where: Any) -> float:
        if where is None:
            return math.fsum(self.at_vertices)
        is_chosen, slots = np.zeros(len(self.at_vertices), dtype=bool), self._supports.slots
        has_side = np.zeros(len(slots), dtype=bool)
        for part in (region(self._domain, each) for each in listed(where)):
            is_chosen[part.vertices] = True
            has_side |= np.isin(slots, part.slots)
        counts = has_side[:, None] & ~is_chosen[self._supports.ends(slots)]
        return math.fsum(self.at_vertices[is_chosen]) + math.fsum(self._of_ends[counts])

"""S = JᵀJ, for the weighted jumps J of the value and of the normal slope at Gauss points."""

import numpy as np

from ..._kernels import Array, map_chunks, vector_kernel
from ...mesh.cell_types import LINE
from ...physics.plate.bending import BoundPlate
from ...physics.plate.frames import supported_line
from ...physics.plate.supports import CLAMPED
from ...spaces.hct.element import UP_TO_SLOPES, polynomials
from ...spaces.hct.shapes import turned, unit
from ...spaces.hct.space import measured
from ...spaces.quadrature.reference import quadrature
from ...spaces.quadrature.sampling import facet_rule_at
from ...sparse.cellwise.local import LocalMap
from ...sparse.triplets import assemble_vector
from .penalty import PlatePenalty

_SIDES_PER_CHUNK = 2048


@vector_kernel
def _add_own_squares(columns: Array, rows: Array, blocks: Array) -> None:
    width = blocks.shape[1]
    for item in range(len(rows)):
        for first in range(0, 2 * width if columns[item, width] >= 0 else width, width):
            cell = columns[item, first] // width
            for row in range(rows.shape[1]):
                for i in range(width):
                    for j in range(width):
                        blocks[cell, i, j] += (
                            rows[item, row, first + i] * rows[item, row, first + j]
                        )


class Jumps:
    """An item of `map` is an interior side, a supported one or a cell at a column, in that order.

    Its rows are the values and then the slopes. Its columns are those of a cell and its neighbour.
    """

    def __init__(self, plate: BoundPlate, degree: int, penalty: PlatePenalty) -> None:
        self._plate, self._penalty, self._element = plate, penalty, polynomials(degree)
        shares, self._weights = quadrature(LINE, 2 * degree)
        topology, width, self._shares = plate.space.topology, len(self._element), shares[:, 0]
        inner, self._constrained = topology.interior_half_facets, plate.supports.half_facets
        self._pins = np.flatnonzero(plate.supports.of_vertex[topology.cells])
        cells = np.full(
            (len(inner) + len(self._constrained) + len(self._pins), 2), -1, dtype=np.int32
        )
        cells[:, 0] = np.concatenate([inner, self._constrained, self._pins]) // 3
        cells[: len(inner), 1] = topology.partners[inner] // 3
        columns = width * cells[..., None] + np.arange(width, dtype=np.int32)
        blocks = np.zeros((len(cells), 2 * len(shares), 2 * width))
        points = facet_rule_at(plate.shapes.straight, shares, self._weights).points
        table = self._element.jets(np.tile(points, (1, 2, 1)), UP_TO_SLOPES)

        def fill(chunk: Array) -> None:
            blocks[chunk] = self._between_cells(inner[chunk], table)

        map_chunks(fill, len(inner), _SIDES_PER_CHUNK)
        self._first_supported, first_pin = len(inner), len(inner) + len(self._constrained)
        blocks[len(inner) : first_pin, :, :width] = self._at_supports()
        pins = np.sqrt(penalty.on_sides(self._pins)[0])
        blocks[np.arange(first_pin, len(blocks)), 0, self._pins % 3] = pins
        columns = np.maximum(columns, -1).reshape(len(cells), -1)
        self.map = LocalMap(columns, blocks, width * len(topology.cells))

    def _gauges(self, half_facets: Array, tangents: Array, on_slopes: Array | bool = True) -> Array:
        """For reference tangents (n, q or 1, 2)."""
        normals = turned(unit(self._plate.shapes.physical(half_facets // 3, tangents)))
        values, slopes = (np.outer(it, self._weights) for it in self._penalty.on_sides(half_facets))
        gauges = np.zeros((len(half_facets), 2, len(self._weights), 3))
        gauges[:, 0, :, 0] = np.sqrt(values)
        gauges[:, 1, :, 1:] = np.sqrt(slopes * on_slopes)[..., None] * normals
        return gauges.reshape(len(half_facets), 2 * len(self._weights), 3)

    def _between_cells(self, half_facets: Array, table: Array) -> Array:
        shapes, topology = self._plate.shapes, self._plate.space.topology
        gauges = self._gauges(half_facets, shapes.along(half_facets, np.zeros(1))[1])
        own, other = (
            measured(table[topology.views[side]], shapes.inverses[side // 3], gauges)
            for side in (half_facets, topology.partners[half_facets])
        )
        return np.concatenate([own, -other], axis=2)

    def _at_supports(self) -> Array:
        plate, half_facets = self._plate, self._constrained
        local, tangents = supported_line(
            plate.shapes, plate.supports, plate.frames, half_facets, self._shares
        )
        gauges = self._gauges(
            half_facets, tangents, plate.supports.of_half_facet[half_facets, None] == CLAMPED
        )
        table = self._element.jets(np.tile(local, (1, 2, 1)), UP_TO_SLOPES)
        return measured(table, plate.shapes.inverses[half_facets // 3], gauges)

    def diagonal(self) -> Array:
        squares = np.einsum("nak,nak->nk", self.map.blocks, self.map.blocks)
        return assemble_vector(self.map.columns, squares, self.map.shape[1])

    def on_cells(self) -> tuple[Array, Array]:
        """The diagonal blocks of S, and each cell's least stiffness against a jump of its value."""
        topology, width = self._plate.space.topology, len(self._element)
        blocks = np.zeros((len(topology.cells), width, width))
        _add_own_squares(self.map.columns, self.map.blocks, blocks)
        half_facets = np.arange(len(topology.partners), dtype=np.int32)
        return blocks, self._penalty.on_sides(half_facets)[0].reshape(-1, 3).min(axis=1)

    def pulls(self, x: Array) -> tuple[Array, Array]:
        """The forces that S exerts on the plate: by supported half-facet, and by vertex."""
        topology, first = self._plate.space.topology, self._first_supported
        outer = LocalMap(self.map.columns[first:], self.map.blocks[first:], len(x))
        lifted = outer(np.ones(len(x))).reshape(outer.blocks.shape[:2])[:, : len(self._weights)]
        jumps = outer(x).reshape(outer.blocks.shape[:2])[:, : len(self._weights)]
        forces, pins = np.split(-(lifted * jumps).sum(axis=1), [len(self._constrained)])
        return forces, np.bincount(topology.cells.ravel()[self._pins], pins, len(topology.points))

"""The Hsieh–Clough–Tocher space: a value and two slopes at each vertex, and one across each side.

A cell lists its unknowns corner by corner, and then side by side. Its function is a sum of the
reference basis, whose *coefficients* are the three values and nine measures of bending.
"""

import numpy as np

from ..._kernels import Array, kernel, map_chunks, run_ranges
from ...mesh.cell_types import TRIANGLE
from ...mesh.ordering import number_by_first_use
from ...sparse.numbering import inverse_permutation
from .element import CORNERS, MIDPOINTS, UP_TO_SLOPES, SplitElement, clough_tocher
from .shapes import Shapes, turned, unit

UNKNOWNS = 12
_CELLS_PER_CHUNK = 2048
# Where each of a cell's unknowns is taken.
_PLACES = np.vstack([CORNERS.repeat(3, axis=0), MIDPOINTS])


@kernel
def measured(table: Array, inverses: Array, gauges: Array) -> Array:
    """For each row of `gauges` (n, rows, 3), a v + (b, c)·∇v of each function: (n, rows, k).

    `table` (n or 1, rows, k, 3) has their values and reference slopes at each row's point.
    """
    result = np.empty((len(gauges), table.shape[1], table.shape[2]))
    for item in range(len(gauges)):
        own = min(item, len(table) - 1)
        for row in range(table.shape[1]):
            a, b, c = gauges[item, row, 0], gauges[item, row, 1], gauges[item, row, 2]
            x = inverses[item, 0, 0] * b + inverses[item, 0, 1] * c
            y = inverses[item, 1, 0] * b + inverses[item, 1, 1] * c
            for k in range(table.shape[2]):
                slope = x * table[own, row, k, 1] + y * table[own, row, k, 2]
                result[item, row, k] = a * table[own, row, k, 0] + slope
    return result


@kernel
def _bending(
    start: int, stop: int, points: Array, cells: Array, axes: Array, normals: Array, out: Array
) -> None:
    """Each measure is a reference slope less that of the plane through the three values."""
    x, y = np.zeros(3), np.zeros(3)
    for cell in range(start, stop):
        for corner in range(1, 3):
            x[corner] = points[cells[cell, corner], 0] - points[cells[cell, 0], 0]
            y[corner] = points[cells[cell, corner], 1] - points[cells[cell, 0], 1]
        for corner in range(3):
            cos, sin = axes[cells[cell, corner], 0], axes[cells[cell, corner], 1]
            for towards in range(1, 3):
                row = 2 * corner + towards - 1
                out[cell, row, 3 * corner + 1] = cos * x[towards] + sin * y[towards]
                out[cell, row, 3 * corner + 2] = cos * y[towards] - sin * x[towards]
                out[cell, row, 3 * towards], out[cell, row, 0] = -1.0, 1.0
        for side in range(3):
            row, a, b = 6 + side, (side + 1) % 3, (side + 2) % 3
            tx, ty = x[b] - x[a], y[b] - y[a]
            mx, my = x[side] - (x[a] + x[b]) / 2, y[side] - (y[a] + y[b]) / 2
            # The median leans along the side, where the slope is that of the side's own cubic.
            lean = (mx * tx + my * ty) / (tx * tx + ty * ty)
            out[cell, row, 9 + side] = mx * normals[cell, side, 0] + my * normals[cell, side, 1]
            out[cell, row, 3 * side] = -1.0
            out[cell, row, 3 * a], out[cell, row, 3 * b] = 0.5 - 1.5 * lean, 0.5 + 1.5 * lean
            for end in (a, b):
                cos, sin = axes[cells[cell, end], 0], axes[cells[cell, end], 1]
                out[cell, row, 3 * end + 1] = -lean / 4 * (cos * tx + sin * ty)
                out[cell, row, 3 * end + 2] = -lean / 4 * (cos * ty - sin * tx)


class CloughTocherSpace:
    """A vertex has its first slope along its row of `axes`, and its second to the left of that.

    A side's slope is to the left of the way from its lower vertex to its higher one.
    """

    def __init__(self, shapes: Shapes, axes: Array) -> None:
        self.shapes, self.topology, self.axes = shapes, shapes.topology, axes
        topology, cells = self.topology, self.topology.cells
        half_facets = np.arange(len(topology.partners), dtype=np.int32)
        sides = np.where(
            topology.partners < 0, half_facets, np.minimum(half_facets, topology.partners)
        )
        at_corners = (3 * cells[:, :, None] + np.arange(3, dtype=np.int32)).reshape(-1, 9)
        self.cell_unknowns = np.hstack([at_corners, 3 * len(axes) + sides.reshape(-1, 3)])
        self.size = len(number_by_first_use(self.cell_unknowns, 3 * len(axes) + len(half_facets)))
        ends = np.sort(cells[:, TRIANGLE.facets], axis=2)
        self._normals = turned(unit(topology.points[ends[..., 1]] - topology.points[ends[..., 0]]))
        # Shape (cells, 9, 12): the measures of bending, from a cell's unknowns.
        self.bending = np.zeros((len(cells), 9, UNKNOWNS))
        operands = (topology.points, cells, axes, self._normals, self.bending)
        run_ranges(_bending, len(cells), *operands, work=self.bending.size)
        if len(curved := shapes.curved_cells):
            self.bending[curved] = np.linalg.inv(self._on_curves(clough_tocher()))[:, 3:]

    def _gauges(self, cells: Array) -> Array:
        gauges, axes = np.zeros((len(cells), UNKNOWNS, 3)), self.axes[self.topology.cells[cells]]
        gauges[:, 0:9:3, 0], gauges[:, 9:, 1:] = 1, self._normals[cells]
        gauges[:, 1:9:3, 1:], gauges[:, 2:9:3, 1:] = axes, turned(axes)
        return gauges

    def _on_curves(self, element: SplitElement) -> Array:
        """A curved side has its slope at the curve's own midpoint, where a clamp holds it."""
        shapes, cells = self.shapes, self.shapes.curved_cells
        places = np.tile(_PLACES, (len(cells), 1, 1))
        half_facets = (3 * cells[:, None] + np.arange(3)).ravel()
        places[:, 9:] = shapes.along(half_facets, np.array([0.5]))[0].reshape(-1, 3, 2)
        table = element.jets(places, UP_TO_SLOPES)
        return measured(table, shapes.inverses[cells], self._gauges(cells))

    def unknowns_of(self, element: SplitElement) -> Array:
        """Shape (cells, 12, k): what each of the element's functions has for a cell's unknowns."""
        shapes, table = self.shapes, element.jets(_PLACES[None], UP_TO_SLOPES)
        result = np.empty((len(self.cell_unknowns), UNKNOWNS, len(element)))

        def fill(cells: Array) -> None:
            result[cells] = measured(table, shapes.inverses[cells], self._gauges(cells))

        map_chunks(fill, len(result), _CELLS_PER_CHUNK)
        if len(shapes.curved_cells):
            result[shapes.curved_cells] = self._on_curves(element)
        return result

    def coefficients(self, values: Array) -> Array:
        """Shape (cells, 12), from all unknowns."""
        own = values[self.cell_unknowns]
        return np.hstack([own[:, 0:9:3], np.einsum("nab,nb->na", self.bending, own)])

    def on_unknowns(self, rows: Array, cells: Array | slice = slice(None)) -> Array:
        """Rows (n or 1, m, 12) that act on these cells' coefficients, made to act on unknowns."""
        result = rows[..., 3:] @ self.bending[cells]
        result[..., 0:9:3] += rows[..., :3]
        return result

    def at_vertices(self) -> Array:
        """Shape (vertices, 3): the unknowns of each."""
        table = np.empty((len(self.axes), 3), dtype=np.int32)
        table[self.topology.cells] = self.cell_unknowns[:, :9].reshape(-1, 3, 3)
        return table

    def across(self, half_facets: Array) -> Array:
        return self.cell_unknowns[half_facets // 3, 9 + half_facets % 3]

    def user_places(self) -> Array:
        """Each unknown's place, with the vertices in the user's order and then the facets."""
        vertices = self.at_vertices()[np.argsort(self.topology.user_points)].ravel()
        return inverse_permutation(
            np.append(vertices, self.across(self.topology.facet_half_facets()))
        )

    def quadratics(self) -> Array:
        """Shape (unknowns, 6): those of 1, x, y, x², y² and xy, about the middle of the mesh."""
        points, vertices = (
            self.topology.points - self.topology.points.mean(axis=0),
            self.at_vertices(),
        )
        places, slopes = np.empty((self.size, 2)), np.zeros((self.size, 2))
        sides = self.cell_unknowns[:, 9:]
        places[vertices] = points[:, None]
        places[sides] = points[self.topology.cells[:, TRIANGLE.facets]].mean(axis=2)
        slopes[vertices[:, 1]], slopes[vertices[:, 2]] = self.axes, turned(self.axes)
        slopes[sides] = self._normals
        (x, y), (a, b), one = places.T, slopes.T, 1.0 * ~slopes.any(axis=1)
        lines = one * x + a, one * y + b
        squares = x * (lines[0] + a), y * (lines[1] + b), y * lines[0] + x * b
        return np.column_stack([one, *lines, *squares])

    def nodes(self) -> Array:
        """Rising labels, which are equal for the unknowns of one vertex."""
        labels, vertices = np.arange(self.size), self.at_vertices()
        labels[vertices] = vertices[:, :1]
        return labels

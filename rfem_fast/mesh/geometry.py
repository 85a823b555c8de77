"""The map from the reference cell to each cell: points, Jacobians, sizes.

`views` picks a table for each listed cell, so the same kernels serve points inside cells (one
table) and on facets (one table for each view of a facet).
"""

import numpy as np

from .._kernels import Array, inline_kernel, kernel
from ..sparse.intrinsics import scratch


@inline_kernel
def _edges(points: Array, cells: Array, cell: int, axis: int) -> tuple[float, float, float]:
    """Derivatives of one coordinate on a simplex; the third is meaningless in two dimensions."""
    origin, last = points[np.uint32(cells[cell, 0]), axis], cells.shape[1] - 1
    return (
        points[np.uint32(cells[cell, 1]), axis] - origin,
        points[np.uint32(cells[cell, 2]), axis] - origin,
        points[np.uint32(cells[cell, last]), axis] - origin,
    )


@inline_kernel
def _derivatives(
    points: Array, cells: Array, cell: int, axis: int, gradients: Array, view: int, point: int
) -> tuple[float, float, float]:
    """The same on a box."""
    last = gradients.shape[3] - 1
    first = second = third = 0.0
    # Differences keep small cells accurate far from the origin.
    origin = points[cells[cell, 0], axis]
    for corner in range(1, cells.shape[1]):
        offset = points[cells[cell, corner], axis] - origin
        first += offset * gradients[view, point, corner, 0]
        second += offset * gradients[view, point, corner, 1]
        third += offset * gradients[view, point, corner, last]
    return first, second, third


@kernel
def jacobians(
    points: Array, cells: Array, chunk: Array, views: Array, gradients: Array
) -> tuple[Array, Array]:
    """Inverse Jacobians ∂ξ_a/∂x_b, of shape (n, q, d, d), and signed determinants (n, q)."""
    dimension, count = points.shape[1], gradients.shape[1]
    inverses = np.empty((len(chunk), count, dimension, dimension))
    determinants, a, b, c = np.empty((len(chunk), count)), scratch(), scratch(), scratch()
    for item in range(len(chunk)):
        cell, view = chunk[item], views[item]
        for point in range(count):
            for row in range(3):
                axis = min(row, dimension - 1)
                if cells.shape[1] == dimension + 1:
                    found = _edges(points, cells, cell, axis)
                else:
                    found = _derivatives(points, cells, cell, axis, gradients, view, point)
                a[row], b[row], c[row] = found
            xa, xb, xc, ya, yb, yc = a[0], b[0], c[0], a[1], b[1], c[1]
            za, zb, zc = a[2], b[2], c[2]
            if dimension == 2:
                determinant = xa * yb - xb * ya
                scale = 1 / determinant
                inverses[item, point, 0, 0] = yb * scale
                inverses[item, point, 0, 1] = -xb * scale
                inverses[item, point, 1, 0] = -ya * scale
                inverses[item, point, 1, 1] = xa * scale
            else:
                minor_a, minor_b, minor_c = yb * zc - yc * zb, yc * za - ya * zc, ya * zb - yb * za
                determinant = xa * minor_a + xb * minor_b + xc * minor_c
                scale = 1 / determinant
                inverses[item, point, 0, 0] = minor_a * scale
                inverses[item, point, 0, 1] = (xc * zb - xb * zc) * scale
                inverses[item, point, 0, 2] = (xb * yc - xc * yb) * scale
                inverses[item, point, 1, 0] = minor_b * scale
                inverses[item, point, 1, 1] = (xa * zc - xc * za) * scale
                inverses[item, point, 1, 2] = (xc * ya - xa * yc) * scale
                inverses[item, point, 2, 0] = minor_c * scale
                inverses[item, point, 2, 1] = (xb * za - xa * zb) * scale
                inverses[item, point, 2, 2] = (xa * yb - xb * ya) * scale
            determinants[item, point] = determinant
    return inverses, determinants


@kernel
def mapped_points(points: Array, cells: Array, chunk: Array, views: Array, shapes: Array) -> Array:
    """Physical coordinates of tabulated reference points: shape (d, n, q)."""
    mapped = np.empty((points.shape[1], len(chunk), shapes.shape[1]))
    for item in range(len(chunk)):
        cell, view = chunk[item], views[item]
        for axis in range(points.shape[1]):
            origin = points[cells[cell, 0], axis]
            for point in range(shapes.shape[1]):
                offset = 0.0
                for corner in range(1, cells.shape[1]):
                    step = points[cells[cell, corner], axis] - origin
                    offset += shapes[view, point, corner] * step
                mapped[axis, item, point] = origin + offset
    return mapped


@kernel
def area_normals(inverses: Array, determinants: Array, views: Array, normals: Array) -> Array:
    """Outward normals scaled by the surface element, from the reference ones: shape (n, q, d)."""
    count, points, dimension = inverses.shape[:3]
    scaled = np.empty((count, points, dimension))
    for item in range(count):
        for point in range(points):
            for axis in range(dimension):
                total = 0.0
                for along in range(dimension):
                    total += inverses[item, point, along, axis] * normals[views[item], along]
                scaled[item, point, axis] = total * abs(determinants[item, point])
    return scaled


@kernel
def facet_measures(points: Array, cells: Array, facets: Array, half_facets: Array) -> Array:
    """Lengths or areas. Those of quadrilaterals are exact if they are plane."""
    sides, last = np.uint32(len(facets)), facets.shape[1] - 1
    result = np.empty(len(half_facets))
    for item in range(len(half_facets)):
        cell, side = np.uint32(half_facets[item]) // sides, np.uint32(half_facets[item]) % sides
        a, b = np.uint32(cells[cell, facets[side, 0]]), np.uint32(cells[cell, facets[side, 1]])
        if points.shape[1] == 2:
            square = (points[a, 0] - points[b, 0]) ** 2 + (points[a, 1] - points[b, 1]) ** 2
        else:  # Half the cross product of the diagonals. A triangle's last corner counts twice.
            c, d = (
                np.uint32(cells[cell, facets[side, 2]]),
                np.uint32(cells[cell, facets[side, last]]),
            )
            square = 0.0
            for i in range(3):
                j = (i + 1) % 3
                cross = (points[c, i] - points[a, i]) * (points[d, j] - points[b, j])
                cross -= (points[c, j] - points[a, j]) * (points[d, i] - points[b, i])
                square += cross * cross / 4
        result[item] = np.sqrt(square)
    return result


@kernel
def diameters(start: int, stop: int, points: Array, cells: Array, result: Array) -> None:
    for cell in range(start, stop):
        longest = 0.0
        for corner in range(1, cells.shape[1]):
            for other in range(corner):
                one, two = np.uint32(cells[cell, corner]), np.uint32(cells[cell, other])
                squared = (points[one, 0] - points[two, 0]) ** 2 + (
                    points[one, 1] - points[two, 1]
                ) ** 2
                if points.shape[1] == 3:
                    squared += (points[one, 2] - points[two, 2]) ** 2
                longest = max(longest, squared)
        result[cell] = np.sqrt(longest)

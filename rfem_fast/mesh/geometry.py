"""The map from the reference cell to each cell: points, Jacobians, sizes.

`views` picks a table for each listed cell, so the same kernels serve points inside cells (one
table) and on facets (one table for each view of a facet).
"""

import numpy as np

from .._kernels import Array, kernel
from ..sparse.intrinsics import scratch


@kernel
def jacobians(
    points: Array, cells: Array, chunk: Array, views: Array, gradients: Array
) -> tuple[Array, Array]:
    """Inverse Jacobians ∂ξ_a/∂x_b, of shape (n, q, d, d), and signed determinants (n, q)."""
    dimension, count = points.shape[1], gradients.shape[1]
    inverses = np.empty((len(chunk), count, dimension, dimension))
    determinants, x, y, z = np.empty((len(chunk), count)), scratch(), scratch(), scratch()
    corners, last = cells.shape[1], np.uint32(dimension - 1)
    for item in range(len(chunk)):
        cell, view = np.uint32(chunk[item]), np.uint32(views[item])
        origin = np.uint32(cells[cell, 0])
        # Differences keep small cells accurate far from the origin.
        for corner in range(1, corners):
            vertex = np.uint32(cells[cell, corner])
            x[corner] = points[vertex, 0] - points[origin, 0]
            y[corner] = points[vertex, 1] - points[origin, 1]
            z[corner] = points[vertex, last] - points[origin, last]
        for point in range(count):
            xa, xb, xc, ya, yb, yc = x[1], x[2], x[corners - 1], y[1], y[2], y[corners - 1]
            za, zb, zc = z[1], z[2], z[corners - 1]
            if corners > dimension + 1:
                xa = xb = xc = ya = yb = yc = za = zb = zc = 0.0
                for corner in range(1, corners):
                    at = np.uint32(corner)
                    a, b = gradients[view, point, at, 0], gradients[view, point, at, 1]
                    c = gradients[view, point, at, last]
                    xa, xb, xc = xa + x[at] * a, xb + x[at] * b, xc + x[at] * c
                    ya, yb, yc = ya + y[at] * a, yb + y[at] * b, yc + y[at] * c
                    za, zb, zc = za + z[at] * a, zb + z[at] * b, zc + z[at] * c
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
def are_parallelepipeds(points: Array, cells: Array, signs: Array) -> bool:
    """Whether each row of `signs` combines the corners of every box to zero, up to rounding."""
    for cell in range(len(cells)):
        for axis in range(points.shape[1]):
            origin = points[cells[cell, 0], axis]
            for row in range(len(signs)):
                total = size = 0.0
                for corner in range(1, cells.shape[1]):
                    offset = points[cells[cell, corner], axis] - origin
                    total, size = total + signs[row, corner] * offset, max(size, abs(offset))
                if abs(total) > 1e-12 * size:
                    return False
    return True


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

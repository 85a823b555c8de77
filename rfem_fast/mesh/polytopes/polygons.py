"""Cut polygons into triangles, for the recovered space."""

import numpy as np
from numpy.typing import ArrayLike

from ..._errors import MeshError, describe_point
from ..._kernels import Array, inline_kernel, kernel
from ..checks.arrays import checked_tables
from ..construction import checked_domain
from ..plane import flatten
from .domain import PolytopicDomain
from .groups import VertexLists


@inline_kernel
def _turn(points: Array, a: int, b: int, c: int) -> float:
    """Twice the signed area of a triangle."""
    across = (points[b, 0] - points[a, 0]) * (points[c, 1] - points[a, 1])
    return across - (points[b, 1] - points[a, 1]) * (points[c, 0] - points[a, 0])


@inline_kernel
def _squared(points: Array, a: int, b: int) -> float:
    return (points[b, 0] - points[a, 0]) ** 2 + (points[b, 1] - points[a, 1]) ** 2


@kernel
def _crosses_itself(points: Array, ring: Array) -> bool:
    for first in range(len(ring)):
        a, b = ring[first], ring[(first + 1) % len(ring)]
        for second in range(first):
            c, d = ring[second], ring[second + 1]
            if a == c:
                return True
            noise = -1e-20 * (_squared(points, a, b) + _squared(points, c, d)) ** 2
            if _turn(points, a, b, c) * _turn(points, a, b, d) < noise and (
                _turn(points, c, d, a) * _turn(points, c, d, b) < noise
            ):
                return True
    return False


@kernel
def _clip_ears(points: Array, ring: Array, sign: float, triangles: Array) -> bool:
    """Cut off the best-shaped ear, again and again. Overwrites `ring`."""
    for left in range(len(ring), 2, -1):
        best, best_quality = -1, 1e-12
        for tip in range(left):
            a, b, c = ring[(tip - 1) % left], ring[tip], ring[(tip + 1) % left]
            area = sign * _turn(points, a, b, c)
            quality = area / (
                _squared(points, a, b) + _squared(points, b, c) + _squared(points, c, a)
            )
            for other in ring[:left]:
                if quality > best_quality and other not in (a, b, c):
                    depth = min(
                        sign * _turn(points, a, b, other), sign * _turn(points, b, c, other)
                    )
                    if min(depth, sign * _turn(points, c, a, other)) > -1e-6 * area:
                        quality = 0.0
            if quality > best_quality:
                best, best_quality = tip, quality
        if best < 0:
            return False
        for corner in range(3):
            triangles[left - 3, corner] = ring[(best - 1 + corner) % left]
        for place in range(best, left - 1):
            ring[place] = ring[place + 1]
    return True


@kernel
def _triangulate(
    points: Array, used: int, starts: Array, vertices: Array, triangles: Array, labels: Array
) -> tuple[int, int, int]:
    """Returns the counts of points and triangles, and a polygon that is not simple or -1."""
    count = 0
    for polygon in range(len(starts) - 1):
        ring = vertices[starts[polygon] : starts[polygon + 1]].copy()
        size, first = len(ring), ring[0]
        area = x = y = 0.0
        for side in range(1, size - 1):
            a, b = ring[side], ring[side + 1]
            part = _turn(points, first, a, b)
            area += part
            x += part * (points[a, 0] + points[b, 0] - 2 * points[first, 0]) / 3
            y += part * (points[a, 1] + points[b, 1] - 2 * points[first, 1]) / 3
        if area == 0 or _crosses_itself(points, ring):
            return used, count, polygon
        points[used, 0], points[used, 1] = points[first, 0] + x / area, points[first, 1] + y / area
        # A fan about the centroid has no large angles, if that is well clear of every side.
        perimeter, clearance = 0.0, np.inf
        for side in range(size):
            a, b = ring[side], ring[(side + 1) % size]
            length = np.sqrt(_squared(points, a, b))
            perimeter += length
            clearance = min(clearance, np.sign(area) * _turn(points, np.int32(used), a, b) / length)
        pieces = size if size > 3 and clearance > 0.25 * abs(area) / perimeter else size - 2
        if pieces == size:
            for side in range(size):
                triangles[count + side, 0], triangles[count + side, 1] = used, ring[side]
                triangles[count + side, 2] = ring[(side + 1) % size]
            used += 1
        elif not _clip_ears(points, ring, np.sign(area), triangles[count:]):
            return used, count, polygon
        labels[count : count + pieces] = polygon
        count += pieces
    return used, count, -1


def from_outlines(
    points: ArrayLike, starts: Array, vertices: Array, *, parts: bool = False
) -> PolytopicDomain:
    if len(starts) < 2:
        raise MeshError("the mesh has no polygons")
    if (sizes := np.diff(starts)).min() < 3:
        raise MeshError(f"polygon {sizes.argmin()} has fewer than three points")
    points, rows = checked_tables(points, vertices[:, None], sizes, "polygon")
    starts, vertices, plane = starts.astype(np.int32), rows[:, 0].copy(), None
    if points.shape[1] == 3:
        points, plane = flatten(points, vertices)
    all_points = np.vstack([points, np.empty((len(starts), 2))])
    triangles, labels = np.empty((len(vertices), 3), np.int32), np.empty(len(vertices), np.int32)
    used, count, bad = _triangulate(all_points, len(points), starts, vertices, triangles, labels)
    if bad >= 0:
        place = describe_point(points[vertices[starts[bad] : starts[bad + 1]]].mean(axis=0))
        raise MeshError(
            f"polygon {bad} at {place} is not simple: it crosses itself, repeats a point or has "
            "zero area"
        )
    fine = checked_domain(all_points[:used], triangles[:count], parts=parts)
    fine.plane = plane
    return PolytopicDomain(fine, labels[:count], VertexLists(starts, vertices), len(points))

"""The pieces in which two sets of facets overlap, as the mortar method needs them.

Each facet of the second side is projected onto those of the first that it faces, and clipped to
them, after Puso and Laursen (2004). Quadrilaterals count as two triangles.
"""

from itertools import chain
from typing import NamedTuple

import numpy as np
from scipy.sparse import csr_array

from ..._kernels import Array, kernel
from ..topology import Topology

# Facets meet across a gap of this share of their size, so files may round their points.
_SLACK = 1e-3
# Normals that differ by more belong to a corner, and not to a coarsely meshed curve: about 61°.
_SHARPEST = 0.48
# A piece with less than this share of both its facets is the rounding of a common edge.
_SLIVER = 1e-10
# A triangle that is clipped by another has at most so many corners.
_MOST_CORNERS = 6


class Overlap(NamedTuple):
    """Simplices with `corners` (n, d, d), on the first of their two `half_facets` (2, n).

    `shares` (2, n) are their parts of those facets. Those of a facet that is covered sum to 1.
    It `is_shared` if the cells on its two sides have its facets in common.
    """

    half_facets: Array
    corners: Array
    shares: Array
    is_shared: bool = False


def simplex_normals(corners: Array) -> Array:
    """Of segments or triangles (n, d, d). Their length is the ratio to the reference measure."""
    first, last = corners[:, 1] - corners[:, 0], corners[:, -1] - corners[:, 0]
    return first[:, ::-1] * [1, -1] if corners.shape[2] == 2 else np.cross(first, last)


def sharing_pairs(table: Array) -> tuple[Array, Array]:
    """All pairs of rows that have a number in common, with each row and itself."""
    starts = np.arange(0, table.size + 1, table.shape[1])
    incidence = csr_array((np.ones(table.size), table.ravel(), starts))
    return (incidence @ incidence.T).nonzero()


class _Side:
    """Facets as flat simplices. `bends` are the angles to their neighbours on a curved surface."""

    def __init__(self, topology: Topology, half_facets: Array) -> None:
        vertices = topology.half_facet_vertices(half_facets)
        if vertices.shape[1] == 4:
            half_facets = half_facets.repeat(2)
            vertices = vertices[:, [0, 1, 2, 0, 2, 3]].reshape(-1, 3)
        self.half_facets, self.corners = half_facets, topology.points[vertices]
        self.centres, normals = self.corners.mean(axis=1), simplex_normals(self.corners)
        self.measures = np.linalg.norm(normals, axis=1)
        self.radii = np.linalg.norm(self.corners - self.centres[:, None], axis=2).max(axis=1)
        inside = topology.points[topology.cells[half_facets // topology.sides]].mean(axis=1)
        signs = np.sign(((self.centres - inside) * normals).sum(axis=1))
        self.normals = normals * (signs / self.measures)[:, None]

        own, other = sharing_pairs(vertices)
        is_smooth = (self.normals[own] * self.normals[other]).sum(axis=1) > _SHARPEST
        turns = np.linalg.norm(self.normals[own] - self.normals[other], axis=1)
        self.bends = np.zeros(len(vertices))
        np.maximum.at(self.bends, own, turns * is_smooth)

    def shares(self, simplices: Array, measures: Array) -> Array:
        """On a curve the projections leave small gaps, so a facet that is nearly covered is so."""
        facets = np.unique(self.half_facets, return_inverse=True)[1]
        owners, whole = facets[simplices], np.bincount(facets, self.measures)
        covered = np.bincount(owners, measures, len(whole))
        slack = _SLACK + np.bincount(facets, self.bends) / np.bincount(facets) / 2
        return measures / np.where(covered > (1 - slack) * whole, covered, whole)[owners]


def _near_larger(larger: _Side, other: _Side) -> tuple[Array, Array]:
    """Pairs that include all that can touch, among those in which the first is no smaller."""
    from scipy.spatial import KDTree

    found = KDTree(other.centres).query_ball_point(larger.centres, 2.2 * larger.radii)
    own = np.arange(len(found)).repeat(list(map(len, found)))
    return own, np.fromiter(chain.from_iterable(found), np.int64, len(own))


def _facing_pairs(first: _Side, second: _Side) -> tuple[Array, Array]:
    (a, b), (d, c) = _near_larger(first, second), _near_larger(second, first)
    larger, smaller = first.radii[a] >= second.radii[b], first.radii[c] < second.radii[d]
    own, other = np.append(a[larger], c[smaller]), np.append(b[larger], d[smaller])
    faces = (first.normals[own] * second.normals[other]).sum(axis=1) < -_SHARPEST
    # If both sides have both facets, the pair has come up twice.
    is_twice = np.isin(first.half_facets, second.half_facets)[own]
    is_twice &= np.isin(second.half_facets, first.half_facets)[other]
    faces &= ~is_twice | (first.half_facets[own] < second.half_facets[other])
    return own[faces], other[faces]


@kernel
def _clip(polygons: Array, counts: Array) -> None:
    """Sutherland and Hodgman (1974), in place. A corner is its barycentric coordinates and gap."""
    room, width = polygons.shape[1:]
    old = np.empty((room, width))
    for item in range(len(polygons)):
        for wall in range(width - 1):
            count, kept = counts[item], 0
            for corner in range(count):
                for column in range(width):
                    old[corner, column] = polygons[item, corner, column]
            for corner in range(count):
                after = (corner + 1) % count
                here, there = old[corner, wall], old[after, wall]
                for crosses in range(2):
                    if (here * there < 0 if crosses else here >= 0) and kept < room:
                        share = here / (here - there) if crosses else 0.0
                        for column in range(width):
                            step = old[after, column] - old[corner, column]
                            polygons[item, kept, column] = old[corner, column] + share * step
                        kept += 1
            counts[item] = kept


def _pieces(own: Array, normals: Array, other: Array) -> tuple[Array, Array]:
    """Of pairs of simplices: the pair of each piece, and its corners as `_clip` has them."""
    count, dimension = own.shape[:2]
    frames = np.concatenate([own[:, 1:] - own[:, :1], normals[:, None]], axis=1)
    local = (other - own[:, :1]) @ np.linalg.inv(frames)
    polygons, counts = np.zeros((count, _MOST_CORNERS, dimension + 1)), np.full(count, dimension)
    polygons[:, :dimension, 0] = 1 - local[..., :-1].sum(axis=2)
    polygons[:, :dimension, 1:] = local
    _clip(polygons, counts)
    if dimension == 2:  # A segment is a polygon that comes back on itself.
        pairs, is_corner = np.flatnonzero(counts), np.arange(_MOST_CORNERS) < counts[:, None]
        ends = [np.where(is_corner, polygons[..., it], -1).argmax(axis=1) for it in (0, 1)]
        return pairs, polygons[pairs[:, None], np.column_stack(ends)[pairs]]
    pairs, last = np.nonzero(np.arange(2, _MOST_CORNERS) < counts[:, None])
    return pairs, polygons[pairs[:, None], np.column_stack([0 * last, last + 1, last + 2])]


def facing_overlap(topology: Topology, *half_facets: Array) -> Overlap:
    """Of two sets of boundary half-facets. It is empty if they meet nowhere."""
    first, second = (_Side(topology, it) for it in half_facets)
    own, other = _facing_pairs(first, second)
    pairs, pieces = _pieces(first.corners[own], first.normals[own], second.corners[other])
    own, other = own[pairs], other[pairs]

    measures = np.abs(np.linalg.det(pieces[..., :-1])) * first.measures[own]
    radii = np.array([first.radii[own], second.radii[other]])
    curvatures = (np.array([first.bends[own], second.bends[other]]) / radii).min(axis=0)
    # Two polygons on one curve lie apart by their sagittas.
    allowed = _SLACK * radii.min(axis=0) + curvatures * (radii**2).sum(axis=0) * 2 / 3
    meets = np.abs(pieces[..., -1]).max(axis=1, initial=0) <= allowed
    meets &= measures > _SLIVER * np.minimum(first.measures[own], second.measures[other])

    own, other, measures, x = own[meets], other[meets], measures[meets], first.corners[own[meets]]
    return Overlap(
        np.array([first.half_facets[own], second.half_facets[other]], dtype=np.int32),
        x[:, :1] + pieces[meets, :, :-1] @ (x - x[:, :1]),
        np.array([first.shares(own, measures), second.shares(other, measures)]),
    )


def shared_overlap(topology: Topology, half_facets: Array) -> Overlap:
    """Of interior half-facets with their partners."""
    side = _Side(topology, half_facets)
    shares = side.shares(np.arange(len(side.measures)), side.measures)
    pairs = np.array([side.half_facets, topology.partners[side.half_facets]], dtype=np.int32)
    return Overlap(pairs, side.corners, np.array([shares, shares]), is_shared=True)

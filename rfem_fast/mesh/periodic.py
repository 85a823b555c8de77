"""Pair off the facets of two sides of a mesh that a shift or a turn lays on each other."""

import itertools
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from .._errors import describe_point
from .._kernels import Array
from .regions import matching_rows
from .topology import Seam, Topology

# Points match within this share of the shortest edge beside them, so files may round them.
_SLACK = 1e-3


class Link(NamedTuple):
    """Two sets of boundary facets, and if it is known the matrix that turns one to the other."""

    first: Array
    second: Array
    turn: Array | None = None


class _Side:
    def __init__(self, topology: Topology, facets: Array) -> None:
        self.half_facets = topology.boundary_half_facets[facets]
        corners = topology.half_facet_vertices(self.half_facets)
        self.vertices, places = np.unique(corners, return_inverse=True)
        self.corners, x = places.reshape(corners.shape), topology.points[corners]
        self.centre = topology.points[self.vertices].mean(axis=0)
        self.offsets = topology.points[self.vertices] - self.centre
        edges = np.roll(x, -1, axis=1) - x
        self.spacing = np.full(len(self.vertices), np.inf)
        np.minimum.at(self.spacing, self.corners, np.linalg.norm(edges, axis=2).min(1)[:, None])
        if topology.dimension == 2:
            normals = edges[:, 0, ::-1] * [1, -1]
        else:
            normals = np.cross(x[:, 2] - x[:, 0], x[:, -1] - x[:, 1])
        inside = topology.points[topology.cells[self.half_facets // topology.sides]].mean(axis=1)
        self.normals = normals * np.sign(((x.mean(axis=1) - inside) * normals).sum(1))[:, None]


def _unit(vector: Array) -> Array:
    return vector / (np.linalg.norm(vector) or 1.0)


def _turns(first: _Side, second: _Side) -> Iterator[Array]:
    """Rotations that may lay the first side on the second, the likeliest first."""
    identity = np.eye(len(first.centre))
    yield identity
    start, end = _unit(first.normals.sum(axis=0)), -_unit(second.normals.sum(axis=0))
    if np.linalg.norm(start + end) > 1e-6:  # Two mirrors make the least turn between the normals.
        mirrors = [identity - 2 * np.outer(n, n) for n in (_unit(start + end), start)]
    else:  # Half a turn, about an axis between the sides.
        across = second.centre - first.centre
        across = _unit(across - (across @ start) * start)
        mirrors = [identity - 2 * np.outer(n, n) for n in (across, start)]
    yield mirrors[0] @ mirrors[1]
    own, other = (np.linalg.eigh(side.offsets.T @ side.offsets)[1] for side in (first, second))
    for signs in itertools.product((1, -1), repeat=len(identity)):
        if np.linalg.det(turn := other * signs @ own.T) > 0:
            yield turn


def seam_between(
    topology: Topology, half_facets: Array, partners: Array, images: Array, turned: bool
) -> Seam:
    """`images` are the vertices of each partner, in the order of its half-facet's."""
    views, cells = topology.cell_type.facet_views, partners // topology.sides
    listings = topology.cells[cells[:, None, None], views[partners % topology.sides]]
    order = (listings == images[:, None]).all(axis=2).argmax(axis=1)
    return Seam(half_facets, partners, partners % topology.sides * views.shape[1] + order, turned)


def matched(topology: Topology, link: Link, names: str) -> Seam:
    from scipy.spatial import KDTree

    def mismatch(cause: str) -> ValueError:
        return ValueError(
            f"the periodic sides {names} do not match: {cause}. One must be meshed as a shifted "
            "or turned copy of the other, as Gmsh's Periodic command does"
        )

    first, second = _Side(topology, link.first), _Side(topology, link.second)
    if (len(first.half_facets), len(first.vertices)) != (
        len(second.half_facets),
        len(second.vertices),
    ):
        raise mismatch(
            f"one has {len(first.half_facets)} facets on {len(first.vertices)} points, and the "
            f"other {len(second.half_facets)} on {len(second.vertices)}"
        )
    tree, least, cause = KDTree(second.offsets), np.inf, "they face the same way"
    for turn in _turns(first, second) if link.turn is None else [link.turn]:
        distances, nearest = tree.query(first.offsets @ turn.T)
        worst = int((misses := distances / first.spacing).argmax())
        if misses[worst] > _SLACK:
            if distances.sum() < least:
                place = describe_point(topology.points[first.vertices[worst]])
                least = distances.sum()
                cause = f"the point at {place} misses the other side's by {distances[worst]:.3g}"
            continue
        facets = matching_rows(nearest[first.corners], second.corners)
        if (facets < 0).any():
            least, cause = 0.0, "their points agree, but are joined into other facets"
        elif ((first.normals @ turn.T * second.normals[facets]).sum(axis=1) < 0).all():
            images = second.vertices[nearest[first.corners]]
            turned = not np.allclose(turn, np.eye(len(turn)), atol=1e-4)
            return seam_between(
                topology, first.half_facets, second.half_facets[facets], images, turned
            )
    raise mismatch(cause)


def link_of_points(topology: Topology, pairs: Array) -> Link | None:
    """The boundary facets that rows of a vertex and its image join, if there are any."""
    image = np.full(len(topology.points), -1)
    image[pairs[:, 0]] = pairs[:, 1]
    corners = topology.half_facet_vertices(topology.boundary_half_facets)
    first = np.flatnonzero((image[corners] >= 0).all(axis=1))
    second = matching_rows(image[corners[first]], corners)
    joined = (second >= 0) & (second != first)
    if not joined.any():
        return None
    first, second = first[joined].astype(np.int32), second[joined].astype(np.int32)
    own, other = _Side(topology, first), _Side(topology, second)
    images = topology.points[image[own.vertices]] - other.centre
    # The points of a flat side leave a mirror image open, which its normals settle.
    spreads = (own.offsets.T @ images, -own.normals.T @ other.normals)
    left, _, right = np.linalg.svd(sum(part / np.abs(part).max() for part in spreads))
    return Link(first, second, (left @ right).T)


def point_pairs(topology: Topology, link: Link) -> Array:
    """What `link_of_points` takes."""
    seam = matched(topology, link, "of this mesh")
    joined = topology.rewired([seam], np.empty(0, dtype=np.int32))
    ends = [
        joined.half_facet_vertices(half_facets).ravel()
        for half_facets in (seam.half_facets, seam.partners)
    ]
    return np.unique(np.column_stack(ends), axis=0)

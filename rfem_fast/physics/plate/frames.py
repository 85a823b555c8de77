"""The slopes that supports hold at each vertex.

A simple support holds the slope along itself, and so at a corner both. A polygon that stands for
a curve has no corners: were all its slopes held, it would act as if it were clamped.
"""

from typing import NamedTuple

import numpy as np

from ..._errors import describe_point, warn
from ..._kernels import Array
from ...forms.scales import Scales
from ...mesh.domain import Domain
from ...spaces.hct.shapes import Shapes, cross, unit
from .supports import CLAMPED, FREE, SUPPORTED, Supports

# A support that turns by less than the first angle is smooth there. So is one that turns by less
# than the second, if it turns at both neighbours too, by at least this share of that.
_SLIGHT_TURN, _COARSE_TURN, _LIKE_SHARE = np.radians(25), np.radians(52), 0.3
# A polygon with sides of several facets stands for a curve if its turns below the first angle add
# up to the second.
_POLYGON_TURN, _POLYGON_TOTAL = np.radians([40, 90])
# A corner between these angles gets a warning if its likely error is above this share.
_BLUNT, _DOUBTFUL_ERROR = np.radians([125, 235]), 0.04


class Frames(NamedTuple):
    """For each vertex: an axis, whether it is that of a smooth support, and a mask of the value,
    the slope along the axis and the slope across it that are held."""

    axes: Array
    is_smooth: Array
    is_constrained: Array
    # The vertices at which two supported sides of the boundary make a corner.
    corners: Array
    # The slight turns of the boundary between straight runs of supported sides.
    kinks: Array


def frames_of(shapes: Shapes, supports: Supports) -> Frames:
    topology, count = shapes.topology, len(shapes.topology.points)
    half_facets = np.flatnonzero(supports.of_half_facet == SUPPORTED)
    half_facets = half_facets[topology.partners[half_facets] < half_facets]
    ends = supports.ends(half_facets)
    tangents = shapes.physical(half_facets // 3, shapes.along(half_facets, np.array([0.0, 1.0]))[1])
    order = np.argsort(ends.ravel(), kind="stable")
    leaving = (tangents * [[1], [-1]]).reshape(-1, 2)[order]
    neighbours = ends[:, ::-1].ravel()[order]
    vertices, first, sides = np.unique(ends.ravel()[order], return_index=True, return_counts=True)
    axes = np.tile([1.0, 0.0], (count, 1))
    axes[vertices] = unit(leaving[first])

    turns, is_smooth = np.full(count, np.pi), np.zeros(count, dtype=bool)
    inner, pairs = vertices[sides == 2], first[sides == 2, None] + np.arange(2)
    ahead, back = leaving[pairs].swapaxes(0, 1)
    turns[inner] = turn = np.arctan2(np.abs(cross(ahead, back)), -(ahead * back).sum(axis=1))
    is_even = turns[neighbours[pairs]].min(axis=1) >= _LIKE_SHARE * turn
    is_smooth[inner] = smooth = (turn < _SLIGHT_TURN) | (is_even & (turn < _COARSE_TURN))
    # The end of an arc has a straight side too, but turns by half as much as its other neighbour.
    is_kink = (
        ~is_even & (turn < _POLYGON_TURN) & (turns[neighbours[pairs]].max(axis=1) < 1.5 * turn)
    )
    # The tangent of the circle through a vertex and its neighbours.
    inverted = leaving / (leaving**2).sum(axis=1, keepdims=True)
    axes[inner[smooth]] = unit(inverted[pairs[smooth, 0]] - inverted[pairs[smooth, 1]])

    kinds = supports.at_vertices()
    is_constrained = np.column_stack([kinds > FREE, kinds == CLAMPED, kinds == CLAMPED])
    is_constrained[vertices, 1] = True
    is_constrained[vertices[(sides > 1) & ~is_smooth[vertices]], 2] = True
    is_outer = (topology.partners[half_facets].repeat(2)[order][pairs] < 0).all(axis=1)
    is_outer &= kinds[inner] == SUPPORTED
    return Frames(
        axes, is_smooth, is_constrained, inner[~smooth & is_outer], turn[is_kink & is_outer]
    )


def warn_of_polygons(frames: Frames) -> None:
    """Babuška's paradox: a simply supported polygon's deflection does not tend to the circle's."""
    if frames.kinks.sum() > _POLYGON_TOTAL:
        warn(
            "the supported edge is a polygon whose straight sides have several facets each. If it "
            "stands for a curve, the plate is much too stiff, however fine the mesh "
            "(Babuška's paradox). Use curved cells, or put every boundary vertex on the curve: "
            "mesh anew in place of refining"
        )


def warn_of_blunt_corners(domain: Domain, frames: Frames) -> None:
    """At an angle α the moments have no bound, and the error falls like h^(2 |π/α − 1|)."""
    topology = domain.topology
    cells, own = np.nonzero(np.isin(topology.cells, frames.corners))
    if len(cells) == 0:
        return
    x = topology.points[topology.cells[cells[:, None], (own[:, None] + np.arange(3)) % 3]]
    ahead, back = x[:, 1] - x[:, 0], x[:, 2] - x[:, 0]
    places = np.searchsorted(frames.corners, topology.cells[cells, own])
    angles = np.bincount(places, np.arctan2(np.abs(cross(ahead, back)), (ahead * back).sum(axis=1)))
    sizes = np.bincount(places, topology.diameters[cells]) / np.bincount(places)
    length, extent = Scales.of(domain)
    errors = length / extent * (sizes / extent) ** (2 * np.abs(np.pi / angles - 1))
    errors[(angles < _BLUNT[0]) | (angles > _BLUNT[1])] = 0
    if errors[worst := errors.argmax()] > _DOUBTFUL_ERROR:
        place = describe_point(topology.points[frames.corners[worst]])
        warn(
            f"the supported sides meet at {np.degrees(angles[worst]):.0f}° at {place}. Such a "
            "corner makes the plate much too stiff, unless the cells there are tiny: "
            "refine towards it again and again, with mesh.refined(marked). If the sides stand "
            "for a curve, use curved cells or put every boundary vertex on it"
        )


def supported_line(
    shapes: Shapes, supports: Supports, frames: Frames, half_facets: Array, shares: Array
) -> tuple[Array, Array]:
    """As `Shapes.along`, but a side of a polygon gives way to the curve that it stands for."""
    local, tangents = shapes.along(half_facets, shares)
    own = np.flatnonzero(
        (supports.of_half_facet[half_facets] == SUPPORTED) & ~shapes.is_curved[half_facets]
    )
    cells, ends = half_facets[own] // 3, supports.ends(half_facets[own])
    chords, axes = shapes.physical(cells, tangents[own, :1]), frames.axes[ends]
    with np.errstate(divide="ignore", invalid="ignore"):
        rises = np.where(frames.is_smooth[ends], cross(chords, axes) / (chords * axes).sum(2), 0)
    heights = rises @ (shares * (1 - shares) * np.array([1 - shares, -shares]))
    offsets = heights[..., None] * chords[..., ::-1] * [-1, 1]
    local[own] += offsets @ shapes.inverses[cells].swapaxes(1, 2)
    return local, tangents

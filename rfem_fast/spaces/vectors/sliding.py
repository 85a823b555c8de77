"""u·n = 0 at the nodes of some facets, as a projection of each node's vector.

A node has one normal for each smooth surface that meets there. The facets' own normals would lock
a polygon that stands for a curve, which is Babuška's paradox.
"""

import numpy as np

from ..._kernels import Array
from ...mesh.interfaces.overlaps import sharing_pairs
from ...sparse.components import components
from ...sparse.numbering import inverse_permutation
from ..polynomials import sum_by
from ..quadrature.sampling import Samples, facet_rule, facet_rule_at
from ..space import Space

# Facets whose normals differ by more than 35° meet in a corner or an edge.
_SMOOTH = np.cos(np.radians(35))
# A normal constrains nothing new if so little of its square lies beyond the other constraints.
_DEPENDENT = 1e-6


def _weights(space: Space, half_facets: Array) -> Array:
    """Each facet's angle at a node over its size. On circles the mean normal is then exact."""
    topology, trace = space.topology, space.element.trace
    angles = np.full((len(half_facets), len(trace)), np.pi)
    if topology.dimension == 3 and trace.degree:
        corners = topology.points[topology.half_facet_vertices(half_facets)]
        ahead, back = (np.roll(corners, shift, axis=1) - corners for shift in (-1, 1))
        sines = np.linalg.norm(np.cross(ahead, back), axis=2)
        angles[:, : corners.shape[1]] = np.arctan2(sines, (ahead * back).sum(axis=2))
    return angles / facet_rule(topology, 0).collect(Samples.measures, half_facets)[:, None]


class Sliding:
    """A *surface* is a smooth set of facets at one node, and `surfaces` (facets, k) numbers them.

    Each has one of the `normals` and of the `cells`, and in `owners` its node among the `nodes`.
    `maps` (nodes, d, d) change the free components as little as meets the constraints, and
    `removed` project onto what they discard.
    """

    def __init__(self, space: Space, half_facets: Array, is_free: Array) -> None:
        self.half_facets, trace, dimension = half_facets, space.element.trace, is_free.shape[1]
        table = space.facet_nodes(half_facets)
        at = facet_rule_at(space.topology, trace.nodes, np.ones(len(trace))).at(half_facets)
        own = np.broadcast_to(at.unit_normals(), (*table.shape, dimension)).reshape(-1, dimension)
        first, second = sharing_pairs(table.reshape(-1, 1))
        is_smooth = (own[first] * own[second]).sum(axis=1) > _SMOOTH
        surfaces = components(table.size, first[is_smooth], second[is_smooth])
        sums = sum_by(surfaces, own * _weights(space, half_facets).reshape(-1, 1))
        self.surfaces = surfaces.reshape(table.shape)
        self.normals = sums / np.linalg.norm(sums, axis=1, keepdims=True)
        firsts = np.unique(surfaces, return_index=True)[1]
        self.cells = half_facets[firsts // len(trace)] // space.topology.sides
        self.nodes, self.owners = np.unique(table.ravel()[firsts], return_inverse=True)
        self.rows, self.is_free = inverse_permutation(self.nodes, space.size), is_free[self.nodes]

        self._free_normals = free = self.normals * self.is_free[self.owners]
        products = sum_by(self.owners, free[:, :, None] * self.normals[:, None])
        sizes, axes = np.linalg.eigh(gram := products * self.is_free[:, None])
        inverses = np.divide(1, sizes, out=np.zeros_like(sizes), where=sizes > _DEPENDENT)
        self._inverse = axes * inverses[:, None] @ axes.swapaxes(1, 2)
        self._inverse *= self.is_free[:, None] & self.is_free[:, :, None]
        self.maps, self.removed = np.eye(dimension) - self._inverse @ products, self._inverse @ gram

    def pushes(self, forces: Array) -> Array:
        """Split forces at the `nodes` along the normals: a vector for each surface."""
        solved = (self._inverse @ forces[..., None])[self.owners, :, 0]
        return (self._free_normals * solved).sum(axis=1, keepdims=True) * self.normals

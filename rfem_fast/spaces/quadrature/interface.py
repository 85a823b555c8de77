"""Quadrature on the overlap of two sides, with its points in the cells of both."""

import numpy as np

from ..._kernels import Array
from ...mesh.cell_types import LINE, TRIANGLE
from ...mesh.interfaces.overlaps import Overlap, simplex_normals
from ...mesh.topology import Topology
from ..element import Element
from .reference import highest_symmetric_degree, quadrature
from .sampling import Rule, Samples, facet_rule

_NEWTON_STEPS, _SETTLED = 12, 1e-10
# A cell's functions are continued across a gap, up to this share of the cell's thickness.
_REACH = 0.15
# The penalty is this many times the least one that is coercive, which allows for that reach.
_MARGIN = 5.0


def _samples(topology: Topology, cells: Array, local: Array) -> Samples:
    rule = Rule(topology, np.ascontiguousarray(local), np.ones(local.shape[1]), on_facets=False)
    rule.cells = cells
    return rule.at(np.arange(len(cells), dtype=np.int32))


class _Trace:
    """One side's half-facets, with the same number of points on each."""

    def __init__(self, topology: Topology, half_facets: Array) -> None:
        self._topology, self.cells = topology, half_facets // topology.sides
        walls = topology.cell_type.walls[half_facets % topology.sides][:, None]
        self.inward, self._offsets = walls[..., :-1], walls[..., -1]

    def pulled_back(self, topology: Topology, x: Array, reach: float) -> Array:
        """Reference points for x (n, q, d), moved to within `reach` of the facet."""
        local = np.broadcast_to(topology.cell_type.centre, x.shape)
        for _ in range(_NEWTON_STEPS):
            at = _samples(topology, self.cells, local)
            misses = x - at.coordinates().transpose(1, 2, 0)
            steps = (at.jacobians()[0] @ misses[..., None])[..., 0]
            local = local + (steps if topology.is_affine else np.clip(steps, -1, 1))
            if topology.is_affine or np.abs(steps).max() < _SETTLED:
                break
        return self.within(local, reach)

    def within(self, local: Array, reach: float) -> Array:
        heights = (local * self.inward).sum(axis=2) + self._offsets
        excess = (heights - np.clip(heights, -reach, reach)) / (self.inward**2).sum(axis=2)
        return local - excess[..., None] * self.inward

    def area_normals(self, at: Samples) -> Array:
        inverses, determinants = at.jacobians()
        return -(self.inward[:, :, None] @ inverses)[:, :, 0] * np.abs(determinants)[..., None]

    def just_inside(self, local: Array) -> Rule:
        """Where a coefficient that jumps at the interface has this side's value."""
        cell_type, on_facet = self._topology.cell_type, self.within(local, 0.0)
        arms = on_facet - cell_type.centre
        drops = cell_type.heights(cell_type.centre) - cell_type.heights(on_facet)
        beyond = (drops / cell_type.heights(cell_type.centre)).max(axis=2, keepdims=True)
        inside = cell_type.centre + arms * (1 - 1e-9) / beyond
        return _samples(self._topology, self.cells, inside).rule


class InterfaceRule:
    """`weights` (n, q) and unit `normals` (n, q, d) are those of the first side's surface.

    Both sides' functions are taken at the very same points, so a linear function has no jump even
    where two polygons stand for one curve. `inside` are the rules for each side's coefficients.
    """

    def __init__(self, topology: Topology, overlap: Overlap, element: Element) -> None:
        self.topology, self.half_facets, self._element = topology, overlap.half_facets, element
        self.cells, cell_type = overlap.half_facets // topology.sides, topology.cell_type
        shape = LINE if topology.dimension == 2 else TRIANGLE
        degree = 2 * element.degree * (1 if cell_type.side.is_simplex else 2)
        degree += 1 + 2 * (not topology.is_affine)
        points, weights = quadrature(shape, min(degree, highest_symmetric_degree(shape)))
        first, second = (_Trace(topology, it) for it in overlap.half_facets)
        straight, corners = topology.with_straight_facets(), overlap.corners
        if overlap.is_shared:  # Halves of the reference facet, which is exact also on warped ones.
            corners = first.pulled_back(straight, corners, 0.0)
        own = corners[:, :1] + shape.shape_functions(points)[0] @ (corners - corners[:, :1])
        flat_normals = first.inward
        if not overlap.is_shared:
            own = first.pulled_back(straight, own, 0.0)
            flat_normals = first.area_normals(_samples(straight, first.cells, own))
        at = _samples(topology, first.cells, own)
        normals = np.broadcast_to(first.area_normals(at), own.shape)
        sizes, flat_sizes = (np.linalg.norm(it, axis=2) for it in (normals, flat_normals))
        measures = np.linalg.norm(simplex_normals(corners), axis=1)
        self.weights = measures[:, None] * weights * sizes / flat_sizes
        self.normals = normals / sizes[..., None]
        other = second.pulled_back(topology, at.coordinates().transpose(1, 2, 0), _REACH)
        self.rules = at.rule, _samples(topology, second.cells, other).rule
        self.inside = first.just_inside(own), second.just_inside(other)
        self.items, self._trace_constants = at.items, self._find_trace_constants()

    def _find_trace_constants(self) -> Array:
        """For the gradient, after Warburton and Hesthaven (2003): shape (2, n)."""
        topology, degree = self.topology, self._element.degree
        half_facets, places = np.unique(self.half_facets, return_inverse=True)
        measures = facet_rule(topology, 0).collect(Samples.measures, half_facets)
        ratios = (measures[places].reshape(self.cells.shape)) / topology.volumes[self.cells]
        ratios *= np.bincount(half_facets // topology.sides)[self.cells]
        if topology.cell_type.is_simplex:
            return ratios * degree * (degree + topology.dimension - 1) / topology.dimension
        return ratios * (degree + 1) ** 2

    def basis(self, side: int, items: Array) -> tuple[Array, Array]:
        """Values (n, q, k) and gradients (n, q, k, d) of one side's functions."""
        values, gradients = self._element.tabulate(self.rules[side].points[items])
        return values, gradients @ self.rules[side].at(items).jacobians()[0]

    def nitsche(self, items: Array, stiffnesses: list[Array]) -> tuple[Array, Array]:
        """Each side's weight (2, n, q) in the mean flux, and the penalty (n, q).

        They are those of Annavarapu, Hautefeuille and Dolbow (2012), which suit any contrast of
        materials and of cell sizes.
        """
        pair = np.array(np.broadcast_arrays(*stiffnesses, self.weights[items])[:2])
        pair *= self._trace_constants[:, items, None]
        shares = np.divide(pair[::-1], pair.sum(0), out=0 * pair + 0.5, where=pair.any(axis=0))
        return shares, _MARGIN * shares[0] * pair[0]

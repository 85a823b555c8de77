"""Quadrature points on chunks of cells or facets, with the geometry that belongs to them."""

from __future__ import annotations

from collections.abc import Callable
from functools import cache
from operator import itemgetter

import numpy as np

from ..._kernels import Array, Result, lazy, map_chunks
from ...mesh import geometry
from ...mesh.cell_types import CellType
from ...mesh.curved.measures import jacobian_degree
from ...mesh.topology import CHUNK_POINTS, Topology
from ..lattice import lattice_cells
from .reference import highest_symmetric_degree, quadrature


class Rule:
    """Reference points of shape (views, q, d): one view inside cells, or each view of a facet."""

    # For scattered points, the cell of each. The items are then the points, with a view each.
    cells: Array | None = None

    def __init__(
        self,
        topology: Topology,
        points: Array,
        weights: Array,
        on_facets: bool,
        corner_functions: tuple[Array, Array] | None = None,
    ) -> None:
        self.topology, self.points, self.weights = topology, points, weights
        self.on_facets = on_facets
        cell_type = topology.cell_type
        self.shapes, gradients = corner_functions or cell_type.shape_functions(points)
        self.gradients = gradients[:, :1].copy() if topology.has_uniform_jacobians else gradients

    @lazy
    def curved_basis(self) -> tuple[Array, Array]:
        assert self.topology.curves is not None
        return self.topology.curves.basis(self.points)

    def just_inside(self) -> Rule:
        """The points moved a hair into the cell, to sample a coefficient that jumps at facets."""
        points = self.points + 1e-9 * (self.topology.cell_type.centre - self.points)
        return Rule(self.topology, points, self.weights, self.on_facets)

    def at(self, items: Array) -> Samples:
        """The rule on these cells or, for a facet rule, on these half-facets."""
        return Samples(self, items)

    def apart(self, items: Array) -> tuple[list[Samples], Callable[[list[Array]], Array]]:
        """The straight items apart from the curved, and how to join the rows made for both.

        So a few curved cells do not slow down the many straight ones beside them.
        """
        whole = self.at(items)
        if whole.curved is None or len(whole.curved) == len(items):
            return [whole], itemgetter(0)
        places = np.delete(np.arange(len(items)), whole.curved), whole.curved

        def joined(parts: list[Array]) -> Array:
            rows = np.empty((len(items), *parts[1].shape[1:]), dtype=parts[1].dtype)
            rows[places[0]], rows[places[1]] = parts
            return rows

        return [self.at(items[chosen]) for chosen in places], joined

    def map(self, task: Callable[[Samples], Result], items: Array | None = None) -> list[Result]:
        """Run `task` on chunks of the items, by default of all cells."""
        size = CHUNK_POINTS // len(self.weights)
        if items is None:
            return map_chunks(lambda cells: task(self.at(cells)), len(self.topology.cells), size)
        return map_chunks(lambda chunk: task(self.at(items[chunk])), len(items), size)

    def collect(self, task: Callable[[Samples], Array], items: Array | None = None) -> Array:
        """Like `map`, for a task that gives one row for each item."""
        count = len(self.topology.cells if items is None else items)
        shared: dict[str, Array] = {}

        def fill(chunk: Array) -> None:
            parts, joined = self.apart(chunk if items is None else items[chunk])
            rows = joined([task(samples) for samples in parts])
            if "rows" not in shared:  # Of two threads that get here, the first one's array counts.
                shared.setdefault("rows", np.empty((count, *rows.shape[1:]), dtype=rows.dtype))
            shared["rows"][chunk[0] : chunk[-1] + 1] = rows

        map_chunks(fill, count, CHUNK_POINTS // len(self.weights))
        return shared.get("rows", np.empty(0))


@cache
def _reference_rule(
    cell_type: CellType, degree: int, *, on_facets: bool
) -> tuple[Array, Array, bool, tuple[Array, Array]]:
    """What a rule has apart from its mesh. A small solve makes dozens of rules."""
    if on_facets:
        points, weights = _side_quadrature(cell_type.side, degree)
        points = cell_type.points_on(cell_type.side, cell_type.facet_views, points)
    else:
        points, weights = quadrature(cell_type, degree)
        points = points[None]
    return points, weights, on_facets, cell_type.shape_functions(points)


def cell_rule(topology: Topology, degree: int, *, symmetric: bool = True) -> Rule:
    """Exact to `degree` on straight simplices, or to the best symmetric rule's if that is less."""
    cell_type = topology.cell_type
    if not cell_type.is_simplex:  # Allow for the Jacobian.
        degree += cell_type.dimension - 1
    if topology.curves is not None:  # Volumes at least are exact.
        degree = max(degree + topology.degree - 1, jacobian_degree(cell_type, topology.degree))
    if symmetric:
        degree = min(degree, highest_symmetric_degree(cell_type))
    return Rule(topology, *_reference_rule(cell_type, degree, on_facets=False))


def centre_rule(topology: Topology) -> Rule:
    """For samples at the cells' centres. Its weight is 1, so it does not integrate."""
    return Rule(topology, topology.cell_type.centre[None], np.ones(1), False)


def _side_quadrature(side: CellType, degree: int) -> tuple[Array, Array]:
    degree = min(degree, highest_symmetric_degree(side))
    return quadrature(side, degree if side.is_simplex else degree + 2)


def _with_normals(topology: Topology, degree: int) -> int:
    """On a curved facet, the normal is a polynomial too."""
    return degree + (topology.degree - 1) * (topology.dimension - 1)


def facet_quadrature(topology: Topology, degree: int) -> tuple[Array, Array]:
    return _side_quadrature(topology.cell_type.side, _with_normals(topology, degree))


def facet_rule(topology: Topology, degree: int) -> Rule:
    degree = _with_normals(topology, degree)
    return Rule(topology, *_reference_rule(topology.cell_type, degree, on_facets=True))


def facet_rule_at(topology: Topology, points: Array, weights: Array) -> Rule:
    cell_type = topology.cell_type
    in_cell = cell_type.points_on(cell_type.side, cell_type.facet_views, points)
    return Rule(topology, in_cell, weights, on_facets=True)


def composite_rule(topology: Topology, degree: int, parts: int, *, on_facets: bool) -> Rule:
    """A rule of this degree on each piece of a cell or facet whose edges are cut into `parts`."""
    if parts == 1:
        return (facet_rule if on_facets else cell_rule)(topology, degree)
    shape = topology.cell_type.side if on_facets else topology.cell_type
    if on_facets:
        points, weights = facet_quadrature(topology, degree)
    else:
        plain = cell_rule(topology, degree)
        points, weights = plain.points[0], plain.weights
    pieces = lattice_cells(shape, parts)
    points = (shape.shape_functions(points)[0] @ pieces).reshape(-1, shape.dimension)
    weights = np.tile(weights / len(pieces), len(pieces))
    if on_facets:
        return facet_rule_at(topology, points, weights)
    return Rule(topology, points[None], weights, on_facets=False)


def point_rule(topology: Topology, cells: Array, local: Array) -> Rule:
    """One reference point (n, d) in each of n cells."""
    rule = Rule(topology, np.ascontiguousarray(local[:, None]), np.ones(1), on_facets=False)
    rule.cells = cells.astype(np.int32)
    return rule


class Samples:
    """A rule on n cells or half-facets. The point axis has length 1 for a uniform value."""

    def __init__(self, rule: Rule, items: Array) -> None:
        topology = rule.topology
        self.rule, self.items = rule, items
        self.cells = items // topology.sides if rule.on_facets else items
        self.views = np.zeros(len(items), dtype=np.int32)
        if rule.on_facets:
            self.views[:] = topology.views.take(items)
        elif rule.cells is not None:
            self.cells, self.views[:] = rule.cells[items], items
        self._mesh = (topology.points, topology.cells, self.cells, self.views)
        self._jacobians: tuple[Array, Array] | None = None
        self._coordinates: Array | None = None
        # The places of the items in curved cells, if there are any.
        self.curved: Array | None = None
        if (curves := topology.curves) is not None:
            rows = topology.curve_rows.take(self.cells)
            if len(places := np.flatnonzero(rows >= 0)):
                self.curved, self._curves = places, curves
                self._curved_mesh = rows[places], self.views[places]

    def __len__(self) -> int:
        return len(self.items)

    def jacobians(self) -> tuple[Array, Array]:
        """Inverse Jacobians (n, q, d, d) and signed determinants (n, q)."""
        if self._jacobians is None:
            inverses, determinants = geometry.jacobians(*self._mesh, self.rule.gradients)
            if self.curved is not None:
                copies = len(self.rule.weights) // determinants.shape[1]
                inverses, determinants = inverses.repeat(copies, 1), determinants.repeat(copies, 1)
                inverses[self.curved], determinants[self.curved] = self._curves.jacobians(
                    *self._curved_mesh, self.rule.curved_basis[1]
                )
            self._jacobians = inverses, determinants
        return self._jacobians

    def coordinates(self) -> Array:
        """Shape (d, n, q)."""
        if self._coordinates is None:
            x = geometry.mapped_points(*self._mesh, self.rule.shapes)
            if self.curved is not None:
                shapes = self.rule.curved_basis[0]
                x[:, self.curved] = self._curves.mapped(*self._curved_mesh, shapes)
            self._coordinates = x
        return self._coordinates

    def circumferences(self) -> Array:
        """2πx: shape (n, q)."""
        return 2 * np.pi * np.maximum(self.coordinates()[0], 0)

    def area_normals(self) -> Array:
        """Outward normals whose length is the surface element: shape (n, q, d)."""
        cell_type = self.rule.topology.cell_type
        outward = np.ascontiguousarray(cell_type.view_normals * cell_type.view_signs[:, None])
        return geometry.area_normals(*self.jacobians(), self.views, outward)

    def unit_normals(self) -> Array:
        normals = self.area_normals()
        return normals / np.linalg.norm(normals, axis=2, keepdims=True)

    def scales(self) -> Array:
        """The ratio of physical to reference measure: shape (n, q)."""
        topology = self.rule.topology
        if self.rule.on_facets:
            normals = self.area_normals()
            return np.sqrt(np.einsum("nqd,nqd->nq", normals, normals))
        if topology.cell_type.is_simplex and self.curved is None:
            return topology.volumes.take(self.cells)[:, None] / topology.cell_type.measure
        return np.abs(self.jacobians()[1])

    def weights(self) -> Array:
        """Physical quadrature weights: shape (n, q) in full."""
        return self.scales() * self.rule.weights

    def measures(self) -> Array:
        return self.weights().sum(axis=1)

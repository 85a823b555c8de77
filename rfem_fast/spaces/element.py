"""Lagrange elements on equispaced nodes."""

from __future__ import annotations

from functools import cache, lru_cache

import numpy as np

from .._kernels import Array, lazy
from ..mesh.cell_types import LINE, CellType

_FEW_POINTS = 300


def _walls_touched(cell_type: CellType, points: Array) -> Array:
    return cell_type.heights(points) < 1e-9


def inner_lattice(cell_type: CellType, degree: int) -> Array:
    """The nodes strictly inside a reference cell."""
    points = cell_type.lattice(degree)
    return points[~_walls_touched(cell_type, points).any(axis=1)]


def parts_of(cell_type: CellType) -> list[tuple[CellType, Array]]:
    """The type and the views of a cell's edges and, in three dimensions, of its faces."""
    facets = [] if cell_type.dimension == 1 else [(cell_type.side, cell_type.facet_views)]
    return [(LINE, cell_type.edge_views), *facets] if cell_type.dimension == 3 else facets


class Element:
    """P_k on a simplex or Q_k on a box. Nodes run over corners, edges, faces, then the inside."""

    def __init__(self, cell_type: CellType, degree: int) -> None:
        self.cell_type, self.degree = cell_type, degree
        if degree == 0:
            self.nodes = cell_type.centre
            return
        nodes = [cell_type.corners]
        for part, views in parts_of(cell_type):
            on_parts = cell_type.points_on(part, views[:, 0], inner_lattice(part, degree))
            nodes.append(on_parts.reshape(-1, cell_type.dimension))
        self.nodes = np.vstack([*nodes, inner_lattice(cell_type, degree)])

    def __len__(self) -> int:
        return len(self.nodes)

    def tabulate(self, points: Array) -> tuple[Array, Array]:
        """Basis values (..., nodes) and reference gradients (..., nodes, d)."""
        if points.size > _FEW_POINTS:
            return self.cell_type.lagrange(self.degree, self.nodes, points)
        values, gradients = _tables(self, points.shape, points.astype(float).tobytes())
        return values.copy(), gradients.copy()

    def values(self, points: Array) -> Array:
        return self.cell_type.lagrange_values(self.degree, self.nodes, points)

    def nodes_at(self, points: Array) -> Array:
        """The index of the node nearest to each reference point."""
        distances = np.abs(points[..., None, :] - self.nodes).sum(axis=-1)
        return distances.argmin(axis=-1).astype(np.int32)

    @lazy
    def trace(self) -> Element:
        """The element that this one leaves on a facet."""
        return lagrange(self.cell_type.side, self.degree)

    @lazy
    def facet_nodes(self) -> Array:
        """For each view of a facet, the node here of each node of the trace element."""
        cell_type = self.cell_type
        on_facets = cell_type.points_on(cell_type.side, cell_type.facet_views, self.trace.nodes)
        return self.nodes_at(on_facets)


@lru_cache(maxsize=256)
def _tables(element: Element, shape: tuple[int, ...], points: bytes) -> tuple[Array, Array]:
    """A step in time asks for the same few rules dozens of times."""
    listed = np.frombuffer(points).reshape(shape)
    return element.cell_type.lagrange(element.degree, element.nodes, listed)


class CrouzeixRaviart(Element):
    """P₁ on a simplex, with its nodes at the midpoints of the facets."""

    def __init__(self, cell_type: CellType) -> None:
        self.cell_type, self.degree = cell_type, 1
        self.nodes = cell_type.corners[cell_type.facets].mean(axis=1)
        self.trace = lagrange(cell_type.side, 0)

    def tabulate(self, points: Array) -> tuple[Array, Array]:
        values, gradients = self.cell_type.shape_functions(points)
        return 1 - self.cell_type.dimension * values, -self.cell_type.dimension * gradients

    def values(self, points: Array) -> Array:
        return self.tabulate(points)[0]


@cache
def lagrange(cell_type: CellType, degree: int) -> Element:
    return Element(cell_type, degree)


def transition_matrix(source: Element, target: Element) -> Array:
    """The source's basis at the target's nodes: the transpose of the paper's T_K."""
    values = source.tabulate(target.nodes)[0]
    values[np.abs(values) < 1e-13] = 0
    return values

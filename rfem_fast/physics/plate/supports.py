"""Which sides and vertices of a plate are held, and whether that keeps it in its place."""

from numbers import Integral, Real
from typing import Any, NamedTuple

import numpy as np

from ..._errors import describe_point, warn
from ..._kernels import Array
from ...mesh.domain import Domain
from ...mesh.regions import describe_where, look_up
from ...spaces.polynomials import sum_by
from ...sparse.components import paired_components
from ..conditions import kind_of_region
from .statement import Plate

FREE, SUPPORTED, CLAMPED = range(3)
_NONE = np.empty(0, dtype=np.int32)
# A column stands on a vertex if it is within this share of the size of the cells there.
_AT_VERTEX = 1e-4
# Supports lie on one line if they spread across it by less than this share of the body's spread.
_ON_A_LINE = 1e-4


class Region(NamedTuple):
    """Half-facets, with both of those of an interior facet, single vertices, and whole cells."""

    half_facets: Array = _NONE
    vertices: Array = _NONE
    cells: Array = _NONE


def _is_point(where: Any) -> bool:
    """A pair of integers alone is two tags, so it is a point only within a list."""
    is_pair = isinstance(where, tuple | list | np.ndarray) and len(where) == 2
    return is_pair and all(isinstance(it, Real) for it in where)


def listed(where: Any) -> list[Any]:
    if where is None:
        return []
    if _is_point(where) and not all(isinstance(it, Integral) for it in where):
        return [where]
    return list(where) if isinstance(where, tuple | list | set | np.ndarray) else [where]


def _vertex_at(domain: Domain, point: Any) -> Array:
    topology, x = domain.topology, np.array(point, dtype=float)
    distances = np.linalg.norm(topology.points - x, axis=1)
    vertex = int(distances.argmin())
    size = topology.diameters[(topology.cells == vertex).any(axis=1)].min()
    if not distances[vertex] <= _AT_VERTEX * size:
        raise ValueError(
            f"a column must stand on a vertex of the mesh, but the nearest one to "
            f"{describe_point(x)} is at {describe_point(topology.points[vertex])}"
        )
    return np.array([vertex], dtype=np.int32)


def region(domain: Domain, where: Any) -> Region:
    topology = domain.topology
    if _is_point(where):
        return Region(vertices=_vertex_at(domain, where))
    kind, cells = kind_of_region(domain, where), _NONE
    if kind == "point set":
        return Region(vertices=domain.vertices_of(look_up(domain.point_sets, where, kind)))
    if kind == "subdomain":
        cells = topology.internal_cells[domain.select_cells(where)]
        half_facets = (3 * cells[:, None] + np.arange(3)).ravel()
    else:
        half_facets = domain.own_half_facets(where)
    beyond = topology.partners[half_facets]
    return Region(np.union1d(half_facets, beyond[beyond >= 0]).astype(np.int32), cells=cells)


class Supports:
    """`of_half_facet` and `of_vertex` say how each is held. A clamp overrules a simple support."""

    def __init__(self, domain: Domain, plate: Plate) -> None:
        self._topology = topology = domain.topology
        self.of_half_facet = np.full(len(topology.partners), FREE, dtype=np.int8)
        self.of_vertex = np.full(len(topology.points), FREE, dtype=np.int8)
        self.cells = _NONE  # Those of subdomains that are held.
        if plate.clamped is None and plate.supported is None:
            self.of_half_facet[topology.boundary_half_facets] = CLAMPED
        for kind, stated in ((SUPPORTED, plate.supported), (CLAMPED, plate.clamped)):
            for where in listed(stated):
                half_facets, vertices, cells = region(domain, where)
                self.cells = np.union1d(self.cells, cells)
                self.of_half_facet[half_facets], self.of_vertex[vertices] = kind, kind
                if kind == CLAMPED and len(vertices):
                    warn(
                        f"{describe_where(where)} clamps single points, whose grip on the slope "
                        "fades as the mesh is refined. Clamp the column's outline or its "
                        "subdomain, or list the points as supported"
                    )
        self.half_facets = np.flatnonzero(self.of_half_facet).astype(np.int32)

    def ends(self, half_facets: Array) -> Array:
        """Shape (n, 2): the vertices of sides, in the order of their cells' corners."""
        topology = self._topology
        return topology.cells[half_facets[:, None] // 3, topology.cell_type.facets[half_facets % 3]]

    def at_vertices(self) -> Array:
        """How each vertex is held, on its own or as the end of a side."""
        kinds = self.of_vertex.copy()
        np.maximum.at(
            kinds, self.ends(self.half_facets), self.of_half_facet[self.half_facets, None]
        )
        return kinds

    def freedom(self) -> str | None:
        """In words, how a body can move without bending, if one can."""
        topology = self._topology
        body_of_cell = paired_components(len(topology.cells), topology.partners)
        count = len(topology.points)
        pairs = np.unique(body_of_cell[:, None].astype(np.int64) * count + topology.cells)
        bodies, vertices = np.divmod(pairs, count)
        kinds, x = self.at_vertices()[vertices], topology.points[vertices]

        def spreads(weights: Array) -> Array:
            shares = (weights / np.maximum(np.bincount(bodies, weights), 1)[bodies])[:, None]
            offsets = x - sum_by(bodies, shares * x)[bodies]
            squares = (shares * offsets)[:, :, None] * offsets[:, None]
            return sum_by(bodies, squares.reshape(-1, 4)).reshape(-1, 2, 2)

        ratios = np.linalg.solve(spreads(np.ones(len(x))), spreads(1.0 * (kinds > FREE)))
        across, along = np.sort(np.linalg.eigvals(ratios).real, axis=1).T
        is_loose = (across < _ON_A_LINE**2) & (np.bincount(bodies, kinds == CLAMPED) == 0)
        if not is_loose.any():
            return None
        own = bodies == (body := is_loose.argmax())
        place = describe_point(x[own].mean(axis=0))
        what = "the plate" if len(is_loose) == 1 else f"the part of the plate about {place}"
        if not kinds[own].any():
            return f"{what} can move as a rigid body, since nothing holds it"
        constrained = "along one straight line" if along[body] > _ON_A_LINE**2 else "at one point"
        return f"{what} can turn as a rigid body, since it is supported only {constrained}"

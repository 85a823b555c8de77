"""A mesh as the library sees it. `Mesh` is the front that users hold."""

from __future__ import annotations

import copy
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from .._errors import MeshError, NotOnMpiError, describe_point
from .._kernels import Array, lazy, read_only
from .._ranks import Ranks
from ..sparse.numbering import inverse_permutation
from . import regions
from .checks.arrays import require_room_for_mesh
from .curved.refinement import bent
from .periodic import Link, matched, point_pairs
from .plane import Plane
from .polytopes.groups import Polytopes, VertexLists
from .refinement.bisection import bisect
from .refinement.uniform import Refinement, refine_uniformly
from .regions import Label, Where
from .topology import Seam, Topology


class VertexRegions(NamedTuple):
    """The `numbers` of a domain's points among the whole mesh's vertices, and regions in those.

    A boundary has a row for each facet, and a periodic link one for each vertex and its image. On
    MPI, only the first rank that has cells lists them.
    """

    numbers: Array
    boundaries: dict[Label, Array]
    point_sets: dict[Label, Array]
    links: list[Array]


class Domain:
    """`points`, `cells` and the regions are in the user's order, and `topology` in the kernels'.

    The cells are the fine ones, even where users see polytopes. On MPI a domain is one rank's
    piece of the mesh, and answers only for its own cells and facets.
    """

    polytopes: Polytopes | None = None
    # Of polygons that were given as such.
    outlines: VertexLists | None = None
    # The state of bisection, and for each refinement so far the old cell count and the parents.
    marks: Array | None = None
    ancestry: tuple[tuple[int, Array], ...] = ()

    # Whether bodies may touch without sharing nodes.
    has_parts = False
    is_partition = False

    def __init__(
        self, topology: Topology, points: Array, cells: Array, plane: Plane | None
    ) -> None:
        self.topology, self.points, self.cells, self.plane = topology, points, cells, plane
        self.boundaries: dict[Label, Array] = {}
        self.subdomains: dict[Label, Array] = {}
        self.point_sets: dict[Label, Array] = {}
        # The periodic pairs of the mesh's file.
        self.links: list[Link] = []

    def on(self, topology: Topology) -> Domain:
        """A copy with a rewired topology. Regions must still be looked up in the original."""
        other = copy.copy(self)
        other.topology = topology
        return other

    @property
    def ranks(self) -> Ranks:
        return self.topology.sharing.ranks

    @property
    def own_cells(self) -> Array | None:
        """Among the topology's cells; None stands for all."""
        return self.topology.sharing.own_cells

    @property
    def dimension(self) -> int:
        return self.topology.dimension

    @property
    def cell_count(self) -> int:
        """Of the whole mesh, as users see it."""
        return len(self.cells)

    @property
    def cell_name(self) -> str:
        return self.topology.cell_type.name

    @property
    def measure(self) -> float:
        return float(self.topology.volumes.sum())

    @property
    def fine(self) -> Domain:
        return self

    @property
    def labels(self) -> Array:
        return np.arange(len(self.cells))

    def listed_points(self) -> Array:
        return read_only(self.points)

    def listed_cells(self) -> Any:
        return read_only(self.cells)

    def listed_subdomains(self) -> dict[Label, Array]:
        return {label: read_only(cells) for label, cells in self.subdomains.items()}

    def describe(self) -> str:
        curves = self.topology.curves
        curved = (
            "" if curves is None or self.is_partition else f", {len(curves.cells):,} of them curved"
        )
        return f"{self.cell_count:,} {self.topology.cell_type.plural}{curved}"

    def refined(self, marked: ArrayLike | None) -> Domain:
        topology, marks = self.topology, None
        if marked is None:
            count, corners = self.cells.shape
            require_room_for_mesh(len(self.points), count << self.dimension, corners)
            finer = refine_uniformly(topology, self.points, self.cells)
        elif topology.cell_type.is_simplex:
            cells = regions.checked_indices("marked", marked, len(self.cells))
            finer, marks = bisect(self.points, self.cells, self.marks, cells)
        else:
            raise MeshError(
                f"local refinement needs triangles or tetrahedra, not {topology.cell_type.plural}"
            )
        domain = self.from_refinement(finer)
        domain.marks = marks
        return domain

    def from_refinement(self, finer: Refinement) -> Domain:
        """Refinement keeps a mesh sound, so this skips the checks."""
        points, curves = finer.points, self.topology.curves
        if curves is not None:
            points, curves = bent(curves, self.cells, finer)
        topology = Topology(self.topology.cell_type, points, finer.cells, curves)
        domain = Domain(topology, points, finer.cells, self.plane)
        domain.ancestry = (*self.ancestry, (len(self.cells), finer.parents))
        groups = [*self.boundaries.values(), *(side for link in self.links for side in link[:2])]
        found = iter(regions.inherited_facets(groups, self.topology, finer, topology))
        domain.boundaries = {label: next(found) for label in self.boundaries}
        domain.links = [Link(next(found), next(found), link.turn) for link in self.links]
        domain.point_sets, domain.has_parts = self.point_sets, self.has_parts
        domain.subdomains = {
            label: regions.inherited(cells, len(self.cells), finer.parents)
            for label, cells in self.subdomains.items()
        }
        return domain

    def name_regions(
        self,
        boundaries: Mapping[Any, Any] | None,
        subdomains: Mapping[Any, Any] | None,
        point_sets: Mapping[Any, Any] | None = None,
    ) -> None:
        for label, members in (point_sets or {}).items():
            self.point_sets[regions.checked_label(label)] = self._points_of(label, members)
        for label, members in (boundaries or {}).items():
            self.boundaries[regions.checked_label(label)] = self._facets_of(label, members)
        for label, members in (subdomains or {}).items():
            if callable(members):
                cells = self.select_cells(members)
            else:
                cells = regions.checked_indices(f"subdomain {label!r}", members, self.cell_count)
                if self.polytopes is not None:
                    cells = regions.inherited(cells, self.cell_count, self.labels)
            self.subdomains[regions.checked_label(label)] = cells

    def interior_walls(self) -> Array:
        """One half-facet of each facet between two cells as users see them."""
        half_facets = self.topology.interior_half_facets
        return half_facets if self.polytopes is None else half_facets[self.is_wall()[half_facets]]

    def is_wall(self) -> Array:
        """Which half-facets lie between two cells as users see them, or on the boundary."""
        return np.ones(len(self.topology.partners), dtype=bool)

    def rows_of_cell_array(self, length: int) -> Array | None:
        """The row that each of the topology's cells takes in a cell array of this length."""
        rows, count = self.topology.user_cells, len(self.cells)
        for coarser_count, parents in reversed(self.ancestry):
            if count > length:
                rows, count = parents[rows], coarser_count
        return rows if count == length else None

    @lazy
    def facets(self) -> Array:
        topology = self.topology
        return topology.user_points[topology.half_facet_vertices(topology.facet_half_facets())]

    @lazy
    def boundary_midpoints(self) -> Array:
        return self.topology.half_facet_midpoints(self.topology.boundary_half_facets)

    def corners_of(self, facets: Array) -> Array:
        """Rows of `facets`, without listing them all."""
        return self.topology.user_points[
            self.topology.half_facet_vertices(self.half_facets_of(facets))
        ]

    def half_facets_of(self, facets: Array) -> Array:
        """One half-facet of each facet."""
        half_facets = self.topology.boundary_half_facets
        return (
            half_facets
            if facets.max(initial=0) < len(half_facets)
            else self.topology.facet_half_facets()
        )[facets]

    def vertices_of(self, points: Array) -> Array:
        """The topology's numbers for the user's points, with -1 for those that no cell uses."""
        return inverse_permutation(self.topology.user_points, len(self.points))[points]

    def vertex_regions(self) -> VertexRegions:
        """Vertices are counted in the order of the points, without those that no cell uses."""
        topology, is_used = self.topology, np.zeros(len(self.points), dtype=bool)
        is_used[topology.user_points] = True
        numbers = np.cumsum(is_used, dtype=np.int32) - 1
        return VertexRegions(
            numbers,
            {label: numbers[self.corners_of(own)] for label, own in self.boundaries.items()},
            {label: numbers[own] for label, own in self.point_sets.items()},
            [numbers[topology.user_points[point_pairs(topology, it)]] for it in self.links],
        )

    def places_of(self, label: Label) -> Array:
        """The coordinates of a point set, also of its points on other ranks."""
        return self.points[regions.look_up(self.point_sets, label, "point set")]

    def _points_of(self, label: Label, members: Any) -> Array:
        listed = self.listed_points()
        if callable(members):
            used = np.flatnonzero(self.vertices_of(np.arange(len(listed))) >= 0).astype(np.int32)
            return used[regions.satisfying(members, listed[used], "point")]
        points = regions.checked_indices(f"point set {label!r}", members, len(listed))
        if len(stray := points[self.vertices_of(points) < 0]):
            raise MeshError(f"point set {label!r} has the point {stray[0]}, which no cell uses")
        return points

    def facets_on(self, corners: Array) -> tuple[Array, Array]:
        """Pairs of a row of the user's points and a facet on it, or -1 if it is no side."""
        rows = np.arange(len(corners))
        if corners.shape[1] == 2:  # The empty side of a collapsed cell is nothing.
            rows = rows[corners[:, 0] != corners[:, 1]]
        width = self.topology.cell_type.facets.shape[1]
        if corners.shape[1] == width:
            return rows, regions.find_facets(self.topology, corners[rows])
        facets = np.full(len(corners), -1)
        kept = corners != np.roll(corners, 1, axis=1)
        if (fits := kept.sum(axis=1) == width).any():
            triangles = corners[fits][kept[fits]].reshape(-1, width)
            facets[fits] = regions.find_facets(self.topology, triangles)
        return rows, facets[rows]

    def _facets_of(self, label: Label, members: Any) -> Array:
        topology = self.topology
        if callable(members):
            return self.select_boundary(members)
        members = np.asarray(members)
        if members.ndim == 2 and members.size:
            width = topology.cell_type.facets.shape[1]
            is_wrong = members.shape[1] < width if self.outlines else members.shape[1] != width
            if is_wrong or members.dtype.kind not in "iu":
                raise MeshError(f"boundary {label!r} needs {width} point indices for each facet")
            given, (rows, members) = members, self.facets_on(members.astype(np.int64))
            if (members < 0).any():
                stray = given[rows[members.argmin()]].tolist()
                raise MeshError(
                    f"boundary {label!r} lists the points {stray}, "
                    "which are not a facet of any cell"
                )
        count = (len(topology.partners) + len(topology.boundary_half_facets)) // 2
        return regions.checked_indices(f"boundary {label!r}", members, count)

    def select_boundary(self, where: Where) -> Array:
        """Indices of boundary facets; an interface between cells is refused."""
        with self.ranks.together():
            if callable(where):
                return regions.satisfying(
                    where, self.boundary_midpoints, "boundary facet", self.ranks
                )
            facets = regions.look_up(self.boundaries, where, "boundary", self.ranks)
            self.refuse_interface(where, facets[facets >= len(self.topology.boundary_half_facets)])
        return facets

    def own_half_facets(self, where: Where) -> Array:
        """Those of a boundary's facets that this process answers for. It may be an interface."""
        if callable(where):
            facets = self.select_boundary(where)
        else:
            facets = regions.look_up(self.boundaries, where, "boundary", self.ranks)
        return self.answered_for(self.half_facets_of(facets))

    def answered_for(self, half_facets: Array) -> Array:
        """Those of these at whose facets this process owns the first of the cells."""
        topology = self.topology
        own, other = topology.cells_beside(half_facets)
        firsts = np.where(topology.user_cells[own] <= topology.user_cells[other], own, other)
        return half_facets[topology.sharing.owns(firsts)]

    def refuse_interface(self, where: Where, inside: Array) -> None:
        if len(inside):
            place = self.points[self.facets[inside[0]]].mean(axis=0)
            raise ValueError(
                f"{where!r} has {len(inside)} interior facets, one at {describe_point(place)}: "
                "of the conditions, only Dirichlet data and a neumann source can stand on an "
                "interface, and what crosses one is given by flux_between"
            )

    def outer_faces(self) -> Array:
        """Equal numbers for the boundary facets that make up one side of a user's cell."""
        return np.arange(len(self.topology.boundary_half_facets))

    def outer_labels(self) -> list[Label]:
        """The boundaries that have facets, and none inside."""
        outer, sets = len(self.topology.boundary_half_facets), self.boundaries.values()
        counts = self.ranks.totals([(len(it), np.count_nonzero(it >= outer)) for it in sets])
        pairs = zip(self.boundaries, counts, strict=True)
        return [label for label, (facets, inside) in pairs if facets and not inside]

    def select_cells(self, where: Where) -> Array:
        """Indices of fine cells, in the user's numbering."""
        if callable(where):
            return regions.satisfying(
                where, self.points[self.cells].mean(axis=1), "cell", self.ranks
            )
        return regions.look_up(self.subdomains, where, "subdomain", self.ranks)

    def in_own_cells(self, half_facets: Array) -> Array:
        """Those of these half-facets whose own cells this process owns."""
        return half_facets[self.topology.sharing.owns(half_facets // self.topology.sides)]

    def periodic_links(self, periodic: Any) -> list[tuple[str, Link]]:
        """Those that a `Problem` asks for, by their names in messages."""
        if periodic is not True:
            names = (" and ".join(map(regions.describe_where, pair)) for pair in periodic)
            links = (Link(*map(self.select_boundary, pair)) for pair in periodic)
            return list(zip(names, links, strict=True))
        if not self.links:
            raise ValueError(
                "periodic=True takes the pairs from the mesh file, which has none: name them, as "
                'in periodic=[("left", "right")]'
            )
        return [(f"of the file's pair {n}", it) for n, it in enumerate(self.links, 1)]

    def for_periodic(self, periodic: Any) -> Domain:
        """One that has the cells across these periodic sides. A whole mesh has them already."""
        return self

    def seams(self, links: list[tuple[str, Link]]) -> list[Seam]:
        return [matched(self.topology, link, names) for names, link in links]

    def transfer_from(self, other: Domain) -> Callable[[Array], Array] | None:
        """If both are of one mesh: from a row for each of the other's cells to ours."""
        return np.asarray if self.topology.has_cells_of(other.topology) else None

    def trusted_cells(self) -> Array | None:
        """A mask of the cells on which a solution is right, or None for all."""
        return None

    def require_whole(self, what: str) -> None:
        if self.is_partition:
            raise NotOnMpiError(f"{what} is not supported on MPI")

"""The mesh that users hold."""

from __future__ import annotations

from collections.abc import Mapping
from types import MappingProxyType
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike

from .._errors import MeshError, describe_point
from .._kernels import Array, lazy, read_only
from . import regions
from .bisection import bisect
from .checks import check_boundary, check_no_folds, checked_arrays, require_room_for_mesh
from .plane import Plane, flatten
from .regions import Label, Where
from .subdivision import Refinement, refine_uniformly
from .topology import Topology

if TYPE_CHECKING:
    from matplotlib.axes import Axes

    from .polytopes import Polytopes


class Mesh:
    """A conforming mesh of one cell type. It is checked when made, and never changes.

    `points` has shape (n, d) and `cells` shape (m, k), with corners in meshio's order and either
    orientation. Points that no cell uses are ignored.

    `boundaries` maps a name or an integer tag to a predicate on the midpoints of boundary facets,
    to rows of point indices, or to facet indices. `subdomains` maps one to a predicate on cell
    midpoints, to cell indices or to a mask. `cell_type` is needed only for quadrilaterals whose
    points have three coordinates.
    """

    _polytopes: Polytopes | None = None
    # The state of bisection, and for each refinement so far the old cell count and the parents.
    _marks: Array | None = None
    _ancestry: tuple[tuple[int, Array], ...] = ()

    def __init__(
        self,
        points: ArrayLike,
        cells: ArrayLike,
        *,
        boundaries: Mapping[Any, Any] | None = None,
        subdomains: Mapping[Any, Any] | None = None,
        cell_type: str | None = None,
    ) -> None:
        shape, self._points, self._cells = checked_arrays(points, cells, cell_type)
        self._plane: Plane | None = None
        if self._points.shape[1] > shape.dimension:
            self._points, self._plane = flatten(self._points, self._cells)
        self._topology = Topology(shape, self._points, self._cells)
        check_no_folds(self._topology)
        check_boundary(self._topology)
        self._boundaries: dict[Label, Array] = {}
        self._subdomains: dict[Label, Array] = {}
        self._name_regions(boundaries, subdomains)

    @property
    def points(self) -> Array:
        """Coordinates, of shape (n, d)."""
        return read_only(self._points)

    @property
    def cells(self) -> Array:
        """Point indices of each cell's corners, in the order given."""
        return read_only(self._cells)

    @property
    def facets(self) -> Array:
        """Point indices of each facet's corners. Boundary facets come first."""
        return read_only(self._facets)

    @property
    def boundary_facets(self) -> Array:
        """Indices of the facets that have only one cell."""
        return np.arange(len(self._topology.boundary_slots))

    @property
    def boundaries(self) -> Mapping[Label, Array]:
        """Facet indices, by name and by integer tag."""
        return MappingProxyType({key: read_only(value) for key, value in self._boundaries.items()})

    @property
    def subdomains(self) -> Mapping[Label, Array]:
        """Cell indices, by name and by integer tag."""
        return MappingProxyType({key: read_only(value) for key, value in self._subdomains.items()})

    @property
    def dimension(self) -> int:
        return self._topology.dimension

    @property
    def cell_type(self) -> str:
        """The cells' name in meshio, such as "triangle"."""
        return self._topology.cell_type.name

    @property
    def measure(self) -> float:
        """The area or volume."""
        return float(self._topology.volumes.sum())

    @property
    def plane(self) -> tuple[Array, Array] | None:
        """For a flat mesh given in space, `(origin, axes)`: x lies at `origin + x @ axes`."""
        if self._plane is None:
            return None
        return read_only(self._plane.origin), read_only(self._plane.axes)

    @property
    def parents(self) -> Array | None:
        """For a mesh from `refined`, the index of the cell that each cell came from."""
        return read_only(self._ancestry[-1][1]) if self._ancestry else None

    def refined(self, marked: ArrayLike | None = None) -> Mesh:
        """A finer mesh, whose boundaries and subdomains keep their names.

        With no argument, every edge is halved. Given cell indices or a mask, those triangles or
        tetrahedra are bisected, with as many others as it takes to keep the mesh conforming.
        Cell arrays that were made for this mesh remain valid coefficients on the new one.
        """
        topology, marks = self._topology, None
        if marked is None:
            count, corners = self._cells.shape
            require_room_for_mesh(len(self._points), count << self.dimension, corners)
            finer = refine_uniformly(topology, self._points, self._cells)
        elif topology.cell_type.is_simplex:
            cells = regions.checked_indices("marked", marked, len(self._cells))
            finer, marks = bisect(self._points, self._cells, self._marks, cells)
        else:
            raise MeshError(
                f"local refinement needs triangles or tetrahedra, not {topology.cell_type.plural}"
            )
        mesh = self._from_refinement(finer)
        mesh._marks = marks
        return mesh

    def _from_refinement(self, finer: Refinement) -> Mesh:
        """Refinement keeps a mesh sound, so this skips the constructor's checks."""
        topology, mesh = self._topology, Mesh.__new__(Mesh)
        mesh._points, mesh._cells, mesh._plane = finer.points, finer.cells, self._plane
        mesh._topology = Topology(topology.cell_type, finer.points, finer.cells)
        mesh._ancestry = (*self._ancestry, (len(self._cells), finer.parents))
        mesh._boundaries = regions.inherited_facets(
            self._boundaries, topology, finer, mesh._topology
        )
        mesh._subdomains = {
            label: regions.inherited(cells, len(self._cells), finer.parents)
            for label, cells in self._subdomains.items()
        }
        return mesh

    def agglomerated(self, labels: ArrayLike) -> Mesh:
        """A polytopic mesh with one cell for each distinct integer label, in rising order."""
        from .polytopes import agglomerate

        return agglomerate(self, labels)

    @property
    def fine(self) -> Mesh:
        """The mesh that polytopes are made of. For any other mesh, the mesh itself."""
        return self

    @property
    def labels(self) -> Array:
        """For each cell of `fine`, the index of the cell that it is part of."""
        return np.arange(len(self._cells))

    def plot(self, ax: Axes | None = None, *, plane: tuple[Any, Any] | None = None) -> Axes:
        """Draw the cells, subdomains and boundaries. In 3D, a slice through `(point, normal)`."""
        from ..io.plots import plot_mesh

        return plot_mesh(self, ax, plane)

    def __repr__(self) -> str:
        return f"<Mesh of {self._size()}>"

    def __str__(self) -> str:
        points = self._topology.points
        return (
            f"Mesh of {self._size()} on {len(points):,} points\n"
            f"  extent      {describe_point(points.min(axis=0))} to "
            f"{describe_point(points.max(axis=0))}\n"
            f"  {'area  ' if self.dimension == 2 else 'volume'}      {self.measure:.6g}\n"
            f"  boundaries  {regions.describe_labels(self._boundaries)}\n"
            f"  subdomains  {regions.describe_labels(self._subdomains)}"
        )

    def _name_regions(
        self, boundaries: Mapping[Any, Any] | None, subdomains: Mapping[Any, Any] | None
    ) -> None:
        for label, members in (boundaries or {}).items():
            self._boundaries[regions.checked_label(label)] = self._facets_of(label, members)
        for label, members in (subdomains or {}).items():
            if callable(members):
                cells = self._select_cells(members)
            else:
                cells = regions.checked_indices(f"subdomain {label!r}", members, self._cell_count())
                if self._polytopes is not None:
                    cells = regions.inherited(cells, self._cell_count(), self.labels)
            self._subdomains[regions.checked_label(label)] = cells

    def _cell_count(self) -> int:
        return len(self._cells)

    def _interior_walls(self) -> Array:
        """One slot of each facet between two cells as users see them."""
        slots = self._topology.interior_slots
        return slots if self._polytopes is None else slots[self._is_wall()[slots]]

    def _is_wall(self) -> Array:
        """Which slots lie between two cells as users see them, or on the boundary."""
        return np.ones(len(self._topology.partners), dtype=bool)

    def _rows_of_cell_array(self, length: int) -> Array | None:
        """The row that each of the topology's cells takes in a cell array of this length."""
        rows, count = self._topology.user_cells, len(self._cells)
        for coarser_count, parents in reversed(self._ancestry):
            if count > length:
                rows, count = parents[rows], coarser_count
        return rows if count == length else None

    def _size(self) -> str:
        return f"{len(self._cells):,} {self._topology.cell_type.plural}"

    @lazy
    def _facets(self) -> Array:
        topology = self._topology
        return topology.user_points[topology.slot_vertices(topology.facet_slots())]

    @lazy
    def _boundary_midpoints(self) -> Array:
        return self._topology.slot_midpoints(self._topology.boundary_slots)

    def _facets_of(self, label: Label, members: Any) -> Array:
        topology = self._topology
        if callable(members):
            return self._select_boundary(members)
        members = np.asarray(members)
        if members.ndim == 2 and members.size:
            width = topology.cell_type.facets.shape[1]
            if members.shape[1] != width or members.dtype.kind not in "iu":
                raise MeshError(f"boundary {label!r} needs {width} point indices for each facet")
            rows, members = members, regions.find_facets(topology, members.astype(np.int64))
            if (members < 0).any():
                raise MeshError(
                    f"boundary {label!r} lists the points {rows[members.argmin()].tolist()}, "
                    "which are not a facet of any cell"
                )
        count = (len(topology.partners) + len(topology.boundary_slots)) // 2
        return regions.checked_indices(f"boundary {label!r}", members, count)

    def _select_boundary(self, where: Where) -> Array:
        """Indices of boundary facets; an interface between cells is refused."""
        if callable(where):
            return regions.satisfying(where, self._boundary_midpoints, "boundary facet")
        facets = regions.look_up(self._boundaries, where, "boundary")
        self._refuse_interface(where, facets[facets >= len(self._topology.boundary_slots)])
        return facets

    def _refuse_interface(self, where: Where, inside: Array) -> None:
        if len(inside):
            place = self._points[self._facets[inside[0]]].mean(axis=0)
            raise ValueError(
                f"{where!r} has {len(inside)} interior facets, one at {describe_point(place)}: "
                "conditions and fluxes are defined on the outer boundary, not on an interface"
            )

    def _outer_facets(self) -> Array:
        """The boundary facets, without those that only end an MPI rank's piece."""
        return np.arange(len(self._topology.boundary_slots), dtype=np.int32)

    def _outer_labels(self) -> list[Label]:
        """The boundaries that have facets, and none inside."""
        outer = len(self._topology.boundary_slots)
        return [
            label
            for label, facets in self._boundaries.items()
            if 0 <= facets.max(initial=-1) < outer
        ]

    def _select_cells(self, where: Where) -> Array:
        """Indices of fine cells, in the user's numbering."""
        if callable(where):
            return regions.satisfying(where, self._points[self._cells].mean(axis=1), "cell")
        return regions.look_up(self._subdomains, where, "subdomain")

"""The mesh as the kernels see it: renumbered for locality, with its neighbours found."""

from __future__ import annotations

import copy
import itertools
from typing import NamedTuple

import numpy as np

from .._errors import MeshError, describe_point, describe_some
from .._kernels import Array, lazy, map_chunks, run_ranges, side_by_side
from ..sparse.components import components
from ..sparse.numbering import inverse_permutation
from . import geometry
from .cell_types import CellType
from .curved.curves import Curves
from .curved.location import CurvedLocator
from .curved.measures import volumes_and_faults
from .location import Locator
from .matching import first_half_facets, pair_half_facets, shared_views
from .ordering import curve_order, number_by_first_use, take_rows
from .pieces.sharing import Sharing

# Points in one chunk of geometry or quadrature data, which keeps a chunk in the cache.
CHUNK_POINTS = 32_768


class Seam(NamedTuple):
    """Boundary half-facets that periodicity pairs, and the views in which they meet."""

    half_facets: Array
    partners: Array
    views: Array
    is_turned: bool


class Topology:
    """Cells along a space-filling curve, and the vertices that they use in order of first use.

    Corners keep the user's order. A *half-facet* is `cell * sides + local facet`, and `partners`
    holds the other cell's at the same facet, or -1 on the boundary. Facets are numbered boundary
    first.
    """

    # Once it is rewired: the mesh's own topology, and the periodic pairs.
    _original: Topology | None = None
    seams: tuple[Seam, ...] = ()
    # Once it is parted: the half-facets whose cells no longer share their nodes.
    partings: Array = np.empty(0, dtype=np.int32)
    # On MPI, the rim of the piece has no partners, and yet is not among `boundary_half_facets`.
    sharing = Sharing()

    def __init__(
        self,
        cell_type: CellType,
        points: Array,
        cells: Array,
        curves: Curves | None = None,
        cell_names: Array | None = None,
    ) -> None:
        """`cell_names` are the cells' numbers in messages, as those in the whole of a piece."""
        self.cell_type, self.curves, self.cell_names = cell_type, curves, cell_names
        self.sides = len(cell_type.facets)
        self.user_cells = curve_order(points, cells)
        self.cells = take_rows(cells, self.user_cells)
        self.user_points = number_by_first_use(self.cells, len(points))
        self.points = take_rows(points, self.user_points)
        # Both have serial stretches, so they run side by side. A bad cell is reported first.
        side_by_side(self._measure, self._find_partners)
        self.boundary_half_facets = np.flatnonzero(self.partners < 0).astype(np.int32)
        if curves is not None:
            self._measure_curves(curves)

    @property
    def dimension(self) -> int:
        return self.cell_type.dimension

    @property
    def original(self) -> Topology:
        return self._original or self

    @property
    def degree(self) -> int:
        """Of the map from the reference cell."""
        return 1 if self.curves is None else self.curves.degree

    @property
    def is_affine(self) -> bool:
        """Whether every cell has one Jacobian."""
        return self.cell_type.is_simplex and self.curves is None

    @lazy
    def has_uniform_jacobians(self) -> bool:
        """Whether every cell would have one Jacobian if it were straight."""
        if self.cell_type.is_simplex:
            return True
        # The terms of the map in products of two or three reference coordinates.
        signs = 2.0 * self.cell_type.corners.T - 1
        products = [first * second for first, second in itertools.combinations(signs, 2)]
        rows = np.array([*products, signs.prod(axis=0)])
        return geometry.are_parallelepipeds(self.points, self.cells, rows)

    def has_cells_of(self, other: Topology) -> bool:
        """Whether both are of one mesh, or of a mesh and of its copy from a file."""
        own, other = self.original, other.original
        return own is other or (
            own.degree == other.degree
            and np.array_equal(own.cells, other.cells)
            and np.array_equal(own.points, other.points)
        )

    def with_straight_facets(self) -> Topology:
        """For integrals alone: `volumes` and `original` stay those of the curved cells."""
        if self.curves is None:
            return self
        other = copy.copy(self)
        other.curves, other._original = None, self.original
        return other

    def rewired(self, seams: list[Seam], cuts: Array) -> Topology:
        """A copy in which `seams` are interior facets, and the half-facets `cuts` have no partners.

        Those follow the mesh's own boundary half-facets, which keep their numbers, seams included.
        """
        other = copy.copy(self)
        for outdated in ("interior_half_facets", "vertex_classes"):
            vars(other).pop(outdated, None)
        other._original, other.seams = self, tuple(seams)
        other.partners, other.views = self.partners.copy(), self.views.copy()
        for half_facets, partners, views, _ in seams:
            other.partners[half_facets], other.partners[partners] = partners, half_facets
            other.views[partners] = views
        other.partners[cuts] = -1
        other.boundary_half_facets = np.append(self.boundary_half_facets, cuts).astype(np.int32)
        return other

    def parted(self, partings: Array, cells: Array, copied: Array) -> Topology:
        """A copy of a rewired one, whose `cells` have further vertices at those `copied`."""
        other, first = copy.copy(self), self.user_points.max() + 1
        other.partings, other.cells = partings, cells
        other.points = np.vstack([self.points, self.points[copied]])
        other.user_points = np.append(self.user_points, first + np.arange(len(copied)))
        return other

    def node_partners(self) -> Array:
        """Like `partners`, for the facets on which cells share their nodes."""
        partners = self.original.partners
        if len(self.partings):
            (partners := partners.copy())[self.partings] = -1
        return partners

    def seam_half_facets(self) -> Array:
        """Both sides of each periodic pair, of shape (2, n)."""
        return np.hstack([np.empty((2, 0), dtype=np.int32), *(seam[:2] for seam in self.seams)])

    @lazy
    def vertex_classes(self) -> Array:
        """Equal numbers for the vertices that periodicity makes one."""
        return components(len(self.points), *map(self.half_facet_vertices, self.seam_half_facets()))

    @lazy
    def locator(self) -> Locator:
        if self._original is not None:
            return self._original.locator
        return Locator(self.cell_type, self.points, self.cells)

    @lazy
    def _curved_locator(self) -> CurvedLocator:
        assert self.curves is not None
        if self._original is not None:
            return self._original._curved_locator
        return CurvedLocator(self.curves, self.curve_rows[self.curve_rows >= 0])

    @lazy
    def internal_cells(self) -> Array:
        """The index here of each of the user's cells."""
        return inverse_permutation(self.user_cells)

    @lazy
    def interior_half_facets(self) -> Array:
        """The lower half-facet of each interior facet."""
        return self.find_interior_half_facets()

    def find_interior_half_facets(self) -> Array:
        """For those who need them once, and would not have them kept."""
        half_facets = np.arange(len(self.partners), dtype=np.int32)
        return half_facets[self.partners > half_facets]

    def facet_half_facets(self) -> Array:
        return np.concatenate([self.boundary_half_facets, self.interior_half_facets])

    def cells_beside(self, half_facets: Array) -> tuple[Array, Array]:
        """Each half-facet's cell and the one beyond it, which on the boundary is the same."""
        partners = self.partners.take(half_facets)
        return half_facets // self.sides, np.where(
            partners < 0, half_facets, partners
        ) // self.sides

    def half_facet_vertices(self, half_facets: Array) -> Array:
        views = self.cell_type.facet_views
        corners = views.reshape(-1, views.shape[-1])[self.views[half_facets]]
        return self.cells[(half_facets // self.sides)[:, None], corners]

    def half_facet_midpoints(self, half_facets: Array) -> Array:
        return self.points[self.half_facet_vertices(half_facets)].mean(axis=1)

    def locate(self, targets: Array) -> tuple[Array, Array, Array]:
        """Which points (n, d) lie in the mesh; and for those, the cell and coordinates in it."""
        cells, local = self.locator.nearest(targets)
        if self.curves is not None:
            self._locate_in_curves(self.curves, targets, cells, local)
        # A point on the boundary is off it by the rounding of its coordinates.
        thickness = self.volumes[cells] / self.diameters[cells] ** (self.dimension - 1)
        slack = 1e-10 + 4e-15 * np.abs(targets).max(axis=1) / thickness
        inside = (cells >= 0) & (self.cell_type.heights(local).min(axis=1) >= -slack)
        return inside, cells[inside], local[inside]

    def _locate_in_curves(self, curves: Curves, targets: Array, cells: Array, local: Array) -> None:
        """Set right what a search that took all cells for straight has found."""
        cells[self.curve_rows[cells] >= 0] = -1
        depths = np.where(cells < 0, -np.inf, self.cell_type.heights(local).min(axis=1))
        doubtful = np.flatnonzero(depths < 0)
        found, rows, inside = self._curved_locator.nearest(targets[doubtful])
        is_better = self.cell_type.heights(inside).min(axis=1) > depths[doubtful[found]]
        chosen = doubtful[found[is_better]]
        cells[chosen] = self.internal_cells[curves.cells[rows[is_better]]]
        local[chosen] = inside[is_better]

    def visiting_order(self, targets: Array) -> Array:
        """Indices of the points in the mesh's bounding box, ordered so that caches stay warm."""
        boxes = [self.locator, *([self._curved_locator.boxes] if self.curves else [])]
        corners = np.vstack([locator.bounds for locator in boxes])
        inside = (targets >= corners.min(axis=0)) & (targets <= corners.max(axis=0))
        near = np.flatnonzero(inside.all(axis=1)).astype(np.int32)
        return near[curve_order(targets, near[:, None].copy())] if len(near) else near

    @property
    def cell_numbers(self) -> Array:
        """The user's, in the whole mesh."""
        return self.user_cells if self.cell_names is None else self.cell_names[self.user_cells]

    def describe_cells(self, cells: Array) -> str:
        """Name cells by the user's numbers and by where they are."""
        numbers = self.cell_numbers
        cells = cells[np.unique(numbers[cells], return_index=True)[1]]
        shown = cells[:3]
        centres = self.points[self.cells[shown]].mean(axis=1)
        names = [
            f"cell {numbers[cell]} at {describe_point(centre)}"
            for cell, centre in zip(shown, centres, strict=True)
        ]
        return describe_some(names, len(cells), most=3)

    def _measure(self) -> None:
        cell_type, count = self.cell_type, len(self.cells)
        self.views = shared_views(self.cells, cell_type.facet_views)
        self.diameters = np.empty(count)
        run_ranges(
            geometry.diameters, count, self.points, self.cells, self.diameters, work=self.cells.size
        )
        if cell_type.is_simplex:
            samples, weights = cell_type.centre, np.array([cell_type.measure])
        else:  # The corners show a fold, and the Gauss points after them give the volume.
            gauss = 0.5 + (cell_type.corners - 0.5) / np.sqrt(3)
            samples = np.vstack([cell_type.corners, gauss])
            weights = np.repeat([0, 1 / len(gauss)], len(gauss))
        gradients = cell_type.shape_functions(samples[None])[1]
        volumes = np.empty(len(self.cells))
        orientations = np.empty(len(self.cells), dtype=np.int8)

        def measure(chunk: Array) -> tuple[Array, Array]:
            span = slice(chunk[0], chunk[-1] + 1)
            views = np.zeros(len(chunk), dtype=np.int32)
            determinants = geometry.jacobians(self.points, self.cells, chunk, views, gradients)[1]
            signed = np.einsum("nq,q->n", determinants, weights)
            volumes[span], orientations[span] = np.abs(signed), np.sign(signed)
            size, corners = self.diameters[span], self.cells[span, 0]
            distance = np.abs(self.points.take(corners[::16], axis=0)).max()
            noise = 4e-15 * size ** (self.dimension - 1) * (size + distance)
            least = (determinants * orientations[span, None]).min(axis=1)
            if (volumes[span] <= noise * cell_type.measure).any():
                # Cells near the origin have finer coordinates than the rest of their chunk.
                distance = np.abs(self.points[corners]).max(axis=1)
                noise = 4e-15 * size ** (self.dimension - 1) * (size + distance)
            return chunk[least < -noise], chunk[volumes[span] <= noise * cell_type.measure]

        faults = map_chunks(measure, len(self.cells), CHUNK_POINTS // len(samples))
        folded, flat = (np.concatenate(cells) for cells in zip(*faults, strict=True))
        if len(flat):
            raise MeshError(
                f"{cell_type.plural} with zero volume (repeated corners, or corners on one line "
                f"or plane): {self.describe_cells(flat)}"
            )
        if len(folded):
            raise MeshError(
                f"tangled or non-convex {cell_type.plural} (check the order of their corners): "
                f"{self.describe_cells(folded)}"
            )
        self.volumes, self.orientations = volumes, orientations

    def _measure_curves(self, curves: Curves) -> None:
        # For each cell, its place among the curved ones, or -1.
        self.curve_rows = inverse_permutation(curves.cells, len(self.cells))[self.user_cells]
        cells = self.internal_cells[curves.cells]
        self.volumes[cells], faults = volumes_and_faults(
            curves, self.orientations[cells], CHUNK_POINTS
        )
        if faults.any():
            raise MeshError(
                f"curved cells that their curvature inverts: {self.describe_cells(cells[faults])}. "
                "Mesh more finely there, have the mesher optimise its high-order nodes, or read "
                "the corners alone with curved=False (--straight)"
            )

    def _find_partners(self) -> None:
        first = first_half_facets(self.cells, self.cell_type.facets, len(self.points))
        self.partners = partners = np.empty_like(first)
        third = pair_half_facets(first, partners)
        if third < 0:
            return
        cells = np.flatnonzero(first == first[third]) // self.sides
        self.refuse_repeated(cells)
        corners = self.cells[third // self.sides, self.cell_type.facets[third % self.sides]]
        raise MeshError(
            f"the facet at {describe_point(self.points[corners].mean(axis=0))} is shared by "
            f"{len(cells)} cells, and at most two may meet there: {self.describe_cells(cells)}"
        )

    def refuse_repeated(self, cells: Array) -> None:
        """Raise if two of these cells have the same corners."""
        _, labels, counts = np.unique(
            np.sort(self.cells[cells], axis=1), axis=0, return_inverse=True, return_counts=True
        )
        if counts.max() > 1:
            repeated = cells[labels.ravel() == counts.argmax()]
            raise MeshError(f"duplicate cells, listed twice: {self.describe_cells(repeated)}")

"""Meshes whose cells the kernels lack: prisms, pyramids, polyhedra, and collapsed boxes."""

from __future__ import annotations

from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from ..._errors import MeshError, describe_point
from ..._kernels import Array, read_only
from .. import regions
from ..checks.arrays import SOLID_CORNERS, checked_arrays, checked_tables
from ..construction import checked_domain, domain_of_arrays
from ..domain import Domain
from .domain import PolytopicDomain
from .groups import VertexLists
from .polygons import from_outlines
from .polyhedra import FaceCutter, Faces, faces_of, tetrahedra, without_collapses


class CutDomain(PolytopicDomain):
    """The user's cells, each cut into tetrahedra. With `has_shapes`, corner counts tell them."""

    outlines: VertexLists

    def __init__(
        self,
        fine: Domain,
        labels: Array,
        corners: VertexLists,
        cutter: FaceCutter,
        faces: list[Faces],
        *,
        has_shapes: bool,
    ) -> None:
        super().__init__(fine, labels, corners, cutter.given_count)
        self._cutter, self.has_shapes = cutter, has_shapes
        # Of the faces that were cut, only those with all corners on the boundary are kept.
        is_outer = np.zeros(len(self.points), dtype=bool)
        is_outer[self.corners_of(np.arange(len(self.topology.boundary_half_facets)))] = True
        wide = (corners for corners, _ in faces if corners.shape[1] > 3)
        self._wide = [corners[is_outer[corners].all(axis=1)] for corners in wide]

    def listed_cells(self) -> Any:
        sizes = self.outlines.sizes
        if self.has_shapes and (sizes == sizes[0]).all():
            return read_only(self.outlines.vertices.reshape(-1, sizes[0]))
        return self.outlines

    def facets_on(self, corners: Array) -> tuple[Array, Array]:
        if corners.shape[1] < 3:
            return super().facets_on(corners)
        is_known = ((corners >= 0) & (corners < len(self.listed_points()))).all(axis=1)
        faces = without_collapses(Faces(corners[is_known], np.flatnonzero(is_known)))
        triangles, rows = self._cutter.triangles(faces)
        strays = np.flatnonzero(~is_known)
        facets = regions.find_facets(self.topology, triangles)
        return np.append(rows, strays), np.append(facets, np.full(len(strays), -1))

    def outer_faces(self) -> Array:
        faces = np.arange(count := len(self.topology.boundary_half_facets))
        for corners in self._wide:
            rows, facets = self.facets_on(corners)
            is_found = (facets >= 0) & (facets < count)
            first = np.full(len(corners), count)
            np.minimum.at(first, rows[is_found], facets[is_found])
            faces[facets[is_found]] = first[rows[is_found]]
        return faces

    def refined(self, marked: ArrayLike | None) -> Domain:
        """The tetrahedra are refined, and are the cells from then on."""
        if marked is not None:
            cells = regions.checked_indices("marked", marked, self.cell_count)
            marked = regions.inherited(cells, self.cell_count, self.labels)
        finer = self.fine.refined(marked)
        finer.ancestry = ((self.cell_count, self.labels[finer.ancestry[-1][1]]),)
        return finer


def from_solids(
    points: Array, corners: VertexLists, shaped: list[Faces], loose: list[Faces], *, parts: bool
) -> Domain:
    """`shaped` are the faces from `faces_of`, and `loose` those that may turn either way."""
    points, _ = checked_tables(points, corners.vertices[:, None], corners.sizes)
    if points.shape[1] != 3:
        raise MeshError("the mesh has solid cells, but its points have only two coordinates")
    faces = [part for whole in (*shaped, *loose) for part in without_collapses(whole)]
    cutter, is_oriented = FaceCutter(points, faces), np.ones(len(corners), dtype=bool)
    for part in loose:
        is_oriented[part.owners] = False
    skin = cutter.triangles(faces)

    def require_some(owners: Array, least: int) -> None:
        if (counts := np.bincount(owners, minlength=len(corners))).min() < least:
            place = describe_point(points[corners[int(counts.argmin())]].mean(axis=0))
            raise MeshError(f"cell {counts.argmin()} at {place} has collapsed to zero volume")

    require_some(skin.owners, 4)
    all_points, cells, labels = tetrahedra(cutter.points, skin, is_oriented)
    require_some(labels := labels.astype(np.int32), 1)
    try:
        fine = checked_domain(all_points, cells, names=labels, parts=parts)
    except MeshError as error:
        if "tangled" not in str(error) and "zero volume" not in str(error):
            raise
        raise MeshError(
            f"{error}. Such cells are cut into tetrahedra, which fails if their corners are out "
            "of order, or if their middle does not see all their faces"
        ) from None
    if len(cells) == len(corners):
        return fine
    return CutDomain(fine, labels, corners, cutter, faces, has_shapes=not loose)


def has_collapsed(shape: str, cells: Array) -> bool:
    """Whether some quadrilateral or hexahedron lists a point at both ends of an edge."""
    if shape not in ("quad", "hexahedron"):
        return False
    rings = cells.reshape(-1, 4)
    return bool(
        any((rings[:, corner] == rings[:, corner - 1]).any() for corner in range(4))
        or (shape == "hexahedron" and (cells[:, :4] == cells[:, 4:]).any())
    )


def _from_collapsed_quads(points: Array, cells: Array, parts: bool) -> Domain:
    kept = cells != np.roll(cells, 1, axis=1)
    if (sizes := kept.sum(axis=1)).min() < 3:
        raise MeshError(f"cell {sizes.argmin()} has collapsed to zero volume")
    if sizes.max() == 3:
        return checked_domain(points, cells[kept].reshape(-1, 3), parts=parts)
    return from_outlines(points, np.append(0, np.cumsum(sizes)), cells[kept], parts=parts)


def domain_of_any_cells(
    points: ArrayLike, cells: ArrayLike, name: str | None, *, parts: bool
) -> Domain:
    shape, points, cells = checked_arrays(points, cells, name)
    if shape not in SOLID_CORNERS and not has_collapsed(shape, cells):
        return domain_of_arrays(shape, points, cells, parts=parts)
    if shape == "quad":
        return _from_collapsed_quads(points, cells, parts)
    corners = VertexLists(np.arange(len(cells) + 1) * cells.shape[1], cells.ravel())
    return from_solids(
        points, corners, faces_of(shape, cells, np.arange(len(cells))), [], parts=parts
    )

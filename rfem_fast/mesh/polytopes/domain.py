"""A mesh whose cells, as users see them, are polytopes."""

from __future__ import annotations

import copy

import numpy as np
from numpy.typing import ArrayLike

from ..._errors import MeshError
from ..._kernels import Array, lazy, read_only
from ..domain import Domain
from ..matching import group_by
from ..regions import Label, Where, inherited, satisfying
from ..topology import Topology
from .groups import Polytopes, VertexLists, distinct_vertices


class PolytopicDomain(Domain):
    """It shares the arrays of `fine`. A polygon mesh has `outlines` on its first `points`."""

    polytopes: Polytopes

    def __init__(
        self,
        fine: Domain,
        labels: Array,
        outlines: VertexLists | None = None,
        points: int | None = None,
    ) -> None:
        super().__init__(fine.topology, fine.points, fine.cells, fine.plane)
        self.boundaries, self.subdomains = fine.boundaries, fine.subdomains
        self.point_sets, self.links, self.has_parts = fine.point_sets, fine.links, fine.has_parts
        self._fine, self._labels, self.outlines = fine, labels, outlines
        self._count, self._own_points = int(labels.max()) + 1, points
        self.polytopes = Polytopes(fine.topology, labels, self._count)

    def on(self, topology: Topology) -> Domain:
        other = copy.copy(self)
        other.topology, other._fine = topology, self._fine.on(topology)
        return other

    @property
    def cell_count(self) -> int:
        return self._count

    @property
    def cell_name(self) -> str:
        return "polygon" if self.dimension == 2 else "polyhedron"

    @property
    def fine(self) -> Domain:
        return self._fine

    @property
    def labels(self) -> Array:
        return read_only(self._labels)

    def listed_points(self) -> Array:
        return read_only(self.points[: self._own_points])

    def listed_cells(self) -> VertexLists:
        return self._vertex_sets if self.outlines is None else self.outlines

    def listed_subdomains(self) -> dict[Label, Array]:
        return {label: np.unique(self._labels[cells]) for label, cells in self.subdomains.items()}

    def describe(self) -> str:
        return f"{self._count:,} {'polygons' if self.dimension == 2 else 'polyhedra'}"

    def refined(self, marked: ArrayLike | None) -> Domain:
        raise MeshError("polytopes cannot be refined: refine `mesh.fine`, then agglomerate that")

    def is_wall(self) -> Array:
        return self.polytopes.is_wall

    def rows_of_cell_array(self, length: int) -> Array | None:
        if length == self._count:
            return self._labels[self.topology.user_cells]
        return self._fine.rows_of_cell_array(length)

    def select_cells(self, where: Where) -> Array:
        if not callable(where):
            return super().select_cells(where)
        weights = self.topology.volumes[self.topology.internal_cells]
        centres = self.points[self.cells].mean(axis=1) * weights[:, None]
        sums = np.column_stack([np.bincount(self._labels, column) for column in centres.T])
        chosen = satisfying(where, sums / np.bincount(self._labels, weights)[:, None], "cell")
        return inherited(chosen, self._count, self._labels)

    @lazy
    def _vertex_sets(self) -> VertexLists:
        rows, vertices = distinct_vertices(self.cells, self._labels)
        return VertexLists(group_by(rows, self._count)[0], vertices)


def agglomerate(domain: Domain, labels: ArrayLike) -> PolytopicDomain:
    labels = np.asarray(labels)
    if labels.shape != (domain.cell_count,):
        raise MeshError(
            f"labels needs one entry for each of the {domain.cell_count} cells, "
            f"not the shape {labels.shape}"
        )
    whole = labels.dtype.kind == "f" and np.isfinite(labels).all() and (labels % 1 == 0).all()
    if labels.dtype.kind not in "biu" and not whole:
        raise MeshError("labels must be integers")
    numbers = np.unique(labels, return_inverse=True)[1].astype(np.int32)
    return PolytopicDomain(domain.fine, numbers[domain.labels])

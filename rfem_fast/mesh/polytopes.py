"""Meshes of polygons and agglomerates: groups of the cells of a finer, conforming mesh."""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from types import MappingProxyType
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from .._errors import MeshError
from .._kernels import Array, kernel, lazy, read_only
from .matching import group_by
from .mesh import Mesh
from .ordering import inverse_permutation, number_by_first_use
from .regions import Label, inherited, satisfying


class VertexLists(Sequence[Array]):
    """Rows of different lengths, stored flat."""

    def __init__(self, starts: Array, vertices: Array) -> None:
        self._starts, self._vertices = starts, read_only(vertices)

    def __len__(self) -> int:
        return len(self._starts) - 1

    def __getitem__(self, index: Any) -> Any:
        if isinstance(index, slice):
            return [self[row] for row in range(len(self))[index]]
        row = range(len(self))[index]
        return self._vertices[self._starts[row] : self._starts[row + 1]]

    def __iter__(self) -> Iterator[Array]:
        return iter(np.split(self._vertices, self._starts[1:-1]))


@kernel
def _diameters(points: Array, starts: Array, vertices: Array, radii: Array) -> Array:
    """Each row's vertices come by falling distance from some centre, which prunes the search."""
    result = np.zeros(len(starts) - 1)
    for row in range(len(result)):
        for first in range(starts[row], starts[row + 1]):
            for second in range(starts[row], first):
                if radii[first] + radii[second] <= result[row]:
                    break
                squared = 0.0
                for axis in range(points.shape[1]):
                    squared += (points[vertices[first], axis] - points[vertices[second], axis]) ** 2
                result[row] = max(result[row], np.sqrt(squared))
    return result


def _distinct_vertices(cells: Array, labels: Array) -> tuple[Array, Array]:
    """Pairs of a label and a vertex of one of its cells, sorted."""
    pairs = np.unique(labels.astype(np.int64)[:, None] << 31 | cells)
    return (pairs >> 31).astype(np.int32), (pairs & (2**31 - 1)).astype(np.int32)


class Polytopes:
    """The groups as the kernels see them, numbered to follow the topology's cells."""

    def __init__(self, mesh: Mesh, labels: Array, count: int) -> None:
        topology = mesh._topology
        self.of_cell = labels[topology.user_cells]
        self.user_labels = number_by_first_use(self.of_cell, count)
        self.internal = inverse_permutation(self.user_labels)
        self.volumes = np.bincount(self.of_cell, topology.volumes)
        neighbours = self.of_cell[topology.partners // topology.sides]
        self.is_wall = (topology.partners < 0) | (neighbours != self.of_cell.repeat(topology.sides))

        rows, vertices = _distinct_vertices(topology.cells, self.of_cell)
        points, starts = topology.points[vertices], group_by(rows, count)[0]
        centres = np.add.reduceat(points, starts[:-1]) / np.diff(starts)[:, None]
        radii = np.linalg.norm(points - centres[rows], axis=1)
        order = np.lexsort((-radii, rows))
        self.diameters = _diameters(topology.points, starts, vertices[order], radii[order])


class PolytopicMesh(Mesh):
    """Its cells are the polytopes. `fine` is the mesh that they are made of."""

    _polytopes: Polytopes

    def __init__(
        self,
        fine: Mesh,
        labels: Array,
        outlines: VertexLists | None = None,
        points: int | None = None,
    ) -> None:
        for name in ("_points", "_cells", "_plane", "_topology", "_boundaries", "_subdomains"):
            setattr(self, name, getattr(fine, name))
        self._fine, self._labels, self._outlines = fine, labels, outlines
        self._count, self._own_points = int(labels.max()) + 1, points
        self._polytopes = Polytopes(fine, labels, self._count)

    @property
    def fine(self) -> Mesh:
        return self._fine

    @property
    def labels(self) -> Array:
        return read_only(self._labels)

    @property
    def points(self) -> Array:
        return read_only(self._points[: self._own_points])

    @property
    def cells(self) -> Any:
        """Each polygon's point indices in turn, or each agglomerate's in rising order."""
        return self._vertex_sets if self._outlines is None else self._outlines

    @property
    def subdomains(self) -> Mapping[Label, Array]:
        """The polytopes with a part in each subdomain. Coefficients follow the fine cells."""
        return MappingProxyType(
            {key: np.unique(self._labels[cells]) for key, cells in self._subdomains.items()}
        )

    @property
    def cell_type(self) -> str:
        return "polygon" if self.dimension == 2 else "polyhedron"

    def refined(self, marked: ArrayLike | None = None) -> Mesh:
        raise MeshError("polytopes cannot be refined: refine `mesh.fine`, then agglomerate that")

    def _size(self) -> str:
        return f"{self._count:,} {'polygons' if self.dimension == 2 else 'polyhedra'}"

    def _cell_count(self) -> int:
        return self._count

    def _is_wall(self) -> Array:
        return self._polytopes.is_wall

    def _rows_of_cell_array(self, length: int) -> Array | None:
        if length == self._count:
            return self._labels[self._topology.user_cells]
        return self._fine._rows_of_cell_array(length)

    def _select_cells(self, where: Any) -> Array:
        if not callable(where):
            return super()._select_cells(where)
        fine, weights = self._fine, self._topology.volumes[self._topology.internal_cells]
        centres = fine._points[fine._cells].mean(axis=1) * weights[:, None]
        sums = np.column_stack([np.bincount(self._labels, column) for column in centres.T])
        chosen = satisfying(where, sums / np.bincount(self._labels, weights)[:, None], "cell")
        return inherited(chosen, self._count, self._labels)

    @lazy
    def _vertex_sets(self) -> VertexLists:
        rows, vertices = _distinct_vertices(self._cells, self._labels)
        return VertexLists(group_by(rows, self._count)[0], vertices)


def agglomerate(mesh: Mesh, labels: ArrayLike) -> PolytopicMesh:
    labels = np.asarray(labels)
    if labels.shape != (mesh._cell_count(),):
        raise MeshError(
            f"labels needs one entry for each of the {mesh._cell_count()} cells, "
            f"not the shape {labels.shape}"
        )
    whole = labels.dtype.kind == "f" and np.isfinite(labels).all() and (labels % 1 == 0).all()
    if labels.dtype.kind not in "biu" and not whole:
        raise MeshError("labels must be integers")
    numbers = np.unique(labels, return_inverse=True)[1].astype(np.int32)
    return PolytopicMesh(mesh.fine, numbers[mesh.labels])

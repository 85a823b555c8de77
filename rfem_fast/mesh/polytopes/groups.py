"""Polygons and agglomerates as groups of the cells of a finer, conforming mesh."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

from ..._kernels import Array, kernel, read_only
from ...sparse.numbering import inverse_permutation
from ..matching import group_by
from ..ordering import number_by_first_use
from ..topology import Topology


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


def distinct_vertices(cells: Array, labels: Array) -> tuple[Array, Array]:
    """Pairs of a label and a vertex of one of its cells, sorted."""
    # np.unique hashes, which is many times slower at this size.
    pairs = np.sort(labels.astype(np.int64)[:, None] << 31 | cells, axis=None)
    pairs = pairs[np.append(True, pairs[1:] != pairs[:-1])]
    return (pairs >> 31).astype(np.int32), (pairs & (2**31 - 1)).astype(np.int32)


class VertexLists(Sequence[Array]):
    """Rows of different lengths, stored flat."""

    def __init__(self, starts: Array, vertices: Array) -> None:
        self._starts, self.vertices = starts, read_only(vertices)

    @property
    def sizes(self) -> Array:
        return np.diff(self._starts)

    def __len__(self) -> int:
        return len(self._starts) - 1

    def __getitem__(self, index: Any) -> Any:
        if isinstance(index, slice):
            return [self[row] for row in range(len(self))[index]]
        row = range(len(self))[index]
        return self.vertices[self._starts[row] : self._starts[row + 1]]

    def __iter__(self) -> Iterator[Array]:
        return iter(np.split(self.vertices, self._starts[1:-1]))


class Polytopes:
    """The groups as the kernels see them, numbered to follow the topology's cells."""

    def __init__(self, topology: Topology, labels: Array, count: int) -> None:
        self.of_cell = labels[topology.user_cells]
        self.user_labels = number_by_first_use(self.of_cell, count)
        self.internal = inverse_permutation(self.user_labels)
        self.volumes = np.bincount(self.of_cell, topology.volumes)
        neighbours = self.of_cell[topology.partners // topology.sides]
        self.is_wall = (topology.partners < 0) | (neighbours != self.of_cell.repeat(topology.sides))

        rows, vertices = distinct_vertices(topology.cells, self.of_cell)
        points, starts = topology.points[vertices], group_by(rows, count)[0]
        centres = np.add.reduceat(points, starts[:-1]) / np.diff(starts)[:, None]
        radii = np.linalg.norm(points - centres[rows], axis=1)
        order = np.lexsort((-radii, rows))
        self.diameters = _diameters(topology.points, starts, vertices[order], radii[order])

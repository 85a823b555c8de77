"""The curved cells of a mesh. All others are known by their corners alone."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ..._kernels import Array
from .. import geometry
from ..cell_types import CellType


class NodeOffsets(NamedTuple):
    """How far the nodes on `lattice(degree)` of some cells lie off the straight cells'."""

    degree: int
    cells: Array
    offsets: Array


class Curves:
    """`cells` are the user's, rising, and `nodes` (n, k, d) lie on `cell_type.lattice(degree)`."""

    def __init__(self, cell_type: CellType, degree: int, cells: Array, nodes: Array) -> None:
        self.cell_type, self.degree, self.cells = cell_type, degree, cells
        self.nodes = np.ascontiguousarray(nodes)
        self._node_table = np.arange(nodes[..., 0].size, dtype=np.int32).reshape(nodes.shape[:2])

    @classmethod
    def of(
        cls, cell_type: CellType, points: Array, cells: Array, node_offsets: NodeOffsets
    ) -> Curves:
        corners = points[cells[node_offsets.cells]]
        shapes = cell_type.shape_functions(cell_type.lattice(node_offsets.degree))[0]
        straight = corners[:, :1] + shapes @ (corners - corners[:, :1])
        return cls(
            cell_type, node_offsets.degree, node_offsets.cells, straight + node_offsets.offsets
        )

    def among(self, kept: Array) -> Curves | None:
        """Those of the mesh that a mask of its cells leaves."""
        if not (own := kept[self.cells]).any():
            return None
        cells = (np.cumsum(kept) - 1)[self.cells[own]]
        return Curves(self.cell_type, self.degree, cells, self.nodes[own])

    def basis(self, local: Array) -> tuple[Array, Array]:
        """The functions that weigh the nodes, and their gradients, at reference points."""
        return self.cell_type.lagrange(self.degree, self.cell_type.lattice(self.degree), local)

    def mapped(self, rows: Array, views: Array, shapes: Array) -> Array:
        """As `geometry.mapped_points`, for the curved cells in these places of `cells`."""
        return geometry.mapped_points(*self._as_mesh(rows), views, shapes)

    def jacobians(self, rows: Array, views: Array, gradients: Array) -> tuple[Array, Array]:
        return geometry.jacobians(*self._as_mesh(rows), views, gradients)

    def at(self, rows: Array, local: Array) -> Array:
        """Shape (n, q, d), for reference points (q, d) in all or (n, q, d) in each."""
        views = np.arange(len(rows), dtype=np.int32) * (local.ndim == 3)
        lattice = self.cell_type.lattice(self.degree)
        shapes = self.cell_type.lagrange_values(self.degree, lattice, np.array(local, ndmin=3))
        return self.mapped(rows, views, shapes).transpose(1, 2, 0)

    def _as_mesh(self, rows: Array) -> tuple[Array, Array, Array]:
        points = self.nodes.reshape(-1, self.nodes.shape[2])
        return points, self._node_table, rows.astype(np.int32, copy=False)

"""Uniform refinement: halve every edge."""

import itertools
from typing import NamedTuple

import numpy as np

from ..._kernels import Array
from ..cell_types import CellType
from ..matching import first_half_facets
from ..topology import Topology


class Refinement(NamedTuple):
    """A finer mesh. The old points come first, and keep their numbers."""

    points: Array
    cells: Array
    parents: Array  # for each cell, the user's index of the cell that it came from
    origins: Array  # for each cell and side, the parent's side that it lies on, or -1


def _supports(cell_type: CellType) -> list[Array]:
    """The corners of the edges, and for boxes of the faces and the cell, that gain a midpoint."""
    supports = [cell_type.edges]
    if not cell_type.is_simplex:
        supports += [cell_type.facets] * (cell_type.dimension - 2)
        supports.append(np.arange(len(cell_type.corners), dtype=np.int32)[None])
    return supports


def child_corners(cell_type: CellType) -> Array:
    """Reference corners (variants, children, k, d). A tetrahedron has one variant a diagonal."""
    corners = cell_type.corners
    middle = (corners[:, None] + corners) / 2
    if not cell_type.is_simplex:
        return middle[None]
    if cell_type.dimension == 2:
        return np.concatenate([middle, middle[None, [1, 2, 0], [2, 0, 1]]])[None]
    variants = []
    for a, b, c, d in ((0, 1, 2, 3), (0, 2, 3, 1), (0, 3, 1, 2)):
        ring = itertools.pairwise([(a, c), (a, d), (b, d), (b, c), (a, c)])
        inner = [[middle[a, b], middle[c, d], middle[one], middle[two]] for one, two in ring]
        variants.append(np.concatenate([middle, inner]))
    return np.array(variants)


def _diagonal_choices(points: Array, nodes: Array, children: Array) -> Array:
    """The shortest inner diagonal keeps the shapes of tetrahedra from degrading."""
    ends = nodes[:, children[:, 4, :2]]
    lengths = ((points[ends[..., 0]] - points[ends[..., 1]]) ** 2).sum(axis=2)
    return (lengths <= lengths.min(axis=1, keepdims=True) * (1 + 1e-9)).argmax(axis=1)


def refine_uniformly(topology: Topology, points: Array, cells: Array) -> Refinement:
    cell_type = topology.cell_type
    all_points, nodes, local = [points], [cells], [cell_type.corners]
    for parts in _supports(cell_type):
        half_facets = np.arange(len(cells) * len(parts), dtype=np.int32)
        first = half_facets if len(parts) == 1 else first_half_facets(cells, parts, len(points))
        owners = np.flatnonzero(first == half_facets)
        numbers = np.cumsum(first == half_facets, dtype=np.int32) + (sum(map(len, all_points)) - 1)
        nodes.append(numbers[first].reshape(len(cells), -1))
        corners = cells[(owners // len(parts))[:, None], parts[owners % len(parts)]]
        all_points.append(points[corners].mean(axis=1))
        local.append(cell_type.corners[parts].mean(axis=1))
    new_points, cell_nodes = np.vstack(all_points), np.hstack(nodes)

    corners = child_corners(cell_type)
    children = np.abs(corners[..., None, :] - np.vstack(local)).sum(axis=-1).argmin(axis=-1)
    on_wall = cell_type.heights(corners[:, :, cell_type.facets].mean(axis=3)) < 1e-9
    origins = np.where(on_wall.any(axis=-1), on_wall.argmax(axis=-1), -1).astype(np.int8)
    variants = np.zeros(len(cells), dtype=int)
    if len(children) > 1:
        variants = _diagonal_choices(new_points, cell_nodes, children)
    new_cells = np.empty((len(cells), *children.shape[1:]), dtype=np.int32)
    for variant, table in enumerate(children):
        new_cells[variants == variant] = cell_nodes[variants == variant][:, table]
    return Refinement(
        new_points,
        new_cells.reshape(-1, cells.shape[1]),
        np.arange(len(cells), dtype=np.int32).repeat(children.shape[1]),
        origins[variants].reshape(-1, topology.sides),
    )

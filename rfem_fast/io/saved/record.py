"""The field data of our .vtu files, which restore a result's mesh. docs/guide.md lists them.

Vertices are counted in the order of the mesh's points, without those that no cell uses.
"""

import zlib

import numpy as np

from ..._errors import MeshError
from ..._kernels import Array
from ...mesh.cell_types import CELL_TYPES
from ...mesh.domain import Domain
from ...mesh.periodic import point_pairs
from ..contents import Block, Contents
from ..markers import array_name, label_of

PREFIX, TIME = "rfem:", "TimeValue"
PARTS, RING, DEGREE, STATE = (PREFIX + it for it in ("parts", "axisymmetric", "degree", "state"))
_CHECKSUM, _MIRRORED, _VERTICES = (PREFIX + it for it in ("checksum", "mirrored", "vertices"))
_BOUNDARY, _POINTS, _PERIODIC = (PREFIX + it for it in ("boundary:", "points:", "periodic:"))


def mirrored(local: Array) -> Array:
    """Reference points as a cell of the other orientation has them."""
    return local[..., [1, 0, 2][: local.shape[-1]]]


def _checksum(cells: Array) -> int:
    return zlib.crc32(np.ascontiguousarray(cells, dtype="<i4").data)


def mesh_record(domain: Domain, cells: Array, point_count: int) -> dict[str, Array]:
    """For a file with these cells, which are the domain's but positively oriented."""
    topology, cell_type = domain.topology, domain.topology.cell_type
    is_used = np.zeros(len(domain.points), dtype=bool)
    is_used[topology.user_points] = True
    ranks = np.cumsum(is_used, dtype=np.int32) - 1
    is_mirrored = topology.orientations.take(topology.internal_cells) < 0
    record = {
        _CHECKSUM: np.array([_checksum(cells)]),
        _MIRRORED: np.packbits(is_mirrored),
        PARTS: np.array([domain.has_parts], dtype=np.uint8),
    }
    if point_count > len(topology.points):
        corners = ranks[domain.cells]
        corners[is_mirrored] = corners[is_mirrored][:, _mirroring(cell_type.corners)]
        if not np.array_equal(corners, cells[:, : corners.shape[1]]):
            record[_VERTICES] = np.full(point_count, -1, dtype=np.int32)
            record[_VERTICES][cells[:, : corners.shape[1]]] = corners
    regions = {
        array_name(_BOUNDARY, it): domain.corners_of(own) for it, own in domain.boundaries.items()
    }
    regions |= {array_name(_POINTS, label): own for label, own in domain.point_sets.items()}
    for number, link in enumerate(domain.links):
        regions[f"{_PERIODIC}{number}"] = topology.user_points[point_pairs(topology, link)]
    return record | {name: ranks[points] for name, points in regions.items() if len(points)}


def _mirroring(layout: Array) -> Array:
    return np.abs(mirrored(layout)[:, None] - layout).sum(axis=2).argmin(axis=1)


def layout_of(block: Block) -> Array:
    return CELL_TYPES[block.shape].corners if block.layout is None else block.layout


def is_recorded(contents: Contents) -> bool:
    """Whether the cells are as we wrote them. Another program may have kept a stale record."""
    if _CHECKSUM not in contents.record or len(contents.blocks) != 1:
        return False
    return contents.record[_CHECKSUM].tolist() == [_checksum(contents.blocks[0].nodes)]


def restore_orientations(contents: Contents) -> None:
    (block,) = contents.blocks
    cells = np.flatnonzero(np.unpackbits(contents.record[_MIRRORED].astype(np.uint8)))
    block.nodes[cells] = block.nodes[cells][:, _mirroring(layout_of(block))]


def restore_regions(contents: Contents) -> None:
    """With the vertices that the file has split, to hold the jumps of its fields."""
    (block,), first = contents.blocks, 0
    cell_type = CELL_TYPES[block.shape]
    if (vertices := contents.record.get(_VERTICES)) is not None:
        corners = block.nodes[:, : len(cell_type.corners)]
        if not (vertices[corners].min() >= 0 and vertices.max() < len(vertices)):
            raise MeshError(f"its array {_VERTICES!r} is corrupt")
        points = np.zeros((vertices.max() + 1, 3))
        points[vertices[corners]] = contents.points[corners]
        corners[:] = (first := contents.add_points(points)) + vertices[corners]
    for name, values in contents.record.items():
        if name.startswith(_BOUNDARY):
            facets = first + values.astype(np.int64).reshape(-1, len(cell_type.side.corners))
            contents.group(label_of(_BOUNDARY, name), contents.add(cell_type.side.name, facets))
        elif name.startswith(_POINTS):
            contents.point_sets[label_of(_POINTS, name)] = [first + values.astype(np.int64)]
        elif name.startswith(_PERIODIC):
            contents.periodic.append(first + values.astype(np.int64).reshape(-1, 2))

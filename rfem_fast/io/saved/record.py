"""The field data of our .vtu files, which restore a result's mesh. docs/guide.md lists them.

Vertices are counted in the order of the mesh's points, without those that no cell uses.
"""

import zlib
from collections.abc import Mapping

import numpy as np

from ..._errors import MeshError
from ..._kernels import Array
from ...mesh.cell_types import CELL_TYPES, CellType
from ...mesh.domain import Domain, VertexRegions
from ..contents import Block, Contents
from ..markers import array_name, label_of

PREFIX, TIME = "rfem:", "TimeValue"
PARTS, RING, DEGREE, STATE = (PREFIX + it for it in ("parts", "axisymmetric", "degree", "state"))
_CHECKSUM, _MIRRORED, _VERTICES = (PREFIX + it for it in ("checksum", "mirrored", "vertices"))
_BOUNDARY, _POINTS, _PERIODIC = (PREFIX + it for it in ("boundary:", "points:", "periodic:"))
# The cell arrays of a piece from MPI, beside the state: its cells' numbers, vertices and turning.
CELL, CORNERS = PREFIX + "cell", PREFIX + "corners"
OF_PIECES = (CELL, CORNERS, _MIRRORED, STATE)


def mirrored(local: Array) -> Array:
    """Reference points as a cell of the other orientation has them."""
    return local[..., [1, 0, 2][: local.shape[-1]]]


def _checksum(cells: Array) -> int:
    return zlib.crc32(np.ascontiguousarray(cells, dtype="<i4").data)


def _region_arrays(domain: Domain, regions: VertexRegions) -> dict[str, Array]:
    arrays = {array_name(_BOUNDARY, label): it for label, it in regions.boundaries.items()}
    arrays |= {array_name(_POINTS, label): it for label, it in regions.point_sets.items()}
    arrays |= {f"{_PERIODIC}{number}": it for number, it in enumerate(regions.links)}
    parts = {PARTS: np.array([domain.has_parts], dtype=np.uint8)}
    return parts | {name: points for name, points in arrays.items() if len(points)}


def _is_mirrored(domain: Domain) -> Array:
    return domain.topology.orientations.take(domain.topology.internal_cells) < 0


def mesh_record(domain: Domain, cells: Array, point_count: int) -> dict[str, Array]:
    """For a file with these cells, which are the domain's but positively oriented."""
    topology, regions, is_mirrored = domain.topology, domain.vertex_regions(), _is_mirrored(domain)
    record = {_CHECKSUM: np.array([_checksum(cells)]), _MIRRORED: np.packbits(is_mirrored)}
    if point_count > len(topology.points):
        corners = regions.numbers[domain.cells]
        corners[is_mirrored] = corners[is_mirrored][:, _mirroring(topology.cell_type.corners)]
        if not np.array_equal(corners, cells[:, : corners.shape[1]]):
            record[_VERTICES] = np.full(point_count, -1, dtype=np.int32)
            record[_VERTICES][cells[:, : corners.shape[1]]] = corners
    return record | _region_arrays(domain, regions)


def piece_record(
    domain: Domain, regions: VertexRegions
) -> tuple[dict[str, Array], dict[str, Array]]:
    """The field data and the cell arrays of one rank's piece."""
    kind = np.int32 if domain.cell_count < 2**27 else np.int64
    rows = {
        CELL: np.asarray(domain.topology.cell_names, dtype=kind),
        CORNERS: regions.numbers[domain.cells].astype(kind),
        _MIRRORED: _is_mirrored(domain).astype(np.uint8),
    }
    return _region_arrays(domain, regions), rows


def piece_rows(contents: Contents) -> dict[str, Array] | None:
    """Those cell arrays, if all have them. The cells become one block, turned as they were."""
    rows = {name: np.concatenate(parts) for name, parts in contents.cell_record.items()}
    kinds = {(block.shape, block.nodes.shape[1]) for block in contents.blocks}
    if len(kinds) != 1 or any(len(rows.get(it, ())) != contents.count for it in OF_PIECES[:3]):
        return None
    nodes = np.concatenate([block.nodes for block in contents.blocks])
    contents.blocks = [
        block := contents.blocks[0]._replace(nodes=nodes, numbers=np.arange(len(nodes)))
    ]
    _turn_back(block, np.flatnonzero(rows[_MIRRORED]))
    return rows


def _join_pieces(contents: Contents) -> bool:
    """Put the cells of pieces from MPI in their order. Returns whether that made the whole mesh."""
    numbers = np.concatenate([np.empty((0, 1), int), *contents.cell_record.get(CELL, ())])[:, 0]
    order = np.argsort(numbers)
    if not np.array_equal(numbers[order], np.arange(contents.count)):
        return False
    if (rows := piece_rows(contents)) is None:
        return False
    (block,), vertices = contents.blocks, np.full(len(contents.points), -1)
    vertices[block.nodes[:, : rows[CORNERS].shape[1]]] = rows[CORNERS]
    block.nodes[:], contents.pieces, contents.record[_VERTICES] = block.nodes[order], [0], vertices
    contents.groups = {it: [numbers[part] for part in own] for it, own in contents.groups.items()}
    if STATE in rows:
        contents.record[STATE] = rows[STATE][order]
    return True


def _mirroring(layout: Array) -> Array:
    return np.abs(mirrored(layout)[:, None] - layout).sum(axis=2).argmin(axis=1)


def layout_of(block: Block) -> Array:
    return CELL_TYPES[block.shape].corners if block.layout is None else block.layout


def _turn_back(block: Block, cells: Array) -> None:
    block.nodes[cells] = block.nodes[cells][:, _mirroring(layout_of(block))]


def restore_cells(contents: Contents) -> bool:
    """Returns whether they are as we wrote them. Another program may have kept a stale record."""
    if contents.cell_record:
        return _join_pieces(contents)
    if _CHECKSUM not in contents.record or len(contents.blocks) != 1:
        return False
    (block,) = contents.blocks
    if contents.record[_CHECKSUM].tolist() != [_checksum(block.nodes)]:
        return False
    _turn_back(block, np.flatnonzero(np.unpackbits(contents.record[_MIRRORED].astype(np.uint8))))
    return True


def recorded_regions(record: Mapping[str, Array], cell_type: CellType) -> VertexRegions:
    """With no `numbers`."""
    regions = VertexRegions(np.empty(0), {}, {}, [])
    for name, values in record.items():
        if name.startswith(_BOUNDARY):
            facets = values.astype(np.int64).reshape(-1, len(cell_type.side.corners))
            regions.boundaries[label_of(_BOUNDARY, name)] = facets
        elif name.startswith(_POINTS):
            regions.point_sets[label_of(_POINTS, name)] = values.astype(np.int64)
        elif name.startswith(_PERIODIC):
            regions.links.append(values.astype(np.int64).reshape(-1, 2))
    return regions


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
    _, boundaries, point_sets, links = recorded_regions(contents.record, cell_type)
    for label, facets in boundaries.items():
        contents.group(label, contents.add(cell_type.side.name, first + facets))
    contents.point_sets |= {label: [first + points] for label, points in point_sets.items()}
    contents.periodic += [first + pairs for pairs in links]

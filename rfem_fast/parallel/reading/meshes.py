"""Read XDMF with HDF5 in slabs: each rank reads one run of the rows of each array."""

import logging
import os
from pathlib import Path
from typing import Any

import numpy as np

from ..._errors import MeshError
from ..._kernels import Array
from ...io.contents import SHAPES, Block, Contents
from ...io.formats.xdmf import CHECKED, NotInSlabsError, read_xdmf
from ...io.reading import decoding, naming_file, read_mesh
from ...io.saved.record import PARTS
from ...io.sources import Source
from ...mesh.cell_types import CELL_TYPES
from ...mesh.domain import VertexRegions
from ...mesh.mesh import Mesh, mesh_of
from ...mesh.regions import Label
from ..communication import MpiRanks
from ..exchange import Fetch
from ..libraries import checked_communicator
from ..mesh import DistributedMesh, distribute
from .naming import Naming
from .slabs import Slab, partitioned

_log = logging.getLogger("rfem_fast")
_KIND = "a file of XDMF"


def _slab_of(path: Path, ranks: MpiRanks, curved: bool) -> Contents:
    """Its first block has the cells, and later ones only name regions."""
    with decoding(_KIND):
        contents = read_xdmf(Source(path), (ranks.index, ranks.count), ranks)
    if not contents.blocks or (cells := contents.blocks[0]).shape not in CELL_TYPES:
        raise NotInSlabsError("it does not begin with simplices or boxes")
    dimension = SHAPES[cells.shape][0]
    if any(it.shape != cells.shape and SHAPES[it.shape][0] >= dimension for it in contents.blocks):
        raise NotInSlabsError("its cells are of mixed types")
    if (
        curved
        and cells.layout is None
        and cells.nodes.shape[1] > len(CELL_TYPES[cells.shape].corners)
    ):
        raise NotInSlabsError("its cells are of an unknown order")
    return contents


def _members(contents: Contents, block: Block) -> dict[Label, Array]:
    """Each group's rows in a block."""
    found = {it: block.rows_of(np.concatenate(own)) for it, own in contents.groups.items()}
    return {label: rows for label, rows in found.items() if len(rows)}


def _corners(contents: Contents, blocks: list[Block], width: int) -> dict[Label, Array]:
    """Those of each group's elements, in rows of this width."""
    parts: dict[Label, list[Array]] = {}
    for block in blocks:
        for label, rows in _members(contents, block).items():
            corners = block.nodes[rows, : SHAPES[block.shape][1]]
            parts.setdefault(label, []).append(corners.reshape(-1, width))
    return {label: np.vstack(own) for label, own in parts.items()}


def _cells(ranks: MpiRanks, contents: Contents, curved: bool) -> Slab:
    block, cell_type = contents.blocks[0], CELL_TYPES[contents.blocks[0].shape]
    layout = block.layout if curved else None
    vertices = block.nodes[:, : len(cell_type.corners if layout is None else layout)]
    starts = np.cumsum([0, *ranks.gathered(len(contents.points))])
    numbers = ranks.offset(len(vertices)) + np.arange(len(vertices))
    if (is_stray := ((vertices < 0) | (vertices >= starts[-1])).any(axis=1)).any():
        raise MeshError(
            f"element {numbers[is_stray.argmax()]} (counted from 0) has a point index out of "
            f"range: the file has {starts[-1]} points"
        )
    wanted, places = np.unique(vertices, return_inverse=True)
    holders = np.searchsorted(starts, wanted, "right") - 1
    points = Fetch(ranks, len(contents.points), holders, wanted - starts[holders])(contents.points)
    nodes = points[places.reshape(vertices.shape)]
    return Slab(block.shape, layout, numbers, vertices, nodes, _members(contents, block))


def _built(ranks: MpiRanks, contents: Contents, curved: bool, parts: bool) -> Mesh:
    cell_type, others = CELL_TYPES[contents.blocks[0].shape], contents.blocks[1:]
    slab = _cells(ranks, contents, curved)
    partition, numbers, _ = partitioned(ranks, slab, has_parts=parts or PARTS in contents.record)
    del slab
    naming = Naming(partition, numbers)
    if CHECKED not in contents.record:
        naming.check()

    def of_shape(shape: str) -> dict[Label, Array]:
        return _corners(contents, [it for it in others if it.shape == shape], SHAPES[shape][1] or 0)

    slight = [it for it in others if SHAPES[it.shape][0] < cell_type.dimension - 1]
    naming.name_cells(of_shape(cell_type.name))
    facets, points = of_shape(cell_type.side.name), _corners(contents, slight, 1)
    naming.name(VertexRegions(numbers, facets, points, contents.periodic))
    return mesh_of(partition, DistributedMesh)


def _read_in_slabs(ranks: MpiRanks, path: Path, curved: bool, parts: bool) -> Mesh:
    with ranks.together():
        if ranks.index == 0:  # It tries alone, since a file with its numbers as text may be large.
            with decoding(_KIND):
                read_xdmf(Source(path), (0, ranks.count))
        ranks.meet()
        return _built(ranks, _slab_of(path, ranks, curved), curved, parts)


def read_on_ranks(
    comm: Any, path: str | os.PathLike[str], merge_points: bool, curved: bool, parts: bool
) -> Mesh:
    ranks = MpiRanks(checked_communicator(comm))
    with naming_file(path):
        if Path(path).suffix.lower() in (".xdmf", ".xmf") and not merge_points:
            try:
                return _read_in_slabs(ranks, Path(path), curved, parts)
            except NotInSlabsError as reason:
                _log.info("the first rank reads all of %s, since %s", path, reason)
    return distribute(lambda: read_mesh(path, merge_points, curved=curved, parts=parts), comm)

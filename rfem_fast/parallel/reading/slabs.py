"""From the cells that each rank happens to have read to a `Partition`."""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from ..._errors import MeshError
from ..._kernels import Array
from ...io.contents import Block
from ...io.curving import node_offsets_of
from ...mesh.cell_types import CELL_TYPES
from ...mesh.checks.arrays import require_finite
from ...mesh.curved.curves import Curves
from ...mesh.ordering import curve_keys
from ...mesh.plane import Plane, flatten, in_plane
from ...mesh.regions import Label
from ..communication import MpiRanks
from ..exchange import Fetch, routed
from ..ghosts import with_ghosts
from ..partition import Partition
from ..share import Share, points_and_cells

# So many cells of each rank show the plane of a flat mesh.
_SAMPLED_CELLS = 30


class Slab(NamedTuple):
    """Cells with their `numbers`, those of their first nodes, and their `nodes` in space.

    The nodes are the corners, or stand as in the `layout`. `subdomains` lists rows.
    """

    shape: str
    layout: Array | None
    numbers: Array
    vertices: Array
    nodes: Array
    subdomains: Mapping[Label, Array]


def labels_of(ranks: MpiRanks, regions: Mapping[Label, Array]) -> list[Label]:
    """Those that any rank has."""
    return list(dict.fromkeys(label for own in ranks.gathered(list(regions)) for label in own))


def _owners(ranks: MpiRanks, centres: Array, count: int) -> Array:
    """Equal runs along the Morton curve."""
    low = np.array([ranks.least(axis) for axis in centres.T])
    keys = curve_keys(centres, low, np.array([ranks.greatest(axis) for axis in centres.T]))
    cuts = ranks.order_statistics(keys, np.arange(1, ranks.count) * count // ranks.count)
    return np.searchsorted(cuts, keys, "right")


def _plane(ranks: MpiRanks, points: Array) -> Plane:
    """All ranks fit it to one sample, and each checks its own points."""
    step = len(points) // (3 * _SAMPLED_CELLS) + 1
    ends = [*points.argmin(axis=0), *points.argmax(axis=0)]
    sample = np.vstack(ranks.gathered(np.vstack([points[::step], points[ends]])))
    with ranks.together():
        flatten(both := np.vstack([sample, points]), np.arange(len(both)))
        return flatten(sample, np.arange(len(sample)))[1]


def _share(ranks: MpiRanks, slab: Slab, owners: Array, has_parts: bool) -> tuple[Share, Array]:
    """For a slab that holds a rank's cells and ghosts. With the numbers of its points."""
    cell_type, (count, width, _) = CELL_TYPES[slab.shape], slab.nodes.shape
    plane, offsets = None, None
    corners = len(cell_type.corners)
    points, cells, numbers = points_and_cells(slab.vertices[:, :corners], slab.nodes[:, :corners])
    if width > corners:
        places = slab.nodes.reshape(-1, 3), np.arange(count * width).reshape(count, width)
        if slab.vertices.shape[1] == width:  # Neighbours then agree on which nodes are straight.
            places = points_and_cells(slab.vertices, slab.nodes)[:2]
        block = Block(slab.shape, places[1], np.arange(count), slab.layout)
        ends = block._replace(nodes=block.nodes[:, :corners])
        offsets = node_offsets_of(places[0], [block], ends, np.arange(len(places[0])))
    if cell_type.dimension == 2:
        points = points @ (plane := _plane(ranks, points)).axes.T
        offsets = offsets and offsets._replace(offsets=in_plane(offsets.offsets, plane, points))
    curves = offsets and Curves.of(cell_type, points, cells, offsets)
    return Share(slab.shape, points, cells, slab.numbers, owners, plane, curves, has_parts), numbers


def partitioned(ranks: MpiRanks, slab: Slab, *, has_parts: bool) -> tuple[Partition, Array, Fetch]:
    """With its subdomains, the numbers of its points, and the way from a slab's rows to its own."""
    corners, size = len(CELL_TYPES[slab.shape].corners), len(slab.numbers)
    if (count := int(ranks.total(size))) == 0:
        raise MeshError("the file has no cells")
    if size:
        require_finite(flat := slab.nodes.reshape(-1, 3), np.arange(len(flat)))
    owners = _owners(ranks, slab.nodes[:, :corners].mean(axis=1), count)
    facts = slab.numbers, np.full(size, ranks.index), np.arange(size)
    rows = routed(ranks, owners, np.column_stack([*facts, slab.vertices[:, :corners]]))[0]
    rows, owners = with_ghosts(ranks, rows[:, 3:], rows[:, :3])
    fetch = Fetch(ranks, size, rows[:, 1], rows[:, 2])
    own = Slab(*slab[:2], rows[:, 0].copy(), fetch(slab.vertices), fetch(slab.nodes), {})
    share, numbers = _share(ranks, own, owners, has_parts)
    del own, rows
    partition = Partition(ranks, share, (count,))
    for label in labels_of(ranks, slab.subdomains):
        (mask := np.zeros(size, dtype=bool))[slab.subdomains.get(label, [])] = True
        partition.subdomains[label] = np.flatnonzero(fetch(mask)).astype(np.int32)
    return partition, numbers, fetch

"""From arrays of points and cells to a `Domain` that has passed all checks."""

from numpy.typing import ArrayLike

from .._kernels import Array
from .cell_types import CELL_TYPES
from .checks.arrays import checked_arrays
from .checks.contact import check_boundary, check_no_folds
from .curved.curves import Curves, NodeOffsets
from .domain import Domain
from .plane import flatten, in_plane
from .topology import Topology


def domain_of_arrays(
    shape: str,
    points: Array,
    cells: Array,
    node_offsets: NodeOffsets | None = None,
    names: Array | None = None,
    *,
    parts: bool = False,
) -> Domain:
    """For the results of `checked_arrays`. The checks call the cells by their `names`."""
    cell_type, plane = CELL_TYPES[shape], None
    if points.shape[1] > cell_type.dimension:
        points, plane = flatten(points, cells)
        node_offsets = node_offsets and node_offsets._replace(
            offsets=in_plane(node_offsets.offsets, plane, points)
        )
    curves = node_offsets and Curves.of(cell_type, points, cells, node_offsets)
    topology = Topology(cell_type, points, cells, curves, names)
    check_no_folds(topology)
    check_boundary(topology, parts=parts)
    topology.cell_names = None
    domain = Domain(topology, points, cells, plane)
    domain.has_parts = parts
    return domain


def checked_domain(
    points: ArrayLike,
    cells: ArrayLike,
    cell_type: str | None = None,
    node_offsets: NodeOffsets | None = None,
    names: Array | None = None,
    *,
    parts: bool = False,
) -> Domain:
    return domain_of_arrays(
        *checked_arrays(points, cells, cell_type), node_offsets, names, parts=parts
    )

"""Deal a mesh out to the ranks, or make it there in pieces."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, cast

import numpy as np

from .._errors import MeshError
from .._kernels import Array
from ..mesh.cell_types import CELL_TYPES, CellType
from ..mesh.domain import Domain
from ..mesh.generators.grid import Grid
from ..mesh.mesh import Mesh, domain_of, mesh_of
from ..mesh.regions import Label
from .communication import MpiRanks
from .exchange import deal
from .libraries import MPI, checked_communicator
from .partition import Partition
from .share import GHOST_RINGS, Regions, Share, share_of


class DistributedMesh(Mesh):
    """What the mesh functions return when given `comm`. All ranks must make the same calls."""

    @property
    def comm(self) -> Any:
        """The MPI communicator."""
        return _piece(self).ranks.comm

    @property
    def cell_count(self) -> int:
        """The number of cells of the whole mesh."""
        return _piece(self).cell_count

    @property
    def owned_cells(self) -> Array:
        """The indices, in the whole mesh, of this rank's cells."""
        return _piece(self).numbers[_piece(self).is_own]


def _piece(mesh: DistributedMesh) -> Partition:
    return cast(Partition, domain_of(mesh))


def distribute(make: Callable[[], Mesh], comm: Any) -> Mesh:
    """Make a mesh on the first rank, and deal it out in equal runs along the Morton curve."""
    ranks, count = MpiRanks(checked_communicator(comm)), 0
    with ranks.together():
        if ranks.index == 0:
            if not isinstance(mesh := make(), Mesh):
                raise ValueError(f"mesh must be a Mesh on the first rank, not {mesh!r}")
            domain: Domain = domain_of(mesh)
            if mesh.cell_type not in CELL_TYPES or domain.polytopes is not None:
                raise MeshError(f"MPI runs need simplices or boxes, not {domain.describe()}")
            count, owners = domain.cell_count, np.empty(domain.cell_count, dtype=np.int32)
            numbers = np.arange(count)
            owners[domain.topology.user_cells] = numbers * ranks.count // count
    share = deal(ranks, lambda rank: share_of(domain, owners, numbers, rank))
    return mesh_of(Partition(ranks, share, (ranks.gathered(count)[0],)), DistributedMesh)


def generate(grid: Grid, comm: Any) -> Mesh:
    """Each rank makes one block of the grid, with a margin."""
    ranks = MpiRanks(checked_communicator(comm))
    with ranks.together():
        parts = np.array(MPI.Compute_dims(ranks.count, grid.dimension))[::-1]
        place, counts = np.array(np.unravel_index(ranks.index, parts)), np.array(grid.counts)
        low, high = (counts * (place + end) // parts for end in (0, 1))
        start, stop = np.maximum(low - GHOST_RINGS, 0), np.minimum(high + GHOST_RINGS, counts)
        if len(grid.boxes(start, stop)) == 0:  # The block lies in the notch.
            start, stop = 0 * start, 0 * stop + 1
        boxes, cuts = grid.boxes(start, stop), len(grid.cuts)
        points, cells = grid.arrays(start, stop)
        blocks = ((boxes + 1) * parts - 1) // counts
        owners = np.ravel_multi_index(tuple(blocks.T), parts).astype(np.int32).repeat(cuts)
        numbers = (cuts * grid.box_numbers(boxes)[:, None] + np.arange(cuts)).ravel()
        shape = (grid.dimension, cells.shape[1])
        cell_type = next(it for it in CELL_TYPES.values() if it.corners.shape[::-1] == shape)
        regions = Regions(_walls(grid, cell_type, points, cells))
        share = Share(cell_type.name, points, cells, numbers, owners, regions=regions)
    return mesh_of(Partition(ranks, share, (grid.cell_count,)), DistributedMesh)


def _walls(grid: Grid, cell_type: CellType, points: Array, cells: Array) -> dict[Label, Array]:
    """A facet lies on a side if its midpoint does."""
    sides = grid.sides()
    is_near = np.logical_or.reduce([on_side(points.T) for on_side in sides.values()])
    near = np.unique(np.flatnonzero(is_near.take(cells)) // cells.shape[1])
    midpoints = np.moveaxis(points[cells[near][:, cell_type.facets]].mean(axis=2), -1, 0)
    found = {name: np.nonzero(on_side(midpoints)) for name, on_side in sides.items()}
    return {name: np.column_stack([near[rows], own]) for name, (rows, own) in found.items()}

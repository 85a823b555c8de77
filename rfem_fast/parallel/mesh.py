"""Deal a mesh out to the ranks, or make it there in pieces."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, cast

import numpy as np

from .._errors import MeshError
from .._kernels import Array
from ..mesh.domain import Domain
from ..mesh.generators.grid import Grid
from ..mesh.mesh import Mesh, domain_of, mesh_of
from ..mesh.regions import Label
from .communication import collect, deal, together
from .libraries import MPI, PETSc, checked_communicator, indices
from .partition import Partition
from .share import GHOST_DEPTH, Share, outer_sides, share_of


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
        return _piece(self).numbers[_piece(self).owned]


def _piece(mesh: DistributedMesh) -> Partition:
    return cast(Partition, domain_of(mesh))


def _owners(comm: Any, domain: Domain | None, dimension: int) -> Array:
    """On the first rank, the rank of each cell, from PETSc's partitioner.

    Where PETSc has no graph partitioner it deals the cells out in order, here along a curve.
    """
    cells, points = np.empty((0, dimension + 1)), np.empty((0, dimension))
    if domain is not None:
        topology = domain.topology
        cells, points = topology.cells.copy(), topology.points
        inverted = topology.orientations < 0
        cells[inverted, :2] = cells[inverted, 1::-1]
    plex = PETSc.DMPlex().createFromCellList(dimension, indices(cells), points, comm=comm)
    partitioner = plex.getPartitioner()
    if comm.bcast(len(cells)) < 8 * comm.size:  # Graph partitioners balk at nearly empty parts.
        partitioner.setType("simple")
    partitioner.setFromOptions()
    migration = plex.distribute(0)
    received = migration.getGraph()[2].reshape(-1, 2)[: plex.getHeightStratum(0)[1], 1]
    owners = np.empty(len(cells), dtype=np.int32)
    for rank, own in enumerate(collect(comm, np.array(received))):
        owners[own] = rank
    plex.destroy()
    return owners if domain is None else owners[domain.topology.internal_cells]


def distribute(make: Callable[[], Mesh], comm: Any) -> Mesh:
    """Make a mesh on the first rank, and deal it out."""
    comm, domain = checked_communicator(comm), None
    with together(comm):
        if comm.rank == 0:
            if not isinstance(mesh := make(), Mesh):
                raise ValueError(f"mesh must be a Mesh on the first rank, not {mesh!r}")
            domain = domain_of(mesh)
            if mesh.cell_type not in ("triangle", "tetra"):
                raise MeshError(f"MPI runs need triangles or tetrahedra, not {domain.describe()}")
    count, dimension = comm.bcast(domain and (domain.cell_count, domain.dimension))
    owners = _owners(comm, domain, dimension) if comm.size > 1 else np.zeros(count)
    with together(comm):
        whole = () if domain is None else (np.arange(count), outer_sides(domain))
    share = deal(comm, lambda rank: share_of(cast(Domain, domain), owners == rank, *whole))
    return mesh_of(Partition(comm, share, (count,)), DistributedMesh)


def generate(grid: Grid, comm: Any) -> Mesh:
    """Each rank makes one block of the grid, with a margin."""
    comm = checked_communicator(comm)
    with together(comm):
        if len(grid.cuts[0]) != grid.dimension + 1:
            raise MeshError("MPI runs need triangles or tetrahedra, not boxes")
        parts = np.array(MPI.Compute_dims(comm.size, grid.dimension))[::-1]
        place = np.array(np.unravel_index(comm.rank, parts))
        counts = np.array(grid.counts)
        low, high = (counts * (place + end) // parts for end in (0, 1))
        start, stop = np.maximum(low - GHOST_DEPTH, 0), np.minimum(high + GHOST_DEPTH, counts)
        if len(grid.boxes(start, stop)) == 0:  # The block lies in the notch.
            start, stop = 0 * start, 0 * stop + 1
        boxes = grid.boxes(start, stop)
        points, cells = grid.arrays(start, stop)
        cuts = len(grid.cuts)
        owned = ((boxes >= low) & (boxes < high)).all(axis=1).repeat(cuts)
        numbers = (cuts * grid.box_numbers(boxes)[:, None] + np.arange(cuts)).ravel()
        share = Share(points, cells, numbers, owned, *_walls(grid, points, cells), {}, None)
    return mesh_of(Partition(comm, share, (grid.cell_count,)), DistributedMesh)


def _walls(grid: Grid, points: Array, cells: Array) -> tuple[Array, dict[Label, Array]]:
    """A facet lies on a side if its midpoint does."""
    outer = np.zeros(cells.shape, dtype=bool)
    boundaries: dict[Label, Array] = {}
    facets = np.array(
        [np.delete(np.arange(cells.shape[1]), side) for side in range(cells.shape[1])]
    )
    for name, on_side in grid.sides().items():
        touching = on_side(points.T)[cells]
        near = np.flatnonzero(touching.sum(axis=1) >= grid.dimension)
        found = on_side(np.moveaxis(points[cells[near][:, facets]].mean(axis=2), -1, 0))
        rows, sides = np.nonzero(found)
        outer[near[rows], sides] = True
        boundaries[name] = np.column_stack([near[rows], sides])
    return outer, boundaries

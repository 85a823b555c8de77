"""A mesh in pieces, one on each rank."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np

from .._errors import MeshError
from .._kernels import Array
from ..mesh.generators import Grid
from ..mesh.mesh import Mesh
from ..mesh.regions import Label, describe_labels
from .communication import MPI, PETSc, checked_communicator, indices, together
from .piece import GHOST_DEPTH, Piece, Share, outer_sides, share_of


class DistributedMesh:
    """What the mesh functions return when given `comm`. All ranks must make the same calls."""

    def __init__(self, comm: Any, share: Share, counts: tuple[int, ...]) -> None:
        self._comm = comm
        with together(comm):
            self._piece = piece = Piece(share, counts)
        self._own_cells = np.flatnonzero(piece.owned[piece._topology.user_cells]).astype(np.int32)
        topology = piece._topology
        slots = topology.boundary_slots[piece._outer]
        self._own_facets = piece._outer[piece.owned[topology.user_cells[slots // topology.sides]]]
        self._measure = comm.allreduce(float(topology.volumes[self._own_cells].sum()))

    @property
    def comm(self) -> Any:
        return self._comm

    @property
    def cell_count(self) -> int:
        """Of the whole mesh."""
        return self._piece.counts[-1]

    @property
    def owned_cells(self) -> Array:
        """The indices, in the whole mesh, of this rank's cells."""
        return self._piece.numbers[self._piece.owned]

    @property
    def dimension(self) -> int:
        return self._piece.dimension

    @property
    def cell_type(self) -> str:
        return self._piece.cell_type

    @property
    def measure(self) -> float:
        return self._measure

    def refined(self, marked: None = None) -> DistributedMesh:
        """Halve every edge. Each rank refines its own piece."""
        if marked is not None:
            raise ValueError("local refinement is not supported on MPI")
        with together(self._comm):
            share = self._piece.refined_share()
        return DistributedMesh(
            self._comm, share, (*self._piece.counts, self.cell_count << self.dimension)
        )

    def _require_selections(self) -> None:
        """A name or predicate may select nothing on one rank, but not on all."""
        notes, self._piece.selected = self._piece.selected, []
        found = np.any(self._comm.allgather([some for _, some in notes]), axis=0)
        for (message, _), some in zip(notes, found, strict=True):
            if not some:
                raise ValueError(message)

    def _outer_labels(self) -> list[Label]:
        """The boundaries that have facets, and none inside."""
        piece = self._piece
        flags = [
            (len(facets) > 0, not np.isin(facets, piece._outer).all())
            for facets in piece._boundaries.values()
        ]
        anywhere = np.any(self._comm.allgather(flags), axis=0)
        return [
            label
            for label, (some, inside) in zip(piece._boundaries, anywhere, strict=True)
            if some and not inside
        ]

    def _size(self) -> str:
        plural = self._piece._topology.cell_type.plural
        return (
            f"{self.cell_count:,} {plural} on {self._comm.size} rank{'s' * (self._comm.size > 1)}"
        )

    def __repr__(self) -> str:
        return f"<Mesh of {self._size()}>"

    def __str__(self) -> str:
        return (
            f"Mesh of {self._size()}\n"
            f"  boundaries  {describe_labels(self._piece._boundaries)}\n"
            f"  subdomains  {describe_labels(self._piece._subdomains)}"
        )


def _owners(comm: Any, mesh: Mesh | None, dimension: int) -> Array:
    """On the first rank, the rank of each cell, from PETSc's partitioner.

    Where PETSc has no graph partitioner it deals the cells out in order, here along a curve.
    """
    cells, points = np.empty((0, dimension + 1)), np.empty((0, dimension))
    if mesh is not None:
        topology = mesh._topology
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
    for rank, own in enumerate(comm.gather(np.array(received)) or []):
        owners[own] = rank
    plex.destroy()
    return owners if mesh is None else owners[mesh._topology.internal_cells]


def distribute(make: Callable[[], Mesh], comm: Any) -> DistributedMesh:
    """Make a mesh on the first rank, and deal it out."""
    comm, mesh = checked_communicator(comm), None
    with together(comm):
        if comm.rank == 0:
            if not isinstance(mesh := make(), Mesh):
                raise ValueError(f"mesh must be a Mesh on the first rank, not {mesh!r}")
            if mesh.cell_type not in ("triangle", "tetra"):
                raise MeshError(f"MPI runs need triangles or tetrahedra, not {mesh._size()}")
    count, dimension = comm.bcast(mesh and (len(mesh._cells), mesh.dimension))
    owners = _owners(comm, mesh, dimension) if comm.size > 1 else np.zeros(count)
    shares = None
    with together(comm):
        if mesh is not None:
            numbers, outer = np.arange(count), outer_sides(mesh)
            shares = [share_of(mesh, owners == rank, numbers, outer) for rank in range(comm.size)]
    return DistributedMesh(comm, comm.scatter(shares), (count,))


def generate(grid: Grid, comm: Any) -> DistributedMesh:
    """Each rank makes one block of the grid, with a margin."""
    comm = checked_communicator(comm)
    with together(comm):
        if len(grid.cuts[0]) != grid.dimension + 1:
            raise MeshError("MPI runs need triangles or tetrahedra, not boxes")
        parts = np.array(MPI.Compute_dims(comm.size, grid.dimension))[::-1]
        place = np.array(np.unravel_index(comm.rank, parts))
        low, high = (grid.n * (place + end) // parts for end in (0, 1))
        start, stop = np.maximum(low - GHOST_DEPTH, 0), np.minimum(high + GHOST_DEPTH, grid.n)
        if len(grid.boxes(start, stop)) == 0:  # The block lies in the notch.
            start, stop = 0 * start, 0 * stop + 1
        boxes = grid.boxes(start, stop)
        points, cells = grid.arrays(start, stop)
        cuts = len(grid.cuts)
        owned = ((boxes >= low) & (boxes < high)).all(axis=1).repeat(cuts)
        numbers = (cuts * grid.box_numbers(boxes)[:, None] + np.arange(cuts)).ravel()
        share = Share(points, cells, numbers, owned, *_walls(grid, points, cells), {}, None)
    return DistributedMesh(comm, share, (grid.cell_count,))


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

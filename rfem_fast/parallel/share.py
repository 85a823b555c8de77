"""One rank's share of a mesh: its own cells, and the ghosts around them."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np

from .._kernels import Array, kernel
from ..mesh.curved.curves import Curves
from ..mesh.domain import Domain
from ..mesh.periodic import Link
from ..mesh.plane import Plane
from ..mesh.regions import Label

# A row of EᵀKE reaches the cells around the neighbours of its cell's nodes. So much is also what
# it takes to know whether those neighbours are held, and to what.
GHOST_RINGS = 2


class Regions(NamedTuple):
    """A set of facets, also in a link, has rows of a cell and a side."""

    boundaries: Mapping[Label, Array] = {}
    subdomains: Mapping[Label, Array] = {}
    point_sets: Mapping[Label, Array] = {}
    links: Sequence[Link] = ()
    places: Mapping[Label, Array] = {}  # the coordinates of each whole point set


class Share(NamedTuple):
    """A piece as plain arrays, to be sent."""

    shape: str
    points: Array
    cells: Array
    numbers: Array  # each cell's index in the whole mesh; they rise
    owners: Array  # each cell's rank
    plane: Plane | None = None
    curves: Curves | None = None
    has_parts: bool = False
    regions: Regions = Regions()


def sides_of(domain: Domain, facets: Array) -> Array:
    """Rows of a user's cell and a side, for the one or two cells at each facet."""
    topology, half_facets = domain.topology, domain.half_facets_of(facets)
    beyond = topology.partners[half_facets]
    cells, sides = np.divmod(np.append(half_facets, beyond[beyond >= 0]), topology.sides)
    return np.column_stack([topology.user_cells[cells], sides])


@kernel
def _touch(cells: Array, kept: Array, touched: Array) -> None:
    for cell in range(len(cells)):
        if kept[cell]:
            for corner in range(cells.shape[1]):
                touched[cells[cell, corner]] = True


@kernel
def _keep_touching(cells: Array, touched: Array, kept: Array) -> None:
    for cell in range(len(cells)):
        for corner in range(cells.shape[1]):
            kept[cell] |= touched[cells[cell, corner]]


def share_of(domain: Domain, owners: Array, numbers: Array, rank: int) -> Share:
    """Cut a rank's cells and their ghosts out of a mesh. With none, one ghost stands in."""
    kept, used = owners == rank, np.zeros(len(domain.points), dtype=bool)
    for _ in range(GHOST_RINGS):
        _touch(domain.cells, kept, used)
        _keep_touching(domain.cells, used, kept)
    kept[0] |= not kept.any()
    _touch(domain.cells, kept, used)
    new_cell, new_point = (np.cumsum(it, dtype=np.int32) - 1 for it in (kept, used))

    def own_sides(facets: Array) -> Array:
        cells, sides = sides_of(domain, facets).T
        return np.column_stack([new_cell[cells], sides])[kept[cells]]

    regions = Regions(
        {label: own_sides(facets) for label, facets in domain.boundaries.items()},
        {label: new_cell[cells[kept[cells]]] for label, cells in domain.subdomains.items()},
        {label: new_point[own[used[own]]] for label, own in domain.point_sets.items()},
        [Link(own_sides(first), own_sides(second), turn) for first, second, turn in domain.links],
        {label: domain.points[points] for label, points in domain.point_sets.items()},
    )
    topology = domain.topology
    return Share(
        topology.cell_type.name,
        np.compress(used, domain.points, axis=0),
        new_point.take(np.compress(kept, domain.cells, axis=0)),
        numbers[kept],
        owners[kept],
        domain.plane,
        topology.curves and topology.curves.among(kept),
        domain.has_parts,
        regions,
    )


def points_and_cells(vertices: Array, corners: Array) -> tuple[Array, Array, Array]:
    """With each point's number, from those (n, k) and the coordinates of the cells' corners."""
    numbers, cells = np.unique(vertices, return_inverse=True)
    cells, points = cells.reshape(vertices.shape), np.empty((len(numbers), corners.shape[2]))
    points[cells] = corners
    return points, cells.astype(np.int32), numbers

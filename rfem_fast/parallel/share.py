"""One rank's share of a mesh: its own cells, and a ghost layer around them.

The layer is three cells thick. That is enough for the serial assembly, run on the piece as if it
were the whole, to get every row of every matrix right that belongs to the rank.
"""

from __future__ import annotations

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from .._kernels import Array
from ..mesh.curved.curves import Curves
from ..mesh.domain import Domain
from ..mesh.plane import Plane
from ..mesh.regions import Label

# The widest rows are those of the lift, which couples nodes through the jumps of their cells.
GHOST_DEPTH = 3


class Share(NamedTuple):
    """A piece as plain arrays, to be sent."""

    points: Array
    cells: Array
    numbers: Array  # each cell's index in the whole mesh
    owned: Array  # a mask of the cells
    outer: Array  # a mask (cells, sides) of the facets on the boundary of the whole mesh
    boundaries: dict[Label, Array]  # rows of a cell and a side
    subdomains: dict[Label, Array]
    plane: Plane | None
    places: Mapping[Label, Array] = {}  # the coordinates of each whole point set
    link_count: int = 0
    curves: Curves | None = None


def user_half_facets(domain: Domain, half_facets: Array) -> Array:
    topology = domain.topology
    return np.column_stack(
        [topology.user_cells[half_facets // topology.sides], half_facets % topology.sides]
    )


def outer_sides(domain: Domain) -> Array:
    topology = domain.topology
    outer = np.zeros((len(domain.cells), topology.sides), dtype=bool)
    outer[
        tuple(user_half_facets(domain, topology.boundary_half_facets[domain.outer_facets()]).T)
    ] = True
    return outer


def share_of(domain: Domain, owned: Array, numbers: Array, outer: Array) -> Share:
    """Cut the owned cells and their ghosts out of a mesh. With none, one ghost stands in."""
    kept = owned.copy()
    kept[0] |= not owned.any()
    for _ in range(GHOST_DEPTH if owned.any() else 0):
        touched = np.zeros(len(domain.points), dtype=bool)
        touched[domain.cells[kept]] = True
        kept[:] = touched[domain.cells].any(axis=1)
    used = np.zeros(len(domain.points), dtype=bool)
    used[domain.cells[kept]] = True
    new_cell, topology = np.cumsum(kept) - 1, domain.topology
    half_facets, boundaries = topology.facet_half_facets(), {}
    for label, facets in domain.boundaries.items():
        both = np.concatenate([half_facets[facets], topology.partners[half_facets[facets]]])
        rows = user_half_facets(domain, both[both >= 0])
        rows = rows[kept[rows[:, 0]]]
        boundaries[label] = np.column_stack([new_cell[rows[:, 0]], rows[:, 1]])
    return Share(
        domain.points[used],
        (np.cumsum(used, dtype=np.int32) - 1)[domain.cells[kept]],
        numbers[kept],
        owned[kept],
        outer[kept],
        boundaries,
        {label: new_cell[cells[kept[cells]]] for label, cells in domain.subdomains.items()},
        domain.plane,
        {label: domain.points[points] for label, points in domain.point_sets.items()},
        len(domain.links),
        topology.curves and topology.curves.among(kept),
    )

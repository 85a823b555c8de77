"""The cells at some of a distributed mesh's facets, gathered into a mesh of their own."""

import numpy as np

from .._kernels import Array
from ..mesh.topology import Topology
from ..sparse.numbering import places_in
from .communication import MpiRanks
from .exchange import collected
from .share import points_and_cells


def skin_of(
    ranks: MpiRanks, piece: Topology, half_facets: Array, vertex_numbers: Array, *, on_all: bool
) -> tuple[Topology, Array] | None:
    """With the number of each of its vertices. Its boundary is these half-facets of all ranks.

    Unless it is wanted `on_all`, only the first rank gets it.
    """

    def joined(rows: Array) -> Array:
        return np.concatenate(ranks.gathered(rows)) if on_all else collected(ranks, rows)

    cells, sides = np.divmod(half_facets, piece.sides)
    rows = joined(
        np.column_stack([piece.cell_numbers[cells], sides, vertex_numbers[piece.cells[cells]]])
    )
    corners = joined(piece.points[piece.cells[cells]])
    if len(rows) == 0:
        return None
    names, firsts, places = np.unique(rows[:, 0], return_index=True, return_inverse=True)
    points, table, numbers = points_and_cells(rows[firsts, 2:], corners[firsts])
    skin = Topology(piece.cell_type, points, table, None, names)
    outer = skin.internal_cells[places] * skin.sides + rows[:, 1]
    skin.boundary_half_facets = np.unique(outer).astype(np.int32)
    return skin, numbers[skin.user_points]


def named_sides(topology: Topology, half_facets: Array) -> Array:
    """Rows of a cell's number in the whole mesh, and a side."""
    cells, sides = np.divmod(half_facets, topology.sides)
    return np.column_stack([topology.cell_numbers[cells], sides])


def half_facets_named(topology: Topology, rows: Array) -> Array:
    """Those of such rows, or -1 where the piece lacks the cell."""
    assert topology.cell_names is not None
    places = places_in(topology.cell_names, rows[:, 0])
    found = topology.internal_cells[places] * topology.sides + rows[:, 1]
    return np.where(places >= 0, found, -1).astype(np.int32)

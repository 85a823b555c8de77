"""One rank's share of a mesh: its own cells, and a ghost layer around them.

The layer is three cells thick. That is enough for the serial assembly, run on the piece as if it
were the whole, to get every row of every matrix right that belongs to the rank.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from .._kernels import Array
from ..mesh import regions
from ..mesh.cell_types import TETRA, TRIANGLE
from ..mesh.mesh import Mesh
from ..mesh.ordering import inverse_permutation
from ..mesh.plane import Plane
from ..mesh.regions import Label, Where
from ..mesh.subdivision import refine_uniformly
from ..mesh.topology import Topology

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


def _user_slots(mesh: Mesh, slots: Array) -> Array:
    topology = mesh._topology
    return np.column_stack([topology.user_cells[slots // topology.sides], slots % topology.sides])


def outer_sides(mesh: Mesh) -> Array:
    topology = mesh._topology
    outer = np.zeros((len(mesh._cells), topology.sides), dtype=bool)
    outer[tuple(_user_slots(mesh, topology.boundary_slots[mesh._outer_facets()]).T)] = True
    return outer


def share_of(mesh: Mesh, owned: Array, numbers: Array, outer: Array) -> Share:
    """Cut the owned cells and their ghosts out of a mesh. With none, one ghost stands in."""
    kept = owned.copy()
    kept[0] |= not owned.any()
    for _ in range(GHOST_DEPTH if owned.any() else 0):
        touched = np.zeros(len(mesh._points), dtype=bool)
        touched[mesh._cells[kept]] = True
        kept[:] = touched[mesh._cells].any(axis=1)
    used = np.zeros(len(mesh._points), dtype=bool)
    used[mesh._cells[kept]] = True
    new_cell, topology = np.cumsum(kept) - 1, mesh._topology
    slots, boundaries = topology.facet_slots(), {}
    for label, facets in mesh._boundaries.items():
        both = np.concatenate([slots[facets], topology.partners[slots[facets]]])
        rows = _user_slots(mesh, both[both >= 0])
        rows = rows[kept[rows[:, 0]]]
        boundaries[label] = np.column_stack([new_cell[rows[:, 0]], rows[:, 1]])
    return Share(
        mesh._points[used],
        (np.cumsum(used, dtype=np.int32) - 1)[mesh._cells[kept]],
        numbers[kept],
        owned[kept],
        outer[kept],
        boundaries,
        {label: new_cell[cells[kept[cells]]] for label, cells in mesh._subdomains.items()},
        mesh._plane,
    )


class Piece(Mesh):
    """Selections may come out empty here. `selected` notes which did not, for a global check."""

    def __init__(self, share: Share, counts: tuple[int, ...]) -> None:
        """`counts` has the whole mesh's number of cells after each uniform refinement so far."""
        simplex = {2: TRIANGLE, 3: TETRA}[share.points.shape[1]]
        self._points, self._cells, self._plane = share.points, share.cells, share.plane
        self._topology = topology = Topology(simplex, share.points, share.cells)
        topology.cell_names = share.numbers
        self.numbers, self.owned, self.counts = share.numbers, share.owned, counts
        self.selected: list[tuple[str, bool]] = []
        self._outer = np.flatnonzero(
            share.outer[tuple(_user_slots(self, topology.boundary_slots).T)]
        ).astype(np.int32)
        self._subdomains, self._boundaries = share.subdomains, {}
        facet_of_slot = inverse_permutation(topology.facet_slots(), len(topology.partners))
        for label, rows in share.boundaries.items():
            facets = facet_of_slot[
                topology.internal_cells[rows[:, 0]] * topology.sides + rows[:, 1]
            ]
            self._boundaries[label] = np.unique(facets[facets >= 0])

    def refined_share(self) -> Share:
        """Cell i of the whole mesh has the children 2^d · i, 2^d · i + 1 and so on."""
        topology = self._topology
        finer = refine_uniformly(topology, self._points, self._cells)
        children = 1 << self.dimension
        # The extra side is the one that children inside their parent refer to.
        outer = np.pad(outer_sides(self), ((0, 0), (0, 1)))
        mesh = self._from_refinement(finer)
        return share_of(
            mesh,
            self.owned[finer.parents],
            (children * self.numbers[:, None] + np.arange(children)).ravel(),
            outer[finer.parents[:, None], finer.origins],
        )

    def _outer_facets(self) -> Array:
        return self._outer

    def _cell_count(self) -> int:
        return self.counts[-1]

    def _rows_of_cell_array(self, length: int) -> Array | None:
        if length not in self.counts:
            return None
        return self.numbers[self._topology.user_cells] // (self.counts[-1] // length)

    def _noted(self, where: Where, kind: str, selection: Array) -> Array:
        self.selected.append(
            (f"{regions.describe_where(where)} selects no {kind}", len(selection) > 0)
        )
        return selection

    def _select_boundary(self, where: Where) -> Array:
        if callable(where):
            midpoints = self._boundary_midpoints[self._outer]
            facets = self._outer[regions.holding(where, midpoints, "boundary facet")]
        else:
            facets = regions.look_up(self._boundaries, where, "boundary", may_be_empty=True)
            self._refuse_interface(where, np.setdiff1d(facets, self._outer))
        return self._noted(where, "boundary facet", facets)

    def _select_cells(self, where: Where) -> Array:
        if callable(where):
            cells = regions.holding(where, self._points[self._cells].mean(axis=1), "cell")
        else:
            cells = regions.look_up(self._subdomains, where, "subdomain", may_be_empty=True)
        return self._noted(where, "cell", cells)

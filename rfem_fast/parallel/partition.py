"""The `Domain` of one rank."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from .._kernels import Array, lazy
from ..mesh import regions
from ..mesh.cell_types import CELL_TYPES
from ..mesh.curved.curves import Curves, NodeOffsets
from ..mesh.domain import Domain, VertexRegions
from ..mesh.periodic import Link
from ..mesh.refinement.uniform import refine_uniformly
from ..mesh.regions import Label
from ..mesh.topology import Seam, Topology
from .communication import MpiRanks
from .exchange import Fetch, answered, collected, routed
from .ghosts import with_ghosts
from .periodic import WholeSeam, whole_seams
from .share import Regions, Share, points_and_cells, share_of, sides_of
from .sharing import PieceSharing
from .skin import half_facets_named


def _of_one_degree(ranks: MpiRanks, share: Share) -> Curves | None:
    """A piece with straight cells alone counts one as curved, and so takes the others' rules."""
    degree = max(ranks.gathered(share.curves.degree if share.curves else 1))
    if share.curves or degree == 1:
        return share.curves
    cell_type = CELL_TYPES[share.shape]
    offsets = NodeOffsets(degree, np.zeros(1, dtype=int), 0.0 * cell_type.lattice(degree)[None])
    return Curves.of(cell_type, share.points, share.cells, offsets)


class Partition(Domain):
    """`counts` has the whole mesh's number of cells after each uniform refinement so far."""

    is_partition = True
    # If it has ghosts across periodic sides: the one that lacks them, and those sides.
    _narrow: Partition | None = None
    _seams: list[WholeSeam]
    _name = b""

    def __init__(self, ranks: MpiRanks, share: Share, counts: tuple[int, ...]) -> None:
        self.numbers, self.owners, self._counts = share.numbers, share.owners, counts
        curves = _of_one_degree(ranks, share)
        with ranks.together():
            arrays = share.points, share.cells
            topology = Topology(CELL_TYPES[share.shape], *arrays, curves, share.numbers)
        super().__init__(topology, *arrays, share.plane)
        topology.sharing = sharing = PieceSharing(
            ranks, topology, share.owners[topology.user_cells]
        )
        is_outer = sharing.completed_rows((topology.partners < 0).reshape(-1, topology.sides))
        unpaired = topology.boundary_half_facets
        topology.boundary_half_facets = unpaired[is_outer := is_outer.ravel()[unpaired]]
        sharing.rim_cells = np.unique(unpaired[~is_outer] // topology.sides)
        self.has_parts, self.mpi = share.has_parts, ranks
        self._measure = ranks.total(float(topology.volumes[sharing.own_cells].sum()))
        self.take_regions(share.regions)

    def facets_at(self, sides: Array) -> Array:
        """Those on the rim of the piece are left out."""
        topology, outer = self.topology, self.topology.boundary_half_facets
        half_facets = topology.internal_cells[sides[:, 0]] * topology.sides + sides[:, 1]
        facets = np.searchsorted(outer, half_facets[np.isin(half_facets, outer)])
        inner = np.minimum(half_facets, topology.partners[half_facets])
        if (inner >= 0).any():
            places = np.searchsorted(topology.interior_half_facets, inner[inner >= 0])
            facets = np.append(facets, len(outer) + places)
        return np.unique(facets).astype(np.int32)

    def take_regions(self, given: Regions) -> None:
        self.boundaries = {label: self.facets_at(it) for label, it in given.boundaries.items()}
        self.subdomains, self.point_sets = dict(given.subdomains), dict(given.point_sets)
        self.links = [
            Link(self.facets_at(a), self.facets_at(b), turn) for a, b, turn in given.links
        ]
        self.places = dict(given.places)

    @property
    def cell_count(self) -> int:
        return self._counts[-1]

    @property
    def measure(self) -> float:
        return self._measure

    @property
    def is_own(self) -> Array:
        """A mask of the cells, in the user's order."""
        return self.owners == self.mpi.index

    @lazy
    def vertex_numbers(self) -> Array:
        """In the whole mesh, of the topology's points. The first look at them is collective."""
        layout = self.topology.sharing.layout(self.topology.cells, len(self.topology.points))
        first = self.mpi.offset(len(layout.own))
        numbers = np.empty(len(self.topology.points), dtype=np.int64)
        numbers[layout.own] = first + np.arange(len(layout.own))
        return layout.fill(numbers)

    def vertex_regions(self) -> VertexRegions:
        return self._vertex_regions

    @lazy
    def _vertex_regions(self) -> VertexRegions:
        ranks, topology, vertices = self.mpi, self.topology, self.vertex_numbers
        numbers = vertices[self.vertices_of(np.arange(len(self.points)))]
        first = ranks.gathered(self.is_own.any()).index(True)
        boundaries, links = {}, []
        for label, facets in self.boundaries.items():
            own = self.answered_for(self.half_facets_of(facets))
            boundaries[label] = collected(ranks, vertices[topology.half_facet_vertices(own)], first)
        points = {
            it: np.unique(collected(ranks, numbers[own], first))
            for it, own in self.point_sets.items()
        }
        if self.links:
            seams = whole_seams(ranks, self, self.periodic_links(True), vertices)[0]
            links = [seam.pairs for seam in seams if ranks.index == first]
        return VertexRegions(numbers, boundaries, points, links)

    def describe(self) -> str:
        return f"{super().describe()} on {self.ranks.count} rank{'s' * (self.ranks.count > 1)}"

    def refined(self, marked: ArrayLike | None) -> Partition:
        """Cell i of the whole mesh has the children 2^d · i, 2^d · i + 1 and so on."""
        if marked is not None:
            self.require_whole("local refinement")
        children = 1 << self.dimension
        with self.ranks.together():
            finer = self.from_refinement(refine_uniformly(self.topology, self.points, self.cells))
            numbers = (children * self.numbers[:, None] + np.arange(children)).ravel()
            share = share_of(finer, self.owners.repeat(children), numbers, self.mpi.index)
        del finer
        share = share._replace(regions=share.regions._replace(places=self.places))
        return Partition(self.mpi, share, (*self._counts, children * self.cell_count))

    def places_of(self, label: Label) -> Array:
        return regions.look_up(self.places, label, "point set")

    def trusted_cells(self) -> Array:
        """Values are right in the first ring of ghosts, where a point on a seam may be found."""
        cells = self.topology.cells
        return np.isin(cells, cells[self.own_cells]).sum(axis=1) > 0

    def rows_of_cell_array(self, length: int) -> Array | None:
        if length not in self._counts:
            return None
        return self.topology.cell_numbers // (self.cell_count // length)

    def for_periodic(self, periodic: Any) -> Partition:
        if not periodic:
            return self
        narrow = self._narrow or self
        seams, keys = whole_seams(
            self.mpi, narrow, narrow.periodic_links(periodic), narrow.vertex_numbers
        )
        name = b"|".join(it.tobytes() for seam in seams for it in seam[:3])
        if self._narrow is not None and name == self._name:
            return self
        wide = narrow._with_ghosts_by(keys)
        piece, sharing = wide.topology, wide.topology.sharing
        for seam in seams:  # A cell that lacks the one across a seam is on the rim too.
            ends = np.array([half_facets_named(piece, side) for side in seam[:2]])
            alone = ends[(ends >= 0) & (ends[::-1] < 0)] // piece.sides
            sharing.rim_cells = np.union1d(sharing.rim_cells, alone)
        wide._narrow, wide._seams, wide._name = narrow, seams, name
        return wide

    def _with_ghosts_by(self, keys: Array) -> Partition:
        """With all cells that touch ours, if vertices that have equal `keys` count as one."""
        topology, own = self.topology, np.flatnonzero(self.is_own)
        cells = topology.cells[topology.internal_cells]
        facts, owners = with_ghosts(
            self.mpi, keys[cells[own]], np.column_stack([self.numbers[own], own])
        )
        fetch = Fetch(self.mpi, len(cells), owners, facts[:, 1])
        points, table, _ = points_and_cells(
            fetch(self.vertex_numbers[cells]), fetch(topology.points[cells])
        )

        def fetched(marked: Any, *width: int) -> Array:
            (mask := np.zeros((len(cells), *width), dtype=bool))[marked] = True
            return fetch(mask)

        def sides(facets: Array) -> Array:
            return np.argwhere(fetched(tuple(sides_of(self, facets).T), topology.sides))

        curves = None
        if (known := topology.curves) is not None:
            nodes = np.zeros((len(cells), *known.nodes.shape[1:]))
            nodes[known.cells], curved = known.nodes, np.flatnonzero(fetched(known.cells))
            nodes = fetch(nodes)[curved]
            curves = (
                Curves(topology.cell_type, known.degree, curved, nodes) if len(curved) else None
            )
        named = Regions(
            {label: sides(facets) for label, facets in self.boundaries.items()},
            {label: np.flatnonzero(fetched(it)) for label, it in self.subdomains.items()},
            {
                label: np.unique(table[fetch(np.isin(self.cells, it))])
                for label, it in self.point_sets.items()
            },
            [Link(sides(first), sides(second), turn) for first, second, turn in self.links],
            self.places,
        )
        parts = facts[:, 0].copy(), owners, self.plane, curves, self.has_parts, named
        return Partition(self.mpi, Share(self.cell_name, points, table, *parts), self._counts)

    def seams(self, links: list[tuple[str, Link]]) -> list[Seam]:
        return [seam.on(self.topology) for seam in self._seams]

    def transfer_from(self, other: Domain) -> Callable[[Array], Array] | None:
        """The other may have dealt the cells out differently, among the same ranks."""
        if other.topology.original is self.topology.original:
            return np.asarray
        if not isinstance(other, Partition) or other.mpi.comm != self.mpi.comm:
            return None
        if (other.cell_count, other.cell_name) != (self.cell_count, self.cell_name):
            return None
        ranks, theirs, mine = self.mpi, other.topology, self.topology
        own = theirs.cell_numbers[cells := theirs.internal_cells[other.is_own]]
        rows, holders = routed(ranks, own % ranks.count, np.column_stack([own, cells]))
        addresses = np.column_stack([holders, rows[:, 1]])[np.argsort(rows[:, 0])]
        wanted = mine.cell_numbers
        found = answered(
            ranks, wanted % ranks.count, wanted, lambda it: addresses[it // ranks.count]
        )
        fetch = Fetch(ranks, len(theirs.cells), *found.T)
        gaps = np.abs(fetch(theirs.points[theirs.cells]) - mine.points[mine.cells]).max(axis=(1, 2))
        return None if ranks.any((gaps > 1e-6 * mine.diameters).any()) else fetch

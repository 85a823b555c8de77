"""Name a `Partition`'s regions, from lists of vertices that any rank may have read."""

from collections.abc import Iterator, Mapping

import numpy as np

from ..._errors import warn
from ..._kernels import Array, lazy
from ...mesh.checks.contact import check_boundary, check_no_folds, refuse_buried_parts
from ...mesh.domain import VertexRegions
from ...mesh.periodic import Link, link_of_points
from ...mesh.regions import Label, matching_rows
from ...mesh.topology import Topology
from ...sparse.numbering import places_in
from ..exchange import collected
from ..ghosts import Directory
from ..partition import Partition
from ..skin import half_facets_named, named_sides, skin_of
from .slabs import labels_of


class Naming:
    """`numbers` are those that the file gives the partition's points. They rise."""

    def __init__(self, partition: Partition, numbers: Array) -> None:
        self._partition, self._numbers, self._ranks = partition, numbers, partition.mpi
        self._directory = Directory(self._ranks, numbers)

    def _arrived(
        self, regions: Mapping[Label, Array], width: int
    ) -> Iterator[tuple[Label, Array, int]]:
        """Each region's rows of which the piece has all points, and the count of all its rows."""
        for label in labels_of(self._ranks, regions):
            own = regions.get(label, np.empty(0)).astype(np.int64).reshape(-1, width)
            rows = places_in(self._numbers, self._directory.delivered(own))
            if count := int(self._ranks.total(len(own))):
                yield label, rows[(rows >= 0).all(axis=1)], count

    def name_cells(self, regions: Mapping[Label, Array]) -> None:
        domain = self._partition
        for label, rows, _ in self._arrived(regions, domain.cells.shape[1]):
            cells = np.append(matching_rows(rows, domain.cells), domain.subdomains.get(label, -1))
            domain.subdomains[label] = np.unique(cells[cells >= 0]).astype(np.int32)

    def name(self, regions: VertexRegions) -> None:
        domain, ranks = self._partition, self._ranks
        width = domain.topology.cell_type.facets.shape[1]
        for label, rows, count in self._arrived(regions.boundaries, width):
            facets = domain.facets_on(rows)[1]
            facets = facets[facets >= 0]
            own = domain.answered_for(domain.half_facets_of(facets))
            if missed := count - int(ranks.total(len(own))):
                warn(
                    f"the boundary {label!r} is left out: {missed} of its {count} elements are "
                    "not facets of the mesh's cells"
                )
            else:
                domain.boundaries[label] = np.unique(facets).astype(np.int32)
        for label, rows, _ in self._arrived(regions.point_sets, 1):
            points = np.unique(rows).astype(np.int32)
            parts = ranks.gathered((self._numbers[points], domain.points[points]))
            known, places = map(np.concatenate, zip(*parts, strict=True))
            if len(known):
                domain.point_sets[label] = points
                domain.places[label] = places[np.unique(known, return_index=True)[1]]
        for index in range(max(ranks.gathered(len(regions.links)))):
            self._link(regions.links[index] if regions.links else np.empty((0, 2), dtype=np.int64))

    @lazy
    def _skin(self) -> Topology | None:
        """On the first rank, the cells on the boundary. Its points have the file's numbers."""
        piece = self._partition.topology
        outer = self._partition.in_own_cells(piece.boundary_half_facets)
        numbers = self._numbers[piece.user_points]
        if (found := skin_of(self._ranks, piece, outer, numbers, on_all=False)) is None:
            return None
        found[0].user_points = found[1]
        return found[0]

    def _link(self, pairs: Array) -> None:
        domain, skin, sides = self._partition, self._skin, None
        pairs = collected(self._ranks, pairs)
        if skin is not None:
            order = np.argsort(skin.user_points)
            places = places_in(skin.user_points[order], pairs)
            if link := link_of_points(skin, order[places[(places >= 0).all(axis=1)]]):
                sides = (
                    [named_sides(skin, skin.boundary_half_facets[it]) for it in link[:2]],
                    link.turn,
                )
        if sides := self._ranks.gathered(sides)[0]:
            first, second = (half_facets_named(domain.topology, rows) for rows in sides[0])
            outer = domain.topology.boundary_half_facets
            facets = (
                np.searchsorted(outer, it[it >= 0]).astype(np.int32) for it in (first, second)
            )
            domain.links.append(Link(next(facets), next(facets), sides[1]))

    def check(self) -> None:
        """That the cells fit together. Those that only touch may lie on different ranks."""
        topology, skin = self._partition.topology, self._skin
        check_no_folds(topology)
        if skin is not None:
            check_boundary(skin, parts=self._partition.has_parts)
        self._ranks.meet()
        refuse_buried_parts(topology)

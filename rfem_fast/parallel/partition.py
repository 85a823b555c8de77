"""The `Domain` of one rank. Where the whole mesh must answer, it asks the other ranks."""

from __future__ import annotations

import contextlib
from collections.abc import Iterator
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from .._kernels import Array, lazy
from ..mesh import regions
from ..mesh.cell_types import TETRA, TRIANGLE
from ..mesh.domain import Domain
from ..mesh.refinement.uniform import refine_uniformly
from ..mesh.regions import Label, Where
from ..mesh.topology import Topology
from ..sparse.components import components
from ..sparse.numbering import inverse_permutation
from .communication import MpiRanks
from .exchange import CellExchange
from .libraries import free_dropped
from .share import Share, outer_sides, share_of, user_half_facets


class Partition(Domain):
    """`counts` has the whole mesh's number of cells after each uniform refinement so far."""

    is_partition = True
    own_cells: Array

    def __init__(self, comm: Any, share: Share, counts: tuple[int, ...]) -> None:
        free_dropped(comm)
        self.ranks = MpiRanks(comm)
        self.numbers, self.owned, self._counts = share.numbers, share.owned, counts
        self._selected: list[tuple[str, bool]] = []
        with self.ranks.together():
            simplex = {2: TRIANGLE, 3: TETRA}[share.points.shape[1]]
            topology = Topology(simplex, share.points, share.cells, share.curves, share.numbers)
            super().__init__(topology, share.points, share.cells, share.plane)
            self._take_regions(share)
        is_own = share.owned[topology.user_cells]
        self.own_cells = np.flatnonzero(is_own).astype(np.int32)
        self._own_facets = self._outer[
            is_own[topology.boundary_half_facets[self._outer] // topology.sides]
        ]
        self._measure = self.ranks.total(float(topology.volumes[self.own_cells].sum()))

    def _take_regions(self, share: Share) -> None:
        topology, self.subdomains = self.topology, share.subdomains
        self._places, self._link_count = share.places, share.link_count
        is_outer = share.outer[tuple(user_half_facets(self, topology.boundary_half_facets).T)]
        self._outer = np.flatnonzero(is_outer).astype(np.int32)
        facet_of_half_facet = inverse_permutation(
            topology.facet_half_facets(), len(topology.partners)
        )
        for label, rows in share.boundaries.items():
            half_facets = topology.internal_cells[rows[:, 0]] * topology.sides + rows[:, 1]
            facets = facet_of_half_facet[half_facets]
            self.boundaries[label] = np.unique(facets[facets >= 0])

    @property
    def cell_count(self) -> int:
        return self._counts[-1]

    @property
    def measure(self) -> float:
        return self._measure

    @lazy
    def exchange(self) -> CellExchange:
        order = self.topology.user_cells
        return CellExchange(
            self.ranks.comm, self.numbers[order], self.owned[order], self.cell_count
        )

    def describe(self) -> str:
        return f"{super().describe()} on {self.ranks.count} rank{'s' * (self.ranks.count > 1)}"

    def refined(self, marked: ArrayLike | None) -> Partition:
        """Cell i of the whole mesh has the children 2^d · i, 2^d · i + 1 and so on."""
        if marked is not None:
            self.require_whole("local refinement")
        children = 1 << self.dimension
        with self.ranks.together():
            share = self._refined_share(children)
        return Partition(self.ranks.comm, share, (*self._counts, children * self.cell_count))

    def _refined_share(self, children: int) -> Share:
        finer = refine_uniformly(self.topology, self.points, self.cells)
        # The extra side is the one that children inside their parent refer to.
        outer = np.pad(outer_sides(self), ((0, 0), (0, 1)))
        share = share_of(
            self.from_refinement(finer),
            self.owned[finer.parents],
            (children * self.numbers[:, None] + np.arange(children)).ravel(),
            outer[finer.parents[:, None], finer.origins],
        )
        return share._replace(places=self._places, link_count=self._link_count)

    @property
    def has_links(self) -> bool:
        return self._link_count > 0

    def point_labels(self) -> list[Label]:
        return list(self._places)

    def places_of(self, label: Label) -> Array:
        return regions.look_up(self._places, label, "point set")

    def outer_facets(self) -> Array:
        return self._outer

    def own_facets(self) -> Array:
        return self._own_facets

    def outer_labels(self) -> list[Label]:
        flags = [
            (len(facets) > 0, not np.isin(facets, self._outer).all())
            for facets in self.boundaries.values()
        ]
        anywhere = np.any(self.ranks.gathered(flags), axis=0)
        return [
            label
            for label, (some, inside) in zip(self.boundaries, anywhere, strict=True)
            if some and not inside
        ]

    def trusted_cells(self) -> Array:
        """Values are right in the first ring of ghosts, where a point on a seam may be found."""
        cells = self.topology.cells
        return np.isin(cells, cells[self.own_cells]).sum(axis=1) > 0

    def completed(self, cell_nodes: Array, values: Array) -> Array:
        values[cell_nodes] = self.exchange(values[cell_nodes])
        return values

    def refuse_interface(self, where: Where, inside: Array) -> None:
        if len(inside):
            self.require_whole(f"a condition or flux on the interior facets of {where!r}")

    def joined_bodies(self, body_of_cell: Array, constrained: Array) -> tuple[Array, Array]:
        """Only links across seams are sent. A body that lies on one other rank counts as held."""
        counts = self.ranks.gathered(len(constrained))
        first = sum(counts[: self.ranks.index])
        here = np.column_stack([first + body_of_cell, constrained[body_of_cell]])
        pairs = np.hstack([here, self.exchange(here.copy())])
        seams = np.unique(np.delete(pairs, self.own_cells, axis=0), axis=0)
        one, one_held, other, other_held = np.vstack(self.ranks.gathered(seams)).T
        flags = np.ones(sum(counts), dtype=bool)
        flags[one], flags[other], flags[first : first + len(constrained)] = (
            one_held,
            other_held,
            constrained,
        )
        joined = components(len(flags), one, other)
        return joined[here[:, 0]], np.bincount(joined, flags) > 0

    def rows_of_cell_array(self, length: int) -> Array | None:
        if length not in self._counts:
            return None
        return self.numbers[self.topology.user_cells] // (self.cell_count // length)

    @contextlib.contextmanager
    def selecting(self) -> Iterator[None]:
        self._selected = []
        with self.ranks.together():
            yield
        found = np.any(self.ranks.gathered([some for _, some in self._selected]), axis=0)
        for (message, _), some in zip(self._selected, found, strict=True):
            if not some:
                raise ValueError(message)

    def select_boundary(self, where: Where) -> Array:
        if callable(where):
            midpoints = self.boundary_midpoints[self._outer]
            facets = self._outer[regions.holding(where, midpoints, "boundary facet")]
        else:
            facets = regions.look_up(self.boundaries, where, "boundary", may_be_empty=True)
            self.refuse_interface(where, np.setdiff1d(facets, self._outer))
        return self._noted(where, "boundary facet", facets)

    def select_cells(self, where: Where) -> Array:
        if callable(where):
            cells = regions.holding(where, self.points[self.cells].mean(axis=1), "cell")
        else:
            cells = regions.look_up(self.subdomains, where, "subdomain", may_be_empty=True)
        return self._noted(where, "cell", cells)

    def _noted(self, where: Where, kind: str, selection: Array) -> Array:
        message = f"{regions.describe_where(where)} selects no {kind}"
        self._selected.append((message, len(selection) > 0))
        return selection

"""Periodic sides whose two halves lie on different ranks. Every rank matches them whole."""

from typing import NamedTuple

import numpy as np

from .._kernels import Array
from ..mesh.domain import Domain
from ..mesh.periodic import Link, matched, seam_between
from ..mesh.topology import Seam, Topology
from ..sparse.components import components
from ..sparse.numbering import places_in
from .communication import MpiRanks
from .skin import half_facets_named, named_sides, skin_of


class WholeSeam(NamedTuple):
    """Both sides as `named_sides`, and for each corner of a first cell the one that it meets.

    `pairs` has the numbers of each vertex and of its image.
    """

    first: Array
    second: Array
    images: Array
    is_turned: bool
    pairs: Array

    def on(self, piece: Topology) -> Seam:
        """Its pairs of which a piece has both cells."""
        own, other = (half_facets_named(piece, side) for side in self[:2])
        is_here = (own >= 0) & (other >= 0)
        own, other, images = own[is_here], other[is_here], self.images[is_here]
        corners = np.take_along_axis(images, _corners(piece, piece.views[own]), axis=1)
        vertices = piece.cells[other[:, None] // piece.sides, corners]
        return seam_between(piece, own, other, vertices, self.is_turned)


def _corners(topology: Topology, views: Array) -> Array:
    table = topology.cell_type.facet_views
    return table.reshape(-1, table.shape[-1])[views]


def whole_seams(
    ranks: MpiRanks, domain: Domain, links: list[tuple[str, Link]], vertex_numbers: Array
) -> tuple[list[WholeSeam], Array]:
    """With the piece's vertex numbers, made equal where the seams join vertices."""
    piece = domain.topology
    sides = [domain.in_own_cells(domain.half_facets_of(it)) for _, link in links for it in link[:2]]
    gathered = skin_of(ranks, piece, np.concatenate(sides), vertex_numbers, on_all=True)
    assert gathered is not None
    (skin, numbers), facets, seams, pairs = gathered, [], [], []
    for side in sides:
        rows = np.vstack(ranks.gathered(named_sides(piece, side)))
        facets.append(np.searchsorted(skin.boundary_half_facets, half_facets_named(skin, rows)))
    for (names, link), first, second in zip(links, facets[::2], facets[1::2], strict=True):
        own, other, views, is_turned = matched(skin, Link(first, second, link.turn), names)
        corners = _corners(skin, skin.views[own]), _corners(skin, views)
        images = np.zeros((len(own), skin.cells.shape[1]), dtype=np.int8)
        np.put_along_axis(images, *corners, axis=1)
        ends = zip((own, other), corners, strict=True)
        pairs.append(
            np.array([skin.cells[it[:, None] // skin.sides, at].ravel() for it, at in ends])
        )
        both = named_sides(skin, own), named_sides(skin, other)
        seams.append(WholeSeam(*both, images, is_turned, np.unique(numbers[pairs[-1].T], axis=0)))
    classes = components(len(numbers), *np.hstack(pairs))
    (shared := np.empty_like(numbers))[classes] = numbers
    order = np.argsort(numbers)
    places = places_in(numbers[order], vertex_numbers)
    return seams, np.where(places >= 0, shared[classes[order[places]]], vertex_numbers)

"""The cells as a network of conductances, and a spanning tree that can carry off any imbalance."""

import numpy as np

from ..._kernels import Array, inline_kernel, kernel, run_ranges
from ...sparse.vectors import weighted_square
from .medium import Medium

# The tree treats links within a factor of 16 as equal, which keeps it shallow.
_BAND_BITS, _BANDS = 4, 64


@kernel
def _join(start: int, stop: int, conductances: Array, partners: Array, links: Array) -> None:
    sides = links.shape[1] - 1
    for cell in range(start, stop):
        for side in range(sides):
            own, partner = conductances[cell * sides + side], partners[cell * sides + side]
            links[cell, side] = 1 / (1 / own + 1 / conductances[partner]) if partner >= 0 else 0.0


@kernel
def _classify(start: int, stop: int, bits: Array, top: int, bands: Array) -> None:
    for link in range(np.uint64(start), np.uint64(stop)):
        exponent = bits[link] >> 52
        bands[link] = max(_BANDS - 1 - (top - exponent) // _BAND_BITS, 0) if exponent > 0 else -1


@inline_kernel
def _enqueue(link: int, band: int, ends: Array, following: Array) -> None:
    """`ends` has the first and the last link of each band's queue."""
    following[link] = -1
    if ends[band, 0] < 0:
        ends[band, 0] = link
    else:
        following[ends[band, 1]] = link
    ends[band, 1] = link


@kernel
def _grow(bands: Array, partners: Array, order: Array, exits: Array) -> None:
    """The algorithm of Prim (1957) with a queue for each band, from the ground.

    `bands` has an entry for each link, which is negative if that conducts nothing.
    """
    ways = len(bands) // len(exits)
    sides = ways - 1
    ends, following = np.full((_BANDS, 2), -1, dtype=np.int32), np.empty(len(bands), dtype=np.int32)
    # The best band in which each cell waits, or one more than any once it is in the tree.
    waiting = np.full(len(exits), -1, dtype=np.int8)
    for cell in range(len(exits)):
        for way in range(ways):
            link = cell * ways + way
            if bands[link] > waiting[cell] and (way == sides or partners[link - cell] < 0):
                waiting[cell] = bands[link]
                _enqueue(link, bands[link], ends, following)
    band, done, unreached = _BANDS - 1, 0, 0
    while done < len(exits):
        while band >= 0 and ends[band, 0] < 0:
            band -= 1
        if band < 0:  # A body that nothing holds.
            while waiting[unreached] == _BANDS:
                unreached += 1
            cell, way = unreached, -1
        else:
            link = ends[band, 0]
            cell, way, ends[band, 0] = link // ways, link % ways, following[link]
            if waiting[cell] == _BANDS:
                continue
        order[done], exits[cell], waiting[cell] = cell, way, _BANDS
        done += 1
        for half_facet in range(cell * sides, (cell + 1) * sides):
            partner = partners[half_facet]
            if partner >= 0:
                beyond = partner // sides
                own = bands[partner + beyond]
                if own > waiting[beyond]:
                    waiting[beyond], band = own, max(band, own)
                    _enqueue(partner + beyond, own, ends, following)


@kernel
def _describe_exits(
    start: int,
    stop: int,
    exits: Array,
    links: Array,
    partners: Array,
    parents: Array,
    resistances: Array,
) -> None:
    sides = links.shape[1] - 1
    for cell in range(start, stop):
        way = exits[cell]
        parents[cell] = partners[cell * sides + way] // sides if 0 <= way < sides else -1
        resistances[cell] = 1 / links[cell, way] if way >= 0 else 0.0


@kernel
def _accumulate(order: Array, parents: Array, amounts: Array) -> None:
    for place in range(len(order) - 1, -1, -1):
        cell = np.uint32(order[place])
        if parents[cell] >= 0:
            amounts[np.uint32(parents[cell])] += amounts[cell]


@kernel
def _add_flows(
    start: int, stop: int, exits: Array, partners: Array, amounts: Array, flows: Array
) -> None:
    sides = flows.shape[1] - 1
    for cell in range(start, stop):
        if exits[cell] >= 0:
            flows[cell, exits[cell]] += amounts[cell]
        for side in range(sides):
            partner = partners[cell * sides + side]
            if partner >= 0:
                beyond = partner // sides
                if beyond * sides + exits[beyond] == partner:
                    flows[cell, side] -= amounts[beyond]


class Network:
    """`links` (cells, sides + 1) holds the conductance through each side, and that of the reaction.

    Dirichlet and Robin facets and the reaction lead to the ground. The tree takes the strongest
    links, so it crosses no insulator that it can avoid. `roots` are the cells at which it starts
    in bodies with no ground.
    """

    def __init__(self, medium: Medium) -> None:
        topology, own = medium.topology, medium.conductances.ravel()
        count, sides, self._partners = len(topology.cells), topology.sides, topology.partners
        self.links = links = np.empty((count, sides + 1))
        run_ranges(_join, count, own, self._partners, links, work=4 * links.size)
        links[:, -1] = medium.reactions[0]
        fixed, (films, factors, _) = medium.dirichlet_half_facets, medium.outlets
        links[np.divmod(films, sides)] = 1 / (1 / own[films] + 1 / factors)
        links[np.divmod(fixed, sides)] = own[fixed]
        # The exponent of a float is its logarithm, near enough.
        bits, bands = links.ravel().view(np.int64), np.empty(links.size, dtype=np.int8)
        run_ranges(_classify, links.size, bits, int(bits.max() >> 52), bands, work=links.size)
        self._order, self._exits = np.empty(count, dtype=np.int32), np.empty(count, dtype=np.int8)
        _grow(bands, self._partners, self._order, self._exits)
        self._parents, self._resistances = np.empty(count, dtype=np.int32), np.empty(count)
        outputs = self._parents, self._resistances
        run_ranges(
            _describe_exits, count, self._exits, links, self._partners, *outputs, work=links.size
        )
        self.roots = np.flatnonzero(self._exits < 0)

    def cost(self, imbalances: Array) -> float:
        """About the energy of the flows that carry these off. Overwrites them."""
        _accumulate(self._order, self._parents, imbalances)
        return weighted_square(imbalances, self._resistances)

    def carry_off(self, imbalances: Array, flows: Array) -> None:
        """Add those to the outward `flows`, which have the shape of `links`."""
        _accumulate(self._order, self._parents, imbalances)
        arguments = self._exits, self._partners, imbalances, flows
        run_ranges(_add_flows, len(flows), *arguments, work=4 * flows.size)

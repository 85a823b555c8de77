"""Bring a continuous linear function within bounds, and keep its integral.

The scheme is our own. It clips the nodal values, and hands what it cut off to the nearest nodes
that have room, in proportion to that room. The little that is left is shared over the whole body.
All amounts are lumped masses times values. On MPI, all of this is collective.
"""

from typing import NamedTuple

import numpy as np

from .._kernels import Array, kernel, lazy, run_ranges
from ..physics.contact.interfaces import connected_bodies
from ..spaces.constraints import periodic_classes
from ..spaces.space import Space

# Overshoots lie within a few cells of a front, so these sweeps place nearly all.
_SWEEPS = 12
# An excess below this share of the largest waits for the last share.
_NEGLIGIBLE = 1e-6
# A node whose neighbours have room for less than this share of its excess passes it on.
_BLOCKED = 0.01

# The columns of the table that the sweeps work on. A wall has endless room, and keeps its value.
_MASS, _IS_WALL, _EXCESS, _ROOM, _TAKEN, _OFFER, _SPILL, _OPEN, _ARRIVED = range(9)

# The nodes of each cell; and the cells of each node, with where each node's list begins.
_Graph = tuple[Array, Array, Array]


@kernel
def _list_cells(table: Array, starts: Array, cells: Array) -> None:
    """`starts` is zero, and two longer than the number of nodes."""
    for cell in range(len(table)):
        for corner in range(table.shape[1]):
            starts[table[cell, corner] + 2] += 1
    for node in range(2, len(starts)):
        starts[node] += starts[node - 1]
    for cell in range(len(table)):
        for corner in range(table.shape[1]):
            cells[starts[table[cell, corner] + 1]] = cell
            starts[table[cell, corner] + 1] += 1


@kernel
def _around(graph: _Graph, work: Array, node: int, first: int, second: int) -> tuple[float, float]:
    """The sums of two columns over a node's neighbours, each as often as it shares a cell."""
    table, starts, cells = graph
    one = other = 0.0
    for entry in range(starts[node], starts[node + 1]):
        for corner in range(table.shape[1]):
            neighbour = table[cells[entry], corner]
            if neighbour != node:
                one += work[neighbour, first]
                other += work[neighbour, second]
    return one, other


@kernel
def _offer(
    start: int, stop: int, graph: _Graph, work: Array, stamps: Array, sweep: int, least: float
) -> None:
    """Each node offers its excess for a unit of room, and stamps the nodes that this concerns."""
    table, starts, cells = graph
    for node in range(start, stop):
        if stamps[node] < sweep - 1:
            continue
        excess, work[node, _OFFER], work[node, _SPILL] = work[node, _EXCESS], 0.0, 0.0
        if excess <= least * work[node, _MASS]:
            continue
        room, mass = _around(graph, work, node, _ROOM, _MASS)
        if room > _BLOCKED * excess:
            work[node, _OFFER] = excess / room
        elif mass > 0:
            work[node, _SPILL] = excess / mass
        for entry in range(starts[node], starts[node + 1]):
            for corner in range(table.shape[1]):
                stamps[table[cells[entry], corner]] = sweep


@kernel
def _accept(
    start: int, stop: int, graph: _Graph, work: Array, stamps: Array, sweep: int, _: float
) -> None:
    """A node that is offered more than it has room for takes the same share of each offer."""
    for node in range(start, stop):
        if stamps[node] < sweep:
            continue
        offered, spilt = _around(graph, work, node, _OFFER, _SPILL)
        is_wall = work[node, _IS_WALL] > 0
        work[node, _OPEN] = work[node, _ROOM] / (1.0 if is_wall else max(offered, 1.0))
        work[node, _ARRIVED] = spilt * work[node, _MASS] + offered * work[node, _OPEN]


@kernel
def _settle(
    start: int, stop: int, graph: _Graph, work: Array, stamps: Array, sweep: int, _: float
) -> None:
    for node in range(start, stop):
        if stamps[node] < sweep:
            continue
        excess = 0.0 if work[node, _SPILL] > 0 else work[node, _EXCESS]
        if work[node, _OFFER] > 0:
            excess -= work[node, _OFFER] * _around(graph, work, node, _OPEN, _OPEN)[0]
        taken = excess = max(excess, 0.0) + work[node, _ARRIVED]
        if work[node, _IS_WALL] == 0:
            taken = min(excess, work[node, _ROOM])
            work[node, _ROOM] -= taken
        work[node, _TAKEN] += taken
        work[node, _EXCESS] = excess - taken


class Limited(NamedTuple):
    """`lost` is what has left at each Dirichlet node.

    `placed` is the share of the excess that found room nearby, on the side where that is less.
    """

    values: Array
    lost: Array
    placed: float


class Limiter:
    """The nodes in `fixed` keep their values. Pairs of cells in `links` join their bodies."""

    def __init__(self, space: Space, fixed: Array, links: Array) -> None:
        self._space, self._fixed, topology = space, fixed, space.topology
        self._classes = classes = periodic_classes(space)
        self._table = space.cell_nodes if classes is None else classes[space.cell_nodes]
        self._layout = topology.sharing.layout(self._table, space.size)
        self._bodies = connected_bodies(topology, links)
        self._body_of_node = np.zeros(space.size, dtype=np.int32)
        if self._bodies.count > 1:
            self._body_of_node[self._table] = self._bodies.of_cell[:, None]

    @lazy
    def _graph(self) -> _Graph:
        starts, cells = (
            np.zeros(size, dtype=np.int32) for size in (self._space.size + 2, self._table.size)
        )
        _list_cells(self._table, starts, cells)
        return self._table, starts, cells

    def _totals(self, amounts: Array) -> Array:
        amounts, count = self._layout.cleared(amounts), self._bodies.count
        # Summing into one bin takes ten times as long.
        if count == 1:
            return self._bodies.totals(amounts.sum(keepdims=True))
        return self._bodies.totals(np.bincount(self._body_of_node, amounts, count))

    def _total(self, amounts: Array) -> float:
        return self._layout.total(self._layout.cleared(amounts).sum())

    def _shared(self, rest: Array, room: Array, *, endless: bool = False) -> tuple[Array, Array]:
        """What each node takes of its body's rest, and what is still left."""
        totals = self._totals(room)
        shares = np.divide(rest, totals, out=np.zeros_like(rest), where=totals > 0)
        shares = shares if endless else np.minimum(shares, 1)
        return shares[self._body_of_node] * room, np.maximum(rest - shares * totals, 0)

    def _sweep(self, work: Array, least: float) -> None:
        layout, size = self._layout, len(work)
        stamps = np.where(work[:, _EXCESS] > least * work[:, _MASS], 0, -1).astype(np.int8)
        # Each stage, with the columns that the neighbours read of it.
        stages = ((_offer, (_OFFER, _SPILL)), (_accept, (_OPEN,)), (_settle, (_ROOM,)))
        for sweep in range(1, _SWEEPS + 1):
            cost = size + 30 * int(np.count_nonzero(stamps >= sweep - 1))
            if layout.is_shared:  # Other ranks' nodes cannot stamp ours.
                stamps[:] = sweep
            for stage, columns in stages:
                run_ranges(stage, size, self._graph, work, stamps, sweep, least, work=cost)
                for column in columns:
                    layout.fill(work[:, column])

    def _below(
        self, values: Array, low: float, high: float, masses: Array, walls: Array
    ) -> Limited:
        """One side. Nearby nodes rise by no more than the largest excess."""
        fixed, is_free = self._fixed, masses > 0
        is_free[fixed] = False
        heights = (values - high) * is_free
        if (largest := self._layout.ranks.greatest(heights[self._layout.own], 0)) == 0:
            return Limited(values, np.zeros(len(fixed)), 1.0)
        values, free_masses = np.minimum(values, high), masses * is_free
        # By columns: few nodes are visited, but whole columns are filled and read.
        work = np.zeros((len(values), _ARRIVED + 1), order="F")
        work[:, _MASS], work[:, _EXCESS] = free_masses, free_masses * np.maximum(heights, 0)
        work[:, _ROOM] = free_masses * np.minimum(high - values, largest)
        work[walls, _IS_WALL], work[walls, _ROOM] = 1.0, masses[walls] * largest
        total = self._total(work[:, _EXCESS])
        self._sweep(work, _NEGLIGIBLE * largest)

        taken, rest = work[:, _TAKEN] * is_free, self._totals(work[:, _EXCESS])
        placed = self._total(taken) / total
        # Nodes that lie at a bound stay there, if the others can take the rest.
        inside = free_masses * np.maximum(np.minimum(values - low, high - values), 0)
        more, rest = self._shared(rest, np.minimum(work[:, _ROOM], inside))
        taken, lost = taken + more, work[:, _TAKEN] * ~is_free
        if self._layout.any(rest):
            at_fixed = np.zeros(len(values))
            at_fixed[fixed] = lost[fixed] + _NEGLIGIBLE * largest * masses[fixed]
            more, rest = self._shared(rest, at_fixed, endless=True)
            lost += more
            taken += self._shared(rest, free_masses * (high - values) - taken)[0]
        values += np.divide(taken, masses, out=taken, where=is_free)
        values = self._layout.fill(np.minimum(values, high))
        return Limited(values, lost[fixed], placed)

    def __call__(
        self, values: Array, low: float, high: float, masses: Array, walls: Array
    ) -> Limited:
        """`walls` are the fixed nodes through which an excess may leave."""
        if (classes := self._classes) is not None:
            masses = np.bincount(classes, masses, len(masses))
        upper = Limited(values, np.zeros(len(self._fixed)), 1.0)
        if high < np.inf:
            upper = self._below(values, low, high, masses, walls)
        lower = Limited(-upper.values, np.zeros(len(self._fixed)), 1.0)
        if low > -np.inf:
            lower = self._below(lower.values, -high, -low, masses, walls)
        values = 0.0 - (lower.values if classes is None else lower.values[classes])
        return Limited(values, upper.lost - lower.lost, min(upper.placed, lower.placed))


def depth_beyond(
    space: Space, own: Array | slice, values: Array, low: float, high: float
) -> tuple[float, int]:
    """The furthest that the whole patch of an `own` node lies beyond the bounds, and that node."""
    by_cell = np.maximum(values - high, low - values)[space.cell_nodes].min(axis=1)
    by_node, is_own = np.full(len(values), np.inf), np.zeros(len(values), dtype=bool)
    np.minimum.at(by_node, space.cell_nodes, by_cell[:, None])
    is_own[own] = True
    depths = np.where(is_own, by_node, -np.inf)
    return float(depths.max()), int(depths.argmax())

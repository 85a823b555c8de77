"""Find a rank's ghost cells when no rank has the whole mesh.

Each vertex has a home rank that learns who holds it: the rendezvous of Plimpton, Hendrickson and
Stewart (2004).
"""

import numpy as np

from .._kernels import Array
from .communication import MpiRanks
from .exchange import routed
from .share import GHOST_RINGS


def _matches(ordered: Array, keys: Array) -> tuple[Array, Array]:
    """All pairs of a place among the `keys` and an equal one in a sorted array."""
    starts, stops = (np.searchsorted(ordered, keys, side) for side in ("left", "right"))
    sizes = stops - starts
    own = np.arange(len(keys)).repeat(sizes)
    return own, (starts - np.cumsum(sizes) + sizes)[own] + np.arange(len(own))


class Directory:
    """Of the distinct `keys` that each rank holds."""

    def __init__(self, ranks: MpiRanks, keys: Array) -> None:
        keys, holders = routed(ranks, keys % ranks.count, keys)
        order = np.argsort(keys, kind="stable")
        self._ranks, self._keys, self._holders = ranks, keys[order], holders[order]

    def delivered(self, rows: Array, *, to_sender: bool = True) -> Array:
        """Each row goes to all who hold the key with which it begins."""
        rows, senders = routed(self._ranks, rows[:, 0] % self._ranks.count, rows)
        own, places = _matches(self._keys, rows[:, 0])
        is_sent = to_sender | (self._holders[places] != senders[own])
        return routed(self._ranks, self._holders[places[is_sent]], rows[own[is_sent]])[0]


def with_ghosts(ranks: MpiRanks, vertices: Array, facts: Array) -> tuple[Array, Array]:
    """The `facts` and the owners of a rank's cells and ghosts, from those of its own cells.

    Cells touch where their `vertices` have equal numbers. The first fact is the cell's number, by
    which the results are sorted.
    """
    vertices, width = vertices.astype(np.int64), facts.shape[1]
    wanted = known = np.unique(vertices)
    directory = Directory(ranks, known)
    found = [np.column_stack([facts, np.full(len(facts), ranks.index)]).astype(np.int64)]
    for _ in range(GHOST_RINGS):
        questions = np.column_stack([wanted, np.full(len(wanted), ranks.index)])
        keys, askers = directory.delivered(questions, to_sender=False).T
        cells, corners = np.nonzero(np.isin(vertices, keys))
        order = np.argsort(keys)
        own, places = _matches(keys[order], vertices[cells, corners])
        askers, cells = np.unique([askers[order[places]], cells[own]], axis=1)
        rows = routed(ranks, askers, np.hstack([found[0][cells], vertices[cells]]))[0]
        found.append(rows[:, : width + 1])
        wanted = np.setdiff1d(rows[:, width + 1 :], known)
        known = np.append(known, wanted)
    stand_in = np.vstack(ranks.gathered(found[0][:1]))[:1]
    rows = np.vstack(found) if len(facts) else stand_in
    rows = rows[np.unique(rows[:, 0], return_index=True)[1]]
    return rows[:, :-1], rows[:, -1].astype(np.int32)

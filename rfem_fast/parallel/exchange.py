"""Move rows of arrays, and whole objects, between the ranks."""

import functools
import math
import pickle
from collections.abc import Callable
from typing import Any

import numpy as np

from .._kernels import Array
from .communication import MpiRanks, private
from .libraries import MPI, PETSc, indices

# MPI counts in 32-bit integers, so longer objects go in several messages.
_LONGEST_MESSAGE = 2**24


@functools.cache
def _unit(length: int) -> Any:
    return MPI.BYTE.Create_contiguous(length).Commit()


def _row_type(table: Array) -> Any:
    return _unit(table.itemsize * math.prod(table.shape[1:]))


class Fetch:
    """From a table of `count` rows on each rank, the rows at these `places` on these `holders`.

    It is a star forest of PETSc's, after Zhang and others (2022), so only neighbours speak.
    """

    def __init__(self, ranks: MpiRanks, count: int, holders: Array, places: Array) -> None:
        ranks.meet()
        self._length, self._forest = len(places), PETSc.SF().create(ranks.comm)
        self._forest.setGraph(count, None, indices(np.column_stack([holders, places])).ravel())
        self._forest.setUp()
        ranks.keep(self, self._forest)

    def __call__(self, table: Array) -> Array:
        rows = np.empty((self._length, *table.shape[1:]), dtype=table.dtype)
        operands = _row_type(table), np.ascontiguousarray(table), rows, MPI.REPLACE
        self._forest.bcastBegin(*operands)
        self._forest.bcastEnd(*operands)
        return rows

    def add_back(self, values: Array, vector: Array) -> None:
        """The transpose, which adds in place to each rank's `vector`."""
        self._forest.reduceBegin(MPI.DOUBLE, values, vector, MPI.SUM)
        self._forest.reduceEnd(MPI.DOUBLE, values, vector, MPI.SUM)


def routed(ranks: MpiRanks, destinations: Array, rows: Array) -> tuple[Array, Array]:
    """The rows that arrive, rank by rank and in their order, and the rank that sent each."""
    sent = np.bincount(destinations, minlength=ranks.count)
    rows, received = rows[np.argsort(destinations, kind="stable")], np.empty_like(sent)
    ranks.meet()
    ranks.comm.Alltoall(sent, received)
    arrived, unit = np.empty((received.sum(), *rows.shape[1:]), rows.dtype), _row_type(rows)
    ranks.comm.Alltoallv([np.ascontiguousarray(rows), sent, unit], [arrived, received, unit])
    return arrived, np.arange(ranks.count).repeat(received)


def answered(
    ranks: MpiRanks, destinations: Array, questions: Array, answer: Callable[[Array], Array]
) -> Array:
    """For each question, the row that `answer` gives on its destination."""
    arrived, askers = routed(ranks, destinations, questions)
    replies = routed(ranks, askers, answer(arrived))[0]
    (in_order := np.empty_like(replies))[np.argsort(destinations, kind="stable")] = replies
    return in_order


def _send(comm: Any, value: Any, rank: int) -> None:
    data = memoryview(pickle.dumps(value, pickle.HIGHEST_PROTOCOL))
    comm.send(len(data), rank)
    for start in range(0, len(data), _LONGEST_MESSAGE):
        comm.Send(data[start : start + _LONGEST_MESSAGE], rank)


def _receive(comm: Any, rank: int) -> Any:
    data = memoryview(bytearray(comm.recv(source=rank)))
    for start in range(0, len(data), _LONGEST_MESSAGE):
        comm.Recv(data[start : start + _LONGEST_MESSAGE], rank)
    return pickle.loads(data)


def deal(ranks: MpiRanks, make: Callable[[int], Any]) -> Any:
    """This rank's `make(rank)`. The first rank makes and sends them one at a time."""
    comm = private(ranks.comm)
    with ranks.together():
        if comm.rank > 0:
            return _receive(comm, 0)
        waiting = list(range(1, comm.size))
        try:
            while waiting:
                _send(comm, make(waiting[-1]), waiting[-1])
                waiting.pop()
        finally:
            for rank in waiting:
                _send(comm, None, rank)
        return make(0)


def collected(ranks: MpiRanks, rows: Array, rank: int = 0) -> Array:
    """On that rank the rows of all, and none on the others."""
    return routed(ranks, np.full(len(rows), rank), rows)[0]

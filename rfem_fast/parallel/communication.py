"""Errors that reach every rank, and messages of bounded size."""

import contextlib
import io
import pickle
import sys
import warnings
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

from .._errors import ConvergenceError, warn
from .._kernels import Array
from .._ranks import Ranks
from .libraries import MPI

# MPI counts in 32-bit integers, so longer data go in several messages.
_LONGEST_MESSAGE = 2**24


def _sendable(error: Exception) -> Exception:
    try:
        return pickle.loads(pickle.dumps(error))
    except Exception:
        return RuntimeError(f"{type(error).__name__}: {error}")


@contextlib.contextmanager
def _sharing_errors(comm: Any) -> Iterator[None]:
    failure = None
    try:
        yield
    except Exception as error:
        failure = error
    first = next(filter(None, comm.allgather(failure and _sendable(failure))), None)
    if first is not None:
        shared = failure or first
        vars(shared)["on_all_ranks"] = True
        raise shared


@contextlib.contextmanager
def together(comm: Any) -> Iterator[None]:
    """Around work that does not communicate: if it fails on one rank, it fails on all.

    Warnings are issued once, on the first rank.
    """
    with warnings.catch_warnings(record=True) as caught, _sharing_errors(comm):
        warnings.simplefilter("always")
        yield
    remarks = [str(warning.message) for warning in caught if warning.category is UserWarning]
    if messages := dict.fromkeys(comm.allreduce(remarks)):
        with _sharing_errors(comm):  # A filter may turn a warning into an error.
            for message in messages if comm.rank == 0 else ():
                warn(message)


def is_on_all_ranks(error: BaseException) -> bool:
    """Outside `together`, these two kinds follow from quantities that all ranks share."""
    return "on_all_ranks" in vars(error) or isinstance(error, ValueError | ConvergenceError)


@contextlib.contextmanager
def aborting(comm: Any) -> Iterator[None]:
    """Around collective work. An error that only this rank knows of would hang the others."""
    try:
        yield
    except Exception as error:
        if is_on_all_ranks(error) or comm.size == 1:
            raise
        print(f"rfem-fast: error on rank {comm.rank}: {error!r}", file=sys.__stderr__, flush=True)
        comm.Abort(1)


@contextlib.contextmanager
def one_voice(comm: Any) -> Iterator[None]:
    """Only the first rank prints, and none leaves before it has."""
    with contextlib.ExitStack() as stack:
        if comm.rank > 0:
            stack.enter_context(contextlib.redirect_stdout(io.StringIO()))
            stack.enter_context(contextlib.redirect_stderr(io.StringIO()))
        try:
            yield
        finally:
            comm.barrier()


class MpiRanks(Ranks):
    def __init__(self, comm: Any) -> None:
        self.comm, self.count, self.index = comm, comm.size, comm.rank

    def together(self) -> contextlib.AbstractContextManager[None]:
        return together(self.comm)

    def aborting(self) -> contextlib.AbstractContextManager[None]:
        return aborting(self.comm)

    def gathered(self, value: Any) -> list[Any]:
        return self.comm.allgather(value)

    def merged(self, values: Array) -> Array:
        values = np.where(np.isnan(values), -np.inf, values)
        self.comm.Allreduce(MPI.IN_PLACE, values, MPI.MAX)
        return np.where(np.isinf(values), np.nan, values)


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


@contextlib.contextmanager
def _private(comm: Any) -> Iterator[Any]:
    """A copy, on which our messages cannot meet the user's."""
    copy = comm.Dup()
    try:
        yield copy
    finally:
        copy.Free()


def deal(comm: Any, make: Callable[[int], Any]) -> Any:
    """This rank's `make(rank)`. The first rank makes and sends them one at a time."""
    with _private(comm) as private, together(comm):
        if comm.rank > 0:
            return _receive(private, 0)
        waiting = list(range(1, comm.size))
        try:
            while waiting:
                _send(private, make(waiting[-1]), waiting[-1])
                waiting.pop()
        finally:
            for rank in waiting:
                _send(private, None, rank)
        return make(0)


def collect(comm: Any, value: Any) -> list[Any]:
    """On the first rank, each rank's value, and nothing on the others."""
    with _private(comm) as private:
        if comm.rank == 0:
            return [value, *(_receive(private, rank) for rank in range(1, comm.size))]
        _send(private, value, 0)
        return []

"""Errors that reach every rank, and what the ranks tell each other outside the solvers."""

import contextlib
import io
import itertools
import pickle
import sys
import time
import warnings
import weakref
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from .._errors import warn
from .._kernels import Array
from .._ranks import Ranks
from .libraries import MPI, attached

# The seconds for which a rank that has failed in a solver waits for the others to do so too.
_PATIENCE = 30.0


def _copy(comm: Any) -> Any:
    return comm.Dup()


def private(comm: Any) -> Any:
    """A copy, on which our messages cannot meet the user's. The first call is collective."""
    return attached(comm, _copy)


class _Keeper:
    """PETSc's objects on one communicator. All ranks must destroy each at the same time.

    Python drops their holders at different times, and PETSc's own stash may then hang.
    """

    def __init__(self, comm: Any) -> None:
        self.objects: dict[int, tuple[Any, ...]] = {}
        self.dropped, self.numbers = set[int](), itertools.count()


class _End(NamedTuple):
    """What a rank says as it leaves `together`."""

    failure: Exception | None
    remarks: list[str]


def _sendable(error: Exception) -> Exception:
    try:
        return pickle.loads(pickle.dumps(error))
    except Exception:
        return RuntimeError(f"{type(error).__name__}: {error}")


def _is_on_all_ranks(error: BaseException | None) -> bool:
    """Or is another wording of such an error."""
    return error is not None and (
        "on_all_ranks" in vars(error) or _is_on_all_ranks(error.__context__)
    )


def _heard(comm: Any, word: Any, own: Exception | None = None) -> list[Any]:
    """Each rank's word. A rank that has failed meets the others wherever they next speak."""
    words = comm.allgather(word)
    ends = [it for it in words if isinstance(it, _End)]
    failure = own or next((it.failure for it in ends if it.failure), None)
    if failure is None and 0 < len(ends) < len(words):
        failure = RuntimeError("the ranks are out of step: all must make the same calls")
    if failure is not None:
        vars(failure)["on_all_ranks"] = True
        raise failure
    return words


@contextlib.contextmanager
def together(comm: Any) -> Iterator[None]:
    """If the work fails on one rank, it fails on all. The first rank gives its warnings, once."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        try:
            yield
        except Exception as error:
            if not _is_on_all_ranks(error):
                _heard(comm, _End(_sendable(error), []), error)
            raise
    remarks = [str(warning.message) for warning in caught if warning.category is UserWarning]
    if messages := [it for end in _heard(comm, _End(None, remarks)) for it in end.remarks]:
        failure = None
        try:  # A filter may turn a warning into an error.
            for message in dict.fromkeys(messages) if comm.rank == 0 else ():
                warn(message)
        except Warning as error:
            failure = error
        _heard(comm, _End(failure and _sendable(failure), []), failure)


@contextlib.contextmanager
def aborting(comm: Any) -> Iterator[None]:
    """An error that the other ranks do not soon meet too would hang them, and so ends the run."""
    _heard(comm, None)
    meeting = private(comm)
    try:
        yield
    except Exception as error:
        if not _is_on_all_ranks(error):
            request, end = meeting.Ibarrier(), time.monotonic() + _PATIENCE
            while not request.Test():
                time.sleep(1e-3)
                if time.monotonic() > end:
                    words = f"rfem-fast: error on rank {comm.rank}: {error!r}"
                    print(words, file=sys.__stderr__, flush=True)
                    comm.Abort(1)
            vars(error)["on_all_ranks"] = True
        raise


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
        return _heard(self.comm, value)

    def meet(self) -> None:
        """Learn of any failure, before an exchange that could not."""
        self.gathered(None)

    def keep(self, holder: object, *objects: Any) -> None:
        """Keep PETSc's objects until all ranks have dropped their holder. Frees earlier ones."""
        keeper = attached(self.comm, _Keeper)
        for number in sorted(set.intersection(*self.gathered(keeper.dropped.copy()))):
            keeper.dropped.remove(number)
            for each in keeper.objects.pop(number):
                each.destroy()
        keeper.objects[number := next(keeper.numbers)] = objects
        weakref.finalize(holder, keeper.dropped.add, number)

    def order_statistics(self, keys: Array, places: Array) -> Array:
        """The keys at these places, if those of all ranks were sorted. They are not negative."""
        keys, found = np.sort(keys), np.zeros(len(places), dtype=np.int64)
        self.meet()
        for bit in range(62, -1, -1):
            below = np.searchsorted(keys, trial := found | (1 << bit)).astype(np.int64)
            self.comm.Allreduce(MPI.IN_PLACE, below)
            found = np.where(below <= places, trial, found)
        return found

    def are_distinct(self, integers: Array) -> bool:
        if self.any(not super().are_distinct(integers)):
            return False
        homes = integers % self.count
        parts = np.split(
            integers[np.argsort(homes)], np.cumsum(np.bincount(homes, minlength=self.count))[:-1]
        )
        return not self.any(not super().are_distinct(np.concatenate(self.comm.alltoall(parts))))

    def quantile(self, values: Array, share: float) -> float:
        place = share * max(self.total(len(values)) - 1, 0)
        ends = np.array([np.floor(place), np.ceil(place)])
        # Such numbers rise with their bits.
        low, high = self.order_statistics(np.abs(values).view(np.int64), ends).view(float)
        return float(low + (place - ends[0]) * (high - low)) if np.isfinite(high) else 0.0

    def merged(self, values: Array) -> Array:
        values = np.where(np.isnan(values), -np.inf, values)
        self.comm.Allreduce(MPI.IN_PLACE, values, MPI.MAX)
        return np.where(np.isinf(values), np.nan, values)

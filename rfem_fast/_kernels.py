"""Compile kernels with Numba, and run them on a pool of threads.

Kernels release the GIL and the pool is plain Python. Numba's own threading layers either abort
when two threads call in or kill forked children, and users' parameter sweeps do both.

A kernel calls only kernels of its own file, because Numba's cache misses edits to any other.
"""

import functools
import itertools
import math
import os
import queue
import threading
from collections.abc import Callable, Sequence
from typing import Any, Generic, TypeAlias, TypeVar

import numba
import numpy as np
from numpy.typing import NDArray

from ._cgroups import cpu_quota
from ._errors import require_integer

Array: TypeAlias = NDArray[Any]
Item = TypeVar("Item")
Result = TypeVar("Result")

# Ranges handed to threads start on multiples of this. Sums and smoothers work block by block,
# so their results do not depend on the number of threads.
BLOCK = 4096

# Waking a thread costs about as much as this many multiply-adds of a sparse product.
_WORK_PER_THREAD = 100_000
# A part of this much work hides the cost of handing it over.
_WORK_PER_PART = 250_000
# With this many parts each, no thread waits for more than a twelfth of its share.
_MOST_TURNS = 12

# The kernels that every process must compile for itself.
uncached: list[Callable[..., Any]] = []


def _compile(function: Callable[..., Any], **options: Any) -> Callable[..., Any]:
    options |= {"nogil": True, "error_model": "numpy", "no_cfunc_wrapper": True}
    try:
        return numba.njit(cache=True, **options)(function)
    except RuntimeError:  # No cache folder is writable.
        uncached.append(function)
        return numba.njit(**options)(function)


def kernel(function: Callable[..., Any]) -> Callable[..., Any]:
    """Compile on first use, with strict floating-point semantics."""
    return _compile(function)


def vector_kernel(function: Callable[..., Any]) -> Callable[..., Any]:
    """Like `kernel`, but sums may be reordered so that they vectorise."""
    return _compile(function, fastmath={"reassoc", "contract"})


def inline_kernel(function: Callable[..., Any]) -> Callable[..., Any]:
    """A helper that is pasted into the kernels that call it."""
    return _compile(function, inline="always")


class _Pool:
    def __init__(self) -> None:
        self.size: int | None = None
        self.forget_workers()

    def forget_workers(self) -> None:
        self._jobs: queue.SimpleQueue[Callable[[], object]] = queue.SimpleQueue()
        self._workers = 0

    def offer(self, job: Callable[[], object], helpers: int) -> None:
        while self._workers < helpers:
            self._workers += 1
            threading.Thread(target=self._serve, daemon=True, name="rfem_fast").start()
        for _ in range(helpers):
            self._jobs.put(job)

    def _serve(self) -> None:
        while True:
            self._jobs.get()()


_pool = _Pool()
if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_pool.forget_workers)


@functools.cache
def _default_threads() -> int:
    cores = numba.config.NUMBA_NUM_THREADS
    return cores if "NUMBA_NUM_THREADS" in os.environ else math.ceil(min(cores, cpu_quota()))


def get_num_threads() -> int:
    """The number of threads that kernels run on.

    Returns
    -------
    int
        By default `NUMBA_NUM_THREADS`, or else the cores that the process may use, within the CPU
        quota of its container or batch job.

    Examples
    --------
    >>> import rfem_fast as rf
    >>> rf.get_num_threads() >= 1
    True
    """
    return _pool.size or _default_threads()


def set_num_threads(count: int) -> None:
    """Set the number of threads that kernels run on. Results do not depend on it.

    Parameters
    ----------
    count : int
        At least 1.

    Raises
    ------
    ValueError
        If `count` is not a positive integer.

    Examples
    --------
    >>> import rfem_fast as rf
    >>> before = rf.get_num_threads()
    >>> rf.set_num_threads(1)
    >>> rf.get_num_threads()
    1
    >>> rf.set_num_threads(before)
    """
    _pool.size = require_integer("the number of threads", count, 1)


class _Thread(threading.local):
    # On a worker: a list that the caller, for whom it now works, fills when it is interrupted.
    interruption: list[BaseException] | None = None


_thread = _Thread()


def _stop_if_interrupted() -> None:
    if _thread.interruption:
        raise KeyboardInterrupt


def parallel_map(task: Callable[[Item], Result], items: Sequence[Item]) -> list[Result]:
    """`[task(item) for item in items]` on the pool. Raises the error of the first failed item.

    The caller takes the first item, and waits only for tasks that have begun, so calls may nest.
    After Ctrl-C, those tasks end at their next kernel, and none outlives the call.
    """
    _stop_if_interrupted()
    count = len(items)
    helpers = min(get_num_threads(), count) - 1
    if helpers < 1:
        return [task(item) for item in items]
    results: list[Any] = [None] * count
    errors: dict[int, BaseException] = {}
    tickets, busy = itertools.count(1), []
    interruption = [] if _thread.interruption is None else _thread.interruption

    def work(index: int, caught: type[BaseException]) -> None:
        while index < count and not interruption:
            try:
                if not errors or index < min(errors.copy()):
                    results[index] = task(items[index])
            except caught as error:
                errors[index] = error
            index = next(tickets)

    def assist() -> None:
        _thread.interruption, lock = interruption, threading.Lock()
        with lock:
            busy.append(lock)
            work(next(tickets), BaseException)

    def wait() -> None:
        for lock in busy:
            with lock:
                pass

    # An offer waits in the queue while all workers are busy, and must not keep the arrays alive.
    offer = [assist]
    try:
        _pool.offer(lambda: [job() for job in offer.copy()], helpers)
        work(0, Exception)
        wait()
    except BaseException as error:
        interruption.append(error)
        wait()
        raise
    finally:
        offer.clear()
    _stop_if_interrupted()
    if errors:
        raise errors[min(errors)]
    return results


def side_by_side(*stages: Callable[[], Any], in_turn: bool = False) -> list[Any]:
    """The results of independent stages, run on the pool.

    Put the longest first. The caller runs that one, and only workers turn to help when done.
    """
    return [stage() for stage in stages] if in_turn else parallel_map(lambda stage: stage(), stages)


def run_ranges(function: Callable[..., None], count: int, *arguments: Any, work: int) -> None:
    """Cover `range(count)` with calls `function(start, stop, *arguments)` on the pool.

    `work` is a rough count of the operations in all; small jobs stay on the calling thread.
    """
    blocks = -(-count // BLOCK)
    if blocks < 2 or (threads := min(get_num_threads(), blocks, work // _WORK_PER_THREAD)) < 2:
        _stop_if_interrupted()
        function(0, count, *arguments)
        return
    # Cores differ in speed, so long jobs are cut into more parts, which threads take in turn.
    turns = min(max(work // (threads * _WORK_PER_PART), 1), _MOST_TURNS)
    parts = min(threads * turns, blocks)
    cuts = [min(count, blocks * part // parts * BLOCK) for part in range(parts + 1)]
    parallel_map(lambda part: function(cuts[part], cuts[part + 1], *arguments), range(parts))


def map_chunks(task: Callable[[Array], Result], count: int, size: int) -> list[Result]:
    """Call `task` on consecutive runs of at most `size` indices, which bounds its memory."""
    size = max(size, 1)
    return parallel_map(
        lambda start: task(np.arange(start, min(start + size, count), dtype=np.int32)),
        range(0, count, size),
    )


def read_only(array: Array) -> Array:
    """A view to hand to users. The original stays writable: Numba compiles anew for the other."""
    view = array.view()
    view.flags.writeable = False
    return view


class lazy(Generic[Result]):
    """`functools.cached_property` without the lock that it holds before Python 3.12.

    That lock is shared by all instances, so it would make a thread pool's solves take turns.
    """

    def __init__(self, compute: Callable[[Any], Result]) -> None:
        self._compute = compute
        self.__doc__ = compute.__doc__

    def __get__(self, instance: Any, owner: type | None = None) -> Result:
        if instance is None:
            return self  # type: ignore[return-value]
        return instance.__dict__.setdefault(self._compute.__name__, self._compute(instance))

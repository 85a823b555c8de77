"""SuperLU is deaf to Ctrl-C, so another thread runs it while the caller waits.

An abandoned factorisation cannot be stopped. It runs on until it is done or the process ends.
"""

import atexit
import contextlib
import ctypes
import queue
import threading
import weakref
from collections.abc import Callable, Iterator
from typing import Any

from .._kernels import Array

_running: set[int] = set()


@atexit.register
def _skip_c_destructors() -> None:
    """That of the BLAS would crash a factorisation. Python still cleans up, and sets the status."""
    if _running:
        with contextlib.suppress(AttributeError, OSError, TypeError):  # Not GNU's C library.
            library = ctypes.CDLL(None)
            library.on_exit(library["_exit"], None)


@contextlib.contextmanager
def _outliving_python() -> Iterator[None]:
    """SuperLU's memory belongs to its thread's state, which an exiting Python would free."""
    state = ctypes.PYFUNCTYPE(ctypes.c_void_p)(("PyThreadState_GetDict", ctypes.pythonapi))()
    ctypes.pythonapi.Py_IncRef(ctypes.c_void_p(state))
    try:
        yield
    finally:
        ctypes.pythonapi.Py_DecRef(ctypes.c_void_p(state))


def _own(task: list[Callable[[], Any]], held: list[Any], outcome: Any, dropped: Any) -> None:
    """SciPy frees factors only on the thread that made them, so this stays as long as they do."""
    with _outliving_python():
        _running.add(threading.get_ident())
        try:
            held.append(task.pop()())
        except Exception as error:
            outcome.put(error)
            return
        finally:
            _running.remove(threading.get_ident())
        outcome.put(None)
        dropped.get()
        held.clear()


class InterruptibleFactors:
    """Stands for what `make` returns."""

    def __init__(self, make: Callable[[], Any]) -> None:
        self._held: list[Any] = []
        outcome: queue.SimpleQueue[Exception | None] = queue.SimpleQueue()
        dropped: queue.SimpleQueue[None] = queue.SimpleQueue()
        weakref.finalize(self, dropped.put, None).atexit = False
        arguments = ([make], self._held, outcome, dropped)
        threading.Thread(target=_own, args=arguments, daemon=True, name="rfem_fast").start()
        if (error := outcome.get()) is not None:
            raise error

    @property
    def nnz(self) -> int:
        return self._held[0].nnz

    def solve(self, *arguments: Any, **options: Any) -> Array:
        return self._held[0].solve(*arguments, **options)

"""MPI and PETSc themselves. PETSc starts only once we know which ranks take part."""

import functools
import importlib
import sys
from collections.abc import Callable
from typing import Any

import numpy as np

from .._kernels import Array

try:
    import petsc4py
    from mpi4py import MPI
except ImportError as error:
    raise ImportError(
        f"running on MPI needs mpi4py and petsc4py, which docs/mpi.md shows how to get ({error})"
    ) from error


class _Deferred:
    """`petsc4py.PETSc`, whose import waits for all ranks of the world."""

    def __getattr__(self, name: str) -> Any:
        return getattr(importlib.import_module("petsc4py.PETSc"), name)


PETSc = _Deferred()


def _start_petsc(comm: Any) -> None:
    """On the whole world if all of it is here and none has started yet, or else on each alone."""
    has_started = "petsc4py.PETSc" in sys.modules and PETSc.Sys.isInitialized()
    all_at_once = comm.size == MPI.COMM_WORLD.size and not comm.allreduce(has_started, MPI.LOR)
    if not has_started:
        petsc4py.init(comm=None if all_at_once else MPI.COMM_SELF)


def checked_communicator(comm: Any) -> Any:
    comm = comm.tompi4py() if hasattr(comm, "tompi4py") else comm
    if not isinstance(comm, MPI.Intracomm):
        raise ValueError(f"comm must be an MPI communicator, such as MPI.COMM_WORLD, not {comm!r}")
    if comm == MPI.COMM_NULL:
        raise ValueError("comm is MPI.COMM_NULL: only the ranks of a communicator may use it")
    _start_petsc(comm)
    if np.dtype(PETSc.ScalarType) != np.float64:
        raise ValueError("PETSc must be built for real numbers in double precision")
    return comm


@functools.cache
def _key(kind: Callable[[Any], Any]) -> int:
    return MPI.Comm.Create_keyval(delete_fn=lambda comm, key, it: getattr(it, "Free", bool)())


def attached(comm: Any, kind: Callable[[Any], Any]) -> Any:
    """The one `kind(comm)` of a communicator, which goes when that does."""
    if (found := comm.Get_attr(_key(kind))) is None:
        comm.Set_attr(_key(kind), found := kind(comm))
    return found


def indices(values: Array) -> Array:
    return np.ascontiguousarray(values, dtype=PETSc.IntType)

"""Refuse a problem that is too large, before anything is allocated for it."""

import os
from contextlib import suppress

from ._cgroups import memory_quota

# Kernels index with 32-bit integers.
MAX_INDEX = 2**31 - 1


def memory_limit() -> float:
    """Bytes that this process may use: the least that the machine, its groups and itself allow."""
    override = os.environ.get("RFEM_FAST_MEMORY_GB")
    if override:
        try:
            return float(override) * 1e9
        except ValueError:
            raise ValueError(f"RFEM_FAST_MEMORY_GB must be a number, not {override!r}") from None
    limits = [memory_quota()]
    with suppress(AttributeError, ImportError, OSError, ValueError):  # Not on Windows.
        import resource

        limits.append(os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES"))
        address_space = resource.getrlimit(resource.RLIMIT_AS)[0]
        if address_space != resource.RLIM_INFINITY:
            limits.append(address_space)
    return min(limits)


def require_room(
    what: str, *, indices: int, memory: int, error: type[ValueError] = ValueError
) -> None:
    """Raise unless an array of `indices` entries can be indexed and `memory` bytes would fit."""
    if indices > MAX_INDEX:
        raise error(
            f"{what} is too large: it needs {indices:,} entries in one array, "
            f"and the limit of the 32-bit index range is {MAX_INDEX:,}"
        )
    limit = memory_limit()
    if memory > limit:
        raise error(
            f"{what} is too large: it needs about {memory / 1e9:.3g} GB of memory, and the limit "
            f"here is {limit / 1e9:.3g} GB (RFEM_FAST_MEMORY_GB overrides it)"
        )

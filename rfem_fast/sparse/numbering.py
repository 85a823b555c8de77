"""Tables from old indices to new ones, with -1 for those that are left out."""

import numpy as np

from .._kernels import Array


def inverse_permutation(order: Array, count: int | None = None) -> Array:
    """Where each of `range(count)` stands in `order`; -1 for those that do not."""
    inverse = np.full(len(order) if count is None else count, -1, dtype=np.int32)
    inverse[order] = np.arange(len(order), dtype=np.int32)
    return inverse


def numbered(mask: Array) -> Array:
    """The rank of each true entry among those, and -1 for the others."""
    return np.where(mask, np.cumsum(mask).reshape(mask.shape) - 1, -1).astype(np.int32)


def places_in(ordered: Array, numbers: Array) -> Array:
    """Where each stands in a sorted array, or -1."""
    places = np.searchsorted(ordered, numbers)
    return np.where(ordered.take(places, mode="clip") == numbers, places, -1)

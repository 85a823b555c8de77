"""The connected parts of a graph. SciPy's search needs a matrix, and takes five times as long."""

import numpy as np

from .._kernels import Array, kernel


@kernel
def _label(first: Array, second: Array, labels: Array) -> None:
    """`labels` begins as the identity. Each node points to a lower one, or to itself as a root."""
    for link in range(len(first)):
        one, other = labels[first[link]], labels[second[link]]
        while one != other:
            low, high = min(one, other), max(one, other)
            one, other, labels[high] = low, labels[high], min(low, labels[high])
            if other == high:
                break
    count = 0
    for node in range(len(labels)):
        is_root = labels[node] == node
        labels[node] = count if is_root else labels[labels[node]]
        count += is_root


def components(count: int, first: Array, second: Array) -> Array:
    """The part of each of `count` nodes, given the links' ends. Parts are numbered in order."""
    labels = np.arange(count, dtype=np.uint32)
    _label(*(np.ravel(ends).astype(np.uint32) for ends in (first, second)), labels)
    return labels.view(np.int32)

"""Nested dissection, after George (1973). On large, even meshes it beats minimum degree."""

import numpy as np

from .._kernels import Array
from .parameters import DIRECT


def _leaves(places: Array, depth: int) -> Array:
    """The part of each point, after so many halvings across each part's longest side."""
    count, order = len(places), np.arange(len(places))
    for level in range(depth + 1):
        starts = np.arange(2**level) * count // 2**level
        parts, x = np.arange(2**level).repeat(np.diff(starts, append=count)), places[order]
        if level < depth:
            lows = np.minimum.reduceat(x, starts)
            spans = np.maximum(np.maximum.reduceat(x, starts) - lows, 1e-300)
            shares = (x - lows[parts]) / spans[parts]
            order = order[np.argsort(2 * parts + shares[np.arange(count), spans.argmax(1)[parts]])]
    return parts[np.argsort(order)]


def dissection(corners: Array, rows: Array, size: int) -> Array:
    """For cells with these corners (n, k, d) and these unknowns, or -1."""
    depth = max(int(np.log2(len(rows) / DIRECT.leaf_cells)), 0)
    # With a cell's farthest corner for its place, cuts run along edges and do not zigzag.
    leaves = _leaves(corners.max(axis=1), depth).repeat(rows.shape[1])
    first, last = np.full(size + 1, 2**depth), np.zeros(size + 1, dtype=int)
    np.minimum.at(first, rows.ravel(), leaves)
    np.maximum.at(last, rows.ravel(), leaves)
    # An unknown follows all of the smallest part that has all its cells.
    heights = np.frexp(first[:size] ^ last[:size])[1]
    return np.lexsort((heights, last[:size] | ((1 << heights) - 1)))

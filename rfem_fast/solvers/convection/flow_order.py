"""Orders in which each unknown comes after those upstream of it."""

from typing import NamedTuple

import numpy as np
from scipy.sparse import csr_array

from ..._kernels import Array, kernel
from ...sparse.blocks import block_sums
from ...sparse.csr import Csr, raw_arrays
from ...sparse.matrix import Matrix
from ...sparse.products import galerkin, transposed
from ..parameters import UPWIND


class Flow(NamedTuple):
    """B, as `transport` less `anchors` times E, on blocks of `width` unknowns.

    `version` changes with the velocity, but not with the reaction or a time step's length.
    """

    transport: Matrix
    anchors: Matrix | None
    width: int
    version: int


@kernel
def _fronts(downstream: Csr, order: Array) -> None:
    """A topological order, front by front. A loop is cut where the front has reached it."""
    starts, columns, entries = downstream
    size = len(order)
    waiting, reached = np.zeros(size, dtype=np.int32), np.zeros(size, dtype=np.bool_)
    for entry in range(len(columns)):
        waiting[columns[entry]] += entries[entry] > 0
    candidates = np.empty(size, dtype=np.int32)
    placed = noted = tried = fresh = 0
    for node in range(size):
        if waiting[node] == 0:
            order[placed] = node
            placed += 1
    for head in range(size):
        while head == placed:
            node = candidates[tried] if tried < noted else fresh
            tried, fresh = (tried + 1, fresh) if tried < noted else (tried, fresh + 1)
            if waiting[node] > 0:
                waiting[node], order[placed] = 0, node
                placed += 1
        for entry in range(starts[order[head]], starts[order[head] + 1]):
            node = columns[entry]
            if entries[entry] > 0 and waiting[node] > 0:
                waiting[node] -= 1
                if waiting[node] == 0:
                    order[placed] = node
                    placed += 1
                elif not reached[node]:
                    reached[node], candidates[noted] = True, node
                    noted += 1


@kernel
def _depths(downstream: Csr, order: Array, depths: Array) -> None:
    starts, columns, entries = downstream
    passed = np.zeros(len(order), dtype=np.bool_)
    for node in order:
        passed[node] = True
        for entry in range(starts[node], starts[node + 1]):
            if entries[entry] > 0 and not passed[columns[entry]]:
                depths[columns[entry]] = max(depths[columns[entry]], depths[node] + 1)


def front_numbers(downstream: csr_array) -> Array:
    """The longest path to each node, where positive entries lead from a row to a column."""
    order, depths = np.zeros((2, downstream.shape[0]), dtype=np.int32)
    _fronts(raw_arrays(downstream), order)
    _depths(raw_arrays(downstream), order, depths)
    return depths


@kernel
def _upstream_first(upstream: Csr, wanted: Array, ranks: Array, reach: int, order: Array) -> None:
    """Follow `wanted`, but pull forward what a node depends on, from up to `reach` ranks ahead."""
    starts, columns, entries = upstream
    seen, stack = np.zeros(len(order), dtype=np.bool_), np.empty(len(order), dtype=np.int32)
    placed = 0
    for root in wanted:
        height = 0 if seen[root] else 1
        stack[0], seen[root] = root, True
        while height:
            node = stack[height - 1]
            for entry in range(starts[node], starts[node + 1]):
                other = columns[entry]
                if entries[entry] > 0 and not seen[other] and ranks[other] <= ranks[root] + reach:
                    stack[height], seen[other] = other, True
                    height += 1
                    break
            else:
                order[placed] = node
                placed += 1
                height -= 1


def has_loops(matrix: csr_array, ranks: Array) -> bool:
    """Whether some row depends on one that the fronts reach long after it."""
    ahead = ranks[matrix.indices] - ranks.repeat(np.diff(matrix.indptr))
    return bool(ahead.max(initial=0) > UPWIND.reach)


def flow_order(matrix: csr_array, width: int = 1, ranks: Array | None = None) -> Array:
    """Blocks of `width` unknowns, each after those that it depends on more than they do on it.

    Among such orders, it keeps close to that of the blocks' `ranks`, if they are given.
    """
    if width > 1:
        matrix = galerkin(matrix, block_sums(matrix.shape[0], width))
    links = matrix - transposed(matrix) if ranks is None else transposed(matrix) - matrix
    links.data -= 1e-10 * np.abs(matrix.diagonal()).repeat(np.diff(links.indptr))
    order = np.empty(matrix.shape[0], dtype=np.int32)
    if ranks is None:
        _fronts(raw_arrays(links), order)
    else:
        _upstream_first(
            raw_arrays(links), np.argsort(ranks, kind="stable"), ranks, UPWIND.reach, order
        )
    return (order[:, None] * width + np.arange(width, dtype=np.int32)).ravel()

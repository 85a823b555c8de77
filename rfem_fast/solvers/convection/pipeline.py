"""A sweep that passes from rank to rank, in the order of the flow.

Each rank sweeps over its ghosts too, and keeps only its own part: the restricted Schwarz method of
Cai and Sarkis (1999).
"""

from collections.abc import Callable

import numpy as np
from scipy.sparse import csr_array

from ..._kernels import Array
from ...sparse.pieces.layout import Layout
from ...sparse.pieces.maps import own_block
from .flow_order import flow_order

# Diffusion couples two ranks alike both ways. One waits if its pull is so many times the other's.
_ONE_SIDED = 1.5


def _stages(matrix: csr_array, layout: Layout) -> Array:
    """Each rank's turn. It follows those on which it depends far more than they do on it."""
    ranks, size, ghosts = layout.ranks, matrix.shape[0], layout.ghosts
    owners = layout.fill(np.full(size, ranks.index, dtype=np.int32))[ghosts]
    pulls = np.bincount(owners, -(layout.clear(np.ones(size)) @ matrix)[ghosts], ranks.count)
    known = ranks.gathered((others := np.flatnonzero(pulls), pulls[others]))
    starts = np.cumsum([0, *(len(it) for it, _ in known)])
    others, pulls = map(np.concatenate, zip(*known, strict=True))
    graph = csr_array((pulls, others, starts), shape=(ranks.count,) * 2)
    waits = csr_array(graph - _ONE_SIDED * graph.T)
    waits.data = np.maximum(waits.data, 0)
    waits.eliminate_zeros()
    stages = np.full(ranks.count, -1)
    for rank in flow_order(-waits):  # In a loop, the first does not wait for the last.
        upstream = waits.indices[waits.indptr[rank] : waits.indptr[rank + 1]]
        stages[rank] = 1 + stages[upstream].max(initial=-1)
    return stages


class Pipeline:
    """`make` builds a sweep for a matrix. The rows of the ghosts on the `rim` are not whole."""

    def __init__(
        self,
        matrix: csr_array,
        layout: Layout,
        rim: Array,
        make: Callable[[csr_array], Callable[[Array, Array], Array]],
    ) -> None:
        (block, outward), stages = own_block(matrix, rim), _stages(matrix, layout)
        self._sweep, self._layout = make(block), layout
        self._stage, self._last = stages[layout.ranks.index], stages.max()
        self._rows = np.flatnonzero(np.diff(outward.indptr))
        self._outward, self._known = outward[self._rows], np.zeros(outward.shape[0])

    def __call__(self, rhs: Array, out: Array) -> Array:
        known, layout = self._known, self._layout
        known[:], out[:] = 0, rhs
        layout.fill(out)
        for _ in range(self._stage):
            layout.fill(known)
        out[self._rows] -= self._outward @ known
        self._sweep(out, out)
        for _ in range(self._stage, self._last):
            layout.fill(out)
        return layout.clear(out)

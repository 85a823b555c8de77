"""A sweep that passes from rank to rank: block Gauss–Seidel, with the ranks in the flow's order."""

from collections.abc import Callable

import numpy as np
from scipy.sparse import csr_array

from ..._kernels import Array
from ...sparse.pieces.layout import Layout
from .flow_order import flow_order

# Diffusion couples two ranks alike both ways. One waits if its pull is so many times the other's.
_ONE_SIDED = 1.5


def _stages(outward: csr_array, layout: Layout) -> Array:
    """Each rank's turn. It follows those on which it depends far more than they do on it."""
    ranks, size = layout.ranks, outward.shape[0]
    owners = layout.fill(np.full(size, ranks.index, dtype=np.int32))
    pulls = np.bincount(owners[outward.indices], -outward.data, ranks.count)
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
    """`sweep` solves roughly with the rank's own block, which `outward` couples to the ghosts."""

    def __init__(
        self, sweep: Callable[[Array, Array], Array], outward: csr_array, layout: Layout
    ) -> None:
        self._sweep, self._layout, stages = sweep, layout, _stages(outward, layout)
        self._stage, self._last = stages[layout.ranks.index], stages.max()
        self._rows = np.flatnonzero(np.diff(outward.indptr))
        self._outward, self._known = outward[self._rows], np.zeros(outward.shape[0])

    def __call__(self, rhs: Array, out: Array) -> Array:
        known, layout = self._known, self._layout
        known[:] = 0
        for _ in range(self._stage):
            layout.fill(known)
        out[:] = rhs
        out[self._rows] -= self._outward @ known
        self._sweep(out, out)
        for _ in range(self._stage, self._last):
            layout.fill(out)
        return layout.clear(out)

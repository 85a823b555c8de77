"""A smoother on each rank's own rows, with Jacobi's method across the seams between ranks.

The diagonal is raised where that could diverge, as in Baker, Falgout, Kolev and Yang (2011).
"""

from collections.abc import Callable
from typing import Any

import numpy as np
from scipy.sparse import csr_array

from ..._kernels import Array
from ...sparse.pieces.layout import Layout
from ...sparse.pieces.maps import own_block
from ...sparse.products import add_diagonal, scale_rows, selection

# Gauss–Seidel leaves this share of the diagonal to outweigh the couplings across a seam.
_SPARE = 1 / 3


class AcrossSeams:
    """A `Smoother`, from one that `make` builds of the rank's own block."""

    def __init__(self, matrix: csr_array, layout: Layout, make: Callable[[csr_array], Any]) -> None:
        block, outward = own_block(matrix, layout.ghosts)
        self._layout, self._rows = layout, np.flatnonzero(np.diff(outward.indptr))
        rows, raised = self._rows, np.zeros(matrix.shape[0])
        sizes = abs(outward[rows]) @ np.ones(len(raised))
        raised[rows] = np.maximum(sizes - _SPARE * matrix.diagonal()[rows], 0) / 2
        own = csr_array(selection(rows, len(raised)).T)
        self._lagging = outward[rows] - scale_rows(own, raised[rows])
        self._inner = make(add_diagonal(block, raised)) if len(raised) else None

    def _pull(self, x: Array) -> Array:
        pull = self._lagging @ self._layout.fill(x)
        self._layout.clear(x)
        return pull

    def forward(self, rhs: Array, x: Array, residual: Array) -> None:
        if self._inner is not None:
            self._inner.forward(rhs, x, residual)
        residual[self._rows] -= self._pull(x)

    def backward(self, rhs: Array, old: Array, new: Array) -> None:
        before = rhs[self._rows]
        rhs[self._rows] -= self._pull(old)
        if self._inner is not None:
            self._inner.backward(rhs, old, new)
        rhs[self._rows] = before

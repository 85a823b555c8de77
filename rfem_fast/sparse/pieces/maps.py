"""A piece's matrices as parts of the whole mesh's. Only the rows that it owns need be right."""

from typing import Any, NamedTuple

import numpy as np
from scipy.sparse import csr_array

from ..._kernels import Array
from ..maps import LinearMap
from ..matrix import Matrix
from ..products import add_diagonal
from .layout import Layout


class _OnPieces(Matrix):
    """A product leaves its argument as it was, and has zeros at the ghosts."""

    def __init__(self, local: Any, rows: Layout, columns: Layout) -> None:
        self._local, self.layout, self._columns = local, rows, columns

    csr = property(lambda self: self._local.csr)
    shape = property(lambda self: self._local.shape)
    diagonal = property(lambda self: self._local.diagonal)
    row_sums = property(lambda self: self._local.row_sums)

    @property
    def constant_energy(self) -> float:
        return self.layout.total(float(self.layout.cleared(self.row_sums).sum()))

    def _with_ghosts(self, x: Array, apply: Any) -> Array:
        ghosts = self._columns.ghosts
        before = x[ghosts]
        result = apply(self._columns.fill(x))
        x[ghosts] = before
        return self.layout.clear(result)

    def __call__(self, x: Array, out: Array | None = None) -> Array:
        return self._with_ghosts(x, lambda x: self._local(x, out))

    def add_to(self, base: Array, factor: float, x: Array, out: Array) -> Array:
        return self._with_ghosts(x, lambda x: self._local.add_to(base, factor, x, out))

    def precisely(self, x: Array, out: Array | None = None) -> Array:
        return self._with_ghosts(x, lambda x: self._local.precisely(x, out))

    def squared_exchanges(self, x: Array) -> Array:
        return self._with_ghosts(x, self._local.squared_exchanges)


def on_pieces(local: LinearMap, rows: Layout, columns: Layout | None = None) -> Any:
    """A map or a `Matrix` whose products are collective. On one process it is itself."""
    return _OnPieces(local, rows, columns or rows) if rows.is_shared else local


class GhostEntries(NamedTuple):
    """The places of a matrix's entries in the rows and columns of ghosts, and their rows."""

    places: Array
    rows: Array

    @classmethod
    def of(cls, matrix: csr_array, ghosts: Array) -> "GhostEntries":
        is_ghost = np.zeros(matrix.shape[0], dtype=bool)
        is_ghost[ghosts] = True
        is_cut = is_ghost.take(matrix.indices) | is_ghost.repeat(np.diff(matrix.indptr))
        places = np.flatnonzero(is_cut)
        return cls(places, np.searchsorted(matrix.indptr, places, "right") - 1)


def own_block(matrix: csr_array, ghosts: Array) -> tuple[csr_array, csr_array]:
    """The couplings among own rows, with a diagonal for the ghosts; and those to the ghosts."""
    places, rows = GhostEntries.of(matrix, ghosts)
    is_own = ~np.isin(rows, ghosts)
    ends = rows[is_own], matrix.indices[places[is_own]]
    outward = csr_array((matrix.data[places[is_own]], ends), shape=matrix.shape)
    block = csr_array((matrix.data.copy(), matrix.indices, matrix.indptr), shape=matrix.shape)
    block.data[places], diagonal = 0, np.zeros(matrix.shape[0])
    diagonal[ghosts] = block.data.max(initial=0) or 1.0
    return add_diagonal(block, diagonal), outward


def own_rows(matrix: csr_array, layout: Layout) -> csr_array:
    """With nothing in the rows of ghosts."""
    if not layout.is_shared:
        return matrix
    lengths = np.diff(matrix.indptr)
    is_kept = layout.clear(np.ones(len(lengths), dtype=bool)).repeat(lengths)
    starts = np.append(0, np.cumsum(layout.clear(lengths))).astype(matrix.indptr.dtype)
    return csr_array((matrix.data[is_kept], matrix.indices[is_kept], starts), shape=matrix.shape)

"""Algebraic multigrid for convection–diffusion.

Each level is stabilised by the discrete upwinding of Kuzmin and Turek (2002).
"""

from typing import Any, NamedTuple

import numpy as np
from scipy.sparse import csr_array

from ..._kernels import Array, kernel, run_ranges
from ...sparse.csr import Csr, raw_arrays
from ...sparse.matrix import Matrix
from ...sparse.pieces.layout import Layout, SharedLayout
from ...sparse.products import transposed
from ...sparse.sliced import Sliced
from ...sparse.vectors import add_scaled
from ..multigrid.coarsening import smoothed_aggregation
from ..multigrid.cycle import Smoother, VCycle
from ..multigrid.incomplete_factors import IncompleteFactors
from ..parameters import AMG
from .downwind_sweep import DownwindSweep
from .flow_order import flow_order


@kernel
def _upwind_rows(start: int, stop: int, matrix: Csr, upwinded: Array, symmetric: Array) -> None:
    starts, columns, entries = matrix
    for row in range(np.uint32(start), np.uint32(stop)):
        added, diagonal = 0.0, np.int64(-1)
        for entry in range(starts[row], starts[row + 1]):
            column, own, mirrored = columns[entry], entries[entry], 0.0
            for other in range(starts[column], starts[column + 1]):
                if columns[other] == row:
                    mirrored = entries[other]
                    break
            mean, spread = (own + mirrored) / 2, abs(own - mirrored) / 2
            extra = max(spread + min(mean, 0.0), 0.0)
            upwinded[entry], symmetric[entry] = own - extra, mean - extra
            added += extra
            diagonal = np.int64(entry) if column == row else diagonal
        if diagonal >= 0:
            upwinded[diagonal] += added
            symmetric[diagonal] += added


class Upwinded(NamedTuple):
    """A stable matrix and its symmetric part. They may share indices, so sort neither."""

    matrix: csr_array
    symmetric: csr_array


def upwinded(matrix: csr_array) -> Upwinded:
    """The matrix with just the diffusion added that keeps its skew part from oscillating."""
    entries = np.empty(matrix.nnz), np.empty(matrix.nnz)
    run_ranges(_upwind_rows, matrix.shape[0], raw_arrays(matrix), *entries, work=8 * matrix.nnz)
    stable, symmetric = (
        csr_array((part, matrix.indices, matrix.indptr), shape=matrix.shape) for part in entries
    )
    return Upwinded(stable, symmetric)


def stable_as_it_is(matrix: csr_array) -> Upwinded:
    return Upwinded(matrix, (matrix + transposed(matrix)) / 2)


def _aggregated(matrix: csr_array, kinds: Array | None) -> tuple[csr_array, Array | None]:
    """A prolongation, and the kinds of its columns."""
    if kinds is None:
        return smoothed_aggregation(matrix), None
    entries = matrix.data * (kinds.repeat(np.diff(matrix.indptr)) == kinds[matrix.indices])
    prolongation = smoothed_aggregation(
        csr_array((entries, matrix.indices, matrix.indptr), matrix.shape)
    )
    coarse = np.empty(prolongation.shape[1], dtype=kinds.dtype)
    coarse[prolongation.indices] = kinds.repeat(np.diff(prolongation.indptr))
    return prolongation, coarse


class _DownwindSmoother:
    """The downwind sweep, as a `Smoother`."""

    def __init__(self, matrix: csr_array, width: int, presmooths: bool) -> None:
        self._presmooths = presmooths
        self._sweep = DownwindSweep(matrix, flow_order(matrix, width), width)
        self._matrix, self._work = Matrix(matrix), np.empty(matrix.shape[0])

    def forward(self, rhs: Array, x: Array, residual: Array) -> None:
        if self._presmooths:
            self._matrix.add_to(rhs, -1.0, self._sweep(rhs, x), residual)
        else:
            x[:], residual[:] = 0, rhs

    def backward(self, rhs: Array, old: Array, new: Array) -> None:
        left = self._matrix.add_to(rhs, -1.0, old, self._work)
        add_scaled(old, 1.0, self._sweep(left, left), new)


class UpwindMultigrid(VCycle):
    """A cycle with downwind ILU smoothing, whose coarse matrices are upwinded anew.

    `width` is the size of the finest blocks. Without `presmooths` the cycle costs half, and in
    scalar problems of slow flow it loses little. Sweeps are unstable on flat, skewed cells, which
    need `strengthen`. No aggregate mixes the `kinds` of the unknowns below `first`.
    """

    smoother_name = "downwind sweeps"

    def __init__(
        self,
        level: Upwinded,
        first: csr_array | None = None,
        width: int = 1,
        *,
        presmooths: bool = True,
        kinds: Array | None = None,
    ) -> None:
        super().__init__(level.matrix, first, 0)
        self._kinds = kinds
        self._coarsen(level, first, width, presmooths)

    def _build(self, matrix: csr_array, first: csr_array | None) -> None:
        self._coarsen(stable_as_it_is(matrix), first, 1, True)

    def _coarsen(
        self, level: Upwinded, first: csr_array | None, width: int, presmooths: bool
    ) -> None:
        kinds = self._kinds
        while level.matrix.shape[0] > AMG.coarsest:
            prolongation = first
            if prolongation is None:
                prolongation, kinds = _aggregated(level.symmetric, kinds)
            smoother: Smoother = (
                IncompleteFactors(level.matrix, self.fill, symmetric=False)
                if self.fill
                else _DownwindSmoother(level.matrix, width, presmooths)
            )
            level = upwinded(self._add_level(level.matrix, smoother, prolongation))
            first, width = None, 1
        dense = level.matrix.toarray()
        scale = 1 / np.maximum(np.abs(dense).max(axis=1, initial=0), 1e-300)
        self._coarsest = Sliced(csr_array(np.linalg.pinv(dense * scale[:, None], 1e-13) * scale))


def upwind_multigrid_on(
    layout: Layout, level: Upwinded, first: csr_array | None, *, presmooths: bool = True
) -> Any:
    """On MPI, PETSc's classical AMG takes the upwinded matrix."""
    if isinstance(layout, SharedLayout):
        return layout.multigrid(level.matrix)
    return UpwindMultigrid(level, first, presmooths=presmooths)

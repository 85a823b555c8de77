"""Multigrid for a matrix with one small, dense block of unknowns on each polytope."""

import numpy as np
from scipy.sparse import csr_array

from ..._kernels import Array
from ...sparse.blocks import block_diagonal, block_sums, diagonal_blocks
from ...sparse.matrix import Matrix
from ...sparse.products import product, scale_rows, transposed
from ..monitor import IndefiniteError
from .cycle import Multigrid


class BlockMultigrid(Multigrid):
    """Works in a basis in which the diagonal blocks are the identity, so sweeps are block sweeps.

    The first coarse level holds each polytope's constant, smoothed.
    """

    def __init__(self, matrix: csr_array, width: int) -> None:
        try:
            factors = np.linalg.cholesky(diagonal_blocks(matrix, width))
        except np.linalg.LinAlgError:
            raise IndefiniteError("the matrix is not positive definite") from None
        scaling = block_diagonal(np.linalg.inv(factors))
        self._to_scaled, self._from_scaled = Matrix(scaling), Matrix(transposed(scaling))
        scaled = product(scaling, product(matrix, self._from_scaled.csr))
        constants = scale_rows(block_sums(matrix.shape[0], width), factors.sum(axis=1).ravel())
        super().__init__(scaled, constants - 2 / 3 * product(scaled, constants))
        self._work = np.empty((2, matrix.shape[0]))

    def __call__(self, rhs: Array, out: Array) -> Array:
        scaled = super().__call__(self._to_scaled(rhs, self._work[0]), self._work[1])
        return self._from_scaled(scaled, out)

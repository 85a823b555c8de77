"""G = V (E D⁻¹ Eᵀ + Λ⁻¹) V, where V holds the denominators of the averaging."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy.sparse import csr_array

from ..._kernels import Array
from ...sparse.blocks import block_diagonal
from ...sparse.maps import LinearMap
from ...sparse.matrix import Matrix
from ...sparse.products import galerkin, transposed
from ..parameters import LIFTS


class Gram(NamedTuple):
    """V E D⁻¹ Eᵀ V, with V, a diagonal bound W on it, and perhaps its scaled mirror graph.

    The matrices are built on demand, so that the solver need hold only one at a time.
    """

    matrix: Callable[[], csr_array]
    valences: Array
    bound: Array
    laplacian: Callable[[], csr_array] | None
    # Nodes at interfaces between materials, where the mirror graph is a poor guide.
    interface: Array | None
    dimension: int
    # Given the diagonal to add, a quicker way to apply the matrix than to form it.
    lean: Callable[[Array], LinearMap] | None = None
    # Whether the mesh is likely to leave it no near-null vectors.
    is_irregular: bool = False
    # A row for each vertex, with the nodes inside the cells around it. Linear elements have none.
    patches: Callable[[], csr_array] | None = None


def plain_gram(recovery: Matrix, block_inverses: Array, dimension: int) -> Gram:
    """For any E."""
    matrix = galerkin(block_diagonal(block_inverses), transposed(recovery.csr))
    return Gram(matrix.copy, np.ones(matrix.shape[0]), matrix.diagonal(), None, None, dimension)


def regularisation(gram: Gram, weights: Array) -> Array:
    """The diagonal V Λ⁻¹ V that makes G definite."""
    return np.maximum(gram.valences**2 / weights, gram.bound / LIFTS.largest_ratio)

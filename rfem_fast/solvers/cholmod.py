"""Supernodal Cholesky factors by CHOLMOD, of Chen, Davis, Hager and Rajamanickam (2008).

They come through CVXOPT, which has wheels.
"""

from importlib.util import find_spec

import numpy as np
from scipy.sparse import csr_array

from .._kernels import Array


def has_cholmod() -> bool:
    """CVXOPT is under the GPL, and so comes only with the extra `cholmod`."""
    return find_spec("cvxopt") is not None


class CholeskyFactors:
    """Raises `ArithmeticError` if the matrix is not positive definite to rounding.

    CHOLMOD takes the `order` of elimination that it is offered, if that beats its own.
    """

    def __init__(self, matrix: csr_array, order: Array | None = None) -> None:
        import cvxopt
        from cvxopt import cholmod

        # The upper triangle row by row is the lower one column by column, as CVXOPT stores it.
        columns = np.arange(matrix.shape[0], dtype=np.int32).repeat(np.diff(matrix.indptr))
        kept = matrix.indices >= columns
        places = (indices[kept].astype(np.int64) for indices in (matrix.indices, columns))
        lower = cvxopt.spmatrix(matrix.data[kept], *places, matrix.shape)
        del columns, kept
        offer = {} if order is None else {"p": cvxopt.matrix(order)}
        self._factors = cholmod.symbolic(lower, **offer)
        cholmod.numeric(lower, self._factors)

    def __call__(self, rhs: Array) -> Array:
        from cvxopt import cholmod, matrix

        cholmod.solve(self._factors, x := matrix(rhs))
        return np.asarray(x).reshape(rhs.shape)

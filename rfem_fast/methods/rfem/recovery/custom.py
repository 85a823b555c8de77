"""A user's own recovery."""

import numpy as np

from ...._errors import describe_point, warn
from ....solvers.checks import checked_matrix
from ....spaces.constraints import Constraints
from ....spaces.polynomials import Unknowns
from ....sparse.matrix import Matrix
from ....sparse.numbering import inverse_permutation
from ..context import RecoveryContext
from .average import Recovery

_NAME = "the matrix that the recovery returned"


def custom_recovery(
    given: object, context: RecoveryContext, unknowns: Unknowns, target: Constraints
) -> Recovery:
    matrix = checked_matrix(_NAME, given)
    if matrix.shape not in (context.shape, (target.space.size, unknowns.size)):
        raise ValueError(
            f"{_NAME} has shape {matrix.shape}; it must be {context.shape}, for the free nodes and "
            f"the unknowns, or have a row for each of the {target.space.size} nodes"
        )
    if matrix.shape != context.shape:
        matrix = matrix[context.free]
    misses = np.abs(matrix.sum(axis=1) - 1)
    if len(off := np.flatnonzero(misses > 1e-8)):
        warn(
            f"the recovery does not reproduce constants at {len(off)} nodes, one at "
            f"{describe_point(context.nodes[context.free[off[0]]])}: the method may not converge, "
            "and fluxes will not balance. Make each row of E sum to 1"
        )
    rows, columns = inverse_permutation(target.free_order), inverse_permutation(unknowns.user_order)
    return Recovery(Matrix(matrix[rows][:, columns]), keeps_constants=misses.max(initial=0) < 1e-13)

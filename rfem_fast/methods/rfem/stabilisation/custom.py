"""A user's own stabilisation.

Its matrix does not say how it takes Dirichlet data. But jumps between cells vanish on a constant,
so S·1 shows the σ of each Dirichlet facet, and the data enter as they do for jumps with that σ.
"""

from __future__ import annotations

import numpy as np
from scipy.sparse import csr_array

from ...._errors import warn
from ...._kernels import Array
from ....forms.penalty import Penalty
from ....physics.component import Component
from ....solvers.checks import checked_matrix, require_semidefinite, require_stabilised
from ....solvers.direct import factorise
from ....spaces.constraints import Constraints
from ....spaces.polynomials import Unknowns
from ....sparse.matrix import Matrix
from ....sparse.numbering import inverse_permutation
from ....sparse.products import add_diagonal, product, transposed
from ..recovery.average import Recovery
from .jump import JumpStabilisation

_NAME = "the matrix that the stabilisation returned"
# Facets that a cell's unknowns cannot tell apart get equal factors, by a pull of this share.
_PULL = 1e-11
# What the facets leave of S·1 counts from this share of the row's entries.
_UNEXPLAINED = 1e-9


def _facet_factors(loads: csr_array, row_sums: Array) -> Array:
    """The least-squares fit of S·1 by the facets' `loads`. Only a cell's own facets interact."""
    by_facet = transposed(loads)
    normal, moments = product(by_facet, loads), by_facet @ row_sums
    pulls = _PULL * normal.diagonal()
    shared = np.divide(moments, normal.sum(axis=1), out=np.zeros(len(pulls)), where=pulls > 0)
    normal = add_diagonal(normal, np.where(pulls > 0, pulls, 1.0))
    return factorise(normal)(moments + pulls * shared)


class CustomStabilisation(JumpStabilisation):
    """`resists_constants` says that S·1 is more than those facets explain."""

    def __init__(
        self,
        given: object,
        unknowns: Unknowns,
        target: Constraints,
        component: Component,
        recovery: Recovery,
        penalty: Penalty,
    ) -> None:
        matrix = checked_matrix(_NAME, given, (unknowns.size,) * 2, "for the unknowns")
        require_semidefinite(_NAME, matrix)
        places = inverse_permutation(unknowns.user_order)
        matrix, self.resists_constants = matrix[places][:, places], False
        super().__init__(unknowns, target, component, recovery, penalty)
        loads, row_sums = self.facet_loads(), Matrix(matrix).row_sums
        factors = _facet_factors(loads, row_sums)
        misses = np.abs(row_sums - loads @ factors)
        self.resists_constants = bool((misses > _UNEXPLAINED * abs(matrix).sum(axis=1)).any())
        self.replace_jumps(matrix, factors)
        if getattr(component, "velocity", None) is None:
            require_stabilised(recovery.matrix.csr, self.operator.csr, places)

    def take_data(self) -> None:
        super().take_data()
        if self.resists_constants and self.load.any():
            warn(
                "your stabilisation acts on constants by more than jumps on the Dirichlet facets. "
                "That part takes no data: it pulls u towards 0, and fluxes will not balance"
            )

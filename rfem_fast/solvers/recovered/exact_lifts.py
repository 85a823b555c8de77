"""A linear preconditioner for EᵀKE + S, whose lifts are exact. docs/plates.md derives it."""

from collections.abc import Callable

import numpy as np
from scipy.sparse import csr_array

from ..._kernels import Array
from ...sparse.cellwise.local import LocalMap
from ...sparse.maps import Blocks
from ...sparse.products import add_diagonal
from ...sparse.vectors import add_scaled
from ..direct import DefiniteFactors
from ..krylov.cg import Preconditioner
from ..parameters import DIRECT


class ExactLifts:
    """`transpose` is Eᵀ and `fit` is P. `blocks` are those of D⁻¹, and `weights` is Λ.

    `order` is one of elimination for K. If CG proves slow, a small system is `formed` and
    factorised whole.
    """

    def __init__(
        self,
        transpose: LocalMap,
        fit: LocalMap,
        blocks: Array,
        weights: Array,
        order: Array | None,
        conforming: Preconditioner,
        formed: Callable[[], csr_array] | None,
    ) -> None:
        self._transpose, self._fit, self._conforming = transpose, fit, conforming
        self._lift = DefiniteFactors(add_diagonal(transpose.squared(blocks), 1 / weights), order)
        self._relax, self._formed = Blocks(blocks), formed
        self._whole: DefiniteFactors | None = None

    def __str__(self) -> str:
        if self._whole is not None:
            return f"{self._whole} of the formed matrix"
        return f"{self._conforming}, and exact lifts"

    def strengthen(self) -> bool:
        if self._formed is None or self._transpose.shape[0] > DIRECT.most_formed:
            return self._conforming.strengthen()
        self._whole, self._formed = DefiniteFactors(self._formed()), None
        return True

    def __call__(self, residual: Array, out: Array) -> object:
        if self._whole is not None:
            return self._whole(residual, out)
        transpose, recover = self._transpose, self._transpose.transposed
        nodal = self._lift.solve(recover(self._relax(residual)))
        broken = add_scaled(residual, -1.0, transpose(nodal), np.empty_like(residual))
        self._conforming(add_scaled(self._fit.transposed(broken), 1.0, nodal), nodal)
        fitted = self._fit(nodal)
        add_scaled(
            broken, 1.0, transpose(self._lift.solve(add_scaled(nodal, -1.0, recover(fitted))))
        )
        return self._relax.add_to(fitted, 1.0, broken, out)

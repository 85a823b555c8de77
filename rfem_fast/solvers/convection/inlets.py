"""An exact solve beside the inlets that have no Dirichlet data.

The paper's method gives the cells there no upwind value. They are held only through E and by the
diffusion, however faint, and no sweep can follow that.
"""

from collections.abc import Callable

import numpy as np
from scipy.sparse import csr_array

from ..._kernels import Array
from ...sparse.products import galerkin
from ..direct import factorise
from ..parameters import UPWIND
from ..recovered.operator import RecoveredOperator
from .preconditioner import UpwindPreconditioner


class InletCorrection:
    """`inner` preconditions the system in which the inlets' cells are anchored to these `nodes`."""

    def __init__(
        self,
        apply: Callable[[Array], Array],
        inner: UpwindPreconditioner,
        operator: RecoveredOperator,
        transport: csr_array,
        nodes: Array,
    ) -> None:
        self._apply, self._inner = apply, inner
        recovery = operator.recover.csr
        for _ in range(UPWIND.rings):
            self._band = band = np.unique(recovery[nodes].indices)
            nodes = np.flatnonzero(np.diff(recovery[:, band].indptr))
        local = operator.stabilise.csr[band][:, band] + transport[band][:, band]
        matrix = galerkin(operator.stiffness.csr, recovery[:, band], plus=local)
        self._solve = factorise(matrix, symmetric=False)

    def __str__(self) -> str:
        return f"{self._inner}, and LU factors at the inlets"

    def strengthen(self) -> bool:
        return self._inner.strengthen()

    def __call__(self, residual: Array, out: Array) -> Array:
        first = np.zeros_like(residual)
        first[self._band] = self._solve(residual[self._band])
        return np.add(self._inner(residual - self._apply(first), out), first, out=out)

"""EᵀKE + S, applied factor by factor, and the pieces that its preconditioners are made of."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy.sparse import csr_array

from ..._kernels import Array
from ...sparse.maps import Blocks, LinearMap
from ...sparse.matrix import Matrix
from ...sparse.pieces.layout import Layout
from ...sparse.pieces.maps import on_pieces
from ...sparse.products import galerkin, transposed
from ...sparse.sliced import Sliced
from ...sparse.vectors import add_scaled
from ..load import Load
from ..monitor import ConvergenceMonitor
from .gram import Gram


class RecoveryMaps(NamedTuple):
    """E, Eᵀ and S."""

    recover: Matrix
    recover_transposed: LinearMap
    stabilise: Matrix

    @classmethod
    def of(
        cls, recovery: Matrix, stabilisation: Matrix, recover_transposed: LinearMap | None
    ) -> "RecoveryMaps":
        """`recover_transposed` is Eᵀ, if there is a leaner form of it than the matrix."""
        return cls(recovery, recover_transposed or Sliced(transposed(recovery.csr)), stabilisation)

    def on_pieces(self, nodes: Layout, unknowns: Layout) -> "RecoveryMaps":
        return RecoveryMaps(
            on_pieces(self.recover, nodes, unknowns),
            on_pieces(self.recover_transposed, unknowns, nodes),
            on_pieces(self.stabilise, unknowns),
        )


class RecoveredOperator:
    def __init__(self, stiffness: Matrix, maps: RecoveryMaps) -> None:
        self.stiffness, self.maps = stiffness, maps
        self.recover, self.recover_transposed, self.stabilise = maps

    def __call__(self, x: Array) -> Array:
        result = self.recover_transposed(self.stiffness(self.recover(x)))
        return self.stabilise.add_to(result, 1.0, x, result)

    def residual_parts(self, load: Load, x: Array) -> tuple[Array, Array]:
        nodal, broken = self.stiffness.precisely(self.recover(x)), self.stabilise.precisely(x)
        return add_scaled(load.nodal, -1.0, nodal, nodal), add_scaled(
            load.broken, -1.0, broken, broken
        )

    def joined(self, nodal: Array, broken: Array) -> Array:
        return self.recover_transposed.add_to(broken, 1.0, nodal, np.empty_like(broken))

    def formed(self) -> csr_array:
        return galerkin(self.stiffness.csr, self.recover.csr) + self.stabilise.csr

    def measure(self, load: Load, x: Array, monitor: ConvergenceMonitor) -> None:
        layout = self.stabilise.layout
        squares = layout.square(load.sizes(x, layout), self.stabilise.diagonal)
        monitor.measure(self.stiffness, load, self.recover(x), squares)


class Fit(NamedTuple):
    """P, the cell-wise fit of a conforming function."""

    apply: LinearMap
    transposed: LinearMap
    matrix: Callable[[], csr_array]
    of_boundary: Callable[[], Array]  # the fit of the present Dirichlet values

    def with_boundary(self, values: Array, level: float) -> Array:
        """The fit of free values and of the Dirichlet data, all less `level`."""
        x = self.of_boundary()
        if level:
            x += level * (self.apply(np.ones_like(values)) - 1)
        return self.apply.add_to(x, 1.0, values, x)

    def on_pieces(self, nodes: Layout, unknowns: Layout) -> "Fit":
        return self._replace(
            apply=on_pieces(self.apply, unknowns, nodes),
            transposed=on_pieces(self.transposed, nodes, unknowns),
        )


class Splitting(NamedTuple):
    """What the preconditioner needs to know about the spaces."""

    block_inverse: Blocks  # D⁻¹, where D is block diagonal and of the size of S
    smoothing: Blocks | None  # for two Jacobi steps on S in place of D⁻¹
    fit: Fit
    weights: Array  # Λ, the diagonal of K
    gram: Callable[[], Gram]
    interface: csr_array | None  # continuous functions along high-contrast interfaces

"""The linear system that a method makes of any equation, in the internal numbering."""

import copy
import math
from abc import ABC, abstractmethod
from typing import TypeVar

import numpy as np
from scipy.sparse import csr_array

from .._kernels import Array
from ..solvers.load import Load
from ..solvers.monitor import ConvergenceMonitor
from ..solvers.recovered.operator import RecoveredOperator
from ..sparse.matrix import Matrix
from ..sparse.pieces.layout import WHOLE, Layout
from ..sparse.pieces.maps import on_pieces
from ..sparse.products import galerkin, selection
from ..sparse.vectors import dot

Kind = TypeVar("Kind", bound="Equations")


class Equations(ABC):
    """K u = b on the free degrees of freedom of a conforming space. So E = I, and S = B = 0."""

    symmetric, is_saddle_point = True, False

    def __init__(self, stiffness: Matrix) -> None:
        self.stiffness = stiffness

    @property
    def size(self) -> int:
        return self.stiffness.shape[0]

    @property
    def node_layout(self) -> Layout:
        """That of the rows of K."""
        return WHOLE

    @property
    def layout(self) -> Layout:
        """That of the unknowns."""
        return self.node_layout

    def for_solvers(self: Kind) -> Kind:
        """On MPI, a copy whose products are those of the whole mesh, and so collective."""
        if not self.layout.is_shared:
            return self
        (other := copy.copy(self)).join_pieces()
        return other

    def join_pieces(self) -> None:
        self.stiffness = on_pieces(self.stiffness, self.node_layout)

    @property
    @abstractmethod
    def node_order(self) -> Array:
        """The order in which users see the rows of K."""

    @property
    def unknown_order(self) -> Array:
        return self.node_order

    def recovered(self, x: Array) -> Array:
        """E x: the values of the free degrees of freedom."""
        return x

    def recover_transposed(self, forces: Array) -> Array:
        """Eᵀ b."""
        return forces

    def apply(self, x: Array) -> Array:
        return self.stiffness(x)

    def apply_precisely(self, x: Array) -> Array:
        """Summed over differences, or rounding would hide how weakly a body may be held."""
        return self.stiffness.precisely(x)

    def apply_transposed(self, x: Array) -> Array:
        return self.apply(x) if self.symmetric else x @ self.formed()

    def stabilisation_energy(self, x: Array) -> float:
        """xᵀS x, for R-FEM."""
        return 0.0

    def homogeneous_load(self, forces: Array) -> Load:
        """For zero Dirichlet data."""
        return Load(forces, np.zeros(self.size), np.zeros(len(forces)), 0.0)

    def own_load(self, rhs: Array) -> Load:
        """For a user's right-hand side, which has an entry for each unknown."""
        return Load(rhs, np.empty(0), np.zeros(len(rhs)), 0.0)

    def on_unknowns(self, matrix: csr_array) -> csr_array:
        """Eᵀ M E, for a matrix on the free degrees of freedom."""
        return matrix

    def rhs(self, load: Load) -> Array:
        return load.nodal

    def residual(self, load: Load, x: Array) -> Array:
        return load.nodal - self.stiffness.precisely(x)

    def measure_energy(self, load: Load, x: Array, monitor: ConvergenceMonitor) -> None:
        monitor.measure(self.stiffness, load, x)

    def exchanges(self, x: Array) -> float:
        """The square of a measure of what neighbouring unknowns exchange."""
        return math.inf if self.is_saddle_point else self.stiffness.exchanges(x)

    def diagonal_size(self) -> Array:
        return self.stiffness.diagonal

    def stiffness_matrix(self) -> csr_array:
        return self.stiffness.csr

    def recovery(self) -> csr_array:
        return selection(np.arange(self.size), self.size)

    def stabilisation(self) -> csr_array:
        return csr_array((self.size, self.size))

    def transport(self) -> csr_array:
        return csr_array((self.size, self.size))

    def formed(self) -> csr_array:
        return self.stiffness.csr


class Recovered(Equations):
    """R-FEM around any conforming equations: (EᵀKE + S) u = Eᵀb."""

    operator: RecoveredOperator

    @property
    def size(self) -> int:
        return self.operator.recover.shape[1]

    def join_pieces(self) -> None:
        super().join_pieces()
        maps = self.operator.maps.on_pieces(self.node_layout, self.layout)
        self.operator = RecoveredOperator(self.stiffness, maps)

    def recovered(self, x: Array) -> Array:
        return self.operator.recover(x)

    def recover_transposed(self, forces: Array) -> Array:
        return self.operator.recover_transposed(forces)

    def apply(self, x: Array) -> Array:
        return self.operator(x)

    def apply_precisely(self, x: Array) -> Array:
        forces = self.stiffness.precisely(self.recovered(x))
        jumps = self.operator.stabilise.precisely(x)
        return self.operator.recover_transposed.add_to(jumps, 1.0, forces, jumps)

    def stabilisation_energy(self, x: Array) -> float:
        return dot(x, self.operator.stabilise(x))

    def rhs(self, load: Load) -> Array:
        return self.operator.joined(load.nodal, load.broken)

    def residual(self, load: Load, x: Array) -> Array:
        return self.operator.joined(*self.operator.residual_parts(load, x))

    def measure_energy(self, load: Load, x: Array, monitor: ConvergenceMonitor) -> None:
        self.operator.measure(load, x, monitor)

    def exchanges(self, x: Array) -> float:
        return super().exchanges(self.operator.recover(x))

    def diagonal_size(self) -> Array:
        spread = np.abs(self.operator.recover_transposed(self.stiffness.diagonal))
        return spread + np.abs(self.operator.stabilise.diagonal)

    def own_load(self, rhs: Array) -> Load:
        none = np.zeros(self.stiffness.shape[0])
        return Load(none, rhs, none, 0.0, is_joined=True)

    def on_unknowns(self, matrix: csr_array) -> csr_array:
        return galerkin(matrix, self.recovery())

    def recovery(self) -> csr_array:
        return self.operator.recover.csr

    def stabilisation(self) -> csr_array:
        return self.operator.stabilise.csr

    def formed(self) -> csr_array:
        return self.operator.formed()

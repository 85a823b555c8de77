"""Approximate inverses of the two diagonal blocks: K, and the Schur complement C + B K⁻¹Bᵀ.

The second is a sum of two inverses, as in Cahouet and Chabard (1988).
"""

from collections.abc import Callable

import numpy as np
from scipy.sparse import csr_array

from ..._kernels import Array, lazy
from ...sparse.matrix import Matrix
from ...sparse.pieces.layout import WHOLE, Layout
from ...sparse.pieces.maps import on_pieces
from ...sparse.products import add_diagonal, product, scale_rows, transposed
from ..direct import DefiniteFactors
from ..fill import factor_work
from ..krylov.cg import ConjugateGradients, Preconditioner
from ..multigrid.cycle import Multigrid, multigrid_on
from ..parameters import DIRECT, OSEEN, SADDLE
from .saddle_operator import SaddleOperator

# Chebyshev's roots for the spectrum of a linear mass matrix over its diagonal, from 0.5 to 2.5.
_ROOTS = 1.5 + np.cos(np.pi * np.array([1, 5, 3]) / 6)


class StiffnessInverse:
    """A `Preconditioner`: multigrid, or factors in an `elimination` order.

    Multigrid is slow on flat cells, whose linear functions cannot bend. Those are mostly in thin
    parts, which are as cheap to factorise as a 2D mesh.
    """

    def __init__(
        self,
        matrix: csr_array,
        multigrid: Preconditioner,
        elimination: Callable[[], Array],
        layout: Layout = WHOLE,
    ) -> None:
        self._matrix, self._inverse = matrix, multigrid
        self._elimination, self._layout = elimination, layout

    def __str__(self) -> str:
        return str(self._inverse)

    def __call__(self, rhs: Array, out: Array) -> object:
        return self._inverse(rhs, out)

    @lazy
    def _plan(self) -> tuple[Array | None, float]:
        """The order of elimination, and its work, which is infinite if that is not allowed.

        On MPI it is a rank's share. In 3D the work grows with the square of the size.
        """
        work, ranks = factor_work(self._matrix, order := self._elimination()), self._layout.ranks
        return order, ranks.count * max(ranks.gathered(work))

    def costs_less_than(self, steps: float) -> bool:
        """Whether factors would take less time than so many steps."""
        entries = max(self._layout.ranks.gathered(self._matrix.nnz))
        return self._plan[1] <= min(steps * DIRECT.work_a_step * entries, DIRECT.most_work)

    def factorise(self, steps: float) -> bool:
        """If that takes less time than so many steps. Returns whether it has done so now."""
        if isinstance(self._inverse, DefiniteFactors) or not self.costs_less_than(steps):
            return False
        try:
            self._inverse = DefiniteFactors(self._matrix, self._plan[0], self._layout)
        except MemoryError:  # SuperLU takes its own order, and counts its bytes in 32 bits.
            self._plan = None, np.inf
            return False
        return True

    def strengthen(self) -> bool:
        return self._inverse.strengthen()


def _darcy_matrix(operator: SaddleOperator, inverse: Preconditioner) -> csr_array:
    """C + B W Bᵀ, where the diagonal W moves the body as K⁻¹ does under an even force."""
    saddle, size, layout = operator.saddle, operator.split, operator.stiffness.layout
    solver = ConjugateGradients(operator.stiffness, inverse, size, layout)
    solver.from_zero(layout.clear(np.ones(size)), SADDLE.mobility_steps, speeds := np.empty(size))
    mobilities = layout.fill(np.maximum(np.abs(speeds), 1 / operator.diagonal[:size]))
    flows = scale_rows(operator.gradient.csr, mobilities)
    matrix = product(saddle.divergence, flows, plus=saddle.compliance)
    return add_diagonal(
        matrix, SADDLE.shift * np.maximum(matrix.diagonal(), operator.diagonal[size:])
    )


class SchurInverse:
    """That of the mass matrix, which a pressure meets if it varies faster than the walls are apart.

    One that varies more slowly, along a channel or through pores, meets far less: it drives a flow
    by Darcy's law. So the inverse of that law's matrix is added.
    """

    def __init__(self, operator: SaddleOperator, stiffness_inverse: Preconditioner) -> None:
        saddle, layout, self._darcy = operator.saddle, operator.saddle.closed.layout, None
        self._mass = on_pieces(Matrix(saddle.schur), layout)
        self._weights = operator.diagonal[operator.split :]
        is_stiff = saddle.compliance.diagonal() < SADDLE.compressible * self._weights
        if layout.any(is_stiff[layout.own]):
            self._darcy = multigrid_on(layout, _darcy_matrix(operator, stiffness_inverse))
            self._darcy.freeze()

    def __str__(self) -> str:
        return "the pressure's mass matrix" + " and Darcy's law" * (self._darcy is not None)

    def __call__(self, rhs: Array) -> Array:
        pressure = np.zeros_like(rhs)
        for root in _ROOTS:
            pressure += (rhs - self._mass(pressure)) / (root * self._weights)
        pressure *= SADDLE.damping
        if self._darcy is not None:
            pressure += self._darcy(rhs, np.empty_like(rhs))
        return pressure


class Commutator:
    """N ↦ P⁻¹ B Q⁻¹ N Q⁻¹ Bᵀ P⁻¹ with P = B Q⁻¹ Bᵀ, for the velocity's lumped `masses` Q.

    That is the least-squares commutator of Elman, Howle, Shadid, Shuttleworth and Tuminaro (2006).
    """

    def __init__(self, operator: SaddleOperator, masses: Array) -> None:
        flows = scale_rows(operator.gradient.csr, 1 / masses)
        matrix = product(operator.saddle.divergence, flows)
        diagonal = matrix.diagonal()
        shifts = np.where(diagonal > 0, OSEEN.shift * diagonal, diagonal.max(initial=0) or 1.0)
        self._cycle = Multigrid(add_diagonal(matrix, shifts))
        self._cycle.freeze()
        self._flows, self._divergence = Matrix(flows), Matrix(transposed(flows))

    def __call__(self, apply: Callable[[Array], Array], rhs: Array) -> Array:
        flow = self._flows(self._cycle(rhs, np.empty_like(rhs)))
        return self._cycle(self._divergence(apply(flow)), np.empty_like(rhs))


class ConvectedSchurInverse:
    """A `viscous` one, plus the commutator of the `inertia` alone, which keeps it free of h.

    The inertia is damped by a share of each row's size, much as upwinding would damp it. Without
    that, a fast eddy takes five times the steps.
    """

    def __init__(self, viscous: SchurInverse, commutator: Commutator, inertia: csr_array) -> None:
        self._viscous, self._commutator, self._inertia = viscous, commutator, Matrix(inertia)
        squares = csr_array((inertia.data**2, inertia.indices, inertia.indptr), inertia.shape)
        self._damping = OSEEN.damping * np.sqrt(squares @ np.ones(inertia.shape[1]))

    def __str__(self) -> str:
        return f"{self._viscous}, with a commutator"

    def _damped(self, flow: Array) -> Array:
        return self._inertia.add_to(damped := self._damping * flow, 1.0, flow, damped)

    def __call__(self, rhs: Array) -> Array:
        viscous = OSEEN.viscous_weight * self._viscous(rhs)
        return viscous + self._commutator(self._damped, rhs) if self._inertia.csr.nnz else viscous

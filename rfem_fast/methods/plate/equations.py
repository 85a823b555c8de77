"""A plate's equations. Each matrix is applied through the small quantities that it acts on."""

import numpy as np
from scipy.sparse import csr_array

from ..._kernels import Array, lazy
from ...mesh.cell_types import TRIANGLE
from ...physics.plate.bending import BoundPlate
from ...solvers.dissection import dissection
from ...solvers.krylov.cg import Preconditioner
from ...solvers.recovered.exact_lifts import ExactLifts
from ...spaces.nodal import NodalFunction
from ...spaces.quadrature.reference import quadrature
from ...spaces.smooth.element import VALUE, clough_tocher, polynomials
from ...spaces.smooth.function import broken_function
from ...spaces.smooth.space import UNKNOWNS
from ...spaces.space import BrokenSpace
from ...sparse.blocks import invert_blocks
from ...sparse.matrix import Matrix
from ...sparse.products import galerkin, transposed
from ...sparse.vectors import add_scaled, dot, weighted_square
from .jumps import Jumps
from .penalty import PlatePenalty

# A cell with free sides has functions with no jump. D gives them this share of its least stiffness.
_SLACK = 1e-3
# They get at least this share of its greatest, or rounding would spoil the inverse.
_INVERTIBLE = 1e-7
# On fewer cells, the minimum degree is as good an order.
_FEWEST_DISSECTED = 100_000


class PlateEquations:
    """K w = b on the free unknowns of the C¹ space. K may hold `shift` times the mass."""

    symmetric = True

    def __init__(self, plate: BoundPlate, shift: float = 0.0) -> None:
        self.plate, self.size, self._shift = plate, len(plate.free), shift
        self._bend = plate.on_free(plate.roots)
        self.stiffness = self._bend.squared()
        if shift:
            self.stiffness += shift * self.mass.csr
        self.diagonal = self.stiffness.diagonal()

    @lazy
    def mass(self) -> Matrix:
        return Matrix(self.plate.mass())

    @lazy
    def elimination(self) -> Array | None:
        topology, plate = self.plate.space.topology, self.plate
        if len(topology.cells) < _FEWEST_DISSECTED:
            return None
        return dissection(topology.points[topology.cells], plate.cell_rows, len(plate.free))

    def forces(self, free: Array) -> Array:
        """K w. The formed K has a condition of h⁻⁴, and would lose as many digits."""
        forces = self._bend.transposed(self._bend(free))
        return self.mass.add_to(forces, self._shift, free, forces) if self._shift else forces

    def recovered(self, x: Array) -> Array:
        return x

    def tested(self, forces: Array) -> Array:
        return forces

    def apply(self, x: Array) -> Array:
        return self.forces(x)

    def level(self) -> Array:
        """The unknowns of the constant 1."""
        return np.isin(self.plate.free, self.plate.space.at_vertices()[:, 0]).astype(float)

    def apply_transposed(self, x: Array) -> Array:
        return self.apply(x)

    def squares(self, x: Array) -> float:
        return weighted_square(self.recovered(x), self.diagonal)

    def jump_energy(self, x: Array) -> float:
        return 0.0

    def pulls(self, x: Array) -> tuple[Array, Array]:
        """The forces that S exerts on the plate: at each held slot, and at each vertex."""
        return np.zeros(len(self.plate.supports.slots)), np.zeros(len(self.plate.frames.axes))

    def broken(self, x: Array) -> NodalFunction | None:
        return None

    def preconditioner(self, conforming: Preconditioner, *, may_form: bool) -> Preconditioner:
        """From one for K."""
        return conforming

    def stiffness_matrix(self) -> csr_array:
        return self.stiffness

    @property
    def node_order(self) -> Array:
        return np.argsort(self.plate.space.user_places()[self.plate.free])

    @property
    def unknown_order(self) -> Array:
        return self.node_order

    def recovery(self) -> csr_array:
        return csr_array((np.ones(self.size), (np.arange(self.size),) * 2), shape=(self.size,) * 2)

    def stabilisation(self) -> csr_array:
        return self.transport()

    def transport(self) -> csr_array:
        return csr_array((self.size, self.size))

    def formed(self) -> csr_array:
        return self.stiffness


class RecoveredPlate(PlateEquations):
    """(EᵀKE + S) u = Eᵀb, where E takes each C¹ unknown as a weighted mean of its cells'."""

    def __init__(
        self,
        plate: BoundPlate,
        shift: float,
        degree: int,
        penalty: PlatePenalty,
        cell_weights: Array,
    ) -> None:
        super().__init__(plate, shift)
        self._degree, self._penalty, self._jumps = degree, penalty, Jumps(plate, degree, penalty)
        table = plate.space.cell_unknowns
        shares = (
            cell_weights[:, None] / np.bincount(table.ravel(), cell_weights.repeat(UNKNOWNS))[table]
        )
        transition = plate.space.unknowns_of(polynomials(degree))
        transition *= shares[..., None]
        self._spread = plate.on_free(transition.swapaxes(1, 2))
        self.size = self._spread.shape[0]

    def recovered(self, x: Array) -> Array:
        return self._spread.transposed(x)

    def tested(self, forces: Array) -> Array:
        return self._spread(forces)

    def apply(self, x: Array) -> Array:
        jumps = self._jumps.map
        return add_scaled(
            self.tested(self.forces(self.recovered(x))), 1.0, jumps.transposed(jumps(x))
        )

    def level(self) -> Array:
        return np.ones(self.size)

    def squares(self, x: Array) -> float:
        return super().squares(x) + weighted_square(x, self._jump_diagonal)

    def jump_energy(self, x: Array) -> float:
        jumps = self._jumps.map(x)
        return dot(jumps, jumps)

    def pulls(self, x: Array) -> tuple[Array, Array]:
        return self._jumps.pulls(x)

    def broken(self, x: Array) -> NodalFunction:
        return broken_function(self.plate.domain, self.plate.shapes, self._degree, x)

    @lazy
    def _jump_diagonal(self) -> Array:
        return self._jumps.diagonal()

    def preconditioner(self, conforming: Preconditioner, *, may_form: bool) -> Preconditioner:
        points, weights = quadrature(TRIANGLE, 6)
        own, smooth = (
            element.jets(points, VALUE)[..., 0] * np.sqrt(weights / weights.sum())[:, None]
            for element in (polynomials(self._degree), clough_tocher())
        )
        fit = self.plate.on_free(self.plate.space.on_unknowns((np.linalg.pinv(own) @ smooth)[None]))
        blocks, least = self._jumps.on_cells()
        slack = np.maximum(_SLACK * least, _INVERTIBLE * np.einsum("nii->n", blocks))
        blocks += np.maximum(slack, self._penalty.faintest())[:, None, None] * (own.T @ own)
        formed = self.formed if may_form else None
        # This Λ bounds K. With the plain diagonal, CG takes up to twice the steps.
        weights = UNKNOWNS * self.diagonal
        return ExactLifts(
            self._spread, fit, invert_blocks(blocks), weights, self.elimination, conforming, formed
        )

    @property
    def unknown_order(self) -> Array:
        return BrokenSpace(self.plate.space.topology, self._degree).user_order

    def recovery(self) -> csr_array:
        return transposed(self._spread.formed())

    def stabilisation(self) -> csr_array:
        return self._jumps.map.squared()

    def formed(self) -> csr_array:
        return galerkin(self.stiffness, self.recovery()) + self.stabilisation()

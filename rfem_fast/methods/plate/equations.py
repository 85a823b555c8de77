"""A plate's equations. Each matrix is applied through the small quantities that it acts on."""

import numpy as np

from ..._kernels import Array, lazy
from ...drivers.equations import Equations, Recovered
from ...forms.form import Form
from ...mesh.cell_types import TRIANGLE
from ...physics.plate.bending import BoundPlate
from ...solvers.dissection import dissection
from ...solvers.krylov.cg import Preconditioner
from ...solvers.recovered.exact_lifts import ExactLifts
from ...solvers.recovered.operator import RecoveredOperator, RecoveryMaps
from ...spaces.hct.element import VALUE, clough_tocher, polynomials
from ...spaces.hct.function import broken_function
from ...spaces.hct.space import UNKNOWNS
from ...spaces.nodal import NodalFunction
from ...spaces.quadrature.reference import quadrature
from ...spaces.space import BrokenSpace
from ...sparse.blocks import invert_blocks
from ...sparse.matrix import Applied, Matrix
from ...sparse.products import transposed
from ...sparse.vectors import dot, weighted_square
from .jumps import Jumps
from .penalty import PlatePenalty

# A cell with free sides has functions with no jump. D gives them this share of its least stiffness.
_SLACK = 1e-3
# They get at least this share of its greatest, or rounding would spoil the inverse.
_INVERTIBLE = 1e-7
# On fewer cells, the minimum degree is as good an order.
_FEWEST_DISSECTED = 100_000


class PlateEquations(Equations):
    """K w = b on the free unknowns of the C¹ space. K may hold `shift` times the mass."""

    def __init__(self, plate: BoundPlate, shift: float) -> None:
        self.plate, bend = plate, plate.on_free(plate.bending.roots)
        matrix = Form(plate.terms(), plate.free_dofs).matrix
        mass = self.mass if shift else None
        matrix = matrix if mass is None else matrix + shift * mass.csr

        def apply(free: Array) -> Array:
            """The formed K has a condition of h⁻⁴, and would lose as many digits."""
            forces = bend.transposed(bend(free))
            return forces if mass is None else mass.add_to(forces, shift, free, forces)

        super().__init__(Applied(matrix.shape, apply, lambda: matrix))

    @lazy
    def mass(self) -> Matrix:
        return Matrix(Form(self.plate.masses(), self.plate.free_dofs).matrix)

    @lazy
    def elimination(self) -> Array | None:
        topology, plate = self.plate.space.topology, self.plate
        if len(topology.cells) < _FEWEST_DISSECTED:
            return None
        return dissection(topology.points[topology.cells], plate.cell_rows, len(plate.free))

    def level(self) -> Array:
        """The unknowns of the constant 1."""
        return np.isin(self.plate.free, self.plate.space.at_vertices()[:, 0]).astype(float)

    def squares(self, x: Array) -> float:
        return weighted_square(self.recovered(x), self.stiffness.diagonal)

    def pulls(self, x: Array) -> tuple[Array, Array]:
        """The forces that S exerts on the plate: by supported half-facet, and by vertex."""
        return np.zeros(len(self.plate.supports.half_facets)), np.zeros(len(self.plate.frames.axes))

    def broken(self, x: Array) -> NodalFunction | None:
        return None

    def preconditioner(self, conforming: Preconditioner, *, may_form: bool) -> Preconditioner:
        """From one for K."""
        return conforming

    @property
    def node_order(self) -> Array:
        return np.argsort(self.plate.space.user_places()[self.plate.free])


class RecoveredPlate(Recovered, PlateEquations):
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
        self._transpose = transpose = plate.on_free(transition.swapaxes(1, 2))
        jumps, (size, nodes) = self._jumps.map, transpose.shape
        maps = RecoveryMaps(
            Applied((nodes, size), transpose.transposed, lambda: transposed(transpose.formed())),
            Applied((size, nodes), transpose, transpose.formed),
            Applied((size, size), lambda x: jumps.transposed(jumps(x)), jumps.squared),
        )
        self.operator = RecoveredOperator(self.stiffness, maps)

    def level(self) -> Array:
        return np.ones(self.size)

    def squares(self, x: Array) -> float:
        return super().squares(x) + weighted_square(x, self._jump_diagonal)

    def stabilisation_energy(self, x: Array) -> float:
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
        weights = UNKNOWNS * self.stiffness.diagonal
        return ExactLifts(
            self._transpose,
            fit,
            invert_blocks(blocks),
            weights,
            self.elimination,
            conforming,
            formed,
        )

    @property
    def unknown_order(self) -> Array:
        return BrokenSpace(self.plate.space.topology, self._degree).user_order

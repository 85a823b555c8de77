"""The equations with a velocity: upwinded R-FEM, and plain Galerkin for comparison."""

from functools import partial

import numpy as np
from scipy.sparse import csr_array

from .._errors import warn
from .._kernels import Array, lazy
from ..assembly.conforming import ConformingForms
from ..assembly.embedding import restricted, restricted_load
from ..assembly.fields import Field
from ..assembly.fronts import front_ranks
from ..assembly.penalty import Penalty
from ..assembly.recovery.average import Recovery, linear_injection
from ..assembly.splitting import Stabilisation, splitting
from ..assembly.transport import Upwinding, convection_matrix, peclet_numbers
from ..solvers.algebra import Matrix
from ..solvers.control import Load
from ..solvers.convection import UpwindPreconditioner
from ..solvers.gmres import Form
from ..solvers.krylov import Operator
from ..solvers.products import block_diagonal, diagonal_blocks
from ..solvers.upwind_multigrid import UpwindMultigrid, upwinded
from ..spaces.polynomials import Unknowns, fine_space
from .equations import Answer, Equations, Source
from .recovered import RecoveredEquations

# A node is uneven if the mean of D's diagonal around it is this many times the harmonic mean.
_UNEVEN = 3.0
_LEAST_EVENNESS = 1e-8


class GalerkinEquations(Equations):
    """Conforming elements with no stabilisation. `stiffness` is the whole matrix, K + B."""

    symmetric = False

    def __init__(self, forms: ConformingForms, velocity: Field) -> None:
        space, problem = forms.space, forms.problem
        self.forms = forms
        rows = convection_matrix(
            space, velocity, space.cell_nodes, space.cell_nodes, (space.size,) * 2
        )
        self._fixed_rows, free_rows = rows[forms.fixed], rows[forms.free]
        self._transport = free_rows[:, forms.free]
        self._pull = free_rows @ forms.all_values(np.zeros(len(forms.free)))
        self.stiffness = Matrix(forms.stiffness + self._transport)
        peclet = peclet_numbers(problem, velocity).max() / space.element.degree
        if peclet > 1:
            self.needs_factors = True
            warn(
                f"the cell Péclet number reaches {min(peclet, 1e99):.3g}, and above 1 conforming "
                "elements oscillate. Refine the mesh, or use RFEM or InteriorPenalty, which upwind"
            )

    def transport(self) -> csr_array:
        return self._transport

    def load(self, source: Source) -> Load:
        load = super().load(source)
        return load._replace(nodal=load.nodal - self._pull)

    def answer(self, x: Array, source: Source) -> Answer:
        nodal = source.nodal.copy()
        nodal[self.forms.fixed] -= self._fixed_rows @ self.forms.all_values(x)
        return super().answer(x, Source(nodal))

    def _make_preconditioner(self) -> Operator:
        return UpwindMultigrid(upwinded(self.stiffness.csr), linear_injection(self.forms))


class UpwindEquations(RecoveredEquations):
    """(EᵀKE + S + B) u = rhs, where B holds convection and reaction on the broken space."""

    symmetric = False

    def __init__(
        self,
        forms: ConformingForms,
        unknowns: Unknowns,
        recovery: Recovery,
        stabilisation: Stabilisation,
        penalty: Penalty,
        *,
        velocity: Field,
        load: str,
    ) -> None:
        super().__init__(forms, unknowns, recovery, stabilisation, penalty)
        upwinding = Upwinding(fine_space(unknowns), forms.problem, velocity)
        self._transport = Matrix(restricted(unknowns, upwinding.matrix(with_reaction=True)))
        self._inflow = restricted_load(unknowns, upwinding.load())
        self._velocity, self._tests_with_broken = velocity, load == "broken"

    def transport(self) -> csr_array:
        return self._transport.csr

    def formed(self) -> csr_array:
        return super().formed() + self._transport.csr

    def apply(self, x: Array) -> Array:
        result = self.operator(x)
        return self._transport.add_to(result, 1.0, x, result)

    def apply_transposed(self, x: Array) -> Array:
        return self.operator(x) + x @ self._transport.csr

    def source(self, field: Field) -> Source:
        if not self._tests_with_broken:
            return super().source(field)
        broken = self.forms.moments(fine_space(self.unknowns), field)
        return Source(self.forms.boundary_load(), restricted_load(self.unknowns, broken))

    def load(self, source: Source) -> Load:
        load = super().load(source)
        extra = self._inflow if source.broken is None else self._inflow + source.broken
        return load._replace(broken=load.broken + extra)

    def residual(self, load: Load, x: Array) -> Array:
        return super().residual(load, x) - self._transport.precisely(x)

    def _make_preconditioner(self) -> Operator:
        return self._upwind

    def _form(self) -> Form:
        return self._upwind

    @lazy
    def _upwind(self) -> UpwindPreconditioner:
        forms, unknowns, width = self.forms, self.unknowns, len(self.unknowns.element)
        blocks = self._stabilisation.blocks(width)
        local = (
            self.stabilisation()
            if self._stabilisation.couples_cells
            else block_diagonal(blocks.copy())
        )
        blocks += np.abs(diagonal_blocks(self._transport.csr, width)).sum(axis=2)[
            ..., None
        ] * np.eye(width)
        # Without diffusion K vanishes, but the fit needs weights.
        weights = np.maximum(forms.diagonal(), 1e-10 * blocks.max())
        evenness = self._evenness(np.einsum("nii->ni", blocks).ravel())
        pieces = splitting(
            unknowns, forms, self._recovery, blocks, weights, None, weights * evenness
        )
        return UpwindPreconditioner(
            self.operator,
            self._transport.csr,
            local,
            pieces,
            linear_injection(forms),
            partial(front_ranks, unknowns, self._velocity),
        )

    def _evenness(self, diagonal: Array) -> Array:
        """Below 1 at the nodes between flowing and still cells.

        The still cells give way there, so the fit on the flowing ones should not follow them.
        """
        shares, evenness = abs(self.operator.recover.csr), np.ones(self.forms.space.size)
        totals = shares @ np.ones(len(diagonal))
        with np.errstate(divide="ignore", invalid="ignore"):
            ratios = totals**2 / ((shares @ diagonal) * (shares @ (1 / diagonal)))
        evenness[self.forms.free] = np.fmin(1, np.maximum(_UNEVEN * ratios, _LEAST_EVENNESS))
        return evenness

    def _diagonal_size(self) -> Array:
        return super()._diagonal_size() + np.abs(self._transport.diagonal)

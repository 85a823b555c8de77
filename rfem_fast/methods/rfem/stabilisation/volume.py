"""The volume stabilisation S = ∫ σ̃ (u − Eu)(v − Ev)."""

import numpy as np
from scipy.sparse import csr_array

from ...._kernels import Array, lazy
from ....forms.penalty import Penalty
from ....forms.terms.mass import mass_integrand
from ....physics.diffusion import BoundProblem
from ....spaces.constraints import Constraints
from ....spaces.element import transition_matrix
from ....spaces.embedding import on_unknowns
from ....spaces.polynomials import Unknowns, fine_space
from ....spaces.quadrature.sampling import cell_rule
from ....sparse.blocks import block_diagonal, diagonal_blocks
from ....sparse.matrix import Matrix
from ....sparse.products import product, transposed
from ....sparse.triplets import assemble_matrix
from ....sparse.vectors import add_scaled
from ..recovery.average import Recovery


class _Factored(Matrix):
    """Jᵀ M J with J = T − R E. Formed, it would couple each cell with two rings of others."""

    def __init__(
        self, own: csr_array, gather: csr_array, recovery: csr_array, mass: csr_array
    ) -> None:
        self._factors = (own, gather, recovery, mass)
        self._own, self._gather, self._recover, self.mass = map(Matrix, self._factors)
        self._own_back, self._scatter, self._spread = (
            Matrix(transposed(factor)) for factor in self._factors[:3]
        )
        self._rows = own.shape[1]
        self.local_part = product(self._own_back.csr, product(mass, own))
        self.diagonal = self.local_part.diagonal()

    @lazy
    def csr(self) -> csr_array:
        own, gather, recovery, mass = self._factors
        difference = own - product(gather, recovery)
        return product(transposed(difference), product(mass, difference))

    def moments(self, x: Array) -> Array:
        """M J x."""
        difference = self._own(x)
        return self.mass(self._gather.add_to(difference, -1.0, self._recover(x), difference))

    def tested(self, moments: Array) -> Array:
        """Jᵀ applied to moments."""
        result = self._own_back(moments)
        return self._spread.add_to(result, -1.0, self._scatter(moments), result)

    def add_to(self, base: Array, factor: float, x: Array, out: Array) -> Array:
        image = self.tested(self.moments(x))
        if len(base):
            return add_scaled(base, factor, image, out)
        out[:] = image
        return out

    @lazy
    def row_sums(self) -> Array:
        return self.precisely(np.ones(self._rows))

    def precisely(self, x: Array, out: Array | None = None) -> Array:
        return self(x, out)


class VolumeStabilisation:
    couples_cells = False

    def __init__(
        self,
        unknowns: Unknowns,
        target: Constraints,
        problem: BoundProblem,
        recovery: Recovery,
        penalty: Penalty,
    ) -> None:
        self._target, space, broken = target, target.space, fine_space(unknowns)
        self._dirichlet = problem.dirichlet
        rule, width = cell_rule(space.topology, 2 * space.element.degree), len(space.element)
        mass, sigma = mass_integrand(rule, space.element), penalty.on_cells()
        blocks = rule.collect(lambda at: mass.weighted(at, sigma[at.cells, None, None]))
        blocks = blocks.reshape(-1, width, width)
        # Both u and Eu are written in the recovered element's basis, cell by cell.
        size = space.cell_nodes.size
        rows = np.arange(size, dtype=np.int32).reshape(-1, width)
        transition = transition_matrix(broken.element, space.element)
        own = assemble_matrix(rows, broken.cell_nodes, lambda _: transition, (size, broken.size))
        gather = assemble_matrix(
            rows, target.cell_rows, lambda _: np.eye(width), (size, len(target.free))
        )
        self.operator = _Factored(
            on_unknowns(unknowns, own), gather, recovery.matrix.csr, block_diagonal(blocks)
        )
        self.take_data()

    def take_data(self) -> None:
        data = self._target.expand(0.0)[self._target.space.cell_nodes]
        self._data_moments = self.operator.mass(data.ravel())
        self.load = self.operator.tested(self._data_moments)

    def load_less(self, level: float) -> Array:
        return self.load - level * self.operator.row_sums

    def blocks(self, size: int) -> Array:
        """The blocks of S on the kernel of E."""
        return diagonal_blocks(self.operator.local_part, size)

    def _dirichlet_forces(self, values: Array) -> Array:
        moments = self._data_moments - self.operator.moments(values)
        return np.bincount(self._target.space.cell_nodes.ravel(), moments)[self._target.fixed]

    def dirichlet_fluxes(self, values: Array, level: float) -> Array:
        return self._dirichlet.share(self._target, self._dirichlet_forces(values + level))

    def data_work(self, values: Array, level: float) -> Array:
        data = self._target.values - level
        return self._dirichlet.share(self._target, data * self._dirichlet_forces(values + level))

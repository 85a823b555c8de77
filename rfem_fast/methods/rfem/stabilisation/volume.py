"""The volume stabilisation S = ∫ σ̃ (u − Eu)(v − Ev)."""

import numpy as np
from scipy.sparse import csr_array

from ...._kernels import Array
from ....forms.penalty import Penalty
from ....forms.terms.mass import mass_integrand
from ....physics.component import Component
from ....spaces.constraints import Constraints
from ....spaces.element import transition_matrix
from ....spaces.embedding import on_unknowns
from ....spaces.polynomials import Unknowns, fine_space
from ....spaces.quadrature.sampling import cell_rule
from ....sparse.blocks import block_diagonal, diagonal_blocks
from ....sparse.matrix import Applied, Matrix
from ....sparse.products import galerkin, product, transposed
from ....sparse.triplets import assemble_matrix
from ..recovery.average import Recovery


class _Distance:
    """J = T − R E, which gives u − Eu. Formed, it would couple a cell with a ring of others."""

    def __init__(self, own: csr_array, gather: csr_array, recovery: csr_array) -> None:
        self._own, self._gather, self._recover = map(Matrix, (own, gather, recovery))
        self._transposes = [Matrix(transposed(it)) for it in (own, gather, recovery)]

    def formed(self) -> csr_array:
        return self._own.csr - product(self._gather.csr, self._recover.csr)

    def __call__(self, x: Array) -> Array:
        return self._gather.add_to(own := self._own(x), -1.0, self._recover(x), own)

    def transposed(self, y: Array) -> Array:
        own, gather, recover = self._transposes
        return recover.add_to(result := own(y), -1.0, gather(y), result)


class VolumeStabilisation:
    couples_cells = False

    def __init__(
        self,
        unknowns: Unknowns,
        target: Constraints,
        component: Component,
        recovery: Recovery,
        penalty: Penalty,
    ) -> None:
        self._target, space, broken = target, target.space, fine_space(unknowns)
        self._dirichlet = component.dirichlet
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
        own, self._mass = on_unknowns(unknowns, own), (weights := Matrix(block_diagonal(blocks)))
        self._distance = distance = _Distance(own, gather, recovery.matrix.csr)
        self._local_part = galerkin(weights.csr, own)
        self.operator = Applied(
            self._local_part.shape,
            lambda x: distance.transposed(weights(distance(x))),
            lambda: galerkin(weights.csr, distance.formed()),
        )
        self.operator.diagonal = self._local_part.diagonal()
        self.take_data()

    def take_data(self) -> None:
        data = self._target.expand(0.0)[self._target.space.cell_nodes]
        self._data_loads = self._mass(data.ravel())
        self.load = self._distance.transposed(self._data_loads)

    def load_less(self, level: float) -> Array:
        return self.load - level * self.operator.row_sums

    def blocks(self, size: int) -> Array:
        """The blocks of S on the kernel of E."""
        return diagonal_blocks(self._local_part, size)

    def _dirichlet_forces(self, values: Array) -> Array:
        loads = self._data_loads - self._mass(self._distance(values))
        return np.bincount(self._target.space.cell_nodes.ravel(), loads)[self._target.fixed]

    def dirichlet_fluxes(self, values: Array, level: float) -> Array:
        return self._dirichlet.share(self._target, self._dirichlet_forces(values + level))

    def data_work(self, values: Array, level: float) -> Array:
        data = self._target.values - level
        return self._dirichlet.share(self._target, data * self._dirichlet_forces(values + level))

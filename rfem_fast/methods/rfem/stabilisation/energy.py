"""The energy stabilisation: S is the square of u − Eu in dG's energy norm,

    S(u, v) = Σ_T ∫_T A∇(u − Eu)·∇(v − Ev) + ∫ σ [u]·[v].

It is for broken spaces that contain the recovered one. S vanishes on that, so however strong it is,
it cannot conduct in place of the material. With this strength EᵀKE + S is spectrally close to the
interior penalty matrix, also on flat cells, and so one sweep over the cells can smooth it.
"""

import numpy as np
from scipy.sparse import csr_array

from ...._kernels import Array, lazy
from ....forms.coefficients import Coefficient
from ....forms.formulas import Formula
from ....forms.penalty import Penalty
from ....forms.terms.mass import Mass
from ....forms.terms.stiffness import Stiffness
from ....mesh.domain import Domain
from ....mesh.geometry import facet_measures
from ....physics.component import Component
from ....spaces.constraints import Constraints
from ....spaces.space import BrokenSpace
from ....spaces.transfer import Injection
from ....sparse.blocks import block_diagonal
from ....sparse.maps import Blocks, LinearMap, Map
from ....sparse.matrix import Matrix, Unformed
from ....sparse.products import add_diagonal, galerkin, product
from ....sparse.triplets import assemble_vector
from ....sparse.vectors import add_scaled
from ..recovery.average import Recovery
from .jump import JumpStabilisation


class NormalPenalty(Penalty):
    """σ = 2c k² (n·An) |F| / |T|, as a harmonic mean over a facet's cells.

    `stiffness` holds the cells' own stiffness matrices. The energy of the linear function that
    rises from a facet gives that facet's factor, for any tensor and any shape.
    """

    is_unbounded = False

    def __init__(
        self,
        domain: Domain,
        diffusion: Coefficient,
        factor: float,
        power: float,
        length: float,
        *,
        degree: int,
        robust: bool,
    ) -> None:
        super().__init__(domain, diffusion, factor, power, length)
        self._robust, space = robust, BrokenSpace(domain.topology, degree)
        cell_type, width = space.topology.cell_type, len(space.element)
        term = Stiffness(space, diffusion)
        blocks = term.rule.collect(lambda at: term.local_matrices(at, diffusion(at)))
        self.stiffness = blocks.reshape(-1, width, width)
        heights = cell_type.heights(space.element.nodes)
        heights /= heights.max(axis=0)
        heights *= cell_type.dimension if cell_type.is_simplex else 1  # As |T| = |F| H / d there.
        table = np.einsum("is,js->ijs", heights, heights).reshape(width**2, -1)
        scales = 2 * degree**2 * self._formula(self.sizes, self.sizes)
        energies = np.maximum(blocks.reshape(-1, width**2) @ table, 0)
        self._one_sided = (energies * scales[:, None]).ravel()

    def cell_weights(self) -> Array | None:
        return self.strengths if self._robust else None

    def conductances(self, half_facets: Array) -> Array:
        partners = self._topology.partners.take(half_facets)
        own, other = (
            self._one_sided.take(it)
            for it in (half_facets, np.where(partners < 0, half_facets, partners))
        )
        with np.errstate(divide="ignore", over="ignore"):  # A cell may not conduct at all.
            return 2 / (1 / own + 1 / other)

    def on_facets(self, half_facets: Array) -> Array:
        topology = self._topology
        measures = facet_measures(
            topology.points, topology.cells, topology.cell_type.facets, half_facets
        )
        return self.conductances(half_facets) / measures


class _Factored(Map):
    """Qᵀ K_T Q plus the jumps, where Q = 1 − I E and K_T holds the cells' stiffness matrices."""

    def __init__(
        self, stiffness: Array, recovery: Recovery, injection: Injection, jumps: Matrix
    ) -> None:
        self.stiffness, self._injection, self._jumps = Blocks(stiffness), injection, jumps
        self._recover, self.size = recovery.matrix, self.stiffness.size
        # A mean on mapped cells always has that form.
        assert recovery.recover_transposed is not None
        self.recover_transposed: LinearMap = recovery.recover_transposed

    def forces(self, x: Array) -> Array:
        """K_T Q x."""
        return self.stiffness(
            self._injection.apply.add_to(x, -1.0, self._recover(x), np.empty_like(x))
        )

    def transposed(self, forces: Array) -> Array:
        """Qᵀ, in place."""
        return self.recover_transposed.add_to(
            forces, -1.0, self._injection.transposed(forces), forces
        )

    def add_to(self, base: Array, factor: float, x: Array, out: Array) -> Array:
        image = self.transposed(self.forces(x))
        if not len(base):
            return self._jumps.add_to(image, 1.0, x, out)
        return add_scaled(base, factor, self._jumps.add_to(image, 1.0, x, image), out)

    def formed(self) -> csr_array:
        identity = block_diagonal(np.ones((self.size, 1, 1)))
        difference = identity - product(self._injection.matrix, self._recover.csr)
        return galerkin(block_diagonal(self.stiffness.blocks), difference, plus=self._jumps.csr)


class _UnformedEnergy(Unformed):
    def __init__(self, factored: _Factored, jumps: Matrix) -> None:
        super().__init__(jumps.shape, factored, factored.formed)
        self._blocks, self._jumps = factored.stiffness.blocks, jumps

    @lazy
    def diagonal(self) -> Array:
        """That of the part which acts within cells and across facets."""
        return np.einsum("nii->ni", self._blocks).ravel() + self._jumps.diagonal


class EnergyStabilisation:
    couples_cells = True

    def __init__(
        self,
        unknowns: BrokenSpace,
        target: Constraints,
        component: Component,
        recovery: Recovery,
        penalty: NormalPenalty,
    ) -> None:
        self._target, self._dirichlet = target, component.dirichlet
        self._jumps = JumpStabilisation(unknowns, target, component, recovery, penalty)
        self.injection = Injection(target)
        blocks, half_facets = penalty.stiffness, component.weak_half_facets
        if len(half_facets):  # There the jump is that from u to Eu.
            term = Mass(
                unknowns,
                Formula(lambda at: penalty.on_facets(at.items)[:, None, None]),
                half_facets,
            )
            local = term.on(np.arange(len(half_facets)))(term.coefficient)
            np.add.at(
                blocks, half_facets // unknowns.topology.sides, local.reshape(-1, *blocks.shape[1:])
            )
        self._factored = _Factored(blocks, recovery, self.injection, self._jumps.operator)
        self.operator = _UnformedEnergy(self._factored, self._jumps.operator)
        self.take_data()

    def local_part(self, stiffness: Matrix) -> csr_array:
        """K_T and the jumps, which stand in for all of EᵀKE + S.

        What else K has on its diagonal, from the boundary, is shared out as E weighs the cells.
        """
        blocks = self._factored.stiffness.blocks
        rest = stiffness.diagonal - self.injection.transposed(np.einsum("nii->ni", blocks).ravel())
        return add_diagonal(
            block_diagonal(blocks) + self._jumps.formed(),
            self._factored.recover_transposed(np.maximum(rest, 0)),
        )

    def take_data(self) -> None:
        self._jumps.take_data()
        data = self._target.expand(0.0)[self._target.space.cell_nodes]
        self._data_forces = self._factored.stiffness(data.ravel())
        self.load = self._factored.transposed(self._data_forces.copy()) + self._jumps.load

    def load_less(self, level: float) -> Array:
        return self.load - level * self.operator.row_sums

    def blocks(self, size: int) -> Array:
        """The blocks of S on the kernel of E."""
        return self._factored.stiffness.blocks + self._jumps.blocks(size)

    def _dirichlet_forces(self, values: Array) -> Array:
        space, forces = self._target.space, self._data_forces - self._factored.forces(values)
        nodal = assemble_vector(
            space.cell_nodes, forces.reshape(space.cell_nodes.shape), space.size
        )
        return nodal[self._target.fixed]

    def dirichlet_fluxes(self, values: Array, level: float) -> Array:
        own = self._dirichlet.share(self._target, self._dirichlet_forces(values + level))
        return own + self._jumps.dirichlet_fluxes(values, level)

    def data_work(self, values: Array, level: float) -> Array:
        work = (self._target.values - level) * self._dirichlet_forces(values + level)
        return self._dirichlet.share(self._target, work) + self._jumps.data_work(values, level)

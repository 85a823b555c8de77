"""The jump stabilisation S = ∫ σ [u]·[v] over interior and Dirichlet facets.

A curved facet is weighed as the straight one, so that one table serves all facets of simplices.
"""

from collections.abc import Callable

import numpy as np
from scipy.sparse import csr_array

from ...._kernels import Array
from ....forms.integrand import Integrand
from ....forms.penalty import Penalty
from ....forms.terms.points import Pins
from ....mesh.ordering import take_rows
from ....physics.component import Component
from ....spaces.constraints import Constraints
from ....spaces.element import transition_matrix
from ....spaces.embedding import restricted, restricted_load, restricted_rows
from ....spaces.polynomials import Unknowns, fine_space, fine_values
from ....spaces.quadrature.sampling import facet_quadrature, facet_rule
from ....spaces.space import Space
from ....sparse.blocks import diagonal_blocks
from ....sparse.matrix import Deferred, Matrix, Unformed
from ....sparse.triplets import assemble_matrix, assemble_vector
from ..recovery.average import Recovery
from .facetwise import FacetwiseJumps


def jump_integrals(space: Space) -> Callable[[Array, Array], Array]:
    """From half-facets and σ on each to their flat matrices, on both cells' traces in turn."""
    topology, trace = space.topology.with_straight_facets(), space.element.trace
    rule = facet_rule(topology, 2 * trace.degree)
    values = trace.tabulate(facet_quadrature(topology, 2 * trace.degree)[0])[0]
    jumps = np.hstack([values, -values])
    integrand = Integrand(rule, np.einsum("qi,qj->qij", jumps, jumps)[None, :, None])
    return lambda half_facets, sigma: integrand.weighted(rule.at(half_facets), sigma[:, None, None])


def jump_matrix(space: Space, penalty: Penalty, interior: Array, dirichlet: Array) -> csr_array:
    """Each facet is an element whose nodes are those of both cells' traces."""
    width, integrals = len(space.element.trace), jump_integrals(space)
    half_facets, partners = np.concatenate([interior, dirichlet]), space.topology.partners
    nodes = np.full((len(half_facets), 2 * width), -1, dtype=np.int32)
    nodes[:, :width] = space.facet_nodes(half_facets)
    nodes[: len(interior), width:] = space.facet_nodes(take_rows(partners, interior))

    def local_matrices(facets: Array) -> Array:
        chosen = half_facets.take(facets)
        return integrals(chosen, penalty.on_facets(chosen))

    return assemble_matrix(nodes, nodes, local_matrices, (space.size, space.size))


class _UnformedJumps(Unformed):
    def __init__(self, jumps: FacetwiseJumps, form: Callable[[], csr_array]) -> None:
        super().__init__((jumps.size, jumps.size), jumps, form)
        self.jumps = jumps

    @property
    def diagonal(self) -> Array:
        """Not kept: it is seldom read, and would add to the peak of memory."""
        return np.einsum("nii->ni", self.jumps.blocks()).ravel()


class JumpStabilisation:
    """On a Dirichlet facet the jump is u − g, with g interpolated as the recovered space has it.

    With equal degrees, neither E nor the jumps would see a continuous function that lives on a
    fixed node away from those facets. Pins hold the cells there.
    """

    couples_cells = True

    def __init__(
        self,
        unknowns: Unknowns,
        target: Constraints,
        component: Component,
        recovery: Recovery,
        penalty: Penalty,
    ) -> None:
        self._unknowns, broken = unknowns, fine_space(unknowns)
        topology = broken.topology.with_straight_facets()
        half_facets = component.dirichlet.half_facets

        self._target, self._dirichlet, self._pins = target, component.dirichlet, None
        is_loose = component.dirichlet.inner or topology.seams
        if is_loose and broken.element.degree == target.space.element.degree:
            self._pins = self._pin_loose_nodes(broken, penalty)
        pins = self._pins

        def form() -> csr_array:
            matrix = jump_matrix(broken, penalty, component.domain.interior_walls(), half_facets)
            return restricted(unknowns, matrix if pins is None else matrix + pins.matrix())

        self._form = form
        self.operator: Matrix
        if (
            broken is unknowns
            and broken.element is target.space.element
            and recovery.keeps_continuous
        ):
            # The solution is the conforming one, so a solve has no use for S.
            self.operator = Deferred((unknowns.size,) * 2, form)
        elif unknowns is broken and topology.cell_type.is_simplex and pins is None:
            self.operator = _UnformedJumps(FacetwiseJumps(broken, penalty, half_facets), form)
        else:
            self.operator = Matrix(form())
        degree = target.space.element.degree + broken.element.degree
        self._points = facet_quadrature(topology, degree)[0]
        self._nodes = broken.facet_nodes(half_facets)
        self._basis = broken.element.trace.tabulate(self._points)[0]
        self._weights = facet_rule(topology, degree).at(half_facets).weights()
        self._weights *= penalty.on_facets(half_facets)[:, None]
        self.take_data()

    def _pin_loose_nodes(self, broken: Space, penalty: Penalty) -> Pins | None:
        space = self._target.space
        is_loose = np.isin(space.cell_nodes, self._dirichlet.loose_nodes(self._target))
        cells, nodes = np.nonzero(is_loose)
        if len(cells) == 0:
            return None
        self._pinned = self._target.fixed_places(space.cell_nodes[cells, nodes])
        weights = penalty.conductances((cells * space.topology.sides).astype(np.int32))
        return Pins(broken, cells, transition_matrix(broken.element, space.element)[nodes], weights)

    def facet_loads(self) -> csr_array:
        """A column for each Dirichlet facet: the load of the data 1 on it."""
        loads = np.einsum("nq,qk->nk", self._weights, self._basis)[..., None]
        columns = np.arange(len(loads), dtype=np.int32)[:, None]
        shape = (fine_space(self._unknowns).size, len(loads))
        matrix = assemble_matrix(self._nodes, columns, loads.__getitem__, shape)
        return restricted_rows(self._unknowns, matrix)

    def replace_jumps(self, matrix: csr_array, factors: Array) -> None:
        """Take another S, which has σ times these `factors` on the Dirichlet facets."""
        if self._pins is not None:
            matrix = matrix + restricted(self._unknowns, self._pins.matrix())
        self.operator = Matrix(matrix)
        self._weights *= factors[:, None]
        self.take_data()

    def take_data(self) -> None:
        trace, self._data = self._dirichlet.trace(self._target)
        self._data_basis = trace.tabulate(self._points)[0]
        self.load = self.load_less(0.0)

    def _data_less(self, level: float) -> Array:
        """At the rule's points. Data that equal the level leave no rounding."""
        return np.einsum("nk,qk->nq", self._data - level, self._data_basis)

    def load_less(self, level: float) -> Array:
        loads = np.einsum("nq,qk->nk", self._weights * self._data_less(level), self._basis)
        load = assemble_vector(self._nodes, loads, fine_space(self._unknowns).size)
        if self._pins is not None:
            load += self._pins.load(self._target.values[self._pinned] - level)
        return restricted_load(self._unknowns, load)

    def formed(self) -> csr_array:
        """Unlike `operator.csr`, it does not keep a matrix that the operator has no use for."""
        return self._form() if isinstance(self.operator, Unformed) else self.operator.csr

    def blocks(self, size: int) -> Array:
        if isinstance(self.operator, _UnformedJumps):
            return self.operator.jumps.blocks()
        return diagonal_blocks(self.operator.csr, size)

    def _traces(self, values: Array) -> Array:
        return np.einsum("nk,qk->nq", fine_values(self._unknowns, values)[self._nodes], self._basis)

    def _by_outlet(self, values: Array, level: float, power: int) -> Array:
        """The forces of the data, less `level`, each times those data to a power."""
        data = self._data_less(level)
        forces = self._weights * data**power * (data - self._traces(values))
        amounts = self._dirichlet.by_outlet(forces.sum(axis=1))
        if self._pins is None:
            return amounts
        target, data = self._target, self._target.values[self._pinned] - level
        forces = data**power * self._pins.forces(fine_values(self._unknowns, values), data)
        nodal = np.bincount(self._pinned, forces, len(target.fixed))
        return amounts + self._dirichlet.share(target, nodal)

    def dirichlet_fluxes(self, values: Array, level: float) -> Array:
        return self._by_outlet(values, level, 0)

    def data_work(self, values: Array, level: float) -> Array:
        return self._by_outlet(values, level, 1)

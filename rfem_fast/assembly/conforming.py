"""K and b: the stiffness matrix and load of the recovered space, with its Dirichlet nodes."""

import numpy as np
from scipy.sparse import csr_array

from .._kernels import Array
from ..mesh.ordering import inverse_permutation
from ..solvers.control import Load
from ..spaces.element import Element
from ..spaces.sampling import Rule, cell_rule, facet_rule, facet_rule_at
from ..spaces.space import Space
from .conditions import BoundProblem, Condition
from .fields import Field
from .integrals import load_integrand, mass_integrand, metric, stiffness_integrand
from .triplets import assemble_matrix, assemble_vector


class ConformingForms:
    """∫ A∇u·∇v + cuv, the Robin terms and the loads on one space.

    `stiffness` couples the `free` nodes. `fixed_rows` has a row for each of the `fixed` nodes
    and a column for every node: it moves their values to the load, and later gives their fluxes.
    """

    def __init__(self, space: Space, problem: BoundProblem) -> None:
        self.space, self.problem = space, problem
        topology, element = space.topology, space.element
        self.data_rule = cell_rule(topology, 2 * element.degree + 2)
        self.boundary_rule = facet_rule(topology, 2 * element.degree + 2)
        self.fixed, self.fixed_values = self._dirichlet_nodes()
        is_free = np.ones(space.size, dtype=bool)
        is_free[self.fixed] = False
        self.free = np.flatnonzero(is_free).astype(np.int32)
        self.free_index = inverse_permutation(self.free, space.size)
        self.cell_rows = self.free_index.take(space.cell_nodes)

        self._rule = cell_rule(topology, 2 * element.degree)
        self._stiffness = stiffness_integrand(self._rule, element)
        self._mass = None if problem.reaction.is_zero else mass_integrand(self.data_rule, element)
        self.stiffness = self._matrix(self.cell_rows, self.cell_rows, (len(self.free),) * 2)
        fixed_rows = inverse_permutation(self.fixed, space.size).take(space.cell_nodes)
        self.fixed_rows = self._matrix(fixed_rows, space.cell_nodes, (len(self.fixed), space.size))

    def load(self, source: Field) -> Array:
        """∫ f v and the Neumann and Robin data, for every node."""
        space = self.space
        total = np.zeros(space.size)
        if not source.is_zero:
            total += self._moments(self.data_rule, source, None)
        for condition in self.problem.natural:
            total += self._moments(self.boundary_rule, condition.data, condition.slots)
        return total

    def free_load(self, load: Array) -> Load:
        """b: the load on the free nodes, less the pull of the Dirichlet values."""
        pull = self.fixed_values @ self.fixed_rows
        coupling = pull[self.free]
        energy = float((pull[self.fixed] * self.fixed_values).sum())
        return Load(load[self.free] - coupling, np.empty(0), coupling, energy)

    def dirichlet_trace(self) -> tuple[Element, Array]:
        """A facet element, and the Dirichlet data at its nodes on each Dirichlet facet."""
        nodes = self.space.facet_nodes(self.problem.dirichlet_slots)
        return self.space.element.trace, self.fixed_values[np.searchsorted(self.fixed, nodes)]

    def diagonal(self) -> Array:
        """The diagonal of the matrix over all nodes."""
        diagonal = np.empty(self.space.size)
        diagonal[self.free] = self.stiffness.diagonal()
        diagonal[self.fixed] = self.fixed_rows[:, self.fixed].diagonal()
        return diagonal

    def all_values(self, free_values: Array) -> Array:
        values = np.empty(self.space.size)
        values[self.free], values[self.fixed] = free_values, self.fixed_values
        return values

    def _moments(self, rule: Rule, field: Field, slots: Array | None) -> Array:
        integrand, nodes = load_integrand(rule, self.space.element), self.space.cell_nodes
        local = rule.collect(lambda at: integrand.weighted(at, field(at)), slots)
        if slots is not None:
            nodes = nodes[slots // self.space.topology.sides]
        return assemble_vector(nodes, local, self.space.size)

    def _dirichlet_nodes(self) -> tuple[Array, Array]:
        """Nodes and values. Where facets disagree about a node, it takes their mean."""
        space, problem = self.space, self.problem
        nodes = space.facet_nodes(problem.dirichlet_slots)
        fixed, rows = np.unique(nodes, return_inverse=True)
        points = space.element.trace.nodes
        rule = facet_rule_at(space.topology, points, np.ones(len(points)))

        def sampled(condition: Condition) -> Array:
            return rule.collect(
                lambda at: np.broadcast_to(condition.data(at)[..., 0], (len(at), len(points))),
                condition.slots,
            )

        values = np.concatenate([np.empty((0, len(points))), *map(sampled, problem.dirichlet)])
        return fixed, np.bincount(rows.ravel(), values.ravel()) / np.bincount(rows.ravel())

    def _local_matrices(self, cells: Array) -> Array:
        samples = self._rule.at(cells)
        local = self._stiffness(
            samples, metric(*samples.jacobians(), self.problem.diffusion(samples))
        )
        if self._mass is not None:
            samples = self.data_rule.at(cells)
            local += self._mass.weighted(samples, self.problem.reaction(samples))
        return local

    def _matrix(self, rows: Array, columns: Array, shape: tuple[int, int]) -> csr_array:
        matrix = assemble_matrix(rows, columns, self._local_matrices, shape)
        for condition in self.problem.natural:
            if condition.transfer is not None:
                matrix += self._robin(condition.slots, condition.transfer, rows, columns, shape)
        return matrix

    def _robin(
        self, slots: Array, transfer: Field, rows: Array, columns: Array, shape: tuple[int, int]
    ) -> csr_array:
        mass = mass_integrand(self.boundary_rule, self.space.element)

        def local_matrices(chunk: Array) -> Array:
            samples = self.boundary_rule.at(slots[chunk])
            return mass.weighted(samples, transfer(samples))

        cells = slots // self.space.topology.sides
        return assemble_matrix(rows[cells], columns[cells], local_matrices, shape)

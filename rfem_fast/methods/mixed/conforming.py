"""The system [K Bᵀ; B −C] on a vector space and a pressure space, such as Taylor–Hood's."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy.sparse import block_diag, csr_array

from ..._kernels import Array, lazy
from ...forms.coefficients import Field
from ...forms.form import Form
from ...forms.penalty import diffusion_sizes
from ...forms.terms.circulation import robust_load, robust_traction
from ...forms.terms.mass import Mass
from ...forms.terms.strain import divergence_matrices, strain_matrices
from ...physics.mixed.body import BoundBody
from ...physics.mixed.rigid import RigidMotion
from ...solvers.control import Progress
from ...solvers.dissection import dissection
from ...solvers.multigrid.cycle import Multigrid
from ...solvers.saddle.blocks import StiffnessInverse
from ...solvers.saddle.conforming import ForceSizes, SaddleSolver
from ...solvers.saddle.operator import Saddle, SaddleOperator
from ...spaces.space import Space
from ...spaces.transfer import linear_injection
from ...spaces.vectors.function import VectorFunction
from ...spaces.vectors.space import VectorSpace, rigid_motions
from ...sparse.components import components
from ...sparse.numbering import numbered
from ...sparse.products import galerkin
from ...sparse.triplets import assemble_matrix
from ...sparse.vectors import dot, weighted_square

# Shares of how much the free values feel a usual pressure.
_LEAST_FELT, _UNFELT = 0.05, 1e-12


class Solver(NamedTuple):
    """`solve` takes a load on the nodes and, if held values count, the size of all forces.

    It gives the unknowns, and the conforming solution if it started from that.
    """

    inner: SaddleSolver
    solve: Callable[[Array, ForceSizes | None, Progress], tuple[Array, Array | None]]
    description: str = ""


def selection(rows: Array, size: int) -> csr_array:
    """Column j has a one in `rows[j]`."""
    places = rows.astype(np.int32), np.arange(len(rows), dtype=np.int32)
    return csr_array((np.ones(len(rows)), places), shape=(size, len(rows)))


def _near_walls(
    stiffness: csr_array, divergence: csr_array, compliance: csr_array, schur: csr_array
) -> tuple[csr_array, csr_array]:
    """C and the Schur complement, for pressures that few free values feel, as in a closed corner.

    A fluid's pressure that none feels is tied to the mean of its neighbours.
    """
    mass = schur - compliance
    ratios = divergence.power(2) @ (1 / stiffness.diagonal()) / mass.diagonal()
    ratios /= ratios.mean() or 1.0
    roots = np.sqrt(np.clip(ratios / (np.quantile(ratios, 0.75) or 1.0), _LEAST_FELT, 1))
    mass = csr_array(mass * roots * roots[:, None])
    if compliance.nnz == 0 and len(idle := np.flatnonzero(ratios < _UNFELT)):
        rows, own = mass[idle], selection(idle, len(ratios)).T
        ties = csr_array(own - rows / rows.sum(axis=1)[:, None])
        compliance = csr_array(ties.T @ (ties * mass.diagonal()[idle, None]))
    return compliance, csr_array(compliance + mass)


class MixedEquations:
    """The unknowns are the free values and then the pressures. K holds `shift` times the mass."""

    symmetric = solves_for_pressure = True

    def __init__(self, body: BoundBody, space: VectorSpace, pressures: Space, shift: float) -> None:
        self.body, self.space, self.pressures = body, space, pressures
        material, element, topology = body.material, space.scalar.element, body.domain.topology
        if element.degree == 1:  # What crosses a curved facet would differ between its two cells.
            topology = topology.with_straight_facets()
        strain = strain_matrices(topology, element, material.shear, material.direct)
        free, held = space.by_cell(space.rows), space.by_cell(numbered(~space.is_free))
        count = space.is_free.size
        every = space.by_cell(np.arange(count, dtype=np.int32).reshape(space.is_free.shape))
        stiffness = assemble_matrix(free, free, strain, (space.size,) * 2)
        self._held_rows = assemble_matrix(held, every, strain, (count - space.size, count))
        local = divergence_matrices(topology, element, pressures.element)
        divergence, self._held_divergence = (
            assemble_matrix(pressures.cell_nodes, table, local, (pressures.size, size))
            for table, size in ((free, space.size), (held, count - space.size))
        )
        compliance, schur = (
            Form(pressures, [Mass(pressures, it)]).matrix
            for it in (material.compliance, material.schur)
        )
        stiffness = stiffness + shift * self.mass if shift else stiffness
        if pressures.element.degree and space.size:
            compliance, schur = _near_walls(stiffness, divergence, compliance, schur)
        closed = self._closed_bodies()
        self.operator = SaddleOperator(Saddle(stiffness, divergence, compliance, schur, closed))
        self.size = self.nodes = space.size + pressures.size

    def _closed_bodies(self) -> csr_array:
        topology, pressures = self.body.domain.topology, self.pressures.cell_nodes
        nodes = np.hstack([self.space.scalar.cell_nodes, self.space.scalar.size + pressures])
        labels = components(int(nodes.max()) + 1, nodes[:, :-1], nodes[:, 1:])
        is_closed = np.ones(labels.max() + 1, dtype=bool)
        is_closed[labels[nodes[self.body.open_slots() // topology.sides, 0]]] = False
        bodies = selection(labels[self.space.scalar.size :], len(is_closed))
        return csr_array(bodies[np.flatnonzero(is_closed)])

    @lazy
    def mass(self) -> csr_array:
        """On the free values."""
        space = self.space
        scalar = Form(space.scalar, [Mass(space.scalar, self.body.density)]).matrix
        blocks = block_diag([scalar[part.free][:, part.free] for part in space.components], "csr")
        order = selection(np.concatenate(space.places), space.size)
        return galerkin(csr_array(blocks), csr_array(order.T))

    def body_moments(self, force: Field) -> Array:
        return self.body.moments(self.space.scalar, force)

    def load(self, moments: Array) -> Array:
        """On the nodes, from the moments (nodes, d) of all forces and from the held values."""
        space = self.space
        data = space.data[~space.is_free]
        forces = moments - (data @ self._held_rows).reshape(moments.shape)
        swelling = -(self._held_divergence @ data)
        if self.body.material.compliance.is_zero:  # What interpolating the data has left over.
            swelling -= self.volumes * self.operator.saddle.levels(swelling, self.volumes)
        return np.append(forces[space.is_free], swelling)

    @lazy
    def volumes(self) -> Array:
        """Of the pressure's nodes."""
        table, volumes = self.pressures.cell_nodes, self.pressures.topology.volumes
        return np.bincount(table.ravel(), volumes.repeat(table.shape[1])) / table.shape[1]

    def nodal_reactions(self, values: Array, pressure: Array, moments: Array) -> Array:
        """The forces (nodes, d) at the held values, with zeros for the others."""
        forces, is_held = np.zeros_like(moments), ~self.space.is_free
        forces[is_held] = self._held_rows @ values.ravel() + pressure @ self._held_divergence
        return forces - moments * is_held

    def pressure_forces(self, pressure: Array) -> Array:
        """Bᵀp at all nodes: shape (nodes, d)."""
        forces, is_free = np.empty(self.space.is_free.shape), self.space.is_free
        forces[is_free], forces[~is_free] = (
            self.operator.gradient(pressure),
            pressure @ self._held_divergence,
        )
        return forces

    @lazy
    def _held_diagonal(self) -> Array:
        return self._held_rows[:, np.flatnonzero(~self.space.is_free)].diagonal()

    def force_sizes(self, moments: Array, nodal: Array) -> tuple[float, float]:
        """The size of the loads and the reactions, for these free values and pressures.

        Returns the sum of their squares over K's diagonal, and their work.
        """
        space, (free, pressure) = self.space, np.split(nodal, [self.space.size])
        forces = moments + self.nodal_reactions(values := space.expanded(free), pressure, moments)
        square = weighted_square(forces[space.is_free], 1 / self.operator.diagonal[: space.size])
        square += weighted_square(forces[~space.is_free], 1 / self._held_diagonal)
        return square, abs(dot(values.ravel(), forces.ravel()))

    def _linear_level(self) -> tuple[Array, Array, Array]:
        """The numbers of the vertices' free values, their rigid motions and their vertices."""
        points = self.body.domain.topology.points
        is_free = np.ones(points.shape, dtype=bool)
        for axis, part in enumerate(self.space.components):
            is_free[part.held_vertices, axis] = False
        motions = rigid_motions(points - points.mean(axis=0))
        return numbered(is_free), motions[is_free], np.nonzero(is_free)[0]

    def hats(self, axis: int, columns: Array, width: int) -> csr_array:
        """The linear functions of one component, among the unknowns of K."""
        hats = linear_injection(self.space.components[axis])
        coarse = selection(columns[columns >= 0], width)
        return csr_array(selection(self.space.places[axis], self.space.size) @ hats @ coarse.T)

    def cell_rows(self) -> Array:
        """Each cell's among the unknowns of K, or -1."""
        return self.space.by_cell(self.space.rows)

    def saddle_solver(self, operator: SaddleOperator, name: str) -> SaddleSolver:
        """Only "auto" may factorise K, and "direct" factorises the whole."""
        if name == "direct" or operator.split == 0:
            return SaddleSolver(operator, None)
        stiffness, topology = operator.saddle.stiffness, self.body.domain.topology
        columns, motions, vertices = self._linear_level()
        parts = [self.hats(axis, own, len(vertices)) for axis, own in enumerate(columns.T)]
        multigrid = Multigrid(
            stiffness, csr_array(sum(parts[1:], parts[0])), near_nullspace=(motions, vertices)
        )

        def elimination() -> Array:
            return dissection(topology.points[topology.cells], self.cell_rows(), operator.split)

        inverse = StiffnessInverse(stiffness, multigrid, elimination if name == "auto" else None)
        return SaddleSolver(operator, inverse)

    def solver(self, name: str) -> Solver:
        inner = self.saddle_solver(self.operator, name)
        return Solver(inner, lambda *arguments: (inner.solve(*arguments), None))

    def unknowns_of(self, motion: RigidMotion) -> Array:
        return np.pad(
            motion.in_space(self.space.scalar)[self.space.is_free], (0, self.pressures.size)
        )

    def recovered(self, x: Array) -> Array:
        return x

    def rhs(self, load: Array) -> Array:
        return load

    def apply(self, x: Array) -> Array:
        return self.operator(x)

    def apply_transposed(self, x: Array) -> Array:
        return self.apply(x)

    def component_places(self) -> list[Array | slice]:
        """Where each component stands among the unknowns."""
        return list(self.space.places)

    def pulls(self, x: Array) -> list[Array]:
        """The forces that S exerts on the body, for each component by its outlets."""
        return [np.zeros(len(part.dirichlet.outlets)) for part in self.body.components]

    def jump_energy(self, x: Array) -> float:
        return 0.0

    def leak_energy(self, x: Array, load: Array) -> float:
        """That of the change of volume which the conforming pressure would have stopped."""
        return 0.0

    def broken(self, x: Array) -> VectorFunction | None:
        return None

    @property
    def node_order(self) -> Array:
        """The user's: each component's, and then the pressure's."""
        space = self.space
        parts = [
            it[part.free_order] for it, part in zip(space.places, space.components, strict=True)
        ]
        return np.concatenate([*parts, space.size + self.pressures.user_order])

    def stiffness_matrix(self) -> csr_array:
        return self.operator.saddle.formed()

    @property
    def unknown_order(self) -> Array:
        return self.node_order

    def recovery(self) -> csr_array:
        return selection(np.arange(self.size), self.size)

    def stabilisation(self) -> csr_array:
        return self.transport()

    def transport(self) -> csr_array:
        return csr_array((self.size, self.size))

    def formed(self) -> csr_array:
        return galerkin(self.stiffness_matrix(), self.recovery()) + self.stabilisation()


class PressureRobust(MixedEquations):
    """A flow whose loads are taken so that the gradient of any potential moves nothing."""

    def __init__(self, body: BoundBody, space: VectorSpace, pressures: Space, shift: float) -> None:
        super().__init__(body, space, pressures, shift)
        body.tractions = [(on, robust_traction(space.scalar, it)) for on, it in body.tractions]

    def body_moments(self, force: Field) -> Array:
        # The potential of a force that is constant on straight cells is one of the pressures.
        if force.is_zero or (self.space.scalar.topology.is_affine and not force.varies):
            return super().body_moments(force)
        viscosities = diffusion_sizes(self.body.domain, self.body.material.shear)
        return robust_load(self.space.scalar, force, viscosities)

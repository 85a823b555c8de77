"""Polynomial vectors on each cell, recovered into either pair."""

from collections.abc import Sequence
from functools import partial

import numpy as np
from scipy.sparse import block_diag, csr_array

from ..._kernels import Array
from ...forms.coefficients import Field
from ...physics.mixed.body import BoundBody
from ...physics.mixed.rigid import RigidMotion
from ...solvers.control import Progress
from ...solvers.recovered.operator import RecoveredOperator, Splitting
from ...solvers.saddle.conforming import ForceSizes
from ...solvers.saddle.operator import SaddleOperator
from ...solvers.saddle.recovered import RecoveredField, RecoveredSaddle, RecoveredSaddleSolver
from ...spaces.polynomials import fine_space
from ...spaces.quadrature.sampling import Samples, cell_rule
from ...spaces.space import BrokenSpace, Space
from ...spaces.vectors.function import VectorFunction
from ...spaces.vectors.space import VectorSpace
from ...sparse.matrix import Matrix
from ...sparse.products import galerkin, product
from ...sparse.triplets import assemble_vector
from ...sparse.vectors import dot, weighted_square
from ..rfem.equations import RecoveredEquations
from ..rfem.preconditioning.symmetric import symmetric_splitting
from .conforming import MixedEquations, Solver, selection
from .pressure import RecoveredPressure


class _Recovered(MixedEquations):
    """The unknowns are each component's in turn, as in a scalar problem, then the pressure's."""

    def __init__(
        self,
        body: BoundBody,
        space: VectorSpace,
        parts: Sequence[RecoveredEquations],
        pressures: Space,
        shift: float,
    ) -> None:
        super().__init__(body, space, pressures, shift)
        self._parts = parts
        of_pressure, self._pressure_space = self._pressure_recovery()
        width, operators = parts[0].size, [part.operator for part in parts]
        fields = [
            RecoveredField(operator, places, slice(axis * width, (axis + 1) * width), 1.0)
            for axis, (operator, places) in enumerate(zip(operators, space.places, strict=True))
        ]
        self.size = len(parts) * width + self._pressure_space.size
        places, span = np.arange(space.size, self.nodes), slice(len(parts) * width, self.size)
        self._all = RecoveredSaddle([*fields, RecoveredField(of_pressure, places, span, -1.0)])

    def _pressure_recovery(self) -> tuple[RecoveredOperator, Space]:
        """With the space of the pressure's unknowns. By default it is taken as it is."""
        identity = Matrix(selection(np.arange(self.pressures.size), self.pressures.size))
        nothing = Matrix(csr_array(identity.shape))
        return RecoveredOperator(identity, identity, nothing, identity), self.pressures

    def _data_load(self, has_data: bool) -> Array:
        loads = [part.stabilising_load(0.0) for part in self._parts]
        return np.concatenate([*loads, np.zeros(self._pressure_space.size)]) * has_data

    def recovered(self, x: Array) -> Array:
        return self._all.recover(x)

    def rhs(self, load: Array) -> Array:
        return self._all.spread(load) + self._data_load(True)

    def apply(self, x: Array) -> Array:
        return self._all.add_jumps(self._all.spread(self.operator(self.recovered(x))), x)

    def component_places(self) -> list[Array | slice]:
        return [field.span for field in self._all.fields[:-1]]

    def pulls(self, x: Array) -> list[Array]:
        pairs = zip(self._parts, self.component_places(), strict=True)
        return [part.stabilised_by.dirichlet_fluxes(x[span], 0.0) for part, span in pairs]

    def jump_energy(self, x: Array) -> float:
        total = 0.0
        for part, span in zip(self._parts, self.component_places(), strict=True):
            own, jumps = x[span], part.stabilised_by
            total += dot(own, jumps.operator(own) - jumps.load) + jumps.data_work(own, 0.0).sum()
        return total

    def broken(self, x: Array) -> VectorFunction:
        values = np.column_stack([x[span] for span in self.component_places()])
        return VectorFunction(self.body.domain, self._broken_space(), values)

    def _broken_space(self) -> Space:
        return BrokenSpace(
            self.body.domain.topology, fine_space(self._parts[0].unknowns).element.degree
        )

    def unknowns_of(self, motion: RigidMotion) -> Array:
        return np.pad(
            motion.in_space(self._broken_space()).T.ravel(), (0, self._pressure_space.size)
        )

    @property
    def unknown_order(self) -> Array:
        orders = [part.unknown_order for part in self._parts] + [self._pressure_space.user_order]
        return np.concatenate(
            [it.span.start + own for it, own in zip(self._all.fields, orders, strict=True)]
        )

    def recovery(self) -> csr_array:
        order = selection(np.concatenate([field.places for field in self._all.fields]), self.nodes)
        blocks = block_diag([field.operator.recover.csr for field in self._all.fields], "csr")
        return product(order, csr_array(blocks))

    def stabilisation(self) -> csr_array:
        blocks = [field.sign * field.operator.stabilise.csr for field in self._all.fields]
        return csr_array(block_diag(blocks, "csr"))


class IntoTaylorHood(_Recovered):
    """Only the vector field is recovered.

    A mean of the cells' values misses some linear pressures, on regular meshes and in thin layers.
    A small soft region could then swell in those patterns. And the jumps of a large pressure, as
    under gravity, would drive a leak.
    """

    def _pressure_splitting(self) -> list[Splitting]:
        return []

    def solver(self, name: str) -> Solver:
        inner = self.saddle_solver(self.operator, name)
        splittings = [*map(symmetric_splitting, self._parts), *self._pressure_splitting()]
        outer = RecoveredSaddleSolver(self._all, splittings, inner)

        def solve(
            load: Array, force_sizes: ForceSizes | None, progress: Progress
        ) -> tuple[Array, Array]:
            return outer.solve(
                load, self._data_load(force_sizes is not None), force_sizes, progress
            )

        return Solver(inner, solve, ", with lifts")


class WithPressureIntoTaylorHood(IntoTaylorHood):
    """The pressure is recovered too, from one value a cell."""

    solves_for_pressure = False

    def _pressure_recovery(self) -> tuple[RecoveredOperator, Space]:
        schur, penalty = self.operator.saddle.schur, self._parts[0].penalty
        self._pressure = RecoveredPressure(self.body, self.pressures, schur, penalty)
        return self._pressure.operator, self._pressure.broken

    def _pressure_splitting(self) -> list[Splitting]:
        return [self._pressure.splitting()]

    def leak_energy(self, x: Array, load: Array) -> float:
        leaks = (load - self.operator(self.recovered(x)))[self.space.size :]
        return weighted_square(leaks, 1 / self.operator.diagonal[self.space.size :])


class IntoCrouzeixRaviart(_Recovered):
    """Its jumps are as stiff as its cells, so the system is formed and solved as it stands."""

    def body_moments(self, force: Field) -> Array:
        """Tested with the Raviart–Thomas field of the same fluxes, so a gradient moves nothing."""
        scalar = self.space.scalar
        topology = scalar.topology.with_straight_facets()
        rule = cell_rule(topology, 8 if force.varies else 1)

        def integrate(at: Samples) -> Array:
            inverses, determinants = at.jacobians()
            corners = topology.points[topology.cells[at.cells]]
            edges = corners - corners[:, :1]
            arms = (rule.shapes @ edges)[:, :, None] - edges[:, None]
            weighted = force(at) * (np.abs(determinants) * rule.weights)[..., None]
            works = np.einsum("nqd,nqsd->ns", weighted, arms)
            return -works[..., None] * (topology.cell_type.walls[:, :-1] @ inverses[:, 0])

        sum_up = partial(assemble_vector, scalar.cell_nodes, size=scalar.size)
        return np.column_stack(
            [sum_up(part) for part in rule.collect(integrate).transpose(2, 0, 1)]
        )

    def hats(self, axis: int, columns: Array, width: int) -> csr_array:
        own, span = columns[self.body.domain.topology.cells].ravel(), self._all.fields[axis].span
        rows = selection(span.start + np.flatnonzero(own >= 0), self._all.fields[-1].span.start)
        return csr_array(rows @ selection(own[own >= 0], width).T)

    def cell_rows(self) -> Array:
        cells, dimension = self.body.domain.topology.cells, self.body.domain.dimension
        own = np.arange(cells.size).reshape(cells.shape)
        return np.hstack([own + axis * cells.size for axis in range(dimension)])

    def solver(self, name: str) -> Solver:
        saddle, split = self.operator.saddle, self._all.fields[-1].span.start
        recovery = self.recovery()[: self.space.size, :split]
        stiffness = galerkin(saddle.stiffness, recovery, self.stabilisation()[:split, :split])
        saddle = saddle._replace(
            stiffness=stiffness, divergence=product(saddle.divergence, recovery)
        )
        inner = self.saddle_solver(SaddleOperator(saddle), name)

        def solve(
            load: Array, force_sizes: ForceSizes | None, progress: Progress
        ) -> tuple[Array, None]:
            rhs = self._all.spread(load) + self._data_load(force_sizes is not None)
            of_unknowns = force_sizes and (lambda x: force_sizes(self.recovered(x)))
            return inner.solve(rhs, of_unknowns, progress), None

        return Solver(inner, solve)

"""The saddle point of a vector field "u" and a pressure "p", and its solvers."""

from functools import partial
from typing import cast

import numpy as np
from scipy.sparse import csr_array

from ..._kernels import Array
from ...drivers.linear import Solver
from ...forms.blocks import BlockForm
from ...forms.form import Form
from ...forms.terms.mass import Mass
from ...mesh.pieces.bodies import Bodies
from ...methods.blocks import RecoveredBlocks
from ...physics.contact.interfaces import joined
from ...physics.mixed.body import BoundBody
from ...solvers.blocks.inverses import StiffnessInverse
from ...solvers.blocks.saddle import SaddleSolver, symmetric_inverses
from ...solvers.blocks.saddle_operator import ClosedBodies, Saddle, SaddleOperator
from ...solvers.dissection import dissection
from ...solvers.load import Guess, Load
from ...solvers.monitor import ConvergenceMonitor
from ...solvers.multigrid.cycle import multigrid_on
from ...spaces.space import Space
from ...spaces.transfer import linear_injection
from ...spaces.vectors.space import VectorSpace, rigid_motions
from ...sparse.components import cell_components
from ...sparse.numbering import numbered
from ...sparse.products import galerkin, product, selection
from ..block_solver import BlockLinearSolver

# Shares of how much the free values feel a usual pressure.
_LEAST_FELT, _UNFELT = 0.05, 1e-12


def _near_walls(saddle: Saddle) -> Saddle:
    """With C and the Schur complement fit for pressures that few free values feel, as in a corner.

    A fluid's pressure that none feels is tied to the mean of its neighbours.
    """
    stiffness, divergence, compliance, schur, (_, layout, _) = saddle
    mass, ranks = schur - compliance, layout.ranks
    ratios = layout.fill(divergence.power(2) @ (1 / stiffness.diagonal()) / mass.diagonal())
    ratios /= ranks.mean(ratios[layout.own]) or 1.0
    usual = ranks.quantile(ratios[layout.own], 0.75) or 1.0
    roots = np.sqrt(np.clip(ratios / usual, _LEAST_FELT, 1))
    mass = csr_array(mass * roots * roots[:, None])
    if compliance.nnz == 0 and len(idle := np.flatnonzero(ratios < _UNFELT)):
        rows, own = mass[idle], selection(idle, len(ratios)).T
        ties = csr_array(own - rows / rows.sum(axis=1)[:, None])
        compliance = csr_array(ties.T @ (ties * mass.diagonal()[idle, None]))
    return saddle._replace(compliance=compliance, schur=csr_array(compliance + mass))


def _closed_bodies(body: BoundBody, scalar: Space, pressures: VectorSpace) -> ClosedBodies:
    table, count = pressures.scalar.dofs
    labels = cell_components(np.hstack([scalar.cell_nodes, scalar.size + table]))
    bodies = Bodies(scalar.topology, joined(labels, body.interfaces.links()))
    is_closed = ~bodies.having(body.open_half_facets() // scalar.topology.sides)
    (of_pressure := np.empty(count, dtype=np.int32))[table] = bodies.of_cell[:, None]
    rows = csr_array(selection(of_pressure, bodies.count)[np.flatnonzero(is_closed)])
    return ClosedBodies(rows, pressures.layout, partial(bodies.totals_among, is_closed))


def saddle_operator(body: BoundBody, form: BlockForm) -> SaddleOperator:
    field, pressures = form.space.fields["u"], form.space.fields["p"].scalar
    stiffness = form.block("u", "u")
    divergence = form.block("p", "u")
    compliance = -form.block("p", "p")
    schur = Form(
        [Mass(pressures, body.material.weighted(body.material.schur))], pressures.dofs
    ).matrix
    closed = _closed_bodies(body, field.scalar, form.space.fields["p"])
    saddle = Saddle(stiffness, divergence, compliance, schur, closed)
    is_felt = pressures.element.degree and field.layout.count(field.size)
    return SaddleOperator(_near_walls(saddle) if is_felt else saddle)


class TaylorHoodSolver(BlockLinearSolver):
    def chosen(self, name: str) -> str:
        if name == "cg":
            raise ValueError(
                'a pressure makes the system indefinite: use "auto", "gmres" or "direct"'
            )
        return super().chosen(name)

    def _hats(self, axis: int, columns: Array, width: int) -> csr_array:
        """The linear functions of one component, among the unknowns of K."""
        field, coarse = self.equations.space.fields["u"], selection(columns[columns >= 0], width)
        hats = linear_injection(field.components[axis])
        return csr_array(selection(field.places[axis], field.size) @ hats @ coarse.T)

    def _cell_rows(self) -> Array:
        """Each cell's among the unknowns of K, or -1."""
        return self.equations.space.free_dofs("u")[0]

    def linear_functions(self) -> tuple[csr_array, Array]:
        """Those of all components among the unknowns of K, and a mask (vertices, d) of them."""
        field = self.equations.space.fields["u"]
        is_free = np.ones(field.scalar.topology.points.shape, dtype=bool)
        for axis, part in enumerate(field.components):
            is_free[part.fixed_vertices, axis] = False
        width = int(is_free.sum())
        first, *others = (
            self._hats(axis, it, width) for axis, it in enumerate(numbered(is_free).T)
        )
        return sum(others, first), is_free

    def _stiffness_inverse(self, stiffness: csr_array, name: str) -> StiffnessInverse | None:
        """Multigrid through the linear functions, with the rigid motions as its near-nullspace."""
        field, size = self.equations.space.fields["u"], stiffness.shape[0]
        if name == "direct" or field.layout.count(size) == 0:
            return None
        topology, rows = field.scalar.topology, self._cell_rows()
        hats, is_free = self.linear_functions()
        points, sharing = topology.points, topology.sharing
        centre = [sharing.ranks.mean(axis) for axis in points.T]
        motions = rigid_motions(points - centre)[is_free], np.nonzero(is_free)[0]
        table = numbered(is_free)[topology.cells].reshape(len(topology.cells), -1)
        coarse = sharing.layout(table, hats.shape[1])
        multigrid = multigrid_on(field.layout, stiffness, hats, coarse, motions)
        return StiffnessInverse(
            stiffness,
            multigrid,
            lambda: dissection(points[topology.cells], rows, size),
            field.layout,
        )

    def conforming(self, name: str) -> SaddleSolver:
        operator = cast(SaddleOperator, self.equations.stiffness)
        inverse = self._stiffness_inverse(operator.saddle.stiffness, name)
        return SaddleSolver(operator, symmetric_inverses(operator, inverse))


class _FormedSolver(SaddleSolver):
    equations: RecoveredBlocks

    def solve(self, load: Load, monitor: ConvergenceMonitor, guess: Guess | None) -> Array:
        sizes, own = load.force_sizes, self.equations
        load = load._replace(
            nodal=own.rhs(load), force_sizes=sizes and (lambda x: sizes(own.recovered(x)))
        )
        start = None if guess is None or guess.unknowns is None else Guess(guess.unknowns)
        return super().solve(load, monitor, start)


class CrouzeixRaviartSolver(TaylorHoodSolver):
    """Its jumps are as stiff as its cells, so the system is formed and solved as it stands."""

    equations: RecoveredBlocks

    def _cells(self) -> Array:
        return self.equations.space.fields["u"].scalar.topology.cells

    def _hats(self, axis: int, columns: Array, width: int) -> csr_array:
        own, spans = columns[self._cells()].ravel(), self.equations.spans
        rows = selection(spans[axis].start + np.flatnonzero(own >= 0), spans[-1].start)
        return csr_array(rows @ selection(own[own >= 0], width).T)

    def _cell_rows(self) -> Array:
        own = np.arange(self._cells().size).reshape(self._cells().shape)
        return np.hstack([own + span.start for span in self.equations.spans[:-1]])

    def set_up(self, name: str) -> Solver:
        operator = cast(SaddleOperator, self.equations.stiffness)
        equations, saddle, split = self.equations, operator.saddle, self.equations.spans[-1].start
        recovery = equations.recovery()[: operator.split, :split]
        stiffness = galerkin(saddle.stiffness, recovery, equations.stabilisation()[:split, :split])
        saddle = saddle._replace(
            stiffness=stiffness, divergence=product(saddle.divergence, recovery)
        )
        formed, inverse = SaddleOperator(saddle), self._stiffness_inverse(stiffness, name)
        solver = _FormedSolver(formed, symmetric_inverses(formed, inverse))
        solver.equations = equations
        return solver

"""Load vectors with which a flow is pressure-robust: a gradient moves nothing.

For Taylor–Hood elements, the force f is replaced by the Nédélec field F of order 2 with the same
line integrals between the quadratic nodes, the "small edges" of Rapetti and Bossavit (2009). If
f = ∇φ, then F is the gradient of φ's quadratic interpolant. Helmholtz's projection finds that
potential. A linear pressure can bear all of it but ψ, its excess over its linear interpolant, so
∫ ψ div v is added. A ψ from each cell alone would be cheaper, but far too large on flat cells.
docs/mixed.md has more.
"""

from functools import cache, partial
from itertools import combinations
from typing import NamedTuple

import numpy as np

from ..._kernels import Array
from ...mesh.cell_types import CellType
from ...mesh.pieces.bodies import Bodies
from ...solvers.load import Guess, Load
from ...solvers.monitor import ROUNDING, ConvergenceMonitor
from ...solvers.multigrid.conforming import ConformingSolver
from ...solvers.multigrid.cycle import multigrid_on
from ...spaces.constraints import Constraints
from ...spaces.element import lagrange
from ...spaces.quadrature.sampling import Rule, Samples, cell_rule, facet_rule_at, point_rule
from ...spaces.space import Space
from ...spaces.transfer import through_vertices
from ...sparse.components import cell_components
from ...sparse.matrix import Matrix
from ...sparse.pieces.maps import on_pieces
from ...sparse.triplets import assemble_matrix, assemble_vector
from ..coefficients import Coefficient
from ..formulas import Formula

# Kronrod's extension of Lobatto's rule on [0, 1], after Gander and Gautschi (2000), and its
# difference from that rule. Unlike Gauss's rules, they see a jump that is near an end.
_POINTS = (1 + np.array([-1, -((2 / 3) ** 0.5), -(0.2**0.5), 0, 0.2**0.5, (2 / 3) ** 0.5, 1])) / 2
_WEIGHTS = np.array([77, 432, 625, 672, 625, 432, 77]) / 2940
_ERRORS = _WEIGHTS - np.array([1, 0, 5, 0, 5, 0, 1]) / 12
# A piece is cut into so many until its error is this share of the cell's largest integrand.
_PARTS, _TOLERANCE = 4, 1e-12
# Where the two rules' means agree to this share, the data are smooth and Kronrod's is far better.
_SMOOTH = 1e-9
# Data that are rough everywhere get at most so many pieces at a time for each line.
_MOST_PIECES = 4
# Nodes move by this share towards the centre, so that data may jump from cell to cell.
_INSET = 1e-9


class _Lines(NamedTuple):
    """The small edges of a reference cell, and the map from their integrals to F's coefficients."""

    starts: Array
    steps: Array
    fit: Array


def _nedelec(cell_type: CellType, points: Array) -> Array:
    """Shape (..., functions, d): Whitney's forms times each λ, which span the space."""
    hats, slopes = cell_type.shape_functions(points.reshape(-1, points.shape[-1]))
    first, second = cell_type.edges.T
    forms = hats[:, first, None] * slopes[:, second] - hats[:, second, None] * slopes[:, first]
    return (hats[:, :, None, None] * forms[:, None]).reshape(
        *points.shape[:-1], -1, points.shape[-1]
    )


def _along(cell_type: CellType, starts: Array, steps: Array) -> Array:
    """The integrals (..., functions) of those functions along straight lines."""
    values = _nedelec(cell_type, starts[..., None, :] + _POINTS[:, None] * steps[..., None, :])
    return np.einsum("q,...qfd,...d->...f", _WEIGHTS, values, steps)


@cache
def _lines(cell_type: CellType) -> _Lines:
    nodes = lagrange(cell_type, 2).nodes
    hats = cell_type.shape_functions(nodes)[0]
    pairs = np.array(list(combinations(range(len(nodes)), 2)))
    pairs = pairs[np.abs(np.diff(hats[pairs], axis=1)).sum(axis=(1, 2)) < 1.5]
    starts, ends = (nodes + _INSET * (cell_type.centre - nodes))[pairs.T]
    fit = np.linalg.pinv(_along(cell_type, starts, ends - starts), 1e-8)
    return _Lines(starts, ends - starts, fit)


def _pulled_back(force: Coefficient, at: Samples) -> Array:
    """Jᵀf, of shape (n, q, d)."""
    values = force(at)[..., None, :] @ np.linalg.inv(at.jacobians()[0])
    return np.broadcast_to(values[:, :, 0], (len(at), len(at.rule.weights), values.shape[-1]))


def _circulations(force: Coefficient, at: Samples, lines: _Lines) -> Array:
    """Shape (cells, lines). `at` has the rule's points on each line in turn."""
    count, dimension = lines.steps.shape
    values = _pulled_back(force, at).reshape(len(at), count, -1, dimension)
    values = np.einsum("nsqd,sd->nsq", values, lines.steps)
    sizes, totals = np.abs(values).max(axis=(1, 2)), np.zeros(len(at) * count)
    values, owners = values.reshape(len(totals), -1), np.arange(len(totals))
    offsets, width = np.zeros(len(totals)), 1.0
    while True:
        limit = max(_TOLERANCE / width, _SMOOTH) * sizes[owners // count]
        is_rough = np.abs(values @ _ERRORS) > limit
        is_rough &= _PARTS * is_rough.sum() <= _MOST_PIECES * len(totals)
        totals += np.bincount(owners, width * (values @ _WEIGHTS) * ~is_rough, len(totals))
        if not is_rough.any():
            return totals.reshape(-1, count)
        width /= _PARTS
        owners = owners[is_rough].repeat(_PARTS)
        offsets = (offsets[is_rough, None] + width * np.arange(_PARTS)).ravel()
        starts, steps = (part[owners % count, None] for part in lines[:2])
        local = starts + (offsets[:, None] + width * _POINTS)[..., None] * steps
        cells = at.cells[owners // count].repeat(len(_POINTS))
        points = point_rule(at.rule.topology, cells, local.reshape(-1, dimension))
        pulled = _pulled_back(force, points.at(np.arange(len(cells), dtype=np.int32)))
        values = (pulled.reshape(local.shape) * steps).sum(axis=2)


class RobustLoad:
    """From a force to ∫ F·v + ψ div v on d copies of a quadratic space: shape (nodes, d).

    The projection weighs each cell by its fluidity, since the thinnest fluid moves most.
    """

    def __init__(self, space: Space, viscosities: Array) -> None:
        topology, cells = space.topology, space.topology.cells
        self._space, self._ranks = space, topology.sharing.ranks
        self._fluidities = fluidities = self._ranks.least(viscosities) / viscosities
        self._lines = lines = _lines(topology.cell_type)
        self._rule = rule = cell_rule(topology, 4 + 2 * (topology.curves is not None))
        on_lines = lines.starts[:, None] + _POINTS[:, None] * lines.steps[:, None]
        on_lines = on_lines.reshape(1, -1, topology.dimension)
        self._along = Rule(topology, on_lines, np.ones(on_lines.shape[1]), False)
        self._fit = np.einsum(
            "qfd,fs->sqd", _nedelec(topology.cell_type, rule.points[0]), lines.fit
        )
        self._values, self._gradients = space.element.tabulate(rule.points[0])
        # One vertex of each body is fixed. It takes up the load's rounding, so its fluid is thin.
        bodies = Bodies(topology, cell_components(cells))
        firsts = bodies.first_cells(fluidities >= bodies.greatest(fluidities)[bodies.of_cell])
        self._target = target = Constraints(
            space, np.sort(space.cell_nodes[firsts, 0]), cells[firsts, 0]
        )
        matrix = assemble_matrix(
            target.cell_rows, target.cell_rows, self._stiffness, (len(target.free),) * 2
        )
        with self._ranks.aborting():
            multigrid = multigrid_on(target.layout, matrix, *through_vertices(target))
        self._solver = ConformingSolver(on_pieces(Matrix(matrix), target.layout), multigrid)

    def _slopes(self, at: Samples) -> Array:
        return self._gradients @ at.jacobians()[0]

    def _stiffness(self, cells: Array) -> Array:
        """By the load's own rule, or on curved cells the projection would miss a gradient."""
        roots = self._slopes(at := self._rule.at(cells)).swapaxes(1, 2)
        weighted = (roots * at.weights()[:, None, :, None]).reshape(*roots.shape[:2], -1)
        local = weighted @ roots.reshape(weighted.shape).swapaxes(1, 2)
        return self._fluidities[cells, None, None] * local

    def _potential(self, load: Array) -> Array:
        solver, layout = self._solver, self._target.layout
        size = self._ranks.greatest(np.abs(load)[self._space.layout.own], 0) or 1.0
        x = np.zeros_like(rhs := layout.clear(load[self._target.free] / size))
        whole = Load(rhs, rhs[:0], 0 * rhs, 0.0)
        monitor = ConvergenceMonitor("cg", 1e-9, 1000, quiet=True)
        with self._ranks.aborting():
            # A gradient may dwarf all other forces, so it goes on, unchecked, to rounding.
            solver.reduce(rhs, x, ROUNDING)
            x = layout.fill(solver.solve(whole, monitor, Guess(x)))
        return size * self._target.expand(x)

    def __call__(self, force: Coefficient) -> Array:
        space, rule, slopes, excess = self._space, self._rule, self._slopes, self._values.copy()
        excess[:, : rule.shapes.shape[-1]] -= rule.shapes[0]
        circulations = self._along.collect(partial(_circulations, force, lines=self._lines))

        def weighted_field(at: Samples) -> Array:
            reference = np.tensordot(circulations[at.cells], self._fit, 1)[:, :, None]
            return (reference @ at.jacobians()[0])[:, :, 0] * at.weights()[..., None]

        sum_up = partial(assemble_vector, space.cell_nodes, size=space.size)
        local = rule.collect(lambda at: np.einsum("nqd,nqkd->nk", weighted_field(at), slopes(at)))
        potential = self._potential(sum_up(self._fluidities[:, None] * local))

        def integrate(at: Samples) -> Array:
            nodal = potential[space.cell_nodes[at.cells]]
            rest = (nodal - nodal[:, :1]) @ excess.T * at.weights()
            return self._values.T @ weighted_field(at) + np.einsum("nq,nqkd->nkd", rest, slopes(at))

        return np.column_stack(
            [sum_up(part) for part in rule.collect(integrate).transpose(2, 0, 1)]
        )


def robust_traction(space: Space, traction: Coefficient) -> Coefficient:
    """With the quadratic interpolant of its normal part, which then matches that of φ."""
    trace, centre = space.element.trace, space.element.trace.cell_type.centre
    nodes = trace.nodes + _INSET * (centre - trace.nodes)
    at_nodes = facet_rule_at(space.topology, nodes, np.ones(len(nodes)))
    to_nodal = np.linalg.inv(trace.values(nodes)).T

    def normal_part(at: Samples) -> Array:
        return (traction(at) * at.unit_normals()).sum(axis=2)

    def interpolated(at: Samples) -> Array:
        basis = space.element.values(at.rule.points[0])[:, space.element.facet_nodes[0]]
        pushes = np.broadcast_to(normal_part(at_nodes.at(at.items)), (len(at), len(nodes)))
        change = pushes @ to_nodal @ basis.T - normal_part(at)
        return traction(at) + change[..., None] * at.unit_normals()

    return Formula(interpolated, traction) if traction.varies else traction


def raviart_thomas_load(scalar: Space, force: Coefficient) -> Array:
    """For the Crouzeix–Raviart space, after Linke (2014): shape (nodes, d).

    The force is tested with the Raviart–Thomas field of the same fluxes.
    """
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
    return np.column_stack([sum_up(part) for part in rule.collect(integrate).transpose(2, 0, 1)])

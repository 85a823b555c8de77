"""The bound on the error of one solution, and the intervals that follow from it.

For a goal J with the dual solution z* and any z that has its Dirichlet data, J(u) is a computable
value plus a(e, e*), the product of the two errors. The parallelogram law bounds that product from
both sides, by the bounds for the sum and the difference (Prudhomme and Oden, 1999).
"""

import math
from functools import partial
from typing import NamedTuple

import numpy as np

from ...._errors import ConvergenceError, warn
from ...._kernels import Array, lazy, side_by_side
from ....drivers.linear import Options
from ....drivers.vectors import LoadVector
from ....forms.formulas import Formula
from ....forms.terms.load import load_vector
from ....mesh.regions import Where
from ....methods.equations import ScalarEquations
from ....physics.bodies import Floating
from ....physics.conditions import ON_AXIS
from ....physics.diffusion import BoundProblem, Loads
from ....physics.equilibration.equilibrator import Equilibrator
from ....physics.equilibration.medium import Medium, integrals
from ....physics.equilibration.residual import Data, Residual
from ....spaces.nodal import NodalFunction
from ....spaces.space import ConformingSpace
from ..solver import ScalarSolver
from .goals import Goal, flux_goal, mean_goal
from .lifting import Lifting
from .value import ROUNDING, Value

# The dual solution need not be exact: its error widens the interval, and no more.
_DUAL = Options("auto", 1e-6, quiet=True)


class Enclosure(NamedTuple):
    """`squares` are the cells' shares of the half-width, near enough. `rounding` is its floor."""

    low: float
    high: float
    squares: Array
    rounding: float


def require_certifiable(problem: BoundProblem) -> None:
    def refuse(subject: str) -> None:
        raise ValueError(f"no bound is guaranteed {subject}")

    domain, topology, inner = problem.domain, problem.topology, problem.dirichlet.inner
    if domain.polytopes is not None or not topology.cell_type.is_simplex:
        refuse(f"on {domain.describe()}: it needs triangles or tetrahedra")
    if problem.velocity is not None:
        refuse("with a velocity, since the equation then has no energy. Use estimate")
    if problem.needs.has("u"):
        refuse("for data that take u, since the equation is then not linear. Use estimate")
    if problem.point_sources or any(part.corners is not None for part in inner):
        refuse("for point sources or Dirichlet data at points: the solution has no finite energy")
    if problem.contacts or any(part.is_inside for part in problem.natural):
        refuse("with a contact, or a source on interior facets. Use estimate")
    if any(part.data.varies for part in inner):
        refuse("for Dirichlet data that vary within a subdomain")
    radii = topology.points[:, 0]
    if problem.statement.axisymmetric and radii.min() <= ON_AXIS * radii.max():
        refuse("on an axisymmetric mesh that reaches the axis, where the energy's weight vanishes")


class Certificate:
    """It keeps the equilibrated flux, so that each further interval costs only its dual problem."""

    def __init__(self, problem: BoundProblem, function: NodalFunction) -> None:
        require_certifiable(problem)
        if not isinstance(function.space, ConformingSpace):
            raise ValueError(
                "no bound is guaranteed for a function that jumps between cells, as those of dG "
                "and of the Crouzeix–Raviart recovery do. Use FEM, or RFEM with another recovery"
            )
        self._problem, self._function = problem, function
        self.medium = Medium(problem, function.degree)
        data = Data(problem.source, problem.natural)
        # The first has serial stretches, which the second fills.
        self._equilibrate, residual = side_by_side(
            partial(Equilibrator, self.medium), partial(Residual, self.medium, function, data)
        )
        roots = self._equilibrate.network.roots
        # The bodies that have a given mean, from 1, with 0 for all that are held.
        self.bodies = np.zeros(len(problem.topology.cells), dtype=np.int32)
        self._floating = Floating.of(problem) if len(roots) else None
        if (floating := self._floating) is not None:
            self.bodies = (floating.of_cell + 1) % (floating.count + 1)
        if len(loose := roots[self.bodies[roots] == 0]):
            raise ValueError(
                "no bound is guaranteed for a body that only a reaction or a Robin factor holds, "
                "if that vanishes somewhere on each of its cells or facets. Refine the mesh at "
                f"{problem.topology.describe_cells(loose)}"
            )
        self._flux = self._equilibrate(residual if floating is None else self._spread(residual))
        errors = self._flux.indicators / np.sqrt(self.medium.conductances[:, 0])
        self._lifting = Lifting(self.medium, function, errors.max())

    @lazy
    def volumes(self) -> Array:
        weight = self._problem.weighted(self._problem.field("one", 1.0))
        rule = self.medium.rule_for(None, weight)
        return rule.collect(lambda at: integrals(at, weight(at)[..., 0]))

    def _spread(self, residual: Residual) -> Residual:
        """As in the solver, a slight imbalance of a floating body's loads is spread over it."""
        problem, medium = self._problem, self.medium
        net = residual.in_cells[:, 0] + residual.traces[:, 0].reshape(medium.views.shape).sum(
            axis=1
        )
        for half_facets, targets in residual.targets:
            net -= medium.by_cell(half_facets, targets[:, 0])
        net = np.bincount(self.bodies, net)
        net[0] = 0
        rates = (net / np.maximum(np.bincount(self.bodies, self.volumes), 1e-300))[self.bodies]
        excess = problem.weighted(problem.field("f", rates[problem.topology.internal_cells]))
        source = Formula(lambda at: problem.source(at) - excess(at), problem.source, excess)
        return Residual(medium, self._function, Data(source, problem.natural))

    @lazy
    def _lifting_squares(self) -> Array:
        if not self._lifting.is_needed:
            return np.zeros(len(self.bodies))
        squares = self._lifting.squares(float(np.sum(self._flux.indicators**2)))
        squares[self.medium.held] = 0
        return squares

    def squares(self) -> tuple[Array, Array, Array, Array]:
        """By cell: those of the bound, of its flux, of its oscillation and of its Dirichlet data.

        The error is the extension of g − w that has the least energy, plus an orthogonal part.
        """
        flux, lifting = self._flux, self._lifting_squares
        return flux.indicators**2 + lifting, flux.squares, flux.oscillation**2, lifting

    @lazy
    def _dual_solver(self) -> ScalarSolver:
        problem = self._problem
        problem.springs = None if self._floating is None else self._floating.springs()
        equations = ScalarEquations(problem, problem.form(self._function.space))
        problem.springs = None
        return ScalarSolver(equations, problem.domain.dimension)

    def _dual(self, goal: Goal) -> NodalFunction:
        problem, solver, space = self._problem, self._dual_solver, self._function.space
        constraints = solver.equations.constraints
        constraints.values = goal.dirichlet_values(problem, constraints)
        loads = load_vector(space, goal.data.source)
        loads += Loads(goal.data.source, list(goal.data.natural), None).beside_source(space)
        timings = {"setup": 0.0, "solve": 0.0}
        try:
            free = solver.solve(solver.equations.load(LoadVector(loads)), _DUAL, timings).x
        except ConvergenceError as error:
            warn(f"the interval holds, but is wide, since its dual problem has failed: {error}")
            free = np.zeros(len(constraints.free))
        values = constraints.expand(free)
        if (floating := self._floating) is not None:
            # With the mean zero, it does not feel the rounding of the imbalance that was spread.
            bodies = floating.of_items(space.cell_nodes, space.size)
            weights = load_vector(space, problem.weighted(problem.field("one", 1.0)))
            means = floating.totals(bodies, weights * values) / floating.totals(bodies, weights)
            values -= np.append(means, 0)[bodies]
        return problem.function(space, values)

    def enclose(self, kind: str, where: Where) -> Enclosure:
        """The exact "flux" or "mean" there."""
        primal, problem = self._flux, self._problem
        if kind == "flux":
            goal = flux_goal(self.medium, where, problem.stated.outlets(problem.domain, where))
        else:
            cells = problem.topology.internal_cells[problem.domain.select_cells(where)]
            goal = mean_goal(self.medium, cells, self.volumes, self.bodies)
        dual = self._equilibrate(Residual(self.medium, self._dual(goal), goal.data))
        known = Value(primal.residual, dual, goal, self._lifting)
        value, squares, rounding = known.total, known.quadrature, known.rounding
        own, other = (math.sqrt(it.indicators @ it.indicators) for it in (primal, dual))
        misfit = math.sqrt(self._lifting_squares.sum())
        below = above = misfit * other + float(squares.sum())
        if other > 0 and own + misfit > 0:
            ratio = other / math.hypot(own, misfit)
            squares += (ratio * self.squares()[0] + dual.indicators**2 / ratio) / 4
        if own > 0 and other > 0:
            scale, products = math.sqrt(other / own), 2 * primal.products(dual)
            sums = scale**2 * primal.squares + dual.squares / scale**2
            oscillation = scale * primal.oscillation + dual.oscillation / scale
            difference, total = (
                float(((np.sqrt(np.abs(sums + it)) + oscillation) ** 2).sum()) / 4
                for it in (-products, products)
            )
            below, above = below + difference, above + total
            rounding += ROUNDING * own * other
        return Enclosure(value - below - rounding, value + above + rounding, squares, rounding)

"""The bound on the error of one solution, and the intervals that follow from it.

For a goal J with the dual solution z* and any z that has its Dirichlet data, J(u) is a computable
value plus a(e, e*), the product of the two errors. The parallelogram law bounds that product from
both sides, by the bounds for the sum and the difference (Prudhomme and Oden, 1999).
"""

import math
from typing import NamedTuple

import numpy as np

from ...._kernels import Array, lazy
from ....drivers.linear import Options
from ....drivers.vectors import LoadVector
from ....forms.coefficients import apply_diffusion
from ....forms.dirichlet import Condition
from ....forms.formulas import Formula
from ....forms.terms.load import load_vector
from ....mesh.regions import Where
from ....methods.equations import ScalarEquations
from ....physics.bodies import Floating
from ....physics.conditions import ON_AXIS
from ....physics.diffusion import BoundProblem, Loads
from ....physics.equilibration.flux import Equilibrator, Flux
from ....physics.equilibration.medium import Medium, measures
from ....physics.equilibration.residual import Data, Residual, on_facets, reference_gradients
from ....spaces.evaluation import push_forward
from ....spaces.nodal import NodalFunction
from ....spaces.quadrature.sampling import Samples
from ....spaces.space import ConformingSpace
from ..solver import SerialSolver
from .goals import Goal, flux_goal, mean_goal
from .lifting import Lifting

# The dual solution need not be exact: its error widens the interval, and no more.
_DUAL = Options("auto", 1e-6, quiet=True)
# A sum may be off by this share of the sizes of its terms.
_ROUNDING = 64 * float(np.finfo(float).eps)
# Integrals of data that vary are taken twice, with rules that differ by this degree.
_FINER = 2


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
        self._lifting = Lifting(self.medium, function)
        self._equilibrate = Equilibrator(self.medium)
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
        self._flux = self._equilibrate(self._residual())

    @lazy
    def volumes(self) -> Array:
        weight = self._problem.weighted(self._problem.field("one", 1.0))
        rule = self.medium.rule_for(None, weight)
        return rule.collect(lambda at: _integral(at, weight(at)[..., 0]))

    def _residual(self) -> Residual:
        """As in the solver, a slight imbalance of a floating body's loads is spread over it."""
        problem, medium = self._problem, self.medium
        residual = Residual(medium, self._function, Data(problem.source, problem.natural))
        if self._floating is None:
            return residual
        entering = (residual.traces[:, 0] - residual.targets[:, 0]).reshape(medium.views.shape)
        net = np.bincount(self.bodies, residual.in_cells[:, 0] + entering.sum(axis=1))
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
    def _dual_solver(self) -> SerialSolver:
        problem = self._problem
        problem.springs = None if self._floating is None else self._floating.springs()
        equations = ScalarEquations(problem, problem.form(self._function.space))
        problem.springs = None
        return SerialSolver(equations, problem.domain.dimension)

    def _dual(self, goal: Goal) -> NodalFunction:
        problem, solver, space = self._problem, self._dual_solver, self._function.space
        constraints = solver.equations.constraints
        constraints.values = goal.dirichlet_values(problem, constraints)
        loads = load_vector(space, goal.data.source)
        loads += Loads(goal.data.source, list(goal.data.natural), None).beside_source(space)
        timings = {"setup": 0.0, "solve": 0.0}
        solved = solver.solve(solver.equations.load(LoadVector(loads)), _DUAL, timings)
        return problem.function(space, constraints.expand(solved.x))

    def _terms(self, goal: Goal, dual: Flux, refinement: int) -> tuple[Array, Array]:
        """Parts of ℓ(z) + J(w) − a(w, z) + ∫ (q*·n)(g − w): their cells, values and sizes."""
        problem, medium, w, z = self._problem, self.medium, self._function, dual.residual.function
        source, reaction, density = (
            self._flux.residual.data.source,
            problem.reaction,
            goal.data.source,
        )
        fields = source, reaction, density, problem.diffusion
        rule = medium.rule_for(None, *fields, refinement=refinement)
        slopes, (of_w, of_z) = w.space.element.tabulate(rule.points[0])[1], (w.on(rule), z.on(rule))

        def in_cells(at: Samples) -> Array:
            first, second = (
                push_forward(reference_gradients(it, at.cells, slopes), at.jacobians()[0])
                for it in (w, z)
            )
            work = np.einsum("nqa,nqa->nq", apply_diffusion(problem.diffusion(at), first), second)
            primal, adjoint = of_w.values(at), of_z.values(at)
            terms = source(at)[..., 0] * adjoint, density(at)[..., 0] * primal, -work
            return _with_sizes(at, *terms, -reaction(at)[..., 0] * primal * adjoint)

        def natural(condition: Condition) -> Array:
            _, half_facets, data, factor, _ = condition
            rule = medium.rule_for(half_facets, data, factor, refinement=refinement)
            (is_chosen := np.zeros(len(problem.topology.partners)))[half_facets] = goal.chosen[
                condition.facets
            ]

            primal, adjoint = on_facets(w, rule), on_facets(z, rule)

            def integrate(at: Samples) -> Array:
                weights = adjoint(at) + is_chosen[at.items, None]
                loss = 0.0 if factor is None else factor(at)[..., 0] * primal(at)
                return _with_sizes(at, data(at)[..., 0] * weights, -loss * weights)

            return rule.collect(integrate, half_facets)

        rows = [rule.collect(in_cells), *map(natural, problem.natural)]
        half_facets = [np.empty(0, dtype=np.int32), *(it.half_facets for it in problem.natural)]
        if self._lifting.is_needed:
            outflows = dual.outflows(problem.dirichlet.half_facets)
            products = (outflows * self._lifting.moments(refinement)).sum(axis=1)
            rows.append(np.column_stack([products, np.abs(products)]))
            half_facets.append(problem.dirichlet.half_facets)
        beside = np.concatenate(half_facets) // problem.topology.sides
        return np.append(np.arange(len(self.bodies)), beside), np.vstack(rows)

    def _value(self, goal: Goal, dual: Flux) -> tuple[float, Array, float]:
        """And how far quadrature in each cell, and rounding, may have moved it."""
        cells, terms = self._terms(goal, dual, 0)
        doubts: Array = np.zeros(len(self.bodies))
        if self._problem.topology.curves or any(
            it and it.varies for it, *_ in self._problem.data()
        ):
            coarser, (_, terms) = terms, self._terms(goal, dual, _FINER)
            doubts = np.bincount(cells, np.abs(terms[:, 0] - coarser[:, 0]))
        sizes = terms[:, 1].sum() + abs(goal.offset)
        return float(terms[:, 0].sum() + goal.offset), doubts, float(_ROUNDING * sizes)

    def enclose(self, kind: str, where: Where) -> Enclosure:
        """The exact "flux" or "mean" there."""
        primal, problem = self._flux, self._problem
        if kind == "flux":
            goal = flux_goal(self.medium, where, problem.stated.outlets(problem.domain, where))
        else:
            cells = problem.topology.internal_cells[problem.domain.select_cells(where)]
            goal = mean_goal(self.medium, cells, self.volumes, self.bodies)
        dual = self._equilibrate(Residual(self.medium, self._dual(goal), goal.data))
        value, squares, rounding = self._value(goal, dual)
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
            rounding += _ROUNDING * own * other
        return Enclosure(value - below - rounding, value + above + rounding, squares, rounding)


def _integral(at: Samples, values: Array) -> Array:
    values = values * measures(at)
    return values[:, 0] if values.shape[1] == 1 else values @ at.rule.weights


def _with_sizes(at: Samples, *terms: Array) -> Array:
    """The integrals of their sum, and of the sum of their sizes."""
    sums = sum(terms[1:], terms[0]), sum(map(np.abs, terms[1:]), np.abs(terms[0]))
    return np.column_stack([_integral(at, it) for it in sums])

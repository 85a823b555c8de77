"""The estimator's terms on cells and facets."""

from functools import partial

import numpy as np

from ..._kernels import Array, kernel
from ...forms.coefficients import Coefficient, apply_diffusion
from ...forms.dirichlet import Condition
from ...forms.penalty import Penalty
from ...physics.diffusion import BoundProblem
from ...physics.divergence import Divergence
from ...physics.flow import crossing_flows, normal_speeds, speeds
from ...spaces.element import lagrange
from ...spaces.evaluation import Evaluator
from ...spaces.nodal import NodalFunction
from ...spaces.quadrature.sampling import Rule, Samples, cell_rule, composite_rule, facet_rule
from ...sparse.blocks import multiply_blocks
from ...sparse.triplets import assemble_vector

# By dimension, the pieces into which a rule cuts all its cells or facets together; and one of them.
_PIECES, _MOST_PIECES = {1: 512, 2: 4096, 3: 4096}, 256
# The harmonic extension of a wave with one hump a facet has π/h times its square. The other terms
# overstate their errors too.
_EXTENSION = 10.0


@kernel
def _weighted_squares(values: Array, scales: Array, weights: Array) -> Array:
    """Σ_q weights · scales · values², for each item."""
    result = np.zeros(len(values))
    for item in range(len(values)):
        for point in range(len(weights)):
            value = values[item, min(point, values.shape[1] - 1)]
            result[item] += (
                weights[point] * scales[item, min(point, scales.shape[1] - 1)] * value**2
            )
    return result


def _squares(samples: Samples, values: Array) -> Array:
    values = np.array(np.broadcast_to(values, (len(samples), values.shape[1])), order="C")
    return _weighted_squares(values, samples.scales(), samples.rule.weights)


def _misfit_squares(data: Coefficient, solution: Evaluator, samples: Samples) -> Array:
    return _squares(samples, data(samples)[..., 0] - solution.values(samples))


@kernel
def _divergences(fluxes: Array, gradients: Array, inverses: Array) -> Array:
    """Of nodal vector fields (n, k, d), at the points of `gradients` (q, k, d)."""
    count, size, dimension = fluxes.shape
    result = np.zeros((count, len(gradients)))
    for item in range(count):
        for point in range(len(gradients)):
            at = min(point, inverses.shape[1] - 1)
            for along in range(dimension):
                for axis in range(dimension):
                    total = 0.0
                    for node in range(size):
                        total += gradients[point, node, along] * fluxes[item, node, axis]
                    result[item, point] += total * inverses[item, at, along, axis]
    return result


class ResidualTerms:
    """Squared terms on the topology's cells."""

    def __init__(self, function: NodalFunction, problem: BoundProblem, penalty: Penalty) -> None:
        self._function, self._problem, self._penalty = function, problem, penalty
        self._topology = topology = problem.topology
        self._strengths = penalty.strengths
        if problem.velocity is not None:
            upwinding = speeds(problem, problem.velocity) * penalty.sizes
            self._strengths = np.maximum(penalty.strengths + upwinding, 1e-300)
        degree, cell_type = function.degree, topology.cell_type
        # Π acts on the flux. Its space holds A∇E(u_h) exactly where A is constant on a simplex.
        self._exact = topology.is_affine and not problem.diffusion.varies
        self._element = lagrange(cell_type, degree - self._exact)
        self._rule = cell_rule(topology, 2 * degree + 2)
        fitting = cell_rule(topology, 2 * degree - 2) if self._exact else self._rule
        basis = self._element.values(fitting.points[0])
        weighted = basis.T * fitting.weights
        projector = np.linalg.solve(weighted @ basis, weighted)[None]
        solution = function.on(fitting)

        def project(samples: Samples) -> tuple[Array, Array]:
            flux = apply_diffusion(problem.diffusion(samples), solution.gradients(samples))
            nodal = multiply_blocks(projector, np.ascontiguousarray(flux))
            if self._exact:
                return nodal, np.zeros(len(samples))
            rest = np.linalg.norm(flux - multiply_blocks(basis[None], nodal), axis=2)
            return nodal, _squares(samples, rest) / self._strengths[samples.cells]

        self._fluxes, self.oscillation = map(
            np.concatenate, zip(*fitting.map(project), strict=True)
        )

    def _searching(self, data: Coefficient | None, half_facets: Array | None) -> Rule:
        """On a coarse mesh, a narrow peak of the data could lie between a plain rule's points."""
        on_facets, topology = half_facets is not None, self._topology
        dimension, parts = topology.dimension - on_facets, 1
        if data is not None and data.varies:
            count = max(len(topology.cells if half_facets is None else half_facets), 1)
            parts = int(min(_PIECES[dimension] / count, _MOST_PIECES) ** (1 / dimension)) or 1
        return composite_rule(topology, 2 * self._function.degree + 2, parts, on_facets=on_facets)

    def dirichlet_misfits(self) -> Array:
        """About the energy that it takes to extend g − E(u_h) from the facets into their cells."""
        total = np.zeros(len(self._topology.cells))
        for _, half_facets, data, *_ in (
            it for it in self._problem.dirichlet.conditions if it.data.varies
        ):
            solution = self._function.on(rule := self._searching(data, half_facets))
            squares = rule.collect(partial(_misfit_squares, data, solution), half_facets)
            total += self._to_cells(half_facets, squares / self._facet_weights(half_facets))
        return _EXTENSION * self._function.degree * total

    def cell_residuals(self) -> Array:
        problem, rule = self._problem, self._searching(self._problem.source, None)
        gradients = self._element.tabulate(rule.points[0])[1]
        solution, velocity, divergence = self._function.on(rule), problem.velocity, None
        if velocity is not None and problem.is_conservative:
            divergence = Divergence(self._topology, velocity, problem.state, positive=False)

        def squares(samples: Samples) -> Array:
            residual = problem.source(samples)[..., 0]
            if velocity is not None:
                residual = residual - (velocity(samples) * solution.gradients(samples)).sum(axis=2)
            if divergence is not None:
                residual = residual - divergence(samples)[..., 0] * solution.values(samples)
            if self._element.degree > 0:
                fluxes = self._fluxes.take(samples.cells, axis=0)
                residual = residual + _divergences(fluxes, gradients, samples.jacobians()[0])
            if not problem.reaction.is_zero:
                residual = residual - problem.reaction(samples)[..., 0] * solution.values(samples)
            return _squares(samples, residual)

        return rule.collect(squares) * self._penalty.sizes**2 / self._strengths

    def _flux_at(self, samples: Samples, table: Array) -> Array:
        return _traces(self._fluxes, samples.cells, samples.views, table)

    def facet_residuals(self) -> Array:
        """Flux jumps, shared by two cells; and what is left of Neumann and Robin conditions."""
        topology, problem = self._topology, self._problem
        rule = facet_rule(topology, 2 * self._element.degree)
        table = self._element.values(rule.points)

        def jumps(samples: Samples) -> Array:
            other = rule.at(topology.partners.take(samples.items))
            jump = self._flux_at(samples, table) - self._flux_at(other, table)
            return _normal_squares(jump, samples.area_normals(), rule.weights)

        half_facets = topology.interior_half_facets
        total = self._to_cells(
            half_facets, rule.collect(jumps, half_facets) * self._facet_weights(half_facets)
        )

        def misfits(half_facets: Array, condition: Condition | None) -> Array:
            boundary = self._searching(condition and condition.data, half_facets)
            boundary_table = self._element.values(boundary.points)
            solution = self._function.on(boundary)

            def squares(samples: Samples) -> Array:
                flux = self._flux_at(samples, boundary_table) * samples.area_normals()
                residual = -flux.sum(axis=2) / samples.scales()
                if condition is not None:
                    residual += condition.data(samples)[..., 0]
                    if condition.transfer is not None:
                        residual -= condition.transfer(samples)[..., 0] * solution.values(samples)
                    if condition.is_total and problem.velocity is not None:
                        residual += normal_speeds(samples, problem.velocity) * solution.values(
                            samples
                        )
                return _squares(samples, residual)

            return self._to_cells(
                half_facets,
                boundary.collect(squares, half_facets) * self._facet_weights(half_facets),
            )

        named = np.concatenate(
            [problem.dirichlet.half_facets, *(part.half_facets for part in problem.natural)]
        )
        total += misfits(np.setdiff1d(topology.boundary_half_facets, named), None)
        return sum((misfits(part.half_facets, part) for part in problem.natural), total)

    def jump_terms(self, broken: NodalFunction) -> Array:
        """The cells' shares of ∫ σ [u_h]², with E(u_h) standing for g on Dirichlet facets."""
        topology = self._topology
        rule = facet_rule(self._topology, 2 * broken.space.element.degree)
        inner = broken.on(rule)
        boundary = facet_rule(topology, 2 * self._function.degree)

        def jumps(samples: Samples) -> Array:
            other = rule.at(topology.partners.take(samples.items))
            return _squares(samples, inner.values(samples) - inner.values(other))

        interior, fixed = topology.interior_half_facets, self._problem.dirichlet.half_facets
        at_boundary = self._distances(broken, boundary, fixed) * self._jump_weights(fixed)
        return self._to_cells(
            interior, rule.collect(jumps, interior) * self._jump_weights(interior)
        ) + self._to_cells(fixed, at_boundary)

    def volume_terms(self, broken: NodalFunction) -> Array:
        return self._distances(broken, self._rule, None) * self._penalty.on_cells()

    def _distances(self, broken: NodalFunction, rule: Rule, half_facets: Array | None) -> Array:
        first, second = (part.on(rule) for part in (broken, self._function))
        return rule.collect(
            lambda at: _squares(at, first.values(at) - second.values(at)), half_facets
        )

    def _facet_weights(self, half_facets: Array) -> Array:
        inner, outer = self._topology.cells_beside(half_facets)
        strength = (self._strengths.take(inner) + self._strengths.take(outer)) / 2
        return self._penalty.means(inner, outer)[1] / strength

    def _jump_weights(self, half_facets: Array) -> Array:
        """σ, and the ½ |w·n| of the upwinding."""
        weights, velocity = self._penalty.on_facets(half_facets), self._problem.velocity
        if velocity is None:
            return weights
        return (
            weights + np.abs(crossing_flows(self._problem, velocity, half_facets)).mean(axis=1) / 2
        )

    def _to_cells(self, half_facets: Array, values: Array) -> Array:
        """Each facet's value goes to its one cell, or by halves to its two."""
        topology, partners = self._topology, self._topology.partners.take(half_facets)
        cells = (
            np.column_stack([half_facets, np.where(partners < 0, half_facets, partners)])
            // topology.sides
        )
        return assemble_vector(cells, values[:, None] / 2, len(topology.cells))


@kernel
def _traces(fluxes: Array, cells: Array, views: Array, table: Array) -> Array:
    result = np.zeros((len(cells), table.shape[1], fluxes.shape[2]))
    for item in range(len(cells)):
        for point in range(table.shape[1]):
            for node in range(table.shape[2]):
                for axis in range(fluxes.shape[2]):
                    result[item, point, axis] += (
                        table[views[item], point, node] * fluxes[cells[item], node, axis]
                    )
    return result


@kernel
def _normal_squares(vectors: Array, normals: Array, weights: Array) -> Array:
    """∫ (v·n)², for normals that carry the surface element."""
    result = np.zeros(len(vectors))
    for item in range(len(vectors)):
        for point in range(len(weights)):
            at = min(point, normals.shape[1] - 1)
            along = length = 0.0
            for axis in range(vectors.shape[2]):
                along += vectors[item, point, axis] * normals[item, at, axis]
                length += normals[item, at, axis] ** 2
            result[item] += weights[point] * along**2 / np.sqrt(length)
    return result

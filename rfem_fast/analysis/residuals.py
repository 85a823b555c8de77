"""What the residual estimators of Babuška and Rheinboldt (1978) share, for any equation."""

from collections.abc import Callable, Iterable
from functools import partial

import numpy as np

from .._kernels import Array, kernel
from ..forms.coefficients import Coefficient
from ..forms.dirichlet import Condition
from ..mesh.topology import Topology
from ..spaces.element import lagrange
from ..spaces.evaluation import Evaluator
from ..spaces.nodal import NodalFunction
from ..spaces.quadrature.sampling import Rule, Samples, cell_rule, composite_rule, facet_rule
from ..sparse.blocks import multiply_blocks
from ..sparse.triplets import assemble_vector

Sampled = Callable[[Samples], Array]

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


def squares(samples: Samples, values: Array) -> Array:
    values = np.array(np.broadcast_to(values, (len(samples), values.shape[1])), order="C")
    return _weighted_squares(values, samples.scales(), samples.rule.weights)


def _misfit_squares(data: Coefficient, solution: Evaluator, samples: Samples) -> Array:
    return squares(samples, data(samples)[..., 0] - solution.values(samples))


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


def searching_rule(
    topology: Topology, degree: int, data: Coefficient | None, half_facets: Array | None
) -> Rule:
    """On a coarse mesh, a narrow peak of the data could lie between a plain rule's points."""
    on_facets = half_facets is not None
    dimension, parts = topology.dimension - on_facets, 1
    if data is not None and data.varies:
        count = max(len(topology.cells if half_facets is None else half_facets), 1)
        parts = int(min(_PIECES[dimension] / count, _MOST_PIECES) ** (1 / dimension)) or 1
    return composite_rule(topology, 2 * degree + 2, parts, on_facets=on_facets)


def to_cells(topology: Topology, half_facets: Array, values: Array) -> Array:
    """Each facet's value goes to its one cell, or by halves to its two."""
    cells = np.column_stack(topology.cells_beside(half_facets))
    return assemble_vector(cells, values[:, None] / 2, len(topology.cells))


class Weights:
    """From each cell's size h and stiffness 𝒜. They give every term the unit of the energy."""

    def __init__(self, topology: Topology, sizes: Array, strengths: Array) -> None:
        self.topology, self.sizes, self.strengths = topology, sizes, strengths

    def on_cells(self) -> Array:
        return self.sizes**2 / self.strengths

    def on_facets(self, half_facets: Array) -> Array:
        """h / 𝒜, from the means of both."""
        inner, outer = self.topology.cells_beside(half_facets)
        sizes, strengths = (it.take(inner) + it.take(outer) for it in (self.sizes, self.strengths))
        return sizes / strengths

    def of_fluxes(self, half_facets: Array, values: Array) -> Array:
        """By cell, from the squares of a flux on facets."""
        return to_cells(self.topology, half_facets, values * self.on_facets(half_facets))

    def of_values(self, half_facets: Array, values: Array) -> Array:
        """By cell, from the squares of the solution's misfit on facets."""
        return to_cells(self.topology, half_facets, values / self.on_facets(half_facets))

    def dirichlet_misfits(self, function: NodalFunction, conditions: Iterable[Condition]) -> Array:
        """About the energy that it takes to extend g − w from the facets into their cells."""
        total = np.zeros(len(self.topology.cells))
        for _, half_facets, data, *_ in conditions:
            rule = searching_rule(self.topology, function.degree, data, half_facets)
            found = rule.collect(partial(_misfit_squares, data, function.on(rule)), half_facets)
            total += self.of_values(half_facets, found)
        return _EXTENSION * function.degree * total


class ProjectedFlux:
    """The L² projection of a vector field onto polynomials of this degree on each cell.

    `misfits` are the squares of what it misses, which is nothing if the field `is_polynomial`.
    """

    def __init__(
        self, topology: Topology, flux: Callable[[Rule], Sampled], degree: int, is_polynomial: bool
    ) -> None:
        self._topology, self._element = topology, lagrange(topology.cell_type, degree)
        rule = cell_rule(topology, 2 * degree + 2 * (not is_polynomial))
        basis, sampled = self._element.values(rule.points[0]), flux(rule)
        weighted = basis.T * rule.weights
        projector = np.linalg.solve(weighted @ basis, weighted)[None]

        def project(samples: Samples) -> tuple[Array, Array]:
            values = sampled(samples)
            nodal = multiply_blocks(projector, np.ascontiguousarray(values))
            if is_polynomial:
                return nodal, np.zeros(len(samples))
            rest = np.linalg.norm(values - multiply_blocks(basis[None], nodal), axis=2)
            return nodal, squares(samples, rest)

        self._nodal, self.misfits = map(np.concatenate, zip(*rule.map(project), strict=True))

    def divergence(self, rule: Rule) -> Callable[[Samples], Array | float]:
        if self._element.degree == 0:
            return lambda _: 0.0
        gradients = self._element.tabulate(rule.points[0])[1]
        return lambda at: _divergences(
            self._nodal.take(at.cells, axis=0), gradients, at.jacobians()[0]
        )

    def _trace(self, rule: Rule) -> Sampled:
        table = self._element.values(rule.points)
        return lambda at: _traces(self._nodal, at.cells, at.views, table)

    def outward(self, rule: Rule) -> Sampled:
        """The normal component, on a rule for facets."""
        trace = self._trace(rule)
        return lambda at: (trace(at) * at.area_normals()).sum(axis=2) / at.scales()

    def jumps(self, half_facets: Array) -> Array:
        """The squares of the normal component's, on these interior facets."""
        trace = self._trace(rule := facet_rule(self._topology, 2 * self._element.degree))

        def integrate(at: Samples) -> Array:
            jump = trace(at) - trace(rule.at(self._topology.partners.take(at.items)))
            return _normal_squares(jump, at.area_normals(), rule.weights)

        return rule.collect(integrate, half_facets)


def jump_squares(function: NodalFunction, topology: Topology, half_facets: Array) -> Array:
    """∫ [v]² on these interior facets."""
    values = function.on(rule := facet_rule(topology, 2 * function.space.element.degree)).values

    def integrate(at: Samples) -> Array:
        return squares(at, values(at) - values(rule.at(topology.partners.take(at.items))))

    return rule.collect(integrate, half_facets)

"""∫ 2μ ε(u) : ε(v) + λ div u div v, and −∫ q div v, on d copies of a scalar space.

On a ring, x is the radius: the strain has the hoop component u₀ / x, and the weight is 2πx.
"""

from abc import abstractmethod
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ..._kernels import Array, map_chunks, vector_kernel
from ...mesh.topology import Topology
from ...spaces.element import Element, lagrange
from ...spaces.quadrature.sampling import Rule, Samples, cell_rule
from ...spaces.space import Space
from ...sparse.triplets import assemble_vector
from ..coefficients import Coefficient
from ..form import Integral, Term
from ..integrand import data_rule

_CELLS_A_CHUNK = 1024


class Basis(NamedTuple):
    """Scalar `values` (q, k) and `gradients` (n, q, k, d), and the vectors' `divergences`."""

    values: Array
    gradients: Array
    divergences: Array


@vector_kernel
def _mapped(table: Array, inverses: Array) -> Array:
    """`table @ inverses` for (q, k, d) and (n, 1 or q, d, d). NumPy is slow on such small ones."""
    points, nodes, dimension = table.shape
    result = np.empty((len(inverses), points, nodes, dimension))
    for item in range(len(inverses)):
        for point in range(points):
            own = min(point, inverses.shape[1] - 1)
            for axis in range(dimension):
                first, second = inverses[item, own, 0, axis], inverses[item, own, 1, axis]
                third = inverses[item, own, 2, axis] if dimension == 3 else 0.0
                for node in range(nodes):
                    result[item, point, node, axis] = (
                        table[point, node, 0] * first
                        + table[point, node, 1] * second
                        + table[point, node, dimension - 1] * third
                    )
    return result


@vector_kernel
def _strain_matrices(gradients: Array, divergences: Array, shears: Array, bulks: Array) -> Array:
    """The first two are (n, q, k, d), and the two moduli (n, q) include the weights."""
    count, points, nodes, dimension = gradients.shape
    size = nodes * dimension
    result, flat = np.empty((count, size, size)), gradients.reshape(count, points, size)
    swellings = divergences.reshape(count, points, size)
    sheared, squeezed = np.empty((size, size)), np.empty((size, size))
    for item in range(count):
        for row in range(size):
            for column in range(size):
                sheared[row, column] = squeezed[row, column] = 0.0
            for point in range(points):
                shear = shears[item, point] * flat[item, point, row]
                bulk = bulks[item, point] * swellings[item, point, row]
                for column in range(size):
                    sheared[row, column] += shear * flat[item, point, column]
                for column in range(size if bulk else 0):
                    squeezed[row, column] += bulk * swellings[item, point, column]
        for a in range(0, size, dimension):
            for b in range(0, size, dimension):
                trace = 0.0
                for i in range(dimension):
                    trace += sheared[a + i, b + i]
                    for j in range(dimension):
                        result[item, a + i, b + j] = sheared[a + j, b + i] + squeezed[a + i, b + j]
                for i in range(dimension):
                    result[item, a + i, b + i] += trace
    return result


class OfGradients(Term):
    """Only curved cells take the dearer rule. `extra` is the degree of any further factors."""

    def __init__(
        self,
        topology: Topology,
        element: Element,
        coefficient: Coefficient,
        *,
        on_ring: bool = False,
        extra: int = 0,
    ) -> None:
        super().__init__(coefficient)
        self._topology, self._on_ring = topology, on_ring
        degree = 2 * element.degree - 2 + 2 * max(coefficient.varies, on_ring) + extra
        if not topology.cell_type.is_simplex:  # There a gradient has the full degree.
            degree = max(degree, 2 * element.degree + 2 - topology.dimension + extra)
        straight = topology.with_straight_facets()
        rules = cell_rule(straight, degree), cell_rule(topology, degree + 2)
        self._rules = [(it, *element.tabulate(it.points[0])) for it in rules]

    @abstractmethod
    def integrate(self, at: Samples, basis: Basis, weighted: Array) -> Array:
        """`weighted` is the coefficient times the weights, of shape (n, q, components)."""

    def _by_rule(
        self, rule: Rule, values: Array, slopes: Array, cells: Array, field: Coefficient
    ) -> Array:
        inverses, determinants = (at := rule.at(cells)).jacobians()
        weights = np.abs(determinants) * rule.weights
        divergences = gradients = _mapped(slopes, np.array(inverses, order="C"))
        if self._on_ring:
            weights, divergences = weights * at.circumferences(), gradients.copy()
            divergences[..., 0] += values / at.coordinates()[0, ..., None]
        return self.integrate(
            at, Basis(values, gradients, divergences), field(at) * weights[..., None]
        )

    def on(self, items: Array, *, kept: bool = False) -> Callable[[Coefficient], Array]:
        def local_matrices(field: Coefficient) -> Array:
            result, topology = self._by_rule(*self._rules[0], items, field), self._topology
            if topology.curves is not None and (curved := topology.curve_rows[items] >= 0).any():
                result[curved] = self._by_rule(*self._rules[1], items[curved], field)
            return result

        return local_matrices


class Strain(OfGradients):
    """Its coefficient has μ and λ as its two components."""

    def integrate(self, at: Samples, basis: Basis, weighted: Array) -> Array:
        shears, bulks = np.moveaxis(weighted, 2, 0).copy()
        matrices = _strain_matrices(basis.gradients, basis.divergences, shears, bulks)
        if self._on_ring:
            hoops = (basis.divergences - basis.gradients)[..., 0]
            matrices[:, ::2, ::2] += (2 * shears[..., None] * hoops).swapaxes(1, 2) @ hoops
        return matrices


class Divergence(OfGradients):
    """∫ c q div v. Its rows are those of the `pressure`."""

    def __init__(
        self,
        topology: Topology,
        element: Element,
        pressure: Element,
        factor: Coefficient,
        *,
        on_ring: bool,
    ) -> None:
        super().__init__(topology, element, factor, on_ring=on_ring)
        self._pressure = pressure

    def integrate(self, at: Samples, basis: Basis, weighted: Array) -> Array:
        tests = (self._pressure.values(at.rule.points) * weighted).swapaxes(1, 2)
        return tests @ basis.divergences.reshape(*weighted.shape[:2], -1)


def divergence_load(
    space: Space, topology: Topology, field: Coefficient, *, on_ring: bool
) -> Array:
    """∫ c div v, of shape (nodes, d)."""
    constant = lagrange(topology.cell_type, 0)
    term = Divergence(topology, space.element, constant, field, on_ring=on_ring)
    chunks = map_chunks(lambda it: term.on(it)(field), len(topology.cells), _CELLS_A_CHUNK)
    local = np.concatenate(chunks).reshape(*space.cell_nodes.shape, -1).transpose(2, 0, 1)
    return np.column_stack([assemble_vector(space.cell_nodes, it, space.size) for it in local])


class NormalTrace(Integral):
    """∫ c q v·n on boundary facets, with q at the node of v. Its rows are the `pressure`'s."""

    def __init__(
        self, space: Space, pressure: Element, factor: Coefficient, half_facets: Array
    ) -> None:
        super().__init__(rule := data_rule(space, on_facets=True), factor, half_facets)
        self._tests = pressure.values(space.element.nodes).T[..., None]
        self._trials = space.element.values(rule.points).swapaxes(1, 2)

    def local_matrices(self, samples: Samples, coefficient: Array) -> Array:
        normals = samples.area_normals() * coefficient * self.rule.weights[:, None]
        flows = self._trials[samples.views] @ normals
        return (self._tests * flows[:, None]).reshape(len(samples), -1)

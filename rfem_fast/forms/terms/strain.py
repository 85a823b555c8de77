"""∫ 2μ ε(u) : ε(v) + λ div u div v, and −∫ q div v, on d copies of a scalar space."""

from abc import abstractmethod
from collections.abc import Callable

import numpy as np

from ..._kernels import Array, vector_kernel
from ...mesh.topology import Topology
from ...spaces.element import Element
from ...spaces.quadrature.sampling import Rule, Samples, cell_rule
from ..coefficients import Coefficient
from ..form import Term
from ..formulas import Formula, stacked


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
def _strain_matrices(gradients: Array, shears: Array, bulks: Array) -> Array:
    """`gradients` is (n, q, k, d), and the two moduli (n, q) include the weights."""
    count, points, nodes, dimension = gradients.shape
    size = nodes * dimension
    result, flat = np.empty((count, size, size)), gradients.reshape(count, points, size)
    sheared, squeezed = np.empty((size, size)), np.empty((size, size))
    for item in range(count):
        for row in range(size):
            for column in range(size):
                sheared[row, column] = squeezed[row, column] = 0.0
            for point in range(points):
                shear = shears[item, point] * flat[item, point, row]
                bulk = bulks[item, point] * flat[item, point, row]
                for column in range(size):
                    sheared[row, column] += shear * flat[item, point, column]
                for column in range(size if bulk else 0):
                    squeezed[row, column] += bulk * flat[item, point, column]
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


class _OfGradients(Term):
    """Only curved cells take the dearer rule."""

    def __init__(self, topology: Topology, element: Element, coefficient: Coefficient) -> None:
        super().__init__(coefficient)
        self._topology, degree = topology, 2 * element.degree - 2 + 2 * coefficient.varies
        straight = topology.with_straight_facets()
        rules = cell_rule(straight, degree), cell_rule(topology, degree + 2)
        self._rules = [(it, np.array(element.tabulate(it.points)[1][0], order="C")) for it in rules]

    @abstractmethod
    def _integrate(self, at: Samples, gradients: Array, weighted: Array) -> Array:
        """`weighted` is the coefficient times the weights, of shape (n, q, components)."""

    def _by_rule(self, rule: Rule, table: Array, cells: Array, field: Coefficient) -> Array:
        inverses, determinants = (at := rule.at(cells)).jacobians()
        weighted = field(at) * (np.abs(determinants) * rule.weights)[..., None]
        return self._integrate(at, _mapped(table, np.array(inverses, order="C")), weighted)

    def on(self, items: Array, *, kept: bool = False) -> Callable[[Coefficient], Array]:
        def local_matrices(field: Coefficient) -> Array:
            result, topology = self._by_rule(*self._rules[0], items, field), self._topology
            if topology.curves is not None and (curved := topology.curve_rows[items] >= 0).any():
                result[curved] = self._by_rule(*self._rules[1], items[curved], field)
            return result

        return local_matrices


class Strain(_OfGradients):
    def __init__(
        self, topology: Topology, element: Element, shear: Coefficient, bulk: Coefficient
    ) -> None:
        super().__init__(topology, element, stacked(shear, bulk))

    def _integrate(self, at: Samples, gradients: Array, weighted: Array) -> Array:
        return _strain_matrices(gradients, *np.moveaxis(weighted, 2, 0).copy())


class NegativeDivergence(_OfGradients):
    """Its rows are those of the `pressure`."""

    def __init__(self, topology: Topology, element: Element, pressure: Element) -> None:
        super().__init__(topology, element, Formula(lambda _: -np.ones((1, 1, 1))))
        self._pressure = pressure

    def _integrate(self, at: Samples, gradients: Array, weighted: Array) -> Array:
        tests = (self._pressure.values(at.rule.points) * weighted).swapaxes(1, 2)
        return tests @ gradients.reshape(*weighted.shape[:2], -1)

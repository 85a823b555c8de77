"""∫ 2μ ε(u) : ε(v) + λ div u div v, and −∫ q div v, on d copies of a scalar space."""

from collections.abc import Callable

import numpy as np

from ..._kernels import Array, vector_kernel
from ...mesh.topology import Topology
from ...spaces.element import Element
from ...spaces.quadrature.sampling import Samples, cell_rule
from ..coefficients import Field

LocalMatrices = Callable[[Array], Array]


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


def _by_cell(
    topology: Topology,
    element: Element,
    varies: bool,
    integrate: Callable[[Samples, Array, Array], Array],
) -> LocalMatrices:
    """`integrate` gets the gradients and the weights. Only curved cells take the dearer rule."""
    degree = 2 * element.degree - 2 + 2 * varies
    rules = cell_rule(topology.with_straight_facets(), degree), cell_rule(topology, degree + 2)
    tables = [np.array(element.tabulate(rule.points)[1][0], order="C") for rule in rules]

    def on(kind: int, cells: Array) -> Array:
        inverses, determinants = (at := rules[kind].at(cells)).jacobians()
        gradients = _mapped(tables[kind], np.array(inverses, order="C"))
        return integrate(at, gradients, np.abs(determinants) * at.rule.weights)

    def local_matrices(cells: Array) -> Array:
        result = on(0, cells)
        if topology.curves is not None and (curved := topology.curve_rows[cells] >= 0).any():
            result[curved] = on(1, cells[curved])
        return result

    return local_matrices


def strain_matrices(
    topology: Topology, element: Element, shear: Field, bulk: Field
) -> LocalMatrices:
    def integrate(at: Samples, gradients: Array, weights: Array) -> Array:
        return _strain_matrices(gradients, *(it(at)[..., 0] * weights for it in (shear, bulk)))

    return _by_cell(topology, element, shear.varies, integrate)


def divergence_matrices(topology: Topology, element: Element, pressure: Element) -> LocalMatrices:
    def integrate(at: Samples, gradients: Array, weights: Array) -> Array:
        tests = -pressure.values(at.rule.points).swapaxes(1, 2) * weights[:, None]
        return tests @ gradients.reshape(*weights.shape, -1)

    return _by_cell(topology, element, False, integrate)

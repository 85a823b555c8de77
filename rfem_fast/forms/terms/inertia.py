"""The derivative of ∫ ρ (u·∇u + ½ u div u)·v, on d copies of a scalar space.

That is the form of Temam (1968). It makes no kinetic energy, even where div u is not quite zero.
"""

from collections.abc import Callable

import numpy as np

from ..._kernels import Array, vector_kernel
from ...spaces.quadrature.sampling import Samples
from ...spaces.space import Space
from ..coefficients import Coefficient
from .strain import Basis, OfGradients


@vector_kernel
def _jacobians(values: Array, gradients: Array, weights: Array, nodal: Array) -> Array:
    """`values` are (q, k), `gradients` (n, q, k, d), `weights` (n, q) and `nodal` (n, k, d)."""
    count, points, nodes, dimension = gradients.shape
    width = nodes * dimension
    result, rates = np.zeros((count, nodes, dimension * width)), np.empty(dimension * width)
    velocity, slopes = np.empty(dimension), np.empty((dimension, dimension))
    for item in range(count):
        for point in range(points):
            swelling = 0.0
            for i in range(dimension):
                speed = 0.0
                for node in range(nodes):
                    speed += values[point, node] * nodal[item, node, i]
                velocity[i] = speed
                for j in range(dimension):
                    slope = 0.0
                    for node in range(nodes):
                        slope += gradients[item, point, node, j] * nodal[item, node, i]
                    slopes[i, j] = slope
                swelling += slopes[i, i]
            for node in range(nodes):
                value = values[point, node]
                carried = swelling / 2 * value
                for j in range(dimension):
                    carried += velocity[j] * gradients[item, point, node, j]
                for i in range(dimension):
                    first = i * width + node * dimension
                    for j in range(dimension):
                        spread = velocity[i] / 2 * gradients[item, point, node, j]
                        rates[first + j] = value * slopes[i, j] + spread
                    rates[first + i] += carried
            for node in range(nodes):
                test = weights[item, point] * values[point, node]
                for entry in range(len(rates)):
                    result[item, node, entry] += test * rates[entry]
    return result


class Inertia(OfGradients):
    """About the `velocity` (nodes, d). The term is quadratic, so it is half of this times that."""

    def __init__(self, space: Space, density: Coefficient, velocity: Callable[[], Array]) -> None:
        extra = 3 if space.topology.cell_type.is_simplex else 1
        super().__init__(space.topology, space.element, density, extra=extra)
        self._cell_nodes, self._velocity = space.cell_nodes, velocity

    def integrate(self, at: Samples, basis: Basis, weighted: Array) -> Array:
        nodal = self._velocity().take(self._cell_nodes.take(at.cells, axis=0), axis=0)
        weights = np.ascontiguousarray(weighted[..., 0])
        return _jacobians(basis.values, basis.gradients, weights, nodal)

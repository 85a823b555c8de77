"""∫ A∇u·∇v."""

from collections.abc import Callable

import numpy as np

from ..._kernels import Array, inline_kernel, kernel
from ...spaces.element import Element, lagrange
from ...spaces.quadrature.sampling import Rule, Samples, cell_rule
from ...spaces.space import ConformingSpace, Space
from ...sparse.intrinsics import scratch
from ..coefficients import Coefficient
from ..form import Integral
from ..integrand import Integrand


def _integrand(rule: Rule, element: Element) -> Integrand:
    """One term for each entry in the lower triangle of the metric."""
    gradients = element.tabulate(rule.points)[1]
    terms = []
    for first, second in zip(*np.tril_indices(gradients.shape[-1]), strict=True):
        product = gradients[..., :, None, first] * gradients[..., None, :, second]
        terms.append(product if first == second else product + product.swapaxes(-1, -2))
    return Integrand(rule, np.stack(terms, axis=2))


@inline_kernel
def _isotropic_metric(
    inverses: Array, item: int, at: int, scale: float, result: Array, point: int
) -> None:
    a, b, c, d = (
        inverses[item, at, 0, 0],
        inverses[item, at, 0, 1],
        inverses[item, at, 1, 0],
        inverses[item, at, 1, 1],
    )
    e = f = 0.0
    if inverses.shape[2] == 3:
        e, f = inverses[item, at, 0, 2], inverses[item, at, 1, 2]
        g, h, i = inverses[item, at, 2, 0], inverses[item, at, 2, 1], inverses[item, at, 2, 2]
        result[item, point, 3] = scale * (g * a + h * b + i * e)
        result[item, point, 4] = scale * (g * c + h * d + i * f)
        result[item, point, 5] = scale * (g * g + h * h + i * i)
    result[item, point, 0] = scale * (a * a + b * b + e * e)
    result[item, point, 1] = scale * (c * a + d * b + f * e)
    result[item, point, 2] = scale * (c * c + d * d + f * f)


@kernel
def _metric(inverses: Array, determinants: Array, diffusion: Array) -> Array:
    """The lower triangle of |det J| · J⁻¹ A J⁻ᵀ: shape (n, q, terms)."""
    count, dimension = len(inverses), inverses.shape[2]
    points = max(inverses.shape[1], diffusion.shape[1])
    result = np.empty((count, points, dimension * (dimension + 1) // 2))
    for item in range(count):
        source = min(item, len(diffusion) - 1)
        for point in range(points):
            at, sampled = min(point, inverses.shape[1] - 1), min(point, diffusion.shape[1] - 1)
            if diffusion.shape[2] == 1:  # The usual case, written out.
                scale = diffusion[source, sampled, 0] * abs(determinants[item, at])
                _isotropic_metric(inverses, item, at, scale, result, point)
                continue
            tensor, size = diffusion[source, sampled], abs(determinants[item, at])
            for second in range(dimension):
                x, y = inverses[item, at, second, 0], inverses[item, at, second, 1]
                if dimension == 2:
                    a, b, c = tensor[0] * x + tensor[1] * y, tensor[2] * x + tensor[3] * y, 0.0
                else:
                    z = inverses[item, at, second, 2]
                    a = tensor[0] * x + tensor[1] * y + tensor[2] * z
                    b = tensor[3] * x + tensor[4] * y + tensor[5] * z
                    c = tensor[6] * x + tensor[7] * y + tensor[8] * z
                for first in range(second, dimension):
                    total = inverses[item, at, first, 0] * a + inverses[item, at, first, 1] * b
                    total += inverses[item, at, first, dimension - 1] * c
                    result[item, point, np.uint32(first * (first + 1) // 2 + second)] = total * size
    return result


@inline_kernel
def _edge(points: Array, cells: Array, cell: int, corner: int) -> tuple[float, float, float]:
    """From the first corner. In the plane its height is 0."""
    head, tail = np.uint32(cells[cell, corner]), np.uint32(cells[cell, 0])
    height = points[head, 2] - points[tail, 2] if points.shape[1] == 3 else 0.0
    return points[head, 0] - points[tail, 0], points[head, 1] - points[tail, 1], height


@kernel
def _linear_matrices(
    points: Array,
    cells: Array,
    corners: tuple[int, ...],
    chunk: Array,
    diffusion: Array,
    out: Array,
) -> None:
    """The commonest case in one pass: hat functions on simplices, and a scalar diffusion."""
    count, x, y, z = len(corners), scratch(), scratch(), scratch()
    for item in range(len(chunk)):
        cell = np.uint32(chunk[item])
        (ax, ay, az), (bx, by, bz) = _edge(points, cells, cell, 1), _edge(points, cells, cell, 2)
        cx, cy, cz = _edge(points, cells, cell, 3) if count == 4 else (0.0, 0.0, 1.0)
        # The gradients, times the Jacobian's determinant.
        x[1], y[1], z[1] = by * cz - bz * cy, bz * cx - bx * cz, bx * cy - by * cx
        x[2], y[2], z[2] = cy * az - cz * ay, cz * ax - cx * az, cx * ay - cy * ax
        x[3], y[3], z[3] = ay * bz - az * by, az * bx - ax * bz, ax * by - ay * bx
        x[0], y[0] = -(x[1] + x[2] + x[3]), -(y[1] + y[2] + y[3])
        z[0] = -(z[1] + z[2] + z[3]) if count == 4 else 0.0
        size = abs(ax * x[1] + ay * y[1] + az * z[1]) * (6 if count == 4 else 2)
        scale = diffusion[np.uint32(min(item, len(diffusion) - 1))] / size
        for i in range(count):
            for j in range(count):
                out[item, i * count + j] = scale * (x[i] * x[j] + y[i] * y[j] + z[i] * z[j])


@kernel
def _scaled(unit: Array, factors: Array) -> Array:
    """Values (n, q or 1, k) for A = 1, times a scalar A of shape (n or 1, q or 1, 1)."""
    count, terms = len(unit), unit.shape[2]
    result = np.empty((count, max(unit.shape[1], factors.shape[1]), terms))
    for item in range(count):
        source = np.uint32(min(item, len(factors) - 1))
        for point in range(result.shape[1]):
            at = np.uint32(min(point, unit.shape[1] - 1))
            factor = factors[source, np.uint32(min(point, factors.shape[1] - 1)), 0]
            for term in range(terms):
                result[item, point, term] = factor * unit[item, at, term]
    return result


class Stiffness(Integral):
    vanishes_on_constants = True

    def __init__(self, space: Space, diffusion: Coefficient) -> None:
        topology = space.topology
        if isinstance(space, ConformingSpace) and space.element.degree == 1:
            # On a curved cell these functions hold no plane, which costs per cents in thin layers.
            topology = topology.with_straight_facets()
        super().__init__(cell_rule(topology, 2 * space.element.degree), diffusion)
        self._integrand = _integrand(self.rule, space.element)
        self._is_linear = space.element.degree == 1 and space.topology.cell_type.is_simplex
        self._has_hats = self._is_linear and space.element is lagrange(space.topology.cell_type, 1)
        self._shares = self.rule.weights / self.rule.weights.sum()

    def local_matrices(self, samples: Samples, coefficient: Array) -> Array:
        if samples.curved is not None:
            return self._integrand(samples, _metric(*samples.jacobians(), coefficient))
        coefficient, topology = self._reduced(coefficient), self.rule.topology
        if not self._has_hats or coefficient.shape[2] > 1:
            return self._integrand(samples, _metric(*samples.jacobians(), coefficient))
        corners, out = (0,) * topology.sides, np.empty((len(samples), topology.sides**2))
        mesh = (topology.points, topology.cells, corners)
        _linear_matrices(*mesh, samples.cells, coefficient.flatten(), out)
        return out

    def prepared(self, samples: Samples) -> Callable[[Array], Array]:
        if samples.curved is not None:
            return super().prepared(samples)
        one = np.ones((1, 1, 1))
        if self._is_linear:
            # Small enough to keep whole. Another formula would round the assembly's zeros away.
            unit = self.local_matrices(samples, one).reshape(len(samples), 1, -1)
        else:
            unit = _metric(*samples.jacobians(), one)

        def local_matrices(coefficient: Array) -> Array:
            if coefficient.shape[2] > 1:
                return self.local_matrices(samples, coefficient)
            scaled = _scaled(unit, self._reduced(coefficient))
            return scaled[:, 0] if self._is_linear else self._integrand(samples, scaled)

        return local_matrices

    def _reduced(self, coefficient: Array) -> Array:
        """Where gradients are constant, only the coefficient's mean counts."""
        if not self._is_linear or coefficient.shape[1] == 1:
            return coefficient
        return np.einsum("nqc,q->nc", coefficient, self._shares).reshape(len(coefficient), 1, -1)

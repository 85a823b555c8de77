"""The element loops: local stiffness, mass and load.

Each integral is a contraction of factors that belong to the cell (geometry and coefficient)
with a table that belongs to the reference element. One kernel thus serves every degree, cell
type and dimension, on cells and on facets.
"""

import numpy as np

from .._kernels import Array, inline_kernel, kernel, vector_kernel
from ..spaces.element import Element
from ..spaces.sampling import Rule, Samples


@vector_kernel
def contract(factors: Array, views: Array, table: Array) -> Array:
    """Three terms at a time, which cuts the passes over a result that is often short."""
    terms = factors.shape[1]
    result = np.zeros((len(factors), table.shape[2]))
    for item in range(len(factors)):
        view = np.uint32(views[item])
        for term in range(0, terms - 2, 3):
            a, b, c = np.uint32(term), np.uint32(term + 1), np.uint32(term + 2)
            first, second, third = factors[item, a], factors[item, b], factors[item, c]
            for entry in range(table.shape[2]):
                total = first * table[view, a, entry] + second * table[view, b, entry]
                result[item, entry] += total + third * table[view, c, entry]
        for term in range(terms - terms % 3, terms):
            a = np.uint32(term)
            for entry in range(table.shape[2]):
                result[item, entry] += factors[item, a] * table[view, a, entry]
    return result


class Integrand:
    """A table (views, q, terms, ...) of products of basis functions at a rule's points."""

    def __init__(self, rule: Rule, table: Array) -> None:
        weighted = table.reshape(*table.shape[:3], -1) * rule.weights[:, None, None]
        weighted = np.broadcast_to(weighted, (len(rule.points), *weighted.shape[1:]))
        self._by_point = np.array(weighted.reshape(len(weighted), -1, weighted.shape[3]), order="C")
        self._summed = np.ascontiguousarray(weighted.sum(axis=1))
        # Integrals that vanish exactly should leave no entry in the matrix.
        self._summed[np.abs(self._summed) < 1e-14 * np.abs(self._summed).max(initial=0)] = 0

    def __call__(self, samples: Samples, factors: Array) -> Array:
        """Local matrices or vectors, flattened, for factors (n, q or 1, terms)."""
        table = self._summed if factors.shape[1] == 1 else self._by_point
        flat = np.ascontiguousarray(factors).reshape(len(samples), -1)
        return contract(flat, samples.views, table)

    def weighted(self, samples: Samples, coefficient: Array) -> Array:
        """The integrals of the table times a scalar coefficient (n or 1, q or 1, 1)."""
        return self(samples, samples.scales()[..., None] * coefficient)


def load_integrand(rule: Rule, element: Element) -> Integrand:
    return Integrand(rule, element.tabulate(rule.points)[0][:, :, None])


def mass_integrand(rule: Rule, element: Element) -> Integrand:
    values = element.tabulate(rule.points)[0]
    return Integrand(rule, np.einsum("vqi,vqj->vqij", values, values)[:, :, None])


def stiffness_integrand(rule: Rule, element: Element) -> Integrand:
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
def metric(inverses: Array, determinants: Array, diffusion: Array) -> Array:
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
            term = np.uint64(0)
            for first in range(dimension):
                for second in range(first + 1):
                    total = 0.0
                    for row in range(dimension):
                        flux = 0.0
                        for column in range(dimension):
                            entry = diffusion[source, sampled, row * dimension + column]
                            flux += entry * inverses[item, at, second, column]
                        total += inverses[item, at, first, row] * flux
                    result[item, point, term] = total * abs(determinants[item, at])
                    term += np.uint64(1)
    return result

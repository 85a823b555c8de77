"""The element loops: local stiffness, mass and load.

Each integral is a contraction of factors that belong to the cell (geometry and coefficient)
with a table that belongs to the reference element. One kernel thus serves every degree, cell
type and dimension, on cells and on facets.
"""

import numpy as np

from .._kernels import Array, kernel, vector_kernel
from ..spaces.element import Element
from ..spaces.sampling import Rule, Samples


@vector_kernel
def contract(factors: Array, views: Array, table: Array) -> Array:
    result = np.zeros((len(factors), table.shape[2]))
    for item in range(len(factors)):
        view = np.uint32(views[item])
        for term in range(factors.shape[1]):
            factor = factors[item, term]
            for entry in range(table.shape[2]):
                result[item, entry] += factor * table[view, term, entry]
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
            term = np.uint64(0)
            for first in range(dimension):
                for second in range(first + 1):
                    total = 0.0
                    for row in range(dimension):
                        if diffusion.shape[2] == 1:
                            flux = diffusion[source, sampled, 0] * inverses[item, at, second, row]
                        else:
                            flux = 0.0
                            for column in range(dimension):
                                entry = diffusion[source, sampled, row * dimension + column]
                                flux += entry * inverses[item, at, second, column]
                        total += inverses[item, at, first, row] * flux
                    result[item, point, term] = total * abs(determinants[item, at])
                    term += np.uint64(1)
    return result

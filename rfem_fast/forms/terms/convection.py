"""∫ (w·∇u) v, the same integrated by parts, and the boundary term that lies between the two."""

import numpy as np

from ..._kernels import Array, kernel
from ...spaces.quadrature.sampling import Rule, Samples, cell_rule, facet_rule
from ...spaces.space import Space
from ..coefficients import Coefficient
from ..form import Integral
from ..integrand import Integrand
from .mass import mass_integrand


@kernel
def reference_velocities(inverses: Array, determinants: Array, velocities: Array) -> Array:
    """|det J| · J⁻¹ w: shape (n, q, d)."""
    count, dimension = len(inverses), inverses.shape[2]
    result = np.empty((count, max(inverses.shape[1], velocities.shape[1]), dimension))
    for item in range(count):
        source = min(item, len(velocities) - 1)
        for point in range(result.shape[1]):
            at, sampled = min(point, inverses.shape[1] - 1), min(point, velocities.shape[1] - 1)
            for along in range(dimension):
                total = 0.0
                for axis in range(dimension):
                    total += inverses[item, at, along, axis] * velocities[source, sampled, axis]
                result[item, point, along] = total * abs(determinants[item, at])
    return result


def normal_flows(samples: Samples, vectors: Array) -> Array:
    """w·n times the surface element, for sampled velocities: shape (n, q or 1)."""
    return (vectors * samples.area_normals()).sum(axis=2)


class Convection(Integral):
    """∫ (w·∇u) v, or if `conservative`, −∫ u (w·∇v)."""

    def __init__(
        self,
        space: Space,
        velocity: Coefficient,
        *,
        conservative: bool = False,
        rule: Rule | None = None,
    ) -> None:
        degree = 2 * space.element.degree + velocity.varies
        super().__init__(rule or cell_rule(space.topology, degree), velocity)
        self.vanishes_on_constants = not conservative
        values, gradients = space.element.tabulate(self.rule.points)
        table = np.einsum("vqi,vqja->vqaij", values, gradients)
        self._integrand = Integrand(self.rule, -table.swapaxes(3, 4) if conservative else table)

    def local_matrices(self, samples: Samples, coefficient: Array) -> Array:
        return self._integrand(samples, reference_velocities(*samples.jacobians(), coefficient))


class BoundaryFlow(Integral):
    """± ∫ (w·n) u v over boundary facets. The rule is the one that measures what is advected."""

    def __init__(
        self, space: Space, velocity: Coefficient, half_facets: Array, sign: float
    ) -> None:
        super().__init__(
            facet_rule(space.topology, 2 * space.element.degree + 2), velocity, half_facets
        )
        self._integrand, self._sign = mass_integrand(self.rule, space.element), sign

    def local_matrices(self, samples: Samples, coefficient: Array) -> Array:
        return self._integrand(samples, self._sign * normal_flows(samples, coefficient)[..., None])


class StreamlineDiffusion(Integral):
    """∫ τ (w·∇u)(w·∇v), after Brooks and Hughes (1982). It only serves preconditioners.

    τ is a share of the time that the flow takes to cross the cell.
    """

    vanishes_on_constants = True

    def __init__(self, space: Space, velocity: Coefficient, share: float) -> None:
        is_constant = space.element.degree == 1 and space.topology.cell_type.is_simplex
        super().__init__(
            cell_rule(space.topology, 1 if is_constant else 2 * space.element.degree - 2), velocity
        )
        gradients = space.element.tabulate(self.rule.points)[1]
        table = np.einsum("vqia,vqjb->vqabij", gradients, gradients) * share / space.element.degree
        self._integrand = Integrand(
            self.rule, table.reshape(*table.shape[:2], -1, *table.shape[4:])
        )

    def local_matrices(self, samples: Samples, coefficient: Array) -> Array:
        vectors = reference_velocities(*samples.jacobians(), coefficient)
        sizes = np.maximum(np.sqrt(np.einsum("nqa,nqa->nq", vectors, vectors)), 1e-300)
        return self._integrand(
            samples, np.einsum("nqa,nqb->nqab", vectors, vectors / sizes[..., None])
        )

"""Upwinding on the broken space: −∫ (w·n)(u⁺ − u⁻) v⁺ over the points where w·n < 0.

On a Dirichlet facet u⁻ is the data; on any other part of the boundary it is u⁺, so the term drops
out. The conservative form has ∫ (w·n) u⁺ (v⁺ − v⁻) between cells, over the points where w·n > 0. So
what leaves one cell enters the next, also where w·n jumps.

It is that of Reed and Hill (1973).
"""

import numpy as np
from scipy.sparse import csr_array

from ..._kernels import Array, kernel
from ...mesh.domain import Domain
from ...spaces.evaluation import Evaluator
from ...spaces.quadrature.sampling import Samples, facet_quadrature, facet_rule
from ...spaces.space import Space
from ...sparse.triplets import assemble_matrix, assemble_vector
from ..coefficients import Coefficient
from ..dirichlet import Dirichlet
from ..integrand import Integrand
from .convection import normal_flows


@kernel
def _inflow(normals: Array, velocities: Array) -> Array:
    """max(−w·n, 0) times the surface element. Flow along a facet, up to rounding, gives zero."""
    result = np.empty((len(normals), max(normals.shape[1], velocities.shape[1]), 1))
    for item in range(len(normals)):
        source = min(item, len(velocities) - 1)
        for point in range(result.shape[1]):
            at, sampled = min(point, normals.shape[1] - 1), min(point, velocities.shape[1] - 1)
            total = size = 0.0
            for axis in range(normals.shape[2]):
                term = normals[item, at, axis] * velocities[source, sampled, axis]
                total -= term
                size += abs(term)
            result[item, point, 0] = total if total > 1e-11 * size else 0.0
    return result


def inflow_weights(samples: Samples, velocity: Coefficient) -> Array:
    return _inflow(samples.area_normals(), velocity(samples))


class Upwinding:
    """The matrix and load on the fine broken space."""

    def __init__(
        self,
        space: Space,
        domain: Domain,
        dirichlet: Dirichlet,
        velocity: Coefficient,
        conservative: bool,
    ) -> None:
        self._space, self._domain, self._conservative = space, domain, conservative
        self._dirichlet, self._velocity = dirichlet, velocity
        topology, trace = space.topology, space.element.trace
        is_warped = topology.curves is not None or not topology.cell_type.side.is_simplex
        degree = 2 * trace.degree + 2 * (velocity.varies or is_warped)
        self.rule = facet_rule(topology, degree)
        values = trace.tabulate(facet_quadrature(topology, degree)[0])[0]
        table = np.einsum("qi,qj->qij", values, np.hstack([values, -values]))
        table = table.swapaxes(1, 2) if conservative else table
        self._integrand = Integrand(self.rule, table[None, :, None])

    def _weights(self, samples: Samples) -> Array:
        return inflow_weights(samples, self._velocity)

    def local_matrices(self, samples: Samples, is_reversed: Array | None = None) -> Array:
        """Flat ones of half-facets, from the traces of the cell and of the one beyond it."""
        normals = samples.area_normals()
        if is_reversed is not None:
            normals[is_reversed] *= -1
        return self._integrand(samples, _inflow(normals, self._velocity(samples)))

    def matrix(self) -> csr_array:
        space, topology = self._space, self._space.topology
        inner = self._domain.interior_walls()
        half_facets = np.concatenate([inner, topology.partners[inner], self._dirichlet.half_facets])
        rows = space.facet_nodes(half_facets)
        columns = np.hstack([rows, np.full_like(rows, -1)])
        columns[: 2 * len(inner), rows.shape[1] :] = np.roll(
            rows[: 2 * len(inner)], len(inner), axis=0
        )

        def local_matrices(chunk: Array) -> Array:
            is_reversed = chunk < 2 * len(inner) if self._conservative else None
            return self.local_matrices(self.rule.at(half_facets.take(chunk)), is_reversed)

        if self._conservative:
            rows, columns = columns, rows
        return assemble_matrix(rows, columns, local_matrices, (space.size,) * 2)

    def dissipation(self, values: Array) -> float:
        """½ ∫ |w·n| [u]² over interior and Dirichlet facets: the energy of unresolved layers."""
        dirichlet, topology, rule = self._dirichlet, self._space.topology, self.rule
        function = Evaluator(self._space, values, rule)

        def energy(samples: Samples, jumps: Array) -> float:
            flows = normal_flows(samples, self._velocity(samples))
            return np.einsum("nq,nq,q->", np.abs(flows), jumps**2, rule.weights) / 2

        def between_cells(samples: Samples) -> float:
            beyond = rule.at(topology.partners.take(samples.items))
            return energy(samples, function.values(samples) - function.values(beyond))

        total = sum(rule.map(between_cells, self._domain.interior_walls()))
        if len(dirichlet.half_facets):
            constrained = rule.at(dirichlet.half_facets)
            total += energy(constrained, function.values(constrained) - dirichlet.data(rule))
        return total

    def load(self) -> Array:
        space, half_facets = self._space, self._dirichlet.half_facets
        degree = 2 * space.element.degree + 2
        # Where w·n varies this is the matrix's rule, so both see the same inflow points.
        rule = facet_rule(space.topology, degree)
        values = space.element.trace.tabulate(facet_quadrature(space.topology, degree)[0])[0]
        if len(half_facets) == 0:
            return np.zeros(space.size)
        weights = rule.collect(lambda at: self._weights(at)[..., 0] * rule.weights, half_facets)
        loads = np.einsum("nq,qk->nk", weights * self._dirichlet.data(rule), values)
        return assemble_vector(space.facet_nodes(half_facets), loads, space.size)

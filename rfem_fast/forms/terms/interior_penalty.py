"""The stabilisation that turns R-FEM without recovery into the interior penalty method:

∫ σ [u]·[v] − {A∇u}·[v] − θ {A∇v}·[u] over interior and Dirichlet facets.
"""

from collections.abc import Callable

import numpy as np
from scipy.sparse import csr_array

from ..._kernels import Array, kernel, map_chunks, vector_kernel
from ...mesh.domain import Domain
from ...mesh.topology import CHUNK_POINTS, Topology
from ...spaces.quadrature.sampling import Rule, Samples, cell_rule, facet_rule
from ...spaces.space import Space
from ...sparse.triplets import assemble_matrix, assemble_vector
from ..coefficients import Coefficient, apply_diffusion
from ..dirichlet import Dirichlet
from ..formulas import Axisymmetric
from ..penalty import Penalty
from .points import Pins

# A point is held by so many times the penalty on its facets. More would cost its flux digits.
_PIN_STRENGTH = 1e6


@kernel
def _conormal_derivatives(
    gradients: Array, views: Array, inverses: Array, conormals: Array
) -> Array:
    """∇φ·An of each basis function: shape (n, q, k)."""
    _, points, size, dimension = gradients.shape
    result = np.zeros((len(views), points, size))
    for item in range(len(views)):
        for point in range(points):
            at, sampled = min(point, inverses.shape[1] - 1), min(point, conormals.shape[1] - 1)
            for along in range(dimension):
                factor = 0.0
                for axis in range(dimension):
                    factor += inverses[item, at, along, axis] * conormals[item, sampled, axis]
                for node in range(size):
                    result[item, point, node] += factor * gradients[views[item], point, node, along]
    return result


@vector_kernel
def _facet_matrices(jumps: Array, means: Array, penalties: Array, theta: float) -> Array:
    count, points, size = jumps.shape
    result = np.zeros((count, size, size))
    for item in range(count):
        for point in range(points):
            for test in range(size):
                jump = jumps[item, point, test]
                factor = penalties[item, point] * jump - theta * means[item, point, test]
                for trial in range(size):
                    term = factor * jumps[item, point, trial] - jump * means[item, point, trial]
                    result[item, test, trial] += term
    return result


class CoercivePenalty(Penalty):
    """`margin` times the σ that the trace inequality on each facet's cells proves to be enough."""

    def __init__(
        self, domain: Domain, diffusion: Coefficient, degree: int, margin: float = 2.0
    ) -> None:
        super().__init__(domain.fine, diffusion, 1.0, -1, 1.0)
        topology = domain.topology
        cell_type = topology.cell_type
        if cell_type.is_simplex:
            constant = (
                topology.sides * degree * (degree + topology.dimension - 1) / topology.dimension
            )
        else:  # Opposite facets share one inequality.
            constant = topology.dimension * (degree + 1) ** 2
        volumes = topology.volumes
        if not topology.is_affine:  # The least Jacobian counts.
            rule = cell_rule(topology, 2 * degree)
            volumes = cell_type.measure * rule.collect(lambda at: at.scales().min(axis=1))
        self._bounds = (
            margin * constant * self.strengths * _variation(topology, diffusion) / volumes
        )
        self._rule = facet_rule(topology, 0)

    def on_facets(self, half_facets: Array) -> Array:
        topology, partners = self._topology, self._topology.partners[half_facets]
        own = self._bounds[half_facets // topology.sides]
        other = self._bounds[partners // topology.sides]
        return self._rule.at(half_facets).measures() * np.where(
            partners < 0, own, (own + other) / 4
        )


def _variation(topology: Topology, diffusion: Coefficient) -> Array | float:
    """The ratio of the largest to the least diffusion within each cell."""
    if not diffusion.varies:
        return 1.0
    points = np.vstack([inner := cell_rule(topology, 4).points[0], topology.cell_type.corners])
    # The weight of a ring vanishes at the corners on the axis, but no gradient can hide there.
    lows = len(inner if isinstance(diffusion, Axisymmetric) else points)

    def ratios(samples: Samples) -> Array:
        sizes = np.abs(diffusion(samples)).max(axis=2)
        least = np.where(sizes > 0, sizes, np.inf)[:, :lows].min(axis=1)
        return np.maximum(sizes.max(axis=1) / least, 1)

    return Rule(topology, points[None], np.ones(len(points)), False).just_inside().collect(ratios)


class Traces:
    """What the terms on a facet need of a cell's basis, at the points of `rule`."""

    def __init__(
        self, space: Space, diffusion: Coefficient, penalty: Penalty, data_vary: bool
    ) -> None:
        self._diffusion, self._penalty = diffusion, penalty
        degree = 2 * space.element.degree + 2 * (diffusion.varies or data_vary)
        self.rule = facet_rule(space.topology, degree)
        self._inside = self.rule.just_inside()
        self._values, self._gradients = space.element.tabulate(self.rule.points)
        self._values[np.abs(self._values) < 1e-13] = 0

    def __call__(self, half_facets: Array) -> tuple[Array, Array, Array]:
        """Basis values, their weighted outward fluxes, and the weighted penalty."""
        samples = self.rule.at(half_facets)
        conormals = apply_diffusion(
            self._diffusion(self._inside.at(half_facets)), samples.area_normals()
        )
        fluxes = _conormal_derivatives(
            self._gradients, samples.views, samples.jacobians()[0], np.ascontiguousarray(conormals)
        )
        penalties = samples.weights() * self._penalty.on_facets(half_facets)[:, None]
        return self._values[samples.views], fluxes * self.rule.weights[:, None], penalties


class InteriorPenaltyTerms:
    """On the fine broken space, over the facets between the mesh's cells."""

    def __init__(
        self,
        space: Space,
        domain: Domain,
        diffusion: Coefficient,
        dirichlet: Dirichlet,
        penalty: Penalty,
        theta: float,
    ) -> None:
        self._space, self._domain, self._half_facets = space, domain, dirichlet.half_facets
        self._penalty, self._theta = penalty, theta
        self._traces = Traces(space, diffusion, penalty, dirichlet.varies)
        self._rule = self._traces.rule
        self._dirichlet, self._pins = dirichlet, None
        self._points = [part for part in dirichlet.inner if part.corners is not None]
        if self._points:
            self._pins = self._pin_points()
        self.take_data()

    def _pin_points(self) -> Pins:
        """Each cell at a Dirichlet vertex gets a pin."""
        topology, space = self._space.topology, self._space
        constrained = np.concatenate([topology.cells[it.cells, it.corners] for it in self._points])
        point_of_class = np.full(len(topology.points), -1)
        point_of_class[topology.vertex_classes[constrained]] = np.arange(len(constrained))
        points = point_of_class[topology.vertex_classes][topology.cells]
        cells, corners = np.nonzero(points >= 0)
        self._point_of_pin = points[cells, corners]
        weights = self._penalty.conductances((cells * topology.sides).astype(np.int32))
        return Pins(space, cells, np.eye(len(space.element))[corners], _PIN_STRENGTH * weights)

    def take_data(self) -> None:
        self._data = self._dirichlet.data(self._rule)
        if self._points:
            values = np.concatenate([part.values(self._space) for part in self._points])
            self._pin_data = values[self._point_of_pin, 0]

    def matrix(self) -> csr_array:
        space, topology = self._space, self._space.topology
        inner, fixed = self._domain.interior_walls(), self._half_facets
        outer = topology.partners[inner]

        def between_cells(facets: Array) -> Array:
            values, fluxes, penalties = self._traces(inner[facets])
            other_values, other_fluxes, _ = self._traces(outer[facets])
            jumps = np.concatenate([values, -other_values], axis=2)
            means = np.concatenate([fluxes, -other_fluxes], axis=2) / 2
            return _facet_matrices(jumps, means, penalties, self._theta)

        def on_boundary(facets: Array) -> Array:
            return _facet_matrices(*self._traces(fixed[facets]), self._theta)

        shape = (space.size,) * 2
        pairs = np.hstack(
            [space.cell_nodes[half_facets // topology.sides] for half_facets in (inner, outer)]
        )
        singles = space.cell_nodes[fixed // topology.sides]
        interior = assemble_matrix(pairs, pairs, between_cells, shape)
        matrix = interior + assemble_matrix(singles, singles, on_boundary, shape)
        return matrix if self._pins is None else matrix + self._pins.matrix()

    def _on_dirichlet_facets(
        self, task: Callable[..., Array], width: tuple[int, ...], level: float
    ) -> Array:
        """The task gets the traces, the data less `level`, and the cells' nodes."""
        half_facets, topology = self._half_facets, self._space.topology

        def run(chunk: Array) -> Array:
            nodes = self._space.cell_nodes[half_facets[chunk] // topology.sides]
            return task(*self._traces(half_facets[chunk]), self._data[chunk] - level, nodes)

        chunks = map_chunks(run, len(half_facets), CHUNK_POINTS // len(self._rule.weights))
        return np.concatenate([np.empty((0, *width)), *chunks])

    def load(self, level: float) -> Array:
        def loads(values: Array, fluxes: Array, penalties: Array, data: Array, _: Array) -> Array:
            return np.einsum(
                "nq,nqk->nk", data, penalties[..., None] * values - self._theta * fluxes
            )

        space = self._space
        nodes = space.cell_nodes[self._half_facets // space.topology.sides]
        local = self._on_dirichlet_facets(loads, nodes.shape[1:], level)
        load = assemble_vector(nodes, local, space.size)
        return load if self._pins is None else load + self._pins.load(self._pin_data - level)

    def data_energy(self, level: float) -> float:
        """∫ σ (g − level)² over the Dirichlet facets."""

        def energy(_: Array, __: Array, penalties: Array, data: Array, ___: Array) -> Array:
            return (penalties * data**2).sum(axis=1)

        of_pins = 0.0 if self._pins is None else self._pins.energy(self._pin_data - level)
        return float(self._on_dirichlet_facets(energy, (), level).sum()) + of_pins

    def dirichlet_fluxes(self, solution: Array, level: float) -> Array:
        """The numerical flux A∇u·n − σ (u − g) by Dirichlet outlet, for u less `level`."""

        def flux(
            values: Array, fluxes: Array, penalties: Array, data: Array, nodes: Array
        ) -> Array:
            local = np.einsum("nqk,nk->n", fluxes - penalties[..., None] * values, solution[nodes])
            return local + (penalties * data).sum(axis=1)

        fluxes = self._dirichlet.by_outlet(self._on_dirichlet_facets(flux, (), level))
        if self._pins is not None:
            inner = self._dirichlet.inner
            is_point = np.repeat(
                [it.corners is not None for it in inner], [len(it.cells) for it in inner]
            )
            outlets = len(self._half_facets) + np.flatnonzero(is_point)[self._point_of_pin]
            np.add.at(fluxes, outlets, self._pins.forces(solution, self._pin_data - level))
        return fluxes

"""The unit-free penalty σ = c · 𝒜 / h · (h / L)^(p+1)."""

from collections.abc import Callable

import numpy as np

from .._kernels import Array
from ..mesh.domain import Domain
from ..mesh.geometry import facet_measures
from ..mesh.topology import Topology
from ..spaces.polynomials import sum_by
from ..spaces.quadrature.sampling import Samples, cell_rule
from .coefficients import Coefficient, as_tensors


def cell_means(
    topology: Topology, field: Coefficient, task: Callable[[Samples, Array], Array]
) -> Array:
    """One row for each cell, which `task` makes from the field's means (n or 1, components)."""

    def means(samples: Samples) -> Array:
        values = field(samples)
        if values.shape[1] == 1:
            return values[:, 0]
        weights = samples.weights()
        return np.einsum("nq,nqc->nc", weights / weights.sum(axis=1)[:, None], values)

    return cell_rule(topology, 4 if field.varies else 0).collect(lambda at: task(at, means(at)))


def diffusion_sizes(domain: Domain, diffusion: Coefficient) -> Array:
    """𝒜 on each fine cell: the largest eigenvalue of the mean diffusion tensor of its cell."""
    topology, polytopes, dimension = domain.topology, domain.polytopes, domain.dimension

    def largest(values: Array) -> Array:
        if values.shape[1] == 1:
            return values[:, 0]
        return np.linalg.eigvalsh(values.reshape(-1, dimension, dimension))[:, -1]

    if polytopes is None:
        return cell_means(
            topology, diffusion, lambda at, means: np.broadcast_to(largest(means), len(at))
        )
    integrals = cell_means(
        topology,
        diffusion,
        lambda at, means: as_tensors(means, dimension) * topology.volumes[at.cells, None],
    )
    return largest(sum_by(polytopes.of_cell, integrals) / polytopes.volumes[:, None])[
        polytopes.of_cell
    ]


class Penalty:
    """σ from the cell-wise 𝒜 and h. On a facet both are means over its one or two cells."""

    # Whether the robust method has met flat cells or several materials.
    is_uneven = False
    # Whether σ can far exceed what the cells beside a facet conduct.
    is_unbounded = True
    # The solver's D is at least this share of K. On the tiny cells of an adapted mesh the paper's
    # σ is far less, and D⁻¹ would blow rounding errors up.
    faintest = 1e-13

    def __init__(
        self, domain: Domain, diffusion: Coefficient, factor: float, power: float, length: float
    ) -> None:
        self._topology = domain.topology
        self.factor = factor
        self.power = power
        self.length = length
        self.strengths = diffusion_sizes(domain, diffusion)
        polytopes = domain.polytopes
        self.sizes = (
            domain.topology.diameters
            if polytopes is None
            else polytopes.diameters[polytopes.of_cell]
        )

    def cell_weights(self) -> Array | None:
        """The weight of each fine cell in the recovery, or None if all count alike."""
        return None

    def on_cells(self) -> Array:
        """σ̃ of the volume stabilisation."""
        return self._formula(self.strengths, self.sizes) / self.sizes

    def _formula(self, strength: Array, size: Array) -> Array:
        with np.errstate(over="ignore", under="ignore"):
            fading = (size / self.length) ** (self.power + 1)
        if not (
            self.factor * fading.min(initial=1) > 1e-100
            and self.factor * fading.max(initial=1) < 1e100
        ):
            raise ValueError(
                f"the penalty is out of the range of double precision with c = {self.factor:g}, "
                f"p = {self.power:g} and L = {self.length:g}"
            )
        return self.factor * strength / size * fading

    def on_facets(self, half_facets: Array) -> Array:
        return self._formula(*self.means(*self._topology.cells_beside(half_facets)))

    def conductances(self, half_facets: Array) -> Array:
        """σ |F|."""
        topology = self._topology
        measures = facet_measures(
            topology.points, topology.cells, topology.cell_type.facets, half_facets
        )
        return self.on_facets(half_facets) * measures

    def means(self, inner: Array, outer: Array) -> tuple[Array, Array]:
        """𝒜 and h between these cells."""
        strength = (self.strengths.take(inner) + self.strengths.take(outer)) / 2
        size = (self.sizes.take(inner) + self.sizes.take(outer)) / 2
        return strength, size

"""The unit-free penalty σ = c · 𝒜 / h · (h / L)^(p+1)."""

import numpy as np

from .._kernels import Array
from ..mesh.topology import Topology
from ..spaces.sampling import Samples, cell_rule, facet_rule
from .fields import Field


def domain_length(topology: Topology) -> float:
    """L = 2d · volume / boundary measure, which is 1 on the unit square and cube."""
    boundary = facet_rule(topology, 0).collect(Samples.measures, topology.boundary_slots).sum()
    return float(2 * topology.dimension * topology.volumes.sum() / boundary)


def diffusion_sizes(topology: Topology, diffusion: Field) -> Array:
    """𝒜: the largest eigenvalue of each cell's mean diffusion tensor."""
    rule = cell_rule(topology, 4 if diffusion.varies else 0)

    def largest(samples: Samples) -> Array:
        values = diffusion(samples)
        if values.shape[1] > 1:
            weights = samples.weights()
            values = np.einsum("nq,nqc->nc", weights / weights.sum(axis=1)[:, None], values)
        if values.shape[-1] > 1:
            values = np.linalg.eigvalsh(values.reshape(-1, *(topology.dimension,) * 2))[:, -1]
        return np.broadcast_to(values.ravel(), len(samples))

    return rule.collect(largest)


class Penalty:
    """σ from the cell-wise 𝒜 and h. On a facet both are means over its one or two cells."""

    def __init__(
        self, topology: Topology, diffusion: Field, factor: float, power: float, length: float
    ) -> None:
        self._topology, self.factor, self.power, self.length = topology, factor, power, length
        self.strengths = diffusion_sizes(topology, diffusion)
        self.sizes = topology.diameters

    def on_facets(self, slots: Array) -> Array:
        partners = self._topology.partners.take(slots)
        inner = slots // self._topology.sides
        outer = np.where(partners < 0, inner, partners // self._topology.sides)
        strength = (self.strengths.take(inner) + self.strengths.take(outer)) / 2
        size = (self.sizes.take(inner) + self.sizes.take(outer)) / 2
        return self.factor * strength / size * (size / self.length) ** (self.power + 1)

"""The lengths of a domain that make the penalty free of units."""

from typing import NamedTuple

import numpy as np

from .._kernels import Array
from ..mesh.domain import Domain
from ..mesh.topology import Topology
from ..spaces.quadrature.sampling import Samples, facet_rule


class Scales(NamedTuple):
    """L = 2d · volume / boundary measure, and X, the longest side of a box of the same spread.

    Both are 1 on the unit square and cube, and neither changes when the domain is turned.
    """

    length: float
    extent: float

    @classmethod
    def of(cls, domain: Domain) -> "Scales":
        topology, ranks, volume = domain.topology, domain.ranks, domain.measure
        half_facets = domain.in_own_cells(topology.boundary_half_facets)
        sums = ranks.gathered(
            _boundary_sums(topology, half_facets, ranks.gathered(topology.points[0])[0])
        )
        surface, moments = (np.sum(parts, axis=0) for parts in zip(*sums, strict=True))
        centre = moments[0, 1:] / volume
        spread = moments[1:, 1:] / volume - np.outer(centre, centre)
        extent = float(np.sqrt(12 * np.linalg.eigvalsh(spread)[-1]))
        return cls(2 * len(centre) * volume / float(surface), extent)


def _boundary_sums(topology: Topology, half_facets: Array, origin: Array) -> tuple[float, Array]:
    """These facets' measure, and their part of ∫ y yᵀ over the domain, for y = (1, x − origin)."""
    dimension = topology.dimension

    def integrate(samples: Samples) -> Array:
        x = samples.coordinates().transpose(1, 2, 0) - origin
        heights = (x * samples.area_normals()).sum(axis=2) * samples.rule.weights
        y = np.concatenate([np.ones((*x.shape[:2], 1)), x], axis=2).reshape(-1, dimension + 1)
        return np.einsum("na,nb->ab", y * heights.reshape(-1, 1), y)

    # The divergence theorem, for monomials of these degrees.
    degrees = np.minimum(np.arange(dimension + 1), 1)
    moments = sum(
        facet_rule(topology, 2).map(integrate, half_facets), np.zeros((dimension + 1,) * 2)
    )
    surface = facet_rule(topology, 0).collect(Samples.measures, half_facets).sum()
    return float(surface), moments / (dimension + degrees + degrees[:, None])

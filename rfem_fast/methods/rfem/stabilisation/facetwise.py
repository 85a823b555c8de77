"""The jumps on simplices, applied facet by facet and never formed."""

from typing import Any

import numpy as np

from ...._kernels import Array, map_chunks, run_ranges, vector_kernel
from ....forms.integrand import contract
from ....forms.penalty import Penalty
from ....mesh.topology import CHUNK_POINTS
from ....spaces.quadrature.sampling import facet_quadrature
from ....spaces.space import Space
from ....sparse.intrinsics import prefetch, scratch
from ....sparse.maps import Map, counted

# Most neighbours lie within so many cells along the curve.
_CELLS_AHEAD = np.uint64(1024)


@vector_kernel
def _apply_jumps(
    start: int,
    stop: int,
    half_facets: tuple[Array, Array],
    element: tuple[Array, Array],
    lengths: tuple[Any, Any, Any],
    x: Array,
    factor: float,
    base: Array,
    out: Array,
) -> None:
    """`beyond` lists the unknowns across each half-facet, or for constants its partner."""
    (beyond, weights), (own, mass) = half_facets, element
    sides, trace = np.uint64(len(lengths[0])), np.uint64(len(lengths[1]))
    width, jumps, totals = np.uint64(len(lengths[2])), scratch(), scratch()
    for cell in range(np.uint64(start), np.uint64(stop)):
        prefetch(x, (cell + _CELLS_AHEAD) * width)
        for node in range(width):
            totals[node] = -0.0
        for side in range(sides):
            half_facet = cell * sides + side
            # As unsigned, the -1 on the boundary is out of range.
            if width == 1:
                other = beyond[half_facet] // sides
                totals[0] += weights[half_facet] * (
                    x[cell] - x[other] if other < len(x) else x[cell]
                )
                continue
            for node in range(trace):
                other, mine = (
                    beyond[half_facet * trace + node],
                    x[cell * width + own[side * trace + node]],
                )
                jumps[node] = mine - x[other] if other < len(x) else mine
            for node in range(trace):
                total = -0.0
                for column in range(trace):
                    total += mass[node * trace + column] * jumps[column]
                totals[own[side * trace + node]] += weights[half_facet] * total
        for node in range(width):
            row = cell * width + node
            out[row] = base[row] + factor * totals[node] if len(base) else totals[node]


def _unknowns_beyond(space: Space, own: Array) -> Array:
    """Across each half-facet, the unknowns that meet the cell's `own` on that side, or -1."""
    topology, facet_nodes = space.topology, space.element.facet_nodes
    sides = np.arange(len(facet_nodes)) // (len(facet_nodes) // len(own))
    # Where each of the side's own nodes stands in each view.
    ranks = (own[sides][:, :, None] == facet_nodes[:, None, :]).argmax(axis=2)
    meeting = facet_nodes[:, ranks].reshape(-1, own.shape[1]).astype(np.int32)

    def across(half_facets: Array) -> Array:
        span = slice(half_facets[0], half_facets[-1] + 1)
        partners = topology.partners[span]
        pairs = len(facet_nodes) * topology.views.take(partners).astype(np.int32)
        found = meeting.take(pairs + topology.views[span], axis=0)
        found += (partners // topology.sides * len(space.element))[:, None]
        found[partners < 0] = -1
        return found

    return np.concatenate(map_chunks(across, len(topology.partners), 2 * CHUNK_POINTS))


class FacetwiseJumps(Map):
    """Each half-facet has the weight σ |F|, or 0 on a boundary facet that is not `dirichlet`."""

    def __init__(self, space: Space, penalty: Penalty, dirichlet: Array) -> None:
        self.size, element, topology = space.size, space.element, space.topology
        partners = topology.partners
        self._weights = weights = np.zeros(len(partners))

        def fill(half_facets: Array) -> None:
            half_facets = half_facets[partners[half_facets[0] : half_facets[-1] + 1] > half_facets]
            weights[half_facets] = weights[partners.take(half_facets)] = penalty.conductances(
                half_facets
            )

        map_chunks(fill, len(partners), 2 * CHUNK_POINTS)
        weights[dirichlet] = penalty.conductances(dirichlet)
        points, shares = facet_quadrature(topology, 2 * element.trace.degree)
        values = element.trace.tabulate(points)[0]
        mass = np.einsum("q,qi,qj->ij", shares / shares.sum(), values, values)
        own = element.facet_nodes[:: len(element.facet_nodes) // topology.sides]
        beyond = partners if len(element) == 1 else _unknowns_beyond(space, own)
        self._half_facets = (beyond.view(np.uint32).ravel(), weights)
        self._own, self._mass = own.astype(np.uint32), np.ascontiguousarray(mass)
        counts = (topology.sides, len(element.trace), len(element))
        self._lengths = tuple(counted(count, fixed=element.degree <= 1) for count in counts)

    def add_to(self, base: Array, factor: float, x: Array, out: Array) -> Array:
        element = (self._own.ravel(), self._mass.ravel())
        operands = (self._half_facets, element, self._lengths, x, factor, base, out)
        work = 2 * len(self._weights) * self._mass.size
        run_ranges(_apply_jumps, self.size // len(self._lengths[2]), *operands, work=work)
        return out

    def blocks(self) -> Array:
        """Those on the diagonal."""
        sides, width = len(self._own), len(self._lengths[2])
        on_sides = np.eye(width)[self._own]
        table = np.einsum("sia,ij,sjb->sab", on_sides, self._mass, on_sides).reshape(1, sides, -1)
        weights = self._weights.reshape(-1, sides)
        views = np.zeros(len(weights), dtype=np.int32)
        return contract(weights, views, np.ascontiguousarray(table)).reshape(-1, width, width)

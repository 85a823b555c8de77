"""The least change of the fluxes through facets that makes every cell balance."""

import numpy as np

from .._kernels import Array
from ..mesh.pieces.bodies import Bodies
from ..mesh.topology import Topology
from ..solvers.monitor import ConvergenceMonitor
from ..solvers.multigrid.conforming import ConformingSolver
from ..solvers.multigrid.cycle import multigrid_on
from ..spaces.quadrature.sampling import Samples, facet_rule
from ..spaces.vectors.function import VectorFunction
from ..sparse.components import paired_components
from ..sparse.matrix import Matrix
from ..sparse.pieces.maps import on_pieces
from ..sparse.products import add_diagonal
from ..sparse.triplets import assemble_matrix

_TOLERANCE, _MOST_ITERATIONS = 1e-11, 2000


def carry_away(
    topology: Topology, partners: Array, inner: Array, weights: Array, misses: Array
) -> Array:
    """Fluxes through `inner` half-facets that take each cell's miss, but for each body's sum."""
    links, pair = np.column_stack([inner, partners[inner]]) // topology.sides, np.eye(2) * 2 - 1
    bodies = Bodies(topology, paired_components(len(misses), partners))
    means = (bodies.sums(misses) / bodies.sums(topology.volumes))[bodies.of_cell]
    laplacian = assemble_matrix(
        links, links, lambda chunk: weights[chunk, None, None] * pair, (len(misses),) * 2
    )
    diagonal, anchors = laplacian.diagonal(), np.zeros(len(misses))
    firmest = bodies.first_cells(diagonal >= bodies.greatest(diagonal)[bodies.of_cell])
    anchors[firmest] = np.where(diagonal[firmest] > 0, diagonal[firmest], 1.0)
    laplacian = add_diagonal(laplacian, anchors)
    layout = topology.sharing.layout(np.arange(len(misses))[:, None], len(misses))
    monitor = ConvergenceMonitor("cg", _TOLERANCE, _MOST_ITERATIONS, quiet=True)
    with layout.ranks.aborting():
        matrix = on_pieces(Matrix(laplacian), layout)
        solver = ConformingSolver(matrix, multigrid_on(layout, laplacian))
        potentials = solver.invert(misses - means * topology.volumes, monitor)
    return weights * (potentials[links[:, 0]] - potentials[links[:, 1]])


def conserved_outflows(velocity: VectorFunction, walls: Array) -> Array:
    """What a velocity with no divergence carries through each half-facet but the `walls`."""
    topology = velocity.domain.topology
    is_linear = velocity.degree == 1  # Such a one balances on the straight cells.
    rule = facet_rule(topology.with_straight_facets() if is_linear else topology, velocity.degree)
    parts = [part.on(rule) for part in velocity.parts]

    def integrate(at: Samples) -> Array:
        vectors, normals = np.stack([part.values(at) for part in parts], axis=2), at.area_normals()
        weights = (normals**2).sum(axis=2).mean(axis=1) / topology.volumes[at.cells]
        return np.column_stack([(vectors * normals).sum(axis=2) @ rule.weights, weights])

    outflows, weights = rule.collect(integrate, np.arange(len(topology.partners), dtype=np.int32)).T
    outflows, inner = outflows.copy(), topology.interior_half_facets
    outer = topology.partners[inner]
    outflows[outer], outflows[walls] = -outflows[inner], 0
    misses = -outflows.reshape(-1, topology.sides).sum(axis=1)
    weights = np.minimum(weights[inner], weights[outer])
    outflows[inner] += carry_away(topology, topology.partners, inner, weights, misses)
    outflows[outer] = -outflows[inner]
    return topology.sharing.completed_rows(outflows.reshape(-1, topology.sides)).ravel()

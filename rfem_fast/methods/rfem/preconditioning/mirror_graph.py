"""The mirror graph, whose smooth vectors are the near-null vectors of E D⁻¹ Eᵀ.

For r = s − 1, nodal weights that are orthogonal to P_r on a simplex are fixed by their values on
any one facet. Weights that Eᵀ annihilates therefore agree at the nodes that are mirror images
across each facet. Such vectors oscillate on the mesh, but are constant on this graph.
"""

import numpy as np
from scipy.sparse import csr_array

from ...._kernels import Array, kernel
from ....solvers.recovered.gram import HIGHER_SHARES, LINEAR_SHARES
from ....spaces.constraints import Constraints
from ....spaces.element import Element
from ....sparse.products import add_diagonal
from ....sparse.triplets import assemble_matrix, assemble_vector


def _nodes_off_facets(element: Element) -> Array:
    """For each view, the nodes off the facet, in an order that both of its cells share."""
    cell_type = element.cell_type
    barycentric = cell_type.heights(element.nodes)
    barycentric = barycentric[barycentric[:, -1] > 1e-9]
    facets, symmetries, corners = cell_type.facet_views.shape
    opposite = np.repeat(np.arange(facets), symmetries)
    orders = np.column_stack([cell_type.facet_views.reshape(-1, corners), opposite])
    return element.nodes_at(barycentric @ cell_type.corners[orders])


@kernel
def _link_matrices(
    links: Array, inner: Array, partners: Array, cell_weights: Array, shares: Array
) -> Array:
    """A link weighs its share of the harmonic mean of its two cells' weights."""
    matrices = np.empty((len(links), 4))
    sides, each = np.uint32(len(partners) // len(cell_weights)), np.uint32(len(shares))
    for item in range(len(links)):
        half_facet = np.uint32(inner[np.uint32(links[item]) // each])
        own, other = (
            cell_weights[half_facet // sides],
            cell_weights[np.uint32(partners[half_facet]) // sides],
        )
        weight = 2 * shares[np.uint32(links[item]) % each] * own * (other / (own + other))
        matrices[item, 0] = matrices[item, 3] = weight
        matrices[item, 1] = matrices[item, 2] = -weight
    return matrices


def mirror_graph(target: Constraints, constrained: Array, cell_weights: Array) -> csr_array:
    """Its Laplacian on the free nodes, scaled to match G. It takes the cells on Dirichlet data."""
    space, topology, count = target.space, target.space.topology, len(target.free)
    table = _nodes_off_facets(space.element)
    of_vertex, of_other, of_constrained = (
        LINEAR_SHARES if space.element.degree == 1 else HIGHER_SHARES
    )
    shares = np.where(table[0] < topology.cells.shape[1], of_vertex, of_other)
    inner = topology.find_interior_half_facets()
    outer = topology.partners[inner]
    links = np.empty((len(inner) * table.shape[1], 2), dtype=np.int32)
    for end, half_facets in enumerate((inner, outer)):
        links[:, end] = space.gather(half_facets, table, target.cell_rows).ravel()

    def local_matrices(chunk: Array) -> Array:
        return _link_matrices(chunk, inner, topology.partners, cell_weights, shares)

    anchors = assemble_vector(
        target.cell_rows[constrained], of_constrained * cell_weights[constrained, None], count
    )
    return add_diagonal(assemble_matrix(links, links, local_matrices, (count, count)), anchors)

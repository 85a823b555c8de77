"""Part a mesh along interior facets, so that continuous functions may jump there."""

import numpy as np

from ..._kernels import Array
from ...sparse.components import components
from ..topology import Topology


def _corners_of(topology: Topology, half_facets: Array) -> Array:
    """Places in `cells.ravel()`. Two partners list them in the same order."""
    views = topology.cell_type.facet_views
    local = views.reshape(-1, views.shape[-1])[topology.views[half_facets]]
    return (half_facets // topology.sides)[:, None] * topology.cells.shape[1] + local


def parted_cells(topology: Topology, cuts: Array) -> tuple[Array, Array]:
    """The cells with a vertex of their own on each side of the cuts, and what each vertex copies.

    `cuts` are both half-facets of each facet. A vertex stays one where cells join around the cuts.
    """
    vertices, is_cut = topology.cells.ravel().copy(), np.zeros(len(topology.points), dtype=bool)
    is_cut[topology.half_facet_vertices(cuts)] = True
    places = np.flatnonzero(is_cut[vertices])
    cells = np.unique(places // topology.cells.shape[1])
    joints = np.setdiff1d(cells[:, None] * topology.sides + np.arange(topology.sides), cuts)
    joints = joints[topology.partners[joints] >= 0]
    own, other = (_corners_of(topology, it) for it in (joints, topology.partners[joints]))
    ends = (np.searchsorted(places, it[is_cut[vertices[own]]]) for it in (own, other))
    fans = components(len(places), *ends)

    originals = vertices[places[np.unique(fans, return_index=True)[1]]]
    is_copy = np.ones(len(originals), dtype=bool)
    is_copy[np.unique(originals, return_index=True)[1]] = False
    vertices[places] = np.where(is_copy, len(is_cut) + np.cumsum(is_copy) - 1, originals)[fans]
    return vertices.reshape(topology.cells.shape), originals[is_copy]

"""What the recovered preconditioner needs along interfaces between very different materials."""

import numpy as np
from scipy.sparse import coo_array, csr_array

from .._kernels import Array
from ..mesh.ordering import inverse_permutation
from ..mesh.topology import Topology
from ..spaces.space import ConformingSpace, Space
from .triplets import assemble_matrix

_HIGH_CONTRAST = 100.0


def _sides(topology: Topology, slots: Array) -> Array:
    return np.array([slots, topology.partners[slots]]) // topology.sides


def interface_slots(topology: Topology, strengths: Array) -> Array:
    slots = topology.interior_slots
    if strengths.max() < _HIGH_CONTRAST * strengths.min():
        return slots[:0]
    pairs = strengths[_sides(topology, slots)]
    return slots[pairs.max(axis=0) >= _HIGH_CONTRAST * pairs.min(axis=0)]


def _clusters(topology: Topology, strengths: Array) -> Array:
    """Number the groups of cells that large penalties tie together; -1 for all other cells."""
    from scipy.sparse.csgraph import connected_components

    pairs = _sides(topology, topology.interior_slots)
    ties = pairs[:, strengths[pairs].max(axis=0) >= _HIGH_CONTRAST * strengths.min()]
    graph = coo_array((np.ones(ties.shape[1]), tuple(ties)), shape=(len(strengths),) * 2)
    count, labels = connected_components(graph, directed=False)
    return inverse_permutation(np.flatnonzero(np.bincount(labels) > 1), count)[labels, None]


def _hats(broken: Space, strengths: Array) -> Array:
    """Number the nodes of degree r that lie between the materials; -1 for all others."""
    space = ConformingSpace(broken.topology, broken.element.degree)
    nodes, repeated = space.cell_nodes.ravel(), np.repeat(strengths, len(broken.element))
    highest, lowest = np.zeros(space.size), np.full(space.size, np.inf)
    np.maximum.at(highest, nodes, repeated)
    np.minimum.at(lowest, nodes, repeated)
    chosen = np.flatnonzero(highest >= _HIGH_CONTRAST * lowest)
    return inverse_permutation(chosen, space.size)[space.cell_nodes]


def interface_basis(broken: Space, strengths: Array) -> csr_array | None:
    """Functions with no jumps where the penalty is large.

    Where a good conductor is thin or juts out, the cells around it can cancel their recovery, so
    they cost almost no energy.
    """
    if len(interface_slots(broken.topology, strengths)) == 0:
        return None
    columns = (
        _hats(broken, strengths) if broken.element.degree else _clusters(broken.topology, strengths)
    )
    identity, shape = np.eye(len(broken.element)), (broken.size, columns.max() + 1)
    return assemble_matrix(broken.cell_nodes, columns, lambda _: identity, shape)

"""Terms that act at single points."""

import numpy as np
from scipy.sparse import csr_array

from ..._kernels import Array
from ...spaces.quadrature.sampling import Samples, facet_rule
from ...spaces.space import Space
from ...sparse.triplets import assemble_matrix, assemble_vector
from ..coefficients import Coefficient
from ..form import Integral


def point_load(space: Space, places: Samples, strengths: Array) -> Array:
    """Σ q v(p), for the samples of a `point_rule`."""
    basis = space.element.values(places.rule.points[places.items, 0])
    return assemble_vector(space.cell_nodes[places.cells], basis * strengths[:, None], space.size)


class Springs(Integral):
    """s u(p) v(p) at the first node of some cells.

    One spring makes the matrix of a floating body definite. If the loads balance it bears no
    force, and so changes the solution only by a constant.
    """

    def __init__(self, space: Space, cells: Array, strengths: Coefficient) -> None:
        half_facets = (cells * space.topology.sides).astype(np.int32)
        super().__init__(facet_rule(space.topology, 0), strengths, half_facets)
        self._size = len(space.element) ** 2

    def local_matrices(self, samples: Samples, coefficient: Array) -> Array:
        matrices = np.zeros((len(samples), self._size))
        matrices[:, 0] = coefficient[:, 0, 0]
        return matrices


class PointMass(Integral):
    """Σ c u(p) v(p), for the samples of a `point_rule`."""

    def __init__(self, space: Space, places: Samples, factor: Coefficient) -> None:
        super().__init__(places.rule, factor, places.items)
        self._cells, basis = places.cells, space.element.values(places.rule.points[:, 0])
        self._products = np.einsum("ni,nj->nij", basis, basis).reshape(len(basis), -1)

    def nodes_of_items(self, cell_nodes: Array) -> Array:
        return cell_nodes[self._cells]

    def local_matrices(self, samples: Samples, coefficient: Array) -> Array:
        return coefficient[:, 0] * self._products[samples.items]


class Pins:
    """Σ w (u(p) − g)² on a broken space. Each pin has a cell, and its basis functions at p."""

    def __init__(self, space: Space, cells: Array, basis: Array, weights: Array) -> None:
        self._nodes, self._size = space.cell_nodes[cells], space.size
        self._basis, self._weights = basis, weights

    def matrix(self) -> csr_array:
        local = np.einsum("n,ni,nj->nij", self._weights, self._basis, self._basis)
        return assemble_matrix(self._nodes, self._nodes, local.__getitem__, (self._size,) * 2)

    def load(self, data: Array) -> Array:
        loads = (self._weights * data)[:, None] * self._basis
        return assemble_vector(self._nodes, loads, self._size)

    def energy(self, data: Array) -> float:
        return float(self._weights @ data**2)

    def forces(self, values: Array, data: Array) -> Array:
        """What each pin feeds in."""
        return self._weights * (data - (values[self._nodes] * self._basis).sum(axis=1))

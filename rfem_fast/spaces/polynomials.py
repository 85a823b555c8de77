"""P_r in physical coordinates on boxes and polytopes.

On every fine cell such a polynomial is one of the cell's own Lagrange space. So this space is
a sparse embedding Z into the broken space of the fine cells, and all kernels work there.
"""

from typing import TypeAlias

import numpy as np
from scipy.sparse import csr_array

from .._kernels import Array, lazy
from ..mesh.cell_types import TETRA, TRIANGLE
from ..mesh.domain import Domain
from ..sparse.pieces.layout import Layout
from .element import lagrange
from .quadrature.sampling import Rule, Samples, cell_rule
from .space import BrokenSpace, Space


def sum_by(labels: Array, values: Array) -> Array:
    """Sum the rows of `values` that have the same label, for labels 0, 1, 2 and so on."""
    count = len(labels)
    summing = csr_array((np.ones(count), (labels, np.arange(count))))
    return (summing @ values.reshape(count, -1)).reshape(-1, *values.shape[1:])


class PolynomialSpace:
    """The Lagrange basis of a small simplex that has each cell's centroid and proportions."""

    def __init__(self, domain: Domain, degree: int) -> None:
        topology, polytopes = domain.topology, domain.polytopes
        self.fine = BrokenSpace(topology, degree)
        self.element = lagrange({2: TRIANGLE, 3: TETRA}[topology.dimension], degree)
        if polytopes is None:
            self.owners = np.arange(len(topology.cells), dtype=np.int32)
            self.cell_order = topology.internal_cells
        else:
            self.owners, self.cell_order = polytopes.of_cell, polytopes.internal
        self.size = len(self.cell_order) * len(self.element)
        self._centroids, self._frames = self._fit_simplices()
        inverses = np.linalg.inv(self._frames)
        nodes = self.fine.element.nodes

        def embed(samples: Samples) -> Array:
            owners = self.owners[samples.cells]
            offsets = samples.coordinates().transpose(1, 2, 0) - self._centroids[owners, None]
            local = np.einsum("nab,nkb->nka", inverses[owners], offsets)
            return self.element.values(local + self.element.cell_type.centre)

        self.blocks = Rule(topology, nodes[None], np.ones(len(nodes)), False).collect(embed)

    @lazy
    def cell_unknowns(self) -> Array:
        """The unknowns that act on each fine cell."""
        width = len(self.element)
        return self.owners[:, None] * width + np.arange(width, dtype=np.int32)

    @lazy
    def embedding(self) -> csr_array:
        columns = self.cell_unknowns.repeat(len(self.fine.element), axis=0)
        starts = np.arange(0, columns.size + 1, columns.shape[1], dtype=np.int32)
        return csr_array(
            (self.blocks.ravel(), columns.ravel(), starts), (self.fine.size, self.size)
        )

    @lazy
    def user_order(self) -> Array:
        return (
            np.arange(self.size, dtype=np.int32)
            .reshape(len(self.cell_order), -1)[self.cell_order]
            .ravel()
        )

    def coordinates(self) -> Array:
        local = self.element.nodes - self.element.cell_type.centre
        offsets = np.einsum("nab,kb->nka", self._frames, local)
        return (self._centroids[:, None] + offsets).reshape(self.size, -1)

    def _fit_simplices(self) -> tuple[Array, Array]:
        """Simplices with 1/d of the spread of their cells lie inside those that are convex."""
        topology, dimension = self.fine.topology, self.fine.topology.dimension
        rule = cell_rule(topology, 2)
        volumes = np.bincount(self.owners, topology.volumes)[:, None]
        first = rule.collect(lambda at: np.einsum("dnq,nq->nd", at.coordinates(), at.weights()))
        centroids = sum_by(self.owners, first) / volumes

        def second_moments(samples: Samples) -> Array:
            offsets = samples.coordinates() - centroids[self.owners[samples.cells]].T[..., None]
            return np.einsum("anq,bnq->nab", offsets * samples.weights(), offsets)

        spread = sum_by(self.owners, rule.collect(second_moments)) / volumes[..., None]
        reference = (
            (np.eye(dimension) * (dimension + 1) - 1) / (dimension + 1) ** 2 / (dimension + 2)
        )
        # The shift keeps the factorisation going on cells so thin that rounding hides their width.
        spread += 1e-15 * np.einsum("naa->n", spread)[:, None, None] * np.eye(dimension)
        frames = np.linalg.cholesky(spread) @ np.linalg.inv(np.linalg.cholesky(reference))
        return centroids, 0.95 / dimension * frames


Unknowns: TypeAlias = BrokenSpace | PolynomialSpace


def fine_space(unknowns: Unknowns) -> BrokenSpace:
    return unknowns.fine if isinstance(unknowns, PolynomialSpace) else unknowns


def cell_unknowns(unknowns: Space | PolynomialSpace) -> Array:
    """Those that act on each fine cell."""
    return unknowns.cell_unknowns if isinstance(unknowns, PolynomialSpace) else unknowns.cell_nodes


def layout_of(unknowns: Unknowns) -> Layout:
    """On MPI this is collective, and a polynomial has the layout of its cell."""
    return fine_space(unknowns).topology.sharing.layout(cell_unknowns(unknowns), unknowns.size)


def fine_values(unknowns: Unknowns, values: Array) -> Array:
    return unknowns.embedding @ values if isinstance(unknowns, PolynomialSpace) else values

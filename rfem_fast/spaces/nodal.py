"""A finite element function as the library sees it. `Function` is the front that users hold."""

import math
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from .._kernels import Array, lazy
from ..mesh.domain import Domain
from ..mesh.regions import Where
from ..mesh.topology import Topology
from .callables import call_at
from .element import transition_matrix
from .evaluation import Evaluator, located, push_forward
from .polynomials import PolynomialSpace, cell_unknowns, sum_by
from .quadrature.sampling import Rule, Samples, cell_rule, facet_rule, point_rule
from .space import BrokenSpace, ConformingSpace, Space


def node_means(cell_nodes: Array, volumes: Array, rows: Array) -> Array:
    """At each node, the mean by volume of a row for each node of each cell."""
    nodes, weights = cell_nodes.ravel(), volumes.repeat(cell_nodes.shape[1])
    return sum_by(nodes, (rows.T * (weights / np.bincount(nodes, weights)[nodes])).T)


def vertex_means(topology: Topology, at_corners: Array) -> tuple[Space, Array]:
    """The linear space, and in it the means by volume of a row for each corner of each cell."""
    return ConformingSpace(topology, 1), node_means(topology.cells, topology.volumes, at_corners)


class NodalFunction:
    """`space` and `values` are those of the fine cells, even for polynomials on polytopes.

    On MPI, integrals and point values are of the whole function, and so collective. `on_ring`,
    integrals have the weight 2πx.
    """

    # Those that the function keeps, if it is a bounded recovery.
    bounds: tuple[float, float] | None = None
    # If it was read from a run's file: the broken function with which that run would have gone on.
    state: "NodalFunction | None" = None

    def __init__(
        self, domain: Domain, space: Space | PolynomialSpace, values: Array, on_ring: bool = False
    ) -> None:
        self.on_ring = on_ring
        self.domain, self._listed_space, self._listed_values = domain, space, values
        if isinstance(space, PolynomialSpace):
            values = space.embedding @ values
            space = space.fine
        self.space: Space = space
        self.values = values

    @property
    def degree(self) -> int:
        return self.space.element.degree

    @property
    def _listing(self) -> Array:
        """On MPI, this rank's nodes."""
        space = self._listed_space
        own = self.space.topology.sharing.own_items(cell_unknowns(space), space.size)
        return space.user_order if own is None else own

    @lazy
    def listed_values(self) -> Array:
        return self._listed_values[self._listing]

    @lazy
    def listed_nodes(self) -> Array:
        return self._listed_space.coordinates()[self._listing]

    @property
    def layout(self) -> tuple[object, ...]:
        """On one mesh, functions that agree in this have `coefficients` in the same basis."""
        space, partings = self._listed_space, self.space.topology.partings.tobytes()
        return type(self), type(space), space.element.degree, partings

    @property
    def coefficients(self) -> Array:
        return self._listed_values

    def constant(self) -> Array | float:
        """The coefficients of the function 1."""
        return 1.0

    def with_coefficients(self, coefficients: Array) -> "NodalFunction":
        return type(self)(self.domain, self._listed_space, coefficients, self.on_ring)

    def on_cells_of(self, domain: Domain) -> "NodalFunction | None":
        """The same function, if that domain is of this mesh. On MPI it may be another piece."""
        if (transfer := domain.transfer_from(self.domain)) is None:
            return None
        if not domain.is_partition or domain.topology.original is self.space.topology.original:
            return self
        rows = transfer(self.values[self.space.cell_nodes])
        values = rows.reshape(-1, *rows.shape[2:])
        other = type(self)(domain, BrokenSpace(domain.topology, self.degree), values, self.on_ring)
        other.bounds = self.bounds
        return other

    def values_in(self, space: Space) -> Array:
        """At the nodes of a space of the same cells."""
        if space is self.space:
            return self.values
        transition = transition_matrix(self.space.element, space.element)
        values, by_cell = (
            np.empty((space.size, *self.values.shape[1:])),
            self.values[self.space.cell_nodes],
        )
        values[space.cell_nodes] = np.einsum("nk...,ak->na...", by_cell, transition)
        return values

    def on(self, rule: Rule) -> Evaluator:
        return Evaluator(self.space, self.values, rule)

    def clipped(self, values: Array) -> Array:
        """In place. Rounding alone can take a value between the nodes past a bound."""
        return values if self.bounds is None else np.clip(values, *self.bounds, out=values)

    def cell_rule(self, degree: int, *, symmetric: bool = True) -> Rule:
        """One that has this degree wherever the function is a polynomial."""
        return cell_rule(self.domain.topology, degree, symmetric=symmetric)

    def _region(self, subdomain: Where | None, boundary: Where | None) -> tuple[Array | None, bool]:
        """This process's cells or half-facets there, or None for all, and which they are."""
        domain, topology = self.domain, self.domain.topology
        if subdomain is not None and boundary is not None:
            raise ValueError("give a subdomain or a boundary, not both")
        if boundary is not None:
            return domain.own_half_facets(boundary), True
        if subdomain is None:
            return domain.own_cells, False
        cells = np.sort(topology.internal_cells[domain.select_cells(subdomain)])
        return cells[topology.sharing.owns(cells)], False

    def span(
        self, subdomain: Where | None = None, boundary: Where | None = None
    ) -> tuple[float, float]:
        """The least and the greatest nodal value."""
        items, on_facets = self._region(subdomain, boundary)
        if items is None:
            own = self.values
        elif on_facets:
            beyond = self.domain.topology.partners[items]
            own = self.values[self.space.facet_nodes(np.append(items, beyond[beyond >= 0]))]
        else:
            own = self.values[self.space.cell_nodes[items]]
        spans = self.domain.ranks.gathered((own.min(initial=np.inf), own.max(initial=-np.inf)))
        return float(min(low for low, _ in spans)), float(max(high for _, high in spans))

    def _weights(self, samples: Samples) -> Array:
        return samples.weights() * samples.circumferences() if self.on_ring else samples.weights()

    def integral(self, subdomain: Where | None = None, boundary: Where | None = None) -> float:
        return self._moments(*self._region(subdomain, boundary), self._weights)[0]

    def mean(self, subdomain: Where | None, boundary: Where | None) -> float:
        region = self._region(subdomain, boundary)
        integral, measure = self._moments(*region, self._weights)
        if measure == 0:  # The axis of a ring has no area, but it has a length.
            integral, measure = self._moments(*region, Samples.weights)
        return integral / measure

    def _moments(
        self, items: Array | None, on_facets: bool, weights: Callable[[Samples], Array]
    ) -> tuple[float, float]:
        """The integrals of u and of 1. On an interior facet, u is the mean of both sides'."""
        topology = self.domain.topology
        degree = self.degree + self.on_ring
        rule = facet_rule(topology, degree) if on_facets else self.cell_rule(degree)
        evaluator = self.on(rule)

        def integrate(at: Samples) -> tuple[float, float]:
            values, sizes = evaluator.values(at), weights(at)
            if on_facets and ((beyond := topology.partners[at.items]) >= 0).any():
                values = (
                    values + evaluator.values(rule.at(np.where(beyond < 0, at.items, beyond)))
                ) / 2
            return (values * sizes).sum(), sizes.sum()

        with self.domain.ranks.together():
            parts = np.reshape(rule.map(integrate, items), (-1, 2))
        integral, measure = (self.domain.ranks.total(math.fsum(part)) for part in parts.T)
        return integral, measure

    def squared_error(self, exact: Any, *, gradient: bool) -> float:
        name = "the exact gradient" if gradient else "the exact solution"
        topology = self.space.topology
        rule = self.cell_rule(2 * self.degree + 4, symmetric=False)
        evaluator = self.on(rule)
        function = exact if callable(exact) else lambda x: exact
        shapes = [(topology.dimension,) if gradient else ()]

        def squared_error(samples: Samples) -> float:
            found = evaluator.gradients(samples) if gradient else evaluator.values(samples)
            x = samples.coordinates().reshape(topology.dimension, -1)
            error = found - call_at(name, function, x, shapes).reshape(found.shape)
            error = error.reshape(*found.shape[:2], -1)
            return np.einsum("nqc,nqc,nq->", error, error, self._weights(samples))

        with self.domain.ranks.together():
            part = math.fsum(rule.map(squared_error, self.domain.own_cells))
        return self.domain.ranks.total(part)

    def at_points(self, x: ArrayLike, *, gradient: bool) -> Array:
        """Shape (1 or d, ...), with NaN outside the mesh."""
        width = self.domain.dimension if gradient else 1
        return located(self.domain, x, width, partial(self.in_cells, gradient=gradient))

    def in_cells(self, cells: Array, local: Array, *, gradient: bool = False) -> Array:
        """Values (n, 1) or gradients (n, d) at one reference point in each of n cells."""
        topology = self.space.topology
        nodal = self.values[self.space.cell_nodes[cells]]
        if not gradient:
            return self.clipped(
                np.einsum("nk,nk->n", nodal, self.space.element.values(local))[:, None]
            )
        gradients = self.space.element.tabulate(local)[1]
        items = np.arange(len(cells), dtype=np.int32)
        inverses = point_rule(topology, cells, local).at(items).jacobians()[0]
        reference = np.einsum("nk,nkd->nd", nodal, gradients).reshape(len(cells), 1, local.shape[1])
        return push_forward(np.ascontiguousarray(reference), inverses)[:, 0]

"""Dirichlet data imposed weakly on a continuous space, by the method of Nitsche (1971):

    ∫ ω (σ v − A∇v·n)(u − g) − (A∇u·n) v,        ω = 1 − 2 (w·n) / σ, kept between 0 and 1.

The weight ω is our own. Where the flow leaves so fast that the layer at the wall is thinner than a
cell, pulling u towards g would only make it overshoot further in. With any ω the terms are
consistent, and with this one the outflow itself makes up the coercivity that they lose.
"""

from typing import Any

import numpy as np

from ..._kernels import Array
from ...mesh.domain import Domain
from ...spaces.quadrature.sampling import Samples
from ...spaces.space import Space
from ...sparse.triplets import assemble_vector
from ..coefficients import Coefficient
from ..dirichlet import Dirichlet
from ..form import Integral
from .convection import normal_flows
from .interior_penalty import CoercivePenalty, Traces

# The proof allows for Dirichlet data on all sides of a cell. A larger σ only adds to the error.
_MARGIN = 1.2


class Nitsche(Integral):
    """`load` holds the terms in g. In cells with one of the `fixed` nodes, ω is 1.

    So the form stays symmetric in their rows, which also serve as their columns.
    """

    def __init__(
        self,
        space: Space,
        domain: Domain,
        fields: tuple[Coefficient, Coefficient],
        data: Dirichlet,
        fixed: Array,
    ) -> None:
        diffusion, self._velocity = fields
        penalty = CoercivePenalty(domain, diffusion, space.element.degree, _MARGIN)
        self._traces = Traces(space, diffusion, penalty, data.varies or self._velocity.varies)
        super().__init__(self._traces.rule, diffusion, data.half_facets)
        self._dirichlet, self.facets, self._size = data, data.facets, space.size
        self._nodes = self.nodes_of_items(space.cell_nodes)
        self._order = np.argsort(data.half_facets)
        self._may_fade: Any = ~np.isin(self._nodes, fixed).any(axis=1)
        self.take_coefficients()

    def take_coefficients(self) -> None:
        """For the present diffusion and velocity."""
        half_facets = self._dirichlet.half_facets
        self._values, self._fluxes, penalties = self._traces(half_facets)
        samples = self.rule.at(half_facets)
        leaving = normal_flows(samples, self._velocity(samples)) * self.rule.weights
        leaving = 2 * np.maximum(leaving, 0) * self._may_fade[:, None]
        weights = 1 - np.divide(
            leaving, penalties, out=np.ones_like(leaving), where=penalties > leaving
        )
        self._penalties = weights * penalties
        self._tests = self._penalties[..., None] * self._values - weights[..., None] * self._fluxes
        self.take_data()

    def take_data(self) -> None:
        self._data = self._dirichlet.data(self.rule)
        self.load = assemble_vector(
            self._nodes, np.einsum("nq,nqi->ni", self._data, self._tests), self._size
        )

    def local_matrices(self, samples: Samples, coefficient: Array) -> Array:
        """They have the diffusion just inside the cells, as it was last taken."""
        rows = self._order[
            np.searchsorted(self._dirichlet.half_facets, samples.items, sorter=self._order)
        ]
        values, fluxes, tests = self._values[rows], self._fluxes[rows], self._tests[rows]
        matrices = np.einsum("nqi,nqj->nij", tests, values) - np.einsum(
            "nqi,nqj->nij", values, fluxes
        )
        return matrices.reshape(len(rows), -1)

    def _at_points(self, table: Array, nodal: Array) -> Array:
        return np.einsum("nqi,ni->nq", table, nodal[self._nodes])

    def fluxes(self, nodal: Array, level: float) -> Array:
        """∫ A∇u·n − ωσ (u − g) on each of `facets`, for values less `level`."""
        misses = self._at_points(self._values, nodal) - (self._data - level)
        return (self._at_points(self._fluxes, nodal) - self._penalties * misses).sum(axis=1)

    def energy(self, nodal: Array) -> float:
        """The term's own quadratic form, without the data."""
        tests, values, fluxes = (
            self._at_points(it, nodal) for it in (self._tests, self._values, self._fluxes)
        )
        return float((values * (tests - fluxes)).sum())

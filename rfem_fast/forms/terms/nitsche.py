"""Dirichlet data imposed weakly on a continuous space, by the method of Nitsche (1971).

The terms are ∫ σ (u − g) v − (A∇u·n) v − (A∇v·n)(u − g).
"""

from ..._kernels import Array
from ...mesh.domain import Domain
from ...spaces.quadrature.sampling import Samples, facet_rule
from ...spaces.space import Space
from ..coefficients import Field
from ..dirichlet import Dirichlet
from ..form import Term
from .interior_penalty import CoercivePenalty, InteriorPenaltyTerms

# The proof allows for Dirichlet data on all sides of a cell. A larger σ only adds to the error.
_MARGIN = 1.2


class Nitsche(Term):
    """`load` holds the terms in g."""

    def __init__(self, space: Space, domain: Domain, diffusion: Field, data: Dirichlet) -> None:
        super().__init__(facet_rule(space.topology, 0), diffusion, data.slots)
        penalty = CoercivePenalty(domain, diffusion, space.element.degree, _MARGIN)
        self._terms = InteriorPenaltyTerms(space, domain, diffusion, data, penalty, 1.0)
        self.facets, self.load = data.facets, self._terms.load(0.0)

    def local_matrices(self, samples: Samples, coefficient: Array) -> Array:
        """They take the diffusion just inside the cells, and so sample it themselves."""
        return self._terms.boundary_matrices(samples.items).reshape(len(samples), -1)

    def take_data(self) -> None:
        """Make `load` anew, for the present data and diffusion."""
        self._terms.take_data()
        self.load = self._terms.load(0.0)

    def fluxes(self, values: Array, level: float) -> Array:
        """∫ A∇u·n − σ (u − g) on each of `facets`, for values less `level`."""
        return self._terms.dirichlet_fluxes(values, level)

    def data_work(self, values: Array, level: float) -> float:
        """What the data add to the quadratic form of values less `level`, to make it an energy."""
        return self._terms.data_energy(level) - 2 * float(self._terms.load(level) @ values)

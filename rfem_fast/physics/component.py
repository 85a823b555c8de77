"""One scalar unknown of any equation, as the methods see it."""

import numpy as np

from .._kernels import Array, lazy
from ..forms.coefficients import Coefficient, Datum
from ..forms.scales import Scales
from ..mesh.mesh import Mesh, domain_of
from ..spaces.quadrature.sampling import cell_rule, facet_rule
from .conditions import Conditions


class Component:
    """Its Dirichlet conditions, and the `diffusion` that scales R-FEM's stabilisation of it.

    `domain` has the facets cut and joined as the conditions ask. On MPI, making one is collective.
    """

    # The Dirichlet facets that K takes weakly.
    weak_half_facets: Array = np.empty(0, dtype=np.int32)

    def __init__(self, mesh: Mesh, diffusion: Coefficient, conditions: Conditions) -> None:
        self.mesh, self.diffusion, self.own_domain = mesh, diffusion, (domain := domain_of(mesh))
        self.topology, self.stated = conditions.topology, conditions.stated
        self.domain = domain if self.topology is domain.topology else domain.on(self.topology)
        self.dirichlet, self.given_natural = conditions.dirichlet, conditions.natural
        # Ranks must measure together, so on MPI this cannot wait until a method asks.
        self._scales = Scales.of(domain) if domain.is_partition else None

    @lazy
    def scales(self) -> Scales:
        return self._scales or Scales.of(self.own_domain)

    def facet_weights(self) -> Array | None:
        """Where Dirichlet facets disagree about a node, the weight of each in its mean."""
        return None

    def on_cells(self, field: Coefficient | None) -> Datum:
        cells = np.arange(len(self.topology.cells), dtype=np.int32)
        return Datum(field, cell_rule(self.topology, 4), cells)

    def on_facets(self, field: Coefficient | None, half_facets: Array) -> Datum:
        return Datum(field, facet_rule(self.topology, 4), half_facets)

    def condition_data(self) -> list[Datum]:
        conditions = (*self.given_natural, *self.dirichlet.conditions)
        data = [
            self.on_facets(f, it.half_facets) for it in conditions for f in (it.data, it.transfer)
        ]
        rule = cell_rule(self.topology, 4)
        return data + [
            Datum(it.data, rule, it.cells.astype(np.int32)) for it in self.dirichlet.inner
        ]

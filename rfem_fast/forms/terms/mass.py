"""∫ c u v over the cells, or over boundary facets."""

import numpy as np

from ..._kernels import Array
from ...spaces.element import Element
from ...spaces.quadrature.sampling import Rule, Samples
from ...spaces.space import Space
from ..coefficients import Coefficient
from ..form import Integral
from ..integrand import Integrand, data_rule


def mass_integrand(rule: Rule, element: Element) -> Integrand:
    values = element.tabulate(rule.points)[0]
    return Integrand(rule, np.einsum("vqi,vqj->vqij", values, values)[:, :, None])


class Mass(Integral):
    def __init__(
        self,
        space: Space,
        factor: Coefficient,
        half_facets: Array | None = None,
        *,
        rule: Rule | None = None,
    ) -> None:
        super().__init__(
            rule or data_rule(space, on_facets=half_facets is not None), factor, half_facets
        )
        self._integrand = mass_integrand(self.rule, space.element)

    def local_matrices(self, samples: Samples, coefficient: Array) -> Array:
        return self._integrand.weighted(samples, coefficient)

"""∫ f v over the cells, or over boundary facets."""

import numpy as np

from ..._kernels import Array
from ...spaces.quadrature.sampling import Rule, cell_rule
from ...spaces.space import Space
from ...sparse.triplets import assemble_vector
from ..coefficients import Coefficient
from ..integrand import Integrand, data_rule


def load_vector(
    space: Space, field: Coefficient, half_facets: Array | None = None, *, rule: Rule | None = None
) -> Array:
    if field.is_zero:
        return np.zeros(space.size)
    functions = len(space.element)
    if half_facets is None and not field.varies and space.topology.cell_type.is_simplex:
        rule = cell_rule(space.topology, space.element.degree)
        if space.element.degree == 1 and space.topology.is_affine:
            functions = 1  # A cell's nodes take equal shares.
    rule = rule or data_rule(space, on_facets=half_facets is not None)
    integrand = Integrand(rule, space.element.tabulate(rule.points)[0][:, :, None, :functions])
    local = rule.collect(lambda at: integrand.weighted(at, field(at)), half_facets)
    nodes = (
        space.cell_nodes
        if half_facets is None
        else space.cell_nodes[half_facets // space.topology.sides]
    )
    return assemble_vector(nodes, local, space.size)

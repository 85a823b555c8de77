"""The discrete function that is nearest to given data."""

import numpy as np

from .._kernels import Array
from ..forms.coefficients import Coefficient
from ..forms.form import Form
from ..forms.formulas import Formula
from ..forms.integrand import data_rule
from ..forms.terms.load import load_vector
from ..forms.terms.mass import Mass
from ..spaces.constraints import periodic_classes
from ..spaces.embedding import restricted, restricted_load
from ..spaces.polynomials import Unknowns, fine_space
from ..spaces.quadrature.sampling import Rule
from ..spaces.space import Space
from ..sparse.blocks import diagonal_blocks, invert_blocks
from ..sparse.maps import Blocks
from ..sparse.triplets import assemble_vector


def interpolated(space: Space, field: Coefficient, weights: Array) -> Array:
    """Where cells disagree about a node, it takes their mean with these weights, one a cell."""
    nodes = space.element.nodes
    values = field.on(Rule(space.topology, nodes[None], np.ones(len(nodes)), False))
    classes = periodic_classes(space)
    table = space.cell_nodes if classes is None else classes[space.cell_nodes]
    totals, sums = (
        assemble_vector(table, weights[:, None] * part, space.size) for part in (1.0, values)
    )
    return sums / totals if classes is None else sums[classes] / totals[classes]


def projected(unknowns: Unknowns, field: Coefficient) -> Array:
    """The L² projection on each cell."""
    fine, one = fine_space(unknowns), Formula(lambda _: np.ones((1, 1, 1)))
    mass = restricted(unknowns, Form([Mass(fine, one)], fine.dofs).matrix)
    loads = restricted_load(unknowns, load_vector(fine, field, rule=data_rule(fine)))
    return Blocks(invert_blocks(diagonal_blocks(mass, len(unknowns.element))))(loads)

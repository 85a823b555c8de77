"""Two terms that tie the broken solution to its recovery when there is a velocity.

The paper tests the source with E(v) but the reaction with v, so a constant f / c is no solution,
and an offset such as 300 K ruins the answer. And it gives the cells at an inlet without Dirichlet
data no upwind value, so that only the diffusion holds them. The robust method takes the reaction
into K, and adds ∫ c (u − Eu) v over the cells and ∫ |w·n| (u − Eu) v over such inlets.
"""

from collections.abc import Callable
from functools import partial, reduce
from operator import add
from typing import NamedTuple

import numpy as np
from scipy.sparse import csr_array

from ..._kernels import Array
from ...forms.coefficients import Coefficient
from ...forms.integrand import Integrand, data_rule
from ...forms.terms.upwinding import inflow_weights
from ...physics.diffusion import BoundProblem
from ...spaces.constraints import Constraints
from ...spaces.embedding import restricted, restricted_rows
from ...spaces.polynomials import Unknowns, fine_space
from ...spaces.quadrature.sampling import Rule, Samples, facet_rule
from ...spaces.space import Space
from ...sparse.triplets import assemble_matrix


class Anchors(NamedTuple):
    """The terms are `own` u − `free` Eu − `fixed` g."""

    own: csr_array
    free: csr_array
    fixed: csr_array


def _products(
    broken: Space, trial: Space, rule: Rule, items: Array, weights: Callable[[Samples], Array]
) -> csr_array:
    """The weighted integrals of each broken function times each trial function."""
    tests, trials = (space.element.tabulate(rule.points)[0] for space in (broken, trial))
    integrand = Integrand(rule, np.einsum("vqi,vqj->vqij", tests, trials)[:, :, None])

    def local_matrices(chunk: Array) -> Array:
        samples = rule.at(items.take(chunk))
        return integrand(samples, weights(samples))

    cells = rule.at(items).cells
    nodes = broken.cell_nodes[cells], trial.cell_nodes[cells]
    return assemble_matrix(*nodes, local_matrices, (broken.size, trial.size))


def cell_products(unknowns: Unknowns, trial: Space, rule: Rule, factor: Coefficient) -> csr_array:
    """∫ c w v, with a row for each unknown v and a column for each trial function w."""
    cells = np.arange(len(trial.topology.cells), dtype=np.int32)
    matrix = _products(
        fine_space(unknowns), trial, rule, cells, lambda at: at.scales()[..., None] * factor(at)
    )
    return restricted_rows(unknowns, matrix)


def anchors(
    unknowns: Unknowns,
    target: Constraints,
    problem: BoundProblem,
    velocity: Coefficient,
    *,
    with_reaction: bool,
) -> Anchors | None:
    """None if there is no such inlet, and no reaction to anchor."""
    broken, topology = fine_space(unknowns), target.space.topology
    terms: list[tuple[Rule, Array, Callable[[Samples], Array]]] = []
    # The rule is that of the upwinding, so that both see the flow enter at the same points.
    rule = facet_rule(topology, 2 * broken.element.degree + 2)
    half_facets = problem.open_half_facets
    inflow = partial(inflow_weights, velocity=velocity)
    if (enters := rule.collect(lambda at: inflow(at).max(axis=(1, 2)), half_facets) > 0).any():
        terms.append((rule, half_facets[enters], inflow))
    if with_reaction:
        cells = np.arange(len(topology.cells), dtype=np.int32)
        terms.append(
            (
                data_rule(target.space),
                cells,
                lambda at: at.scales()[..., None] * problem.reaction(at),
            )
        )
    if not terms:
        return None
    own, recovered = (
        reduce(add, (_products(broken, trial, *term) for term in terms))
        for trial in (broken, target.space)
    )
    recovered = restricted_rows(unknowns, recovered)
    return Anchors(restricted(unknowns, own), target.on_free(recovered), recovered[:, target.fixed])

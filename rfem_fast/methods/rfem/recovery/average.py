"""Recoveries that take a weighted mean, at each node, of the values of the cells there.

The plain mean is the operator of Oswald (1993).
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy.sparse import csr_array

from ...._kernels import Array
from ...._ranks import Ranks
from ....mesh.polytopes.groups import Polytopes
from ....physics.component import Component
from ....spaces.constraints import Constraints
from ....spaces.element import transition_matrix
from ....spaces.space import ConformingSpace, Space
from ....spaces.transfer import weight_totals, weighted_mean
from ....sparse.cellwise.shared import Gather, Scatter
from ....sparse.maps import LinearMap
from ....sparse.matrix import Matrix, Unformed

# Cells with no diffusion get this weight, so that a node among them is still their mean.
_LEAST_WEIGHT = 1e-30


class Recovery(NamedTuple):
    """E on the fine broken space, and Eᵀ as `recover_transposed` if that has a lean form.

    `keeps_continuous` says that continuous functions are their own recovery. For a mean in which
    each cell has one weight, the preconditioner can exploit `cell_weights` (a single one if all
    are equal) and their `totals` at the nodes. An E that is not `is_mean` only resembles that one.
    `local_matrices` gives those of some cells, where all nodes are free.
    """

    matrix: Matrix
    keeps_continuous: bool = False
    cell_weights: Array | None = None
    totals: Array | None = None
    recover_transposed: LinearMap | None = None
    keeps_constants: bool = True
    is_mean: bool = True
    local_matrices: Callable[[Array], Array] | None = None


def mean_recovery(broken: Space, target: Constraints, weights: Array | None) -> Recovery:
    transition = transition_matrix(broken.element, target.space.element)
    continuous = isinstance(target.space, ConformingSpace)

    def form() -> csr_array:
        return weighted_mean(target, broken.cell_nodes, transition, broken.size, weights)

    def local_matrices(cells: Array) -> Array:
        own = 1.0 if weights is None else weights.take(cells, axis=0)
        return (own / totals.take(target.cell_rows.take(cells, axis=0)))[..., None] * transition

    totals, factors = weight_totals(target, weights), np.ones(1) if weights is None else weights
    if not continuous or (weights is not None and weights.shape[1] > 1):
        return Recovery(Matrix(form()), continuous, local_matrices=local_matrices)
    parts = (target.cell_nodes, transition, factors, 1 / totals)
    matrix = Unformed((len(totals), broken.size), Scatter(*parts), form)
    return Recovery(
        matrix, True, factors.ravel(), totals, Gather(*parts), local_matrices=local_matrices
    )


def scaled_weights(cell_weights: Array, ranks: Ranks) -> Array | None:
    """At most 1 and never zero, or None if all cells count alike."""
    if ranks.least(cell_weights) >= (1 - 1e-12) * (most := ranks.greatest(cell_weights)):
        return None
    return np.maximum(cell_weights / most, _LEAST_WEIGHT)


def _once_per_polytope(target: Constraints, polytopes: Polytopes | None) -> Array | None:
    """Weights under which the fine cells of one polytope count as one at each node."""
    if polytopes is None:
        return None
    pairs = polytopes.of_cell.astype(np.int64)[:, None] << 31 | target.space.cell_nodes
    _, labels, counts = np.unique(pairs, return_inverse=True, return_counts=True)
    return 1 / counts[labels].reshape(pairs.shape)


def average(
    broken: Space, target: Constraints, component: Component, cell_weights: Array | None = None
) -> Recovery:
    """The mean, in which each cell has `cell_weights` or else one.

    On the Crouzeix–Raviart space, the nodes are the facets' midpoints.
    """
    weights = _once_per_polytope(target, component.domain.polytopes)
    if cell_weights is not None:
        weights = cell_weights[:, None] if weights is None else cell_weights[:, None] * weights
    return mean_recovery(broken, target, weights)


def volume_weights(component: Component, cell_weights: Array | None) -> Array:
    polytopes = component.domain.polytopes
    volumes = (
        component.topology.volumes if polytopes is None else polytopes.volumes[polytopes.of_cell]
    )
    shares = volumes / component.domain.ranks.mean(volumes)
    return shares if cell_weights is None else shares * cell_weights


def weighted(
    broken: Space, target: Constraints, component: Component, cell_weights: Array | None
) -> Recovery:
    """The mean weighted by the cells' volumes."""
    return average(broken, target, component, volume_weights(component, cell_weights))

"""Values and gradients of a finite element function at tabulated points."""

from collections.abc import Callable

import numpy as np
from numpy.typing import ArrayLike

from .._errors import real_array
from .._kernels import Array, kernel, map_chunks
from ..mesh.domain import Domain
from .quadrature.sampling import Rule, Samples, point_rule
from .space import Space

# Points are located in runs of this many, whose work arrays stay in the cache.
_POINTS_PER_CHUNK = 16_384


@kernel
def combine_basis(
    values: Array, cell_nodes: Array, cells: Array, views: Array, table: Array
) -> Array:
    """Σ_k values[node k] · table[view, point, k, component]: shape (n, q, components)."""
    result = np.empty((len(cells), table.shape[1], table.shape[3]))
    local = np.empty(table.shape[2])
    for item in range(len(cells)):
        for node in range(len(local)):
            local[node] = values[cell_nodes[cells[item], node]]
        for point in range(table.shape[1]):
            for component in range(table.shape[3]):
                total = 0.0
                for node in range(len(local)):
                    total += local[node] * table[views[item], point, node, component]
                result[item, point, component] = total
    return result


@kernel
def push_forward(gradients: Array, inverses: Array) -> Array:
    """Physical gradients (n, q, d) from reference ones."""
    result = np.empty_like(gradients)
    for item in range(len(gradients)):
        for point in range(gradients.shape[1]):
            at = min(point, inverses.shape[1] - 1)
            for axis in range(gradients.shape[2]):
                total = 0.0
                for along in range(gradients.shape[2]):
                    total += gradients[item, point, along] * inverses[item, at, along, axis]
                result[item, point, axis] = total
    return result


class Evaluator:
    """One function on the points of one rule."""

    def __init__(self, space: Space, values: Array, rule: Rule) -> None:
        self._function = (values, space.cell_nodes)
        self._values, self._gradients = space.element.tabulate(rule.points)

    def values(self, samples: Samples) -> Array:
        table = self._values.reshape(*self._values.shape, 1)
        return combine_basis(*self._function, samples.cells, samples.views, table)[..., 0]

    def gradients(self, samples: Samples) -> Array:
        reference = combine_basis(*self._function, samples.cells, samples.views, self._gradients)
        return push_forward(reference, samples.jacobians()[0])


def _at_own_points(
    domain: Domain, x: ArrayLike, width: int, in_cells: Callable[[Array, Array], Array]
) -> Array:
    topology, trusted = domain.topology, domain.trusted_cells()
    x = real_array("x", x)
    if x.ndim == 0 or len(x) != topology.dimension:
        raise ValueError(
            f"x must have shape ({topology.dimension}, ...), with the coordinates along the "
            f"first axis, not {x.shape}"
        )
    targets = np.array(x.reshape(len(x), -1).T, order="C")
    result = np.full((width, len(targets)), np.nan)
    order = topology.visiting_order(targets)

    def evaluate(chunk: Array) -> None:
        chosen = order[chunk]
        inside, cells, local = topology.locate(targets.take(chosen, axis=0))
        if len(cells):
            values = in_cells(cells, local).T
            result[:, chosen[inside]] = (
                values if trusted is None else np.where(trusted[cells], values, np.nan)
            )

    map_chunks(evaluate, len(order), _POINTS_PER_CHUNK)
    return result.reshape(len(result), *x.shape[1:])


def located(
    domain: Domain, x: ArrayLike, width: int, in_cells: Callable[[Array, Array], Array]
) -> Array:
    """Shape (width, ...), with NaN outside the mesh. `in_cells` gets cells and points in them."""
    with domain.ranks.together():
        values = _at_own_points(domain, x, width, in_cells)
    return domain.ranks.merged(values)


def at_points(
    domain: Domain, x: ArrayLike, width: int, sample: Callable[[Samples], Array]
) -> Array:
    """Like `located`, for a quantity that takes samples."""

    def in_cells(cells: Array, local: Array) -> Array:
        items = np.arange(len(cells), dtype=np.int32)
        return sample(point_rule(domain.topology, cells, local).at(items))[:, 0]

    return located(domain, x, width, in_cells)

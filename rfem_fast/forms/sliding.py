"""A term between fields of which some slide along walls: TᵀAT, node by node."""

from collections.abc import Callable

import numpy as np

from .._kernels import Array
from ..spaces.vectors.sliding import Sliding
from ..spaces.vectors.space import VectorSpace
from .coefficients import Coefficient
from .form import Term


def _mapped_rows(local: Array, rows: Array, sliding: Sliding) -> Array:
    """TᵀA, for matrices (n, k·d, m) and each node's row (n, k) in `sliding`, or -1."""
    blocks, (items, nodes) = local.reshape(*rows.shape, -1, local.shape[2]), np.nonzero(rows >= 0)
    blocks[items, nodes] = sliding.maps[rows[items, nodes]].swapaxes(1, 2) @ blocks[items, nodes]
    return blocks.reshape(local.shape)


class Projected(Term):
    """If it `holds`, what T discards gets the node's own stiffness, so the matrix stays regular."""

    def __init__(self, term: Term, test: VectorSpace, trial: VectorSpace, *, holds: bool) -> None:
        super().__init__(term.coefficient, term.half_facets)
        self._term, self._holds = term, holds and test is trial and term.half_facets is None
        # For the rows and the columns, if they slide: how, and each item's nodes among the sliding.
        self._sides = [
            None
            if it.sliding is None
            else (it.sliding, term.nodes_of_items(it.sliding.rows[it.scalar.cell_nodes]))
            for it in (test, trial)
        ]
        self._height = term.nodes_of_items(test.scalar.cell_nodes).shape[1] * len(test.components)

    def nodes_of_items(self, cell_nodes: Array) -> Array:
        return self._term.nodes_of_items(cell_nodes)

    def _projected(self, local: Array, items: Array) -> Array:
        diagonals = np.einsum("nii->ni", local).copy() if self._holds else None
        for side in self._sides:
            local = local if side is None else _mapped_rows(local, side[1][items], side[0])
            local = np.ascontiguousarray(local.swapaxes(1, 2))
        if diagonals is not None and side is not None:
            sliding, rows = side[0], side[1][items]
            own, nodes = np.nonzero(rows >= 0)
            sizes = diagonals.reshape(*rows.shape, -1)[own, nodes].mean(axis=1)
            blocks = local.reshape(*rows.shape, -1, rows.shape[1], sliding.maps.shape[1])
            blocks[own, nodes, :, nodes] += sizes[:, None, None] * sliding.removed[rows[own, nodes]]
        return local

    def on(self, items: Array, *, kept: bool = False) -> Callable[[Coefficient], Array]:
        plain = self._term.on(items, kept=kept)
        touches = np.hstack([it[1][items] for it in self._sides if it]).max(axis=1) >= 0

        def local_matrices(field: Coefficient) -> Array:
            local = plain(field).reshape(len(items), self._height, -1)
            if touches.any():
                local[touches] = self._projected(local[touches], items[touches])
            return local

        return local_matrices

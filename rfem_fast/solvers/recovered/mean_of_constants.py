"""The mesh of simplices that shows through E and S, where E is a mean of one value a cell.

With its cells and their weights, the solver has its mirror graph, as if it had been given the mesh.
"""

from __future__ import annotations

import numpy as np
from scipy.sparse import csr_array

from ..._kernels import Array, kernel, run_ranges
from ...sparse.cellwise.shared import CellNodes, Gather, Scatter, SumOfSquares
from ...sparse.csr import Csr, raw_arrays
from ...sparse.matrix import Matrix
from ...sparse.products import add_diagonal
from ...sparse.triplets import assemble_matrix, assemble_vector
from .gram import LINEAR_SHARES, Gram, is_irregular
from .operator import Fit

# Rounding adds up as the weights are passed from cell to cell, but never to this share.
_DRIFT = 1e-8


@kernel
def _factor_mean(recovery: Csr, transpose: Csr, totals: Array, weights: Array) -> bool:
    """Find weights and totals with E[node, cell] = weight / total, by a breadth-first search."""
    (node_starts, cells, by_node), (cell_starts, nodes, by_cell) = recovery, transpose
    queue, end = np.empty(len(totals), dtype=np.uint32), 0
    for root in range(len(totals)):
        head = end
        if totals[root] == 0:
            totals[root], queue[end], end = 1.0, root, end + 1
        while head < end:
            node, head = queue[head], head + 1
            for entry in range(node_starts[node], node_starts[node + 1]):
                cell, weight = cells[entry], by_node[entry] * totals[node]
                known = weights[cell] or weight
                if not (weight > 0 and abs(known - weight) <= _DRIFT * weight):
                    return False
                if weights[cell] == 0:
                    weights[cell] = weight
                    for other in range(cell_starts[cell], cell_starts[cell + 1]):
                        if totals[nodes[other]] == 0:
                            totals[nodes[other]] = weight / by_cell[other]
                            queue[end], end = nodes[other], end + 1
    return True


@kernel
def _list_corners(start: int, stop: int, transpose: Csr, corners: Array) -> None:
    starts, nodes, _ = transpose
    for cell in range(start, stop):
        for place in range(corners.shape[1]):
            entry = starts[cell] + place
            corners[cell, place] = np.int32(nodes[entry]) if entry < starts[cell + 1] else -1


@kernel
def _opposite(corners: Array, cell: int, other: int) -> int:
    """The one corner of a cell that the other lacks: -1 for none, and -2 for several."""
    found = -1
    for place in range(corners.shape[1]):
        node, is_shared = corners[cell, place], False
        for each in range(corners.shape[1]):
            is_shared |= corners[other, each] == node
        if node >= 0 and not is_shared:
            found = node if found == -1 else -2
    return found


@kernel
def _mirror_images(start: int, stop: int, pairs: Array, corners: Array, links: Array) -> None:
    for facet in range(start, stop):
        first, second = pairs[0, facet], pairs[1, facet]
        links[facet, 0] = _opposite(corners, first, second)
        links[facet, 1] = _opposite(corners, second, first)


class MeanOfConstants:
    """`corners` has each cell's free nodes, and then -1. `pairs` are the cells at each facet."""

    def __init__(
        self, corners: Array, factors: tuple[Array, Array], facets: tuple[Array, Array], held: Array
    ) -> None:
        (self._totals, self._weights), (self._pairs, self._links) = factors, facets
        self._corners, self._held, self.dimension = corners, held, corners.shape[1] - 1
        self._nodes, self._ones = (
            CellNodes(corners, len(self._totals)),
            np.ones((corners.shape[1], 1)),
        )

    @classmethod
    def of(
        cls, recovery: csr_array, transpose: csr_array, stabilisation: Matrix
    ) -> MeanOfConstants | None:
        """None unless E is such a mean, and S joins only simplices that share a facet."""
        (nodes, cells), jumps = recovery.shape, stabilisation.csr
        if (width := np.diff(transpose.indptr).max(initial=0)) not in (3, 4):
            return None
        corners = np.empty((cells, width), dtype=np.int32)
        run_ranges(_list_corners, cells, raw_arrays(transpose), corners, work=corners.size)
        rows = np.arange(cells, dtype=np.int32).repeat(np.diff(jumps.indptr))
        is_upper = rows < jumps.indices
        pairs = np.array([rows[is_upper], jumps.indices[is_upper]], dtype=np.int32)
        links = np.empty(pairs.shape[::-1], dtype=np.int32)
        run_ranges(_mirror_images, len(links), pairs, corners, links, work=16 * links.size)
        factors = np.zeros(nodes), np.zeros(cells)
        if links.min(initial=0) < -1 or len(links) == 0:
            return None
        if not _factor_mean(raw_arrays(recovery), raw_arrays(transpose), *factors):
            return None
        return cls(corners, factors, (pairs, links), np.flatnonzero(stabilisation.row_sums > 0))

    def fit(self, weights: Array) -> Fit:
        """A Dirichlet node counts as a zero, with the mean weight of the cell's other nodes."""
        corners, count = self._corners, len(self._totals)
        sums = Gather(self._nodes, self._ones, np.ones(1), weights)(np.ones(count))
        shares = np.count_nonzero(corners >= 0, axis=1) / corners.shape[1]
        inverses = np.divide(shares, sums, out=np.zeros(len(sums)), where=sums > 0)

        def matrix() -> csr_array:
            rows = np.arange(len(corners), dtype=np.int32)[:, None]
            return assemble_matrix(
                rows,
                corners,
                lambda it: inverses[it, None] * weights[corners[it]],
                (len(rows), count),
            )

        parts = (self._nodes, self._ones, inverses, weights)
        return Fit(Gather(*parts), Scatter(*parts), matrix, lambda: np.zeros(len(corners)))

    def _is_irregular(self) -> bool:
        corners, is_inside = self._corners, np.ones(len(self._totals) + 1, dtype=bool)
        is_outer = np.bincount(self._pairs.ravel(), minlength=len(corners)) < corners.shape[1]
        is_inside[corners[is_outer | (corners[:, -1] < 0)]] = False
        return is_irregular(corners, is_inside[:-1])

    def gram(self, inverses: Array) -> Gram:
        """For these entries of D⁻¹."""
        corners, shape = self._corners, (len(self._totals),) * 2
        factors = inverses.ravel() * self._weights**2
        bounds, (of_link, _, of_held) = corners.shape[1] * factors, LINEAR_SHARES

        def matrix() -> csr_array:
            ones = np.ones(corners.shape[1] ** 2)
            return assemble_matrix(corners, corners, lambda it: factors[it, None] * ones, shape)

        def link_matrices(facets: Array) -> Array:
            own, other = (bounds.take(cells.take(facets)) for cells in self._pairs)
            means = 2 * of_link * own * (other / np.maximum(own + other, 1e-300))
            return means[:, None] * [1.0, -1.0, -1.0, 1.0]

        def laplacian() -> csr_array:
            held = self._held
            anchors = assemble_vector(corners[held], of_held * bounds[held, None], shape[0])
            links = self._links
            return add_diagonal(assemble_matrix(links, links, link_matrices, shape), anchors)

        return Gram(
            matrix,
            self._totals,
            assemble_vector(corners, bounds[:, None], shape[0]),
            laplacian,
            None,
            self.dimension,
            lean=lambda diagonal: SumOfSquares(self._nodes, self._ones, factors, diagonal),
            is_irregular=self._is_irregular(),
        )

"""P: the weighted least-squares fit, on each cell, of a function of the recovered space."""

import numpy as np
from scipy.sparse import csr_array

from ...._kernels import Array, kernel, map_chunks
from ....mesh.topology import CHUNK_POINTS
from ....solvers.recovered.operator import Fit
from ....spaces.constraints import Constraints
from ....spaces.element import transition_matrix
from ....spaces.polynomials import PolynomialSpace, Unknowns, cell_unknowns, fine_space, sum_by
from ....sparse.blocks import invert_blocks, multiply_blocks
from ....sparse.cellwise.shared import Gather, Scatter
from ....sparse.maps import Blocks, Composed
from ....sparse.products import transposed
from ....sparse.sliced import Sliced
from ....sparse.triplets import assemble_matrix, assemble_vector


@kernel
def _weighted_fit(weights: Array, transitions: Array) -> tuple[Array, Array]:
    """TᵀΛT and TᵀΛ of each cell."""
    _, nodes, size = transitions.shape
    normal, moments = np.zeros((len(weights), size, size)), np.empty((len(weights), size, nodes))
    for cell in range(len(weights)):
        own = min(cell, len(transitions) - 1)
        for row in range(size):
            for node in range(nodes):
                moment = transitions[own, node, row] * weights[cell, node]
                moments[cell, row, node] = moment
                for column in range(size):
                    normal[cell, row, column] += moment * transitions[own, node, column]
    return normal, moments


class CellFit:
    """Fits under one weight for each node."""

    def __init__(self, unknowns: Unknowns, target: Constraints, weights: Array) -> None:
        self._unknowns, self._target, self._weights = unknowns, target, weights
        self._transition = transition_matrix(fine_space(unknowns).element, target.space.element)[
            None
        ]

    def _terms(self, cells: Array) -> tuple[Array, Array]:
        transitions = self._transition
        if isinstance(self._unknowns, PolynomialSpace):
            transitions = multiply_blocks(transitions, self._unknowns.blocks.take(cells, axis=0))
        weights = self._weights.take(self._target.space.cell_nodes.take(cells, axis=0))
        if transitions is self._transition and transitions.shape[2] == 1:  # T holds ones.
            return np.einsum("na->n", weights).reshape(-1, 1, 1), weights[:, None]
        return _weighted_fit(weights, transitions)

    def normal_matrices(self) -> Array:
        """TᵀΛT, summed over the fine cells of each polytope."""
        count = len(self._target.cell_rows)
        normal = np.concatenate(
            map_chunks(lambda cells: self._terms(cells)[0], count, CHUNK_POINTS // 4)
        )
        return (
            sum_by(self._unknowns.owners, normal)
            if isinstance(self._unknowns, PolynomialSpace)
            else normal
        )

    def fit(self, free_weights: Array | None = None) -> Fit:
        """P on the free nodes. It shares their weights with a caller who has them."""
        unknowns, target = self._unknowns, self._target
        inverses = invert_blocks(self.normal_matrices())
        rows = cell_unknowns(unknowns)

        def fits(cells: Array) -> Array:
            owners = rows[cells, 0] // rows.shape[1]
            multiply = np.multiply if rows.shape[1] == 1 else multiply_blocks
            return multiply(inverses.take(owners, axis=0), self._terms(cells)[1])

        def matrix() -> csr_array:
            return assemble_matrix(rows, target.cell_rows, fits, (unknowns.size, len(target.free)))

        def of_boundary() -> Array:
            if not target.values.any():
                return np.zeros(unknowns.size)
            data, cell_nodes = target.expand(0.0), target.space.cell_nodes
            cells = np.flatnonzero((data != 0)[cell_nodes].any(axis=1))
            local = np.einsum("nka,na->nk", fits(cells), data[cell_nodes[cells]])
            return assemble_vector(rows[cells], local, unknowns.size)

        if isinstance(unknowns, PolynomialSpace):
            formed = matrix()
            return Fit(Sliced(formed), Sliced(transposed(formed)), lambda: formed, of_boundary)
        table = self._transition[0]
        weights = self._weights[target.free] if free_weights is None else free_weights
        if table.shape[1] == 1:
            parts = (target.cell_nodes, table, inverses, weights)
            return Fit(Gather(*parts), Scatter(*parts), matrix, of_boundary)
        parts, solve = (target.cell_nodes, table, np.ones(1), weights), Blocks(inverses)
        return Fit(
            Composed(solve, Gather(*parts)), Composed(Scatter(*parts), solve), matrix, of_boundary
        )

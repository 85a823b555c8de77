"""P: the weighted least-squares fit, on each cell, of a function of the recovered space."""

import numpy as np
from scipy.sparse import csr_array

from .._kernels import Array, kernel, map_chunks
from ..mesh.topology import CHUNK_POINTS
from ..solvers.products import invert_blocks
from ..spaces.element import transition_matrix
from ..spaces.polynomials import PolynomialSpace, Unknowns, fine_space, sum_by
from .conforming import ConformingForms
from .triplets import assemble_matrix, assemble_vector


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


@kernel
def multiply_blocks(left: Array, right: Array) -> Array:
    """Products of small matrices; `left` may hold just one."""
    result = np.zeros((len(right), left.shape[1], right.shape[2]))
    for block in range(len(right)):
        for row in range(left.shape[1]):
            for middle in range(left.shape[2]):
                factor = left[min(block, len(left) - 1), row, middle]
                for column in range(right.shape[2]):
                    result[block, row, column] += factor * right[block, middle, column]
    return result


class CellFit:
    """Fits under one weight for each node."""

    def __init__(self, unknowns: Unknowns, forms: ConformingForms, weights: Array) -> None:
        self._unknowns, self._forms, self._weights = unknowns, forms, weights
        self._transition = transition_matrix(fine_space(unknowns).element, forms.space.element)[
            None
        ]

    def _terms(self, cells: Array) -> tuple[Array, Array]:
        transitions = self._transition
        if isinstance(self._unknowns, PolynomialSpace):
            transitions = multiply_blocks(transitions, self._unknowns.blocks.take(cells, axis=0))
        nodes = self._forms.space.cell_nodes.take(cells, axis=0)
        return _weighted_fit(self._weights.take(nodes), transitions)

    def normal_matrices(self, owners: Array) -> Array:
        """TᵀΛT, summed over the fine cells of each polytope."""
        chunks = map_chunks(lambda cells: self._terms(cells)[0], len(owners), CHUNK_POINTS // 8)
        return sum_by(owners, np.concatenate(chunks))

    def projection(self) -> tuple[csr_array, Array]:
        """P on the free nodes, and the fit of the Dirichlet values."""
        unknowns, forms = self._unknowns, self._forms
        if isinstance(unknowns, PolynomialSpace):
            rows, inverses = (
                unknowns.cell_unknowns,
                invert_blocks(self.normal_matrices(unknowns.owners)),
            )
        else:
            rows = unknowns.cell_nodes

        def fits(cells: Array) -> Array:
            normal, moments = self._terms(cells)
            if isinstance(unknowns, PolynomialSpace):
                return multiply_blocks(inverses[unknowns.owners[cells]], moments)
            return multiply_blocks(invert_blocks(normal), moments)

        boundary_fit = np.zeros(unknowns.size)
        if forms.fixed_values.any():
            data, cell_nodes = forms.all_values(np.zeros(len(forms.free))), forms.space.cell_nodes
            cells = np.flatnonzero((data != 0)[cell_nodes].any(axis=1))
            local = np.einsum("nka,na->nk", fits(cells), data[cell_nodes[cells]])
            boundary_fit = assemble_vector(rows[cells], local, unknowns.size)
        shape = (unknowns.size, len(forms.free))
        return assemble_matrix(rows, forms.cell_rows, fits, shape), boundary_fit

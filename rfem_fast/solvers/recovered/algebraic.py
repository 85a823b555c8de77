"""The preconditioner's pieces from E, K and S alone, for those who bring no mesh.

They rest on two habits of R-FEM: a cell's unknowns are consecutive, and the basis sums to 1.
Matrices without them are still solved, in more steps.
"""

from functools import partial
from typing import Any

import numpy as np
from scipy.sparse import csr_array

from ..._kernels import Array, kernel, run_ranges
from ...sparse.blocks import block_diagonal, diagonal_blocks, invert_blocks
from ...sparse.csr import Csr, raw_arrays
from ...sparse.maps import Blocks
from ...sparse.matrix import Matrix
from ...sparse.products import product, transposed
from ...sparse.sliced import Sliced
from ..parameters import ALGEBRAIC
from .gram import plain_gram
from .mean_of_constants import MeanOfConstants
from .operator import Fit, Splitting


def _has_width(stabilisation: csr_array, width: int) -> bool:
    """Jumps pull neighbours together, so the entries between two cells never sum to a gain."""
    size = stabilisation.shape[0]
    count = min(ALGEBRAIC.sampled_rows // width, size // width)
    blocks = np.linspace(0, size // width - 1, count).astype(int)
    rows = stabilisation[(width * blocks[:, None] + np.arange(width)).ravel()].tocoo()
    places = blocks[rows.row // width], rows.col // width
    sums, sizes = (
        csr_array((it, places), shape=(size // width,) * 2) for it in (rows.data, abs(rows.data))
    )
    gains = (sums - 1e-9 * sizes).tocoo()
    return not (gains.data[gains.row != gains.col] > 0).any()


def block_width(stabilisation: csr_array) -> int:
    """The number of unknowns in a cell, or 1 if S does not show it."""
    widths = (it for it in range(1, ALGEBRAIC.widest + 1) if stabilisation.shape[0] % it == 0)
    return next((it for it in widths if _has_width(stabilisation, it)), 1)


def graph_dimension(matrix: csr_array) -> int:
    """2 or 3, from how the neighbourhoods of a few rows grow. It decides what to factorise."""

    def growth(seed: int) -> float:
        front, sizes, is_reached = np.array([seed]), [1], np.zeros(matrix.shape[0], dtype=bool)
        is_reached[seed] = True
        while len(front) and sizes[-1] < min(ALGEBRAIC.sampled_rows, len(is_reached) / 4):
            near = np.unique(matrix[front].indices)
            is_reached[front := near[~is_reached[near]]] = True
            sizes.append(sizes[-1] + len(front))
        outer, inner = len(sizes) - 1, (len(sizes) - 1) // 2
        return (
            np.log(sizes[outer] / sizes[inner]) / np.log((outer + 1) / (inner + 1)) if outer else 0
        )

    size = matrix.shape[0]
    return 3 if size and np.median([growth(size * it // 4) for it in (1, 2, 3)]) > 2.5 else 2


@kernel
def _cell_fits(
    start: int, stop: int, transpose: Csr, weights: Array, out: tuple[Array, Array, Array]
) -> None:
    """TᵀT, TᵀΛT and the entries of TᵀΛ. A row of T is a cell's part of a row of E, over its sum."""
    (starts, nodes, entries), (grams, normals, moments) = transpose, out
    width = grams.shape[1]
    heads, row = np.empty(width, dtype=np.int64), np.empty(width)
    for cell in range(start, stop):
        first = cell * width
        for place in range(width):
            heads[place] = starts[first + place]
        while True:
            node: Any = len(weights)
            for place in range(width):
                if heads[place] < starts[first + place + 1]:
                    node = min(node, np.int64(nodes[heads[place]]))
            if node == len(weights):
                break
            for place in range(width):
                has_node = heads[place] < starts[first + place + 1] and nodes[heads[place]] == node
                row[place] = entries[heads[place]] if has_node else 0.0
            share = row.sum()
            # A sum that has all but cancelled says nothing of the cell's share.
            scale = 1 / share if abs(share) > 1e-3 * np.abs(row).sum() else 0.0
            for place in range(width):
                if row[place] != 0:
                    moments[heads[place]] = scale * row[place] * weights[node]
                    heads[place] += 1
                    for other in range(width):
                        term = scale**2 * row[place] * row[other]
                        grams[cell, place, other] += term
                        normals[cell, place, other] += term * weights[node]


def _definite(blocks: Array, share: float, least: float) -> Array:
    """In place, with a share of each block's mean diagonal added to it."""
    diagonals = np.einsum("nii->ni", blocks)
    diagonals += np.maximum(share * diagonals.mean(axis=1, keepdims=True), least)
    return blocks


class AlgebraicPieces:
    """`transpose` is Eᵀ with sorted rows, and `weights` is Λ."""

    def __init__(
        self, recovery: Matrix, transpose: csr_array, stabilisation: Matrix, weights: Array
    ) -> None:
        self._recovery, self._transpose, self._weights = recovery, transpose, weights
        self.width = block_width(stabilisation.csr)
        self._mean = None
        if self.width == 1:
            self._mean = MeanOfConstants.of(recovery.csr, transpose, stabilisation)
        self.fit = self._cell_fit() if self._mean is None else self._mean.fit(weights)

    def _cell_fit(self) -> Fit:
        """Where Dirichlet nodes leave the fit open, it is the least one."""
        transpose, width = self._transpose, self.width
        self._grams, normals = np.zeros((2, transpose.shape[0] // width, width, width))
        entries = np.zeros(transpose.nnz)
        operands = (raw_arrays(transpose), self._weights, (self._grams, normals, entries))
        run_ranges(_cell_fits, len(normals), *operands, work=4 * width * transpose.nnz)
        moments = csr_array((entries, transpose.indices, transpose.indptr), shape=transpose.shape)
        inverses = invert_blocks(_definite(normals, ALGEBRAIC.fit_shift, 1e-290))
        matrix = product(block_diagonal(inverses), moments)
        zeros = partial(np.zeros, matrix.shape[0])
        return Fit(Sliced(matrix), Sliced(transposed(matrix)), lambda: matrix, zeros)

    def splitting(self, local: csr_array, dimension: int, *, is_jumps: bool = True) -> Splitting:
        """D has the size of the diagonal blocks of `local`, which is S if it `is_jumps`."""
        blocks, smoothing = diagonal_blocks(local, self.width), None
        diagonals = np.einsum("nii->ni", blocks)
        nearby = (self.fit.apply(self._weights) if len(self._weights) else diagonals).reshape(
            diagonals.shape
        )
        floor = ALGEBRAIC.faintest * np.abs(nearby).mean(axis=1, keepdims=True)
        np.maximum(diagonals, floor, out=diagonals)
        if self.width > 1:
            sizes = diagonals.sum(axis=1) / np.maximum(np.einsum("nii->n", self._grams), 1)
            blocks += ALGEBRAIC.gram_share * sizes[:, None, None] * self._grams
        inverses = invert_blocks(
            _definite(blocks, ALGEBRAIC.block_shift * (self.width > 1), 1e-290)
        )
        gram = partial(plain_gram, self._recovery, inverses, dimension)
        if self._mean is not None:
            gram = partial(self._mean.gram, inverses)
            if is_jumps and self._mean.dimension == 3:
                smoothing = Blocks(ALGEBRAIC.damping * inverses)
        return Splitting(Blocks(inverses), smoothing, self.fit, self._weights, gram, None)

    def dimension(self, stiffness: csr_array) -> int:
        return graph_dimension(stiffness) if self._mean is None else self._mean.dimension

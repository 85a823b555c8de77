"""A map that gives each element its own dense block, on its own few entries of a vector."""

import numpy as np
from scipy.sparse import csr_array

from ..._kernels import Array, run_ranges, vector_kernel
from ..triplets import assemble_matrix, assemble_vector


@vector_kernel
def _apply(start: int, stop: int, columns: Array, blocks: Array, x: Array, out: Array) -> None:
    own = np.empty(columns.shape[1])
    for item in range(start, stop):
        for place in range(len(own)):
            column = columns[item, place]
            own[place] = x[np.uint32(column)] if column >= 0 else 0.0
        for row in range(blocks.shape[1]):
            total = 0.0
            for place in range(len(own)):
                total += blocks[item, row, place] * own[place]
            out[item, row] = total


@vector_kernel
def _apply_transposed(start: int, stop: int, blocks: Array, y: Array, out: Array) -> None:
    for item in range(start, stop):
        for place in range(blocks.shape[2]):
            out[item, place] = 0.0
        for row in range(blocks.shape[1]):
            factor = y[item, row]
            for place in range(blocks.shape[2]):
                out[item, place] += factor * blocks[item, row, place]


class LocalMap:
    """B, from `width` entries to the rows of `blocks` (n, a, b), element after element.

    `columns` (n, b) says which entries each block acts on, and -1 stands for a zero. Where
    B x is a small difference of large entries, Bᵀ (B x) keeps digits that (BᵀB) x loses.
    """

    def __init__(self, columns: Array, blocks: Array, width: int) -> None:
        self.columns, self.blocks = np.ascontiguousarray(columns), np.ascontiguousarray(blocks)
        self.shape = (len(blocks) * blocks.shape[1], width)

    def __call__(self, x: Array) -> Array:
        out = np.empty(self.blocks.shape[:2])
        run_ranges(_apply, len(out), self.columns, self.blocks, x, out, work=self.blocks.size)
        return out.ravel()

    def transposed(self, y: Array) -> Array:
        out, by_element = np.empty(self.columns.shape), y.reshape(self.blocks.shape[:2])
        run_ranges(_apply_transposed, len(out), self.blocks, by_element, out, work=self.blocks.size)
        return assemble_vector(self.columns, out, self.shape[1])

    def formed(self) -> csr_array:
        rows = np.arange(self.shape[0], dtype=np.int32).reshape(self.blocks.shape[:2])
        return assemble_matrix(rows, self.columns, self.blocks.__getitem__, self.shape)

    def squared(self, weights: Array | None = None) -> csr_array:
        """Bᵀ W B, where W has these blocks (n, a, a), or is the identity."""

        def local_matrices(items: Array) -> Array:
            own = self.blocks[items]
            return own.swapaxes(1, 2) @ (own if weights is None else weights[items] @ own)

        return assemble_matrix(self.columns, self.columns, local_matrices, (self.shape[1],) * 2)

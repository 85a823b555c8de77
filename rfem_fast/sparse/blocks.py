"""Small dense blocks, and block-diagonal matrices."""

import numpy as np
from scipy.sparse import csr_array

from .._kernels import Array, kernel, run_ranges
from .csr import Csr, raw_arrays


def block_sums(size: int, width: int) -> csr_array:
    """Column j has ones in the rows of block j."""
    rows = np.arange(size + 1, dtype=np.int32)
    return csr_array((np.ones(size), rows[:-1] // width, rows))


def block_diagonal(blocks: Array) -> csr_array:
    count, size, _ = blocks.shape
    columns = np.arange(count * size, dtype=np.int32).reshape(count, 1, size).repeat(size, axis=1)
    starts = np.arange(0, blocks.size + 1, size, dtype=np.int32)
    return csr_array((blocks.ravel(), columns.ravel(), starts), shape=(count * size,) * 2)


@kernel
def _diagonal_blocks(start: int, stop: int, matrix: Csr, blocks: Array) -> None:
    starts, columns, entries = matrix
    size = blocks.shape[1]
    for block in range(start, stop):
        for row in range(size):
            for entry in range(starts[block * size + row], starts[block * size + row + 1]):
                column = np.int64(columns[entry]) - block * size
                if 0 <= column < size:
                    blocks[block, row, column] += entries[entry]


def diagonal_blocks(matrix: csr_array, size: int) -> Array:
    blocks = np.zeros((matrix.shape[0] // size, size, size))
    run_ranges(_diagonal_blocks, len(blocks), raw_arrays(matrix), blocks, work=matrix.nnz)
    return blocks


@kernel
def _invert_blocks(start: int, stop: int, blocks: Array) -> None:
    size = blocks.shape[1]
    for block in range(start, stop):
        for pivot in range(size):
            scale = 1 / blocks[block, pivot, pivot]
            blocks[block, pivot, pivot] = 1.0
            for column in range(size):
                blocks[block, pivot, column] *= scale
            for row in range(size):
                if row != pivot:
                    factor = blocks[block, row, pivot]
                    blocks[block, row, pivot] = 0.0
                    for column in range(size):
                        blocks[block, row, column] -= factor * blocks[block, pivot, column]


def invert_blocks(blocks: Array) -> Array:
    """Invert small positive definite matrices (n, k, k) in place."""
    if blocks.shape[1] == 1:
        with np.errstate(divide="ignore", over="ignore"):
            return np.reciprocal(blocks, out=blocks)
    run_ranges(_invert_blocks, len(blocks), blocks, work=blocks.size * blocks.shape[1])
    return blocks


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

"""Smoothed aggregation with several near-nullspace vectors, such as rigid motions.

It follows Vaněk, Mandel and Brezina (1996).
"""

import numpy as np
from scipy.sparse import csr_array

from ..._kernels import Array, kernel
from ...sparse.csr import Csr, raw_arrays
from ...sparse.matrix import Matrix
from ...sparse.products import product, scale_rows
from ...sparse.vectors import dot
from ..parameters import AMG

# On an aggregate, a vector depends on those before it if less than this share of it is left.
_DEPENDENT = 1e-7


@kernel
def _strong_links(
    matrix: Csr, scales: Array, nodes: Array, firsts: Array, strength: float
) -> tuple[Array, Array]:
    """The graph of the nodes, by the norms of the blocks of the matrix with a unit diagonal."""
    starts, columns, entries = matrix
    count, size = len(firsts) - 1, 0
    sums, seen = np.zeros(count), np.empty(count, dtype=np.int32)
    offsets, links = np.zeros(count + 1, dtype=np.int32), np.empty(len(columns), dtype=np.int32)
    for node in range(count):
        found, largest = 0, 0.0
        for row in range(firsts[node], firsts[node + 1]):
            for entry in range(starts[row], starts[row + 1]):
                other = nodes[columns[entry]]
                square = (entries[entry] * scales[row] * scales[columns[entry]]) ** 2
                if other != node and square > 0:
                    seen[found] = other
                    found += sums[other] == 0
                    sums[other] += square
                    largest = max(largest, sums[other])
        for other in seen[:found]:
            links[size] = other
            size += sums[other] >= strength**2 * largest
            sums[other] = 0.0
        offsets[node + 1] = size
    return offsets, links[:size]


@kernel
def _orthonormalise(members: Array, starts: Array, weights: Array, vectors: Array) -> Array:
    """Gram–Schmidt on each aggregate, in place. Returns the triangular factors."""
    width = vectors.shape[1]
    factors = np.zeros((len(starts) - 1, width, width))
    for group in range(len(factors)):
        rows = members[starts[group] : starts[group + 1]]
        for column in range(width):
            before = after = 0.0
            for row in rows:
                before += weights[row] * vectors[row, column] ** 2
            for step in range(2 * column):  # Twice, since the vectors are nearly parallel here.
                other, overlap = step % column, 0.0
                for row in rows:
                    overlap += weights[row] * vectors[row, column] * vectors[row, other]
                for row in rows:
                    vectors[row, column] -= overlap * vectors[row, other]
                factors[group, other, column] += overlap
            for row in rows:
                after += weights[row] * vectors[row, column] ** 2
            norm = np.sqrt(after) if after > _DEPENDENT**2 * before else 0.0
            factors[group, column, column] = norm
            for row in rows:
                vectors[row, column] = vectors[row, column] / norm if norm > 0 else 0.0
    return factors


def _spectral_radius(matrix: csr_array, scales: Array) -> float:
    """Of the matrix with a unit diagonal, a little high."""
    apply, x = Matrix(matrix), np.random.default_rng(0).random(len(scales)) - 0.5
    for _ in range(AMG.power_steps):
        x = scales * apply(scales * x / np.sqrt(dot(x, x)))
    return 1.1 * float(np.sqrt(dot(x, x)))


class NearNullspace:
    """Called with each level's matrix in turn, it gives that level's prolongation.

    `vectors` is (unknowns, k), and `nodes` has rising labels for the unknowns that stay together.
    """

    def __init__(self, vectors: Array, nodes: Array) -> None:
        self._vectors, self._nodes = vectors, nodes

    def _aggregates(self, matrix: csr_array, scales: Array) -> tuple[Array, int]:
        """That of each unknown, or -1 if nothing couples to it, and their count."""
        from pyamg.amg_core import standard_aggregation

        is_first = np.diff(self._nodes, prepend=-1) != 0
        nodes, firsts = np.cumsum(is_first) - 1, np.flatnonzero(np.append(is_first, True))
        links = _strong_links(raw_arrays(matrix), scales, nodes, firsts, AMG.strength)
        groups, roots = np.empty((2, len(firsts) - 1), dtype=np.int32)
        count = standard_aggregation(len(groups), *links, groups, roots)
        return groups[nodes], count

    def __call__(self, matrix: csr_array) -> csr_array:
        diagonal, vectors = matrix.diagonal(), np.array(self._vectors, order="C")
        groups, count = self._aggregates(matrix, scales := 1 / np.sqrt(diagonal))
        members = np.argsort(groups, kind="stable")
        starts = np.searchsorted(groups[members], np.arange(count + 1))
        factors = _orthonormalise(members, starts, diagonal, vectors)
        is_kept = np.einsum("nii->ni", factors) > 0
        self._vectors, self._nodes = factors[is_kept], np.nonzero(is_kept)[0]
        columns = (np.cumsum(is_kept, dtype=np.int32) - 1).reshape(is_kept.shape)
        used = (vectors != 0) & (groups >= 0)[:, None]
        offsets = np.append(0, np.cumsum(used.sum(axis=1))).astype(np.int32)
        shape = (len(groups), len(self._nodes))
        if count == 0:
            return csr_array(shape)
        prolongation = csr_array((vectors[used], columns[groups][used], offsets), shape=shape)
        step = scale_rows(matrix, -AMG.jacobi_damping / _spectral_radius(matrix, scales) / diagonal)
        return product(step, prolongation, plus=prolongation)

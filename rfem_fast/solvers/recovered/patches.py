"""Additive Schwarz: the sum of exact solves on small overlapping sets of rows.

Each inverse is kept as WᵀW with a triangular W, so it stays definite in single precision.

The method is that of Dryja and Widlund (1987), on the patches of the vertices.
"""

import numpy as np
from scipy.sparse import csr_array

from ..._kernels import Array, parallel_map, vector_kernel
from ..._limits import require_room
from ...sparse.csr import Csr, raw_arrays
from ...sparse.products import transposed
from ...sparse.sliced import Sliced
from ..parameters import LIFTS

# Larger patches are cut up. Those of a vertex among hexahedra of degree 4 just fit.
_LARGEST = 343
# A pivot of the scaled matrix that is smaller than this is rounding.
_LEAST_PIVOT = 1e-12

# Where each patch's rows begin, those rows, their scales, and where its W begins.
_Layout = tuple[Array, Array, Array, Array]


@vector_kernel
def _factorise(first: int, last: int, layout: _Layout, matrix: Csr, factors: Array) -> None:
    (begins, members, scales, offsets), (starts, columns, entries) = layout, matrix
    # Never cleared: an entry counts only if `rows` confirms it.
    place_of_row = np.empty(len(starts), dtype=np.uint32)
    inverse, known, new = np.empty((_LARGEST, _LARGEST)), np.empty(_LARGEST), np.empty(_LARGEST)
    for patch in range(first, last):
        rows, own = members[begins[patch] : begins[patch + 1]], scales[begins[patch] :]
        packed, at = factors[offsets[patch] :], np.uint64(0)
        for row in range(np.uint64(len(rows))):
            for column in range(row):
                known[column] = new[column] = 0.0
            for entry in range(starts[rows[row]], starts[rows[row] + 1]):
                place = place_of_row[columns[entry]]
                if place < row and rows[place] == columns[entry]:
                    known[place] = entries[entry] * own[row] * own[place]
            place_of_row[rows[row]], pivot, new[row] = row, 1.0, 1.0
            for earlier in range(row):
                total = 0.0
                for column in range(earlier + np.uint64(1)):
                    total += inverse[earlier, column] * known[column]
                for column in range(earlier + np.uint64(1)):
                    new[column] -= total * inverse[earlier, column]
                pivot -= total * total
            factor = 1 / np.sqrt(max(pivot, _LEAST_PIVOT))
            for column in range(row + np.uint64(1)):
                packed[at + column] = inverse[row, column] = factor * new[column]
            at += row + np.uint64(1)


@vector_kernel
def _solve(first: int, last: int, layout: _Layout, factors: Array, rhs: Array, out: Array) -> None:
    begins, members, scales, offsets = layout
    known, found, one = np.empty(_LARGEST), np.empty(_LARGEST), np.uint64(1)
    for patch in range(first, last):
        begin, at = np.uint64(begins[patch]), np.uint64(offsets[patch])
        size = np.uint64(begins[patch + 1]) - begin
        for row in range(size):
            known[row], found[row] = scales[begin + row] * rhs[members[begin + row]], 0.0
        for row in range(size):
            total = 0.0
            for column in range(row + one):
                total += factors[at + column] * known[column]
            for column in range(row + one):
                found[column] += total * factors[at + column]
            at += row + one
        for row in range(size):
            out[begin + row] = found[row]


class PatchSolves:
    """`patches` has a row for each, with entries in the columns that it covers."""

    def __init__(self, matrix: csr_array, patches: csr_array) -> None:
        begins, members = patches.indptr.astype(np.int64), raw_arrays(patches)[1]
        places = np.arange(len(members)) - begins[:-1].repeat(np.diff(begins))
        begins = np.append(np.flatnonzero(places % _LARGEST == 0), len(members))
        sizes, scales = np.diff(begins), 1 / np.sqrt(matrix.diagonal()[members])
        offsets = np.append(0, np.cumsum(sizes * (sizes + 1) // 2))
        require_room("the preconditioner", indices=len(members), memory=4 * int(offsets[-1]))
        self._layout = (begins, members, scales, offsets)
        self._factors, self._solved = np.empty(offsets[-1], np.float32), np.empty(len(members))
        cuts = np.unique(offsets[:-1] // LIFTS.entries_per_task, return_index=True)[1].tolist()
        self._tasks = list(zip(cuts, [*cuts[1:], len(sizes)], strict=True))
        operands = (self._layout, raw_arrays(matrix), self._factors)
        parallel_map(lambda task: _factorise(*task, *operands), self._tasks)
        steps = np.arange(len(members) + 1, dtype=np.int32)
        shape = (len(members), matrix.shape[0])
        self._sum = Sliced(transposed(csr_array((scales, patches.indices, steps), shape=shape)))

    def __call__(self, rhs: Array, out: Array) -> Array:
        operands = (self._layout, self._factors, rhs, self._solved)
        parallel_map(lambda task: _solve(*task, *operands), self._tasks)
        return self._sum(self._solved, out)

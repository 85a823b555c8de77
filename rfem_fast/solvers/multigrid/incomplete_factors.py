"""Incomplete factors of bounded fill: a smoother that solves along lines and sheets.

The size of whatever is dropped joins the two diagonal entries, as in Ajiz and Jennings (1984).
The factors' product then exceeds the matrix, so the sweep converges if that is positive definite.
"""

import numpy as np
from scipy.sparse import csr_array

from ..._kernels import Array, kernel
from ..._ranks import Ranks
from ...sparse.csr import Csr, raw_arrays
from ...sparse.matrix import Matrix
from ...sparse.numbering import inverse_permutation
from ...sparse.products import transposed
from ...sparse.vectors import add_scaled
from ..parameters import ILU


def next_fill(matrix: csr_array, fill: int, ranks: Ranks) -> int | None:
    """The next step up from this `fill`, or from none. None if there is no room for one."""
    if (larger := next((more for more in ILU.fills if more > fill), None)) is None:
        return None
    is_full = fill * matrix.nnz >= ILU.longest_row * matrix.shape[0] > 0
    return None if ranks.any(is_full or larger * matrix.nnz > ILU.most_entries) else larger


@kernel
def _doubled(array: Array) -> Array:
    larger = np.empty(2 * len(array), dtype=array.dtype)
    for index in range(len(array)):
        larger[index] = array[index]
    return larger


@kernel
def _threshold(shares: Array, least: float, most: int) -> float:
    """A value from `least` up that at most `most` of the shares exceed."""
    while True:
        above = 0
        for share in shares:
            above += share > least
        if above <= most:
            return least
        least *= 2


@kernel
def _factorise(
    matrix: Csr, mirrored: Csr, order: Array, places: Array, pivots: Array, drop: float, most: int
) -> tuple[Array, Array, Array, Array]:
    """The pattern and the entries of U and Lᵀ in LDU, by place. `pivots` turns into D⁻¹."""
    size, room = len(order), len(matrix[2]) + len(order)
    ends, kept = np.zeros(size + 1, dtype=np.int64), np.empty(room, dtype=np.uint32)
    upper, lower = np.empty(room), np.empty(room)
    # Each finished row waits in the list of the next column at which it has an entry.
    first, following = np.full(size, -1, dtype=np.int32), np.empty(size, dtype=np.int32)
    cursors, met = np.empty(size, dtype=np.int64), np.empty(size + 1, dtype=np.uint32)
    # For the row in hand: its entries of U and Lᵀ by column, and which columns it has met.
    values, is_met = np.zeros((size, 2)), np.zeros(size, dtype=np.bool_)
    shares = np.empty(size)
    for row in range(size):
        count = 0
        for side in range(2):
            starts, columns, entries = mirrored if side else matrix
            for entry in range(starts[order[row]], starts[order[row] + 1]):
                column = places[columns[entry]]
                if column > row:
                    met[count] = column
                    count += not is_met[column]
                    is_met[column] = True
                    values[column, side] += entries[entry]
        above = first[row]
        while above >= 0:
            cursor, after = cursors[above], following[above]
            left, top = lower[cursor] / pivots[above], upper[cursor] / pivots[above]
            for entry in range(cursor + 1, ends[above + 1]):
                met[count] = column = kept[entry]
                count += not is_met[column]
                is_met[column] = True
                values[column, 0] -= left * upper[entry]
                values[column, 1] -= top * lower[entry]
            cursors[above] = cursor + 1
            if cursor + 1 < ends[above + 1]:
                following[above], first[kept[cursor + 1]] = first[kept[cursor + 1]], above
            above = after

        if ends[row] + count > len(kept):
            kept, upper, lower = _doubled(kept), _doubled(upper), _doubled(lower)
        begin, end, own = ends[row], ends[row], pivots[row]
        for item in range(count):
            column = met[item]
            value = (abs(values[column, 0]) + abs(values[column, 1])) / 2
            # Rounding, or an indefinite matrix, may leave no positive pivot.
            is_sound = own > 0 and pivots[column] > 0
            shares[item] = value / np.sqrt(own) / np.sqrt(pivots[column]) if is_sound else 0.0
        least = _threshold(shares[:count], drop, most)
        for item in range(count):
            column = met[item]
            if shares[item] > least:
                place = end
                while place > begin and kept[place - 1] > column:
                    kept[place] = kept[place - 1]
                    place -= 1
                kept[place] = column
                end += 1
            else:
                pivots[row] += shares[item] * own
                pivots[column] *= 1 + shares[item]
        pivots[row] = 1 / pivots[row] if own > 0 else 0.0
        for entry in range(begin, end):
            column = kept[entry]
            upper[entry] = values[column, 0] * pivots[row]
            lower[entry] = values[column, 1] * pivots[row]
            pivots[column] -= values[column, 1] * upper[entry]
        for column in met[:count]:
            values[column, 0], values[column, 1], is_met[column] = 0.0, 0.0, False
        ends[row + 1], cursors[row] = end, begin
        if end > begin:
            following[row], first[kept[begin]] = first[kept[begin]], row
    return ends, kept[: ends[size]].copy(), upper[: ends[size]].copy(), lower[: ends[size]].copy()


@kernel
def _substitute(
    factors: tuple[Array, Array, Array, Array],
    inverses: Array,
    order: Array,
    rhs: Array,
    work: Array,
    out: Array,
) -> None:
    starts, columns, upper, lower = factors
    for row in range(len(order)):
        work[row] = rhs[order[row]]
    for row in range(len(order)):
        value = work[row]
        for entry in range(np.uint64(starts[row]), np.uint64(starts[row + 1])):
            work[columns[entry]] -= lower[entry] * value
    for row in range(len(order) - 1, -1, -1):
        total = work[row] * inverses[row]
        for entry in range(np.uint64(starts[row]), np.uint64(starts[row + 1])):
            total -= upper[entry] * work[columns[entry]]
        out[order[row]] = work[row] = total


class IncompleteFactors:
    """A `Smoother`. Rows are taken front by front, which keeps the fill along lines short.

    A row of a factor keeps its largest entries, up to `fill` times as many as the matrix has.
    """

    def __init__(
        self, matrix: csr_array, fill: int, *, drop: float = ILU.negligible, symmetric: bool = True
    ) -> None:
        from scipy.sparse.csgraph import reverse_cuthill_mckee

        mirrored = matrix if symmetric else transposed(matrix)
        graph = matrix if symmetric else abs(mirrored) + abs(matrix.copy())
        order = np.array(reverse_cuthill_mckee(graph, symmetric_mode=True), dtype=np.uint32)
        places, inverses = inverse_permutation(order).view(np.uint32), matrix.diagonal()[order]
        most = min(fill * matrix.nnz // len(order), ILU.longest_row)
        *upper, lower = _factorise(
            raw_arrays(matrix), raw_arrays(mirrored), order, places, inverses, drop, most
        )
        self._factors = ((*upper, upper[-1] if symmetric else lower), inverses, order)
        self._matrix, self._work = Matrix(matrix), np.empty((2, len(order)))

    def solve(self, rhs: Array, out: Array) -> Array:
        _substitute(*self._factors, rhs, self._work[0], out)
        return out

    def forward(self, rhs: Array, x: Array, residual: Array) -> None:
        self._matrix.add_to(rhs, -1.0, self.solve(rhs, x), residual)

    def backward(self, rhs: Array, old: Array, new: Array) -> None:
        left = self._matrix.add_to(rhs, -1.0, old, self._work[1])
        add_scaled(old, 1.0, self.solve(left, left), new)

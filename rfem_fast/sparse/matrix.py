"""Threaded products with a CSR matrix, which write into existing arrays."""

from collections.abc import Callable
from typing import Any

import numpy as np
from scipy.sparse import csr_array

from .._kernels import Array, kernel, lazy, run_ranges
from .csr import raw_arrays
from .intrinsics import prefetch
from .lookahead import WINDOW, Lookahead, lookahead
from .maps import FunctionMap, LinearMap
from .pieces.layout import WHOLE

# Below these shares of its terms, a row's sum is mere rounding, and has few digits.
_ROUNDING, _BLURRED = 16 * float(np.finfo(float).eps), 1e-9


@kernel
def _multiply_add(
    start: int,
    stop: int,
    starts: Array,
    columns: Array,
    entries: Array,
    ahead: Lookahead,
    x: Array,
    factor: float,
    base: Array,
    out: Array,
) -> None:
    lists, lines = ahead
    one, window, entry = np.uint64(1), np.uint64(WINDOW), np.uint64(starts[start])
    for first in range(np.uint64(start), np.uint64(stop), window):
        line, last = np.uint64(lists[first // window]), np.uint64(lists[first // window + one])
        for row in range(first, min(first + window, np.uint64(stop))):
            if line < last:
                prefetch(x, lines[line])
                line += one
            total = other = 0.0  # Two sums, so that each addition need not wait for the last.
            end = np.uint64(starts[row + one])
            while entry + one < end:
                total += entries[entry] * x[columns[entry]]
                other += entries[entry + one] * x[columns[entry + one]]
                entry += np.uint64(2)
            if entry < end:
                total += entries[entry] * x[columns[entry]]
                entry += one
            total += other
            out[row] = base[row] + factor * total if len(base) else total


@kernel
def _multiply_differences(
    start: int,
    stop: int,
    starts: Array,
    columns: Array,
    entries: Array,
    sums: Array,
    x: Array,
    out: Array,
) -> None:
    for row in range(start, stop):
        total = 0.0
        for entry in range(starts[row], starts[row + 1]):
            total += entries[entry] * (x[columns[entry]] - x[row])
        out[row] = total + sums[row] * x[row]


@kernel
def _sum_rows(
    start: int, stop: int, starts: Array, entries: Array, least: float, out: Array
) -> None:
    """Zero for a sum that is below the share `least` of its terms' sizes."""
    for row in range(start, stop):
        total = size = 0.0
        for entry in range(starts[row], starts[row + 1]):
            total += entries[entry]
            size += abs(entries[entry])
        out[row] = total if abs(total) > least * size else 0.0


@kernel
def _sum_exchanges(
    start: int, stop: int, starts: Array, columns: Array, entries: Array, x: Array, sums: Array
) -> None:
    for row in range(start, stop):
        total = 0.0
        for entry in range(starts[row], starts[row + 1]):
            total += (entries[entry] * (x[columns[entry]] - x[row])) ** 2
        sums[row] = total


class Matrix:
    """A CSR matrix with threaded products.

    `true_sums` gives its row sums from the terms that have one, free of the others' rounding.
    """

    # That of its rows.
    layout = WHOLE

    def __init__(self, matrix: csr_array, true_sums: Callable[[], Array] | None = None) -> None:
        self.csr, self.shape, self._true_sums = matrix, matrix.shape, true_sums
        self._arrays = raw_arrays(matrix)
        self._rows, self._work = matrix.shape[0], matrix.nnz + 2 * matrix.shape[0]

    def replace(self, matrix: csr_array) -> None:
        """Take new entries, for all who hold this object."""
        kept = (
            {"_ahead"} & vars(self).keys()
            if np.may_share_memory(matrix.indices, self.csr.indices)
            else ()
        )
        true_sums, self.__dict__ = self._true_sums, {name: vars(self)[name] for name in kept}
        Matrix.__init__(self, matrix, true_sums)

    @lazy
    def _ahead(self) -> Lookahead:
        return lookahead(self._arrays[0], WINDOW, self._arrays[1], self.csr.shape[1])

    @lazy
    def diagonal(self) -> Array:
        return self.csr.diagonal()

    @lazy
    def row_sums(self) -> Array:
        """In a very good conductor, rounding would act as a reaction term, or hide a weak film."""
        (starts, _, entries), sums = self._arrays, np.empty(self._rows)
        least = _ROUNDING if self._true_sums is None else _BLURRED
        run_ranges(_sum_rows, self._rows, starts, entries, least, sums, work=self._work)
        if self._true_sums is not None and not sums.all():
            np.copyto(sums, self._true_sums(), where=sums == 0)
        return sums

    @lazy
    def constant_energy(self) -> float:
        """1ᵀ A 1."""
        return float(self.row_sums.sum())

    def squared_exchanges(self, x: Array) -> Array:
        """For each row of a square A, the sum of the squares of the terms a_ij (x_j − x_i)."""
        sums = np.empty(self._rows)
        run_ranges(_sum_exchanges, self._rows, *self._arrays, x, sums, work=self._work)
        return sums

    def exchanges(self, x: Array) -> float:
        return self.layout.total(float(self.squared_exchanges(x).sum()))

    def __call__(self, x: Array, out: Array | None = None) -> Array:
        return self.add_to(x[:0], 1.0, x, np.empty(self._rows) if out is None else out)

    def add_to(self, base: Array, factor: float, x: Array, out: Array) -> Array:
        """out = base + factor · A x, where `out` may be `base`."""
        operands = (*self._arrays, self._ahead, x, factor, base, out)
        run_ranges(_multiply_add, self._rows, *operands, work=self._work)
        return out

    def precisely(self, x: Array, out: Array | None = None) -> Array:
        """A x for a square A, summed over differences of x so that its level cancels exactly."""
        out = np.empty(self._rows) if out is None else out
        operands = *self._arrays, self.row_sums, x, out
        run_ranges(_multiply_differences, self._rows, *operands, work=2 * self._work)
        return out


class Unformed(Matrix):
    """A matrix with a leaner way to apply it. It is formed only for those who ask for `csr`."""

    def __init__(
        self, shape: tuple[int, int], apply: LinearMap, form: Callable[[], csr_array]
    ) -> None:
        self.shape, self._rows, self._apply, self._form = shape, shape[0], apply, form

    @lazy
    def csr(self) -> csr_array:
        return self._form()

    def add_to(self, base: Array, factor: float, x: Array, out: Array) -> Array:
        return self._apply.add_to(base, factor, x, out)

    def precisely(self, x: Array, out: Array | None = None) -> Array:
        return self(x, out)

    @lazy
    def row_sums(self) -> Array:
        return self(np.ones(self._rows))


class Applied(Unformed):
    """One that a function applies, which returns a new vector."""

    def __init__(
        self, shape: tuple[int, int], apply: Callable[[Array], Array], form: Callable[[], csr_array]
    ) -> None:
        super().__init__(shape, FunctionMap(shape[0], apply), form)
        self._function = apply

    def __call__(self, x: Array, out: Array | None = None) -> Array:
        return self._function(x) if out is None else super().__call__(x, out)


class Deferred(Matrix):
    """One that is formed when it is first used, which may be never."""

    def __init__(self, shape: tuple[int, int], form: Callable[[], csr_array]) -> None:
        self.shape, self._form = shape, form

    def __getattr__(self, name: str) -> Any:
        if name not in ("csr", "_arrays", "_rows", "_work", "_true_sums"):
            raise AttributeError(name)
        Matrix.__init__(self, self._form())
        return vars(self)[name]

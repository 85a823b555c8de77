"""The processes that share a mesh. This is the case of one; parallel/ has that of many."""

import contextlib
import math
from typing import Any, TypeVar

import numpy as np

from ._kernels import Array

Value = TypeVar("Value")


class Ranks:
    """Each method is collective: all ranks must call it, in the same order."""

    comm: Any = None
    count, index = 1, 0

    def together(self) -> contextlib.AbstractContextManager[None]:
        """If the work fails on one rank, it fails on all, at their next call of these methods."""
        return contextlib.nullcontext()

    def aborting(self) -> contextlib.AbstractContextManager[None]:
        """Around a solver, whose quick exchanges would wait for ever for a rank that has failed."""
        return contextlib.nullcontext()

    def gathered(self, value: Value) -> list[Value]:
        """Each rank's value."""
        return [value]

    def total(self, value: float) -> float:
        return math.fsum(self.gathered(value))

    def totals(self, values: Any) -> Array:
        return np.sum(self.gathered(values), axis=0)

    def offset(self, count: int) -> int:
        """The first number of this rank's `count` items, when those of all ranks are in a row."""
        return sum(self.gathered(count)[: self.index])

    def any(self, flag: object) -> bool:
        return any(self.gathered(bool(flag)))

    def greatest(self, values: Array, initial: float = -np.inf) -> float:
        return float(np.max(self.gathered(values.max(initial=initial))))

    def least(self, values: Array) -> float:
        return float(np.min(self.gathered(values.min(initial=np.inf))))

    def mean(self, values: Array) -> float:
        total, count = self.totals((values.sum(), values.size))
        return float(total / max(count, 1))

    def are_distinct(self, integers: Array) -> bool:
        return len(np.unique(integers)) == len(integers)

    def quantile(self, values: Array, share: float) -> float:
        """Of values that are not negative."""
        return float(np.quantile(values, share))

    def merged(self, values: Array) -> Array:
        """Where this rank's entry is NaN, that of any rank that has one."""
        return values


ALONE = Ranks()

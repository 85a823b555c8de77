"""The vectors that drivers combine: discrete solutions and load vectors."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from .._kernels import Array
from ..sparse.vectors import add_scaled


class Iterate(NamedTuple):
    """The recovered function at all nodes. Methods with more to remember fill the other two."""

    nodal: Array
    unknowns: Array
    multiplier: Array


def combined(weights: Sequence[float] | Array, iterates: Sequence[Iterate]) -> Iterate:
    def total(parts: Sequence[Array]) -> Array:
        result = weights[0] * parts[0]
        for weight, part in zip(weights[1:], parts[1:], strict=True):
            add_scaled(result, float(weight), part)
        return result

    return Iterate._make(map(total, zip(*iterates, strict=True)))


class LoadVector(NamedTuple):
    """The load vector in the recovered space and, if there is one, in the broken space.

    They are those for the solution less the constant `level`.
    """

    nodal: Array
    broken: Array | None = None
    level: float = 0.0

    def plus(self, factor: float, other: "LoadVector") -> "LoadVector":
        broken = self.broken
        if other.broken is not None:
            broken = factor * other.broken + (0.0 if broken is None else broken)
        return LoadVector(
            add_scaled(self.nodal, factor, other.nodal, np.empty_like(self.nodal)), broken
        )

    def times(self, factor: float) -> "LoadVector":
        return LoadVector(
            factor * self.nodal, None if self.broken is None else factor * self.broken
        )


class Owned(NamedTuple):
    """Indices of what this process answers for. By default that is everything."""

    free: Any = slice(None)
    fixed: Any = slice(None)
    unknowns: Any = slice(None)
    facets: Any = slice(None)
    nodes: Any = slice(None)

"""Linear maps that need no indices: block-diagonal ones, and chains of others."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import Any, Protocol

import numpy as np

from .._kernels import Array, kernel, run_ranges
from .vectors import add_scaled


class LinearMap(Protocol):
    def __call__(self, x: Array, out: Array | None = None) -> Array: ...

    def add_to(self, base: Array, factor: float, x: Array, out: Array) -> Array:
        """out = base + factor · A x, where `out` may be `base` but not `x`."""


class Map(ABC):
    size: int

    def __call__(self, x: Array, out: Array | None = None) -> Array:
        return self.add_to(x[:0], 1.0, x, np.empty(self.size) if out is None else out)

    @abstractmethod
    def add_to(self, base: Array, factor: float, x: Array, out: Array) -> Array: ...


def counted(count: int, *, fixed: bool) -> Any:
    """A tuple or an array whose length is a loop's count.

    The compiler knows a tuple's, and compiles anew for each.
    """
    return (0,) * count if fixed else np.empty(count)


@kernel
def _multiply_blocks(
    start: int,
    stop: int,
    entries: Array,
    side: Any,
    x: Array,
    factor: float,
    base: Array,
    out: Array,
) -> None:
    width = np.uint64(len(side))
    for block in range(np.uint64(start), np.uint64(stop)):
        for place in range(width):
            total, row = -0.0, block * width + place
            for column in range(width):
                total += entries[row * width + column] * x[block * width + column]
            out[row] = base[row] + factor * total if len(base) else total


class Blocks(Map):
    """A block-diagonal matrix."""

    def __init__(self, blocks: Array) -> None:
        self.blocks, self.size = blocks, len(blocks) * blocks.shape[1]
        self.side = counted(blocks.shape[1], fixed=blocks.shape[1] <= 4)

    def add_to(self, base: Array, factor: float, x: Array, out: Array) -> Array:
        blocks = self.blocks
        operands = (blocks.ravel(), self.side, x, factor, base, out)
        run_ranges(_multiply_blocks, len(blocks), *operands, work=blocks.size)
        return out


class Composed(Map):
    """`outer` after `inner`."""

    def __init__(self, outer: Map, inner: Map) -> None:
        self._outer, self._inner, self.size = outer, inner, outer.size

    def add_to(self, base: Array, factor: float, x: Array, out: Array) -> Array:
        return self._outer.add_to(base, factor, self._inner(x), out)


class FunctionMap(Map):
    """A linear function that returns a new vector of this size."""

    def __init__(self, size: int, function: Callable[[Array], Array]) -> None:
        self.size, self._function = size, function

    def add_to(self, base: Array, factor: float, x: Array, out: Array) -> Array:
        if len(base):
            return add_scaled(base, factor, self._function(x), out)
        out[:] = self._function(x)
        return out

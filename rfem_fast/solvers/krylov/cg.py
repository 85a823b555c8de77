"""Preconditioned conjugate gradients, after Hestenes and Stiefel (1952)."""

from collections.abc import Callable, Iterator
from typing import Protocol, TypeAlias

import numpy as np

from ..._kernels import Array
from ...sparse.vectors import add_scaled, dot

# Writes the image of its first argument into its second.
Operator: TypeAlias = Callable[[Array, Array], object]


class Preconditioner(Protocol):
    """An `Operator` that has dearer and sturdier forms, and says in `str` which it is in."""

    def __call__(self, residual: Array, out: Array, /) -> object: ...

    def strengthen(self) -> object: ...


class ConjugateGradients:
    """Holds its work arrays, so that iterations allocate nothing."""

    def __init__(self, operator: Operator, preconditioner: Operator, size: int) -> None:
        self._operator, self._preconditioner = operator, preconditioner
        self._direction, self._image = np.empty(size), np.empty(size)

    def iterate(self, x: Array, residual: Array) -> Iterator[float | None]:
        """Improve `x` and its `residual` in place for as long as the caller goes on.

        Yields in turn the residual's preconditioned square, which estimates the error's energy,
        and None after each step. Callers that test the residual itself thus skip a preconditioner.
        """
        direction, image = self._direction, self._image
        self._preconditioner(residual, direction)
        square = dot(residual, direction)
        while True:
            yield square
            self._operator(direction, image)
            curvature = dot(direction, image)
            if not (curvature > 0 and square > 0):
                return
            add_scaled(x, square / curvature, direction)
            add_scaled(residual, -square / curvature, image)
            yield None
            self._preconditioner(residual, image)
            previous, square = square, dot(residual, image)
            add_scaled(image, square / previous, direction, out=direction)

    def estimates(self, x: Array, residual: Array) -> Iterator[float]:
        """The error estimate before each step."""
        return (square for square in self.iterate(x, residual) if square is not None)

    def steps(self, x: Array, residual: Array) -> Iterator[None]:
        """Pauses after each step."""
        return (square for square in self.iterate(x, residual) if square is None)

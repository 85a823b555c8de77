"""The element loop around a user's integrand.

Its source is filled in for each dimension and list of coefficients, since Numba can build a tuple
only from a literal. Tuples cost nothing once the integrand is inlined, and arrays would.
"""

from __future__ import annotations

import threading
from collections.abc import Callable, Hashable
from types import FunctionType
from typing import Any, NamedTuple

import numba
import numpy as np

from ..sparse.intrinsics import scratch
from .integrands import compiled, fingerprint

# Compiled loops that are kept, of which the least recently used goes first.
_MOST_LOOPS = 256
_loops: dict[Hashable, Callable[..., None]] = {}
_in_use = threading.Lock()


class BasisFunction(NamedTuple):
    """At one point."""

    value: float
    grad: tuple[float, ...]


# A table has the shape (views, points, 1 + d, functions): values, then reference gradients.
_SOURCE = """
def loop(weights, points, inverses, views, tests, trials, height, width, fields, out):
    {unpack} = fields
    values, {axes} = {scratches}
    for item in range(len(out)):
        view = np.uint32(views[item])
        for point in range(weights.shape[1]):
            at, weight = np.uint32(min(point, inverses.shape[1] - 1)), weights[item, point]
            {inverse_names} = {inverse}
            x, c = {point}, {coefficients}
            for column in range(len(width)):
                values[column] = trials[view, point, 0, column]
                {trial_slots} = {trial_gradient}
            for row in range(len(height)):
                v = BasisFunction(tests[view, point, 0, row], {test_gradient})
                for column in range(len(width)):
                    u = BasisFunction(values[column], ({trial_slots}))
                    out[item, row, column] += weight * integrand({arguments})
"""


def _tuple(entries: Any) -> str:
    return "(" + "".join(f"{entry}, " for entry in entries) + ")"


def _nested(entry: Callable[[int], Any], components: int, dimension: int, join: Any) -> Any:
    """A number, a vector or a matrix, from its flat entries."""
    if components <= dimension:
        return entry(0) if components == 1 else join(map(entry, range(dimension)))
    rows = range(0, components, dimension)
    return join(join(map(entry, range(first, first + dimension))) for first in rows)


def _source(arguments: str, dimension: int, components: tuple[int, ...]) -> str:
    axes = range(dimension)

    def gradient(table: str, function: str) -> str:
        return _tuple(
            " + ".join(f"{table}[view, point, {1 + k}, {function}] * j{k}{axis}" for k in axes)
            for axis in axes
        )

    def coefficient(index: int) -> str:
        name = f"field{index}"
        place = f"np.uint32(min(item, len({name}) - 1)), np.uint32(min(point, {name}.shape[1] - 1))"
        return _nested(lambda k: f"{name}[{place}, {k}]", components[index], dimension, _tuple)

    return _SOURCE.format(
        unpack=_tuple(f"field{index}" for index in range(len(components))) if components else "_",
        axes=", ".join(f"along{axis}" for axis in axes),
        scratches=", ".join(["scratch()"] * (1 + dimension)),
        inverse_names=_tuple(f"j{k}{axis}" for k in axes for axis in axes),
        inverse=_tuple(f"inverses[item, at, {k}, {axis}]" for k in axes for axis in axes),
        point=_tuple(f"points[{axis}, item, point]" for axis in axes),
        coefficients=_tuple(map(coefficient, range(len(components)))),
        trial_slots=", ".join(f"along{axis}[column]" for axis in axes),
        trial_gradient=gradient("trials", "column"),
        test_gradient=gradient("tests", "row"),
        arguments=arguments,
    )


def _make(
    function: FunctionType, arguments: str, dimension: int, components: tuple[int, ...]
) -> Callable[..., None]:
    point = (0.5,) * dimension
    examples = dict.fromkeys("uv", BasisFunction(0.5, point)) | {
        "x": point,
        "c": tuple(_nested(lambda _: 0.5, count, dimension, tuple) for count in components),
    }
    integrand = compiled(function, tuple(examples[name] for name in arguments.split(", ")))
    names = {"np": np, "scratch": scratch, "BasisFunction": BasisFunction, "integrand": integrand}
    exec(_source(arguments, dimension, components), names)
    return numba.njit(names["loop"], nogil=True, error_model="numpy", no_cfunc_wrapper=True)


def element_loop(
    function: FunctionType, arguments: str, dimension: int, components: tuple[int, ...]
) -> Callable[..., None]:
    """`arguments` are those of the integrand, and each coefficient has 1, d or d² `components`."""
    key = (fingerprint(function), arguments, dimension, components)
    with _in_use:
        _loops[key] = loop = _loops.pop(key, None) or _make(function, *key[1:])
        if len(_loops) > _MOST_LOOPS:
            del _loops[next(iter(_loops))]
    return loop

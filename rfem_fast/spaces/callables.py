"""Call a user's NumPy function of x, and check what comes back."""

import inspect
import os
import threading
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from .._errors import calling, describe_point, real_array
from .._kernels import Array

# With at least this many points, the point axis cannot be mistaken for a component axis.
_LEAST_POINTS = 13


class _OneAtATime:
    """Users' functions need not be thread-safe, so no two calls of one function overlap."""

    def __init__(self) -> None:
        self.reset()

    def reset(self) -> None:
        self._changed = threading.Condition()
        self._callers: dict[int, int] = {}

    def call(self, function: Callable[..., Any], x: Array, named: dict[str, Any]) -> Any:
        key, thread = id(function), threading.get_ident()
        if self._callers.get(key) == thread:  # The function led back to itself.
            return function(x, **named)
        with self._changed:
            self._changed.wait_for(lambda: key not in self._callers)
            self._callers[key] = thread
        try:
            result = function(x, **named)
            # It may hand out the same buffer again on its next call.
            return result.copy() if isinstance(result, np.ndarray) else result
        finally:
            with self._changed:
                del self._callers[key]
                self._changed.notify_all()


_calls = _OneAtATime()
if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_calls.reset)


def _with_point_axis(name: str, result: object, count: int) -> Array:
    """The result with a last axis of length `count`, or of length 1 if it is constant."""
    if isinstance(result, list | tuple) and 0 < len(result) < _LEAST_POINTS:
        parts = [_with_point_axis(name, part, count) for part in result]
        if len({part.shape[:-1] for part in parts}) > 1:
            raise ValueError(f"{name} has rows of different shapes")
        return np.stack(np.broadcast_arrays(*parts))
    array = real_array(name, result)
    return array if array.shape[-1:] in ((count,), (1,)) else array[..., None]


def wanted_names(function: Callable[..., Any]) -> frozenset[str]:
    """Which of t and u it takes after x. One with a default is the user's own, as in `t=t`."""
    try:
        _, *parameters = inspect.signature(function).parameters.values()
    except (TypeError, ValueError):  # It takes nothing, or does not say.
        return frozenset()
    named = (it for it in parameters if it.kind in (it.POSITIONAL_OR_KEYWORD, it.KEYWORD_ONLY))
    return frozenset(it.name for it in named if it.name in ("t", "u") and it.default is it.empty)


def call_at(
    name: str,
    function: Callable[..., Any],
    x: Array,
    shapes: Sequence[tuple[int, ...]],
    **named: Any,
) -> Array:
    """Finite values at x (d, n), as (n, *shape) for the first of `shapes` that they fit."""
    count = x.shape[1]
    if count < _LEAST_POINTS:
        repeated = np.arange(_LEAST_POINTS) % count
        given = x.take(repeated, axis=1)
        named |= {"u": named["u"][repeated]} if "u" in named else {}
    else:
        given = x.copy()
    # A value that is not finite is reported below, with its place.
    with np.errstate(all="ignore"), calling(name, function, named):
        result = _calls.call(function, given, named)
    values = _with_point_axis(f"the result of {name}", result, given.shape[1])
    components = tuple(length for length in values.shape[:-1] if length != 1)
    fitting = [shape for shape in shapes if shape == components] or [
        shape for shape in shapes if components == ()
    ]
    if not fitting:
        wanted = " or ".join(str((*shape, given.shape[1])) for shape in shapes)
        found = values.shape if values.shape[-1] > 1 else values.shape[:-1]
        raise ValueError(
            f"{name} returned the shape {found} for x of shape {given.shape}; it must be {wanted}"
        )
    values = values.reshape(*components, -1)[..., :count]
    values = np.moveaxis(np.broadcast_to(values, (*fitting[0], count)), -1, 0)
    if not np.isfinite(values).all():
        point = (~np.isfinite(values)).reshape(count, -1).any(axis=1).argmax()
        raise ValueError(f"{name} is NaN or infinite at x = {describe_point(x[:, point])}")
    return np.array(values, order="C")

"""The library's exceptions, and helpers that word its messages."""

import inspect
import os
import warnings
from collections.abc import Iterable
from numbers import Integral, Real

import numpy as np


class MeshError(ValueError):
    """A mesh, or a mesh file, that cannot be used."""


class ConvergenceError(RuntimeError):
    """A solve that missed its tolerance."""


def warn(message: str) -> None:
    """Issue a warning that points at the user's line, however deep the call is."""
    package = os.path.dirname(__file__) + os.sep
    frame, level = inspect.currentframe(), 1
    while frame is not None and frame.f_code.co_filename.startswith(package):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, stacklevel=level)


def describe_point(point: Iterable[float]) -> str:
    return "(" + ", ".join(f"{coordinate:.6g}" for coordinate in point) + ")"


def describe_some(items: Iterable[object], total: int | None = None, most: int = 6) -> str:
    """List the first few items, and say how many of `total` are left out."""
    listed = list(items)
    hidden = (len(listed) if total is None else total) - most
    text = ", ".join(str(item) for item in listed[:most])
    return f"{text} and {hidden} more" if hidden > 0 else text


def require_integer(name: str, value: object, least: int, most: int | None = None) -> int:
    if isinstance(value, Integral) and not isinstance(value, bool):
        number = int(value)
        if number >= least and (most is None or number <= most):
            return number
    span = f"of at least {least}" if most is None else f"from {least} to {most}"
    raise ValueError(f"{name} must be an integer {span}, not {value!r}")


def require_number(name: str, value: object, *, positive: bool = False) -> float:
    if isinstance(value, Real) and not isinstance(value, bool):
        number = float(value)
        if np.isfinite(number) and (number > 0 or not positive):
            return number
    kind = "a positive, finite" if positive else "a finite"
    raise ValueError(f"{name} must be {kind} number, not {value!r}")


def require_choice(name: str, value: object, choices: Iterable[str]) -> None:
    if not isinstance(value, str) or value not in choices:
        raise ValueError(f"{name} must be one of {', '.join(map(repr, choices))}, not {value!r}")

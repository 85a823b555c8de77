"""The library's exceptions, and helpers that word its messages."""

import contextlib
import contextvars
import inspect
import os
import re
import warnings
from collections.abc import Callable, Iterable, Iterator
from numbers import Integral, Real
from typing import Any

import numpy as np
from numpy.typing import NDArray

# From NumPy's errors for an array in place of a number.
_FOR_SCALARS_ONLY = ("converted to Python scalars", "truth value of an array")


class MeshError(ValueError):
    """A mesh, or a mesh file, that cannot be used. It is a `ValueError`.

    Examples
    --------
    >>> import rfem_fast as rf
    >>> try:
    ...     rf.read_mesh("absent.msh")
    ... except rf.MeshError as error:
    ...     print(error)
    cannot read 'absent.msh': there is no such file
    """


class ConvergenceError(RuntimeError):
    """A solve that missed its tolerance. It is a `RuntimeError`, and its message gives advice.

    Examples
    --------
    >>> import rfem_fast as rf
    >>> try:
    ...     rf.solve(rf.unit_square(16), rf.Problem(source=1.0), max_iterations=1)
    ... except rf.ConvergenceError as error:
    ...     print(str(error).split(",")[0])
    the cg solver reached its iteration limit after 1 iterations
    """


class NotOnMpiError(ValueError, AttributeError):
    """Something that needs the whole mesh in one process. `hasattr` sees it as absent."""


class NotApplicableError(ValueError, AttributeError):
    """Something that belongs to another kind of problem. `hasattr` sees it as absent."""


class NoGuaranteeError(ValueError):
    """One quantity has no guaranteed interval, although others of its problem may."""


_said: contextvars.ContextVar[set[str] | None] = contextvars.ContextVar("said", default=None)


@contextlib.contextmanager
def warning_once(said: set[str]) -> Iterator[None]:
    """Around work that recurs. Warnings that differ only in their figures are issued once."""
    token = _said.set(said)
    try:
        yield
    finally:
        _said.reset(token)


def warn(message: str) -> None:
    """Issue a warning that points at the user's line, however deep the call is."""
    if (said := _said.get()) is not None:
        if (words := re.sub(r"[\d.e+-]", "", message)) in said:
            return
        said.add(words)
    package = os.path.dirname(__file__) + os.sep, contextlib.__file__
    frame, level = inspect.currentframe(), 1
    while frame is not None and frame.f_code.co_filename.startswith(package):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, stacklevel=level)


@contextlib.contextmanager
def calling(name: str, function: Callable[..., Any], named: Iterable[str] = ()) -> Iterator[None]:
    """Around a call of a user's function of x. Explains the usual mistakes in writing one."""
    try:
        yield
    except (TypeError, ValueError) as error:
        if not _takes_one_argument(function, named):
            raise ValueError(
                f"{name} must take one argument, the points x of shape (d, ...), but takes "
                f"{inspect.signature(function)}. Write it like `lambda x: x[0] * x[1]`. Only "
                "coefficients and boundary data may also take parameters named t and u"
            ) from None
        if any(words in str(error) for words in _FOR_SCALARS_ONLY):
            raise ValueError(
                f"{name} gets many points at once, in x of shape (d, ...). Use NumPy's functions, "
                f"np.where for `if`, and & and | for `and` and `or` ({error})"
            ) from error
        raise


def _takes_one_argument(function: Callable[..., Any], named: Iterable[str]) -> bool:
    try:
        signature = inspect.signature(function)
    except (TypeError, ValueError):  # Some built-in functions do not say.
        return True
    try:
        signature.bind(None, **dict.fromkeys(named))
    except TypeError:
        return False
    return True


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


def require_type(name: str, value: object, kind: type, example: str) -> None:
    if not isinstance(value, kind):
        raise ValueError(f"{name} must be {example}, not {value!r}")


def real_array(name: str, value: object) -> NDArray[Any]:
    try:
        array = np.asarray(value)
    except ValueError:
        raise ValueError(f"{name} has rows of different shapes") from None
    if array.dtype.kind not in "biuf":
        found = f"{array.dtype} values" if array.ndim else repr(value)
        raise ValueError(f"{name} must be made of real numbers, not {found}")
    if np.ma.is_masked(value):
        raise ValueError(f"{name} has masked entries")
    return array.astype(np.float64, copy=False)

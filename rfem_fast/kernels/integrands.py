"""Compile a user's integrand with Numba, and word its errors."""

from __future__ import annotations

import dis
import hashlib
import inspect
import linecache
import re
from collections.abc import Callable, Hashable, Iterator
from types import CellType, CodeType, FunctionType, ModuleType
from typing import Any

import numba
import numpy as np
from numba.core import types

# Numba has its own versions of the functions of these packages.
_KNOWN_TO_NUMBA = ("builtins", "cmath", "math", "numba", "numpy", "operator", "random", "scipy")
_PLACE = re.compile(r'File "(.+)", line (\d+)')
_COLOURS = re.compile(r"\x1b\[[\d;]*m")


def _is_own(thing: object) -> bool:
    """Whether it is a function or a module of the user's."""
    if not isinstance(thing, FunctionType | ModuleType):
        return False
    module = thing.__name__ if isinstance(thing, ModuleType) else thing.__module__
    return str(module).partition(".")[0] not in _KNOWN_TO_NUMBA


def _names(code: CodeType, operation: str) -> Iterator[str]:
    yield from (it.argval for it in dis.get_instructions(code) if it.opname.startswith(operation))
    for inner in code.co_consts:
        yield from _names(inner, operation) if isinstance(inner, CodeType) else ()


def _globals(function: FunctionType) -> dict[str, Any]:
    names = _names(function.__code__, "LOAD_GLOBAL")
    return {name: function.__globals__[name] for name in names if name in function.__globals__}


def _enclosed(function: FunctionType) -> list[Any]:
    return [cell.cell_contents for cell in function.__closure__ or ()]


class _Identity:
    """Holds an object, so that no other can take its address."""

    def __init__(self, thing: object) -> None:
        self._thing = thing

    def __hash__(self) -> int:
        return id(self._thing)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _Identity) and other._thing is self._thing


def fingerprint(thing: Any, callers: tuple[Any, ...] = (), names: tuple[str, ...] = ()) -> Hashable:
    """Equal for two functions if Numba would make the same code of them.

    Numba takes the variables that a function reads as constants, so their values count.
    """
    if isinstance(thing, np.ndarray) and not thing.dtype.hasobject:
        return thing.dtype, thing.shape, hashlib.sha256(thing.tobytes()).digest()
    if isinstance(thing, tuple):
        return type(thing), *(fingerprint(part, callers, names) for part in thing)
    if isinstance(thing, int | float | complex | str | np.generic):
        return type(thing).__name__, repr(thing)
    if not _is_own(thing) or any(thing is it for it in callers):
        return _Identity(thing)
    if isinstance(thing, ModuleType):
        attributes = tuple(vars(thing).get(name) for name in names)
        return _Identity(thing), fingerprint(attributes, (*callers, thing), names)
    read = (*_globals(thing).values(), *_enclosed(thing), thing.__defaults__)
    names = tuple(_names(thing.__code__, "LOAD_ATTR"))
    return thing.__code__, fingerprint(read, (*callers, thing), names)


def _jitted(thing: Any, callers: tuple[Any, ...] = ()) -> Any:
    """A function with the plain functions that it calls, each ready for Numba."""
    if not (isinstance(thing, FunctionType) and _is_own(thing)) or thing in callers:
        return thing
    callers = (*callers, thing)
    outer = thing.__globals__ | {name: _jitted(it, callers) for name, it in _globals(thing).items()}
    cells = tuple(CellType(_jitted(it, callers)) for it in _enclosed(thing))
    copy = FunctionType(thing.__code__, outer, thing.__name__, thing.__defaults__, cells)
    return numba.njit(copy, error_model="numpy", boundscheck=True, no_cfunc_wrapper=True)


def plain_function(integrand: Any, arguments: str) -> FunctionType:
    """`arguments` are the names with which it must be callable."""
    function = getattr(integrand, "py_func", integrand)
    if not (isinstance(function, FunctionType) and _is_own(function)):
        raise ValueError(f"integrand must be a plain function of ({arguments}), not {integrand!r}")
    signature = inspect.signature(function)
    try:
        signature.bind(*arguments.split(", "))
    except TypeError:
        raise ValueError(
            f"the integrand must take ({arguments}), but takes {signature}. It gets c only if "
            "coefficients are given"
        ) from None
    return function


def describe_place(function: FunctionType, place: tuple[str, int] | None = None) -> str:
    file, line = place or (function.__code__.co_filename, function.__code__.co_firstlineno)
    text = linecache.getline(file, line).strip()
    return f"{file}, line {line}" + f" (`{text}`)" * bool(text)


def _explained(function: FunctionType, error: Exception) -> ValueError:
    text = _COLOURS.sub("", str(error))
    lines = (line.strip() for line in text.splitlines())
    reason = next((it for it in lines if it and not it.startswith("Failed in ")), "")
    places = [(file, int(line)) for file, line in _PLACE.findall(text)]
    if getattr(location := getattr(error, "loc", None), "line", None):
        places.append((location.filename, location.line))  # type: ignore[union-attr]
    own = (it for it in places if "site-packages" not in it[0] and "dist-packages" not in it[0])
    if reason.endswith("found for signature:"):
        call = re.search(r">>> (.*)", text)
        reason = f"it has no {call[1] if call else 'such call'}"
    return ValueError(
        f"Numba cannot compile the integrand at {describe_place(function, next(own, None))}: "
        f"{reason[:200].rstrip('.')}. It gets one point at a time: `value` is a number, and `grad` "
        "and x are tuples"
    )


def compiled(function: FunctionType, example: tuple[Any, ...]) -> Callable[..., float]:
    """For arguments of the types of `example`."""
    jitted = _jitted(function)
    if numba.config.DISABLE_JIT:
        return jitted
    try:
        jitted(*example)
    except Exception as error:
        # Once it has compiled, what it raises for made-up values says nothing of the real ones.
        if not jitted.signatures:
            raise _explained(function, error) from None
    result = jitted.nopython_signatures[0].return_type
    if not isinstance(result, types.Float | types.Integer | types.Boolean):
        advice = ". Assemble the real and the imaginary part apart"
        raise ValueError(
            f"the integrand at {describe_place(function)} must return one real number, not "
            f"{result}{advice * isinstance(result, types.Complex)}"
        )
    return jitted

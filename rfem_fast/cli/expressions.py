"""Arithmetic in x, y, z, t and u. The text is parsed, and never run as Python."""

import ast
import functools
import math
import operator
import re
from collections.abc import Callable
from dataclasses import dataclass, field
from inspect import Parameter, Signature
from pathlib import Path
from typing import Any, cast

import numpy as np

from .._kernels import Array
from ..drivers.enthalpy.melting import melting
from ..drivers.time.schedule import schedule
from ..io.saved.solutions import read_solution
from ..physics.conservation import conserved_outflows
from ..spaces.function import nodal_of
from ..spaces.vector_field import VectorField
from ..spaces.vectors.function import VectorFunction
from .tables import SUFFIXES, read_schedule

# From the values of the variables.
Term = Callable[[dict[str, Any]], Any]

_CONSTANTS = {"pi": math.pi, "e": math.e}
_OPERATORS: dict[type, Callable[..., Any]] = {
    ast.Add: np.add,
    ast.Sub: np.subtract,
    ast.Mult: np.multiply,
    ast.Div: np.divide,
    ast.Mod: np.mod,
    ast.Pow: np.power,
    ast.USub: np.negative,
    ast.UAdd: np.positive,
    ast.Lt: np.less,
    ast.LtE: np.less_equal,
    ast.Gt: np.greater,
    ast.GtE: np.greater_equal,
    ast.Eq: np.equal,
    ast.NotEq: np.not_equal,
    ast.And: np.logical_and,
    ast.Or: np.logical_or,
    ast.Not: np.logical_not,
}
_LINEAR: dict[type, Callable[..., Any]] = {
    ast.Add: operator.add,
    ast.Sub: operator.sub,
    ast.Mult: operator.mul,
    ast.Div: operator.truediv,
}
_RESULT_SUFFIXES = (".vtu", ".pvtu", ".pvd")
_FILE = re.compile(r"""((?:schedule|solution|flow)\s*\(\s*)("[^"]*"|'[^']*')""")
_ONE_ARGUMENT = (
    "sin cos tan arcsin arccos arctan sinh cosh tanh exp log log10 sqrt abs sign floor ceil"
)
_FUNCTIONS: dict[str, tuple[Callable[..., Any], int]] = {
    **{name: (getattr(np, name), 1) for name in _ONE_ARGUMENT.split()},
    **{f"a{name}": (getattr(np, f"arc{name}"), 1) for name in ("sin", "cos", "tan")},
    "atan2": (np.arctan2, 2),
    "arctan2": (np.arctan2, 2),
    "hypot": (np.hypot, 2),
    "min": (np.minimum, 2),
    "max": (np.maximum, 2),
    "where": (np.where, 3),
}


def _apply(function: Callable[..., Any], *terms: Term) -> Term:
    # Everything is a float, so a comparison is 0 or 1 and a huge power overflows at once.
    return lambda x: np.asarray(function(*(term(x) for term in terms)), dtype=float)


def _chain(function: Callable[..., Any], terms: list[Term]) -> Term:
    return functools.reduce(lambda left, right: _apply(function, left, right), terms)


@dataclass
class _Names:
    """The letters that an expression may use, and what has been found in it."""

    letters: str
    used: set[str] = field(default_factory=set)
    schedules: list[Any] = field(default_factory=list)


def _plain(value: Any) -> Any:
    return value.item() if isinstance(value, np.ndarray) else value


def _schedule(call: ast.Call, names: _Names) -> Term:
    options = {it.arg: it.value for it in call.keywords}
    match call.args:
        case [ast.Constant(value=str(path))] if set(options) <= {"hold", "period"}:
            pass
        case _:
            raise ValueError("write it like schedule('load.csv', hold=True, period=60)")
    if "t" not in names.letters:
        raise ValueError("a schedule depends on the time, which this flag does not")
    settings: dict[str, Any] = {}
    for name, node in options.items():
        value = node.value if isinstance(node, ast.Constant) else _plain(_coefficient(node, ""))
        settings[str(name)] = bool(value) if name == "hold" and value in (0, 1) else value
    names.schedules.append(curve := schedule(*read_schedule(path), **settings))
    names.used.add("t")
    return lambda x: curve(None, x["t"])


def _melting(call: ast.Call, axes: str) -> Any:
    if len(call.args) != 4 or call.keywords or "u" not in axes:
        raise ValueError("write it like --capacity 'melting(capacity, latent, low, high)'")
    capacity, latent = (_coefficient(node, axes) for node in call.args[:2])
    low, high = (_coefficient(node, "") for node in call.args[2:])
    return melting(_plain(capacity), _plain(latent), _plain(low), _plain(high))


def _result(call: ast.Call) -> Any:
    """The field of a result's file, or with `flow` a velocity whose fluxes balance in each cell."""
    match call:
        case ast.Call(ast.Name(id=name), [ast.Constant(value=str(path))], []):
            function = read_solution(path).recovered
        case _:
            raise ValueError("write it like solution('heat.vtu') or flow('water.vtu')")
    if name == "solution":
        return function
    if not isinstance(nodal := nodal_of(function), VectorFunction):
        raise ValueError(f"{path} holds no velocity")
    return VectorField(nodal.domain, conserved_outflows(nodal, np.empty(0, dtype=int)), False)


def _is_linear(node: ast.expr) -> bool:
    """Whether it is a result, shifted or scaled by constants."""

    def is_constant(part: ast.expr) -> bool:
        return not any(
            getattr(it, "id", "") in (*"xyztu", "solution", "flow", "schedule")
            for it in ast.walk(part)
        )

    match node:
        case ast.Call(ast.Name(id="solution" | "flow")):
            return True
        case ast.BinOp(left, sign, right) if type(sign) in _LINEAR:
            is_reversed = is_constant(left) and _is_linear(right) and not isinstance(sign, ast.Div)
            return is_reversed or (is_constant(right) and _is_linear(left))
    return False


def _linear(node: ast.expr) -> Any:
    """It stays a field, which on its own mesh needs no search for points and keeps its jumps."""
    if not _is_linear(node):
        return _plain(_coefficient(node, ""))
    if isinstance(node, ast.BinOp):
        return _LINEAR[type(node.op)](_linear(node.left), _linear(node.right))
    return _result(cast(ast.Call, node))


def _term(node: ast.expr, names: _Names) -> Term:
    match node:
        case ast.Constant(value=int(number) | float(number)) if not isinstance(number, bool):
            constant = float(number)
            return lambda _: constant
        case ast.Name(id=name) if name in _CONSTANTS:
            return lambda _: _CONSTANTS[name]
        case ast.Name(id=name) if name in tuple(names.letters):
            names.used.add(name)
            return lambda x: x[name]
        case ast.Name(id=name):
            raise ValueError(
                f"unknown name {name!r}; use {', '.join([*names.letters, *_CONSTANTS])}"
            )
        case ast.BinOp(left, symbol, right) if type(symbol) in _OPERATORS:
            return _apply(_OPERATORS[type(symbol)], _term(left, names), _term(right, names))
        case ast.UnaryOp(sign, operand) if type(sign) in _OPERATORS:
            return _apply(_OPERATORS[type(sign)], _term(operand, names))
        case ast.BoolOp(joint, values):
            return _chain(_OPERATORS[type(joint)], [_term(value, names) for value in values])
        case ast.Compare(left, tests, others) if all(type(test) in _OPERATORS for test in tests):
            terms = [_term(value, names) for value in (left, *others)]
            links = zip(tests, terms, terms[1:], strict=False)
            return _chain(np.logical_and, [_apply(_OPERATORS[type(t)], a, b) for t, a, b in links])
        case ast.Call(ast.Name(id="schedule")):
            return _schedule(node, names)
        case ast.Call(ast.Name(id="solution" | "flow")) if "x" in names.letters:
            result, axes = _result(node), [it for it in "xyz" if it in names.letters]
            names.used.add("x")
            return lambda x: result(np.array([x[it] for it in axes]))
        case ast.Call(ast.Name(id="melting")):
            raise ValueError("melting(...) must stand alone")
        case ast.Call(ast.Name(id=name), arguments, []):
            if name not in _FUNCTIONS:
                raise ValueError(f"unknown function {name!r}; use {', '.join(_FUNCTIONS)}")
            function, count = _FUNCTIONS[name]
            if len(arguments) != count:
                raise ValueError(f"{name} takes {count} argument{'s' * (count > 1)}")
            return _apply(function, *(_term(argument, names) for argument in arguments))
    raise ValueError("only arithmetic, comparisons and mathematical functions are allowed")


def _table(node: ast.expr, names: _Names) -> Term:
    if isinstance(node, ast.Tuple | ast.List):
        entries = [_table(entry, names) for entry in node.elts]
        return lambda x: [entry(x) for entry in entries]
    return _term(node, names)


def _coefficient(node: ast.expr, axes: str) -> Any:
    if isinstance(node, ast.Call) and getattr(node.func, "id", "") == "melting":
        return _melting(node, axes)
    if axes and _is_linear(node):
        return _linear(node)
    table = _table(node, found := _Names(axes))
    if not (used := found.used):
        with np.errstate(all="ignore"):
            return table({})

    def function(x: Array, **named: Any) -> Any:
        return table(dict(zip("xyz", x, strict=False)) | named)

    # The library reads from the signature whether t and u are wanted.
    names = ["x", *sorted(used & {"t", "u"})]
    parameters = [Parameter(name, Parameter.POSITIONAL_OR_KEYWORD) for name in names]
    vars(function).update(__signature__=Signature(parameters), schedules=found.schedules)
    return function


def _as_call(word: str) -> str:
    for name, suffixes in (("schedule", SUFFIXES), ("solution", _RESULT_SUFFIXES)):
        if word.strip().lower().endswith(suffixes):
            return f'{name}("{word.strip()}")'
    return word


def names_result(text: str) -> bool:
    return bool(re.search(r"\b(solution|flow)\s*\(", _as_call(text)))


def _with_calls(text: str) -> str:
    """A flag's value, in which each file stands in a call, and so between quotes."""
    head, sign, value = ("", "", text) if "(" in text.rpartition("=")[0] else text.rpartition("=")
    return head + sign + (value if "(" in value else ",".join(map(_as_call, value.split(","))))


def files_named(text: str) -> list[str]:
    return [match[2][1:-1] for match in _FILE.finditer(_with_calls(text))]


def in_folder(text: str, folder: Path) -> str:
    """A flag's value, with the files that it names made relative to a folder."""
    return _FILE.sub(lambda match: f'{match[1]}"{folder / match[2][1:-1]}"', _with_calls(text))


def _as_python(text: str, parts: int | None) -> str:
    """A file's name stands for its schedule or field. Quoted names are kept as they are typed."""
    text = ",".join(map(_as_call, [text] if parts is None else text.split(",")))
    return re.sub(
        r"""\^|"[^"]*"|'[^']*'""",
        lambda match: "**" if match[0] == "^" else repr(match[0][1:-1]),
        text.strip(),
    )


def parse_expression(text: str, axes: str, *, parts: int | None = None) -> Any:
    """A constant or a callable of these letters; commas make vectors, and brackets matrices.

    With `parts`, a tuple of that many separate coefficients.
    """
    try:
        node = ast.parse(_as_python(text, parts), mode="eval").body
        if parts is None:
            return _coefficient(node, axes)
        if not isinstance(node, ast.Tuple | ast.List) or len(node.elts) != parts:
            raise ValueError(f"it needs {parts} parts, with commas between them")
        return tuple(_coefficient(part, axes) for part in node.elts)
    except SyntaxError:
        reason = "it is not valid arithmetic"
    except ZeroDivisionError:
        reason = "it divides by zero"
    except (RecursionError, MemoryError, OverflowError):
        reason = "it is too long or too deeply nested"
    except ValueError as error:
        reason = str(error)
    raise ValueError(f"cannot read the expression {text[:80]!r}: {reason}")

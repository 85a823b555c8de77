"""A case file in TOML, turned into the words of a command line."""

import argparse
import difflib
import re
import sys
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import Any

from ..io.text import decode, without_byte_order_mark
from .arguments import is_built_in
from .expressions import in_folder

if sys.version_info >= (3, 11):
    import tomllib
else:
    import tomli as tomllib

_FILES = ("output", "plot", "csv", "restart")
# For these, a list of names is one value and not several.
_PAIRS = ("periodic", "bonded")
# These name regions, so a list of numbers has tags and is no vector.
_REGIONS = ("rollers", "slip", "clamped", "supported")
# With no `command`, the first of these keys that the file has tells it.
_TELLING = {
    "young": "elasticity",
    "rigidity": "plate",
    "viscosity": "navier-stokes",
    "until": "evolve",
    "times": "evolve",
}


def _nearest(word: str, known: Iterable[str]) -> str:
    return difflib.get_close_matches(word, list(known), 1, 0)[0]


def _text(value: Any) -> str:
    """A list is a vector, and a list of lists a matrix."""
    if isinstance(value, list):
        return ",".join(f"[{_text(it)}]" if isinstance(it, list) else _text(it) for it in value)
    if isinstance(value, bool) or not isinstance(value, str | int | float):
        raise ValueError(f"{value!r} is neither a number, a text nor a list of those")
    return str(value)


def _is_several(name: str, items: list[Any]) -> bool:
    """Whether a list has a value of the flag in each item, or is one vector, point or pair."""
    if name in _PAIRS:
        return any(isinstance(it, list) or "," in str(it) for it in items) or len(items) != 2
    if name == "probe":
        return not any(isinstance(it, int | float) for it in items)
    is_named = (isinstance(it, str) and re.search(r"[^<>=!]=(?!=)", it) for it in items)
    return name in _REGIONS or any(is_named) or not items


def _values(name: str, value: Any) -> list[str]:
    """Those of a flag that may be repeated. A table has one for each region, and "*" the rest."""
    if isinstance(value, dict):
        return [("" if key == "*" else f"{key}=") + _text(it) for key, it in value.items()]
    is_several = isinstance(value, list) and _is_several(name, value)
    return [_text(it) for it in (value if is_several else [value])]


def _words(name: str, action: argparse.Action, value: Any, folder: Path) -> Iterator[str]:
    flag = f"--{name}"
    if action.nargs == 0:
        if not isinstance(value, bool):
            raise ValueError(f"it must be true or false, not {value!r}")
        yield from [flag] * value
    elif name in _FILES:
        yield f"{flag}={folder / _text(value)}"
    elif isinstance(action.nargs, int):
        is_several = isinstance(value, list) and all(isinstance(it, list) for it in value)
        for own in value if is_several else [value]:
            yield from (flag, *_text(own).replace(",", " ").split())
    elif name == "profile" and isinstance(value, list):
        yield f"{flag}={':'.join(map(_text, value))}"
    elif name == "bounds" and isinstance(value, bool):
        yield f"{flag}={value}"
    elif type(action).__name__ == "_AppendAction":
        is_data = name not in (*_PAIRS, *_REGIONS)
        for text in _values(name, value):
            yield f"{flag}={in_folder(text, folder) if is_data else text}"
    else:
        yield f"{flag}={_text(value)}"


def _load(path: Path) -> dict[str, Any]:
    try:
        table = tomllib.loads(decode(without_byte_order_mark(path.read_bytes())))
    except OSError as error:
        raise ValueError(f"it cannot be read: {error.strerror}") from None
    except tomllib.TOMLDecodeError as error:
        hint = ". Put a path with backslashes in single quotes" * (
            "scape" in str(error) or "hex" in str(error)
        )
        raise ValueError(f"it is not valid TOML: {error}{hint}") from None
    case = {key.lstrip("-").replace("_", "-"): value for key, value in table.items()}
    if len(case) < len(table):
        raise ValueError("it has a key twice, once with - and once with _")
    return case


def _command_line(path: Path, commands: dict[str, argparse.ArgumentParser]) -> list[str]:
    case = _load(path)
    told = next((command for key, command in _TELLING.items() if key in case), "solve")
    if told == "navier-stokes" and "density" not in case:
        told = "stokes"
    if (command := str(case.pop("command", told))) not in commands:
        raise ValueError(
            f"unknown command {command!r}; the nearest is {_nearest(command, commands)!r}"
        )
    actions = {
        flag[2:]: action
        for action in commands[command]._actions
        for flag in action.option_strings
        if flag.startswith("--") and flag != "--help"
    }
    known = ["command", "mesh", *actions]
    if unknown := [key for key in case if key not in known]:
        nearest = _nearest(unknown[0], known)
        raise ValueError(f"unknown key {unknown[0]!r} for {command}; the nearest is {nearest!r}")
    if not isinstance(mesh := case.pop("mesh", None), str):
        raise ValueError('it needs the mesh, as in mesh = "part.msh", above its first [table]')
    is_file = (path.parent / mesh).exists() or not is_built_in(mesh)
    words = [command, str(path.parent.absolute() / mesh) if is_file else mesh]
    for name, value in case.items():
        try:
            words += _words(name, actions[name], value, path.parent)
        except ValueError as error:
            raise ValueError(f"the key {name!r}: {error}") from None
    return words


def case_words(path: str, commands: dict[str, argparse.ArgumentParser]) -> list[str]:
    """The files that it names are relative to its own folder."""
    try:
        return _command_line(Path(path), commands)
    except ValueError as error:
        raise ValueError(f"{path}: {error}") from None

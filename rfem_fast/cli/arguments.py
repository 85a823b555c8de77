"""From the command line's words to a mesh and a problem."""

import argparse
import re
from collections.abc import Callable, Collection
from functools import partial
from pathlib import Path
from typing import Any, cast

import numpy as np

from .._kernels import Array
from ..drivers.bounds import Bounds
from ..io.reading import read_mesh
from ..mesh.domain import Domain
from ..mesh.generators.structured import box, l_shape, rectangle, unit_cube, unit_square
from ..mesh.generators.voronoi import voronoi_square
from ..mesh.mesh import Mesh
from ..mesh.regions import ELSEWHERE, Label, Where
from ..physics.problem import Problem, cooling
from ..spaces.arithmetic import Linear
from .expressions import names_result, parse_expression

_BUILT_IN: dict[str, Callable[..., Mesh]] = {
    "square": unit_square,
    "cube": unit_cube,
    "lshape": l_shape,
    "voronoi": voronoi_square,
}
# The last = that is no part of a comparison.
_NAMED = re.compile(r"(.*[^<>=!])=(?!=)(.*)", re.DOTALL)
# Its own = are those of keywords.
_SCHEDULE = re.compile(
    r"""(?:schedule|solution|flow)\s*\(\s*("[^"]*"|'[^']*')(\([^()]*\)|[^()])*\)"""
)


def numbers(text: str, flag: str, count: int | None = None) -> list[float]:
    """Constant expressions, with commas between them."""
    values = np.array(parse_expression(text, ""), dtype=object, ndmin=1)
    if values.ndim != 1 or count not in (None, len(values)) or any(map(np.ndim, values)):
        raise ValueError(
            f"{flag} needs {count or 'some'} numbers with commas between, not {text!r}"
        )
    return values.astype(float).tolist()


def parse_bounds(text: str) -> Bounds:
    words = {"auto": "auto", "on": True, "true": True, "off": False, "false": False, "none": False}
    if (word := text.strip().lower()) in words:
        return cast(Bounds, words[word])
    if len(ends := text.split(",")) != 2:
        raise ValueError(
            f"--bounds needs auto, on, off or LOW,HIGH, as in 0,1 or 0,none, not {text!r}"
        )
    is_open = (end.strip().lower() in ("", "none", "inf", "-inf") for end in ends)
    return [
        None if it else numbers(end, "--bounds", 1)[0]
        for end, it in zip(ends, is_open, strict=True)
    ]


def _block(text: str, comm: Any) -> Mesh:
    try:
        name, size, cells, *cell = text.split(":", 3)
        axes = [float(word) for word in size.split("x")], [int(word) for word in cells.split("x")]
    except ValueError:
        raise ValueError(
            f"{text!r} is no built-in mesh: give the size and the cells, as in "
            "rectangle:2x0.5:40x10[:triangle|quad] or box:2x1x1:8x4x4[:hexahedron]"
        ) from None
    return (rectangle if name == "rectangle" else box)(*axes, *cell, comm=comm)


def profile_ends(text: str, dimension: int) -> list[list[float]]:
    return [numbers(end, "--profile", dimension) for end in text.partition(":")[::2]]


def is_built_in(text: str) -> bool:
    name, *details = text.split(":")
    return bool(details) and name in ("rectangle", "box", *_BUILT_IN)


def load_mesh(text: str, options: argparse.Namespace, comm: Any) -> Mesh:
    if not is_built_in(text) or Path(text).exists():
        kinds = {"curved": not options.straight, "parts": options.parts}
        return read_mesh(text, options.merge_points, comm=comm, **kinds)
    name, *details = text.split(":")
    if name in ("rectangle", "box"):
        return _block(text, comm)
    if not details[0].isdecimal() or len(details) > (2 if name in ("square", "cube") else 1):
        raise ValueError(
            f"{text!r} is no built-in mesh: use square:N[:triangle|quad], "
            "cube:N[:hexahedron], lshape:N or voronoi:N"
        )
    if comm is None:
        return _BUILT_IN[name](int(details[0]), *details[1:])
    if name == "voronoi":
        raise ValueError("MPI runs need simplices or boxes, not polygons")
    return _BUILT_IN[name](int(details[0]), *details[1:], comm=comm)


def _where(text: str, regions: Collection[Label], dimension: int) -> Where:
    if text in regions:
        return text
    if (text := text.strip()) in regions:
        return text
    if re.fullmatch(r"-?\d+", text):
        return int(text)
    if not re.search(r"[<>]|[=!]=", text):
        return text
    test = parse_expression(text, "xyz"[:dimension])

    def predicate(x: Array) -> Array:
        return np.asarray(test(x) if callable(test) else test) != 0

    predicate.__name__ = repr(text)
    return predicate


def parse_goal(text: str, domain: Domain) -> dict[str, Where]:
    kind, _, name = text.partition("=")
    if (kind := kind.strip()) not in ("flux", "mean") or not name.strip():
        raise ValueError(f"--goal needs flux=NAME or mean=NAME, not {text!r}")
    return {kind: _where(name, [*domain.boundaries, *domain.subdomains], domain.dimension)}


def _named(text: str, regions: Collection[Label]) -> tuple[str, str]:
    """The name, or "", and the value. A name may itself end in < or >, like a comparison."""
    masked = _SCHEDULE.sub(lambda call: "_" * len(call[0]), text)
    name = text[: max(masked.rfind("="), 0)]
    if name not in regions:
        name = text[: match.end(1)] if (match := _NAMED.fullmatch(masked)) else ""
    return name, text[len(name) + 1 :] if name else text


def _entries(
    flag: str,
    texts: list[str] | None,
    regions: Collection[Label],
    dimension: int,
    parse: Callable[[str, str], Any] | None = None,
) -> dict[Where, Any]:
    entries: dict[Where, Any] = {}
    for text in texts or []:
        name, value = _named(text, regions)
        where = _where(name, regions, dimension) if name else ELSEWHERE
        if where in entries:
            raise ValueError(f"--{flag} is given twice" + (f" for {where!r}" if name else ""))
        parts = 2 if flag in ("robin", "cooling") else None
        entries[where] = (parse or partial(parse_expression, parts=parts))(
            value, "xyz"[:dimension] + "tu"
        )
    return entries


def coefficient(options: argparse.Namespace, flag: str, domain: Domain) -> Any:
    """None if the flag was not given."""
    texts = getattr(options, flag.replace("-", "_"))
    entries = _entries(flag, texts, domain.subdomains, domain.dimension)
    return entries[ELSEWHERE] if list(entries) == [ELSEWHERE] else entries or None


def _all_labels(domain: Domain) -> list[Label]:
    return [*domain.boundaries, *domain.point_sets, *domain.subdomains]


def on_regions(
    options: argparse.Namespace,
    flag: str,
    domain: Domain,
    parse: Callable[[str, str], Any] | None = None,
) -> dict[Where, Any] | None:
    entries = _entries(flag, getattr(options, flag), _all_labels(domain), domain.dimension, parse)
    if flag in ("traction", "pressure") and ELSEWHERE in entries:
        raise ValueError(f"--{flag} needs the boundary that it acts on, as NAME=")
    return entries or None


def parse_vector(text: str, variables: str, dimension: int) -> Any:
    """It is 0, a result's field, or has an expression or the word `free` for each component."""
    if text.strip() == "0":
        return 0.0
    if names_result(text) and isinstance(whole := parse_expression(text, variables), Linear):
        return whole
    # No real datum is so large, so that can stand for the word.
    parts = parse_expression(re.sub(r"\bfree\b", "1e308", text), variables, parts=dimension)
    return tuple(it if callable(it) else None if it == 1e308 else float(it) for it in parts)


def vectors(options: argparse.Namespace, flag: str, domain: Domain) -> dict[Where, Any] | None:
    return on_regions(options, flag, domain, partial(parse_vector, dimension=domain.dimension))


def _conditions(options: argparse.Namespace, domain: Domain) -> dict[str, Any]:
    labels = _all_labels(domain)
    conditions = {
        flag: entries
        for flag in ("dirichlet", "neumann", "total_flux", "robin", "cooling")
        if (
            entries := _entries(
                flag.replace("_", "-"), getattr(options, flag), labels, domain.dimension
            )
        )
    }
    if sum(ELSEWHERE in entries for entries in conditions.values()) > 1:
        raise ValueError("only one boundary condition may be given without a NAME=")
    for where, pair in conditions.pop("cooling", {}).items():
        if where in conditions.setdefault("robin", {}):
            raise ValueError(f"--robin and --cooling are both given for {where!r}")
        conditions["robin"][where] = cooling(*(it if callable(it) else float(it) for it in pair))
    return conditions


def parse_pair(text: str, domain: Domain, complaint: str) -> tuple[Where, Where]:
    """A name may itself hold a comma."""
    labels = [*domain.boundaries, *domain.subdomains]
    cuts = [(text[:at], text[at + 1 :]) for at, letter in enumerate(text) if letter == ","]
    if len(cuts := [cut for cut in cuts if set(cut) <= set(labels)] or cuts) != 1:
        raise ValueError(f"{complaint}, not {text!r}")
    first, second = (_where(name, labels, domain.dimension) for name in cuts[0])
    return first, second


def _periodic(texts: list[str] | None, domain: Domain) -> list[tuple[Where, Where]] | bool | None:
    if not texts or texts in (["file"], ["none"]):
        return texts == ["file"] if texts else None
    complaint = "--periodic needs two boundaries, or file or none alone"
    return [parse_pair(text, domain, complaint) for text in texts]


def _contacts(texts: list[str] | None, domain: Domain) -> dict[Any, Any] | None:
    contacts: dict[Any, Any] = {}
    for names, value in (_named(text, ()) for text in texts or ()):
        pair = parse_pair(
            names or value, domain, "--contact needs two regions, as in chip,sink=1e4"
        )
        if pair in contacts or not names:
            raise ValueError(f"--contact needs one conductance for {names or value!r}, after a =")
        variables = "xyz"[: domain.dimension] + "tu"
        contacts[pair] = np.inf if value.strip() == "inf" else parse_expression(value, variables)
    return contacts or None


def _place_or_label(where: Where, labels: Collection[Label], flag: str) -> Any:
    is_place = isinstance(where, str) and where not in labels and "," in where
    return tuple(numbers(str(where), flag)) if is_place else where


def point_strengths(
    flag: str,
    texts: list[str] | None,
    domain: Domain,
    parse: Callable[[str, str], Any] | None = None,
) -> dict[Any, Any]:
    sources, labels = {}, list(domain.point_sets)
    for where, strength in _entries(flag, texts, labels, domain.dimension, parse).items():
        if where is ELSEWHERE or callable(where):
            raise ValueError(f"--{flag} needs a point and a strength, as in 0.5,0.5=1")
        if (point := _place_or_label(where, labels, f"--{flag}")) in sources:
            raise ValueError(f"--{flag} is given twice for {point!r}")
        sources[point] = strength
    return sources


def supports(flag: str, texts: list[str] | None, domain: Domain) -> list[Any] | None:
    """The word `all` is the whole boundary, unless a region has that name."""
    labels = _all_labels(domain)
    words = ["0<1" if it == "all" and it not in labels else it for it in texts or []]
    regions = (_where(word, labels, domain.dimension) for word in words)
    return [_place_or_label(where, labels, f"--{flag}") for where in regions] or None


def build_problem(options: argparse.Namespace, domain: Domain) -> Problem:
    arguments = {
        flag: value
        for flag in ("diffusion", "source", "reaction", "velocity", "capacity")
        if (value := coefficient(options, flag, domain)) is not None
    }
    return Problem(
        **arguments | _conditions(options, domain),
        axisymmetric=options.axisymmetric,
        periodic=_periodic(options.periodic, domain),
        mean=options.mean,
        convection=options.convection,
        contact=_contacts(options.contact, domain),
        point_sources=point_strengths("point-source", options.point_source, domain),
    )

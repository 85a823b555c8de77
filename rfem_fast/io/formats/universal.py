"""I-DEAS universal files: nodes, elements, and permanent groups."""

import re
from collections.abc import Mapping

import numpy as np

from ..._errors import MeshError
from ..._kernels import Array
from ...mesh.regions import Label
from ..contents import Contents, Numbering, split_by, warn_of_axisymmetry
from ..layouts import second_order
from ..sources import Source
from ..text import FORTRAN, Lines, as_integers, decode, gathered, parse_numbers, record_starts
from .gmsh.elements import gmsh_layout, has_type

_DELIMITER = re.compile(rb"\n {0,4}-1[ \t]*(?=\n|\Z)")
# By the number of nodes: the shape, where the corners stand, and where the other nodes lie.
_FLAT = {
    3: ("triangle", "0 1 2", None),
    6: ("triangle", "0 2 4", "01 12 20"),
    7: ("triangle", "0 2 4", "01 12 20"),
    4: ("quad", "0 1 2 3", None),
    8: ("quad", "0 2 4 6", "01 12 23 30"),
    9: ("quad", "0 2 4 6", "01 12 23 30 0123"),
}
# A word that names a corner twice stands for a node that is twice as near to it.
_CUBIC = {
    9: ("triangle", "0 3 6", "001 011 112 122 220 200"),
    12: ("quad", "0 3 6 9", "001 011 112 122 223 233 330 300"),
    24: ("prism", "0 3 6 15 18 21", None),
    32: ("hexahedron", "0 3 6 9 20 23 26 29", None),
}
_SOLID = {
    4: ("tetra", "0 1 2 3", None),
    10: ("tetra", "0 2 4 9", "01 12 20 03 13 23"),
    5: ("pyramid", "0 1 2 3 4", None),
    13: ("pyramid", "0 2 4 6 12", None),
    6: ("prism", "0 1 2 3 4 5", None),
    15: ("prism", "0 2 4 9 11 13", None),
    8: ("hexahedron", "0 1 2 3 4 5 6 7", None),
    20: ("hexahedron", "0 2 4 6 12 14 16 18", "01 12 23 30 04 15 26 37 45 56 67 74"),
}
# Gmsh gives these linear descriptors to the cells that the format lacks, in its own node order.
_GMSH = {21: "line", 91: "triangle", 94: "quad", 111: "tetra", 112: "prism", 115: "hexahedron"}
_GMSH |= {312: "pyramid"}
_SLIGHT = {1: ("vertex", "0", None), 2: ("line", "0 1", None), 3: ("line", "0 2", None)}
# Rods and beams, with the lower descriptors, have three more numbers before their nodes.
_FIRST_FLAT, _FIRST_SOLID, _PYRAMID = 41, 101, 312
_OF_ORDER_THREE, _AXISYMMETRIC = (
    (43, 46, 53, 56, 63, 66, 73, 76, 93, 96, 103, 106, 114, 117),
    range(81, 86),
)
# Rigid links, springs, masses, interfaces and their kin, which fill nothing.
_NO_CELLS = range(121, 233)
# The sets that hold groups, and the numbers that each entry has.
_GROUPS = dict.fromkeys((2435, 2452, 2467, 2477), 4) | dict.fromkeys((2417, 2429, 2430, 2432), 2)
_NODE, _ELEMENT = 7, 8


def _datasets(source: Source) -> list[tuple[int, bytes]]:
    before, *parts = _DELIMITER.split(b"\n" + source.text())
    if not parts or before.strip():
        raise MeshError("this is not a universal file: it does not start with -1")
    if len(parts) % 2 or parts[-1].strip():
        raise MeshError("the file is truncated: its last data set is not closed")
    headers = (re.match(rb"\s*(\d{1,9})[^\n]*", part) for part in parts[::2])
    return [(int(it[1]), it.string[it.end() :]) for it in headers if it]


def _element_type(kind: int, count: int) -> tuple[str, list[int], Array | None] | None:
    """The shape, the order that puts the corners first, and the layout in that order."""
    shapes: Mapping[int, tuple[str, str, str | None]] = (
        _FLAT if _FIRST_FLAT <= kind < _FIRST_SOLID else {}
    )
    if _FIRST_SOLID <= kind < 120 or kind == _PYRAMID:
        shapes = _SOLID
    elif kind < _FIRST_FLAT or kind in _NO_CELLS:
        shapes = _SLIGHT
    shapes = {**shapes, **_CUBIC} if kind in _OF_ORDER_THREE else shapes
    shape, places, words = shapes.get(count, ("", "", None))
    if kind in _GMSH and (shape != _GMSH[kind] or count == 9) and has_type(_GMSH[kind], count):
        return _GMSH[kind], list(range(count)), gmsh_layout(_GMSH[kind], count)
    if not shape:
        if kind in _NO_CELLS:
            return None
        raise MeshError(f"elements of the type {kind} with {count} nodes are not supported")
    corners = list(map(int, places.split()))
    layout = None if words is None else second_order(shape, count, words)
    return shape, corners + [it for it in range(count) if it not in corners], layout


def _add_elements(contents: Contents, nodes: Numbering, body: bytes) -> tuple[Array, Array]:
    """Returns their own numbers, and those of their physical properties."""
    values = parse_numbers(body, "data set 2412", int)
    padded = np.append(values, np.zeros(6, dtype=int))
    headers = 6 + 3 * (padded[1:-5] < _FIRST_FLAT)
    starts, is_whole = record_starts(np.where(padded[5:-1] > 0, headers + padded[5:-1], 0))
    if not is_whole:
        raise MeshError("data set 2412 is truncated or corrupt: an element lacks its nodes")
    numbers, (own, kinds, properties, _, _, counts) = (
        contents.reserve(len(starts)),
        gathered(values, starts, 6).T,
    )
    for kind, of_kind in split_by(kinds):
        if kind in _AXISYMMETRIC:
            warn_of_axisymmetry(f"of the type {kind}")
        for count, alike in split_by(counts[of_kind]):
            if (found := _element_type(kind, count)) is None:
                continue
            (shape, order, layout), chosen = found, of_kind[alike]
            listed = gathered(values, starts[chosen] + headers[starts[chosen]], count)[:, order]
            contents.add(shape, nodes.positions(listed, "an element"), layout, numbers[chosen])
    return own, properties


def _add_groups(
    contents: Contents, body: bytes, width: int, nodes: Numbering, elements: Numbering
) -> None:
    header = re.compile(rb"\s*(\d+)(?:[ \t]+-?\d+){6}[ \t]+(\d+)[ \t]*\n([^\n]*)")
    # A line of entries may look like a header, so the lines are counted.
    lines, where = Lines(re.sub(rb"\n[ \t]*(?=\n)", b"\n?", body)), "a group"
    while lines.left:
        if not (match := header.match(lines.take(min(2, lines.left), where))):
            raise MeshError("a group is truncated or corrupt: it lacks its header")
        count, name = int(match[2]), decode(match[3]).strip()
        entries = parse_numbers(lines.take(-(-count * width // 8), where), where, int)
        if len(entries) != count * width:
            raise MeshError(f"the group {name!r} does not hold the {count} entries that it claims")
        kinds, members = entries.reshape(-1, width)[:, :2].T
        labels: list[Label] = [int(match[1])] if name == "?" else [name]
        for label in [*labels, *([int(name)] if name.isdecimal() else [])]:
            contents.group(label, elements.positions(members[kinds == _ELEMENT], where))
            if len(points := nodes.positions(members[kinds == _NODE], where)):
                contents.point_groups.setdefault(label, []).append(points)


def read_universal(source: Source) -> Contents:
    datasets, contents = _datasets(source), Contents()
    if old := {15, 71, 780} & {number for number, _ in datasets}:
        raise MeshError(f"the old data set {min(old)} is not supported: save with 2411 and 2412")

    def joined(*wanted: int) -> bytes:
        return b"".join(body for number, body in datasets if number in wanted)

    values = parse_numbers(joined(781, 2411).translate(FORTRAN), "data set 2411")
    if len(values) % 7:
        raise MeshError("data set 2411 is truncated or corrupt: each node needs seven numbers")
    rows = values.reshape(-1, 7)
    nodes = contents.add_nodes(as_integers(rows[:, 0], "data set 2411"), rows[:, 4:])
    own, properties = _add_elements(contents, nodes, joined(2412))
    for number, body in datasets:
        if number in _GROUPS:
            _add_groups(contents, body, _GROUPS[number], nodes, Numbering("element", own))
    if not contents.groups:
        contents.group_by_tag(properties, np.arange(contents.count))
    return contents

"""MFEM's conforming meshes. Attributes become tags, and attribute sets names."""

import re

import numpy as np

from ...._errors import MeshError
from ...contents import SHAPES, Contents, split_by
from ...sources import Source
from ...text import Lines, decode, first_integer, keyword_sections, parse_numbers
from .nodes import add_nodes

_GEOMETRIES = ("vertex", "line", "triangle", "quad", "tetra", "hexahedron", "prism", "pyramid")
_OTHER_KINDS = {
    b"NURBS": "NURBS meshes are not supported: have MFEM save one with SetCurvature",
    b"NC": "non-conforming MFEM meshes have hanging nodes, which are not supported",
    b"INLINE": "an INLINE mesh has no cells of its own: use rectangle or box",
}
_KEYWORD = re.compile(rb"(?m)^[ \t]*([A-Za-z_]+)[ \t]*$")


def _add_elements(contents: Contents, body: bytes, sets: bytes, where: str) -> None:
    lines = Lines(body)
    table = lines.table(lines.count(where), where, int)
    numbers, (tags, kinds) = contents.reserve(len(table.sizes)), table.integers(0, 2).T
    for kind, rows in split_by(kinds):
        if not 0 <= kind < len(_GEOMETRIES):
            raise MeshError(f"elements of the geometry {kind} are not supported")
        shape = _GEOMETRIES[kind]
        contents.add(shape, table.integers(2, SHAPES[shape][1] or 0, rows), None, numbers[rows])
    for name, body in re.findall(rb'"([^"\n]*)"([^"]*)', sets):
        listed = parse_numbers(body, own := f"the set {decode(name)!r}", int)
        if len(listed) == 0 or listed[0] != len(listed) - 1:
            raise MeshError(f"{own} does not hold as many attributes as it claims")
        contents.group(decode(name), numbers[np.isin(tags, listed[1:])])
    contents.group_by_tag(tags, numbers)


def read_mfem(source: Source) -> Contents:
    title, _, text = source.text().lstrip().partition(b"\n")
    for word, reason in _OTHER_KINDS.items():
        if word in title.upper().split():
            raise MeshError(reason)
    text = re.sub(rb'("[^"\n]*")|#[^\n]*', rb"\1", text)
    text, *nodes = re.split(rb"(?im)^[ \t]*nodes[ \t]*$", text, maxsplit=1)
    sections = keyword_sections(text, _KEYWORD)
    if "vertex_parents" in sections:
        raise MeshError(_OTHER_KINDS[b"NC"])
    if missing := [name for name in ("elements", "boundary", "vertices") if name not in sections]:
        raise MeshError(f"the file is truncated: it has no section {missing[0]}")
    contents = Contents()
    _add_elements(contents, sections["elements"], sections.get("attribute_sets", b""), "elements")
    cells = len(contents.blocks)
    _add_elements(
        contents, sections["boundary"], sections.get("bdr_attribute_sets", b""), "boundary"
    )
    count = first_integer(sections["vertices"], "vertices")
    if nodes:
        add_nodes(contents, cells, count, nodes[0], source.wants_curves)
        return contents
    values = parse_numbers(sections["vertices"], "vertices")
    if len(values) < 2 or count * values[1] != len(values) - 2:
        raise MeshError(f"vertices is truncated or corrupt: its header claims {count:,} points")
    contents.add_points(values[2:].reshape(count, -1))
    return contents

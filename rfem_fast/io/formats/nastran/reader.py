"""Nastran's nodes and elements. Each element's property becomes a tag."""

import re
from typing import NamedTuple

import numpy as np

from ...._errors import MeshError, warn
from ...._kernels import Array
from ....mesh.cell_types import CELL_TYPES
from ....mesh.regions import row_labels
from ...contents import SHAPES, Block, Contents, Numbering, split_by, warn_of_axisymmetry
from ...layouts import UPRIGHTS_FIRST, second_order
from ...sources import Source
from ...text import as_integers
from ..gmsh.elements import gmsh_layout
from .cards import Cards
from .replication import expanded
from .systems import Systems


class _Element(NamedTuple):
    """One that `runs_round` lists each midside node between its two corners."""

    shape: str
    most_nodes: int
    runs_round: bool = False


_ELEMENTS = {
    name: kind
    for names, kind in {
        b"CBAR CBEAM CROD CTUBE": _Element("line", 2),
        b"CTRIA3 CTRIAR CPLSTN3 CPLSTS3 CTRAX3": _Element("triangle", 3),
        b"CTRIA6 CPLSTN6 CPLSTS6 CTRAX6 CTRIAX": _Element("triangle", 6),
        b"CTRIAX6 CTAXI": _Element("triangle", 6, True),
        b"CQUAD4 CQUADR CSHEAR CPLSTN4 CPLSTS4 CQUADX4": _Element("quad", 4),
        b"CQUAD8 CPLSTN8 CPLSTS8 CQUADX8": _Element("quad", 8),
        b"CQAXI": _Element("quad", 8, True),
        b"CQUAD CQUAD9 CQUADX": _Element("quad", 9),
        b"CTETRA": _Element("tetra", 10),
        b"CPYRAM CPYRA": _Element("pyramid", 13),
        b"CPENTA": _Element("prism", 15),
        b"CHEXA": _Element("hexahedron", 20),
    }.items()
    for name in names.split()
}
_AXISYMMETRIC = re.compile(rb"AX|QUADX")
# Other cards with a C that fill no area and no volume: systems, masses, springs, loads and so on.
_NO_CELLS = re.compile(
    rb"C(ORD|ON[MRTV]|MASS|ELAS|DAMP|BUSH|GAP|VISC|BEND|BEAM|BAR|WELD|FAST|HBDY|LOAD|AERO|SET|Y)"
)
_INCLUDE = re.compile(rb"""(?im)^ *INCLUDE(?:[ \t]*'([^']*)'|[ \t]*"([^"]*)"|[ \t]+(\S[^\n]*))""")


def _bulk_data(source: Source) -> tuple[bytes, bool]:
    """With whether they end in ENDDATA."""
    text = source.with_includes(lambda it: it.text(b"$"), _INCLUDE).upper().expandtabs(8)
    opening = re.search(rb"(?m)^ *BEGIN +BULK[^\n]*", text)
    bulk, closing, _ = text[opening.end() if opening else 0 :].partition(b"ENDDATA")
    if not re.search(rb"(?m)^ *GRID", bulk):
        raise MeshError("this is not a Nastran mesh: it has no GRID cards")
    if opening and not closing:
        raise MeshError("the file is truncated: BEGIN BULK has no ENDDATA")
    return expanded(bulk, source.budget), bool(closing)


def _table(cards: Cards, name: bytes) -> Array:
    """Each element's number, its property and its nodes, corners first. A blank field is 0."""
    (shape, most, runs_round), where = _ELEMENTS[name], f"a {name.decode()} card"
    table = as_integers(cards.numbers(name, 2 + most), where)
    if shape == "hexahedron" and table[:, -1].all():  # Gmsh may write all 27.
        whole = as_integers(cards.numbers(name, 2 + 27), where)
        return whole if whole[:, 2:].all() else table
    if runs_round and (name == b"CTRIAX6" or not cards.has_text(rb"AXEGORD\s*[,=]?\s*1")):
        return np.hstack([table[:, :2], table[:, 2::2], table[:, 3::2]])
    return table


def _tags(cards: Cards, table: Array) -> Array:
    """A blank property stands for the element's own number, if the file has that property."""
    own, tags = table[:, :2].T
    if tags.all():
        return tags
    names = (
        name for name in cards.kinds if re.match(rb"P(S|COMP|LPL|LSO|PLA|AX|B|ROD|TUBE)", name)
    )
    known = np.concatenate([tags, *(cards.numbers(name, 1)[:, 0] for name in names)])
    return np.where((tags == 0) & np.isin(own, known), own, tags)


def _blocks(shape: str, nodes: Array, numbers: Array, has_midsides: bool) -> list[Block]:
    """With -1 for the nodes that are left out. The centre of a quadrilateral may go missing."""
    corners, most = SHAPES[shape][1] or 0, nodes.shape[1]
    if not has_midsides or most == corners:
        return [Block(shape, nodes[:, :corners], numbers)]
    if most == 27:
        return [Block(shape, nodes, numbers, gmsh_layout(shape, most))]
    order = UPRIGHTS_FIRST if shape == "hexahedron" else None
    return [
        Block(shape, nodes[own, :count], numbers[own], second_order(shape, count, order))
        for count, own in split_by(most - (nodes[:, -1] < 0) * (most == 9))
    ]


def _fill_midsides(contents: Contents, blocks: list[Block]) -> None:
    """An edge with no node of its own takes its neighbour's, or else a new one in its middle."""
    curved = [block for block in blocks if block.layout is not None]
    if all(block.nodes.min() >= 0 for block in curved):
        return
    ends, midsides = [], []
    for shape, nodes, _, layout in curved:
        cell_type = CELL_TYPES[shape]
        span = slice(len(cell_type.corners), len(cell_type.corners) + len(cell_type.edges))
        pairs = np.nonzero(cell_type.shape_functions(np.asarray(layout)[span])[0] > 0.25)[1]
        ends.append(nodes[:, pairs].reshape(-1, 2))
        midsides.append(nodes[:, span])
    edges = row_labels(corners := np.vstack(ends))
    node_of_edge = np.full(edges.max() + 1, -1)
    np.maximum.at(node_of_edge, edges, np.concatenate([it.ravel() for it in midsides]))
    bare = corners[np.unique(edges, return_index=True)[1][node_of_edge < 0]]
    first = contents.add_points(contents.points[bare].mean(axis=1))
    node_of_edge[node_of_edge < 0] = first + np.arange(len(bare))
    parts = np.split(node_of_edge[edges], np.cumsum([it.size for it in midsides])[:-1])
    for own, found in zip(midsides, parts, strict=True):
        own[:] = np.where(own < 0, found.reshape(own.shape), own)


def _add_nodes(contents: Contents, cards: Cards, used: Array) -> Numbering:
    """Only the coordinate systems of the nodes that are `used` need be known."""
    rows, defaults = cards.numbers(b"GRID", 5, np.nan), cards.numbers(b"GRDSET", 2)
    rows[np.isnan(rows[:, 1]), 1] = defaults[0, 1] if len(defaults) else 0
    rows[np.isnan(rows)] = 0
    (own, systems), points = as_integers(rows[:, :2], "a GRID card").T, rows[:, 2:]
    if systems.any():
        distinct, firsts = np.unique(own, return_index=True)
        frames = Systems(cards, Numbering("node", distinct), systems[firsts], points[firsts])
        is_needed = np.isin(own, used)
        points[is_needed] = frames.in_basic(systems[is_needed], points[is_needed])
    return contents.add_nodes(own, points)


def read_nastran(source: Source) -> Contents:
    bulk, is_closed = _bulk_data(source)
    cards, contents, blocks = Cards(bulk), Contents(), list[Block]()
    tables = {name: _table(cards, name) for name in cards.kinds if name in _ELEMENTS}
    listed = [np.empty(0, dtype=int), *(table[:, 2:].ravel() for table in tables.values())]
    nodes = _add_nodes(contents, cards, np.concatenate(listed))
    contents.reserve(len(cards.names))
    higher = {
        SHAPES[shape][0]
        for name, table in tables.items()
        if table[:, 2 + (SHAPES[shape := _ELEMENTS[name].shape][1] or 0) :].any()
    }
    for name, table in tables.items():
        shape, numbers = _ELEMENTS[name].shape, np.flatnonzero(cards.names == name)
        is_given, places = table[:, 2:] != 0, np.full(table[:, 2:].shape, -1)
        if not (is_whole := is_given[:, : SHAPES[shape][1]].all(axis=1)).all():
            raise MeshError(f"{name.decode()} {table[is_whole.argmin(), 0]} lacks a corner")
        places[is_given] = nodes.positions(table[:, 2:][is_given], "an element")
        if shape not in CELL_TYPES:  # Only their corners are used.
            places = np.where(is_given, places, places[:, :1])
        blocks += _blocks(shape, places, numbers, SHAPES[shape][0] in higher)
        contents.group_by_tag(_tags(cards, table), numbers)
        if _AXISYMMETRIC.search(name):
            warn_of_axisymmetry(name.decode())
    _fill_midsides(contents, blocks)
    contents.blocks += blocks
    others = (name for name in cards.kinds if name.startswith(b"C") and name not in tables)
    if unknown := [name.decode("latin-1") for name in others if not _NO_CELLS.match(name)]:
        warn(f"the cards {', '.join(unknown)} are not read: if they are cells, the mesh lacks them")
    if not is_closed and (stray := contents.count_unused_points()):
        warn(f"it has no ENDDATA, and {stray} nodes belong to no element: check that it is whole")
    return contents

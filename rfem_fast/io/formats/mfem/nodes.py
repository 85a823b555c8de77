"""The geometry of a mesh that has it as a finite element function."""

import re

import numpy as np

from ...._errors import MeshError, warn
from ...._kernels import Array
from ....mesh.cell_types import CELL_TYPES
from ....mesh.regions import matching_rows, row_labels
from ...contents import SHAPES, Block, Contents, split_by
from ...curving import warn_of_corners_only
from ...layouts import second_order
from ...text import decode, parse_numbers

# Edges, and the faces that have a node at order 2, are numbered as the elements first list them.
_EDGES = {
    "triangle": "01 12 20",
    "quad": "01 12 23 30",
    "tetra": "01 02 03 12 13 23",
    "hexahedron": "01 12 32 03 45 56 76 47 04 15 26 37",
}
_HEXAHEDRON_FACES = "3210 0154 1265 2376 3047 4567"
_OUTWARD = _EDGES | {"tetra": "123 032 013 021", "hexahedron": _HEXAHEDRON_FACES}


def _corner_table(words: str) -> Array:
    return np.array([list(map(int, word)) for word in words.split()])


def _numbered_parts(blocks: list[Block], words: dict[str, str]) -> tuple[list[Array], int]:
    """For each block, the number of each element's edges or faces; and how many there are."""
    tables = [_corner_table(words[block.shape]) for block in blocks]
    pairs = list(zip(blocks, tables, strict=True))
    rows = np.vstack([block.nodes[:, table].reshape(-1, table.shape[1]) for block, table in pairs])
    order = np.argsort(
        np.concatenate([it.numbers.repeat(len(table)) for it, table in pairs]), kind="stable"
    )
    labels = row_labels(rows)
    ranks = np.unique(labels[order], return_index=True)[1].argsort().argsort()
    ends = np.cumsum([len(block.nodes) * len(table) for block, table in pairs])
    parts = np.split(ranks[labels], ends[:-1])
    parts = [it.reshape(len(block.nodes), -1) for it, block in zip(parts, blocks, strict=True)]
    return parts, len(ranks)


def _steps(order: int, is_even: bool) -> Array:
    """The inner nodes of an edge: evenly spaced, or Gauss–Lobatto's."""
    if is_even:
        return np.arange(1, order) / order
    return (np.sort(np.polynomial.Legendre.basis(order).deriv().roots().real) + 1) / 2


def _with_edge_nodes(blocks: list[Block], first: int, steps: Array) -> tuple[list[Block], int]:
    """An edge's nodes run from its lower vertex."""
    edges, count = _numbered_parts(blocks, _EDGES)
    along, curved = np.arange(len(steps)), []
    for block, numbers in zip(blocks, edges, strict=True):
        ends = _corner_table(_EDGES[block.shape])
        is_rising = np.diff(block.nodes[:, ends], axis=2) > 0
        nodes = first + len(steps) * numbers[..., None] + np.where(is_rising, along, along[::-1])
        corners = CELL_TYPES[block.shape].corners
        start, end = corners[ends.T][:, :, None]
        layout = np.vstack([corners, *(start + steps[:, None] * (end - start))])
        nodes = np.hstack([block.nodes, nodes.reshape(len(nodes), -1)])
        curved.append(block._replace(nodes=nodes, layout=layout))
    return curved, first + len(steps) * count


def _with_middles(block: Block, first: int) -> Block:
    """Second-order boxes have a node amid each face, and one amid the cell."""
    nodes, words = [block.nodes], _EDGES[block.shape] + " 0123"
    if block.shape == "hexahedron":
        (faces,), count = _numbered_parts([block], {block.shape: _HEXAHEDRON_FACES})
        nodes, first = [*nodes, first + faces], first + count
        words = f"{_EDGES[block.shape]} {_HEXAHEDRON_FACES} 01234567"
    joined = np.column_stack([*nodes, first + np.arange(len(block.nodes))])
    return block._replace(nodes=joined, layout=second_order(block.shape, joined.shape[1], words))


def _own_layout(shape: str, order: int) -> Array:
    """Gauss–Lobatto's nodes of one cell, with the first axis running fastest."""
    cell_type, steps = CELL_TYPES[shape], np.concatenate([[0], _steps(order, False), [1]])
    places = np.rint(order * cell_type.lattice(order)).astype(int)
    if not cell_type.is_simplex:
        return steps[places]
    return steps[places] / (steps[places].sum(axis=1) + steps[order - places.sum(axis=1)])[:, None]


def _shifted_pairs(points: Array, vertices: Array, copies: Array, slack: float) -> list[Array]:
    """The copies of one vertex are each other's periodic images. They are grouped by shift."""
    order = np.argsort(vertices, kind="stable")
    vertices, copies, found = vertices[order], copies[order], []
    for gap in range(1, np.bincount(vertices).max()):
        found.append(
            np.column_stack([copies[:-gap], copies[gap:]])[vertices[:-gap] == vertices[gap:]]
        )
    if not found:
        return []
    pairs = np.vstack(found)
    shifts = np.rint((points[pairs[:, 1]] - points[pairs[:, 0]]) / slack)
    is_back = shifts[np.arange(len(pairs)), (shifts != 0).argmax(axis=1)] < 0
    pairs[is_back], shifts[is_back] = pairs[is_back, ::-1], -shifts[is_back]
    kinds = np.unique(shifts, axis=0, return_inverse=True)[1]
    return [pairs[alike] for _, alike in split_by(kinds)]


def _take_own_nodes(contents: Contents, cells: int, order: int) -> None:
    """Each cell has nodes of its own, so that a vertex of a periodic mesh can be in two places."""
    blocks, points = contents.blocks[:cells], contents.points
    layouts = [_own_layout(block.shape, order) for block in blocks]
    sizes = np.zeros(sum(len(block.nodes) for block in blocks), dtype=int)
    for block, layout in zip(blocks, layouts, strict=True):
        sizes[block.numbers] = len(layout)
    if sizes.sum() != len(points):
        raise MeshError("the section nodes is truncated or corrupt: it does not fit the elements")
    starts, placed = np.cumsum(sizes) - sizes, []
    for block, layout in zip(blocks, layouts, strict=True):
        corners = (
            np.abs(CELL_TYPES[block.shape].corners[:, None] - layout).sum(axis=2).argmin(axis=1)
        )
        first = np.append(corners, np.delete(np.arange(len(layout)), corners))
        nodes = starts[block.numbers, None] + first
        placed.append(block._replace(nodes=nodes, layout=layout[first] if order > 1 else None))
    vertices = np.concatenate([block.nodes.ravel() for block in blocks])
    copies = np.concatenate([it.nodes[:, : SHAPES[it.shape][1]].ravel() for it in placed])
    slack, joined = 1e-4 * np.ptp(points, axis=0).max(), np.arange(len(points))
    # A round joins all that lie at the first place of each vertex that is left.
    left, homes = np.arange(len(copies)), np.empty(0, dtype=int)
    while len(left):
        _, firsts, owners = np.unique(vertices[left], return_index=True, return_inverse=True)
        leaders = copies[left[firsts]][owners]
        is_far = np.abs(points[copies[left]] - points[leaders]).max(axis=1) > slack
        joined[copies[left[~is_far]]] = leaders[~is_far]
        left, homes = left[is_far], np.append(homes, left[firsts])
    contents.periodic = _shifted_pairs(points, vertices[homes], copies[homes], slack)
    placed = [it._replace(nodes=joined[it.nodes]) for it in placed]
    contents.blocks = placed + [_placed_side(it, blocks, placed) for it in contents.blocks[cells:]]


def _with_direction(sides: Array) -> Array:
    """With a negative column that tells which way each runs from its lowest vertex."""
    lowest, width = sides.argmin(axis=1)[:, None], sides.shape[1]
    after, before = (np.take_along_axis(sides, (lowest + step) % width, 1) for step in (1, -1))
    return np.hstack([sides, -1 - (lowest if width == 2 else after < before)])


def _placed_side(side: Block, blocks: list[Block], placed: list[Block]) -> Block:
    """Boundary elements, with the points that a cell beside them has there.

    The two sides of a periodic pair have the same vertices, but each faces out of its own cell.
    """
    width = side.nodes.shape[1]
    tables = [_corner_table(_OUTWARD[block.shape]) for block in blocks]
    listed, own = (
        np.vstack(
            [
                it.nodes[:, table].reshape(-1, width)
                for it, table in zip(each, tables, strict=True)
                if table.shape[1] == width
            ]
        )
        for each in (blocks, placed)
    )
    rows = matching_rows(_with_direction(side.nodes), _with_direction(listed))
    rows = np.where(rows < 0, matching_rows(side.nodes, listed), rows)
    return side._replace(nodes=np.where(rows[:, None] < 0, -1, own[rows]))


def add_nodes(contents: Contents, cells: int, vertices: int, text: bytes, curved: bool) -> None:
    """The geometry as a finite element function, whose first values are those at the vertices."""
    header = re.match(rb"(?is).*?Collection:\s*(\S+)\s+VDim:\s*([123])\s+Ordering:\s*([01])", text)
    if header is None:
        raise MeshError("the section nodes is truncated or corrupt: it lacks its header")
    space = decode(header[1]).upper()
    older = {"LINEAR": 1, "QUADRATIC": 2, "CUBIC": 3}
    blocks = contents.blocks[:cells]
    is_own = space.startswith("L2_T1_") and all(block.shape in _EDGES for block in blocks)
    if not (space in older or space.startswith("H1") or is_own):
        raise MeshError(f"nodes in the space {space} are not supported for these cells")
    values = parse_numbers(re.split(rb"(?i)mfem_", text[header.end() :])[0], "the section nodes")
    width, order = int(header[2]), older.get(space) or int(space.rpartition("P")[2])
    contents.add_points(
        values.reshape(-1, width) if header[3] == b"1" else values.reshape(width, -1).T
    )
    if not 1 <= order <= 20:
        raise MeshError(f"nodes of order {order} are not supported")
    if is_own:
        _take_own_nodes(contents, cells, order)
    if is_own or order == 1 or not curved:
        return
    is_known = all(block.shape in _EDGES for block in blocks)
    if not (is_known and (space in older or space.startswith("H1_"))):
        warn_of_corners_only(f"the shape of these cells in MFEM's space {space} is not read")
        return
    blocks, first = _with_edge_nodes(blocks, vertices, _steps(order, space in older))
    if order == 2 and (len(blocks) == 1 or SHAPES[blocks[0].shape][0] == 2):
        blocks = [
            it if CELL_TYPES[it.shape].is_simplex else _with_middles(it, first) for it in blocks
        ]
    elif SHAPES[blocks[0].shape][0] == 3:
        warn(
            f"of MFEM's cells of order {order}, only the edges are read: faces are spanned by them"
        )
    contents.blocks[:cells] = blocks

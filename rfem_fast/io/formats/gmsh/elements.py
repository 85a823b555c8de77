"""Gmsh's element types, and the order of their nodes."""

import math
from functools import cache

import numpy as np

from ...._errors import MeshError
from ...._kernels import Array
from ....mesh.cell_types import CELL_TYPES, CellType

# For each shape, its types from order 1 up, and from order 2 up those with nodes only on edges.
_FAMILIES = {
    "vertex": ([15], []),
    "line": ([1, 8, 26, 27, 28, *range(62, 67)], []),
    "triangle": ([2, 9, 21, 23, 25, *range(42, 47)], [9, 20, 22, 24, *range(52, 57)]),
    "quad": ([3, 10, 36, 37, 38, *range(47, 52)], [16, 39, 40, 41, *range(57, 62)]),
    "tetra": ([4, 11, 29, 30, 31, *range(71, 76)], [11, 137, 32, 33, *range(79, 84)]),
    "hexahedron": ([5, 12, *range(92, 99)], [17, *range(99, 106)]),
    "prism": ([6, 13, 90, 91, *range(106, 111)], [18, *range(111, 118)]),
    "pyramid": ([7, 14, *range(118, 125)], [19, *range(125, 132)]),
}
# Edges, and after them faces.
_PARTS = {
    "triangle": ("01 12 20", ""),
    "quad": ("01 12 23 30", ""),
    "tetra": ("01 12 20 30 32 31", "021 013 032 312"),
    "hexahedron": ("01 03 04 12 15 23 26 37 45 47 56 67", "0321 0154 0473 1265 2376 4567"),
}


def _node_count(shape: str, order: int, is_full: bool) -> int:
    sides = order + 1
    full, corners, edges = {
        "vertex": (1, 1, 0),
        "line": (sides, 2, 1),
        "triangle": (math.comb(sides + 1, 2), 3, 3),
        "quad": (sides**2, 4, 4),
        "tetra": (math.comb(sides + 2, 3), 4, 6),
        "hexahedron": (sides**3, 8, 12),
        "prism": (sides * math.comb(sides + 1, 2), 6, 9),
        "pyramid": (sides * (sides + 1) * (2 * sides + 1) // 6, 5, 8),
    }[shape]
    return full if is_full else corners + edges * (order - 1)


# Each type's shape, number of nodes, and order.
TYPES = {
    number: (shape, _node_count(shape, order, first == 1), order)
    for shape, families in _FAMILIES.items()
    for first, numbers in enumerate(families, 1)
    for order, number in enumerate(numbers, first)
}


def gmsh_layout(shape: str, count: int) -> Array | None:
    """For formats in which Gmsh writes elements that they lack, with its own order of nodes."""
    numbers = (number for number, kind in TYPES.items() if kind[:2] == (shape, count))
    return next((element_type(number)[2] for number in numbers), None)


def has_type(shape: str, count: int) -> bool:
    return any(kind[:2] == (shape, count) for kind in TYPES.values())


def type_number(shape: str, order: int) -> int:
    return _FAMILIES[shape][0][order - 1]


def _inside(cell_type: CellType, order: int) -> Array:
    """The inner nodes are those of a smaller cell of the same kind."""
    smaller = order - (len(cell_type.corners) if cell_type.is_simplex else 2)
    if smaller < 0:
        return cell_type.corners[:0]
    return (1 + smaller * _nodes(cell_type, smaller)) / order


def _nodes(cell_type: CellType, order: int) -> Array:
    corners, steps = cell_type.corners, np.arange(1, order)[:, None] / max(order, 1)
    if order == 0:
        return corners[:1]
    edges, faces = (
        [corners[list(map(int, it))] for it in words.split()] for words in _PARTS[cell_type.name]
    )
    on_faces = (
        cell_type.side.shape_functions(_inside(cell_type.side, order))[0] @ face for face in faces
    )
    on_edges = (start + steps * (end - start) for start, end in edges)
    return np.vstack([corners, *on_edges, *on_faces, _inside(cell_type, order)])


@cache
def element_type(number: int) -> tuple[str, int, Array | None]:
    """The shape, the number of nodes, and their layout."""
    if number not in TYPES:
        raise MeshError(f"$Elements has the unknown or unsupported element type {number}")
    shape, count, order = TYPES[number]
    if order == 1 or shape not in CELL_TYPES:
        return shape, count, None
    return shape, count, _nodes(CELL_TYPES[shape], order)[:count]

"""Built-in meshes of the square, the cube and the L-shaped domain."""

import itertools
from collections.abc import Callable

import numpy as np

from .._errors import require_choice, require_integer
from .._kernels import Array
from .cell_types import HEXAHEDRON, QUAD, CellType
from .checks import require_room_for_mesh
from .mesh import Mesh

_SIDES = (("left", "right"), ("bottom", "top"), ("front", "back"))


def _around_main_diagonal() -> list[list[int]]:
    """One tetrahedron for each order of the three steps from (0, 0, 0) to (1, 1, 1)."""
    corners = HEXAHEDRON.corners.tolist()
    return [
        [0] + [corners.index(stop) for stop in np.cumsum(steps, axis=0).tolist()]
        for steps in itertools.permutations(np.eye(3))
    ]


# How each box is cut. In a square, corner 4 is its centre.
_SQUARE_CUTS = {
    "crisscross": [[0, 1, 4], [1, 2, 4], [2, 3, 4], [3, 0, 4]],
    "triangle": [[0, 1, 2], [0, 2, 3]],
    "quad": [[0, 1, 2, 3]],
}
_CUBE_CUTS = {"tetra": _around_main_diagonal(), "hexahedron": [list(range(8))]}


def _grid(n: int, box: CellType, cuts: list[list[int]]) -> tuple[Array, Array]:
    """Integer points and boxes of a grid with n boxes a side; x runs fastest."""
    dimension = box.dimension
    require_room_for_mesh((n + 1) ** dimension, len(cuts) * n**dimension, len(cuts[0]))
    points = np.indices((n + 1,) * dimension, dtype=float).reshape(dimension, -1)[::-1].T
    numbers = np.arange(len(points), dtype=np.int32).reshape((n + 1,) * dimension)
    offsets = (box.corners @ (n + 1) ** np.arange(dimension)).astype(np.int32)
    return points, numbers[(slice(n),) * dimension].reshape(-1, 1) + offsets


def _cut(points: Array, boxes: Array, cuts: list[list[int]]) -> tuple[Array, Array]:
    if np.max(cuts) == boxes.shape[1]:
        centres = np.arange(len(points), len(points) + len(boxes), dtype=np.int32)
        points = np.vstack([points, points[boxes[:, 0]] + 0.5])
        boxes = np.column_stack([boxes, centres])
    return points, boxes.take(np.ravel(cuts), axis=1).reshape(-1, len(cuts[0]))


def _side(axis: int, position: float) -> Callable[[Array], Array]:
    return lambda x: x[axis] == position


def named_sides(dimension: int, low: float) -> dict[str, Callable[[Array], Array]]:
    return {
        name: _side(axis, position)
        for axis in range(dimension)
        for name, position in zip(_SIDES[axis], (low, 1.0), strict=True)
    }


def _unit_box(n: int, box: CellType, cell: str, cuts: dict[str, list[list[int]]]) -> Mesh:
    n = require_integer("n", n, 1)
    require_choice("cell", cell, cuts)
    points, cells = _cut(*_grid(n, box, cuts[cell]), cuts[cell])
    return Mesh(points / n, cells, boundaries=named_sides(box.dimension, 0.0))


def unit_square(n: int, cell: str = "crisscross") -> Mesh:
    """(0, 1)² in n × n squares, with sides `left`, `right` (x), `bottom` and `top` (y).

    `cell` is "crisscross" (4n² triangles), "triangle" (2n²) or "quad" (n²).
    """
    return _unit_box(n, QUAD, cell, _SQUARE_CUTS)


def unit_cube(n: int, cell: str = "tetra") -> Mesh:
    """(0, 1)³ in n × n × n boxes, with the square's sides and `front`, `back` (z).

    `cell` is "tetra" (six around each box's main diagonal) or "hexahedron".
    """
    return _unit_box(n, HEXAHEDRON, cell, _CUBE_CUTS)


def l_shape(n: int) -> Mesh:
    """(−1, 1)² without [0, 1) × (−1, 0], in 12n² criss-cross triangles.

    The outer sides are named as the square's, and the two at the re-entrant corner `notch`.
    """
    n = require_integer("n", n, 1)
    cuts = _SQUARE_CUTS["crisscross"]
    points, boxes = _grid(2 * n, QUAD, cuts)
    x, y = points[boxes[:, 0]].T
    points, cells = _cut(points, boxes[(x < n) | (y >= n)], cuts)
    used, renumbered = np.unique(cells, return_inverse=True)
    sides = named_sides(2, -1.0) | {"notch": lambda x: np.abs(x).max(axis=0) < 1}
    return Mesh((points[used] - n) / n, renumbered.reshape(cells.shape), boundaries=sides)

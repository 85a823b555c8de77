"""Built-in meshes of the square, the cube and the L-shaped domain."""

import itertools
import math
from collections.abc import Callable
from typing import Any, NamedTuple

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


def _side(axis: int, position: float) -> Callable[[Array], Array]:
    return lambda x: x[axis] == position


def named_sides(dimension: int, low: float) -> dict[str, Callable[[Array], Array]]:
    return {
        name: _side(axis, position)
        for axis in range(dimension)
        for name, position in zip(_SIDES[axis], (low, 1.0), strict=True)
    }


def _on_notch(x: Array) -> Array:
    return ((x[0] == 0) & (x[1] <= 0)) | ((x[1] == 0) & (x[0] >= 0))


def _lattice(start: Array, stop: Array) -> Array:
    """Integer points, with x running fastest."""
    steps = np.indices((stop - start)[::-1].tolist(), dtype=np.int32)
    return steps.reshape(len(start), -1)[::-1].T + start


class Grid(NamedTuple):
    """n boxes a side. With a notch it covers (−1, 1)² but for the lower right quarter."""

    n: int
    box: CellType
    cuts: list[list[int]]
    notch: bool = False

    @property
    def dimension(self) -> int:
        return self.box.dimension

    @property
    def cell_count(self) -> int:
        return len(self.cuts) * self.n**self.dimension * (3 if self.notch else 4) // 4

    def sides(self) -> dict[str, Callable[[Array], Array]]:
        if self.notch:
            return named_sides(2, -1.0) | {"notch": _on_notch}
        return named_sides(self.dimension, 0.0)

    def boxes(self, start: Array, stop: Array) -> Array:
        """The lowest corner of each box in a block."""
        boxes = _lattice(start, stop)
        return (
            boxes[(2 * boxes[:, 0] < self.n) | (2 * boxes[:, 1] >= self.n)] if self.notch else boxes
        )

    def box_numbers(self, boxes: Array) -> Array:
        numbers = boxes @ np.int64(self.n) ** np.arange(self.dimension)
        return numbers - self.notch * np.minimum(boxes[:, 1], self.n // 2) * np.int64(self.n // 2)

    def arrays(self, start: Array, stop: Array) -> tuple[Array, Array]:
        """The points and cells of a block."""
        count = math.prod((stop - start).tolist())
        require_room_for_mesh(2 * count, len(self.cuts) * count, len(self.cuts[0]))
        points, boxes = _lattice(start, stop + 1).astype(float), self.boxes(start, stop)
        strides = np.cumprod([1, *(stop + 1 - start)[:-1]])
        corners = ((boxes - start) @ strides)[:, None] + (self.box.corners @ strides).astype(int)
        if np.max(self.cuts) == corners.shape[1]:
            corners = np.column_stack([corners, len(points) + np.arange(len(boxes))])
            points = np.vstack([points, boxes + 0.5])
        cells = (
            corners.astype(np.int32)
            .take(np.ravel(self.cuts), axis=1)
            .reshape(-1, len(self.cuts[0]))
        )
        if not self.notch:
            return points / self.n, cells
        used, renumbered = np.unique(cells, return_inverse=True)
        return (2 * points[used] - self.n) / self.n, renumbered.reshape(cells.shape).astype(
            np.int32
        )


def _mesh(grid: Grid, comm: Any) -> Any:
    if comm is not None:
        from ..parallel.mesh import generate

        return generate(grid, comm)
    require_room_for_mesh(0, grid.cell_count, len(grid.cuts[0]))
    start = np.zeros(grid.dimension, dtype=int)
    return Mesh(*grid.arrays(start, start + grid.n), boundaries=grid.sides())


def unit_square(n: int, cell: str = "crisscross", *, comm: Any = None) -> Mesh:
    """(0, 1)² in n × n squares, with sides `left`, `right` (x), `bottom` and `top` (y).

    `cell` is "crisscross" (4n² triangles), "triangle" (2n²) or "quad" (n²). With an MPI
    communicator `comm`, each rank makes only its own piece.
    """
    require_choice("cell", cell, _SQUARE_CUTS)
    return _mesh(Grid(require_integer("n", n, 1), QUAD, _SQUARE_CUTS[cell]), comm)


def unit_cube(n: int, cell: str = "tetra", *, comm: Any = None) -> Mesh:
    """(0, 1)³ in n × n × n boxes, with the square's sides and `front`, `back` (z).

    `cell` is "tetra" (six around each box's main diagonal) or "hexahedron".
    """
    require_choice("cell", cell, _CUBE_CUTS)
    return _mesh(Grid(require_integer("n", n, 1), HEXAHEDRON, _CUBE_CUTS[cell]), comm)


def l_shape(n: int, *, comm: Any = None) -> Mesh:
    """(−1, 1)² without [0, 1) × (−1, 0], in 12n² criss-cross triangles.

    The outer sides are named as the square's, and the two at the re-entrant corner `notch`.
    """
    grid = Grid(2 * require_integer("n", n, 1), QUAD, _SQUARE_CUTS["crisscross"], notch=True)
    return _mesh(grid, comm)

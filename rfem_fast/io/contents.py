"""What a mesh file holds, in one form for all formats."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from .._errors import MeshError, describe_point, warn
from .._kernels import Array
from ..mesh.matching import group_by
from ..mesh.polytopes.polyhedra import Faces
from ..mesh.regions import Label

# Dimension and number of corners. Polygons list their corners in turn, any number of them.
SHAPES = {
    "vertex": (0, 1),
    "line": (1, 2),
    "triangle": (2, 3),
    "quad": (2, 4),
    "polygon": (2, None),
    "tetra": (3, 4),
    "hexahedron": (3, 8),
    "prism": (3, 6),
    "pyramid": (3, 5),
    "polyhedron": (3, None),
}


class Block(NamedTuple):
    """Elements of one shape. `nodes` lists corners first; `numbers` give the order in the file.

    `layout` has the reference coordinates of the first nodes, if some beyond the corners are known.
    """

    shape: str
    nodes: Array
    numbers: Array
    layout: Array | None = None

    def rows_of(self, elements: Array) -> Array:
        """Of those of these elements that are in this block."""
        rows = np.searchsorted(self.numbers, elements)
        return (
            rows[self.numbers.take(rows, mode="clip") == elements] if len(self.nodes) else rows[:0]
        )


@dataclass
class Contents:
    """Groups hold element numbers, of any dimension.

    Point sets and point groups hold point indices, and the groups also name the boundary facets
    among their points. `periodic` has rows of a point and its image for each pair of sides, and
    `polytopes` runs of a label for each element. `faces` are those of the polyhedra, and `skins`
    name the boundary facets of some elements. `pieces` has the first point of each part of a mesh
    that was saved in parts.
    """

    points: Array = field(default_factory=lambda: np.empty((0, 3)))
    blocks: list[Block] = field(default_factory=list)
    groups: dict[Label, list[Array]] = field(default_factory=dict)
    point_groups: dict[Label, list[Array]] = field(default_factory=dict)
    point_sets: dict[Label, list[Array]] = field(default_factory=dict)
    periodic: list[Array] = field(default_factory=list)
    polytopes: list[Array] = field(default_factory=list)
    faces: list[Faces] = field(default_factory=list)
    skins: dict[Label, list[Array]] = field(default_factory=dict)
    pieces: list[int] = field(default_factory=list)
    count: int = 0
    # Of a .vtu: its field data; and by piece, the point arrays asked for and each cell's polytope.
    record: dict[str, Array] = field(default_factory=dict)
    fields: dict[str, list[Array]] = field(default_factory=dict)
    labels: list[Array] = field(default_factory=list)
    # By piece, the cell arrays that a result from MPI records.
    cell_record: dict[str, list[Array]] = field(default_factory=dict)
    _room: Array = field(default_factory=lambda: np.empty((0, 3)))

    def add_points(self, points: Array) -> int:
        """Returns the index of the first."""
        if not 1 <= points.shape[1] <= 3:
            raise MeshError(f"its points have {points.shape[1]} coordinates")
        first, end = len(self.points), len(self.points) + len(points)
        if end > len(self._room):  # Doubling keeps the cost linear for a file of many pieces.
            self._room = np.zeros((max(end, 2 * first), 3))
            self._room[:first] = self.points
        self._room[first:end, : points.shape[1]] = points
        self.points = self._room[:end]
        return first

    def add_nodes(self, numbers: Array, points: Array) -> "Numbering":
        """A node may be listed again at the same place."""
        order = np.argsort(numbers, kind="stable")
        again = np.flatnonzero(np.diff(numbers[order]) == 0)
        if len(again):
            first, second = points[order[again]], points[order[again + 1]]
            apart = ~(np.abs(first - second).max(axis=1) <= 1e-9 * np.ptp(points, axis=0).max())
            if apart[fault := apart.argmax()]:
                raise MeshError(
                    f"node {numbers[order[again[fault]]]} is defined twice, at "
                    f"{describe_point(first[fault])} and at {describe_point(second[fault])}"
                )
            numbers, points = (np.delete(it, order[again + 1], axis=0) for it in (numbers, points))
        return Numbering("node", numbers, self.add_points(points))

    def reserve(self, count: int) -> Array:
        """Numbers for the next elements of the file."""
        self.count += count
        return np.arange(self.count - count, self.count)

    def add(
        self, shape: str, nodes: Array, layout: Array | None = None, numbers: Array | None = None
    ) -> Array:
        """Elements that take the next numbers, or rising ones that were reserved."""
        numbers = self.reserve(len(nodes)) if numbers is None else numbers
        if nodes.shape[1] < (SHAPES[shape][1] or 3):
            raise MeshError(f"a {shape} has only {nodes.shape[1]} nodes")
        self.blocks.append(Block(shape, nodes, numbers, layout))
        return numbers

    def add_sides(self, block: Block, elements: Array, corners: str) -> Array:
        """One side, given by the digits of its corners, of those elements that a block has."""
        nodes = block.nodes[block.rows_of(elements)][:, list(map(int, corners))]
        return self.add({2: "line", 3: "triangle", 4: "quad"}[len(corners)], nodes)

    def count_unused_points(self) -> int:
        """In a format with no closing word, only these betray a list that was cut short."""
        is_unused = np.ones(len(self.points), dtype=bool)
        for block in self.blocks:
            is_unused[block.nodes] = False
        return int(is_unused.sum())

    def group(self, label: Label, numbers: Array) -> None:
        self.groups.setdefault(label, []).append(numbers)

    def group_by_tag(
        self, tags: Array, numbers: Array, names: Mapping[int, str] | None = None
    ) -> None:
        for tag, members in split_by(tags):
            if names and names.get(tag):
                self.group(names[tag], numbers[members])
            self.group(tag, numbers[members])


def warn_of_axisymmetry(kind: str) -> None:
    warn(
        f"the axisymmetric elements {kind} are read as plane ones: for the weight of r, pass "
        "axisymmetric=True (--axisymmetric)"
    )


def split_by(keys: Array) -> list[tuple[int, Array]]:
    """Each distinct key, with the positions at which it stands."""
    distinct, labels = np.unique(keys, return_inverse=True)
    starts, members = group_by(labels.ravel().astype(np.int32), len(distinct))
    return list(zip(map(int, distinct), np.split(members, starts[1:-1]), strict=False))


def by_block(firsts: Array, elements: Array) -> list[tuple[int, Array]]:
    """The places of the elements in each block, for blocks that start at these rising numbers."""
    return split_by(np.searchsorted(firsts, elements, "right") - 1)


class Numbering:
    """From a file's own numbers of nodes or elements to their positions."""

    def __init__(self, what: str, numbers: Array, first: int = 0) -> None:
        self._what, order = what, np.argsort(numbers, kind="stable")
        self._order, self._sorted = order + first, numbers[order]
        steps = np.diff(self._sorted)
        if (steps == 0).any():
            raise MeshError(f"{what} {self._sorted[(steps == 0).argmax()]} is defined twice")
        self._consecutive = len(numbers) > 0 and bool((steps == 1).all())

    def positions(self, numbers: Array, user: str) -> Array:
        if len(self._sorted) == 0 and numbers.size:
            raise MeshError(f"{user} refers to {self._what}s, but none are defined")
        if self._consecutive:
            places = numbers - self._sorted[0]
        else:
            places = np.searchsorted(self._sorted, numbers)
        missing = self._sorted.take(places, mode="clip") != numbers
        if missing.any():
            raise MeshError(
                f"{user} refers to {self._what} {numbers[missing][0]}, which is out of range "
                "or not defined"
            )
        return self._order[places]

    def defines(self, numbers: Array) -> Array:
        places = np.searchsorted(self._sorted, numbers)
        return np.searchsorted(self._sorted, numbers, "right") > places

    def between(self, first: int, last: int, step: int = 1) -> Array:
        """The positions of those numbers in a range that are defined."""
        span = slice(*np.searchsorted(self._sorted, [first, last + 1]))
        return self._order[span][(self._sorted[span] - first) % step == 0]

"""Local, conforming refinement of triangles and tetrahedra by newest-vertex bisection.

Tetrahedra follow the marked-tetrahedron rules of Arnold, Mukherjee and Pouly (2000), which work
from any conforming mesh and yield finitely many shapes. The first marks are the longest edges.

A cell's *marks* are local corner numbers: the two ends of its refinement edge; then, for a
tetrahedron, a flag and for each face the corner opposite that face's marked edge. A child is its
parent with one end of the refinement edge replaced by the midpoint.
"""

from typing import Any

import numpy as np

from ..._kernels import Array, inline_kernel, kernel, run_ranges
from ..checks.arrays import require_room_for_mesh
from .uniform import Refinement

# Where the flag and the faces' corners stand among a cell's marks, and how many marks there are.
_FLAG, _APEX, _MARKS = 2, 3, 7


@inline_kernel
def _edge_key(first: int, second: int) -> Any:
    return np.int64(min(first, second)) << 31 | max(first, second)


@kernel
def _longest_edge(points: Array, corners: Array, skipped: int) -> tuple[int, int]:
    """Ties go by the vertices' numbers, so that all cells at a face agree."""
    longest, best_key, best = -1.0, 0, (0, 0)
    for first in range(len(corners)):
        for second in range(first):
            if skipped not in (first, second):
                length = 0.0
                for axis in range(points.shape[1]):
                    length += (points[corners[first], axis] - points[corners[second], axis]) ** 2
                key = _edge_key(corners[first], corners[second])
                if length > longest or (length == longest and key > best_key):
                    longest, best_key, best = length, key, (first, second)
    return best


@kernel
def _mark_longest(start: int, stop: int, points: Array, cells: Array, marks: Array) -> None:
    for cell in range(start, stop):
        marks[cell, 0], marks[cell, 1] = _longest_edge(points, cells[cell], -1)
        if cells.shape[1] == 4:
            for face in range(4):
                first, second = _longest_edge(points, cells[cell], face)
                marks[cell, _APEX + face] = 6 - face - first - second


@inline_kernel
def _make_child(
    cells: Array, marks: Array, origins: Array, cell: int, end: int, middle: int
) -> None:
    kept, new = np.int64(marks[cell, 1 - end]), np.int64(marks[cell, end])
    cells[cell, new], origins[cell, kept] = middle, -1
    if cells.shape[1] == 3:
        marks[cell, 0], marks[cell, 1] = kept, 3 - kept - new
        return
    apex = np.int64(marks[cell, _APEX + new])
    planar, flagged = apex == marks[cell, _APEX + kept], marks[cell, _FLAG] == 1
    for face in range(4):
        if face != new:
            marks[cell, _APEX + face] = apex if face == kept and planar and flagged else new
    marks[cell, _FLAG] = planar and not flagged
    first = 0
    while first in (new, apex):
        first += 1
    marks[cell, 0], marks[cell, 1] = first, 6 - new - apex - first


@inline_kernel
def _place(keys: Array, key: int) -> int:
    place = ((key >> 31) * 2654435761 + (key & 0x7FFFFFFF) * 40503) % len(keys)
    while keys[place] != 0 and keys[place] != key:
        place = place + 1 if place + 1 < len(keys) else 0
    return place


@inline_kernel
def _has_split_edge(cells: Array, cell: int, touched: Array, keys: Array) -> bool:
    found = False
    for first in range(cells.shape[1]):
        for second in range(first):
            one, other = cells[cell, first], cells[cell, second]
            if touched[one] and touched[other]:
                found |= keys[_place(keys, _edge_key(one, other))] != 0
    return found


@kernel
def _bisect(
    points: Array,
    cells: Array,
    marks: Array,
    origins: Array,
    parents: Array,
    pending: Array,
    point_count: int,
    cell_count: int,
) -> tuple[int, int]:
    """Sweep until no cell has a split edge. Returns the new counts, or -1 if room ran out."""
    keys = np.zeros(2 * (len(points) - point_count) + 1, dtype=np.int64)
    middles, touched = np.empty(len(keys), dtype=np.int32), np.zeros(len(points), dtype=np.bool_)
    swept = -1
    while swept != cell_count:
        swept, cell = cell_count, 0
        while cell < cell_count:
            if not (pending[cell] or _has_split_edge(cells, cell, touched, keys)):
                cell += 1
                continue
            if cell_count == len(cells) or point_count == len(points):
                return -1, -1
            one, other = cells[cell, marks[cell, 0]], cells[cell, marks[cell, 1]]
            place = _place(keys, _edge_key(one, other))
            if keys[place] == 0:
                keys[place], middles[place] = _edge_key(one, other), point_count
                touched[one] = touched[other] = True
                for axis in range(points.shape[1]):
                    points[point_count, axis] = (points[one, axis] + points[other, axis]) / 2
                point_count += 1
            for corner in range(cells.shape[1]):
                cells[cell_count, corner] = cells[cell, corner]
                origins[cell_count, corner] = origins[cell, corner]
            for mark in range(_MARKS):
                marks[cell_count, mark] = marks[cell, mark]
            parents[cell_count], pending[cell] = parents[cell], False
            for end in range(2):
                _make_child(cells, marks, origins, cell_count if end else cell, end, middles[place])
            cell_count += 1
    return point_count, cell_count


def _with_room(array: Array, extra: int) -> Array:
    larger = np.zeros((len(array) + extra, *array.shape[1:]), dtype=array.dtype)
    larger[: len(array)] = array
    return larger


def bisect(
    points: Array, cells: Array, marks: Array | None, marked: Array
) -> tuple[Refinement, Array]:
    """Bisect the marked cells, and as many others as conformity needs. Also returns new marks."""
    count, corners = cells.shape
    if marks is None:
        marks = np.zeros((count, _MARKS), dtype=np.int8)
        run_ranges(_mark_longest, count, points, cells, marks, work=20 * cells.size)
    pending = np.zeros(count, dtype=bool)
    pending[marked] = True
    origins = np.tile(np.arange(corners, dtype=np.int8), (count, 1))
    by_cell = (cells, marks, origins, np.arange(count, dtype=np.int32), pending)
    extra = 2 ** (corners - 1) * len(marked) + 1024
    while True:
        require_room_for_mesh(len(points), count + extra // 4, corners)
        new_points = _with_room(points, extra // 2)
        arrays = [_with_room(array, extra) for array in by_cell]
        point_count, cell_count = _bisect(new_points, *arrays, len(points), count)
        if cell_count >= 0:
            break
        extra *= 4
    new_cells, marks, origins, parents, _ = (array[:cell_count] for array in arrays)
    return Refinement(
        new_points[:point_count].copy(), new_cells.copy(), parents.copy(), origins
    ), marks.copy()

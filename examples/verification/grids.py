"""Meshes of rectangles and boxes whose grid lines follow the materials, or are shaken or bent."""

import tempfile

import meshio
import numpy as np
from scipy.spatial import Delaunay

import rfem_fast as rf


def lines(stops, counts):
    """From each stop to the next in `counts` steps, which shrink towards the stops."""
    parts = [
        start + (stop - start) * (1 - np.cos(np.linspace(0, np.pi, count + 1)[:-1])) / 2
        for start, stop, count in zip(stops, stops[1:], counts, strict=False)
    ]
    return np.append(np.concatenate(parts), stops[-1])


def grid(axes, cell, keep=None):
    """A mesh with these coordinates along each axis, of the cells whose centres `keep` accepts.

    `cell` is as for `unit_square` and `unit_cube`, and so are the names of the sides.
    """
    counts = [len(axis) - 1 for axis in axes]
    size = max(counts)
    box = (rf.unit_square if len(axes) == 2 else rf.unit_cube)(1, cell)
    lowest = np.indices(counts).reshape(len(axes), -1).T
    # In half steps, so that the centre of a criss-cross square has whole coordinates too.
    halves = (2 * (lowest[:, None, None] + box.points[box.cells])).astype(int)
    shape = (2 * size + 1,) * len(axes)
    numbers, cells = np.unique(np.ravel_multi_index(halves.T, shape).T, return_inverse=True)
    points = np.column_stack(
        [
            np.interp(index / 2, np.arange(len(axis)), axis)
            for index, axis in zip(np.unravel_index(numbers, shape), axes, strict=True)
        ]
    )
    cells = cells.reshape(-1, box.cells.shape[1])
    if keep is not None:
        cells = cells[keep(points[cells].mean(axis=1).T)]

    def side(index):
        axis = axes[index // 2]
        return lambda x: np.abs(x[index // 2] - axis[-(index % 2)]) < 1e-3 * np.diff(axis).min()

    return rf.Mesh(
        points, cells, boundaries={name: side(i) for i, name in enumerate(box.boundaries)}
    )


def shaken(low, high, counts):
    """The Delaunay mesh of a rectangle's grid, whose inner points are moved at random."""
    steps = np.indices(np.add(counts, 1)).reshape(2, -1).T
    is_inner = ((steps > 0) & (steps < counts)).all(axis=1, keepdims=True)
    steps = steps + is_inner * np.random.default_rng(0).uniform(-0.3, 0.3, steps.shape)
    return rf.Mesh(low + steps / counts * np.subtract(high, low), Delaunay(steps).simplices)


def bent(block, place, **point_sets):
    """A block of simplices, mapped by `place(*x)` into curved cells. Only files hold such cells.

    The sets are tests of the block's own coordinates. A set that covers facets names them.
    """
    edges = [[0, 1], [1, 2], [2, 0], [0, 3], [1, 3], [2, 3]][: 3 * block.dimension - 3]
    ends, numbers = np.unique(
        np.sort(block.cells[:, edges]).reshape(-1, 2), axis=0, return_inverse=True
    )
    x = np.vstack([block.points, block.points[ends].mean(axis=1)]).T
    cells = np.hstack([block.cells, len(block.points) + numbers.reshape(len(block.cells), -1)])
    points = np.pad(np.column_stack(place(*x)), ((0, 0), (0, 3 - block.dimension)))
    sets = {name: np.flatnonzero(test(x)) for name, test in point_sets.items()}
    kind = "triangle6" if block.dimension == 2 else "tetra10"
    with tempfile.TemporaryDirectory() as folder:
        meshio.Mesh(points, [(kind, cells)], point_sets=sets).write(path := f"{folder}/bent.inp")
        return rf.read_mesh(path)


def level(axis, value):
    return lambda x: np.isclose(x[axis], value)

"""Curved and mixed meshes, as files that meshio writes."""

import meshio
import numpy as np

import rfem_fast as rf

EDGES = {2: [[0, 1], [1, 2], [2, 0]], 3: [[0, 1], [1, 2], [2, 0], [0, 3], [1, 3], [2, 3]]}


def written(folder, name, data):
    (path := folder / name).write_bytes(data.encode() if isinstance(data, str) else data)
    return path


def through_meshio(folder, points, blocks, name="mesh.vtu", **data):
    points = np.pad(points, ((0, 0), (0, 3 - np.shape(points)[1])))
    meshio.write(folder / name, meshio.Mesh(points, blocks, **data))
    return folder / name


def bend(x):
    """Quadratic, with the Jacobian 1 − xy/4 and so the volume 15/16."""
    return x + np.pad(x[..., 1::-1] ** 2 / 4, [(0, 0)] * (x.ndim - 1) + [(0, x.shape[-1] - 2)])


def ball_file(folder, dimension, levels, place=lambda x: x):
    """The unit disc or ball, whose boundary edges are of second order."""
    signs = np.indices((2,) * dimension).reshape(dimension, -1).T
    cells = np.column_stack([0 * signs[:, 0], 1 + np.arange(dimension) + dimension * signs])
    mesh = rf.Mesh(np.vstack([np.zeros(dimension), np.eye(dimension), -np.eye(dimension)]), cells)
    for _ in range(levels):
        mesh = mesh.refined()
    rings, radii = np.abs(mesh.points).sum(axis=1), np.linalg.norm(mesh.points, axis=1)
    points = mesh.points * (rings / np.maximum(radii, 1e-9))[:, None]
    ends = np.sort(mesh.cells[:, EDGES[dimension]], axis=2).reshape(-1, 2)
    edges, numbers = np.unique(ends, axis=0, return_inverse=True)
    middles, is_outer = points[edges].mean(axis=1), (rings[edges] == 1).all(axis=1)
    is_outer &= np.abs(mesh.points[edges].mean(axis=1)).sum(axis=1) == 1
    middles[is_outer] /= np.linalg.norm(middles[is_outer], axis=1, keepdims=True)
    nodes = np.hstack([mesh.cells, len(points) + numbers.reshape(len(mesh.cells), -1)])
    kind = {2: "triangle6", 3: "tetra10"}[dimension]
    return through_meshio(folder, place(np.vstack([points, middles])), [(kind, nodes)])


def wall_layers_file(folder, n, first=1e-3, seed=0):
    """The unit cube's tetrahedra, on n layers of prisms that grow from `first` at z = −0.2."""
    cube = rf.unit_cube(n)
    floor = cube.facets[cube.boundaries["front"]]
    used, floor = np.unique(floor, return_inverse=True)
    floor, depths = floor.reshape(-1, 3), 0.2 + first - np.geomspace(0.2 + first, first, n + 1)[1:]
    layers = [cube.points[used] - [0, 0, depth] for depth in depths]
    numbers = [used, *(len(cube.points) + np.arange(n * len(used))).reshape(n, -1)]
    prisms = np.vstack([np.hstack([numbers[k][floor], numbers[k + 1][floor]]) for k in range(n)])
    points = np.vstack([cube.points, *layers])
    new = np.random.default_rng(seed).permutation(len(points))
    blocks = [("wedge", new[prisms]), ("tetra", new[cube.cells])]
    tags = {"material": [np.full(len(prisms), 1), np.full(len(cube.cells), 2)]}
    return through_meshio(folder, points[np.argsort(new)], blocks, cell_data=tags)

"""Scaling, rotating or renumbering a mesh changes the solution only as the PDE says."""

import numpy as np
import pytest

import rfem_fast as rf
from tests.support import FAMILIES, rotation

CASES = [
    *((family, rf.RFEM(s - 1, s)) for family in ("unstructured", "tetrahedra") for s in (1, 2, 3)),
    ("unstructured", rf.RFEM(recovery="clement", stabilisation="volume")),
    ("unstructured", rf.InteriorPenalty(2)),
    ("quadrilaterals", rf.RFEM(2, 2)),
    ("hexahedra", rf.RFEM(1, 1)),
    ("hexahedra", rf.FEM(3)),
]
# Ways to list the same box: a quarter turn and a mirror image.
BOX_MOVES = {
    4: [[1, 2, 3, 0], [1, 0, 3, 2]],
    8: [[1, 2, 3, 0, 5, 6, 7, 4], [0, 3, 7, 4, 1, 2, 6, 5], [1, 0, 3, 2, 5, 4, 7, 6]],
}


def relisted(mesh, generator):
    cells = mesh.cells.copy()
    if cells.shape[1] == mesh.dimension + 1:
        return generator.permuted(cells, axis=1)
    for move in BOX_MOVES[cells.shape[1]] * 3:
        chosen = generator.random(len(cells)) < 0.5
        cells[chosen] = cells[chosen][:, move]
    return cells


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize(("family", "method"), CASES, ids=repr)
def test_similar_meshes_have_similar_solutions(family, method, seed):
    generator, mesh = np.random.default_rng(seed), FAMILIES[family](3)
    dimension, count = mesh.dimension, len(mesh.cells)
    scale, strength = 10.0 ** generator.uniform(-6, 6, 2)
    turn, shift = rotation(dimension, seed), scale * generator.uniform(-50, 50, (dimension, 1))
    tensors = generator.uniform(1, 3, (count, 1, 1)) * (np.eye(dimension) + 0.4)
    point_order, cell_order = generator.permutation(len(mesh.points)), generator.permutation(count)

    def forth(x):
        return scale * turn @ x + shift

    def back(x):
        return turn.T @ (x - shift) / scale

    def source(x):
        return np.exp(x[0] - 2 * x[1])

    def data(x):
        return np.cos(x[0])

    moved = rf.Mesh(
        forth(mesh.points[point_order].T).T,
        np.argsort(point_order)[relisted(mesh, generator)][cell_order],
    )
    first = rf.solve(
        mesh,
        rf.Problem(tensors, source, dirichlet=data, robin={"top": (2.0, 1.0)}),
        method,
        tol=1e-11,
    )
    problem = rf.Problem(
        strength * (turn @ tensors @ turn.T)[cell_order],
        lambda x: strength / scale**2 * source(back(x)),
        dirichlet=lambda x: data(back(x)),
        robin={lambda x: back(x)[1] > 1 - 1e-9: (2 * strength / scale, strength / scale)},
    )
    second = rf.solve(moved, problem, method, tol=1e-11)
    x = generator.random((dimension, 50))
    assert second.recovered(forth(x)) == pytest.approx(first.recovered(x), abs=1e-8)
    assert second.broken(forth(x)) == pytest.approx(first.broken(x), abs=1e-7)

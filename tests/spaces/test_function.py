import numpy as np
import pytest

import rfem_fast as rf
from tests.support import FAMILIES, TORSION, centres, polynomial_case, rotation, unstructured


@pytest.mark.parametrize("family", FAMILIES)
def test_point_values_and_gradients(family):
    mesh = FAMILIES[family](3)
    problem, exact, gradient = polynomial_case(mesh.dimension, 2)
    solution = rf.solve(mesh, problem, rf.RFEM(2, 2), tol=1e-12)
    x = np.random.default_rng(0).random((mesh.dimension, 200))
    for function in (solution.recovered, solution.broken):
        assert function(x) == pytest.approx(exact(x), abs=1e-6)
        assert function.gradient(x) == pytest.approx(gradient(x), abs=1e-5)
        assert function.values == pytest.approx(exact(function.nodes.T), abs=1e-6)


def test_shapes_and_points_outside():
    function = rf.solve(rf.l_shape(2), TORSION).recovered
    assert function(np.zeros((2, 3, 4))).shape == (3, 4)
    assert function.gradient(np.zeros((2, 3, 4))).shape == (2, 3, 4)
    assert function([-0.5, 0.5]).shape == ()
    assert function(np.empty((2, 0))).shape == (0,)
    outside = np.array([[0.5, -0.5], [1 + 1e-7, 0.5], [np.nan, 0], [np.inf, 0], [1e300, 0]]).T
    assert np.isnan(function(outside)).all()
    assert np.isnan(function.gradient(outside)).all()
    with pytest.raises(ValueError, match=r"shape \(2, ...\)"):
        function(np.zeros((5, 2)))


@pytest.mark.parametrize(("scale", "shift"), [(1, 0), (1e-6, 0), (1, 1e6)])
@pytest.mark.parametrize("family", ["unstructured", "tetrahedra", "quadrilaterals", "hexahedra"])
def test_every_vertex_of_a_rotated_mesh_is_found(family, scale, shift):
    plain = FAMILIES[family](5)
    mesh = rf.Mesh(scale * plain.points @ rotation(plain.dimension, 2) + shift, plain.cells)
    function = rf.solve(mesh, rf.Problem(source=scale**-2), rf.FEM(2)).recovered
    assert np.array_equal(function.nodes[: len(mesh.points)], mesh.points)
    assert function(function.nodes.T) == pytest.approx(function.values, abs=1e-8)


def test_broken_values_follow_the_users_cells_and_corners():
    mesh = unstructured(6)
    assert rf.solve(mesh, TORSION).broken.nodes == pytest.approx(centres(mesh))
    nodes = rf.solve(mesh, TORSION, rf.RFEM(1, 2)).broken.nodes
    assert np.array_equal(nodes, mesh.points[mesh.cells].reshape(-1, 2))


def test_integral_and_norms_of_a_known_function():
    problem = rf.Problem(source=-2.0, dirichlet=lambda x: x[0] ** 2)
    function = rf.solve(unstructured(4), problem, rf.FEM(2), tol=1e-12).recovered
    assert function.integral() == pytest.approx(1 / 3)
    assert function.l2_error(0) == pytest.approx(np.sqrt(1 / 5))
    assert function.h1_error(lambda x: [0, 1]) == pytest.approx(np.sqrt(4 / 3 + 1))
    with pytest.raises(ValueError, match="exact gradient returned the shape"):
        function.h1_error(lambda x: np.zeros((3, x.shape[1])))

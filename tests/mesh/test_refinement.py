import numpy as np
import pytest

import rfem_fast as rf
from tests.support import FAMILIES, centres, sides, unstructured


def with_regions(mesh):
    middle = mesh.facets[len(mesh.boundary_facets) :][::7]
    return rf.Mesh(
        mesh.points,
        mesh.cells,
        boundaries=sides(mesh.dimension) | {"seams": middle},
        subdomains={"low": lambda x: x[1] < 0.4},
    )


def region_sizes(mesh):
    """The volume of one subdomain, and the size of each group of simplicial facets."""
    sizes = {"low": rf.Mesh(mesh.points, mesh.cells[mesh.subdomains["low"]]).measure}
    for name, facets in mesh.boundaries.items():
        edges = np.diff(mesh.points[mesh.facets[facets]], axis=1)
        sizes[name] = np.sqrt(np.linalg.det(edges @ edges.swapaxes(1, 2))).sum()
    return sizes


def worst_shape(mesh):
    corners = mesh.points[mesh.cells]
    longest = np.linalg.norm(corners[:, :, None] - corners[:, None], axis=3).max(axis=(1, 2))
    return (np.abs(np.linalg.det(corners[:, 1:] - corners[:, :1])) / longest**mesh.dimension).min()


def assert_conforming(mesh):
    """The constructor checks for folds and hanging nodes; all of the boundary must be old."""
    checked = rf.Mesh(mesh.points, mesh.cells, boundaries=sides(mesh.dimension))
    assert sum(map(len, checked.boundaries.values())) == len(checked.boundary_facets)
    assert checked.measure == pytest.approx(1)
    for name, facets in checked.boundaries.items():
        assert np.array_equal(mesh.boundaries[name], facets)


@pytest.mark.parametrize("family", ["unstructured", "tetrahedra", "quadrilaterals", "hexahedra"])
def test_uniform_refinement(family):
    coarse = FAMILIES[family](3)
    mesh = coarse.refined().refined()
    assert len(mesh.cells) == 4**mesh.dimension * len(coarse.cells)
    assert_conforming(mesh)


def test_uniform_refinement_keeps_the_shapes_of_tetrahedra():
    mesh = FAMILIES["tetrahedra"](2).refined()
    assert worst_shape(mesh.refined().refined()) > 0.9 * worst_shape(mesh)


@pytest.mark.parametrize("seed", range(2))
@pytest.mark.parametrize(("dimension", "n", "rounds"), [(2, 5, 20), (3, 2, 10)])
def test_random_bisection(dimension, n, rounds, seed):
    generator = np.random.default_rng(seed)
    mesh = with_regions(unstructured(n, dimension, seed))
    before, shapes = region_sizes(mesh), []
    for _ in range(rounds):
        marked = generator.random(len(mesh.cells)) < 0.15
        mesh = mesh.refined(marked)
        assert (np.bincount(mesh.parents)[marked] >= 2).all()
        shapes.append(worst_shape(mesh))
    assert_conforming(mesh)
    assert region_sizes(mesh) == pytest.approx(before)
    assert min(shapes[-3:]) >= 0.99 * min(shapes[:-3])


def test_uniform_refinement_keeps_regions_inside_too():
    mesh = with_regions(unstructured(3, 3))
    assert region_sizes(mesh.refined()) == pytest.approx(region_sizes(mesh))


def test_cell_arrays_follow_their_cells():
    coarse = rf.unit_square(4)
    problem = rf.Problem(np.where(centres(coarse)[:, 0] < 0.5, 1.0, 9.0), 1.0)
    mesh = coarse.refined([0, 5]).refined()
    direct = rf.Problem(lambda x: np.where(x[0] < 0.5, 1.0, 9.0), 1.0)
    assert rf.solve(mesh, problem).recovered.values == pytest.approx(
        rf.solve(mesh, direct).recovered.values
    )


def test_marking_is_checked():
    mesh = rf.unit_square(2)
    assert np.array_equal(mesh.refined([]).cells, mesh.cells)
    for marked, message in [([16], "out of the range"), ([True], "mask needs"), ([0.5], "integer")]:
        with pytest.raises(ValueError, match=message):
            mesh.refined(marked)
    with pytest.raises(rf.MeshError, match="needs triangles or tetrahedra"):
        rf.unit_square(2, "quad").refined([0])

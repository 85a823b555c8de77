import pickle

import numpy as np
import pytest

import rfem_fast as rf
from rfem_fast.mesh.mesh import domain_of
from tests.support import TORSION, centres, rotation, unstructured

SQUARE = [[0, 0], [1, 0], [1, 1], [0, 1]]
HALVES = [[0, 1, 2], [0, 2, 3]]


@pytest.mark.parametrize(
    ("mesh", "cells", "measure", "boundary_facets"),
    [
        (lambda: rf.unit_square(3), 36, 1, 12),
        (lambda: rf.unit_square(3, "triangle"), 18, 1, 12),
        (lambda: rf.unit_square(3, "quad"), 9, 1, 12),
        (lambda: rf.unit_cube(3), 162, 1, 108),
        (lambda: rf.unit_cube(3, "hexahedron"), 27, 1, 54),
        (lambda: rf.l_shape(3), 108, 3, 24),
    ],
)
def test_built_in_meshes(mesh, cells, measure, boundary_facets):
    mesh = mesh()
    assert len(mesh.cells) == cells
    assert mesh.measure == pytest.approx(measure)
    named = np.sort(np.concatenate(list(mesh.boundaries.values())))
    assert np.array_equal(named, np.arange(boundary_facets))
    assert (mesh.points[mesh.facets[mesh.boundaries["top"]], 1] == 1).all()


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("dimension", [2, 3])
def test_facets_match_a_count_by_sorting(dimension, seed):
    mesh = unstructured(5, dimension, seed)
    listed = np.vstack([np.delete(mesh.cells, corner, axis=1) for corner in range(dimension + 1)])
    facets, counts = np.unique(np.sort(listed), axis=0, return_counts=True)
    assert np.array_equal(np.unique(np.sort(mesh.facets), axis=0), facets)
    assert np.array_equal(
        np.unique(np.sort(mesh.facets[mesh.boundary_facets]), axis=0), facets[counts == 1]
    )


def test_a_fan_of_many_cells_at_one_vertex():
    count = 5000
    angles = 2 * np.pi * np.arange(count) / count
    points = np.vstack([[0, 0], np.column_stack([np.cos(angles), np.sin(angles)])])
    rim = np.arange(count)
    mesh = rf.Mesh(points, np.column_stack([0 * rim, rim + 1, (rim + 1) % count + 1]))
    assert len(mesh.boundary_facets) == count


@pytest.mark.parametrize(
    ("points", "cells", "message"),
    [
        (SQUARE, [[0, 1, 4]], "cell 0 has a point index out of range"),
        (SQUARE, [[0, 1, 2], [0, 2, -1]], "cell 1 has a point index out of range"),
        (SQUARE, [[0, 1, 2**32 + 2]], "out of range"),
        (SQUARE, [[0, 1, 2.5]], "integer"),
        (SQUARE, [], "no cells"),
        (SQUARE, [[0, 1, 2], [0, 2]], "differ in length"),
        (np.transpose(SQUARE), HALVES, r"shape \(n, 2\)"),
        ([[0, 0], [1, 0], [np.nan, 1]], [[0, 1, 2]], "NaN.*point 2"),
        ([[0, 0], [1, 1], [2, 2]], [[0, 1, 2]], "zero volume.*cell 0"),
        (SQUARE, [[0, 1, 1]], "zero volume"),
        (SQUARE, [[0, 1, 2], [0, 1, 3]], "tangled.*cell 0.*cell 1"),
        (SQUARE, [[0, 1, 2], [2, 1, 0]], "duplicate cells"),
        ([*SQUARE, [2, 0]], [*HALVES, [0, 2, 4]], "shared by 3 cells"),
        ([[0, 0], [2, 0], [0.5, 0.5], [0, 2]], [[0, 1, 2, 3]], "non-convex"),
        (
            [*SQUARE, [0.5, 0.5]],
            [[0, 1, 2], [0, 4, 3], [4, 2, 3]],
            r"hanging.*point 4 at \(0.5, 0.5\)",
        ),
        ([*SQUARE, [0.5, 0.1], [0.9, 0.1], [0.9, 0.4]], [*HALVES, [4, 5, 6]], "overlap"),
        (SQUARE * 2, [[0, 1, 2], [4, 5, 6]], "on top of each other"),
        (np.eye(6, 3), [[0, 1, 2, 3, 4, 5]], "cell 0 .* out of order"),
        (np.eye(5, 3), [[0, 1, 2, 3, 4]], "cell 0 .* out of order"),
        ([[0, 0, 0], [1, 0, 0], [1, 1, 0], [0, 1, 1]], HALVES, "curved surface"),
    ],
)
def test_bad_meshes_are_refused(points, cells, message):
    with pytest.raises(rf.MeshError, match=message):
        rf.Mesh(points, cells)


def test_a_crack_warns():
    with pytest.warns(UserWarning, match="merge_points"):
        mesh = rf.Mesh([*SQUARE, [1, 1]], [[0, 1, 2], [0, 4, 3]])
    assert len(mesh.boundary_facets) == 6


def test_thin_boundary_layers_are_not_taken_for_faults():
    square = rf.unit_square(6, "triangle")
    graded = square.points ** [1, 10]
    assert rf.Mesh(graded @ rotation(2, 0), square.cells).measure == pytest.approx(1)


def test_unused_points_are_ignored():
    mesh = rf.unit_square(4)
    padded = rf.Mesh(np.vstack([[np.nan, 1e9], mesh.points]), mesh.cells + 1)
    assert np.array_equal(*(rf.solve(m, TORSION).recovered.values for m in (padded, mesh)))


def test_a_mesh_does_not_change_with_its_inputs():
    points = np.array(SQUARE, dtype=float)
    mesh = rf.Mesh(points, HALVES)
    points *= 2
    assert mesh.points.max() == 1
    with pytest.raises(ValueError, match="read-only"):
        mesh.points[0] = 1


@pytest.mark.parametrize("cell", ["triangle", "quad"])
def test_a_flat_mesh_in_space_solves_in_its_plane(cell):
    flat = rf.unit_square(5, cell)
    in_space = np.pad(flat.points, ((0, 0), (0, 1))) @ rotation(3, 1) + 1e3
    mesh = rf.Mesh(in_space, flat.cells, cell_type=cell)
    origin, axes = mesh.plane
    assert origin + mesh.points @ axes == pytest.approx(in_space)
    assert rf.solve(mesh, TORSION).recovered.integral() == pytest.approx(
        rf.solve(flat, TORSION).recovered.integral()
    )


def test_regions_by_predicate_rows_and_mask():
    mesh = rf.Mesh(
        SQUARE,
        HALVES,
        boundaries={"floor": lambda x: x[1] == 0, 7: [[2, 0]]},
        subdomains={"upper": lambda x: x[1] > x[0], 1: [True, False]},
    )
    assert sorted(mesh.facets[mesh.boundaries["floor"]].ravel()) == [0, 1]
    assert sorted(mesh.facets[mesh.boundaries[7]].ravel()) == [0, 2]
    assert centres(mesh)[mesh.subdomains["upper"]].ravel() == pytest.approx([1 / 3, 2 / 3])
    assert list(mesh.subdomains[1]) == [0]
    with pytest.raises(rf.MeshError, match="not a facet"):
        rf.Mesh(SQUARE, HALVES, boundaries={"across": [[1, 3]]})


@pytest.mark.parametrize("n", [0, -1, 2.5, "4", True])
def test_generators_need_a_positive_integer(n):
    with pytest.raises(ValueError, match="n must be an integer"):
        rf.unit_square(n)


def test_size_limits_come_before_the_allocation(monkeypatch):
    with pytest.raises(rf.MeshError, match="index range"):
        rf.unit_cube(100_000)
    mesh = rf.unit_cube(10)
    monkeypatch.setenv("RFEM_FAST_MEMORY_GB", "0.1")
    with pytest.raises(rf.MeshError, match="GB of memory"):
        rf.unit_square(2000)
    with pytest.raises(ValueError, match=r"RFEM\(3, 4\) on 6,000 tetrahedra is too large"):
        rf.assemble(mesh, TORSION, rf.RFEM(3, 4))


def test_meshes_pickle():
    mesh = pickle.loads(pickle.dumps(rf.unit_cube(2)))
    assert rf.solve(mesh, TORSION, rf.FEM(3)).flux() == pytest.approx(-1)


@pytest.mark.parametrize("bend", [0.0, 1e-7, 0.3])
@pytest.mark.parametrize("axes", [(0, 1), (0, 2), (1, 2), (0, 1, 2)])
def test_only_parallelepipeds_are_integrated_with_one_jacobian(axes, bend):
    cube, shear = rf.unit_cube(2, "hexahedron"), np.array([[1, 0.2, 0.3], [0, 1, 0.4], [0.1, 0, 1]])
    points = cube.points @ shear
    points[:, 0] += bend * cube.points[:, axes].prod(axis=1)
    mesh = rf.Mesh(points, cube.cells)
    assert domain_of(mesh).topology.has_uniform_jacobians == (bend == 0)
    # The energy of u = x is the volume, which the matrix determinant lemma gives.
    growth = bend * 0.5 ** (len(axes) - 1) * np.linalg.inv(shear)[0, axes].sum()
    stiffness, x = rf.kernels.stiffness(rf.kernels.Space(mesh, 1)).tocsr(), points[:, 0]
    assert x @ stiffness @ x == pytest.approx(np.linalg.det(shear) * (1 + growth), rel=1e-12)

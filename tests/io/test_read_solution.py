"""Results that are read back, for restarts and as data."""

import meshio
import numpy as np
import pytest

import rfem_fast as rf
from tests.assemblies.support import divided, halves, mapped
from tests.support import DATA, FAMILIES, ROOT

RELEASED = DATA / "released"
HEAT = rf.Problem(source=lambda x: 1 + x[0] ** 2, dirichlet={"left": 1.0})
SOLID = {"young": 3.0, "poisson_ratio": 0.3, "displacement": {"left": 0.0}}


def inner_points(mesh, count=40):
    """Near the centres of cells, and so clear of jumps."""
    rng = np.random.default_rng(0)
    cells = [mesh.cells[it] for it in rng.integers(len(mesh.cells), size=count)]
    weights = [1 + 0.3 * rng.random(len(cell)) for cell in cells]
    return np.transpose(
        [w @ mesh.points[it] / w.sum() for w, it in zip(weights, cells, strict=True)]
    )


def reread(solution, folder):
    solution.save(folder / "result.vtu")
    saved, x = rf.read_solution(folder / "result.vtu"), inner_points(solution.mesh)
    assert saved.recovered(x) == pytest.approx(solution.recovered(x), rel=1e-9, abs=1e-12)
    assert saved.mesh.measure == pytest.approx(solution.mesh.measure, rel=1e-12)
    for kind in ("boundaries", "subdomains", "point_sets"):
        old, new = (getattr(it.mesh, kind) for it in (solution, saved))
        assert all(len(new[key]) == len(members) for key, members in old.items())
    return saved


@pytest.mark.parametrize("family", [*FAMILIES][:7])
@pytest.mark.parametrize("method", [None, rf.FEM(2), rf.InteriorPenalty(2)], ids=repr)
def test_a_result_comes_back_whole_and_its_mesh_solves_alike(family, method, tmp_path):
    mirror = lambda x: x * [-1, *[1] * (x.shape[1] - 1)] + 1e3  # noqa: E731
    solution = rf.solve(mapped(FAMILIES[family](2), mirror), HEAT, method, tol=1e-12)
    saved = reread(solution, tmp_path)
    assert saved.time is None
    assert saved.recovered.degree == solution.recovered.degree
    assert np.array_equal(saved.mesh.cells, solution.mesh.cells)
    again = rf.solve(saved.mesh, HEAT, method, tol=1e-12)
    assert again.flux("left") == pytest.approx(solution.flux("left"))
    assert (
        np.abs((again.recovered - saved.recovered).values).max()
        < 1e-8 * np.abs(again.recovered.values).max()
    )


def test_curved_cells_polygons_and_prisms_come_back(tmp_path):
    curved = rf.read_mesh(ROOT / "examples/meshes/cylinder.msh")
    for mesh in (curved, rf.voronoi_square(20), rf.read_mesh(DATA / "wedge.msh")):
        solution = rf.solve(mesh, rf.Problem(source=1.0, periodic=False))
        saved = reread(solution, tmp_path)
        assert len(saved.mesh.cells) == len(mesh.cells)
        assert saved.recovered.integral() == pytest.approx(solution.recovered.integral())


@pytest.mark.parametrize("mesh", [divided(rf.unit_square(4)), halves("diagonal", 2, 3)])
def test_a_jump_across_a_contact_comes_back(mesh, tmp_path):
    problem = rf.Problem(dirichlet={"a_left": 0.0, "b_right": 3.0}, contact={("a", "b"): 0.5})
    saved = reread(rf.solve(mesh, problem, tol=1e-12), tmp_path)
    assert saved.recovered([[0.499999, 0.500001], [0.3, 0.3]]) == pytest.approx(
        [0.5, 2.5], abs=1e-5
    )
    assert rf.solve(saved.mesh, problem).flux("b_right") == pytest.approx(1.0, rel=1e-3)


def test_rings_periodic_sides_and_point_sets_come_back(tmp_path):
    solution = rf.solve(rf.unit_square(3), rf.Problem(source=1.0, axisymmetric=True))
    assert reread(solution, tmp_path).recovered.integral() == pytest.approx(
        solution.recovered.integral()
    )
    mesh = rf.read_mesh(DATA / "bent_periodic.mesh")
    problem = rf.Problem(source=lambda x: x[0], reaction=2.0, periodic=True)
    saved = reread(solution := rf.solve(mesh, problem), tmp_path)
    assert rf.solve(saved.mesh, problem).recovered.integral() == pytest.approx(
        solution.recovered.integral()
    )
    square = rf.unit_square(2)
    named = rf.Mesh(square.points, square.cells, point_sets={"well": [4]})
    assert reread(rf.solve(named, rf.Problem(source=1.0)), tmp_path).mesh.point_sets[
        "well"
    ].tolist() == [4]


@pytest.mark.parametrize("family", ["diagonal", "quadrilaterals", "tetrahedra"])
def test_a_vector_field_comes_back_with_its_pressure(family, tmp_path):
    solution = rf.solve(FAMILIES[family](2), rf.Elasticity(**SOLID, pressure={"top": 0.1}))
    saved, x = reread(solution, tmp_path), inner_points(solution.mesh)
    assert saved.pressure(x) == pytest.approx(solution.pressure(x))


def test_a_saved_temperature_loads_a_solid_like_the_computed_one(tmp_path):
    heat = rf.solve(mesh := rf.unit_square(4), HEAT, rf.FEM(2))
    forces = [
        rf.solve(mesh, rf.Elasticity(**SOLID, expansion=0.1, temperature=it)).recovered.values
        for it in (heat.recovered, reread(heat, tmp_path).recovered)
    ]
    assert forces[1] == pytest.approx(forces[0], abs=1e-9)


def test_a_field_of_another_dimension_is_refused_by_name():
    solid = rf.solve(rf.unit_cube(1), HEAT).recovered
    with pytest.raises(ValueError, match="source is a field on a 3D mesh"):
        rf.solve(rf.unit_square(2), rf.Problem(source=solid))


def lid(x, t):
    return [16 * x[0] ** 2 * (1 - x[0]) ** 2 * (1 + np.sin(3 * t)), 0 * x[0]]


WALLS = dict.fromkeys(("left", "right", "bottom"), 0.0)
RUNS = {
    "heat": rf.Problem(source=lambda x, t: np.cos(5 * t) + x[0], dirichlet={"left": 0.0}),
    "nonlinear": rf.Problem(lambda x, u: 1 + u * u, 4.0, dirichlet={"left": 0.0}),
    "transport": rf.Problem(1e-4, velocity=(1.0, 0.4), dirichlet={"left": 1.0, "bottom": 0.0}),
    "stokes": rf.Stokes(0.1, velocity=WALLS | {"top": lid}),
    "navier-stokes": rf.NavierStokes(0.02, velocity=WALLS | {"top": lid}),
}


@pytest.mark.parametrize("name", RUNS)
@pytest.mark.parametrize("family", ["diagonal", "quadrilaterals"])
def test_a_run_that_is_stopped_and_continued_agrees_with_an_unbroken_one(name, family, tmp_path):
    mesh, problem, tol = FAMILIES[family](6), RUNS[name], 1e-4
    *_, unbroken = rf.evolve(mesh, problem, 0.0, [0.3, 0.6], tol=tol)
    rf.save_series(tmp_path / "run.pvd", rf.evolve(mesh, problem, 0.0, [0.1, 0.3], tol=tol))
    saved = rf.read_solution(tmp_path / "run.pvd")
    assert saved.time == 0.3
    (continued,) = rf.evolve(saved.mesh, problem, saved, [0.6], start=saved.time, tol=tol)
    gap = (continued.recovered - unbroken.recovered).values
    size = np.sqrt(np.mean(unbroken.recovered.values**2))
    assert np.sqrt(np.mean(gap**2)) < tol * size


def test_results_of_earlier_releases_are_read():
    square = rf.unit_square(3)
    heat = rf.solve(square, rf.Problem(source=1.0), rf.RFEM(0, 1), tol=1e-12)
    x = inner_points(square)
    for release in ("first", "second"):
        saved = rf.read_solution(RELEASED / release / "stored.vtu")
        assert saved.recovered(x) == pytest.approx(heat.recovered(x), abs=1e-8)
        assert set(saved.mesh.subdomains) == {"béton 50%", 7}
    series = rf.read_solution(RELEASED / "second/series.pvd")
    (last,) = rf.evolve(series.mesh, rf.Problem(source=1.0), series, [5.0], start=series.time)
    assert series.time == 0.1
    assert 0 < series.recovered.integral() < last.recovered.integral()
    saved, plate = (read(RELEASED / "second/plate.vtu") for read in (rf.read_solution, meshio.read))
    assert saved.recovered.degree == 3
    assert saved.recovered(plate.points[:, :2].T) == pytest.approx(plate.point_data["recovered"])
    solid = rf.solve(rf.unit_square(2), rf.Elasticity(**SOLID, pressure={"top": 0.1}))
    saved = rf.read_solution(RELEASED / "second/solid.vtu")
    assert saved.recovered(x) == pytest.approx(solid.recovered(x), abs=1e-6)


def test_a_file_that_another_program_has_changed_is_read_without_its_stale_record(tmp_path):
    solution = rf.solve(rf.unit_square(3), HEAT, rf.FEM(2))
    solution.save(path := tmp_path / "result.vtu")
    grid = meshio.read(path)
    grid.cells[0].data[:] = grid.cells[0].data[::-1]
    meshio.write(path, grid)
    saved, x = rf.read_solution(path), inner_points(solution.mesh)
    assert saved.recovered(x) == pytest.approx(solution.recovered(x))
    assert "left" not in saved.mesh.boundaries


def test_what_is_no_result_is_refused_by_name(tmp_path):
    whole = (RELEASED / "second/stored.vtu").read_bytes()
    (tmp_path / "cut.vtu").write_bytes(whole[: len(whole) // 2])
    (tmp_path / "lone.pvd").write_bytes((RELEASED / "second/series.pvd").read_bytes())
    for path, cause in [
        (RELEASED / "second/mesh.vtu", 'no array "recovered"'),
        (RELEASED / "second/modes.vtu", 'no array "recovered"'),
        (tmp_path / "cut.vtu", "cut.vtu"),
        (tmp_path / "lone.pvd", "series_000001.vtu"),
        (tmp_path / "none.vtu", "no such file"),
        (DATA / "wedge.msh", "not a VTKFile"),
    ]:
        with pytest.raises(rf.MeshError, match=cause):
            rf.read_solution(path)

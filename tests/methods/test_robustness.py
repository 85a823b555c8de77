"""The default method on thin layers, flat cells and strong tensors."""

import numpy as np
import pytest

import rfem_fast as rf
from tests.hard_cases import ACROSS, CASES, mapped, random_case, stretched
from tests.support import FAMILIES, TORSION, centres, rotation, study


@pytest.mark.parametrize("name", CASES)
def test_the_default_agrees_with_conforming_elements(name):
    mesh, problem, quantity = CASES[name]()
    found, expected = (rf.solve(mesh, problem, method, solver="cg") for method in (None, rf.FEM()))
    assert quantity(found) == pytest.approx(quantity(expected), rel=0.003)
    assert found.info.iterations <= 35
    assert found.info.stabilisation_share < 0.003
    assert expected.info.stabilisation_share == 0


@pytest.mark.parametrize(
    ("name", "exact"),
    [
        ("insulating column", 1 / (31 / 32 + 1e6 / 32)),
        ("circuit board", 1e4 * (1e-3 / 0.3 + 50e-6 / 400)),
        ("aquifer", 6.25),
        ("tensor of 1e6", 0.125),
        ("flat triangles", 0.001),
        ("flat tetrahedra", 50),
        ("rod", 0.02 / 1.2),
    ],
)
@pytest.mark.parametrize("degrees", [(0, 1), (1, 2), (1, 1)])
def test_exact_values(name, exact, degrees):
    mesh, problem, quantity = CASES[name]()
    solution = rf.solve(mesh, problem, rf.RFEM(*degrees, robust=True), solver="cg")
    assert quantity(solution) == pytest.approx(exact, rel=0.003)


@pytest.mark.falls_back
@pytest.mark.parametrize("name", sorted(set(CASES) - {"finer thermal bridge", "roof"}))
def test_the_papers_method_warns_where_it_is_wrong(name):
    mesh, problem, quantity = CASES[name]()
    with pytest.warns(UserWarning, match=r"holds \d+% of the solution's energy.*robust=True"):
        found = quantity(rf.solve(mesh, problem, rf.RFEM(0, 1)))
    assert abs(found / quantity(rf.solve(mesh, problem, rf.FEM())) - 1) > 0.1


@pytest.mark.parametrize("family", sorted(set(FAMILIES) - {"agglomerates", "polyhedra"}))
def test_random_problems_agree_with_conforming_elements_that_are_resolved(family):
    resolved = 0
    for seed in range(20):
        mesh, problem, quantity = random_case(family, seed)
        found, linear, quadratic = (
            quantity(rf.solve(mesh, problem, method, solver="cg", max_iterations=60))
            for method in (None, rf.FEM(1), rf.FEM(2))
        )
        if linear == pytest.approx(quadratic, rel=0.02, abs=0):
            resolved += 1
            assert found == pytest.approx(linear, rel=0.01, abs=0), seed
    assert resolved >= 4


@pytest.mark.parametrize("family", ["agglomerates", "polyhedra"])
def test_flat_agglomerates_in_layers_are_exact(family):
    plain = FAMILIES[family](4)
    mesh = stretched(plain, *[1000, 1, 1000][: plain.dimension])
    found = rf.solve(mesh, rf.Problem(dirichlet=ACROSS), solver="cg").flux("right")
    assert found == pytest.approx(mesh.measure / 1000**2, rel=1e-5)


def test_agglomerates_that_lock_get_a_warning():
    mesh, problem, quantity = random_case("polyhedra", 55)
    with pytest.warns(UserWarning, match="polytopes are too coarse"):
        found = quantity(rf.solve(mesh, problem, solver="cg"))
    assert abs(found / quantity(rf.solve(mesh, problem, rf.FEM())) - 1) > 0.1


@pytest.mark.parametrize(
    "options",
    [
        {"recovery": "weighted"},
        {"recovery": "clement"},
        {"stabilisation": "volume"},
        {"broken_degree": 1, "recovery": "crouzeix-raviart"},
        {"broken_degree": 1, "recovery": "clement"},
        {"broken_degree": 2, "recovered_degree": 3},
        {"broken_degree": 3, "recovered_degree": 4},
    ],
    ids=str,
)
@pytest.mark.parametrize("name", ["insulating column", "aquifer"])
def test_the_other_pieces_are_robust_too(name, options):
    mesh, problem, quantity = CASES[name]()
    found = quantity(rf.solve(mesh, problem, rf.RFEM(**options, robust=True), solver="cg"))
    assert found == pytest.approx(quantity(rf.solve(mesh, problem, rf.FEM())), rel=0.01)


@pytest.mark.parametrize("family", ["diagonal", "unstructured", "tetrahedra", "hexahedra"])
def test_a_conductivity_that_jumps_by_decades_from_cell_to_cell(family):
    mesh = FAMILIES[family](10 if "hedra" in family else 40)
    diffusion = np.exp(4 * np.random.default_rng(0).standard_normal(len(mesh.cells)))
    problem = rf.Problem(diffusion, dirichlet=ACROSS)
    found, expected = (rf.solve(mesh, problem, method, solver="cg") for method in (None, rf.FEM()))
    assert found.info.iterations <= 50
    assert found.flux("right") == pytest.approx(expected.flux("right"), rel=0.05)


@pytest.mark.parametrize("family", ["diagonal", "unstructured", "quadrilaterals"])
def test_flat_cells_with_a_slow_flow(family):
    mesh = stretched(FAMILIES[family](32), 1, 0.01)
    problem = rf.Problem(velocity=(1, 0), dirichlet=ACROSS)
    found, expected = (rf.solve(mesh, problem, m, solver="gmres") for m in (None, rf.FEM()))
    assert found.recovered.values == pytest.approx(expected.recovered.values, abs=0.003)


def test_fine_regular_meshes_keep_the_papers_system():
    default, papers = (rf.assemble(rf.unit_square(256), TORSION, m) for m in (None, rf.RFEM(0, 1)))
    assert default.method == rf.RFEM(0, 1, robust=True)
    assert (default.recovery != papers.recovery).nnz == 0
    assert (default.stabilisation != papers.stabilisation).nnz == 0


@pytest.mark.parametrize(
    ("family", "ns", "degrees"),
    [
        ("crisscross", (64, 128), (0, 1)),
        ("unstructured", (128, 256), (0, 1)),
        ("unstructured", (32, 64), (1, 2)),
        ("unstructured", (16, 32), (2, 3)),
        ("tetrahedra", (12, 24), (0, 1)),
        ("quadrilaterals", (32, 64), (1, 1)),
        ("hexahedra", (8, 16), (1, 1)),
        ("voronoi", (32, 64), (1, 1)),
    ],
)
def test_orders(family, ns, degrees):
    found = study(family, ns, rf.RFEM(*degrees, robust=True))
    assert found.h1_orders[0] == pytest.approx(degrees[1], abs=0.1)
    assert found.l2_orders[0] == pytest.approx(degrees[1] + 1, abs=0.15)


def test_the_bound_and_the_weights_by_hand():
    """Two halves of a square with diffusion 1 and 3: g is a quarter of that, and |F| = √2."""
    problem = rf.Problem(np.array([1.0, 3.0]), dirichlet={}, reaction=1.0)
    system = rf.assemble(rf.unit_square(1, "triangle"), problem)
    assert system.stabilisation[0, 1] == pytest.approx(-1e-3 * 2 / (4 / 1 + 4 / 3))
    assert system.recovery.toarray()[0] == pytest.approx([0.25, 0.75])


@pytest.mark.parametrize("family", ["unstructured", "tetrahedra"])
def test_turning_and_scaling_a_fine_mesh_changes_nothing(family):
    plain = FAMILIES[family](5 if family == "tetrahedra" else 128)
    turn, factors = rotation(plain.dimension, 0), [1, 0.1, 0.3][: plain.dimension]
    diffusion = np.where(centres(plain)[:, 0] < 0.5, 1.0, 30.0)
    first, second = (
        rf.assemble(mapped(plain, move), rf.Problem(diffusion)).stabilisation
        for move in (lambda x: x * factors, lambda x: 1e3 * (x * factors) @ turn + 5e4)
    )
    assert abs(second / 1e3 ** (plain.dimension - 2) - first).max() < 1e-7 * first.max()


@pytest.mark.parametrize("offset", [0.0, 1e7])
@pytest.mark.parametrize("stabilisation", ["jump", "volume"])
@pytest.mark.parametrize("family", ["unstructured", "tetrahedra", "voronoi"])
def test_the_share_is_that_of_the_matrices(family, stabilisation, offset):
    mesh = FAMILIES[family](4)
    method = rf.RFEM(int(family == "voronoi"), 1, stabilisation=stabilisation)
    system = rf.assemble(mesh, TORSION, method)
    u = system.solve(tol=1e-11).broken.values
    expected = (u @ system.stabilisation @ u) / (u @ system.matrix() @ u)
    found = rf.solve(mesh, rf.Problem(source=1.0, dirichlet=offset), method).info
    assert found.stabilisation_share == pytest.approx(expected, rel=1e-5)


@pytest.mark.parametrize("solver", ["cg", "gmres", "direct"])
def test_a_solution_with_no_jumps_has_no_share(solver):
    mesh = FAMILIES["unstructured"](8)
    for problem, method in [
        (rf.Problem(dirichlet={}, robin={"left": (3.0, 879.0)}), rf.RFEM()),
        (rf.Problem(dirichlet=lambda x: 293 + x[0]), rf.RFEM(1, 2)),
        (rf.Problem(), rf.RFEM()),
    ]:
        assert rf.solve(mesh, problem, method, solver=solver).info.stabilisation_share < 1e-6


def test_adaptation_is_robust_and_warns_only_of_its_last_mesh():
    mesh, problem, quantity = CASES["insulating column"]()
    *_, last = rf.adapt(mesh, problem, max_cells=2300, solver="cg")
    assert quantity(last) == pytest.approx(32e-6, rel=0.003)
    with pytest.warns(UserWarning, match="the stabilisation of") as caught:
        assert len(list(rf.adapt(mesh, problem, rf.RFEM(), max_cells=2300))) > 1
    assert len(caught) == 1


def test_robust_is_a_flag():
    with pytest.raises(ValueError, match="robust must be True or False"):
        rf.RFEM(robust="no")


@pytest.mark.parametrize("solver", ["cg", "direct"])
@pytest.mark.parametrize("method", [None, rf.FEM(2), rf.InteriorPenalty()], ids=str)
def test_fluxes_from_two_very_good_conductors(method, solver):
    mesh = rf.unit_square(12)
    diffusion = np.where(np.abs(centres(mesh)[:, 0] - 0.5) > 0.25, 1e12, 1.0)
    problem = rf.Problem(diffusion, dirichlet={"left": 300.1, "right": 301.1})
    found = rf.solve(mesh, problem, method, solver=solver)
    half = found.flux(lambda x: (x[0] == 1) & (x[1] < 0.5))
    error = 1e-3 if method is None else 1e-6
    assert [found.flux("left"), found.flux("right"), half] == pytest.approx([-2, 2, 1], rel=error)


def test_such_fluxes_warn_if_they_cannot_be_refined():
    mesh = rf.unit_square(12)
    diffusion = np.where(np.abs(centres(mesh)[:, 0] - 0.5) > 0.25, 1e13, 1.0)
    with pytest.warns(UserWarning, match="rounding may have spoilt the boundary fluxes"):
        rf.solve(
            mesh,
            rf.Problem(diffusion, velocity=(1, 0), dirichlet=ACROSS),
            rf.FEM(),
            solver="direct",
        )


@pytest.mark.parametrize("method", [None, rf.FEM(2), rf.InteriorPenalty()], ids=str)
def test_weak_films_on_a_very_good_conductor(method):
    films = {"left": rf.cooling(1.0, 0.0), "right": rf.cooling(9.0, 1.0)}
    found = rf.solve(
        FAMILIES["unstructured"](6), rf.Problem(3e12, dirichlet={}, robin=films), method
    )
    assert (found.recovered.mean(), found.flux("left")) == pytest.approx((0.9, -0.9), rel=1e-5)


def test_the_default_on_a_flat_regular_mesh_that_only_films_hold():
    mesh, films = rf.box((30, 20, 0.3), (4, 4, 4)), {"left": (1.0, 0.0), "right": (1.0, 1.0)}
    found = rf.solve(mesh, rf.Problem(dirichlet={}, robin=films))
    assert found.flux("right") == pytest.approx(20 * 0.3 / 32, rel=1e-5)
    assert rf.solve(mesh, rf.Problem(dirichlet=ACROSS)).method == rf.RFEM(0, 1, robust=True)


@pytest.mark.parametrize("cell", ["quad", "hexahedron"])
def test_the_default_on_an_aquifer_of_boxes_is_the_conforming_solution(cell):
    sizes, counts = ((1000, 20), (24, 12)) if cell == "quad" else ((1000, 1000, 20), (10, 10, 5))
    mesh = (rf.rectangle if cell == "quad" else rf.box)(sizes, counts, cell)
    diffusion = np.exp(np.random.default_rng(0).normal(0, 2, len(mesh.cells)))
    problem = rf.Problem(diffusion, dirichlet=ACROSS)
    found = rf.solve(mesh, problem, solver="cg", tol=1e-11)
    expected = rf.solve(mesh, problem, rf.FEM(), solver="direct")
    assert found.method == rf.RFEM(1, 1, basis="tensor", robust=True)
    assert found.recovered.values == pytest.approx(expected.recovered.values, abs=1e-8)
    system = rf.assemble(mesh, problem)
    residual = system.rhs - system.operator @ found.broken.values
    assert np.linalg.norm(residual) < 1e-7 * np.linalg.norm(system.rhs)


@pytest.mark.parametrize(
    ("n", "is_rough", "degree"), [(52, True, 1), (48, True, 0), (52, False, 0)]
)
def test_the_default_takes_linear_cells_in_large_rough_media(n, is_rough, degree):
    mesh = rf.unit_square(n)
    exponents = np.random.default_rng(0).normal(0, 2, len(mesh.cells))
    problem = rf.Problem(np.exp(exponents if is_rough else 6 * centres(mesh)[:, 0]), 1.0)
    found, expected = (rf.solve(mesh, problem, method, solver="cg") for method in (None, rf.FEM()))
    assert found.method == rf.RFEM(degree, 1, robust=True)
    assert found.recovered.integral() == pytest.approx(expected.recovered.integral(), rel=0.003)


@pytest.mark.parametrize("method", [None, rf.FEM()], ids=str)
@pytest.mark.parametrize("cell", ["quad", "triangle"])
def test_a_conductor_between_insulators_and_films(cell, method):
    """The films hold all but 1e-11 of the energy. By symmetry the conductor is at one half."""
    mesh, films = rf.unit_square(32, cell), {"left": (1.0, 0.0), "right": (9.0, 9.0)}
    diffusion = np.where(np.abs(centres(mesh)[:, 0] - 0.5) > 0.25, 1e-11, 1.0)
    found = rf.solve(mesh, rf.Problem(diffusion, dirichlet={}, robin=films), method, solver="cg")
    assert found.recovered([0.5, 0.5]) == pytest.approx(0.5, abs=1e-4)

import dataclasses
import math
import pickle

import numpy as np
import pytest

import rfem_fast as rf
from rfem_fast.drivers.operators import operands_of
from tests.support import FAMILIES, TORSION, centres, mixed_problem, polynomial_case, sides, study


def two_materials(n=8):
    square = rf.unit_square(n)
    halves = {"soft": lambda x: x[0] < 0.5, "hard": lambda x: x[0] > 0.5, 3: lambda x: x[0] > 0}
    return rf.Mesh(square.points, square.cells, boundaries=sides(2), subdomains=halves)


def test_every_form_of_a_coefficient_gives_the_same():
    mesh = two_materials()
    by_cell = np.where(centres(mesh)[:, 0] < 0.5, 1.0, 5.0)

    def step(x):
        return np.where(x[0] < 0.5, 1.0, 5.0)

    expected = rf.solve(mesh, rf.Problem(by_cell, 1.0)).recovered.values
    for diffusion in (
        {"soft": 1, "hard": 5},
        {"soft": np.eye(2), "hard": lambda x: 5},
        {lambda x: x[0] < 0.5: [1, 1], "hard": by_cell},
        step,
        lambda x: [[step(x), 0], [0, step(x)]],
        lambda x: np.eye(2)[:, :, None, None] * step(x),
        by_cell[:, None, None] * np.eye(2),
        by_cell.astype(np.float32).tolist(),
    ):
        assert rf.solve(mesh, rf.Problem(diffusion, 1.0)).recovered.values == pytest.approx(
            expected
        )


def test_a_function_serves_as_a_coefficient():
    linear = rf.solve(
        rf.unit_square(3), rf.Problem(dirichlet=lambda x: 1 + x[0]), rf.FEM(), tol=1e-13
    )
    mesh = FAMILIES["unstructured"](60)
    found, expected = (
        rf.solve(mesh, rf.Problem(c, c, reaction=c, dirichlet=c)).recovered.values
        for c in (linear.recovered, lambda x: 1 + x[0])
    )
    assert found == pytest.approx(expected)


@pytest.mark.parametrize("method", [rf.RFEM(1, 2), rf.FEM(), rf.InteriorPenalty()], ids=repr)
def test_a_layered_wall_has_the_textbook_flux(method):
    problem = rf.Problem(
        {"soft": 0.03, "hard": 45.0}, dirichlet={"left": 20.0}, robin={"right": (25.0, -125.0)}
    )
    solution = rf.solve(two_materials(), problem, method, tol=1e-11)
    flux = 25 / (0.5 / 0.03 + 0.5 / 45 + 1 / 25)
    assert solution.flux("left") == pytest.approx(flux)
    assert solution.flux("right") == pytest.approx(-flux)
    assert solution.flux("top") == 0


@pytest.mark.parametrize(
    ("family", "method", "degree"),
    [
        *(
            (family, rf.RFEM(r, r + 1), r)
            for family in ("unstructured", "tetrahedra")
            for r in range(4)
        ),
        *((family, rf.RFEM(r, r), r) for family in FAMILIES for r in (1, 2)),
        *(
            (family, rf.InteriorPenalty(2), 2)
            for family in ("unstructured", "hexahedra", "voronoi")
        ),
        ("unstructured", rf.RFEM(1, 3), 1),
        ("quadrilaterals", rf.RFEM(2, 2, basis="tensor"), 2),
        *(
            (family, rf.RFEM(1, 1, recovery=recovery, stabilisation=stabilisation), 1)
            for family in ("unstructured", "tetrahedra", "voronoi")
            for recovery in ("weighted", "clement", "scott-zhang", "crouzeix-raviart")
            for stabilisation in ("jump", "volume")
        ),
    ],
    ids=repr,
)
def test_polynomials_of_the_broken_degree_are_exact(family, method, degree):
    mesh = FAMILIES[family](3)
    problem, exact, gradient = polynomial_case(mesh.dimension, degree)
    solution = rf.solve(mesh, problem, method, solver="cg", tol=1e-12)
    assert solution.recovered.h1_error(gradient) < 1e-8
    assert solution.broken.l2_error(exact) < 1e-8
    if degree == 1:
        flux = (np.eye(mesh.dimension) + 0.3) @ gradient(np.zeros((mesh.dimension, 1)))
        assert solution.flux("right") == pytest.approx(flux[0, 0])


@pytest.mark.parametrize(
    ("family", "ns", "s", "iterations"),
    [("unstructured", (48, 96), s, 20) for s in (1, 2, 3)]
    + [("tetrahedra", (6, 12), 1, 35), ("tetrahedra", (12, 24), 2, 35)],
)
def test_full_order_with_mixed_conditions_and_a_variable_tensor(family, ns, s, iterations):
    dimension = 2 if family == "unstructured" else 3
    wave, shear = np.array([2.0, 1.0, -1.5][:dimension]), np.eye(dimension) + 0.4

    def exact(x):
        return np.sin(wave @ x)

    def gradient(x):
        return wave[:, None] * np.cos(wave @ x)

    def diffusion(x):
        return np.multiply.outer(shear, 1 + x[0]) + np.multiply.outer(np.eye(dimension), x[1])

    def source(x):
        along = (1 + x[0]) * (wave @ shear @ wave) + x[1] * (wave @ wave)
        return along * exact(x) - ((shear @ wave)[0] + wave[1]) * np.cos(wave @ x)

    problem, method = (
        mixed_problem(dimension, exact, gradient, diffusion, source),
        rf.RFEM(s - 1, s),
    )
    found = study(family, ns, method, problem, exact, gradient)
    slack = 0.1 if dimension == 2 else 0.25  # Tetrahedra approach their order slowly.
    assert found.h1_orders[0] > s - slack
    assert found.l2_orders[0] > s + 1 - 2 * slack
    assert (
        rf.solve(FAMILIES[family](ns[1]), problem, method, solver="cg").info.iterations
        <= iterations
    )


@pytest.mark.parametrize("stabilisation", ["jump", "volume"])
@pytest.mark.parametrize("family", FAMILIES)
def test_fluxes_balance_the_source(family, stabilisation):
    mesh = FAMILIES[family](4)
    problem = rf.Problem(
        lambda x: 1 + x[1],
        lambda x: 6 * x[0],
        reaction=2.0,
        dirichlet=lambda x: 300 + np.sin(x[1]),
        neumann={"left": 1.5},
        robin={"top": (3.0, 800.0)},
    )
    r = int(family not in ("crisscross", "diagonal", "unstructured", "tetrahedra"))
    for method in (rf.RFEM(r, 1, stabilisation=stabilisation), rf.FEM(2), rf.InteriorPenalty()):
        solution = rf.solve(mesh, problem, method)
        total = sum(solution.flux(side) for side in mesh.boundaries)
        assert total == pytest.approx(2 * solution.recovered.integral() - 3, rel=1e-9)
        assert solution.flux(lambda x: x[0] == 0) == pytest.approx(1.5)


@pytest.mark.parametrize("degrees", [(0, 1), (1, 2), (2, 3)])
@pytest.mark.parametrize("family", ["crisscross", "diagonal", "tetrahedra"])
def test_problems_with_no_dirichlet_part(family, degrees):
    """E is not onto here: on these meshes it misses a pattern that repeats from cell to cell."""
    mesh = FAMILIES[family](3 if family == "tetrahedra" else 12)
    problem = rf.Problem(source=lambda x: x[0], dirichlet=None, robin={"left": (0.5, 1.0)})
    system = rf.assemble(mesh, problem, rf.RFEM(*degrees))
    solution = system.solve(solver="cg")
    assert solution.info.iterations <= 20
    assert solution.broken.values == pytest.approx(
        system.solve(solver="direct").broken.values, abs=1e-5
    )


def test_a_new_source_reuses_the_set_up():
    mesh = two_materials()
    problem = rf.Problem(source=1.0, dirichlet=lambda x: x[0], neumann={"top": 2.0})
    system = rf.assemble(mesh, problem)
    first, preconditioner = system.solve(), operands_of(system).linear.solvers["cg"]
    source = {"soft": 0.0, "hard": lambda x: x[1]}
    fresh = rf.solve(
        mesh, rf.Problem(source=source, dirichlet=problem.dirichlet, neumann=problem.neumann)
    )
    again = system.solve(source)
    assert operands_of(system).linear.solvers["cg"] is preconditioner
    assert np.array_equal(again.broken.values, fresh.broken.values)
    assert again.flux() == pytest.approx(-0.25)
    assert np.array_equal(system.solve().broken.values, first.broken.values)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"dirichlet": {"lft": 0}}, "unknown boundary 'lft'.*'left', 'right'"),
        ({"neumann": {lambda x: x[0] > 2: 0}}, "selects no boundary facet"),
        ({"neumann": {lambda x: x[0]: 0}}, "True or False"),
        (
            {"dirichlet": {"left": 0}, "neumann": {lambda x: x[0] < 0.1: 1}},
            r"two conditions.*\(0, ",
        ),
        ({"neumann": 1.0}, "must be a dict"),
        ({"robin": {"left": 1.0}}, "must be a pair"),
        ({"robin": {"left": (-1.0, 0.0)}}, "factor a of robin on 'left' must be non-negative"),
        ({"diffusion": {"soft": 1}}, "no value for the subdomain 'hard'"),
        ({"diffusion": {"soft": 1, 3: 2}}, "given twice, for 'soft' and for 3"),
        ({"source": {"sofa": 1}}, "unknown subdomain 'sofa'"),
        ({"diffusion": 0.0}, "positive definite"),
        ({"diffusion": [[1, 2], [2, 1]]}, "positive definite"),
        ({"diffusion": [[1, 0.5], [0, 1]]}, "symmetric"),
        ({"diffusion": lambda x: x[0] - 0.5}, "positive definite, but is .* at x = "),
        ({"diffusion": np.r_[np.ones(255), -1]}, "in cell 255"),
        ({"diffusion": np.eye(3)}, r"shape \(3, 3\)"),
        ({"source": np.ones(7)}, "each of the 256 cells"),
        ({"source": np.nan}, "source is NaN"),
        ({"source": "x"}, "real numbers"),
        ({"source": 1j}, "real numbers"),
        ({"source": lambda x: None}, "real numbers"),
        ({"source": lambda x: np.sqrt(x[0] - 0.5)}, "source is NaN or infinite at x = "),
        ({"source": lambda x: x}, "source returned the shape"),
        ({"source": lambda x: x[0, :5]}, "source returned the shape"),
        ({"dirichlet": lambda x: 1 / x[0]}, r"dirichlet is NaN or infinite at x = \(0, "),
        ({"source": lambda x, y: x * y}, r"source must take one argument.*\(x, y\).*x\[0\]"),
        ({"dirichlet": {"left": lambda: 1.0}}, "dirichlet on 'left' must take one argument"),
        ({"dirichlet": {lambda x, y: x < 1: 0}}, "predicate <lambda> must take one argument"),
        ({"source": lambda x: math.sin(x[0])}, "source gets many points at once"),
        ({"source": lambda x: 1 if x[0] > 0.5 else 0}, "np.where"),
        ({"dirichlet": {lambda x: x[0] < 1 and x[1] < 1: 0}}, "many points at once"),
        ({"reaction": -1.0}, "non-negative"),
        ({"velocity": (1, 2, 3)}, "velocity has shape"),
        ({"dirichlet": {}}, "no Dirichlet condition, Robin condition or reaction"),
        ({"dirichlet": None, "robin": {"left": (0, 1)}, "reaction": lambda x: 0}, "not unique"),
    ],
)
def test_bad_problems_are_refused(arguments, message):
    with pytest.raises(ValueError, match=message):
        rf.solve(two_materials(), rf.Problem(**arguments))


def test_an_error_within_a_users_function_is_left_as_it_is():
    with pytest.raises(TypeError, match="unsupported operand"):
        rf.solve(two_materials(), rf.Problem(source=lambda x: None + 1))


@pytest.mark.parametrize("given", [{"robin": {"left": (1.0, 2.0)}}, {"neumann": {"left": 1.0}}])
def test_sides_that_are_held_only_by_default_get_a_warning(given):
    mesh, unstated = two_materials(), rf.Problem(**given)
    assert unstated.dirichlet == 0.0
    expected = rf.solve(mesh, rf.Problem(dirichlet=0.0, **given)).recovered.values
    for problem in (pickle.loads(pickle.dumps(unstated)), dataclasses.replace(unstated)):
        with pytest.warns(UserWarning, match=r"held at 0.*dirichlet=\{\}.*dirichlet=0\.0"):
            assert np.array_equal(rf.solve(mesh, problem).recovered.values, expected)
    with pytest.warns(UserWarning, match="held at 0") as caught:
        assert len(list(rf.adapt(mesh, unstated, max_cells=300))) > 1
    assert len(caught) == 1


def test_there_is_no_such_warning_if_no_side_is_left():
    problem = rf.Problem(robin={lambda x: True: (1.0, 5.0)})
    assert rf.solve(two_materials(), problem).recovered.values == pytest.approx(5)


def test_each_body_must_be_held():
    square = rf.unit_square(2)
    mesh = rf.Mesh(
        np.vstack([square.points, square.points + 2]), np.vstack([square.cells, square.cells + 13])
    )
    held = {lambda x: x[0] < 1.5: 0.0}
    with pytest.raises(ValueError, match=r"one of the mesh's 2 separate bodies.*cell 16"):
        rf.solve(mesh, rf.Problem(source=1.0, dirichlet=held))
    solution = rf.solve(
        mesh, rf.Problem(source=1.0, dirichlet=held, reaction=lambda x: 4.0 * (x[0] > 2))
    )
    assert solution.recovered([2.5, 2.5]) == pytest.approx(0.25)


def test_arguments_in_the_wrong_place_are_named():
    mesh = rf.unit_square(2)
    with pytest.raises(ValueError, match="mesh must be a Mesh"):
        rf.solve(TORSION, mesh)
    with pytest.raises(ValueError, match="method must be"):
        rf.solve(mesh, TORSION, rf.FEM)

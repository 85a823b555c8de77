"""`error_bound`, `interval` and goals. The cross-check draws many more problems for them."""

import numpy as np
import pytest

import rfem_fast as rf
from tests.mesh.test_curved import bent_file
from tests.support import FAMILIES, TORSION, energy_error, unstructured, with_regions

from .cases import DEGREES, HARMONIC, ISO_10211, SHARP, certified, effectivity

WALL = rf.Problem(source=1.0, dirichlet={"left": 0.0, "right": 0.0})


def left_half(x):
    return x[0] < 0.5


def holds(solution, value, **goal):
    """The half-width."""
    low, high = rf.interval(solution, **goal)
    assert low <= value <= high
    assert type(low) is type(high) is float
    return (high - low) / 2


@pytest.mark.parametrize("name", SHARP)
def test_the_bound_is_sharp_at_degrees_1_to_3(name):
    ratios = [effectivity(name, method) for method in DEGREES]
    assert 1 <= min(ratios) <= max(ratios) <= SHARP[name][-1]


@pytest.mark.parametrize("mesh", [rf.unit_square(4), rf.unit_cube(2)], ids=["2D", "3D"])
def test_a_linear_flux_is_found_and_its_error_is_all_the_bound_has(mesh):
    solution = rf.solve(mesh, WALL)
    found = rf.error_bound(solution)
    error = solution.recovered.h1_error(lambda x: [0.5 - x[0], *0 * x[1:]])
    assert error <= found.total <= 1.1 * error
    assert found.total == pytest.approx(np.linalg.norm(found.indicators))
    assert found.flux == pytest.approx(found.total)
    assert max(found.oscillation, found.dirichlet) < 1e-12
    assert holds(solution, -0.5, flux="left") < 1e-3
    assert holds(solution, 0.0, flux="top") == 0


def test_an_exact_solution_leaves_only_rounding():
    solution = rf.solve(unstructured(5), WALL, rf.FEM(2), solver="direct")
    assert rf.error_bound(solution).total < 1e-11
    assert holds(solution, -0.5, flux="right") < 1e-12


def test_the_indicators_follow_the_cells_of_the_mesh():
    mesh = rf.l_shape(8)
    worst = rf.error_bound(rf.solve(mesh, TORSION, rf.FEM(2))).indicators.argmax()
    assert (mesh.points[mesh.cells[worst]] == 0).all(axis=1).any()


@pytest.mark.parametrize("method", [None, rf.FEM(2)], ids=repr)
def test_a_loose_tolerance_is_paid_for(method):
    loose, tight = (rf.solve(unstructured(64), WALL, method, tol=tol) for tol in (0.5, 1e-8))
    errors = [it.recovered.h1_error(lambda x: [0.5 - x[0], 0 * x[0]]) for it in (loose, tight)]
    assert errors[0] > 1.5 * errors[1]
    assert errors[0] <= rf.error_bound(loose).total <= 1.2 * errors[0]
    holds(loose, -0.5, flux="left")


@pytest.mark.parametrize("degree", [1, 2])
def test_the_width_falls_like_the_square_of_the_error(degree):
    u = HARMONIC[0].dirichlet
    problem = rf.Problem(dirichlet={"left": u, "bottom": u, "top": u}, neumann={"right": u})
    mean = 2 * np.expm1(0.5) * (np.cos(1) - np.cos(2))
    solutions = (rf.solve(rf.unit_square(n), problem, rf.FEM(degree), tol=1e-12) for n in (4, 8))
    coarse, fine = (holds(it, mean, mean=left_half) for it in solutions)
    assert np.log2(coarse / fine) > 2 * degree - 0.2


@pytest.mark.parametrize("strength", [1e-9, 1.0, 1e9])
def test_strong_and_faint_films_and_reactions_stay_sharp(strength):
    u, gradient = HARMONIC[0].dirichlet, HARMONIC[1]
    film = {"right": (strength, lambda x: (1 + strength) * u(x))}
    for problem in (
        rf.Problem(source=lambda x: strength * u(x), reaction=strength, dirichlet=u),
        rf.Problem(dirichlet=u, robin=film),
    ):
        solution = rf.solve(unstructured(12), problem, rf.FEM())
        assert 1 <= rf.error_bound(solution).total / energy_error(solution, u, gradient) < 1.5


@pytest.mark.parametrize("number", [21, 29])
def test_curved_cells(tmp_path, number):
    mesh = rf.read_mesh(bent_file(tmp_path, number)).refined()
    for method in DEGREES[:2]:
        solution = rf.solve(mesh, HARMONIC[0], method)
        assert 1 <= rf.error_bound(solution).total / solution.recovered.h1_error(HARMONIC[1]) < 1.5
    plane = rf.Problem(dirichlet=lambda x: x[0])
    mean = rf.solve(mesh, plane, rf.FEM(3), tol=1e-13).recovered.mean(1)
    assert holds(rf.solve(mesh, plane), mean, mean=1) < 1e-2


@pytest.mark.parametrize("held", ["middle", "core"])
def test_values_held_inside(held):
    mesh = with_regions(rf.unit_square(8))
    problem = rf.Problem(source=1.0, reaction=2.0, dirichlet={held: 1.0, "left": 0.0})
    finest = list(rf.adapt(mesh, problem, rf.FEM(3), max_cells=1500, solver_tol=1e-11))[-1]
    solution = rf.solve(mesh, problem)
    assert holds(solution, finest.flux(held), flux=held) < 0.02 * finest.flux(held)
    assert holds(solution, finest.recovered.mean("shell"), mean="shell") < 0.01


def test_each_floating_body_keeps_its_own_mean():
    one = rf.unit_square(4)
    cells = np.vstack([one.cells, one.cells + len(one.points)])
    mesh = rf.Mesh(np.vstack([one.points, one.points + np.array([2, 0])]), cells)
    problem = rf.Problem(
        source=lambda x: np.pi**2 * np.cos(np.pi * x[0]),
        dirichlet={lambda x: x[0] == 3: 0.0},
        mean=5.0,
    )
    solution = rf.solve(mesh, problem)
    error = solution.recovered.h1_error(lambda x: [-np.pi * np.sin(np.pi * x[0]), 0 * x[0]])
    assert error <= rf.error_bound(solution).total <= 1.1 * error
    assert holds(solution, 3.0, mean=lambda x: x[0] > -1) < 0.03
    assert holds(solution, 5 + 2 / np.pi, mean=left_half) < 0.02


def test_a_fan_of_more_cells_than_a_patch_takes():
    angles = np.linspace(0, 2 * np.pi, 1200, endpoint=False)
    rim = np.arange(1, 1201)
    points = np.vstack([[0, 0], np.column_stack([np.cos(angles), np.sin(angles)])])
    mesh = rf.Mesh(points, np.column_stack([0 * rim, rim, np.roll(rim, 1)]))
    solution = rf.solve(mesh, rf.Problem(source=4.0, dirichlet=lambda x: 1 - (x**2).sum(axis=0)))
    assert 1 <= rf.error_bound(solution).total / solution.recovered.h1_error(lambda x: -2 * x) < 2


@pytest.mark.parametrize("mesh", [rf.unit_square(1, "triangle"), rf.unit_cube(3)], ids=["2D", "3D"])
def test_sources_that_the_mesh_does_not_follow(mesh):
    def peak(x):
        return np.exp(-(((x[0] - 0.37) / 0.02) ** 2))

    for source, moment in ((lambda x: x[0] < 0.37, 0.37**2 / 2), (peak, 0.0074 * np.pi**0.5)):
        problem = rf.Problem(source=source, dirichlet=WALL.dirichlet)
        assert holds(rf.solve(mesh, problem, rf.FEM(3)), -moment, flux="right") < 0.2 * moment


def test_a_material_that_the_mesh_does_not_follow_gets_a_warning():
    problem = rf.Problem(lambda x: np.where(x[0] < 0.37, 1, 1e6), dirichlet={"left": 0, "right": 1})
    with pytest.warns(UserWarning, match="diffusion jumps or is too steep for quadrature"):
        rf.error_bound(rf.solve(rf.unit_square(64), problem, rf.FEM()))


def test_threads_change_nothing():
    solution, before = rf.solve(unstructured(100), WALL), rf.get_num_threads()
    found = []
    for count in (1, 3):
        rf.set_num_threads(count)
        found.append((*rf.error_bound(solution).indicators, *rf.interval(solution, flux="left")))
    rf.set_num_threads(before)
    assert found[0] == found[1]


@pytest.mark.parametrize(
    ("family", "data", "method", "reason"),
    [
        ("quadrilaterals", {}, None, "needs triangles or tetrahedra"),
        ("voronoi", {}, None, "needs triangles or tetrahedra"),
        ("crisscross", {"velocity": (1, 0)}, None, "with a velocity"),
        ("crisscross", {"diffusion": lambda x, u: 1 + u**2}, None, "data that take u"),
        ("crisscross", {"point_sources": {(0.3, 0.4): 1.0}}, None, "point sources"),
        ("crisscross", {"axisymmetric": True}, None, "reaches the axis"),
        ("crisscross", {}, rf.InteriorPenalty(), "jumps between cells"),
        ("crisscross", {}, rf.RFEM(1, 1, recovery="crouzeix-raviart"), "jumps between cells"),
        ("crisscross", {"dirichlet": {"left": 0.0, "top": 1.0}}, None, r"jump.* at \(0, 1\)"),
        ("crisscross", {"dirichlet": lambda x: x[0] > 0.3}, None, r"jump.* at \(0.3, "),
        ("tetrahedra", {"dirichlet": lambda x: x[0] > 0.5}, None, r"jump.* at \(0.5, "),
        (
            "crisscross",
            {"dirichlet": {}, "reaction": lambda x: 1.0 * (np.abs(x[0] - 0.12) < 0.1)},
            None,
            "only a reaction or a Robin factor holds",
        ),
    ],
)
def test_where_there_is_no_guarantee_the_reason_is_named(family, data, method, reason):
    solution = rf.solve(FAMILIES[family](4), rf.Problem(source=1.0, **data), method)
    for call in (rf.error_bound, lambda it: rf.interval(it, mean=left_half)):
        with pytest.raises(ValueError, match=f"no bound is guaranteed.*{reason}"):
            call(solution)


def test_further_refusals():
    mesh = with_regions(rf.unit_square(4))
    solution, system = rf.solve(mesh, TORSION), rf.assemble(mesh, TORSION)
    ring = rf.Problem(source=1.0, dirichlet={"left": 0.0}, periodic=[("bottom", "top")])
    for call, message in [
        (lambda: rf.interval(solution, flux="left"), "touches another Dirichlet part"),
        (lambda: rf.interval(rf.solve(mesh, ring), flux="top"), "is periodic"),
        (lambda: rf.interval(solution), "one quantity"),
        (lambda: rf.interval(solution, flux="left", mean="core"), "one quantity"),
        (lambda: rf.interval(solution, mean="kernel"), "unknown subdomain"),
        (lambda: rf.error_bound(solution.recovered), "needs a Solution"),
        (lambda: rf.error_bound(system.solve(rhs=system.rhs)), "rhs="),
        (lambda: rf.error_bound(next(rf.evolve(mesh, TORSION, 0.0, [1.0], step=1.0))), "in time"),
        (lambda: rf.error_bound(rf.solve(mesh, rf.Plate(load=1.0))), "applies to a Problem"),
        (lambda: rf.error_bound(rf.solve(mesh, rf.Problem(dirichlet={"centre": 1}))), "at points"),
        (
            lambda: rf.error_bound(rf.solve(mesh, rf.Problem(dirichlet={"core": lambda x: x[0]}))),
            "vary within a subdomain",
        ),
        (lambda: rf.adapt(mesh, TORSION, goal="left"), "goal must be"),
        (lambda: rf.adapt(mesh, TORSION, goal={"flux": "lft"}), "unknown boundary"),
        (lambda: rf.adapt(mesh, TORSION, goal={"flux": "left"}), "touches another"),
        (lambda: rf.adapt(mesh, ring, goal={"flux": "left"}), "periodic"),
        (lambda: rf.adapt(mesh, rf.Problem(velocity=(1, 0)), goal={"mean": "core"}), "velocity"),
        (lambda: rf.adapt(mesh, rf.Stokes(), goal={"mean": "core"}), "applies to a Problem"),
    ]:
        with pytest.raises(ValueError, match=message):
            list(call())


@pytest.mark.parametrize(("name", "refinements"), [("Case 2", 5), ("Case 4", 4)])
def test_the_thermal_bridges_of_iso_10211(name, refinements):
    mesh, problem, where, value, allowed = ISO_10211[name]
    low, high = (last := certified(name)).info.interval
    assert (low, high) == rf.interval(last, flux=where)
    assert last.info.estimate == (high - low) / 2 <= 0.005 * abs(low + high) / 2
    assert value - allowed <= low < high <= value + allowed
    uniform = mesh()
    for _ in range(refinements):
        uniform = uniform.refined()
    assert len(uniform.cells) >= 3 * len(last.mesh.cells)
    assert np.ptp(rf.interval(rf.solve(uniform, problem, rf.FEM()), flux=where)) > high - low


def test_when_adaptation_for_a_goal_stops():
    mesh, goal = rf.unit_square(2), {"mean": left_half}
    *_, before, last = solutions = list(rf.adapt(mesh, WALL, goal=goal, tol=1e-4))
    assert last.info.estimate <= 1e-4 < before.info.estimate
    assert all(it.info.interval[0] <= 1 / 12 <= it.info.interval[1] for it in solutions)
    with pytest.warns(UserWarning, match="stopped at max_cells: the interval's half-width"):
        list(rf.adapt(mesh, WALL, goal=goal, tol=1e-6, max_cells=100))
    assert len(list(rf.adapt(mesh, WALL, rf.FEM(2), goal=goal))) == 1
    assert len(list(rf.adapt(mesh, WALL, goal={"flux": "top"}))) == 1

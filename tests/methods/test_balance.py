"""Offsets, inlets, and what a flow carries through the boundary."""

import numpy as np
import pytest

import rfem_fast as rf
from tests.hard_cases import ACROSS
from tests.support import FAMILIES, FLOW_FAMILIES, unstructured

METHODS = [
    None,
    rf.RFEM(0, 1),
    rf.RFEM(1, 2),
    rf.RFEM(1, 2, robust=True),
    rf.RFEM(1, 1, load="broken", robust=True),
    rf.RFEM(stabilisation="volume"),
    rf.FEM(),
    rf.InteriorPenalty(),
]


@pytest.mark.parametrize("method", METHODS, ids=repr)
def test_the_centre_of_a_warm_channel(method):
    problem = rf.Problem(velocity=(1, 0), dirichlet={"left": 1e7, "right": 1e7 + 1})
    centre = rf.solve(rf.unit_square(32), problem, method, solver="gmres").recovered([0.5, 0.5])
    assert centre - 1e7 == pytest.approx(np.expm1(0.5) / np.expm1(1), abs=1.5e-3)


@pytest.mark.parametrize("method", METHODS, ids=repr)
@pytest.mark.parametrize("held_by", ["dirichlet", "robin", "reaction"])
@pytest.mark.parametrize(
    ("velocity", "solver"), [(None, "cg"), (None, "gmres"), ((1, 0.3), "gmres"), ((1, 0), "direct")]
)
def test_an_offset_changes_nothing_else(velocity, solver, held_by, method):
    def solve(offset):
        data = {
            "dirichlet": {"dirichlet": {"left": offset, "right": offset + 1}},
            "robin": {"dirichlet": {}, "robin": {"left": (2, 2 * offset)}, "source": 1.0},
            "reaction": {"dirichlet": {}, "reaction": 4.0, "source": lambda x: 4 * offset + x[0]},
        }[held_by]
        problem = rf.Problem(velocity=velocity, **data)
        return rf.solve(FAMILIES["unstructured"](16), problem, method, solver=solver)

    if velocity and held_by == "reaction" and isinstance(method, rf.RFEM) and not method.robust:
        with pytest.warns(UserWarning, match="distance from zero"):
            solve(1e7)
        return
    cold, hot = solve(0.0), solve(1e7)
    assert hot.recovered.values - 1e7 == pytest.approx(cold.recovered.values, abs=2e-6)
    assert hot.flux("left") == pytest.approx(cold.flux("left"), abs=1e-5)
    if velocity or solver == "cg":
        assert hot.info.iterations <= cold.info.iterations + 4


@pytest.mark.parametrize("method", [None, rf.FEM(), rf.InteriorPenalty()], ids=repr)
def test_two_bodies_at_different_levels(method):
    square = rf.unit_square(16)
    cells = np.vstack([square.cells, square.cells + len(square.points)])
    mesh = rf.Mesh(np.vstack([square.points, square.points + np.array([0, 2])]), cells)
    held = {lambda x: x[0] % 1 == 0: lambda x: x[0] + 1e7 * (x[1] > 1.5)}
    solution = rf.solve(mesh, rf.Problem(velocity=(1, 0), dirichlet=held), method, solver="gmres")
    cold, hot = solution.recovered([[0.5, 0.5], [0.5, 2.5]])
    assert (cold, hot - 1e7) == pytest.approx([np.expm1(0.5) / np.expm1(1)] * 2, abs=3e-3)
    # The rounding of dG's matrix acts on the level as a faint reaction.
    assert hot - 1e7 == pytest.approx(cold, abs=1e-3 if method == rf.InteriorPenalty() else 1e-5)


@pytest.mark.parametrize("method", [m for m in METHODS if m != rf.FEM()], ids=repr)
@pytest.mark.parametrize("diffusion", [1e-3, 0.0])
def test_a_wall_heats_the_flow_that_meets_it(diffusion, method):
    problem = rf.Problem(diffusion, velocity=(1, 0), dirichlet=ACROSS)
    solution = rf.solve(rf.unit_square(32), problem, method, solver="gmres")
    assert (solution.flux("left"), solution.flux("right")) == pytest.approx((0, 1), abs=1e-6)
    assert (solution.advected("left"), solution.advected("right")) == pytest.approx((0, 1))


@pytest.mark.parametrize("family", FLOW_FAMILIES)
def test_what_is_carried_and_conducted_balances_the_source(family):
    mesh = FAMILIES[family](4)
    r = int(family not in ("crisscross", "diagonal", "unstructured", "tetrahedra"))
    problem = rf.Problem(
        lambda x: 1 + x[1],
        lambda x: 6 * x[0],
        lambda x: [1 + x[1], x[0] - 0.3, 0.2][: len(x)],
        reaction=2.0,
        dirichlet={"right": lambda x: np.sin(3 * x[1]), "bottom": 0.5},
        neumann={"top": 1.5},
        robin={"left": (3.0, -1.0)},
    )
    papers = [rf.RFEM(r, 1), rf.RFEM(r, 1, load="broken", stabilisation="volume")]
    for method in (None, rf.RFEM(2, 2, robust=True), *papers, rf.FEM(2), rf.InteriorPenalty()):
        solution = rf.solve(mesh, problem, method, solver="gmres", tol=1e-11)
        total = sum(solution.advected(side) - solution.flux(side) for side in mesh.boundaries)
        assert total == pytest.approx(3 - 2 * solution.broken.integral(), abs=1e-8), method


def test_without_a_velocity_nothing_is_advected():
    assert rf.solve(rf.unit_square(4), rf.Problem(dirichlet=ACROSS)).advected("right") == 0


@pytest.mark.parametrize("diffusion", [1e-2, 1e-5])
@pytest.mark.parametrize("family", ["crisscross", "unstructured", "cube", "quadrilaterals"])
@pytest.mark.parametrize("named", [False, True])
def test_a_robin_inlet(named, family, diffusion):
    mesh = rf.unit_cube(21) if family == "cube" else FAMILIES[family](32)
    method = rf.RFEM(int(family == "quadrilaterals"), 1) if named else None
    wind = np.eye(mesh.dimension)[0]
    problem = rf.Problem(diffusion, 1.0, wind, dirichlet={}, robin={"left": (1.0, 1.0)})
    solution = rf.solve(mesh, problem, method, solver="gmres")
    assert solution.info.iterations <= 20
    assert solution.recovered([0.5] * mesh.dimension) == pytest.approx(1.5 + diffusion, abs=0.012)


def test_the_papers_method_warns_where_its_inlet_drifts():
    mesh = unstructured(6, 3)
    problem = rf.Problem(1e-5, 1.0, (1, 0, 0), dirichlet={}, robin={"left": (1.0, 1.0)})
    with pytest.warns(UserWarning, match="inlet without Dirichlet data"):
        papers = rf.solve(mesh, problem, rf.RFEM(1, 2), solver="gmres")
    robust = rf.solve(mesh, problem, rf.RFEM(1, 2, robust=True), solver="gmres")
    errors = [solution.recovered.l2_error(lambda x: 1 + x[0]) for solution in (robust, papers)]
    assert errors[0] < 0.3 * errors[1]


@pytest.mark.parametrize("family", ["unstructured", "quadrilaterals"])
def test_the_public_matrices_hold_the_terms_that_act_on_the_recovery(family):
    problem = rf.Problem(0.1, 1.0, (1, 0.3), 5.0, {"bottom": 2.0}, robin={"left": (1.0, 1.0)})
    system = rf.assemble(FAMILIES[family](6), problem)
    recovery, matrix = system.recovery, system.matrix()
    parts = recovery.T @ system.stiffness @ recovery + system.stabilisation + system.transport
    assert abs(parts - matrix).max() < 1e-12
    x = np.random.default_rng(0).standard_normal(system.unknowns)
    assert system.operator @ x == pytest.approx(matrix @ x)
    assert system.operator.T @ x == pytest.approx(x @ matrix)
    expected = np.linalg.solve(matrix.toarray(), system.rhs)
    assert system.solve(solver="gmres").broken.values == pytest.approx(expected, rel=1e-5)


def test_the_default_with_a_reaction_and_a_faint_flow_is_that_without_the_flow():
    still, moving = (
        rf.solve(FAMILIES["unstructured"](48), rf.Problem(1.0, 3001.0, velocity, 10.0, 300.0))
        for velocity in (None, (1e-6, 0))
    )
    expected = still.recovered.values - 300
    assert moving.recovered.values - 300 == pytest.approx(expected, abs=0.003 * expected.max())


def test_a_flux_takes_the_diffusion_from_inside_the_cells():
    problem = rf.Problem(lambda x: np.where(x[0] > 0, 1.0, 1e3), dirichlet=lambda x: x[0])
    found = rf.solve(rf.unit_square(4), problem, rf.FEM())
    assert (found.flux("left"), found.flux("top")) == pytest.approx((-1, 0), abs=1e-7)


def test_between_two_materials_the_poorer_conductor_tells_the_flux():
    """The conductor below is all but uniform, so each strip above sheds its own source into it."""

    def below(x):
        return x[1] < 0.5

    def strip(x):
        return (x[1] > 0.5) & (x[0] < 0.5)

    def source(x):
        return np.where(below(x), 1e3 * x[0], 1.0)

    problem = rf.Problem(lambda x: np.where(below(x), 1e9, 1.0), source, dirichlet={"bottom": 0.0})
    found = rf.solve(rf.unit_square(8), problem, rf.FEM())
    assert found.flux_between(below, strip) == pytest.approx(0.25, rel=1e-3)

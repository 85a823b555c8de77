"""Flow with inertia, and slip walls."""

import numpy as np
import pytest

import rfem_fast as rf
from tests.assemblies.support import mapped, sector
from tests.mixed.support import CONSERVING, LINEAR_CELLS
from tests.support import FAMILIES, ROOT, rotation, unstructured

RATE = 20 - np.hypot(20, 2 * np.pi)
WALLS = dict.fromkeys(["left", "right", "bottom"], 0.0)


def kovasznay(x):
    """At the Reynolds number 40."""
    fading, angles = np.exp(RATE * x[0]), 2 * np.pi * x[1]
    return [1 - fading * np.cos(angles), RATE / (2 * np.pi) * fading * np.sin(angles)]


def kovasznay_pressure(x):
    return (np.expm1(2 * RATE) / (2 * RATE) - np.exp(2 * RATE * x[0])) / 2


def taylor_green(x, t):
    sin, cos = np.sin(np.pi * x), np.cos(np.pi * x)
    return np.exp(-2 * np.pi**2 * t / 50) * np.array([sin[0] * cos[1], -cos[0] * sin[1]])


def cavity(reynolds):
    return rf.NavierStokes(1 / reynolds, velocity=WALLS | {"top": (1.0, 0.0)})


@pytest.mark.parametrize(
    ("family", "method", "solver"),
    [
        ("unstructured", None, "gmres"),
        ("quadrilaterals", None, "gmres"),
        ("diagonal", rf.FEM(2), "direct"),
        ("unstructured", LINEAR_CELLS, "gmres"),
    ],
)
def test_kovasznay_flow_converges(family, method, solver):
    flow = rf.NavierStokes(3 / 40, 3.0, velocity=kovasznay)
    found = [rf.solve(FAMILIES[family](n), flow, method, solver=solver) for n in (8, 16)]
    coarse, fine = (
        np.array([it.recovered.l2_error(kovasznay), (it.pressure / 3).l2_error(kovasznay_pressure)])
        for it in found
    )
    assert (np.log2(coarse / fine) > [2.7, 1.7]).all()
    assert found[1].info.nonlinear_iterations <= 7
    assert rf.estimate(found[0]).total / rf.estimate(found[1]).total > 3.3


@pytest.mark.parametrize("family", ["tetrahedra", "hexahedra"])
def test_a_quadratic_flow_is_exact_in_3d(family):
    def exact(x):
        return np.array([x[1] ** 2, x[2] ** 2, x[0] ** 2])

    def force(x):
        return 2 * 5 * np.roll(x * exact(x), -1, axis=0) - 2

    flow = rf.NavierStokes(1.0, 5.0, force, velocity=exact)
    solution = rf.solve(FAMILIES[family](3), flow, rf.FEM(2), solver="gmres")
    assert solution.recovered.l2_error(exact) < (1e-7 if family == "tetrahedra" else 1e-4)


def test_continuation_reaches_a_fast_cavity_in_any_units():
    solution = rf.solve(rf.unit_square(24, "triangle"), cavity(1000), solver="direct")
    assert solution.recovered([0.5, 0.1717])[0] == pytest.approx(-0.3885698, rel=0.02)
    mesh = mapped(rf.unit_square(24, "triangle"), lambda x: 1e-3 * x + 7)
    water = rf.NavierStokes(1e-3, 1e3, velocity=WALLS | {"top": (1.0, 0.0)})
    small = rf.solve(mesh, water, solver="gmres")
    assert small.recovered.values == pytest.approx(solution.recovered.values, abs=1e-6)
    again = rf.solve(solution.mesh, cavity(1000), solver="direct", initial=solution)
    assert again.info.nonlinear_iterations <= 2


@pytest.mark.falls_back
def test_a_flow_with_no_steady_solution_suggests_evolve():
    with pytest.raises(rf.ConvergenceError, match=r"of the Reynolds number.*use evolve"):
        rf.solve(rf.unit_square(8, "triangle"), cavity(1e7))


def test_iterations_do_not_grow_with_the_mesh():
    def inlet(x):
        return [16 * x[1] * (1 - x[1]) * x[2] * (1 - x[2]), 0 * x[0], 0 * x[0]]

    walls = dict.fromkeys(["bottom", "top", "front", "back"], 0.0)
    duct = rf.NavierStokes(0.02, velocity=walls | {"left": inlet})
    coarse, fine = (
        rf.solve(rf.box((3, 1, 1), (3 * n, n, n)), duct, solver="gmres") for n in (3, 6)
    )
    assert fine.info.iterations <= min(1.2 * coarse.info.iterations, 100)


@pytest.mark.parametrize("solver", ["gmres", "direct"])
def test_a_vortex_decays_between_slip_walls_that_are_turned(solver):
    turn = rotation(2, 3)

    def exact(x, t):
        return turn @ taylor_green(turn.T @ x, t)

    mesh = mapped(rf.unit_square(12, "triangle"), lambda x: x @ turn.T)
    flow = rf.NavierStokes(0.04, 2.0, slip=["left", "right", "bottom", "top"])
    (last,) = rf.evolve(mesh, flow, lambda x: exact(x, 0), [1.0], step=0.05, solver=solver)
    assert last.recovered.l2_error(lambda x: exact(x, 1.0)) < 1e-3
    # The pressure is ρ (cos 2πx + cos 2πy) / 4 times the square of the decay.
    push = (0.5 * np.exp(-4 * np.pi**2 / 50)) * turn[:, 0]
    assert last.reaction("left") == pytest.approx(push, abs=5e-3)
    assert last.info.iterations < 12 * last.info.nonlinear_iterations + 200


def test_chosen_steps_meet_their_tolerance():
    mesh, flow = rf.unit_square(6), cavity(200)
    start = rf.solve(mesh, cavity(1))
    rough, fine = (next(rf.evolve(mesh, flow, start, [1.0], tol=tol)) for tol in (1e-3, 1e-5))
    assert (rough.recovered - fine.recovered).l2_error(0.0) < 1e-3 * fine.recovered.l2_error(0.0)


@pytest.mark.parametrize("kind", [rf.Stokes, rf.NavierStokes])
def test_a_fluid_at_rest_stays_so(kind):
    mesh = mapped(unstructured(6), sector(1, 2, 1.5))
    water = kind(1e-3, density=1e3, force=(0.0, -9810.0), slip=["left", "right"])
    for solution in (rf.solve(mesh, water), *rf.evolve(mesh, water, 0.0, [1.0], step=0.5)):
        assert np.abs(solution.recovered.values).max() < 1e-8
        assert solution.reaction() == pytest.approx([0, 9810 * mesh.measure], abs=1e-3)


@pytest.mark.parametrize(("kind", "method"), [(rf.Stokes, CONSERVING), (rf.NavierStokes, None)])
@pytest.mark.parametrize("family", ["unstructured", "tetrahedra"])
def test_a_plug_passes_a_slanted_duct_with_slip_walls(family, kind, method):
    grid = FAMILIES[family](3)
    turn, walls = rotation(grid.dimension, 1), list(grid.boundaries)[2:]
    mesh, along = mapped(grid, lambda x: x @ turn.T), turn[:, 0]
    flow = kind(0.1, velocity={"left": along}, traction={"right": -2 * along}, slip=walls)
    solution = rf.solve(mesh, flow, method, solver="gmres")
    assert solution.recovered.l2_error(along) < 1e-6
    assert solution.reaction("top") == pytest.approx(-2 * turn[:, 1], abs=1e-6)


def test_the_flow_carries_heat_without_loss():
    mesh = rf.read_mesh(ROOT / "examples" / "meshes" / "cylinder.msh")
    held = {"inlet": (0.2, 0.0), "walls": 0.0}
    flow = rf.solve(
        mesh, rf.NavierStokes(2e-3, velocity=held, slip="cylinder"), solver="gmres"
    ).flow
    heat = rf.Problem(1e-4, velocity=flow, dirichlet={"inlet": 0.0}, neumann={"cylinder": 1.0})
    solution = rf.solve(mesh, heat)
    assert solution.advected("outlet") == pytest.approx(0.1 * np.pi, rel=1e-5)
    assert solution.advected("cylinder") == pytest.approx(0, abs=1e-4)


def test_adaptation_takes_inertia():
    flow = rf.NavierStokes(1 / 40, velocity=kovasznay)
    first, *_, last = rf.adapt(rf.unit_square(3), flow, tol=0.03, solver="direct")
    assert last.recovered.l2_error(kovasznay) < first.recovered.l2_error(kovasznay) / 10


def test_what_does_not_apply_to_inertia():
    mesh = rf.unit_square(2)
    with pytest.raises(ValueError, match="no single linear system"):
        rf.assemble(mesh, cavity(10))
    with pytest.raises(ValueError, match="neither a ring nor inertia"):
        rf.solve(mesh, cavity(10), CONSERVING)
    with pytest.raises(ValueError, match="density must be non-negative"):
        rf.solve(mesh, rf.NavierStokes(1.0, -1.0))
    with pytest.raises(ValueError, match="nothing holds it along x"):
        rf.solve(mesh, rf.NavierStokes(velocity={}, slip=["bottom", "top"]))

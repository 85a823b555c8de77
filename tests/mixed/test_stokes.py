"""Stokes flow beside exact solutions, and the flow that it hands to the transport solver."""

import numpy as np
import pytest

import rfem_fast as rf
from tests.meshes import ball_file
from tests.plates.support import moved
from tests.support import centres, jittered, unstructured

from .support import CONSERVING, LINEAR_CELLS, METHODS, QUADRATIC, vortex_errors, vortex_force

VORTEX = rf.Stokes(force=vortex_force)
CHANNEL = {"left": (lambda x: 6 * x[1] * (1 - x[1]), 0.0), "bottom": 0.0, "top": 0.0}


def errors(mesh, method):
    return vortex_errors(rf.solve(mesh, VORTEX, method, solver="gmres"))


@pytest.mark.parametrize("method", METHODS, ids=repr)
@pytest.mark.long
def test_the_orders_on_unstructured_meshes(method):
    coarse, fine = (errors(unstructured(n), method) for n in (32, 64))
    orders, bounds = (
        ([1, 2, 1], [1.2, 9e-3, 0.4]) if method is CONSERVING else ([2, 3, 2], [0.03, 2e-4, 4e-3])
    )
    assert (np.log2(coarse / fine) > 0.92 * np.array(orders)).all()
    assert (fine < bounds).all()


@pytest.mark.parametrize("method", [None, CONSERVING], ids=repr)
@pytest.mark.long
def test_the_orders_are_approached_in_3d(method):
    coarse, fine = (errors(jittered(rf.unit_cube(n)), method) for n in (5, 10))
    orders = np.array([1, 2, 1] if method is CONSERVING else [2, 3, 2])
    assert (np.log2(coarse / fine) > 0.75 * orders).all()


def test_the_reference_errors():
    """Those are for the viscous form ∇u : ∇v, which changes them a little."""
    assert errors(rf.unit_square(16), rf.RFEM(1, 2)) == pytest.approx(
        [6.44e-2, 4.63e-4, 1.04e-3], 0.06
    )


@pytest.mark.parametrize("mesh", [unstructured(16), jittered(rf.unit_cube(4))], ids=repr)
def test_a_gradient_force_moves_nothing(mesh):
    still = rf.Stokes(force=lambda x: 3e6 * x**2)
    for method in (CONSERVING, None):
        solution = rf.solve(mesh, still, method, solver="gmres")
        assert np.abs(solution.recovered.values).max() < 1e-6
        assert solution.pressure.mean() == pytest.approx(0, abs=1e-6)
    assert np.abs(rf.solve(mesh, still, rf.FEM(2)).recovered.values).max() > 10


@pytest.mark.parametrize("mesh", [unstructured(12), jittered(rf.unit_cube(4))], ids=repr)
def test_the_divergence_vanishes_in_every_cell(mesh):
    slopes = rf.solve(mesh, VORTEX, CONSERVING, solver="gmres").recovered.gradient(centres(mesh).T)
    assert np.abs(np.trace(slopes)).max() < 1e-6 * np.abs(slopes).max()


@pytest.mark.parametrize("method", QUADRATIC, ids=repr)
def test_poiseuilles_flow_and_its_drag(method):
    mesh = moved(unstructured(8), lambda x: x * [3, 1])
    solution = rf.solve(mesh, rf.Stokes(2.0, velocity=CHANNEL | {"right": (None, 0.0)}), method)
    assert solution.recovered.l2_error(lambda x: [6 * x[1] * (1 - x[1]), 0]) < 1e-4
    assert solution.pressure.l2_error(lambda x: 24 * (3 - x[0])) < 1e-2
    assert solution.reaction("bottom") == pytest.approx([-36, 108], rel=1e-3)
    assert solution.reaction() == pytest.approx([0, 0], abs=1e-9)


@pytest.mark.parametrize("method", QUADRATIC, ids=repr)
def test_two_fluids_keep_their_jump_of_pressure(method):
    """In a straining flow the normal stress is continuous, and so the pressure is not."""
    viscosity = {lambda x: x[0] < 0.5: 1.0, lambda x: x[0] > 0.5: 101.0}
    solution = rf.solve(
        rf.unit_square(4), rf.Stokes(viscosity, velocity=lambda x: [x[0], -x[1]]), method
    )
    assert solution.pressure([[0.49, 0.51], [0.3, 0.3]]) == pytest.approx([-100, 100], rel=1e-5)


@pytest.mark.parametrize("method", METHODS, ids=repr)
def test_a_flow_in_a_curved_disc(tmp_path, method):
    def exact(x):
        return np.array([-x[1], x[0]]) * (2 - (x**2).sum(axis=0))

    stirred = rf.Stokes(force=lambda x: [1 - 8 * x[1], 8 * x[0]], velocity=lambda x: [-x[1], x[0]])
    coarse, fine = (
        rf.solve(rf.read_mesh(ball_file(tmp_path, 2, it)), stirred, method).recovered.l2_error(
            exact
        )
        for it in (3, 4)
    )
    assert np.log2(coarse / fine) > (1.8 if method is CONSERVING else 2.8)
    assert fine < (1e-2 if method is CONSERVING else 1e-4)


@pytest.mark.parametrize("method", QUADRATIC, ids=repr)
def test_a_corner_with_no_free_node(method):
    cube = rf.unit_cube(3)
    base = cube.facets[cube.boundaries["back"][0]]
    apex = cube.points[base].mean(axis=0) + np.array([0, 0, 0.2])
    mesh = rf.Mesh(np.vstack([cube.points, apex]), np.vstack([cube.cells, [*base, 64]]))
    stirred = rf.Stokes(
        force=(5.0, 0.0, 0.0), velocity=lambda x: x[[1, 2, 0]] ** 2 + x * [[1], [-1], [0]]
    )
    pressure = rf.solve(mesh, stirred, method, solver="gmres").pressure
    assert (
        pressure(cube.points[base].T).min() < pressure(apex) < pressure(cube.points[base].T).max()
    )


@pytest.mark.parametrize("method", [*QUADRATIC, LINEAR_CELLS, CONSERVING], ids=repr)
def test_gravity_and_an_atmosphere_change_no_slow_flow(method):
    def speeds(gravity, atmosphere):
        walls = {"top": (1e-4, 0.0), "left": 0.0, "bottom": 0.0}
        outlet = {"right": (lambda x: gravity * x[1] - atmosphere, 0.0)}
        flow = rf.Stokes(1e-3, (0.0, -gravity), velocity=walls, traction=outlet)
        return rf.solve(unstructured(6), flow, method, solver="gmres").recovered.values

    # The Crouzeix–Raviart pair takes a traction that varies as it is.
    assert speeds(9810.0 * (method is not CONSERVING), 1e5) == pytest.approx(speeds(0, 0), abs=2e-7)


@pytest.mark.parametrize(
    ("density", "integral"),
    [
        (
            lambda y: 1012.5 - 12.5 * np.tanh(10 * y - 5),
            lambda y: 1012.5 * y - 1.25 * np.log(np.cosh(10 * y - 5)),
        ),
        (lambda y: 1000 + 25 * (y < 0.43), lambda y: 1000 * y + 25 * np.minimum(y, 0.43)),
    ],
    ids=["smooth", "sharp"],
)
def test_stratified_water_stays_at_rest(density, integral, tmp_path):
    """`FEM(2)` stirs it at some centimetres a second, or far more on these meshes."""
    weight = lambda x: [0 * x[0], -9.81 * density(x[1]), *0 * x[2:]]  # noqa: E731
    ball = rf.read_mesh(ball_file(tmp_path, 2, 2))
    for mesh in (unstructured(8), jittered(rf.unit_cube(3)), ball):
        assert np.abs(rf.solve(mesh, rf.Stokes(1e-3, weight)).recovered.values).max() < 1e-5
    sea = {"right": (lambda x: 9.81 * integral(x[1]), 0.0)}
    found = rf.solve(unstructured(8), rf.Stokes(1e-3, weight, traction=sea))
    assert np.abs(found.recovered.values).max() < 1e-4
    assert found.pressure([0.0, 1.0]) == pytest.approx(-9.81 * integral(1.0), rel=1e-6)


@pytest.mark.parametrize("side", [-1, 1])
def test_a_gradient_force_stresses_neither_of_two_fluids(side):
    viscosity = {lambda x: side * (x[1] - 0.5) > 0: 1.0, lambda x: side * (x[1] - 0.5) < 0: 1e-8}
    mesh = rf.unit_square(12)
    found = rf.solve(mesh, rf.Stokes(viscosity, lambda x: [x[1], x[0] + np.cos(3 * x[1])]))
    assert found.von_mises(centres(mesh).T).max() < 1e-11


def test_the_robust_load_loses_nothing_on_flat_cells():
    """Far from the ends, the force y drives the flow y (1 − y) (2y − 1) / 12."""
    mesh = moved(unstructured(8), lambda x: x * [100, 1])
    x = np.random.default_rng(0).random((2, 200)) * [[60], [1]] + [[20], [0]]
    exact = x[1] * (1 - x[1]) * (2 * x[1] - 1) / 12
    found = rf.solve(mesh, rf.Stokes(force=(lambda x: x[1], 0.0))).recovered(x)
    assert found[0] == pytest.approx(exact, abs=0.1 * exact.max())


def test_gravity_does_not_disturb_the_default():
    mesh, forces = unstructured(12), [lambda x, g=g: vortex_force(x) - [[0], [g]] for g in (0, 1e6)]
    light, heavy = (rf.solve(mesh, rf.Stokes(force=it)).recovered for it in forces)
    assert heavy.l2_error(light) < 1e-5


def test_a_lid_drives_nothing_through_the_walls():
    lid = {"top": (1.0, 0.0)} | dict.fromkeys(("left", "right", "bottom"), 0.0)
    across = rf.solve(unstructured(5), rf.Stokes(velocity=lid)).recovered[0]
    assert max(across.max(boundary=side) for side in ("left", "right")) < 1e-11


def flows():
    mesh = unstructured(16)
    permeability = np.exp(2 * np.random.default_rng(0).standard_normal(len(mesh.cells)))
    darcy = rf.Problem(permeability, dirichlet={"left": 1.0, "right": 0.0})
    stokes = rf.Stokes(permeability**0.25, velocity=CHANNEL)
    scalar = [None, rf.FEM(1), CONSERVING, rf.InteriorPenalty(1)]
    return [(mesh, darcy, it) for it in scalar] + [(mesh, stokes, it) for it in METHODS]


@pytest.mark.parametrize(("mesh", "problem", "method"), flows())
def test_a_constant_tracer_stays_constant_and_mass_balances(mesh, problem, method):
    flow = rf.solve(mesh, problem, method).flow
    constant = rf.solve(mesh, rf.Problem(1e-6, velocity=flow, dirichlet={"left": 3.0}))
    assert constant.broken.values == pytest.approx(3, rel=1e-6)
    assert constant.advected("right") == pytest.approx(-constant.advected("left"), rel=1e-6)
    fed = rf.solve(mesh, rf.Problem(1e-3, 2.0, flow, dirichlet={"left": 0.0}))
    assert fed.advected() - fed.flux() == pytest.approx(2, rel=1e-6)
    if isinstance(problem, rf.Stokes):
        assert constant.advected("right") == pytest.approx(3, rel=0.01)

"""Stokes flow in time, by the driver that steps heat."""

import pickle
from dataclasses import replace

import numpy as np
import pytest

import rfem_fast as rf
from tests.support import unstructured

from .support import CONSERVING, LINEAR_CELLS, channel_flow, vortex, vortex_friction

VISCOSITY, DENSITY = 0.3, 2.0


def swirl(x, t):
    """Quadratic and free of divergence, so Taylor–Hood elements have no error in space."""
    return np.cos(3 * t) * np.array([x[0] ** 2 + x[1] ** 2, -2 * x[0] * x[1], *0 * x[2:]])


def pressure(x, t):
    return np.sin(1 + 2 * t) * (x[0] - x[1])


def force(x, t):
    total = -3 * DENSITY * np.sin(3 * t) * swirl(x, 0.0)
    total[:2] += np.sin(1 + 2 * t) * np.array([[1], [-1]])
    total[0] -= 4 * VISCOSITY * np.cos(3 * t)
    return total


SWIRL = rf.Stokes(VISCOSITY, force, velocity=swirl, density=DENSITY)


def errors(solution):
    return np.array(
        [
            solution.recovered.l2_error(lambda x: swirl(x, solution.time)),
            solution.pressure.l2_error(lambda x: pressure(x, solution.time)),
        ]
    )


def swirling(mesh, times, method=None, **options):
    return list(rf.evolve(mesh, SWIRL, lambda x: swirl(x, 0.0), times, method, **options))


@pytest.mark.parametrize("mesh", [unstructured(4), rf.unit_cube(2)], ids=["2D", "3D"])
def test_velocity_and_pressure_are_of_second_order_in_time(mesh):
    runs = (swirling(mesh, [0.3], rf.FEM(2), step=it, solver="gmres") for it in (0.02, 0.01))
    assert np.log2(np.divide(*(errors(*it) for it in runs))) == pytest.approx([2, 2], abs=0.15)


def taylor_green(x):
    """Between walls that let it slip, it decays at the rate 2π²μ/ρ."""
    (sin, other_sin), (cos, other_cos) = np.sin(np.pi * x), np.cos(np.pi * x)
    return np.array([sin * other_cos, -cos * other_sin])


def decay_error(method=None, **options):
    """After a time in which it falls by e."""
    walls = dict.fromkeys(("left", "right"), (0.0, None))
    walls |= dict.fromkeys(("bottom", "top"), (None, 0.0))
    flow = rf.Stokes(VISCOSITY, velocity=walls, density=2 * np.pi**2 * VISCOSITY)
    (solution,) = rf.evolve(rf.unit_square(12), flow, taylor_green, [1.0], method, **options)
    return solution.recovered.l2_error(lambda x: taylor_green(x) / np.e)


@pytest.mark.parametrize("method", [None, LINEAR_CELLS], ids=repr)
def test_a_vortex_decays_at_second_order(method):
    found = [decay_error(method, step=it, solver="gmres") for it in (1 / 6, 1 / 12)]
    assert np.log2(np.divide(*found)) == pytest.approx(2, abs=0.25)


def test_chosen_steps_meet_their_tolerance():
    assert errors(*swirling(unstructured(4), [0.3], rf.FEM(2), tol=1e-5))[0] < 1e-5


def test_the_start_has_its_pressure():
    start, _ = swirling(unstructured(4), [0.0, 0.01], rf.FEM(2), step=0.01)
    assert start.time == 0.0
    assert (errors(start) < [1e-8, 1e-4]).all()


def test_the_inertia_of_very_short_steps_does_not_hide_the_pressure():
    (solution,) = swirling(unstructured(12), [2e-7], rf.FEM(2), step=1e-7, solver="gmres")
    assert errors(solution)[1] < 1e-4


@pytest.mark.parametrize(("method", "order"), [(LINEAR_CELLS, 3), (CONSERVING, 2)], ids=repr)
def test_the_order_in_space_from_linear_cells(method, order):
    """The velocity is linear in time, so the steps have no error."""
    flow = rf.Stokes(
        1.0, lambda x, t: DENSITY * vortex(x) + t * vortex_friction(x), density=DENSITY
    )
    runs = (rf.evolve(rf.unit_square(n), flow, 0.0, [1.0], method, step=0.5) for n in (6, 12))
    found = [next(run).recovered.l2_error(vortex) for run in runs]
    assert np.log2(np.divide(*found)) > order - 0.25


@pytest.mark.parametrize("unit", [1.0, 1e-4])
def test_a_channel_starts_up_as_the_series_has_it(unit):
    """Batchelor (1967), section 4.3. The run lasts a tenth of the viscous time."""
    mesh = rf.rectangle((unit, unit), (2, 12), "triangle")
    flow = replace(channel_flow(2), viscosity=1e-3, density=1e3)
    (solution,) = rf.evolve(mesh, flow, 0.0, [0.1 * 1e6 * unit**2])
    odd = np.pi * np.arange(1, 20, 2)
    middle = 1 / 8 - (4 / odd**3 * np.sin(odd / 2) * np.exp(-0.1 * odd**2)).sum()
    assert solution.recovered([unit / 2] * 2)[0] == pytest.approx(middle * unit / 1e-3, rel=3e-4)


@pytest.mark.parametrize("steps", [{}, {"step": 0.25}], ids=["chosen", "fixed"])
def test_a_free_drop_gains_the_impulse_of_a_short_pulse(steps):
    pulse = rf.schedule([0.0, 0.31, 0.32], [0.0, 100.0, 0.0], hold=True)
    drop = rf.Stokes(force=(pulse, 0.0), velocity={}, density=4.0)
    (solution,) = rf.evolve(rf.unit_square(2), drop, (0.0, 1.0), [1.0], **steps)
    assert solution.recovered.mean() == pytest.approx([0.25, 1.0], rel=1e-6)


def test_the_walls_of_a_shaken_box_bear_the_fluids_inertia():
    shaken = rf.Stokes(velocity=(lambda x, t: t**2, 0.0), density={"all": 3.0})
    mesh = rf.Mesh(
        (grid := unstructured(4)).points, grid.cells, subdomains={"all": lambda x: x[0] > -1}
    )
    (solution,) = rf.evolve(mesh, shaken, 0.0, [2.0], step=0.5)
    assert solution.reaction() == pytest.approx([12.0, 0.0], abs=1e-6)
    assert solution.pressure([0.25, 0.5]) == pytest.approx(3.0, rel=1e-5)


def test_initial_data_lose_their_divergence_and_gravity_moves_nothing():
    still = rf.Stokes(1e-3, (0.0, lambda x: -9.81 * (1e3 - 10 * x[1] ** 2)), density=1e3)
    start, later = rf.evolve(rf.unit_square(4), still, (0.0, 1.0), [0.0, 1.0], step=0.5)
    assert abs(start.recovered.mean()[1]) < 1e-9
    (rest,) = rf.evolve(start.mesh, still, 0.0, [1.0], step=0.5)
    assert np.abs(rest.recovered.values).max() < 1e-9
    assert later.pressure.mean(boundary="bottom") == pytest.approx(4897, rel=1e-3)


def test_a_solution_keeps_the_viscosity_of_its_time_and_restarts_a_run(tmp_path):
    sheared = rf.Stokes(lambda x, t: 1 + t + 0 * x[0], velocity=(lambda x: x[1], 0.0))
    first, second = rf.evolve(rf.unit_square(2), sheared, (lambda x: x[1], 0.0), [1, 2], step=1.0)
    assert [it.stress([0.3, 0.4])[0, 1] for it in (first, second)] == pytest.approx([2, 3])
    half, whole = swirling(unstructured(4), [0.1, 0.2], rf.FEM(2), step=0.01)
    run = rf.evolve(half.mesh, SWIRL, half, [0.2], rf.FEM(2), start=0.1, step=0.01)
    again = pickle.loads(pickle.dumps(rf.save_series(tmp_path / "flow.pvd", run)))
    assert again.recovered.values == pytest.approx(whole.recovered.values, abs=1e-5)


def test_with_no_density_it_follows_its_load():
    flow = replace(
        channel_flow(2), traction={"left": (lambda x, t: 1.0 * (t < 1.5), 0.0)}, density=0
    )
    on, off = rf.evolve(rf.unit_square(2), flow, 0.0, [1.0, 3.0], step=0.5)
    assert [it.recovered([0.5, 0.5])[0] for it in (on, off)] == pytest.approx([1 / 8, 0], abs=1e-7)


@pytest.mark.parametrize(
    ("flow", "options", "message"),
    [
        (rf.Stokes(density=-1.0), {}, "density must be non-negative"),
        (rf.Stokes(force=lambda x, u: x), {}, "takes the solution u"),
        (rf.Stokes(velocity=lambda x, t: t * x), {}, "net outflow"),
        (rf.Stokes(), {"bounds": True}, "bounds apply to a Problem"),
        (rf.Stokes(), {"initial": 1.0}, "initial has shape"),
    ],
)
def test_bad_runs(flow, options, message):
    with pytest.raises(ValueError, match=message):
        list(rf.evolve(rf.unit_square(2), flow, **{"initial": 0.0} | options, times=[1.0]))

"""Steps put in what the data put in, and store it."""

import numpy as np
import pytest

import rfem_fast as rf
from examples.verification.applications import stefan
from rfem_fast.drivers.time import control, signals
from tests.heating import drawn_heating, dry_soil
from tests.support import THREE_METHODS

SQUARE = rf.unit_square(3)


def last(*arguments, **options):
    *_, solution = rf.evolve(*arguments, **options)
    return solution


def heated(source, times, method=None, **options):
    problem = rf.Problem(source=source, dirichlet={})
    return last(SQUARE, problem, 0.0, times, method, **options).recovered.mean()


@pytest.mark.parametrize("method", THREE_METHODS)
@pytest.mark.parametrize("seed", range(10))
def test_the_stored_energy_changes_by_what_went_in(seed, method):
    mesh, problem, initial, times, options, miss = drawn_heating(seed)
    for solution in rf.evolve(mesh, problem, initial, times, method, solver="cg", **options):
        assert abs(miss(solution)) < 1e-4


@pytest.mark.parametrize("step", [None, 300.0])
@pytest.mark.parametrize("method", [None, rf.FEM()], ids=str)
def test_a_listed_pulse_whichever_side_its_ends_belong_to(method, step):
    for before, after in ((np.less, np.less), (np.less_equal, np.less), (np.less, np.less_equal)):

        def pulse(x, t, before=before, after=after):
            return (before(600, t) and after(t, 660)) / 60

        assert heated(pulse, [600, 660, 3600], method, step=step) == pytest.approx(1, abs=1e-8)


def test_a_smooth_pulse_on_a_background():
    def source(x, t):
        return 0.01 + 200 * np.sin(np.pi * (t - 51)) ** 2 * (51 <= t <= 52)

    assert heated(source, [51, 52, 200]) == pytest.approx(102, rel=1e-6)


@pytest.mark.parametrize("days", [20, pytest.param(365, marks=pytest.mark.long)])
def test_sunshine(days):
    found = heated(lambda x, t: max(0.0, -np.cos(2 * np.pi * t)), [days], tol=1e-2)
    assert found == pytest.approx(days / np.pi, rel=1e-4)


@pytest.mark.parametrize(
    ("source", "options", "energy"),
    [
        (lambda x, t: (6 < t < 6.06) / 0.06, {"step": 10.0}, 1),
        (lambda x, t: 1.0 * (t % 0.35 < 0.05), {"step": 2.5}, 29 * 0.05),
        (lambda x, t: 1.0 * (t % 1 <= 0.3), {"step": 0.1}, 3),
        (lambda x, t: (1 < t < 1 + 2**-27) * 2**27, {"breakpoints": [1 + 2**-27, 1, 99]}, 1),
        (lambda x, t: (1.01 < t < 1.02) * 100, {"max_step": 0.04}, 1),
        (lambda x, t: np.exp(-100 * (t - 5) ** 2), {"step": 1.0}, np.pi**0.5 / 10),
        (lambda x, t: t**-0.5, {"tol": 1e-2}, 2 * 10**0.5),
        (lambda x, t, u: (1 < t < 2) * (t - 1) - 1e-12 * u**2, {"step": 0.7}, 0.5),
        (lambda x, t: np.interp(t, [0, 3.3, 4.1, 10], [0, 1, 0, 2]), {"step": 2.0}, 7.95),
    ],
    ids=["lone", "train", "rounded", "brief", "max_step", "Gauss", "singular", "with u", "kinks"],
)
def test_pulses_that_are_no_results(source, options, energy):
    assert heated(source, [10], rf.FEM(), **options) == pytest.approx(energy, rel=1e-4)


def test_a_listed_pulse_in_one_of_many_cells():
    mesh = rf.unit_square(64, "quad")

    def spot(x, t):
        return (600 <= t < 660) / 60 * 64**2 * (np.floor(64 * x) == [[5], [7]]).all(axis=0)

    problem = rf.Problem(1e-3, spot, dirichlet={})
    found = last(mesh, problem, 0.0, [300, 600, 660, 720], rf.FEM(), step=60.0)
    assert found.recovered.mean() == pytest.approx(1)


def test_a_source_that_moves_through_the_mesh_does_not_stop_every_step():
    def torch(x, t):
        return ((x[0] - 0.2 - 0.6 * t) ** 2 + (x[1] - 0.5) ** 2 < 0.01) / (0.01 * np.pi)

    problem = rf.Problem(source=torch, dirichlet={})
    found = last(rf.unit_square(24), problem, 0.0, [1.0], rf.FEM(), step=0.02)
    assert found.recovered.mean() == pytest.approx(1, rel=0.01)
    assert found.info.steps < 100


def test_data_that_switch_too_often_warn(monkeypatch):
    monkeypatch.setattr(signals, "_MOST_CUTS", 50)
    with pytest.warns(UserWarning, match="source switches or swings thousands of times"):
        heated(lambda x, t: np.sin(1e7 * t), [1.0], rf.FEM(), step=1.0)


@pytest.mark.parametrize("step", [None, 0.05])
def test_a_wall_that_jumps_is_a_new_start(step):
    """The result at the jump is that from before it."""
    options = {"step": step, "tol": 1e-2}
    fresh = last(SQUARE, rf.Problem(dirichlet=1.0), 0.0, [0.1], rf.FEM(), **options)
    for wall in (lambda x, t: 1.0 * (t >= 0.25), lambda x, t: 1.0 * (t > 0.25)):
        at, after = rf.evolve(
            SQUARE, rf.Problem(dirichlet=wall), 0, [0.25, 0.35], rf.FEM(), **options
        )
        assert (at.time, at.recovered.max()) == (0.25, 0)
        assert after.recovered.values == pytest.approx(
            fresh.recovered.values, abs=1e-7 if step else 3e-3
        )


def test_a_film_that_varies_heats_nothing_at_the_ambient():
    film = rf.cooling(lambda x, t: 2 + np.sin(9 * t) + (t > 0.42), 1e3)
    found = last(SQUARE, rf.Problem(dirichlet={}, robin={"top": film}), 1e3, [1.0], step=0.1)
    assert found.recovered.values == pytest.approx(1e3, abs=1e-8)


def test_a_named_method_takes_textbook_steps_while_the_data_are_smooth():
    step, gamma = 0.1, 1 - 0.5**0.5
    means = [0.0, step * ((1 - gamma) * np.cos(3 * gamma * step) + gamma * np.cos(3 * step))]
    for count in range(2, 11):
        means.append((4 * means[-1] - means[-2] + 2 * step * np.cos(3 * count * step)) / 3)

    def source(x, t):
        return np.cos(3 * min(t, 1.23))

    assert heated(source, [1.0], rf.FEM(), step=step) == pytest.approx(means[-1], rel=1e-10)
    assert heated(source, [1.0], step=step) == pytest.approx(np.sin(3) / 3, rel=1e-4)
    whole = np.sin(3.69) / 3 + 0.77 * np.cos(3.69)
    assert heated(source, [2.0], rf.FEM(), step=step) == pytest.approx(whole, rel=1e-5)


def box(width):
    return lambda x, u: 2e6 + 1.6e8 / width * ((u > 43) & (u < 43 + width))


@pytest.mark.parametrize(
    ("capacity", "step"),
    [
        (box(0.5), None),
        (box(2.0), 50.0),
        (box(1e-3), 2600.0),
        (lambda x, u: 2e6 + 3.2e9 / np.pi**0.5 * np.exp(-(((u - 43) / 0.05) ** 2)), 2600.0),
        (lambda x, u: 2e6 + 1.6e9 * (abs(u - 40 - 50 * x[0]) < 0.05), 2600.0),
        (rf.melting(2e6, 1.6e8, 43, 43 + 1e-6), 200.0),
        (rf.melting(lambda x, u: 1.1e6 + 2e4 * u, lambda x: 3.2e9 * x[0], 43, 44), 650.0),
    ],
    ids=["half a degree", "two", "narrow", "Gaussian", "moving with x", "melting", "of functions"],
)
def test_no_step_skips_latent_heat(capacity, step):
    wax = rf.Problem(1e6, source=1e5, capacity=capacity, dirichlet={})
    found = last(rf.rectangle((0.1, 0.1), (4, 4)), wax, 20.0, [2600], step=step)
    assert found.recovered.mean() == pytest.approx(70, abs=1e-3)


@pytest.mark.parametrize("method", [None, rf.InteriorPenalty(), rf.FEM()], ids=str)
def test_a_flow_carries_latent_heat_round(method):
    problem = rf.Problem(
        1.0,
        lambda x, t: 12 * x[0] * (t < 1),
        velocity=(1.0, 0.0),
        capacity=rf.melting(1.0, 4.0, 0.5, 0.6),
        dirichlet={},
        periodic=[("left", "right")],
    )
    found = last(rf.unit_square(4), problem, 0.0, [4.0], method, step=0.25, solver="gmres")
    assert found.recovered.mean() == pytest.approx(2, abs=1e-4)


def test_the_bounds_keep_the_enthalpy():
    """H = u + u²/2, and the mesh is too coarse for the heated layer."""
    heater = {"left": lambda x: 0.4 * x[1]}
    problem = rf.Problem(0.01, capacity=lambda x, u: 1 + u, dirichlet={}, neumann=heater)
    for bounds in (False, True):
        u = last(rf.unit_square(6), problem, 0.0, [0.2], step=0.1, bounds=bounds).recovered
        assert (u.min() == 0) == bounds
        assert u.integral() + u.l2_error(0.0) ** 2 / 2 == pytest.approx(0.04, rel=1e-5)


def test_a_capacity_in_both_t_and_u():
    """(1 + t) u ∂u/∂t = 1."""
    problem = rf.Problem(source=1.0, capacity=lambda x, t, u: (1 + t) * u, dirichlet={})
    found = [last(SQUARE, problem, 1.0, [1.0], rf.FEM(), step=1 / n) for n in (10, 20)]
    coarse, fine = (it.recovered.mean() - np.sqrt(1 + 2 * np.log(2)) for it in found)
    assert coarse / fine == pytest.approx(4, rel=0.15)


def test_what_melts_in_a_subdomain_came_through_its_sides():
    plain = rf.rectangle((1, 0.1), (10, 1), "quad")
    is_wax = plain.points[plain.cells, 0].mean(axis=1) > 0.5
    mesh = rf.Mesh(plain.points, plain.cells, subdomains={"wax": is_wax, "air": ~is_wax})
    capacity = {"air": 0.0, "wax": rf.melting(1.0, 50.0, 0.0, 0.1)}
    problem = rf.Problem(capacity=capacity, dirichlet={}, neumann={lambda x: x[0] == 0: 3.0})
    assert last(mesh, problem, 0.0, [1.0], step=0.25).flux_between("wax", "air") == pytest.approx(
        0.3
    )


def test_the_stefan_front():
    (result,) = stefan(rf.FEM(), 2)
    assert result.found == pytest.approx(13.606, rel=0.01)


@pytest.mark.parametrize(("method", "step"), [(None, 600.0), (rf.FEM(), 600.0), (rf.FEM(), 150.0)])
def test_radiation_in_long_steps(method, step):
    sheet = rf.Problem(
        200.0, capacity=2.4e6, dirichlet={}, neumann={"right": lambda x, u: -5.67e-8 * u**4}
    )
    found = last(rf.rectangle((1e-3, 1e-3), (4, 4)), sheet, 1500.0, [3600], method, step=step)
    exact = (1500**-3 + 3 * 5.67e-8 * 3600 / 2400) ** (-1 / 3)
    assert found.recovered.mean() == pytest.approx(exact, rel=0.1)
    assert found.info.steps < 50


@pytest.mark.long
@pytest.mark.parametrize(("method", "step"), [(None, 120.0), (rf.FEM(), None)])
def test_infiltration(method, step):
    mesh, soil, initial, water = dry_soil()
    found = last(mesh, soil, initial, [21600], method, step=step)
    assert water(found) == pytest.approx(1.74, abs=0.01)


def test_a_run_goes_on_from_a_solution():
    problem = rf.Problem(lambda x, u: 1 + u, source=4.0)
    steady = rf.solve(SQUARE, problem, rf.FEM())
    later = last(SQUARE, problem, steady, [1.0], rf.FEM(), step=0.5)
    assert later.recovered.values == pytest.approx(steady.recovered.values, abs=1e-7)
    assert rf.solve(SQUARE, problem, rf.FEM(), initial=later).info.nonlinear_iterations <= 2


def test_a_failure_names_its_time_and_leaves_earlier_results_whole(tmp_path, monkeypatch):
    """The capacity ends where the body has stored 2."""
    monkeypatch.setattr(control, "_LEAST_PART", 1e-2)
    problem = rf.Problem(source=1.0, capacity=lambda x, u: 2 - u, dirichlet={})
    run = rf.evolve(rf.unit_square(1), problem, 0.0, [1.5, 3.0], rf.FEM(), step=0.5)
    with pytest.raises(
        rf.ConvergenceError, match=r"at t = (1\.99|2).*capacity must be non-negative"
    ):
        rf.save_series(tmp_path / "u.pvd", run)
    assert (tmp_path / "u.pvd").read_text().count("<DataSet") == 1


@pytest.mark.parametrize(("start", "width"), [(0.3, 0.03), (0.55, 3e-3), (0.71, 1e-3)])
def test_a_peak_that_moves_with_x_on_a_few_cells(start, width):
    def capacity(x, u):
        return 1 + (abs(u - start - 0.1 * x[0]) < width / 2) / width

    problem = rf.Problem(1e6, 2.0, capacity=capacity, dirichlet={})
    found = last(rf.unit_square(1), problem, 0.0, [1.0], rf.FEM(), step=1.0)
    assert found.recovered.mean() == pytest.approx(1, abs=1e-4)

import logging
from collections import deque

import numpy as np
import pytest
from scipy.linalg import eigh
from scipy.special import erfc

import rfem_fast as rf
from rfem_fast.systems.diffusion import assembly
from tests.support import REGIONS, THREE_METHODS, sines

SQUARE = rf.unit_square(6)


def last(*arguments, **options):
    return deque(rf.evolve(*arguments, **options), maxlen=1).pop()


def plane(x, t):
    """It is linear in space, so nearly all of the error is that in time."""
    return np.exp(-t) * (1 + x[0]) + np.sin(t) * x[1]


def plane_problem(velocity=None, nonlinear=False):
    def source(x, t):
        rate, slopes = np.cos(t) * x[1] - np.exp(-t) * (1 + x[0]), np.array([np.exp(-t), np.sin(t)])
        carried = 0 if velocity is None else velocity[:2] @ slopes
        return (2 + t) * rate + carried - nonlinear * (slopes @ slopes)

    diffusion = (lambda x, u: 1 + u) if nonlinear else 1.0
    return rf.Problem(
        diffusion,
        source,
        velocity,
        dirichlet=dict.fromkeys(("left", "right", "bottom"), plane),
        robin={
            "top": (
                lambda x, t: t,
                lambda x, t: t * plane(x, t) + np.sin(t) * (1 + nonlinear * plane(x, t)),
            )
        },
        capacity=lambda x, t: 2 + t,
    )


@pytest.mark.parametrize(
    ("family", "method", "kind"),
    [
        ("triangles", rf.RFEM(1, 2, robust=True), "still"),
        ("triangles", rf.RFEM(1, 1, robust=True), "flowing"),
        ("triangles", rf.RFEM(1, 1, load="broken"), "flowing"),
        ("triangles", rf.FEM(), "flowing"),
        ("triangles", rf.FEM(), "nonlinear"),
        ("triangles", rf.InteriorPenalty(), "flowing"),
        ("quadrilaterals", None, "nonlinear"),
        ("polygons", None, "still"),
        ("hexahedra", None, "still"),
    ],
    ids=str,
)
def test_the_order_in_time_is_two(family, method, kind):
    mesh = REGIONS[family](4)
    problem = plane_problem(
        np.array([1.0, 0.5]) if kind == "flowing" else None, kind == "nonlinear"
    )
    runs = [last(mesh, problem, plane, [0.5], method, step=1 / n).recovered for n in (16, 32, 64)]
    coarse, fine = np.linalg.norm(np.diff([run.values for run in runs], axis=0), axis=1)
    assert np.log2(coarse / fine) == pytest.approx(2, abs=0.2)
    is_exact_in_space = not (kind == "flowing" and getattr(method, "load", "") == "recovered")
    assert runs[2].l2_error(lambda x: plane(x, 0.5)) < (3e-5 if is_exact_in_space else 3e-3)


@pytest.mark.parametrize("tol", [1e-3, 1e-4])
def test_chosen_steps_meet_the_tolerance(tol):
    """Against the modes of the same matrices, from rough data."""
    mesh, start = rf.unit_square(6), np.random.default_rng(0).random(144)
    stiffness, both = (
        rf.assemble(mesh, rf.Problem(reaction=c), rf.FEM()).stiffness for c in (0, 1)
    )
    mass = (both - stiffness).toarray()
    values, modes = eigh(stiffness.toarray(), mass)
    inner = ((mesh.points > 0) & (mesh.points < 1)).all(axis=1)
    initial = rf.solve(mesh, rf.Problem(1e-4, start, reaction=1.0), rf.FEM()).recovered
    weights = modes.T @ mass @ initial.values[inner]
    for solution in rf.evolve(mesh, rf.Problem(), initial, [1e-3, 0.02, 0.3], rf.FEM(), tol=tol):
        error = solution.recovered.values[inner] - modes @ (
            np.exp(-values * solution.time) * weights
        )
        assert np.sqrt(np.mean(error**2)) < tol * np.sqrt(np.mean(initial.values**2))


def test_a_sudden_change_at_a_wall_follows_the_error_function():
    bar, problem = (
        rf.rectangle((1e-3, 1e-5), (50, 1), "quad"),
        rf.Problem(20.0, capacity=4e6, dirichlet={"left": 900.0}),
    )
    solution = last(bar, problem, 300.0, [7.002], rf.FEM(2), start=7.0, tol=1e-3)
    assert solution.recovered([1e-4, 0]) == pytest.approx(300 + 600 * erfc(0.5), abs=0.3)


@pytest.mark.parametrize("method", THREE_METHODS)
def test_one_long_step_reaches_the_steady_state(method):
    problem = rf.Problem(source=1.0, dirichlet=300.0)
    found = last(SQUARE, problem, lambda x: 1e3 * np.cos(40 * x[0]), [1e9], method, step=1e9)
    expected = rf.solve(SQUARE, problem, method)
    assert found.recovered.values == pytest.approx(expected.recovered.values, abs=1e-5)


def test_a_solution_may_fade_away():
    assert last(SQUARE, rf.Problem(), sines, [1e5], rf.FEM(), step=1e3).recovered.max() == 0


@pytest.mark.parametrize("family", ["triangles", "polygons", "tetrahedra"])
@pytest.mark.parametrize("method", THREE_METHODS)
def test_stored_heat_balances_sources_and_fluxes(family, method):
    mesh, capacities = REGIONS[family](8), {"core": 1e3, "shell": 2.0}
    problem = rf.Problem(
        {"core": 1e-2, "shell": 5.0},
        {"core": 8.0, "shell": 0.0},
        dirichlet={"left": lambda x, t: 300 + t},
        robin={"top": rf.cooling(3.0, lambda x, t: 290 + t)},
        point_sources={(0.9,) * mesh.dimension: lambda x, t: t},
        capacity=capacities,
    )
    solutions = list(
        rf.evolve(
            mesh, problem, {"core": 310.0, "shell": 300.0}, np.arange(4) / 4, method, step=0.25
        )
    )
    heat = np.array(
        [[c * it.recovered.integral(name) for name, c in capacities.items()] for it in solutions]
    )
    core, now = 0.5**mesh.dimension, solutions[-1]
    assert heat[0].sum() == pytest.approx(310e3 * core + 600 * (1 - core))
    rates = np.array([2, -8, 6]) @ heat[1:]  # BDF2's own derivative
    assert rates.sum() == pytest.approx(now.flux() + 8 * core + 0.75, rel=1e-7)
    assert rates[0] == pytest.approx(now.flux_between("core", "shell") + 8 * core, rel=1e-6)


@pytest.mark.parametrize(
    "method", [None, rf.RFEM(1, 2, robust=True), rf.InteriorPenalty()], ids=str
)
def test_a_flow_carries_a_tracer_round_a_periodic_cell(method):
    problem = rf.Problem(
        0.0, velocity=(2.0, 0.0), capacity=4.0, dirichlet={}, periodic=[("left", "right")]
    )
    mesh, initial = rf.rectangle((1, 0.1), (20, 2)), lambda x: 1 + np.sin(2 * np.pi * x[0])
    found = last(mesh, problem, initial, [0.5], method, step=0.02, solver="gmres").broken
    assert found.mean() == pytest.approx(1)
    moved = found.l2_error(lambda x: 1 - np.cos(2 * np.pi * x[0])) / 0.1**0.5
    assert moved < (0.15 if method is None else 0.01)


def test_steps_find_a_switch_in_the_data():
    pulse = rf.Problem(source=lambda x, t: 1.0 * (0.3 < t < 0.47), dirichlet={})
    assert last(SQUARE, pulse, 5.0, [1.0], rf.FEM(), tol=1e-3).recovered.mean() == pytest.approx(
        5.17, abs=2e-4
    )
    late = last(
        SQUARE, rf.Problem(dirichlet=lambda x, t: 1.0 * (t > 0.33)), 0, [0.4], rf.FEM(), tol=1e-3
    )
    early = last(SQUARE, rf.Problem(dirichlet=1.0), 0.0, [0.07], rf.FEM(), step=1e-3)
    assert late.recovered.values == pytest.approx(early.recovered.values, abs=1e-3)


def test_a_blow_up_is_reported_with_its_time():
    problem = rf.Problem(source=lambda x, u: u**2, dirichlet={})
    run = rf.evolve(rf.unit_square(2), problem, 1.0, [0.5, 2.0], rf.FEM(), step=0.02)
    assert next(run).recovered.mean() == pytest.approx(2, rel=3e-3)
    with pytest.raises(rf.ConvergenceError, match=r"at t = 0\.9"):
        next(run)


def test_an_interrupt_is_not_lost_in_the_first_look_at_the_data():
    interrupts = [KeyboardInterrupt]

    def source(x, t):
        if t > 1.5 and interrupts:
            raise interrupts.pop()
        return 1.0

    with pytest.raises(KeyboardInterrupt):
        list(rf.evolve(rf.unit_square(2), rf.Problem(source=source), 0.0, [1, 2], step=0.5))


def test_the_set_up_is_kept_and_each_solve_starts_from_the_last(monkeypatch, caplog):
    made, discretise = [], assembly.discretise
    monkeypatch.setattr(assembly, "discretise", lambda *it: made.append(1) or discretise(*it))
    mesh, problem = (
        rf.unit_square(16),
        rf.Problem(source=lambda x, t: t, dirichlet=lambda x, t: t * x[0]),
    )
    with caplog.at_level(logging.INFO, "rfem_fast"):
        _, later = rf.evolve(mesh, problem, 0.0, [0.1, 0.12], step=2e-3, solver="cg")
    assert (len(made), later.info.steps) == (1, 10)
    assert later.info.iterations < 10 * rf.solve(mesh, rf.Problem(source=1.0)).info.iterations / 2
    assert "t = 0.12 of 0.12" in caplog.text


def test_the_start_is_yielded_as_it_was_given():
    first, second = rf.evolve(
        SQUARE, rf.Problem(3.0), lambda x, t: t * x[0], [2, 2.5], start=2, step=1
    )
    assert (first.time, second.time, first.info.steps, second.info.steps) == (2, 2.5, 0, 1)
    assert first.recovered.values == pytest.approx(2 * SQUARE.points[:, 0])
    assert (first.flux("right"), first.broken.mean()) == pytest.approx((6, 1))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"times": [1, 3, 3]}, "times must rise, but 3 is followed by 3"),
        ({"times": [1], "start": 2}, "must rise from start = 2"),
        ({"times": []}, "one or more finite numbers"),
        ({"times": [1, np.inf]}, "one or more finite numbers"),
        ({"step": 0}, "step must be a positive"),
        ({"step": 1e-12}, "too short"),
        ({"max_step": -1}, "max_step must be a positive"),
        ({"breakpoints": [np.nan]}, "breakpoints must be a list of finite numbers"),
        ({"tol": 2}, "tol is relative"),
        ({"initial": lambda x: np.log(x[0] - 0.5)}, "initial is NaN"),
        ({"initial": np.zeros(5)}, "initial has shape"),
    ],
)
def test_bad_arguments_are_refused_at_the_call(options, message):
    with pytest.raises(ValueError, match=message):
        rf.evolve(SQUARE, rf.Problem(), **{"initial": 0.0, "times": [1.0]} | options)


def test_a_run_warns_once_of_a_stabilisation_that_conducts():
    flat, heated = rf.rectangle((1, 0.01), (6, 6), "triangle"), rf.Problem(source=1.0)
    with pytest.warns(UserWarning, match="conducts where the material should") as caught:
        list(rf.evolve(flat, heated, 0.0, [1.0, 2.0], rf.RFEM(0, 1, penalty=1e4), step=1.0))
    assert len(caught) == 1

import numpy as np
import pytest
from scipy.optimize import brentq

import rfem_fast as rf
from rfem_fast.drivers.nonlinear import continuation
from tests.support import REGIONS, THREE_METHODS, sines, sines_gradient, unstructured

SIGMA, SQUARE = 5.67e-8, rf.unit_square(8)


def conductivity(x, u):
    return 1 + u**2


def made_source(x):
    u = sines(x)
    return len(x) * np.pi**2 * u * (1 + u**2) - 2 * u * (sines_gradient(x) ** 2).sum(axis=0)


@pytest.mark.parametrize(
    ("family", "method", "order"),
    [
        *((family, None, 2) for family in REGIONS),
        ("triangles", rf.RFEM(2, 2, robust=True), 3),
        ("quadrilaterals", rf.FEM(2), 3),
        ("triangles", rf.InteriorPenalty(), 2),
    ],
    ids=str,
)
def test_the_order_holds(family, method, order):
    problem = rf.Problem(conductivity, made_source)
    solutions = [rf.solve(REGIONS[family](n), problem, method, solver="cg") for n in (8, 16)]
    coarse, fine = (solution.recovered.l2_error(sines) for solution in solutions)
    assert np.log2(coarse / fine) > order - 0.35
    assert fine < {2: 0.04, 3: 1e-4}[order]
    assert solutions[1].info.nonlinear_iterations <= 12


@pytest.mark.parametrize("method", THREE_METHODS)
@pytest.mark.parametrize("velocity", [None, lambda x, u: [u, 1 + 0 * u]], ids=["still", "flowing"])
def test_the_answer_solves_the_problem_frozen_at_it(method, velocity):
    def stated(bind):
        return rf.Problem(
            bind(lambda x, u: np.multiply.outer([1, 2], 1 + u**2)),
            {"core": bind(lambda x, u: 9 - u**3), "shell": 1.0},
            velocity and bind(velocity),
            dirichlet={"left": bind(lambda x, u: 1 + u / 3)},
            robin={"top": rf.cooling(bind(lambda x, u: 1 + u**2), -1.0)},
            point_sources={(0.7, 0.4): bind(lambda x, u: 1 - u)},
            convection="advective",
        )

    mesh, method = REGIONS["triangles"](8), method or rf.RFEM(robust=True)
    found = rf.solve(mesh, stated(lambda function: function), method, tol=1e-10)
    u, nudge = found.recovered, np.array([[1e-11], [2e-11]])
    frozen = rf.solve(mesh, stated(lambda f: lambda x: f(x, u(x + nudge * (1 - 2 * x)))), method)
    # dG has two values on a facet, and in a flow R-FEM's anchors follow Newton's slope.
    exact = isinstance(method, rf.FEM) or (isinstance(method, rf.RFEM) and velocity is None)
    assert frozen.recovered.values == pytest.approx(u.values, abs=1e-7 if exact else 3e-3)


@pytest.mark.parametrize("method", THREE_METHODS)
def test_radiation_alone_holds_a_body(method):
    films = {"top": rf.cooling(lambda x, u: SIGMA * (u**2 + 300**2) * (u + 300), 300.0)}
    fluxes = {"top": lambda x, u: SIGMA * (300**4 - u**4)}
    for data in ({"robin": films}, {"neumann": fluxes}):
        solution = rf.solve(SQUARE, rf.Problem(10.0, 1e5, dirichlet={}, **data), method)
        assert solution.recovered.mean(boundary="top") == pytest.approx(
            (1e5 / SIGMA + 300**4) ** 0.25
        )
        assert solution.flux("top") == pytest.approx(-1e5)
        assert solution.info.nonlinear_iterations <= 8


def test_a_conductivity_that_spans_decades_on_flat_cells():
    """Kirchhoff's transform makes it linear."""
    problem = rf.Problem(lambda x, u: np.exp(6 * u), dirichlet={"bottom": 0.0, "top": 1.0})
    solution = rf.solve(rf.rectangle((1.0, 1e-2), (4, 64)), problem)
    assert solution.flux("top") == pytest.approx(100 * (np.exp(6) - 1) / 6, rel=2e-3)


def test_an_unconfined_aquifer_follows_dupuit():
    problem = rf.Problem(lambda x, u: 1e-4 * u, 1e-3, dirichlet={"left": 10.0, "right": 2.0})
    assert rf.solve(SQUARE, problem, rf.FEM(2)).flux("left") == pytest.approx(48e-4 - 5e-4)


def test_an_offset_changes_nothing():
    low, high = (
        rf.solve(SQUARE, rf.Problem(lambda x, u, c=c: 1 + (u - c) ** 2, 10.0, dirichlet=c))
        for c in (0.0, 1e6)
    )
    assert high.recovered.values - 1e6 == pytest.approx(low.recovered.values, abs=1e-6)


@pytest.mark.parametrize("method", THREE_METHODS)
def test_bratus_problem_has_a_solution_only_below_its_limit(method, monkeypatch):
    monkeypatch.setattr(continuation, "_FIRST_PASSES", 20)
    monkeypatch.setattr(continuation, "_MOST_PASSES", 60)

    def peak(factor):
        problem = rf.Problem(
            source=lambda x, u: factor * np.exp(u), dirichlet={"left": 0, "right": 0}
        )
        return rf.solve(rf.rectangle((1, 0.1), (32, 1)), problem, method).recovered.max()

    theta = brentq(lambda theta: theta - 6**0.5 * np.cosh(theta / 4), 0, 4.7)
    assert peak(3.0) == pytest.approx(2 * np.log(np.cosh(theta / 4)), rel=3e-3)
    with pytest.raises(rf.ConvergenceError, match=r"nonlinear iteration.*may have no solution"):
        peak(5.0)


@pytest.mark.parametrize("method", THREE_METHODS)
@pytest.mark.parametrize(
    ("sink", "taken_up"),
    [
        (lambda u: u / (0.1 + u), 1 - 0.1 * np.log(11)),
        (lambda u: u / (1e-4 + u), 1 - 1e-4 * np.log(10001)),
        (lambda u: np.clip(u / 1e-3, 0, 1), 1 - 5e-4),
    ],
    ids=["saturating", "steeply", "at a constant rate"],
)
def test_uptake_finds_the_root_that_is_not_negative(sink, taken_up, method):
    """The first integral gives the flux from that of the sink between 0 and 1."""
    problem = rf.Problem(source=lambda x, u: -50 * sink(u), dirichlet={"left": 1.0})
    found = rf.solve(rf.rectangle((1, 0.1), (100, 2)), problem, method, solver="cg")
    assert found.flux("left") == pytest.approx(np.sqrt(taken_up), rel=5e-3)
    assert found.recovered.min() > -1e-3
    assert found.info.nonlinear_iterations < 40


def peak(solution):
    return solution.recovered.max()


ENDS = {"left": 1.0, "right": 0.0}


@pytest.mark.parametrize(
    ("method", "solver"), [(None, "auto"), (rf.FEM(), "direct"), (rf.FEM(2), "auto")], ids=str
)
@pytest.mark.parametrize(
    ("data", "quantity", "exact", "passes"),
    [
        (
            {"diffusion": lambda x, u: np.exp(6 * u), "dirichlet": ENDS},
            lambda it: it.flux("left"),
            np.expm1(6) / 60,
            13,
        ),
        (
            {"source": lambda x, u: 3.5 * np.exp(u), "dirichlet": dict.fromkeys(ENDS, 0)},
            peak,
            1.0852,
            11,
        ),
        (
            {
                "diffusion": 0.05,
                "velocity": lambda x, u: [u, 0 * u],
                "dirichlet": ENDS,
                "convection": "advective",
            },
            lambda it: it.flux("right"),
            -0.05,
            9,
        ),
        (
            {
                "diffusion": 0.05,
                "velocity": lambda x, u: [u / 2, 0 * u],
                "dirichlet": ENDS,
                "convection": "conservative",
            },
            lambda it: it.flux("right"),
            -0.05,
            9,
        ),
        (
            {"dirichlet": {"left": 0}, "point_sources": {(0.5, 0.05): lambda x, u: 1e6 * (2 - u)}},
            peak,
            2,
            4,
        ),
    ],
    ids=["diffusion", "near a fold", "Burgers", "conservative", "well"],
)
def test_newtons_method_takes_few_passes(data, quantity, exact, passes, method, solver):
    found = rf.solve(rf.rectangle((1, 0.1), (100, 2)), rf.Problem(**data), method, solver=solver)
    assert quantity(found) == pytest.approx(exact, rel=3e-3)
    assert found.info.nonlinear_iterations <= passes


def test_pseudo_time_takes_over_when_newtons_method_stalls(monkeypatch):
    monkeypatch.setattr(continuation, "_FIRST_PASSES", 2)
    for data in ({"dirichlet": 0.0}, {"mean": 1.0, "capacity": 0.0}):
        problem = rf.Problem(conductivity, lambda x: 40 * np.cos(np.pi * x[0]), **data)
        found = rf.solve(SQUARE, problem, rf.FEM())
        with monkeypatch.context() as usual:
            usual.setattr(continuation, "_FIRST_PASSES", 100)
            expected = rf.solve(SQUARE, problem, rf.FEM())
        assert found.recovered.values == pytest.approx(expected.recovered.values, abs=1e-6)
        assert found.info.nonlinear_iterations > expected.info.nonlinear_iterations


def test_with_no_start_the_root_is_a_stable_one():
    logistic = rf.Problem(0.01, lambda x, u: u * (1 - u), dirichlet=0.01)
    found = rf.solve(SQUARE, logistic, rf.FEM()).recovered
    assert 0 < found.min() < 0.9 < found.max()


def test_the_start_picks_the_solution():
    problem = rf.Problem(source=lambda x, u: u - u**3, dirichlet={})
    found = [rf.solve(SQUARE, problem, rf.FEM(), initial=u).recovered.mean() for u in (-3.0, 2.0)]
    assert found == pytest.approx([-1, 1])
    fading = rf.solve(SQUARE, rf.Problem(conductivity, lambda x, u: -(u**3)), rf.FEM(), initial=1.0)
    assert np.abs(fading.recovered.values).max() < 1e-12


@pytest.mark.parametrize("solver", ["cg", "direct"])
def test_the_stabilisation_ends_with_the_diffusion_of_the_solution(solver):
    """This diffusion saturates, so that passes stand still while S is that of an early one."""

    def solved(diffusion):
        by_material = {lambda x: np.abs(x[0] - 0.5) > 0.25: diffusion(5e-4)}
        by_material[lambda x: np.abs(x[0] - 0.5) <= 0.25] = diffusion(1.0)
        problem = rf.Problem(by_material, dirichlet={"left": 0.0}, neumann={"right": 1.0})
        return rf.solve(unstructured(8), problem, solver=solver)

    found = solved(lambda size: lambda x, u: size * (2 + np.tanh(u)))
    again = solved(lambda size: lambda x: size * (2 + np.tanh(found.recovered(x))))
    assert found.recovered.values == pytest.approx(again.recovered.values, rel=1e-6)
    assert found.info.nonlinear_iterations < 10


def test_a_fixed_mean_and_adaptation():
    floating = rf.Problem(conductivity, lambda x: 20 * np.cos(np.pi * x[0]), mean=1.0)
    assert rf.solve(SQUARE, floating).recovered.mean() == pytest.approx(1)
    first, *_, last = rf.adapt(rf.l_shape(2), rf.Problem(conductivity, 9.0), max_cells=400)
    assert last.info.estimate < first.info.estimate / 2


def test_parameters_with_defaults_are_the_users_own():
    own = rf.solve(SQUARE, rf.Problem(source=lambda x, t=2.0, u=3.0: t * u), rf.FEM())
    assert (own.flux(), own.info.nonlinear_iterations) == pytest.approx((-6, 0))


def test_what_is_refused():
    with pytest.raises(ValueError, match="no single linear system"):
        rf.assemble(SQUARE, rf.Problem(conductivity))
    with pytest.raises(ValueError, match="cannot take t or u"):
        rf.assemble(SQUARE, rf.Problem()).solve(conductivity)
    with pytest.raises(ValueError, match=r"diffusion must be.*starts at u = 0"):
        rf.solve(SQUARE, rf.Problem(lambda x, u: u, 1.0))
    with pytest.raises(ValueError, match="initial gives u"):
        rf.solve(SQUARE, rf.Problem(conductivity), initial=conductivity)

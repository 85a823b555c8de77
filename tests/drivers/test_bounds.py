"""The bounded recovery: which bounds the data give, and what keeping them does."""

import dataclasses
import pickle

import meshio
import numpy as np
import pytest

import rfem_fast as rf
from tests.hard_cases import mapped
from tests.support import FAMILIES, rotation, sines, unstructured, vortex

FRONT = rf.Problem(
    1e-6, velocity=(0.8, 0.6), dirichlet={"left": lambda x: 1.0 * (x[1] > 0.3), "bottom": 0.0}
)
UNIT = (0.0, 1.0)


def span(solution):
    return solution.recovered.min(), solution.recovered.max()


@pytest.mark.parametrize("family", ["unstructured", "quadrilaterals", "voronoi", "tetrahedra"])
def test_a_front_keeps_its_bounds_its_integral_and_its_fluxes(family):
    mesh = FAMILIES[family](8 if family == "tetrahedra" else 32)
    velocity = (0.8, 0.6, 0.0)[: mesh.dimension]
    system = rf.assemble(mesh, dataclasses.replace(FRONT, velocity=velocity))
    kept, free = (system.solve(solver="gmres", bounds=bounds) for bounds in ("auto", False))
    assert (span(kept), kept.info.bounds, free.info.bounds) == (UNIT, UNIT, None)
    assert (overshoot := max(-span(free)[0], span(free)[1] - 1)) > 0.02
    assert kept.recovered.integral() == pytest.approx(free.recovered.integral(), rel=1e-12)
    assert np.abs((kept.recovered - free.recovered).values).max() <= overshoot * (1 + 1e-9)
    assert (kept.advected("right"), kept.flux()) == (free.advected("right"), free.flux())
    misses = [
        it.recovered.l2_error(lambda x: 1.0 * (x[1] > 0.3 + 0.75 * x[0])) for it in (kept, free)
    ]
    assert misses[0] < 1.05 * misses[1]


@pytest.mark.parametrize(
    "problem",
    [
        rf.Problem(
            1e-6, reaction=200.0, velocity=(1.0, 0.5), dirichlet={"left": 1.0, "bottom": 0.0}
        ),
        rf.Problem(1e-6, source=1.0, reaction=1.0),
    ],
    ids=["fast decay", "reaction layer"],
)
def test_layers_that_the_mesh_misses(problem):
    solution = rf.solve(unstructured(32), problem, tol=1e-11)
    assert span(solution) == solution.info.bounds == UNIT
    stored = solution.broken if problem.velocity else solution.recovered
    made = problem.source - problem.reaction * stored.integral()
    assert solution.advected() - solution.flux() == pytest.approx(made, abs=1e-9)


def test_fire_on_concrete():
    wall = rf.Problem(1.5, capacity=2.2e6, dirichlet={"left": 1000.0})
    mesh, times = rf.rectangle((0.2, 0.2), (10, 10), "triangle"), [0, 1, 10, 60, 600]
    for solution in rf.evolve(mesh, wall, 20.0, times):
        assert solution.info.bounds == (20, 1000)
        assert span(solution) == ((20, 1000) if solution.time else pytest.approx((20, 20)))
    assert next(rf.evolve(mesh, wall, 20.0, [1], bounds=False)).recovered.min() < -100


def test_a_quenched_wall_takes_nothing_from_a_warm_spot_far_away():
    def initial(x):
        return 20 + 500 * np.exp(-((x[0] - 0.7) ** 2 + (x[1] - 0.5) ** 2) / 0.01)

    wall = rf.Problem(dirichlet={"left": 1000.0})
    kept, free = (
        next(rf.evolve(unstructured(32), wall, initial, [1e-6], step=1e-6, bounds=bounds)).recovered
        for bounds in (True, False)
    )
    assert free.min() < -100
    assert kept([0.7, 0.5]) == pytest.approx(free([0.7, 0.5]), abs=0.5)


def test_each_body_keeps_its_heat_whatever_its_capacity():
    square = unstructured(12)
    cells = np.vstack([square.cells, square.cells + len(square.points)])
    mesh = rf.Mesh(np.vstack([square.points, square.points + np.array([0, 2])]), cells)
    capacities = {lambda x: x[1] % 2 < 0.4: 1e3, lambda x: x[1] % 2 >= 0.4: 1.0}
    heated = rf.Problem(
        1e-3, dirichlet={}, neumann={lambda x: x[0] == 0: lambda x: 1 + x[1]}, capacity=capacities
    )
    kept, free = (
        next(rf.evolve(mesh, heated, 0.0, [0.01], step=0.01, bounds=it)) for it in (True, False)
    )
    assert free.recovered.min() < 0 == kept.recovered.min()
    for body in (0, 1):
        parts = {
            lambda x, b=body, p=where: p(x) & (x[1] // 2 == b): m for where, m in capacities.items()
        }
        heats = [
            sum(m * it.recovered.integral(part) for part, m in parts.items()) for it in (kept, free)
        ]
        assert heats[0] == pytest.approx(heats[1], rel=1e-10)


def test_periodic_sides_stay_alike():
    problem = rf.Problem(0.0, velocity=(1, 0), dirichlet={}, periodic=[("left", "right")])
    mesh = rf.unit_square(16, "triangle")
    [last] = rf.evolve(mesh, problem, lambda x: 1.0 * (abs(x[0] - 0.5) < 0.25), [0.25], step=0.01)
    y = np.linspace(0, 1, 17)
    assert last.recovered([0 * y, y]) == pytest.approx(last.recovered([0 * y + 1, y]), abs=1e-14)
    assert span(last) == UNIT
    assert last.recovered.integral() == pytest.approx(0.5, abs=1e-7)


def drawn(seed):
    """A mesh that is stretched, turned and moved, a flow without divergence, and rough data."""
    generator = np.random.default_rng(seed)
    family = list(FAMILIES)[seed % len(FAMILIES)]
    plain = FAMILIES[family](4 if family in ("tetrahedra", "hexahedra", "polyhedra") else 10)
    d, size = plain.dimension, 10 ** generator.uniform(-3, 3)
    matrix = size * 10 ** generator.uniform(0, 1.5, d)[:, None] * rotation(d, seed)
    shift = size * generator.uniform(-100, 100, d)
    mesh = mapped(plain, lambda points: points @ matrix + shift)
    drift, swirl = generator.normal(size=d), generator.choice([0, 1, 5])

    def unit(x):
        return np.linalg.solve(matrix.T, x - shift[:, None])

    def velocity(x):
        y = unit(x) - 0.5
        return matrix.T @ (drift[:, None] + swirl * np.array([-y[1], y[0], 0 * y[0]][:d]))

    low, rise = generator.choice([0, 300, -1e5]), 10 ** generator.uniform(-2, 3)
    normal, reaction = generator.normal(size=d), generator.choice([0, 0, 1, 100])

    def rough(x):
        return low + rise * (normal @ (unit(x) - 0.5) > 0)

    held = dict.fromkeys([it for it in mesh.boundaries if it != "top"], rough)
    film = {"top": rf.cooling(size * generator.choice([0.01, 10]), low + rise / 2)}
    diffusion = size**2 * 10 ** generator.uniform(-8, 0)
    problem = rf.Problem(diffusion, reaction * (low + rise), velocity, reaction, held, robin=film)
    return mesh, problem, (low, low + rise), rough


@pytest.mark.parametrize("seed", range(40))
def test_drawn_problems_keep_their_bounds_and_their_balance(seed):
    mesh, problem, (low, high), rough = drawn(seed)
    solution = rf.solve(mesh, problem, solver="gmres", tol=1e-11)
    [later] = rf.evolve(mesh, problem, rough, [0.1], step=0.05, solver="gmres")
    points = np.einsum(
        "nk,nkd->dn",
        np.full(mesh.fine.cells.shape, 1 / mesh.fine.cells.shape[1]),
        mesh.fine.points[mesh.fine.cells],
    )
    for found in (solution, later):
        least, greatest = found.info.bounds
        slack = 1e-14 * max(abs(low), abs(high))
        assert low - slack <= least <= greatest <= high + slack
        for values in (found.recovered.values, found.recovered(points)):
            assert least <= values.min() <= values.max() <= greatest
    made = problem.reaction * (high - solution.broken).integral()
    scale = sum(abs(solution.advected(it)) + abs(solution.flux(it)) for it in mesh.boundaries)
    assert solution.advected() - solution.flux() == pytest.approx(made, abs=1e-8 * scale)


@pytest.mark.parametrize("family", ["unstructured", "quadrilaterals"])
def test_a_smooth_solution_that_touches_its_bounds_loses_no_order(family):
    def exact(x):
        return np.sin(7 * (x[1] - 0.4 * x[0]))

    problem = rf.Problem(0.0, velocity=(1, 0.4), dirichlet={"left": exact, "bottom": exact})
    systems = [rf.assemble(FAMILIES[family](n), problem) for n in (16, 64)]
    coarse, fine = (system.solve(solver="gmres").recovered.l2_error(exact) for system in systems)
    free = systems[1].solve(solver="gmres", bounds=False).recovered
    assert free.max() > 1
    assert np.log2(coarse / fine) / 2 > 1.9
    assert fine < 1.25 * free.l2_error(exact)


@pytest.mark.parametrize(
    ("data", "expected"),
    [
        ({}, (1, 2)),
        ({"source": 1.0}, (1, None)),
        ({"source": lambda x: -sines(x)}, (None, 2)),
        ({"source": lambda x: x[0] - 0.5}, None),
        ({"reaction": 2.0}, (0, 2)),
        ({"reaction": 2.0, "source": 6.0}, (1, 3)),
        ({"reaction": lambda x: 1 + x[0], "source": lambda x: 5 + 5 * x[0]}, (1, 5)),
        ({"reaction": lambda x: 1.0 * (x[0] > 0.5), "source": 1.5}, (1, None)),
        ({"robin": {"top": rf.cooling(3.0, 7.0)}}, (1, 7)),
        ({"neumann": {"top": -1.0}}, (None, 2)),
        ({"point_sources": {(0.5, 0.5): 1.0}}, (1, None)),
        ({"velocity": (0, 2), "total_flux": {"bottom": 8.0}}, (1, 4)),
        ({"velocity": (0, 2), "total_flux": {"top": 0.0, "bottom": 0.0}}, (0, None)),
        ({"velocity": (0, 2), "total_flux": {"top": 0.0}}, None),
        ({"velocity": vortex, "convection": "conservative"}, (1, 2)),
        ({"diffusion": lambda x, u: u}, (1, 2)),
        ({"source": lambda x, u: -u / (0.1 + u)}, (0, 2)),
        ({"source": lambda x, u: np.exp(u) / 10}, (1, None)),
        ({"robin": {"top": rf.cooling(lambda x, u: u**2, 3.0)}}, (1, 3)),
    ],
)
def test_the_bounds_that_the_data_give(data, expected):
    problem = rf.Problem(dirichlet={"left": 1.0, "right": 2.0}, **data)
    found = rf.solve(unstructured(8), problem).info.bounds
    assert found == (expected and pytest.approx(expected))
    least, greatest = span(rf.solve(unstructured(8), problem, rf.FEM(3)))
    low, high = found or (None, None)
    assert (low is None or low < least + 1e-6) and (high is None or greatest < high + 1e-6)  # noqa: PT018


def test_bounds_cover_all_times_so_far_and_a_new_source():
    problem = rf.Problem(
        source=lambda x, t: -1.0 * (2 < t < 3), dirichlet=lambda x, t: t * (2 - t) * (t < 2)
    )
    run = rf.evolve(unstructured(4), problem, 0.0, [0.5, 2, 4], step=0.25)
    assert [solution.info.bounds for solution in run] == [(0, 0.75), (0, 1), (None, 1)]
    system = pickle.loads(pickle.dumps(rf.assemble(unstructured(4), rf.Problem(source=1.0))))
    assert [system.solve(it).info.bounds for it in (None, lambda x: -x[0])] == [
        (0, None),
        (None, 0),
    ]


def test_a_steady_state_that_only_its_start_leads_to():
    logistic = rf.Problem(0.01, lambda x, u: u * (1 - u))
    assert rf.solve(unstructured(16), logistic, initial=0.8).recovered.max() > 0.9


def test_data_see_the_bounded_field():
    seen = []

    def conductivity(x, u):
        seen.extend([u.min(), u.max()])
        return 1 + np.sqrt(u - 20) / 10

    def source(x, u):
        seen.extend([u.min(), u.max()])
        return np.sqrt((1000 - u) * (u - 20))

    wall = rf.Problem(conductivity, source, capacity=2.2e6, dirichlet={"left": 1000.0})
    mesh = rf.rectangle((0.2, 0.2), (10, 10), "triangle")
    [last] = rf.evolve(mesh, wall, 20.0, [10], step=2.0)
    assert (min(seen), max(seen)) == span(last) == (20, 1000)
    with pytest.raises((ValueError, rf.ConvergenceError), match="NaN"):
        list(rf.evolve(mesh, wall, 20.0, [10], step=2.0, bounds=False))


@pytest.mark.parametrize(("initial", "held"), [(1.0, 0.0), (0.0, 0.0)])
def test_slopes_are_taken_within_the_bounds(initial, held):
    problem = rf.Problem(source=lambda x, u: -(u**1.5) * (1 - u) ** 1.5, dirichlet={"left": held})
    [last] = rf.evolve(unstructured(6), problem, initial, [0.01], step=0.005)
    assert last.info.bounds == (0, initial)


def test_files_and_plots_keep_the_bounds(tmp_path):
    solution = rf.solve(FAMILIES["quadrilaterals"](12), FRONT)
    solution.save(tmp_path / "u.vtu")
    for values in (
        meshio.read(tmp_path / "u.vtu").point_data["recovered"],
        solution.plot().collections[0].get_array(),
    ):
        assert (values.min(), values.max()) == UNIT
    assert "within the bounds 0 and 1" in str(solution)


def test_named_methods_and_own_bounds():
    mesh, named = unstructured(16), rf.RFEM(1, 1, load="broken", robust=True)
    assert rf.solve(mesh, FRONT, named).recovered.max() > 1.02
    assert span(rf.solve(mesh, FRONT, named, bounds=True)) == UNIT
    half = rf.solve(mesh, FRONT, bounds=(0, None))
    assert (half.info.bounds, half.recovered.min()) == ((0, None), 0)
    assert half.recovered.max() > 1.02
    layer = rf.solve(mesh, rf.Problem(1e-6, 1.0, reaction=1.0), rf.FEM(), bounds=True)
    assert span(layer) == (layer.broken.min(), layer.broken.max()) == UNIT
    # A faint source hides the upper bound from the data, but not from the user.
    faint = rf.Problem(1e-6, 1e-9, FRONT.velocity, dirichlet=FRONT.dirichlet)
    assert span(rf.solve(unstructured(96), faint, bounds=UNIT)) == UNIT


@pytest.mark.parametrize(
    ("problem", "method", "bounds", "message"),
    [
        (FRONT, None, (0, 0.5), "contradict the Dirichlet data, which reach from 0 to 1"),
        (rf.Problem(source=1.0), None, (0, 0.05), r"contradict the data, whose solution is 0\.07"),
        (rf.Problem(source=2.0, reaction=1.0, dirichlet={}), None, UNIT, "whose solution is 2"),
        (FRONT, None, (1, 0), "lies above"),
        (FRONT, None, (0, np.nan), "upper bound must be a finite number"),
        (FRONT, None, "on", "bounds must be"),
        (FRONT, None, (0, 1, 2), "bounds must be"),
        (FRONT, rf.InteriorPenalty(), True, "cannot be kept"),
        (FRONT, rf.RFEM(1, 2), UNIT, "cannot be kept"),
        (FRONT, rf.RFEM(1, 1, recovery="crouzeix-raviart"), True, "cannot be kept"),
        (rf.Plate(), None, True, "not to Plate"),
    ],
)
def test_bounds_that_cannot_be_kept(problem, method, bounds, message):
    with pytest.raises(ValueError, match=message):
        rf.solve(unstructured(8), problem, method, bounds=bounds)


def test_bounds_that_contradict_the_initial_data():
    with pytest.raises(ValueError, match="Dirichlet and initial data"):
        rf.evolve(unstructured(4), rf.Problem(), 2.0, [1.0], bounds=UNIT)

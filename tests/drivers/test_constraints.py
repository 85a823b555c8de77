"""Dirichlet data inside, periodic sides, a fixed mean, point sources and rings."""

import numpy as np
import pytest
from numpy import cos, pi, sin

import rfem_fast as rf
from examples.verification.grids import grid
from tests.hard_cases import mapped
from tests.support import DATA, REGIONS, THREE_METHODS, rotation, unstructured, vortex

ACROSS, SIDES = [("left", "right")], ("left", "right", "bottom", "top")
QUADRATIC = rf.RFEM(1, 2, robust=True)


def wave(x):
    return cos(2 * pi * x[0] + 0.3) * cos(pi * x[1])


def bump(x):
    return cos(pi * x[0]) * cos(pi * x[1])


def smooth(x):
    return sin(2 * x[1]) * np.exp(x[0])


def kinked(x):
    return smooth(x) + np.abs(x[0] - 0.5)


def ring(x):
    return cos(x[1]) * (1 + x[0] ** 2) + x[0] ** 4


SMOOTH_TOTAL = 1.5 * (np.e - 1) * (1 - cos(2))
# The problem, its solution, and the integral of its source.
CASES = {
    "periodic": (
        rf.Problem(source=lambda x: 5 * pi**2 * wave(x), dirichlet={"top": wave}, periodic=ACROSS),
        wave,
        0.0,
    ),
    "mean": (rf.Problem(source=lambda x: 2 * pi**2 * bump(x), mean=3.0), lambda x: bump(x) + 3, 0),
    "facets": (
        rf.Problem(
            source=lambda x: 3 * smooth(x), dirichlet=dict.fromkeys([*SIDES, "middle"], kinked)
        ),
        kinked,
        SMOOTH_TOTAL,
    ),
    "subdomain": (
        rf.Problem(
            source=lambda x: 3 * smooth(x), dirichlet=dict.fromkeys([*SIDES, "core"], smooth)
        ),
        smooth,
        SMOOTH_TOTAL,
    ),
    "ring": (
        rf.Problem(
            source=lambda x: cos(x[1]) * (x[0] ** 2 - 3) - 16 * x[0] ** 2,
            dirichlet=ring,
            axisymmetric=True,
        ),
        ring,
        -2 * pi * (1.25 * sin(1) + 4),
    ),
}
ORDERS = [
    *((family, None, 2) for family in REGIONS),
    ("triangles", rf.FEM(2), 3),
    ("triangles", rf.RFEM(2, 2, robust=True), 3),
    ("triangles", rf.RFEM(0, 1, robust=True, stabilisation="volume"), 2),
    ("triangles", rf.RFEM(0, 1, robust=True, recovery="clement"), 2),
    ("triangles", rf.RFEM(1, 1, robust=True, recovery="crouzeix-raviart"), 2),
    ("triangles", rf.InteriorPenalty(2), 3),
    ("quadrilaterals", rf.RFEM(2, 2, robust=True), 3),
    ("polygons", rf.InteriorPenalty(1), 2),
]


@pytest.mark.parametrize(("family", "method", "order"), ORDERS, ids=str)
def test_each_constraint_keeps_the_order_and_the_balance(family, method, order):
    meshes = [REGIONS[family](n) for n in (8, 16)]
    for name, (problem, exact, total) in CASES.items():
        if problem.axisymmetric and meshes[0].dimension == 3:
            continue
        coarse, fine = (rf.solve(mesh, problem, method, solver="cg") for mesh in meshes)
        error = fine.recovered.l2_error(exact)
        assert np.log2(coarse.recovered.l2_error(exact) / error) > order - 0.35, name
        assert error < {2: 0.05, 3: 3e-4}[order], name
        assert fine.flux() == pytest.approx(-total, abs=1e-6), name


@pytest.mark.parametrize("method", [None, rf.FEM(), QUADRATIC], ids=str)
def test_constraints_cost_few_more_iterations(method):
    mesh = REGIONS["triangles"](32)
    plain = rf.solve(mesh, rf.Problem(source=wave), method, solver="cg").info.iterations
    problems = [case[0] for case in CASES.values()]
    problems.append(rf.Problem(source=1.0, dirichlet={"centre": 0.0}))
    problems.append(rf.Problem(source=wave, periodic=[*ACROSS, ("top", "bottom")], mean=0.0))
    counts = [rf.solve(mesh, it, method, solver="cg").info.iterations for it in problems]
    assert max(counts) <= 1.5 * plain


@pytest.mark.parametrize("family", ["triangles", "polygons", "tetrahedra"])
@pytest.mark.parametrize("method", THREE_METHODS)
def test_a_held_point_takes_its_value_and_all_the_load(family, method):
    solution = rf.solve(
        REGIONS[family](8), rf.Problem(source=2.0, dirichlet={"centre": 5.0}), method
    )
    assert solution.recovered(np.full(solution.mesh.dimension, 0.5)) == pytest.approx(5, abs=1e-6)
    assert solution.flux("centre") == pytest.approx(-2, rel=1e-7)


@pytest.mark.parametrize("degree", [1, 3])
def test_equal_degrees_have_a_regular_matrix_with_data_inside(degree):
    problem = rf.Problem(source=1.0, dirichlet={"core": smooth, "origin": 1.0})
    mesh, method = REGIONS["triangles"](4), rf.RFEM(degree, degree, robust=True)
    found = rf.solve(mesh, problem, method, solver="direct")
    expected = rf.solve(mesh, problem, rf.FEM(degree))
    assert found.broken.values == pytest.approx(expected.recovered(found.broken.nodes.T), abs=1e-7)


@pytest.mark.parametrize("method", THREE_METHODS)
def test_an_electrode_between_two_plates(method):
    problem = rf.Problem(3.0, dirichlet={"left": 0.0, "middle": 2.0, "right": 1.0})
    solution = rf.solve(REGIONS["quadrilaterals"](4), problem, method)
    assert [solution.flux(it) for it in problem.dirichlet] == pytest.approx([-12, 18, -6])


@pytest.mark.parametrize("method", [None, rf.InteriorPenalty()], ids=str)
def test_a_flow_carries_off_the_data_of_a_subdomain(method):
    problem = rf.Problem(0.0, velocity=(1.0, 0.0), dirichlet={"left": 0.0, "core": 2.0})
    solution = rf.solve(REGIONS["triangles"](8), problem, method)
    fed = solution.flux("core") - solution.advected("core")
    assert (solution.advected("right"), fed) == pytest.approx((1, 1))
    assert solution.broken.min("core") == 2


@pytest.mark.parametrize("method", THREE_METHODS)
def test_a_point_source_gives_the_greens_function(method):
    """On the unit square, its sine series in y sums in closed form along x."""
    well, place, waves = (0.3137, 0.43), (0.75, 0.6), pi * np.arange(1, 30)
    along = np.sinh(waves * well[0]) * np.sinh(waves * (1 - place[0])) / (waves * np.sinh(waves))
    exact = 2 * (along * sin(waves * well[1]) * sin(waves * place[1])).sum()
    solution = rf.solve(unstructured(32), rf.Problem(point_sources={well: 3.0}), method)
    assert solution.recovered(place) == pytest.approx(3 * exact, rel=5e-3)
    assert solution.flux() == pytest.approx(-3)


def test_each_point_of_a_set_gets_the_strength():
    square = rf.unit_square(8)
    mesh = rf.Mesh(square.points, square.cells, point_sets={"wells": [20, 40, 42]})
    problem = rf.Problem(point_sources={"wells": lambda x: x[0], (0.5, 0.1): -1}, axisymmetric=True)
    expected = 1 - mesh.points[[20, 40, 42], 0].sum()
    assert rf.solve(mesh, problem, rf.FEM()).flux() == pytest.approx(expected)


@pytest.mark.parametrize("method", THREE_METHODS)
def test_a_thin_pipe_far_from_the_axis(method):
    mesh = grid([np.linspace(100, 100.01, 9), np.linspace(0, 3, 5)], "triangle")
    films = {"right": rf.cooling(500.0, 280.0)}
    solution = rf.solve(
        mesh, rf.Problem(2.0, dirichlet={"left": 400.0}, robin=films, axisymmetric=True), method
    )
    resistance = (np.log(1.0001) / 2 + 1 / (500 * 100.01)) / (2 * pi * 3)
    assert solution.flux("left") == pytest.approx(120 / resistance, rel=1e-3)
    assert solution.recovered.integral(boundary="left") == pytest.approx(400 * 2 * pi * 300)


@pytest.mark.parametrize("method", [*THREE_METHODS, rf.FEM(3)], ids=str)
def test_a_periodic_cell_is_a_piece_of_a_longer_one(method):
    """Turned, far from the origin, and with a flow."""
    turn, shift = rotation(2, 1), np.array([3e3, -1e3])

    def solution(cells):
        mesh = mapped(rf.rectangle((cells, 1), (6 * cells, 6)), lambda x: x @ turn.T + shift)
        data = {"dirichlet": {"top": 1.0}, "velocity": turn[:, 0], "periodic": ACROSS}
        problem = rf.Problem(source=lambda x: wave(turn.T @ (x - shift[:, None])) + 1, **data)
        return rf.solve(mesh, problem, method or rf.RFEM(robust=True, penalty=1e-3))

    one, two = solution(1), solution(2)
    x = one.recovered.nodes * 0.99 + 0.01 * one.recovered.nodes.mean(axis=0) + 1e-5
    assert two.recovered((x + turn[:, 0]).T) == pytest.approx(one.recovered(x.T), abs=1e-4)
    assert one.advected("left") == pytest.approx(-one.advected("right"))
    assert one.advected() - one.flux() == pytest.approx(1, abs=1e-5)


def test_the_flux_through_a_periodic_side():
    problem = rf.Problem(source=lambda x: sin(2 * pi * x[0]), periodic=ACROSS, mean=0.0)
    solution = rf.solve(rf.unit_square(16), problem)
    assert solution.flux("right") == pytest.approx(1 / (2 * pi), rel=0.02)
    assert solution.flux("left") == pytest.approx(-solution.flux("right"))


@pytest.mark.parametrize("angle", [pi / 5, pi / 2, pi, 1.5 * pi])
@pytest.mark.parametrize("make", [rf.unit_square, rf.unit_cube])
def test_sides_that_are_turned(angle, make):
    """u = r^m sin mθ vanishes on both cuts, so it comes out only if the cuts are joined."""
    waves = 2 * pi / angle

    def bend(x):
        radius, theta = 1 + x[:, 0] / 4, angle * x[:, 1]
        return np.column_stack([radius * cos(theta), radius * sin(theta), *x.T[2:]])

    def exact(x):
        return np.hypot(*x[:2]) ** waves * sin(waves * (np.arctan2(x[1], x[0]) % (2 * pi)))

    mesh = mapped(make(12, "triangle") if make is rf.unit_square else make(6), bend)
    problem = rf.Problem(dirichlet={"left": exact, "right": exact}, periodic=[("bottom", "top")])
    u = rf.solve(mesh, problem, rf.FEM(2)).recovered
    assert u.l2_error(exact) < 1e-2 * u.l2_error(0.0)


def test_the_pairs_of_a_gmsh_file():
    def exact(x):
        return x[0] ** 2 + x[2] ** 2 + ((x[0] + 1j * x[2]) ** 6).imag / 640

    mesh, walls = rf.read_mesh(DATA / "wedge.msh"), {"bore": exact, "outside": exact}
    problem = rf.Problem(source=-4.0, dirichlet=walls, periodic=True)
    errors = [
        rf.solve(it, problem, rf.FEM(2)).recovered.l2_error(exact) for it in (mesh, mesh.refined())
    ]
    assert errors[1] < min(errors[0] / 7, 1e-4)
    with pytest.warns(UserWarning, match=r"\$Periodic.*periodic=True"):
        rf.solve(mesh, rf.Problem(), rf.FEM())
    ignored = rf.solve(mesh, rf.Problem(source=-4.0, dirichlet=walls, periodic=False), rf.FEM(2))
    assert ignored.recovered.l2_error(exact) > 10 * errors[0]


@pytest.mark.parametrize("method", THREE_METHODS)
def test_each_floating_body_gets_the_mean(method):
    square = rf.unit_square(8)
    points = np.vstack([np.add(square.points, [2 * body, 0]) for body in range(3)])
    cells = np.vstack([square.cells + body * len(square.points) for body in range(3)])
    problem = rf.Problem(
        lambda x: np.where(x[0] % 2 < 0.5, 1e-3, 1e3),
        lambda x: cos(pi * x[0]) * (x[0] < 3.5),
        dirichlet={lambda x: x[0] == 5: 7.0},
        mean=1e4,
    )
    u = rf.solve(rf.Mesh(points, cells), problem, method, solver="cg").recovered
    means = [u.mean(lambda x, body=body: x[0] // 2 == body) for body in range(3)]
    assert means == pytest.approx([1e4, 1e4, 7], rel=1e-10)


PERIODIC_SQUARE = {"periodic": ACROSS, "dirichlet": {"top": 0}}


@pytest.mark.parametrize(
    ("mesh", "data", "message"),
    [
        (None, {"neumann": {"left": 2.0, "right": -1.5}, "mean": 0}, "the imbalance is 0.5,"),
        (None, {"source": 1.0, "velocity": vortex, "mean": 0}, "the imbalance is 1,"),
        (None, {"dirichlet": {}}, "not unique.*mean="),
        (None, {"mean": np.nan}, "mean must be a finite number"),
        (None, {"point_sources": {(0.5, 1.5): 1}}, r"\(0.5, 1.5\) lies outside the mesh"),
        (None, {"point_sources": {(0.5,): 1}}, "needs 2 finite coordinates"),
        (None, {"point_sources": {"well": 1}}, "unknown point set 'well'"),
        (None, {"point_sources": [(0.5, 0.5)]}, "must be a dict"),
        (None, {"dirichlet": {"cor": 1}}, "unknown boundary 'cor'.*'centre'.*'core'"),
        (None, {"dirichlet": 0, "robin": {"middle": (1, 1)}}, "can stand on an interface"),
        (None, {"periodic": ("left", "right")}, "list of pairs"),
        (None, {"periodic": True}, "which has none"),
        (None, {"periodic": ACROSS, "dirichlet": {"left": 0}}, "two conditions on one facet"),
        (None, {"capacity": -1.0}, "capacity must be non-negative"),
        (None, {"source": lambda x, t: t}, "only evolve gives"),
        (unstructured(6), PERIODIC_SQUARE, "'left' and 'right' do not match: the point at"),
        (rf.rectangle((1, 1), (2, 3)), {"periodic": [("left", "top")]}, "3 facets.*the other 2"),
        (rf.l_shape(2), {"axisymmetric": True}, r"must not be negative.*\(-1, "),
        (rf.unit_cube(2), {"axisymmetric": True}, "needs a 2D mesh"),
    ],
)
def test_bad_statements(mesh, data, message):
    with pytest.raises(ValueError, match=message):
        rf.solve(mesh or REGIONS["triangles"](4), rf.Problem(**data))


def test_a_mean_that_is_not_needed_warns():
    with pytest.warns(UserWarning, match="mean has no effect"):
        rf.solve(rf.unit_square(4), rf.Problem(dirichlet={"left": 1.0}, mean=0.0), rf.FEM())


def test_a_fixed_mean_forgives_only_a_slight_imbalance():
    def solved(leaving):
        problem = rf.Problem(neumann={"left": 1.0, "right": -leaving}, mean=0.0)
        return rf.solve(rf.unit_square(4), problem, rf.FEM()).recovered([0.0, 0.5])

    assert solved(0.999) == pytest.approx(0.5, abs=1e-3)
    with pytest.raises(ValueError, match="its loads do not balance"):
        solved(0.99)

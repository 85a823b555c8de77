"""Thermal strain, rollers, bonds, point loads, rings and boxes."""

import pickle

import numpy as np
import pytest

import rfem_fast as rf
from tests.assemblies.support import assembly, divided, halves, mapped, sector
from tests.meshes import ball_file, wall_layers_file
from tests.mixed.support import CONSERVING, vortex_errors, vortex_force
from tests.support import FAMILIES, rotation

FACES = ("a_right", "b_left")
PLANES = ["left", "bottom", "front"]


def inside(dimension, seed=0):
    return np.random.default_rng(seed).uniform(0.01, 0.99, (dimension, 30))


@pytest.mark.parametrize("ratio", [-0.5, 0.3, 0.4999])
@pytest.mark.parametrize("family", ["unstructured", "quadrilaterals", "tetrahedra", "hexahedra"])
def test_free_expansion_gives_no_stress(family, ratio):
    mesh = FAMILIES[family](3)
    dimension, x = mesh.dimension, inside(mesh.dimension)
    plane = {"plane": "stress"} if dimension == 2 else {}
    heated = {"expansion": 1e-5, "temperature": 80.0, "rollers": PLANES[:dimension], **plane}
    solution = rf.solve(mesh, rf.Elasticity(2e11, ratio, **heated), solver="gmres", tol=1e-11)
    assert solution.recovered(x) == pytest.approx(8e-4 * x, rel=1e-6)
    assert np.abs(solution.stress(x)).max() < 1e-6 * 2e11 * 8e-4
    assert np.abs(solution.reaction("left")).max() < 1e-6 * 2e11 * 8e-4


@pytest.mark.parametrize("method", [None, rf.RFEM(1, 2), CONSERVING])
def test_a_confined_body_is_squeezed(method):
    heated = rf.Elasticity(6.0, 0.2, expansion=0.1, temperature=2.0, rollers=lambda x: x[0] < 9)
    solution = rf.solve(rf.unit_square(3), heated, method)
    assert solution.stress([0.4, 0.3]) == pytest.approx(-2.0 * np.eye(2), abs=1e-6)
    assert solution.von_mises([0.4, 0.3]) == pytest.approx(0, abs=1e-6)
    assert solution.reaction("left") == pytest.approx([2.0, 0.0], abs=1e-6)


def test_a_computed_temperature_that_is_linear_only_bends():
    mesh = rf.unit_square(4, "triangle")
    mesh = rf.Mesh(mesh.points, mesh.cells, point_sets={"a": [0], "b": [4]})
    heat = rf.solve(mesh, rf.Problem(dirichlet=lambda x: 20 + 3 * x[1]), rf.FEM())
    held = {"a": 0.0, "b": (None, -1.5)}
    body = rf.Elasticity(
        1.0, 0.3, displacement=held, plane="stress", expansion=1.0, temperature=heat.recovered - 20
    )
    solution, (x, y) = pickle.loads(pickle.dumps(rf.solve(mesh, body))), inside(2)
    assert solution.recovered([x, y]) == pytest.approx(
        np.array([3 * x * y, 1.5 * (y * y - x * x)]), abs=1e-6
    )
    assert np.abs(solution.stress([x, y])).max() < 1e-6
    assert rf.estimate(solution).total < 1e-5


def test_the_pressure_jumps_with_the_thermal_strain():
    heated = {"expansion": {"a": 1.0, "b": 0.0}, "temperature": 1.0}
    body = rf.Elasticity(1.0, 0.25, rollers=["left", "bottom", "top"], **heated)
    solution = rf.solve(divided(rf.unit_square(4)), body)
    assert solution.stress([[0.49, 0.51], [0.3, 0.3]])[1, 1] == pytest.approx([-4 / 3, 0], abs=1e-6)


@pytest.mark.parametrize("method", [None, rf.RFEM(1, 2), CONSERVING])
@pytest.mark.parametrize("family", ["unstructured", "tetrahedra"])
def test_turning_a_model_with_rollers_changes_nothing(family, method):
    mesh = FAMILIES[family](4)
    dimension, x = mesh.dimension, inside(mesh.dimension)
    turn, force = rotation(dimension, 2), np.array([1.0, -2.0, 0.5][:dimension])
    data = {"rollers": PLANES[:dimension], "pressure": {"top": 0.7}}
    plain = rf.solve(mesh, rf.Elasticity(1.0, 0.3, force, **data), method, solver="gmres")
    moved = mapped(mesh, lambda it: it @ turn.T + 100)
    turned = rf.solve(moved, rf.Elasticity(1.0, 0.3, turn @ force, **data), method, solver="gmres")
    slack = 1e-6 if method is None else 1e-3  # Each component has its own weights in the solver.
    assert turned.recovered(turn @ x + 100) == pytest.approx(turn @ plain.recovered(x), abs=slack)
    assert turn.T @ turned.reaction("left") == pytest.approx(
        np.eye(dimension)[0] * -force[0], abs=1e-5
    )
    assert turn.T @ turned.reaction() == pytest.approx(0.7 * np.eye(dimension)[1] - force, abs=1e-5)
    if method is None:
        held = {
            name: [0.0 if it else None for it in row]
            for name, row in zip(PLANES, np.eye(dimension), strict=False)
        }
        by_axis = rf.solve(
            mesh, rf.Elasticity(1.0, 0.3, force, displacement=held, pressure={"top": 0.7})
        )
        assert plain.recovered(x) == pytest.approx(by_axis.recovered(x), abs=1e-6)
        assert rf.estimate(turned).total == pytest.approx(rf.estimate(by_axis).total, rel=1e-3)


def test_a_roller_guides_a_side_that_is_pushed_along_one_axis():
    """A block slides up a slope of 3 in 4, unstrained."""
    mesh = mapped(rf.unit_square(3), lambda x: x @ np.array([[0.8, 0.6], [-0.6, 0.8]]))
    block = rf.Elasticity(
        1.0, 0.3, (0.0, -4.0), displacement={"left": (0.4, None)}, rollers="bottom"
    )
    solution = rf.solve(mesh, block)
    assert solution.reaction("left") == pytest.approx([3.0, 0.0], abs=1e-6)
    assert solution.reaction("bottom") == pytest.approx([-3.0, 4.0], abs=1e-6)
    assert rf.assemble(mesh, block).solve(0.0).recovered([0.1, 0.7]) == pytest.approx([0.4, 0.3])


@pytest.mark.parametrize("dimension", [2, 3])
def test_a_ring_turns_freely_in_a_polygon_of_rollers(dimension):
    grid = rf.rectangle((1, 1), (2, 9)) if dimension == 2 else rf.box((1, 1, 1), (2, 9, 2))
    mesh = mapped(grid, sector(1, 2, 1.5))

    def turning(x):
        return np.array([-x[1], x[0], 0 * x[0]][:dimension])

    held = dict.fromkeys(["left", "bottom", "top"], turning)
    solution = rf.solve(mesh, rf.Elasticity(1.0, 0.3, displacement=held, rollers="right"))
    assert solution.recovered.l2_error(turning) < 1e-6


def test_modes_on_rollers_are_those_of_the_components():
    mesh, turn = rf.unit_square(3), rotation(2, 1)
    held = {"left": (0.0, None), "bottom": (None, 0.0)}
    expected = rf.eigenmodes(mesh, rf.Elasticity(1.0, 0.3, displacement=held), 30).values
    turned = mapped(mesh, lambda x: x @ turn)
    found = rf.eigenmodes(turned, rf.Elasticity(1.0, 0.3, rollers=list(held)), 30).values
    assert found == pytest.approx(expected, rel=1e-6)
    sliding = rf.eigenmodes(turned, rf.Elasticity(1.0, 0.3, rollers="left"), 2).values
    assert sliding[0] < 1e-8 < 0.1 < sliding[1]


@pytest.mark.parametrize("method", [rf.FEM(2), rf.RFEM(1, 2, robust=True), CONSERVING])
@pytest.mark.parametrize("family", ["unstructured", "tetrahedra"])
def test_a_bond_passes_any_linear_displacement(family, method):
    mesh = halves(family, 2, 3)
    slopes = np.random.default_rng(0).normal(size=(mesh.dimension,) * 2)
    heated = {"expansion": 0.5, "temperature": 1.0}
    body = rf.Elasticity(2.6, 0.3, displacement=lambda x: slopes @ x, bonded=[FACES], **heated)
    solution = rf.solve(mesh, body, method, solver="gmres", tol=1e-11)
    assert solution.recovered.l2_error(lambda x: slopes @ x) < 1e-8
    stress = slopes + slopes.T + (1.5 * np.trace(slopes) - 3.25) * np.eye(len(slopes))
    assert solution.reaction("a_right") == pytest.approx(stress[0])
    assert rf.estimate(solution).total < 1e-6


@pytest.mark.parametrize("family", ["diagonal", "quadrilaterals", "hexahedra"])
def test_bonded_parts_bend_like_one_and_pass_the_load(family):
    mesh = halves(family, *((2, 3) if family == "hexahedra" else (6, 9)))
    force, tip = -np.eye(mesh.dimension)[1], np.full(mesh.dimension, 1.0)
    data = {"young": 1.0, "poisson_ratio": 0.49, "force": force}
    parts = rf.solve(
        mesh,
        rf.Elasticity(**data, displacement={"a_left": 0.0}, bonded=[("b", "a")]),
        solver="gmres",
    )
    one = rf.solve(
        FAMILIES[family](4 if family == "hexahedra" else 9),
        rf.Elasticity(**data, displacement={"left": 0.0}),
    )
    assert parts.recovered(tip)[1] == pytest.approx(one.recovered(tip)[1], rel=0.03)
    assert parts.reaction("a_left") == pytest.approx(-force, abs=1e-7)
    assert parts.reaction("b_left") == pytest.approx(-force / 2, abs=1e-6)


def test_a_bond_keeps_the_order_of_one_part():
    def exact(x):
        """The gradient of a harmonic function needs no force."""
        return np.exp(x[0]) * [np.cos(x[1]), -np.sin(x[1])]

    body = rf.Elasticity(1.0, 0.4999, displacement=exact, bonded=[FACES])
    coarse, fine = (
        rf.solve(halves("diagonal", 2 * n, 3 * n), body).recovered.l2_error(exact) for n in (2, 4)
    )
    assert np.log2(coarse / fine) > 2.9


def test_point_loads_balance_and_are_reciprocal():
    mesh = rf.unit_square(4)
    mesh = rf.Mesh(
        mesh.points, mesh.cells, point_sets={"two": lambda x: (x[0] == 1) & (x[1] % 1 == 0)}
    )
    a, b, held = (0.83, 0.4), (0.5, 1.0), {lambda x: x[0] == 0: 0.0}

    def pushed(loads):
        return rf.solve(mesh, rf.Elasticity(1.0, 0.3, displacement=held, point_loads=loads))

    assert pushed({a: (1, 0)}).recovered(b)[1] == pytest.approx(pushed({b: (0, 1)}).recovered(a)[0])
    both = pushed({"two": (1.0, 2.0), a: (0.0, 1.0)})
    assert both.reaction() == pytest.approx([-2, -5])
    with pytest.raises(ValueError, match="does not cover point loads"):
        rf.estimate(both)
    with pytest.raises(ValueError, match=r"point load at \(2, 0\) lies outside"):
        pushed({(2, 0): (1, 0)})


@pytest.mark.parametrize("method", [None, rf.RFEM(1, 2)])
def test_a_solid_cylinder_on_its_axis(method):
    """Pressed and heated evenly. Its axis needs no condition."""
    data = {"pressure": {"top": 3.0, "right": 1.0}, "expansion": 0.1, "temperature": 1.0}
    body = rf.Elasticity(2.0, 0.25, rollers="bottom", axisymmetric=True, **data)
    solution = rf.solve(rf.unit_square(4), body, method, solver="gmres")
    for x in ([0.0, 0.5], [0.6, 0.3]):
        assert solution.stress(x) == pytest.approx(
            np.diag([-1.0, -3.0, -1.0]), abs=2e-2 if method else 1e-6
        )
    assert solution.recovered([1.0, 1.0]) == pytest.approx(
        [0.1, -1.15], abs=2e-2 if method else 1e-6
    )
    assert solution.reaction("bottom") == pytest.approx([0, 3 * np.pi], abs=1e-6)
    assert method or rf.estimate(solution).total < 1e-5


def test_a_shrunk_sleeve_on_a_shaft():
    mesh = halves("diagonal", 4, 7)
    cooled = {"expansion": 1.0, "temperature": {"a": 0.0, "b": -1.0}, "bonded": [FACES]}
    body = rf.Elasticity(
        1.0, 0.0, rollers=["a_bottom", "b_bottom", "a_top", "b_top"], axisymmetric=True, **cooled
    )
    solution = rf.solve(mesh, body)
    # Lamé's pressure for one material is E δ/r (1 − r²/R²) / 2.
    assert solution.stress([0.2, 0.5])[0, 0] == pytest.approx(-0.375, rel=1e-4)
    assert solution.reaction("a_right")[0] == pytest.approx(-0.375 * np.pi, rel=1e-4)


def test_a_rod_rings_along_its_axis():
    rod = rf.Elasticity(4.0, 0.0, rollers="bottom", axisymmetric=True)
    found = rf.eigenmodes(rf.rectangle((0.1, 1), (2, 10)), rod, 1)
    assert found.values == pytest.approx([np.pi**2], rel=1e-5)


@pytest.mark.parametrize(("family", "sizes"), [("quadrilaterals", (8, 16)), ("hexahedra", (3, 6))])
def test_flows_on_boxes_converge(family, sizes):
    flow = rf.Stokes(force=vortex_force)
    coarse, fine = (
        vortex_errors(rf.solve(FAMILIES[family](n), flow, solver="gmres")) for n in sizes
    )
    assert (np.log2(coarse / fine) > [1.7, 2.6, 1.7]).all()


def test_prisms_bear_a_load(tmp_path):
    mesh = rf.read_mesh(wall_layers_file(tmp_path, 2, first=0.05))
    floor, roof = (lambda x: x[2] < -0.199), (lambda x: x[2] == 1)
    walls = [floor, lambda x: x[0] == 0, lambda x: x[1] == 0]
    young = np.full(len(mesh.cells), 2.0)
    solution = rf.solve(mesh, rf.Elasticity(young, 0.25, rollers=walls, pressure={roof: 1.0}))
    assert solution.recovered([1.0, 1.0, 1.0]) == pytest.approx([0.125, 0.125, -0.6])
    solution.save(tmp_path / "u.vtu")
    assert rf.assemble(mesh, solution.problem).matrix().shape[0] == solution.info.unknowns


def test_what_nothing_holds_is_named(tmp_path):
    def refused(mesh, message, **data):
        with pytest.raises(ValueError, match=message):
            rf.solve(mesh, rf.Elasticity(1.0, 0.3, **data))

    square, parts = rf.unit_square(2), halves("diagonal", 2, 3)
    refused(square, "nothing holds it along y", rollers="left")
    refused(
        mapped(square, lambda x: x @ rotation(2, 0)), "nothing stops it sliding", rollers="left"
    )
    refused(rf.read_mesh(ball_file(tmp_path, 2, 3)), "stops it turning", rollers=lambda x: x[0] < 9)
    refused(square, "nothing holds it along y", axisymmetric=True)
    refused(parts, r"body about \(0.75, 0.5\).*bond it", displacement={"a_left": 0.0})
    refused(halves("diagonal", 2, 3, gap=0.01), "in bonded do not meet", bonded=[FACES])
    refused(parts, "would act nowhere", bonded=[FACES], pressure={"b_left": 1.0})
    refused(rf.unit_cube(1), "needs a 2D mesh", axisymmetric=True)
    refused(square, "list of pairs", bonded=("left", "right"))


def test_a_load_on_a_side_spares_what_is_bonded_to_it():
    block = rf.unit_square(3, "quad")
    mesh = assembly(
        a=(rf.rectangle((2, 1), (8, 4), "quad"), lambda x: x),
        b=(block, lambda x: x * 0.6 + [0.3, 1]),
    )
    data = {"displacement": {"a_bottom": 0.0}, "pressure": {"a_top": 1.0}, "bonded": [("a", "b")]}
    assert rf.solve(mesh, rf.Elasticity(1.0, 0.3, **data)).reaction() == pytest.approx(
        [0, 1.4], abs=1e-7
    )


def test_a_thermal_load_does_not_hide_that_rounding_spoils_a_soft_part():
    def young(x):
        return np.where(np.abs(x[0] - 18) > 9, 3e6, 1.0)

    heated = {"expansion": 1e-3, "temperature": 1e4, "displacement": {"left": 0.0}}
    body = rf.Elasticity(young, 0.4999, (0.0, -1.0), **heated)
    with pytest.warns(UserWarning, match="rounding may have changed"):
        rf.solve(rf.rectangle((36, 1), (4, 4), "triangle"), body, solver="direct")

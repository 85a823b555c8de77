"""Elasticity beside exact solutions and scikit-fem, on slender parts and at high contrast."""

import meshio
import numpy as np
import pytest
import skfem
from scipy.sparse.linalg import spsolve
from skfem.models.elasticity import lame_parameters, linear_elasticity

import rfem_fast as rf
from rfem_fast.drivers import mode_search
from tests.meshes import ball_file
from tests.plates.support import everywhere, moved
from tests.support import DATA, centres, jittered, rotation, unstructured

from .support import (
    CONSERVING,
    LINEAR_CELLS,
    METHODS,
    QUADRATIC,
    hanging,
    vortex,
    vortex_friction,
    vortex_gradient,
)

PAIR = LINEAR_CELLS, rf.FEM(2)
STEEL = rf.Elasticity(2e11, 0.3, density=7800.0)


@pytest.mark.parametrize("method", METHODS, ids=repr)
@pytest.mark.parametrize("nu", [-0.8, 0.0, 0.3, 0.499999])
@pytest.mark.parametrize("plane", ["strain", "stress", None])
def test_uniform_tension(method, nu, plane):
    mesh = jittered(rf.unit_cube(2)) if plane is None else unstructured(4)
    d = mesh.dimension
    sides = ("left", "bottom", "front")[:d]
    held = {side: [0.0 if i == axis else None for i in range(d)] for axis, side in enumerate(sides)}
    body = rf.Elasticity(
        4.0, nu, displacement=held, pressure={"right": -2.0}, plane=plane or "strain"
    )
    solution, x = rf.solve(mesh, body, method, tol=1e-10), [0.3, 0.4, 0.6][:d]
    strains = [1 - nu**2, -nu - nu**2] if plane == "strain" else [1, -nu, -nu][:d]
    assert solution.recovered(x) == pytest.approx(np.multiply(strains, x) / 2, abs=1e-7)
    assert solution.stress(x) == pytest.approx(np.diag([2, 0, 0][:d]), abs=1e-6)
    depth = nu * (plane == "strain")
    assert solution.von_mises(x) == pytest.approx(2 * (1 - depth + depth**2) ** 0.5)
    assert solution.pressure(x) == pytest.approx(2 * strains[1] / (1 + nu), abs=1e-6)
    assert solution.reaction("left") == pytest.approx([-2, 0, 0][:d], abs=1e-6)
    assert solution.reaction("right") == pytest.approx([2, 0, 0][:d], abs=1e-6)


@pytest.mark.parametrize("method", METHODS, ids=repr)
@pytest.mark.parametrize("mesh", [unstructured(16), jittered(rf.unit_cube(5))], ids=repr)
def test_nothing_locks(mesh, method):
    """The vortex has no divergence, so it is the solution for any λ if μ = 1."""
    bodies = (
        rf.Elasticity(2 + 2 * nu, nu, vortex_friction, displacement=0.0) for nu in (0.3, 0.499999)
    )
    usual, rubber = (rf.solve(mesh, body, method, solver="gmres") for body in bodies)
    for error, exact in (("h1_error", vortex_gradient), ("l2_error", vortex)):
        assert getattr(rubber.recovered, error)(exact) < 1.5 * getattr(usual.recovered, error)(
            exact
        )
    assert rubber.info.iterations <= 2 * usual.info.iterations


@pytest.mark.parametrize("width", [0.5, 0.25])
def test_layers_given_by_a_function_are_exact(width):
    """Between sliding walls, each layer stretches by the load over λ + 2μ, which is 1.2 E."""
    held = {"left": 0.0, "top": (None, 0.0), "bottom": (None, 0.0)}
    body = rf.Elasticity(
        lambda x: np.where(x[0] < width, 1e3, 1.0),
        0.25,
        displacement=held,
        pressure={"right": -1.2},
    )
    solution = rf.solve(rf.unit_square(4, "triangle"), body, tol=1e-10)
    assert solution.recovered([1, 0.5])[0] == pytest.approx(1 - width + width / 1e3, rel=1e-5)
    assert solution.stress([width - 0.01, 0.4])[0, 0] == pytest.approx(1.2, rel=1e-4)


def test_a_closed_rubber_body_that_is_squeezed():
    body = rf.Elasticity(1.0, 0.499999, displacement=lambda x: -1e-6 * x)
    lame = 0.499999 / (1.499999 * 2e-6)
    solution = rf.solve(unstructured(8), body, solver="gmres")
    assert solution.pressure.values == pytest.approx(2e-6 * lame)


@pytest.mark.parametrize("method", QUADRATIC, ids=repr)
def test_lames_thick_pipe_on_curved_cells(method):
    mesh = rf.read_mesh(DATA / "ring.msh")
    solution = rf.solve(
        mesh, rf.Elasticity(1.0, 0.3, displacement={"rim": 0.0}, pressure={"hole": 1.0}), method
    )
    lame, shear = lame_parameters(1.0, 0.3)
    factor = 1 / (2 * (lame + shear) + 2 * shear / 0.4**2)
    assert solution.recovered.l2_error(lambda x: factor * x * (1 / (x**2).sum(axis=0) - 1)) < 3e-4


def test_a_curved_ball_under_pressure(tmp_path):
    ball = rf.read_mesh(ball_file(tmp_path, 3, 2))
    solution = rf.solve(ball, rf.Elasticity(2.0, 0.25, displacement={everywhere: lambda x: -x}))
    assert solution.stress([0.5, 0.5, 0.7]) == pytest.approx(-4 * np.eye(3), abs=1e-4)


def test_a_3d_block_beside_scikit_fem():
    mesh = jittered(rf.unit_cube(5))
    basis = skfem.Basis(
        skfem.MeshTet(mesh.points.T.copy(), mesh.cells.T.copy()),
        skfem.ElementVector(skfem.ElementTetP2()),
    )
    matrix = linear_elasticity(*lame_parameters(1.0, 0.2)).assemble(basis)
    load = skfem.LinearForm(lambda v, _: -v[1]).assemble(basis)
    theirs = skfem.solve(*skfem.condense(matrix, load, D=basis.get_dofs(lambda x: x[0] == 0)))
    ours = rf.solve(mesh, hanging(3, 1.0, 0.2)).recovered
    assert ours(mesh.points.T) == pytest.approx(
        theirs[basis.nodal_dofs], abs=0.004 * np.abs(theirs).max()
    )


BEAMS = {
    "one square thick": lambda: rf.rectangle((50, 1), (50, 1), "triangle"),
    "flat triangles": lambda: rf.rectangle((50, 1), (20, 4), "triangle"),
    "flat crosses": lambda: rf.rectangle((50, 1), (10, 10)),
    "irregular": lambda: moved(unstructured(12), lambda x: x * [50, 1]),
    "tetrahedra": lambda: rf.box((50, 1, 1), (50, 1, 1)),
    "flat tetrahedra": lambda: rf.box((50, 1, 1), (12, 2, 2)),
}


@pytest.mark.parametrize("name", BEAMS)
def test_a_beam_of_fifty_to_one(name):
    mesh = BEAMS[name]()
    ours, conforming = (rf.solve(mesh, hanging(mesh.dimension, 1.0, 0.0), it) for it in PAIR)
    assert ours.recovered.min()[1] == pytest.approx(conforming.recovered.min()[1], rel=1e-3)
    if name != "irregular":  # On those few cells, quadratics themselves are a fifth too stiff.
        assert ours.recovered.min()[1] == pytest.approx(-1.5 * 50**4, rel=0.02)
    assert ours.reaction("left")[:2] == pytest.approx([0, 50], abs=1e-4)


@pytest.mark.parametrize("seed", range(12))
@pytest.mark.filterwarnings("ignore:the stress of RFEM")
def test_linear_cells_at_high_contrast(seed):
    random = np.random.default_rng(seed)
    mesh = [rf.unit_square(8), unstructured(12, seed=seed), jittered(rf.unit_cube(4))][seed % 3]
    x = centres(mesh)
    is_other = [
        x[:, 0] > 0.5,
        x[:, 1] < 0.13,
        np.abs(x - 0.5).max(axis=1) < 0.25,
        random.random(len(x)) < 0.3,
    ]
    body = hanging(mesh.dimension, np.where(is_other[seed % 4], random.choice([1e-4, 1e4]), 1.0))
    ours, conforming = (rf.solve(mesh, body, it).recovered for it in PAIR)
    assert ours.l2_error(conforming) < 1e-2 * conforming.l2_error(0.0)


@pytest.mark.parametrize("method", METHODS, ids=repr)
@pytest.mark.parametrize("dimension", [2, 3])
def test_units_turns_and_offsets_change_nothing(method, dimension):
    mesh = unstructured(5) if dimension == 2 else jittered(rf.unit_cube(2))
    turn, size, young, pull = rotation(dimension, 1), 3e-5, 2e11, np.arange(1.0, dimension + 1)

    def solved(mesh, young, force, pull):
        loads = {"traction": {"right": pull}, "pressure": {"top": 2.0}}
        body = rf.Elasticity(young, 0.4, force, displacement={"left": 0.0}, **loads)
        return rf.solve(mesh, body, method, tol=1e-10)

    first = solved(mesh, 1.0, pull, pull)
    second = solved(
        moved(mesh, lambda x: size * (x @ turn + 500)), young, pull @ turn / size, pull @ turn
    )
    x = centres(mesh)
    back = turn @ second.recovered(size * (x @ turn + 500).T) * young / size
    assert back == pytest.approx(first.recovered(x.T), abs=1e-6 * np.abs(back).max())
    assert first.reaction() == pytest.approx(2 * np.eye(dimension)[1] - 2 * pull, abs=1e-9)


def test_points_and_subdomains_can_be_held():
    grid = rf.rectangle((4, 1), (16, 4))
    ends = {
        "pin": lambda x: (x[0] == 0) & (x[1] == 0),
        "roller": lambda x: (x[0] == 4) & (x[1] == 0),
    }
    mesh = moved(grid, np.copy, point_sets=ends, subdomains={"grip": lambda x: x[0] < 1})
    held = {"pin": 0.0, "roller": (None, 0.0)}
    bridge = rf.solve(mesh, rf.Elasticity(1.0, 0.3, (0.0, lambda x: -x[0]), displacement=held))
    assert [*bridge.reaction("pin"), *bridge.reaction("roller")] == pytest.approx(
        [0, 8 / 3, 0, 16 / 3], abs=1e-5
    )
    gripped = rf.solve(
        mesh, rf.Elasticity(1.0, 0.0, displacement={"grip": (1.0, 0.0)}, pressure={"right": -2.0})
    )
    assert gripped.recovered([4, 0.5]) == pytest.approx([7, 0], abs=3e-3)
    assert gripped.reaction("grip") == pytest.approx([-2, 0], abs=1e-6)


@pytest.mark.parametrize("method", METHODS, ids=repr)
@pytest.mark.long
def test_the_modes_of_a_box_with_sliding_walls(method):
    """They are pressure waves, with ω² = (λ + 2μ) k² / ρ, and shear waves, with μ k² / ρ."""
    held = dict.fromkeys(("left", "right"), (1.0, None)) | dict.fromkeys(
        ("bottom", "top"), (None, 0.0)
    )
    body = rf.Elasticity(2.5, 0.25, displacement=held, density=2.0)
    found = rf.eigenmodes(unstructured(14), body, 5, method)
    error = 0.03 if method is CONSERVING else 1e-3
    assert found.values == pytest.approx(np.pi**2 / 2 * np.array([2, 3, 3, 5, 5]), rel=error)
    assert found.modes[0].l2_error(0.0) == pytest.approx(1)
    assert np.abs(found.modes[0]([0.5, 0.0])) == pytest.approx([2**0.5, 0], abs=10 * error)


def test_a_point_set_along_edges_is_a_line():
    mesh = moved(rf.unit_cube(2), np.copy, point_sets={"hinge": lambda x: x[0] + x[1] == 0})
    held = {"hinge": 0.0, "top": (None, 0.0, None)}
    solution = rf.solve(mesh, rf.Elasticity(1.0, 0.3, (2.0, 0.0, 0.0), displacement=held))
    assert solution.recovered([0, 0, 0.3]) == pytest.approx([0, 0, 0], abs=1e-12)
    assert solution.reaction("hinge")[0] == pytest.approx(-2)


def test_a_free_bar_rings_like_a_beam():
    values = rf.eigenmodes(rf.box((1, 0.02, 0.02), (30, 1, 1)), STEEL, 8).values
    beam = 4.73004**4 * 2e11 * 0.02**2 / 12 / 7800
    assert values / beam == pytest.approx([0] * 6 + [1] * 2, abs=0.01)
    assert values[:6].max() < 1e-5 * values[6]


@pytest.mark.parametrize("body", [hanging(3), STEEL], ids=["held", "free"])
def test_a_bulky_solid_has_the_same_modes_with_its_pressure_eliminated(body, monkeypatch):
    mesh = rf.unit_cube(3)
    monkeypatch.setattr(mode_search, "_CHEAP_FACTORS", 0)
    with monkeypatch.context() as failing:  # Block Lanczos takes over.
        failing.setattr(mode_search, "_MOST_CONDENSED", 2)
        expected = rf.eigenmodes(mesh, body, 8).values
    monkeypatch.delattr(mode_search, "block_lanczos")
    found = rf.eigenmodes(mesh, body, 8).values
    assert found == pytest.approx(expected, abs=1e-8 * expected.max())


def test_a_free_sheet():
    mesh = rf.box((0.3, 0.3, 0.003), (6, 6, 1))
    ours, conforming = (rf.eigenmodes(mesh, STEEL, 9, it).values[6:] for it in QUADRATIC)
    assert ours == pytest.approx(conforming, rel=1e-5)


def composite():
    young = {lambda x: x[0] < 1: 1.0, lambda x: x[0] > 1: 1e5}
    body = rf.Elasticity(young, 0.3, displacement={"left": 0.0}, traction={"right": (0.0, 1.0)})
    return rf.rectangle((2, 1), (8, 4)), body


def test_the_stress_in_the_stiff_part_of_a_composite():
    x = np.random.default_rng(0).random((2, 200)) * [[0.8], [1]] + [[1.1], [0]]
    ours, conforming = (rf.solve(*composite(), it).von_mises(x) for it in QUADRATIC)
    assert ours == pytest.approx(conforming, abs=1e-4 * conforming.max())


def test_linear_cells_warn_where_they_cannot_recover_the_answer():
    with pytest.warns(UserWarning, match="cannot recover every quadratic"):
        rf.solve(*composite(), LINEAR_CELLS)
    with pytest.warns(UserWarning, match="cannot recover every quadratic"):
        rf.eigenmodes(rf.rectangle((20, 1), (20, 1)), STEEL, 5, LINEAR_CELLS)


@pytest.mark.parametrize("shift", [0.0, 1e3])
@pytest.mark.parametrize("method", [*QUADRATIC, LINEAR_CELLS], ids=repr)
@pytest.mark.falls_back
def test_the_reaction_of_a_strip_whose_tip_is_moved(method, shift):
    held = {"left": (shift, -shift), "right": (None, 1e-3 - shift)}
    strip = rf.Elasticity(2e11, 0.3, displacement=held, plane="stress")
    found = rf.solve(rf.rectangle((1, 0.002), (500, 2)), strip, method)
    assert found.reaction("right")[1] == pytest.approx(2e11 * 0.002**3 / 4 * 1e-3, rel=2e-3)
    assert list(found.recovered([0.0, 0.0])) == [shift, -shift]
    assert found.broken([1.0, 0.001])[1] + shift == pytest.approx(1e-3, rel=1e-2)


def test_a_modulus_that_varies_within_cells_is_integrated_exactly():
    """For u = (x², 0), ν = 0 and E = 1 + x², the energy is ∫ 4 x² (1 + x²). K holds most of it."""
    body = rf.Elasticity(lambda x: 1 + x[0] ** 2, 0.0, displacement={"left": 0.0})
    system = rf.assemble(mesh := rf.unit_square(1, "triangle"), body, rf.FEM(2))
    x = rf.solve(
        mesh, rf.Problem(dirichlet=lambda x: x[0], reaction=0.0), rf.FEM(2)
    ).recovered.values
    u = np.zeros(system.unknowns)
    u[: np.count_nonzero(x > 0.1)] = x[x > 0.1] ** 2
    # A tenth of μ, which is E / 2, has moved to the pressure.
    assert u @ system.stiffness @ u == pytest.approx(0.95 * (4 / 3 + 4 / 5), rel=1e-7)


def test_files_hold_stresses_that_jump_between_materials(tmp_path):
    """Two layers are stretched alike, so each has its own modulus as its stress."""
    young = {lambda x: x[1] < 0.5: 1.0, lambda x: x[1] > 0.5: 50.0}
    held = {"left": 0.0, "right": (1.0, 0.0)}
    rf.solve(rf.unit_square(4), rf.Elasticity(young, 0.0, displacement=held)).save(
        tmp_path / "u.vtu"
    )
    file = meshio.read(tmp_path / "u.vtu")
    cells = file.cells[0].data
    exact = np.where(file.points[cells, 1].mean(axis=1) > 0.5, 50, 1)
    for name in ("stress", "von_mises"):
        at_points = [
            file.point_data[it + name].reshape(len(file.points), -1) for it in ("material_", "")
        ]
        own, averaged = (np.abs(it[cells, 0].T - exact).max() for it in at_points)
        assert own < 1e-5 < 20 < averaged
        in_cells = file.cell_data[f"cell_{name}"][0].reshape(len(cells), -1)
        assert in_cells[:, 0] == pytest.approx(exact, rel=1e-6)


def test_a_stiff_part_keeps_its_digits_when_a_soft_one_is_moved():
    young = {lambda x: x[0] < 0.5: 1e13, lambda x: x[0] > 0.5: 1.0}
    body = rf.Elasticity(young, 0.0, displacement={"left": 0.0, "right": (1.0, 0.0)})
    found = rf.solve(rf.unit_square(4), body, solver="direct")
    assert found.stress([0.2, 0.3])[0, 0] == pytest.approx(2, rel=1e-5)


@pytest.mark.parametrize("method", METHODS, ids=repr)
def test_the_public_system_has_the_rigid_motion_of_its_data(method):
    body = rf.Elasticity(1.0, 0.3, displacement={"left": (3.0, 3.0)})
    system = rf.assemble(unstructured(3), body, method)
    nodal = system.recovery @ spsolve(system.matrix().tocsc(), system.rhs)
    assert nodal[: len(nodal) // 2] == pytest.approx(3)


@pytest.mark.parametrize("method", [None, LINEAR_CELLS], ids=repr)
def test_few_and_many_modes_of_a_tiny_mesh_agree(method):
    mesh, body = rf.unit_square(2), rf.Elasticity(1.0, 0.3, displacement=0.0)
    few, many = (rf.eigenmodes(mesh, body, count, method) for count in (2, 20))
    assert many.values[:2] == pytest.approx(few.values, rel=1e-8)
    assert (np.diff(many.values) >= 0).all()
    with pytest.raises(ValueError, match="count = 51, but only 50 nodes have a density"):
        rf.eigenmodes(mesh, body, 51, method)

"""Plates beside reference values, exact solutions and scikit-fem's Argyris element."""

import numpy as np
import pytest
import skfem
from skfem.helpers import dd, ddot, trace

import rfem_fast as rf
from tests.meshes import ball_file
from tests.support import DATA, centres, rotation, unstructured

from .support import LOADED, METHODS, bump_errors, everywhere, moved

CENTRE = [0.5, 0.5]
REFERENCE = {
    rf.RFEM(2, 3): (7.339e-2, 9.825e-6, 1.2652769430e-3, 3.8908535800e-4),
    rf.RFEM(2, 3, penalty_power=-1): (2.464e-1, 4.21e-4, 1.2637061828e-3, 3.8839784375e-4),
    rf.RFEM(3, 3): (7.338e-2, 8.651e-6, 1.2652851251e-3, 3.8908878546e-4),
    rf.FEM(3): (7.338e-2, 8.644e-6, 1.2652852277e-3, 3.8908883811e-4),
}


@pytest.mark.filterwarnings("ignore:.*loses convergence on a plate")
@pytest.mark.parametrize("method", REFERENCE, ids=repr)
def test_the_reference_values(method):
    mesh, expected = rf.unit_square(16), REFERENCE[method]
    w = rf.solve(mesh, LOADED, method).recovered
    assert (w(CENTRE), w.integral()) == pytest.approx(expected[2:], rel=1e-8)
    assert bump_errors(mesh, method) == pytest.approx(expected[:2], rel=2e-3)


@pytest.mark.parametrize("method", METHODS, ids=repr)
def test_the_orders_on_unstructured_meshes(method):
    coarse, fine = (bump_errors(unstructured(n), method) for n in (20, 40))
    assert np.log2(coarse / fine) == pytest.approx([2, 4], rel=0.08)
    assert (fine < [0.05, 4e-6]).all()


def test_value_and_slope_are_continuous():
    mesh = moved(unstructured(6), lambda x: x * [1, 0.2] @ rotation(2, 1))
    w = rf.solve(mesh, rf.Plate(load=1.0, supported=["left", "right"])).recovered
    ends = mesh.points[mesh.facets[len(mesh.boundary_facets) :]]
    x = (
        ends[:, 0] + np.random.default_rng(0).random((len(ends), 1)) * np.diff(ends, axis=1)[:, 0]
    ).T
    step = 1e-11 * np.diff(ends, axis=1)[:, 0].T[::-1] * [[1], [-1]]
    for quantity in (w, w.gradient):
        assert (
            np.abs(quantity(x + step) - quantity(x - step)).max()
            < 1e-10 * np.abs(quantity(x)).max()
        )


def test_the_published_square_plates():
    mesh = unstructured(24)
    supported = rf.solve(mesh, rf.Plate(load=1.0, supported=everywhere))
    assert rf.solve(mesh, LOADED).recovered(CENTRE) == pytest.approx(0.00126532, rel=1e-4)
    assert supported.recovered(CENTRE) == pytest.approx(0.00406235, rel=1e-4)
    assert supported.moments(CENTRE) == pytest.approx(0.047886 * np.eye(2), abs=2e-4)
    assert rf.eigenmodes(mesh, rf.Plate(), 1).values[0] == pytest.approx(1294.93398, rel=2e-4)


@pytest.mark.parametrize("method", METHODS, ids=repr)
@pytest.mark.parametrize("curved", [False, True])
@pytest.mark.parametrize(("support", "factor"), [("supported", 5.3 / 1.3), ("clamped", 1)])
def test_a_disc(tmp_path, method, curved, support, factor):
    """Treated as all corners, a supported polygon would give the clamped value."""
    errors = []
    for levels in (3, 4):
        mesh = rf.read_mesh(ball_file(tmp_path, 2, levels, lambda x: 3 * x + 50), curved=curved)
        solution = rf.solve(mesh, rf.Plate(2.0, 0.3, 5.0, **{support: everywhere}), method)
        errors.append(abs(solution.recovered([50, 50]) / (factor * 5 * 3**4 / 128) - 1))
        assert solution.reaction() == pytest.approx(-5 * mesh.measure, rel=1e-10)
    assert errors[1] < min(errors[0] / (7 if curved else 3.5), 1e-4 if curved else 4e-3)


def test_a_free_curved_hole_in_a_supported_ring():
    """The radial solution is a sum of r⁴, r² ln r, r², ln r and 1."""
    mesh, nu = rf.read_mesh(DATA / "ring.msh"), 0.3

    def terms(r):
        log = np.log(r)
        slopes = np.array([r**3 / 16, r * (2 * log + 1), 2 * r, 1 / r, 0])
        bends = np.array([3 * r**2 / 16, 2 * log + 3, 2, -1 / r**2, 0])
        return (
            [r**4 / 64, r**2 * log, r**2, log, 1],
            bends + nu * slopes / r,
            [r / 2, 4 / r, 0, 0, 0],
        )

    rows = np.array([*terms(1.0)[:2], *terms(0.4)[1:]])
    exact = np.append(1, np.linalg.solve(rows[:, 1:], -rows[:, 0]))
    w = rf.solve(mesh, rf.Plate(1.0, nu, 1.0, supported="rim")).recovered
    assert w.mean(boundary="hole") == pytest.approx(exact @ terms(0.4)[0], rel=1e-3)
    assert w([0.0, 0.7]) == pytest.approx(exact @ terms(0.7)[0], rel=1e-3)


@pytest.mark.parametrize("method", METHODS, ids=repr)
def test_a_cantilever_strip_is_a_beam(method):
    mesh = rf.rectangle((10, 1), (40, 2))
    plate = rf.Plate(3.0, 0.0, 2.0, clamped="left")
    solution = rf.solve(mesh, plate, method)
    assert solution.recovered([10, 0.3]) == pytest.approx(2 * 10**4 / (8 * 3), rel=1e-5)
    assert solution.moments([4.1, 0.6])[0, 0] == pytest.approx(-(5.9**2), rel=1e-3)
    assert solution.reaction(["left", "top"]) == pytest.approx(-20, rel=1e-10)


def test_a_long_cantilever_keeps_its_digits():
    """Its K has a condition beyond 1e16."""
    solution = rf.solve(rf.rectangle((4000, 1), (4000, 1)), rf.Plate(1.0, 0.0, 1.0, clamped="left"))
    assert solution.recovered([4000, 0.5]) == pytest.approx(4000**4 / 8, rel=1e-6)


def test_a_beam_of_two_spans_and_two_materials():
    """Over the middle wall its moment is −qℓ²/8, whatever the two rigidities are."""
    grid = rf.rectangle((2, 0.2), (40, 2))
    wall = grid.facets[(grid.points[grid.facets, 0] == 1).all(axis=1)]
    spans = {"a": lambda x: x[0] < 1, "b": lambda x: x[0] > 1}
    mesh = rf.Mesh(grid.points, grid.cells, subdomains=spans, boundaries={"wall": wall})
    ends = [lambda x: x[0] == 0, lambda x: x[0] == 2]
    solution = rf.solve(mesh, rf.Plate({"a": 1.0, "b": 30.0}, 0.0, 5.0, supported=["wall", *ends]))
    reactions = [solution.reaction(where) for where in ("wall", *ends)]
    assert reactions == pytest.approx([-10 / 8, -3 / 8, -3 / 8], rel=1e-5)
    held = rf.solve(mesh, rf.Plate(1.0, 0.0, 8.0, clamped="a"))
    assert held.recovered([[0.5, 2], [0.1, 0.1]]) == pytest.approx([0, 1], abs=1e-5)


def test_a_tapered_beam():
    """With D = (2 − x)², a uniform load bends it to a constant curvature of 1/2."""
    plate = rf.Plate(lambda x: (2 - x[0]) ** 2 + 1e-12, 0.0, 1.0, clamped="left")
    solution = rf.solve(rf.rectangle((2, 0.5), (16, 2)), plate, rf.FEM(3))
    assert solution.recovered([1.5, 0.1]) == pytest.approx(1.5**2 / 4, rel=1e-8)


@pytest.mark.parametrize("method", METHODS, ids=repr)
def test_three_columns_and_a_force_twist_a_square(method):
    """The exact w is P x y / (2 D (1 − ν))."""
    mesh = moved(unstructured(4), np.copy, point_sets={"feet": lambda x: x[0] + x[1] == 0})
    plate = rf.Plate(2.0, 0.25, supported=["feet", (1, 0), (0.0, 1.0)], point_loads={(1, 1): 6.0})
    solution = rf.solve(mesh, plate, method, tol=1e-11)
    assert solution.recovered.l2_error(lambda x: 2 * x[0] * x[1]) < 1e-9
    assert solution.moments([0.3, 0.4]) == pytest.approx(np.eye(2) * 3 - 3, abs=1e-7)
    reactions = [solution.reaction(where) for where in ("feet", (1.0, 0.0), [(0, 1)], "left")]
    assert reactions == pytest.approx([6, -6, -6, 0], abs=1e-7)


def test_a_point_load_on_a_supported_square():
    odd = np.arange(1, 2000, 2)
    navier = 4 / np.pi**4 * (1 / (odd**2 + odd[:, None] ** 2) ** 2).sum()
    plate = rf.Plate(supported=everywhere, point_loads={(0.5, 0.5): 1.0})
    assert rf.solve(unstructured(30), plate).recovered(CENTRE) == pytest.approx(navier, rel=2e-3)


def test_morleys_skew_plate_needs_fine_corners():
    blunt, centre = np.array([[1, 0], [0.75**0.5, 0.5]]), [0.5 + 0.75**0.5 / 2, 0.25]
    mesh = moved(rf.unit_square(8), lambda x: x @ blunt)
    plate = rf.Plate(load=1.0, supported=everywhere)
    with pytest.warns(UserWarning, match="meet at 150°"):
        assert rf.solve(mesh, plate).recovered(centre) < 0.9 * 0.408e-3
    for _ in range(40):
        distances = np.linalg.norm(centres(mesh)[:, None] - blunt, axis=2).min(axis=1)
        mesh = mesh.refined(distances < 4 * distances.min())
    assert rf.solve(mesh, plate).recovered(centre) == pytest.approx(0.408e-3, rel=3e-3)


def test_cells_of_a_thousand_to_one_keep_their_digits():
    mesh = moved(rf.unit_square(12, "triangle"), lambda x: x * [1, 1e-3] @ rotation(2, 0))
    solution = rf.solve(mesh, rf.Plate(1.0, 0.0, 1.0, clamped="left"), rf.FEM(3))
    assert solution.recovered.max() == pytest.approx(1 / 8, rel=1e-3)
    assert solution.reaction() == pytest.approx(-1e-3, rel=1e-5)


def test_free_edges_beside_argyris():
    mesh = rf.rectangle((2, 1), (24, 12))
    theirs = skfem.MeshTri.init_tensor(np.linspace(0, 2, 17), np.linspace(0, 1, 9))
    basis = skfem.Basis(theirs, skfem.ElementTriArgyris())
    form = skfem.BilinearForm(
        lambda u, v, _: 0.7 * ddot(dd(u), dd(v)) + 0.3 * trace(dd(u)) * trace(dd(v))
    )
    load = skfem.LinearForm(lambda v, w: (1 + w.x[0] * w.x[1]) * v)
    held = basis.get_dofs(lambda x: x[0] % 2 == 0).all(["u", "u_y", "u_yy"])
    found = skfem.solve(*skfem.condense(form.assemble(basis), load.assemble(basis), D=held))
    plate = rf.Plate(load=lambda x: 1 + x[0] * x[1], supported=["left", "right"])
    ours = rf.solve(mesh, plate).recovered(theirs.p)
    assert ours == pytest.approx(found[basis.nodal_dofs[0]], rel=2e-5, abs=1e-12)


@pytest.mark.parametrize("method", METHODS, ids=repr)
@pytest.mark.parametrize("seed", range(3))
def test_units_turns_offsets_and_numbering_change_nothing(method, seed):
    random, mesh = np.random.default_rng(seed), unstructured(5, seed=seed)
    size, rigidity, turn = (
        10.0 ** random.uniform(-5, 5),
        10.0 ** random.uniform(-9, 9),
        rotation(2, seed),
    )

    def place(x):
        return size * (x @ turn + 1e3)

    other = rf.Mesh(
        place(mesh.points),
        random.permuted(random.permutation(mesh.cells), axis=1),
        boundaries={name: mesh.facets[facets] for name, facets in mesh.boundaries.items()},
    )
    held = {"clamped": "left", "supported": ["top", "right"]}
    first = rf.solve(mesh, rf.Plate(load=1.0, **held), method, tol=1e-10)
    second = rf.solve(other, rf.Plate(rigidity, load=size**-2, **held), method, tol=1e-10)
    x = random.random((9, 2))
    assert second.recovered(place(x).T) * rigidity / size**2 == pytest.approx(first.recovered(x.T))
    back = np.einsum("ia,abn,jb->ijn", turn, second.moments(place(x).T), turn)
    assert back == pytest.approx(first.moments(x.T), abs=1e-8)
    assert second.reaction("top") == pytest.approx(first.reaction("top"))


def hard_plate(seed):
    """Cells of 20:1 or worse, perhaps sheared and graded, with a contrast of 1e4."""
    random = np.random.default_rng(seed)
    mesh = [rf.unit_square(6), rf.unit_square(8, "triangle"), unstructured(8, seed=seed)][seed % 3]
    power, shape = random.uniform(1, 1.6), [[1, 0], [random.choice([0, 0.05]), 0.05]]
    x = centres(mesh)
    is_stiff = [x[:, 0] < 0.5, x[:, 1] < 0.3, np.abs(x - 0.5).max(axis=1) < 0.25, x[:, 0] > 2]
    rigidity = np.where(is_stiff[seed % 4], random.choice([1e-4, 1e4]), 1.0)
    held = [{}, {"clamped": "left"}, {"supported": everywhere}, {"supported": ["left", "right"]}]
    plate = rf.Plate(rigidity, load=1.0, **held[random.integers(4)])
    return moved(mesh, lambda x: x**power @ shape @ rotation(2, seed)), plate


@pytest.mark.parametrize("seed", range(24))
def test_the_default_on_flat_cells_and_at_high_contrast(seed):
    mesh, plate = hard_plate(seed)
    ours, conforming = (rf.solve(mesh, plate, it) for it in (None, rf.FEM(3)))
    difference = ours.recovered.values - conforming.recovered.values
    assert np.abs(difference).max() < 2e-3 * conforming.recovered.max()
    assert ours.reaction() == pytest.approx(-mesh.measure, rel=1e-5)


@pytest.mark.parametrize("method", METHODS, ids=repr)
def test_the_modes_of_a_supported_rectangle(method):
    plate = rf.Plate(3.0, load=1.0, supported=everywhere, density=2.0)
    found = rf.eigenmodes(rf.rectangle((2, 1), (16, 8)), plate, 4, method)
    assert found.values == pytest.approx(
        1.5 * np.pi**4 * np.array([1.25, 2, 3.25, 4.25]) ** 2, 1e-3
    )
    assert (
        found.modes[0].l2_error(lambda x: 2**0.5 * np.sin(np.pi * x * [[0.5], [1]]).prod(0)) < 1e-4
    )


@pytest.mark.parametrize(("n", "error"), [(2, 0.02), (8, 2e-4)])
def test_a_free_square_has_three_rigid_modes(n, error):
    values = rf.eigenmodes(rf.unit_square(n), rf.Plate(clamped=[]), 5).values
    assert values**0.5 == pytest.approx([0, 0, 0, 13.468, 19.596], rel=error, abs=1e-4)

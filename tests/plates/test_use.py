"""A plate's solvers, system, files, pictures, command and errors."""

import json
import pickle

import meshio
import numpy as np
import pytest
from scipy.sparse.linalg import splu
from scipy.spatial import Delaunay

import rfem_fast as rf
from rfem_fast.cli import main
from rfem_fast.solvers import direct
from rfem_fast.solvers.dissection import dissection
from tests.meshes import ball_file, through_meshio
from tests.support import TORSION, rotation, unstructured

from .support import LOADED, METHODS, everywhere, moved

MIXED = rf.Plate(2.0, load=lambda x: 1 + x[0], clamped="left", supported="top")


@pytest.mark.parametrize(("method", "most"), [(None, 40), (rf.FEM(3), 16)], ids=repr)
@pytest.mark.parametrize("n", [12, 48])
def test_multigrid_meets_its_tolerance_in_few_steps(method, most, n):
    system = rf.assemble(unstructured(n), MIXED, method)
    exact = system.solve(solver="direct", tol=1e-11).recovered
    solution = system.solve(solver="cg")
    assert solution.info.iterations <= most
    assert solution.info.cycles > solution.info.iterations
    assert solution.recovered.l2_error(exact) < 1e-8 * exact.l2_error(0.0)


def test_a_weak_preconditioner_does_not_stop_early():
    mesh = moved(rf.unit_square(16, "triangle"), lambda x: x * [1, 0.05])
    system = rf.assemble(mesh, rf.Plate(load=1.0, clamped="left"), rf.FEM(3))
    rough, exact = (system.solve(solver=it, tol=1e-3).recovered for it in ("cg", "direct"))
    assert rough.integral() == pytest.approx(exact.integral(), rel=1e-5)


def test_without_cholmod(monkeypatch):
    expected = rf.solve(unstructured(8), MIXED).recovered.values
    monkeypatch.setattr(direct, "has_cholmod", lambda: False)
    solution = rf.solve(unstructured(8), MIXED)
    assert solution.info.preconditioner == "LU factors, and exact lifts"
    assert solution.recovered.values == pytest.approx(expected, abs=1e-10)


@pytest.mark.filterwarnings("ignore:rounding has spoilt the reactions")
def test_a_negative_pivot_from_rounding_is_found_without_cholmod(monkeypatch):
    monkeypatch.setattr(direct, "has_cholmod", lambda: False)
    needles = moved(unstructured(12), lambda x: x * [1, 1e-3])
    found = rf.solve(needles, rf.Plate(1.0, 0.3, 1.0, clamped="left"), rf.FEM(3)).recovered
    # Between a beam, and a strip that cannot curl across.
    assert 1 / 8 < found.max() < 1 / 8 / (1 - 0.3**2)


def test_dissection_keeps_georges_bound_on_the_fill():
    mesh = rf.unit_square(100, "triangle")
    matrix = rf.assemble(mesh, rf.Problem(reaction=1.0, dirichlet={}), rf.FEM()).stiffness
    order = dissection(mesh.points[mesh.cells], mesh.cells, len(mesh.points))
    assert np.array_equal(np.sort(order), np.arange(101**2))
    assert splu(matrix[order][:, order].tocsc(), "NATURAL").L.nnz < 7.75 * 101**2 * np.log2(101)
    assert direct.DefiniteFactors(matrix, order).solve(matrix @ np.ones(101**2)) == pytest.approx(1)


def test_a_missed_tolerance_raises():
    with pytest.raises(rf.ConvergenceError, match="iteration limit after 2"):
        rf.solve(rf.unit_square(8), LOADED, max_iterations=2)


@pytest.mark.parametrize("method", METHODS, ids=repr)
def test_the_systems_matrices(method):
    system = rf.assemble(unstructured(4), MIXED, method)
    e, k, s = system.recovery, system.stiffness, system.stabilisation
    whole, solution = (e.T @ k @ e + s).toarray(), system.solve(tol=1e-11)
    assert system.matrix().toarray() == pytest.approx(whole, abs=1e-12 * whole.max())
    x = np.linalg.solve(whole, system.rhs)
    assert system.operator @ x == pytest.approx(system.rhs, abs=1e-9)
    assert x @ system.rhs == pytest.approx(
        (e @ x) @ k @ (e @ x) / (1 - solution.info.stabilisation_share)
    )
    if method != rf.FEM(3):
        assert solution.broken.values == pytest.approx(x, abs=1e-8)
    assert rf.condition_number(system) == pytest.approx(np.linalg.cond(whole), rel=1e-4)
    assert 0.01 < rf.preconditioned_spectrum(system).real.min() < 1.001
    assert system.solve(3.0).reaction() == pytest.approx(-3)
    assert "held" in str(system)


def test_the_condition_grows_like_the_fourth_power():
    small, large = (
        rf.condition_number(rf.assemble(rf.unit_square(n), LOADED, rf.FEM(3))) for n in (8, 16)
    )
    assert 14 < large / small < 18


def test_pickles_and_threads_change_nothing():
    system, before = rf.assemble(rf.unit_square(36), LOADED), rf.get_num_threads()
    solution = pickle.loads(pickle.dumps(system.solve()))
    rf.set_num_threads(3)
    try:
        again = pickle.loads(pickle.dumps(system)).solve()
    finally:
        rf.set_num_threads(before)
    assert np.array_equal(again.moments([0.3, 0.4]), solution.moments([0.3, 0.4]))


def test_a_deflection_is_a_coefficient_like_any_other(tmp_path):
    mesh = rf.read_mesh(ball_file(tmp_path, 2, 3))
    w = rf.solve(mesh, LOADED).recovered
    assert w.values == pytest.approx((1 - (w.nodes**2).sum(axis=1)) ** 2 / 64, abs=2e-5)
    assert np.array_equal(w.nodes[: len(mesh.points)], mesh.points)
    assert -rf.solve(mesh, rf.Problem(source=w)).flux() == pytest.approx(np.pi / 192, rel=1e-3)
    assert -rf.solve(mesh, rf.Plate(load=w)).reaction() == pytest.approx(w.integral(), rel=1e-6)


def test_no_load_and_tiny_loads():
    mesh = rf.unit_square(3)
    assert not rf.solve(mesh, rf.Plate()).recovered.values.any()
    assert rf.solve(mesh, rf.Plate(load=1e-200)).reaction() / 1e-200 == pytest.approx(-1)


@pytest.mark.parametrize("method", METHODS, ids=repr)
def test_the_coarsest_meshes(method):
    triangle = rf.Mesh([[0, 0], [1, 0], [0, 1]], [[0, 1, 2]])
    with pytest.warns(UserWarning, match="too coarse"):
        assert rf.solve(triangle, LOADED, method).reaction() == pytest.approx(-0.5)
    corners = rf.Plate(load=6.0, supported=[(0, 0), (1, 0), (0, 1)])
    assert rf.solve(triangle, corners, method).reaction([(0, 1)]) == pytest.approx(-1, rel=0.01)


@pytest.mark.parametrize("suffix", ["vtu", "vtk", "xdmf", "msh"])
def test_files_hold_moments_and_reactions(tmp_path, suffix):
    turn = rotation(3, 0)
    mesh = moved(rf.rectangle((2, 1), (16, 4)), lambda x: np.pad(x, ((0, 0), (0, 1))) @ turn)
    solution = rf.solve(mesh, rf.Plate(1.0, 0.0, 3.0, supported=["left", "right"]))
    solution.save(path := tmp_path / f"w.{suffix}")
    file = meshio.read(path, "gmsh" if suffix == "msh" else None)
    x, data = (file.points @ turn.T)[:, 0], file.point_data
    assert data["recovered"].ravel() == pytest.approx((x**4 - 4 * x**3 + 8 * x) / 8, abs=1e-4)
    moments = (data["moment_xx"] + data["moment_yy"]).ravel()
    assert moments == pytest.approx(1.5 * x * (2 - x), abs=0.01)
    assert data["reaction"].ravel()[x < 1].sum() == pytest.approx(-3)
    assert rf.read_mesh(path).measure == pytest.approx(2)
    if suffix == "vtu":
        tensors = turn @ file.cell_data["moments"][0].reshape(-1, 3, 3) @ turn.T
        assert tensors.mean(axis=0) == pytest.approx(np.diag([1, 0, 0]), abs=1e-5)


def test_pictures():
    solution = rf.solve(rf.unit_square(8), rf.Plate(load=1.0, supported=everywhere))
    assert solution.plot().collections[0].get_array().max() == pytest.approx(0.004062, rel=1e-3)
    twist = solution.plot(quantity="moment_xy").collections[0].get_array()
    assert twist.max() == pytest.approx(0.0325, rel=0.03)
    assert solution.plot(quantity="reaction").collections[0].get_array().sum() == pytest.approx(-1)
    line = solution.plot_profile((0, 0.5), (1, 0.5), quantity="moment_xx").lines[0]
    assert line.get_ydata().max() == pytest.approx(0.0479, rel=0.01)


def test_the_command(tmp_path, capsys):
    def run(words):
        assert main([*words.split(), "--json"]) == 0
        return json.loads(capsys.readouterr().out)

    files = f"-o {tmp_path}/w.vtu --plot {tmp_path}/w.png --quantity moment_xx"
    facts = run(f"plate square:8 --supported all --rigidity 2 --load -4 {files}")
    assert (facts["minimum"], facts["total_reaction"]) == pytest.approx((-0.0081247, 4), rel=1e-4)
    assert facts["method"] == "RFEM(2, 3, robust=True)"
    assert len(list(tmp_path.iterdir())) == 2
    columns = "--supported 0,0 --supported 1,0 --supported 0,1"
    facts = run(f"plate square:2 {columns} --point-load 1,1=1 --poisson-ratio 0.5 --fem 3")
    assert (facts["maximum"], facts["reactions"]["0,0"]) == pytest.approx((1, 1))
    facts = run("plate square:8 --supported x>-1 --modes 2 --density 4 --degrees 3 3")
    assert facts["frequencies"] == pytest.approx([np.pi / 2, 5 * np.pi / 4], rel=1e-3)
    assert main(["plate", "square:2"]) == 0
    assert "reaction  'left': -0.25\n" in capsys.readouterr().out
    assert main(["plate", "cube:2"]) == 1


TWO_PLATES = rf.Mesh([[0, 0], [1, 0], [0, 1], [2, 0], [3, 0], [2, 1]], [[0, 1, 2], [3, 4, 5]])
SLANTED = moved(rf.unit_square(5), lambda x: (x @ rotation(2, 3)).round(6))


@pytest.mark.parametrize(
    ("mesh", "arguments", "message"),
    [
        (None, {"clamped": []}, "the plate can move as a rigid body, since nothing holds it"),
        (SLANTED, {"supported": "left"}, "rigid body.*along one straight line"),
        (None, {"supported": [(0, 0), (0.5, 0.5), (1, 1)]}, "along one straight line"),
        (None, {"supported": (0.5, 0.5)}, "only at one point"),
        (TWO_PLATES, {"clamped": lambda x: x[0] < 1.5}, r"part of the plate about \(2.33"),
        (None, {"supported": [(0.3, 0.3)]}, r"must stand on a vertex.*\(0.25, 0.25\)"),
        (None, {"clamped": "wall"}, "unknown boundary 'wall'"),
        (None, {"clamped": {"left": 0.0}}, "not a dict"),
        (rf.unit_cube(1), {}, "needs a 2D mesh"),
        (rf.unit_square(2, "quad"), {}, "needs a mesh of triangles"),
        (rf.voronoi_square(5), {}, "mesh.fine"),
        (None, {"poisson_ratio": 0.51}, "poisson_ratio must be above −1 and at most 0.5"),
        (None, {"poisson_ratio": -1}, "poisson_ratio must be above"),
        (None, {"poisson_ratio": float("nan")}, "poisson_ratio must be above"),
        (None, {"poisson_ratio": lambda x: x[0]}, "poisson_ratio must be above.* at x ="),
        (None, {"rigidity": 0}, "rigidity must be a positive"),
        (None, {"rigidity": np.arange(16.0)}, "rigidity must be positive, but is 0.0 in cell 0"),
        (None, {"load": lambda x, t: t}, "takes the time"),
        (None, {"point_loads": {(2, 2): 1.0}}, "point load at .2, 2. lies outside"),
    ],
)
def test_bad_plates(mesh, arguments, message):
    with pytest.raises(ValueError, match=message):
        rf.solve(mesh or rf.unit_square(2), rf.Plate(**arguments))


def test_what_does_not_apply():
    mesh = rf.unit_square(2)
    for method in (
        rf.RFEM(1, 2),
        rf.FEM(2),
        rf.InteriorPenalty(3),
        rf.RFEM(2, 3, recovery="clement"),
    ):
        with pytest.raises(ValueError, match="a plate takes"):
            rf.solve(mesh, LOADED, method)
    bent = rf.solve(mesh, LOADED)
    for call in (
        bent.flux,
        lambda: bent.flow,
        lambda: rf.error_bound(bent),
        lambda: rf.evolve(mesh, LOADED, 0.0, [1.0]),
        rf.solve(mesh, TORSION).reaction,
    ):
        with pytest.raises(ValueError, match=r"Problem.* Plate|Plate.* Problem"):
            call()


def test_doubtful_plates_warn(tmp_path):
    needles = moved(unstructured(12), lambda x: x * [1, 3e-4])
    with pytest.warns(UserWarning, match="rounding has spoilt the reactions"):
        rf.solve(needles, rf.Plate(load=1.0, clamped="left"), rf.FEM(3))
    points = [[0, 0], [1, 0], [0.5, 1], [0.5, 0.2], [0.75, 0.5], [0.25, 0.5]]
    dented = rf.read_mesh(through_meshio(tmp_path, points, [("triangle6", [range(6)])]))
    with pytest.warns(UserWarning, match="curve too much for their cells"):
        rf.solve(dented, rf.Plate(load=1.0, clamped=lambda x: x[0] < 0.3), rf.FEM(3))
    with pytest.warns(UserWarning, match="loses convergence"):
        rf.solve(rf.unit_square(4), LOADED, rf.RFEM(2, 3, penalty_power=-1))
    with pytest.warns(UserWarning, match="clamps single points"):
        rf.solve(rf.unit_square(4), rf.Plate(load=1.0, clamped=(0.5, 0.5)))
    flat = moved(unstructured(6), lambda x: x * [1, 0.01])
    with pytest.warns(UserWarning, match="resists where the material should"):
        rf.solve(flat, rf.Plate(load=1.0, clamped="left"), rf.RFEM(2, 3))


def test_a_refined_polygon_warns_of_babuskas_paradox():
    angles = np.arange(24) * np.pi / 12
    points = np.vstack(
        [[0, 0], *(r * np.column_stack([np.cos(angles), np.sin(angles)]) for r in (0.5, 1))]
    )
    mesh = rf.Mesh(points, Delaunay(points).simplices)
    plate, circle = rf.Plate(load=1.0, supported=everywhere), 5.3 / 1.3 / 64
    assert rf.solve(mesh, plate).recovered([0, 0]) == pytest.approx(circle, rel=0.02)
    with pytest.warns(UserWarning, match="Babuška's paradox.*curved cells"):
        assert rf.solve(mesh.refined(), plate).recovered([0, 0]) < 0.93 * circle
    rf.solve(mesh.refined(), rf.Plate(load=1.0))

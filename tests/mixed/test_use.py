"""The solvers, systems, files, pictures, commands and errors of flow and elasticity."""

import json
import pickle
from functools import partial

import meshio
import numpy as np
import pytest

import rfem_fast as rf
from rfem_fast.cli import main
from tests.plates.support import moved
from tests.support import TORSION, rotation, unstructured

from .support import CONSERVING, METHODS, QUADRATIC, hanging, vortex_force

PULLED = rf.Elasticity(2.0, 0.0, displacement={"left": 0.0}, pressure={"right": -3.0})
BENT = rf.Elasticity(1.0, 0.45, (0.0, -1.0), displacement={"left": (0.1, 0.0), "top": (None, 0.0)})


@pytest.mark.parametrize("method", METHODS, ids=repr)
@pytest.mark.long
def test_the_iterations_hardly_grow(method):
    small, large = (rf.solve(unstructured(n), BENT, method, solver="gmres") for n in (16, 64))
    assert large.info.iterations <= min(1.5 * small.info.iterations, 70)


@pytest.mark.parametrize("method", METHODS, ids=repr)
@pytest.mark.parametrize("solver", ["gmres", "direct"])
def test_the_solution_solves_the_formed_system(method, solver):
    system = rf.assemble(unstructured(6), BENT, method)
    e, k, s = system.recovery, system.stiffness, system.stabilisation
    whole, solution = (e.T @ k @ e + s).toarray(), system.solve(solver=solver)
    assert system.matrix().toarray() == pytest.approx(whole, abs=1e-12)
    x = np.linalg.solve(whole, system.rhs)
    assert system.operator @ x == pytest.approx(system.rhs, abs=1e-9)
    pressure = solution.pressure.values
    assert (e @ x)[-len(pressure) :] == pytest.approx(pressure, abs=1e-6)
    assert system.solve((2.0, 0.0), solver=solver).reaction() == pytest.approx([-2, 0], abs=1e-9)
    assert "indefinite" in str(system)


def test_a_missed_tolerance_raises():
    with pytest.raises(rf.ConvergenceError, match="iteration limit after 5"):
        rf.solve(rf.unit_square(8), BENT, max_iterations=5)


def test_a_vector_function():
    u = pickle.loads(pickle.dumps(rf.solve(rf.unit_square(2), PULLED, rf.FEM(2)))).recovered
    assert u.values == pytest.approx(u.nodes * [1.5, 0], abs=1e-7)
    assert u(np.full((2, 3, 4), 0.5)).shape == (2, 3, 4)
    assert u.gradient([0.2, 0.3]) == pytest.approx(np.diag([1.5, 0]), abs=1e-7)
    assert [*u.integral(), *u.max(), u[0].mean(boundary="right")] == pytest.approx(
        [0.75, 0, 1.5, 0, 1.5], abs=1e-7
    )
    assert u.h1_error([[1.5, 3], [0, 4]]) == pytest.approx(5)
    assert np.isnan(u([2, 2])).all()
    with pytest.raises(ValueError, match="source"):
        rf.solve(u.mesh, rf.Problem(source=u))
    assert rf.solve(u.mesh, rf.Elasticity(1.0, 0.3, u, displacement=0.0)).reaction()[
        0
    ] == pytest.approx(-0.75)


@pytest.mark.parametrize("method", [None, CONSERVING], ids=repr)
@pytest.mark.parametrize("suffix", ["vtu", "vtk", "xdmf", "msh"])
def test_files_hold_vectors_and_tensors_in_space(tmp_path, suffix, method):
    turn = rotation(3, 0)
    mesh = moved(rf.unit_square(3), lambda x: np.pad(x, ((0, 0), (0, 1))) @ turn)
    rf.solve(mesh, PULLED, method).save(path := tmp_path / f"u.{suffix}")
    file = meshio.read(path, "gmsh" if suffix == "msh" else None)
    data = file.point_data
    assert data["recovered"] @ turn.T == pytest.approx(file.points @ turn.T * [1.5, 0, 0], abs=1e-6)
    assert (
        np.abs(turn @ data["stress"].reshape(-1, 3, 3) @ turn.T - np.diag([3, 0, 0])).max() < 1e-6
    )
    assert (data["von_mises"], data["pressure"]) == (pytest.approx(3), pytest.approx(0))


def test_modes_are_saved_as_vectors(tmp_path):
    found = rf.eigenmodes(rf.unit_square(2), PULLED, 2)
    found.save(tmp_path / "m.vtu")
    assert meshio.read(tmp_path / "m.vtu").point_data["mode_2"][:, :2] == pytest.approx(
        found.modes[1].values
    )


@pytest.mark.parametrize("mesh", [rf.unit_square(2), rf.unit_cube(2)], ids=repr)
def test_pictures(mesh):
    solution = rf.solve(mesh, PULLED)
    assert solution.plot().collections[0].get_array().max() == pytest.approx(1.5)
    assert np.asarray(
        solution.plot(quantity="stress_xx").collections[0].get_array()
    ) == pytest.approx(3)
    assert solution.plot(quantity="deformed", scale=2).get_xlim()[1] == pytest.approx(4)
    lines = solution.plot(quantity="streamlines", density=0.4).collections[1].get_segments()
    assert max(np.ptp(line[:, 1]) for line in lines) < 1e-4
    ends = [0] * mesh.dimension, [1] * mesh.dimension
    assert len(solution.plot_profile(*ends).lines) == mesh.dimension


def test_the_commands(tmp_path, capsys):
    def run(words):
        assert main([*words.split(), "--json"]) == 0
        return json.loads(capsys.readouterr().out)

    files = f"-o {tmp_path}/u.vtu --plot {tmp_path}/u.png --quantity streamlines"
    channel = "--velocity 0 --velocity left=4*y*(1-y),0 --velocity right=free,0"
    facts = run(f"stokes square:4 {channel} --viscosity 2 --fem 2 {files}")
    assert (facts["maximum"], facts["pressure"][1]) == pytest.approx((1, 16))
    assert facts["reactions"]["top"][0] == pytest.approx(-8)
    assert len(list(tmp_path.iterdir())) == 2
    steel = "--young 2 --poisson-ratio 0.25 --plane stress"
    held = "--displacement left=0,free --displacement y<0.01=free,0"
    facts = run(f"elasticity square:2 {steel} {held} --traction right=3,0 --pressure top=-3")
    assert facts["von_mises"] == pytest.approx([3, 3])
    assert facts["reactions"]["y<0.01"] == pytest.approx([0, -3], abs=1e-6)
    held = "--displacement free,0 --displacement left=0"
    facts = run(f"elasticity square:4 --young 1 --poisson-ratio 0 {held} --modes 1")
    assert facts["frequencies"] == pytest.approx([0.25], rel=1e-3)
    assert main(["stokes", "cube:2", "--force", "-y,x,0"]) == 0
    assert "von_mises" in capsys.readouterr().out


def solid(poisson_ratio=0.3, young=1.0, **arguments):
    return rf.Elasticity(young, poisson_ratio, **{"displacement": {"left": 0.0}} | arguments)


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (
            lambda: solid(displacement=None),
            "free to move as a rigid body: nothing holds it along x and y",
        ),
        (lambda: solid(displacement={"left": (0.0, None)}), "nothing holds it along y"),
        (
            lambda: solid(displacement={"left": (None, 0), "bottom": (0, None)}),
            "nothing stops it turning",
        ),
        (lambda: rf.Stokes(velocity={}), "Give more of its velocity"),
        (lambda: rf.Stokes(velocity=lambda x: [1 - x[0], 0]), "closed domain.* net inflow is 1"),
        (lambda: solid(0.5), "poisson_ratio must be above −1 and below 0.5"),
        (lambda: solid(np.full(16, 0.5)), "poisson_ratio must be .* in cell 0"),
        (lambda: solid(young=-1), "young must be a positive"),
        (lambda: rf.Stokes(lambda x: x[0] - 0.5), "viscosity must be positive"),
        (lambda: solid(plane="flat"), "plane must be one of"),
        (lambda: solid(force=(1.0, 2.0, 3.0)), "force has shape"),
        (
            lambda: solid(displacement={"left": (None, 0, 0)}),
            "displacement on 'left' has 3 components",
        ),
        (lambda: solid(traction=(1.0, 0.0)), "traction must be a dict"),
        (lambda: solid(traction={"rim": (1.0, 0.0)}), "unknown boundary 'rim'"),
        (lambda: solid(displacement={"left": lambda x, t: t}), "takes the time"),
    ],
)
def test_bad_problems(make, message):
    with pytest.raises(ValueError, match=message):
        rf.solve(rf.unit_square(2), make())


def test_what_does_not_apply():
    mesh = rf.unit_square(2)
    assert rf.solve(mesh, TORSION).pressure is None
    for call, message in [
        (lambda: rf.solve(mesh, PULLED, rf.FEM(1)), "Elasticity takes RFEM"),
        (lambda: rf.solve(mesh, PULLED, solver="cg"), "indefinite"),
        (lambda: rf.solve(mesh, PULLED, initial=0.0), "takes no initial"),
        (lambda: rf.solve(rf.unit_square(2, "quad"), PULLED, rf.RFEM(1, 2)), "on quadrilaterals"),
        (lambda: rf.solve(rf.unit_cube(1), solid(plane="stress")), "this mesh is 3D"),
        (lambda: rf.eigenmodes(mesh, rf.Stokes()), "a Problem, a Plate or an Elasticity"),
        (lambda: rf.eigenmodes(mesh, solid(density=0.0)), "have a density"),
        (lambda: rf.evolve(mesh, PULLED, 0.0, [1.0]), "needs a Problem"),
        (lambda: rf.solve(mesh, PULLED).flow, "not to this Elasticity"),
        (lambda: rf.solve(mesh, TORSION).stress([0, 0]), "applies to Stokes, Nav"),
        (lambda: rf.condition_number(rf.assemble(mesh, PULLED)), "indefinite"),
    ]:
        with pytest.raises(ValueError, match=message):
            call()


@pytest.mark.falls_back
def test_the_papers_penalty_warns_on_a_beam_of_flat_cells():
    beam, body = rf.rectangle((50, 1), (10, 4), "triangle"), solid(force=(0.0, -1.0))
    for call in (rf.solve, partial(rf.eigenmodes, count=1)):
        with pytest.warns(UserWarning, match="resists where the material should.*robust=True"):
            call(beam, body, method=rf.RFEM(1, 2))


LEAKY = {
    "gravity": lambda: (
        unstructured(12),
        rf.Stokes(force=lambda x: vortex_force(x) - [[0], [1e4]]),
    ),
    "a lid": lambda: (rf.unit_square(8, "triangle"), rf.Stokes(velocity=lambda x: [x[1] == 1, 0])),
    "a soft core": lambda: (
        rf.unit_cube(4),
        hanging(3, lambda x: np.where(np.abs(x - 0.5).max(axis=0) < 0.25, 1e-4, 1.0)),
    ),
}


@pytest.mark.parametrize("name", LEAKY)
def test_a_recovered_pressure_that_leaks_warns(name):
    mesh, problem = LEAKY[name]()
    with pytest.warns(UserWarning, match="lets the volume change.*robust=True"):
        papers = rf.solve(mesh, problem, rf.RFEM(1, 2)).recovered
    robust, conforming = (rf.solve(mesh, problem, it).recovered for it in QUADRATIC)
    size = conforming.l2_error(0.0)
    assert robust.l2_error(conforming) < 0.01 * size < 0.2 * papers.l2_error(conforming)


@pytest.mark.filterwarnings("error::UserWarning")
def test_a_smooth_flow_gets_no_such_warning():
    mesh, flow = rf.unit_square(8, "triangle"), rf.Stokes(force=vortex_force)
    papers, conforming = (rf.solve(mesh, flow, it).recovered for it in (rf.RFEM(1, 2), rf.FEM(2)))
    assert papers.l2_error(conforming) < 0.01 * conforming.l2_error(0.0)


def test_a_slight_imbalance_warns():
    with pytest.warns(UserWarning, match="0.5% of the flow"):
        rf.solve(rf.unit_square(4), rf.Stokes(velocity=lambda x: [1 + 0.005 * x[0], 0]))

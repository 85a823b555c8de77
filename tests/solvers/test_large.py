"""The shortcuts that only larger systems take, each beside a way that does not take them."""

from itertools import product

import numpy as np
import pytest
from scipy.spatial import Delaunay

import rfem_fast as rf
from rfem_fast.solvers.parameters import DEFECT, LIFTS, RECOVERED
from rfem_fast.solvers.recovered import carried_defect
from tests.hard_cases import stretched
from tests.support import TORSION, centres, jittered, unstructured


def inclusions(mesh, contrast):
    inside = np.linalg.norm(centres(mesh) % 0.5 - 0.25, axis=1) < 0.18
    return mesh, rf.Problem(np.where(inside, contrast, 1.0), 1.0)


def log_normal(mesh):
    return mesh, rf.Problem(np.exp(2 * np.random.default_rng(0).normal(size=len(mesh.cells))), 1.0)


COOLED = rf.Problem(source=1.0, dirichlet={}, robin={"left": (1e-2, 3.0)})
CASES = {
    "regular": lambda n: (rf.unit_square(n), TORSION),
    "unstructured": lambda n: (unstructured(3 * n // 2), TORSION),
    "flat": lambda n: (stretched(rf.unit_square(n), 1e-3, 1e-5), TORSION),
    "conductors": lambda n: inclusions(rf.unit_square(n), 1e6),
    "insulators": lambda n: inclusions(rf.unit_square(n), 1e-6),
    "log-normal": lambda n: log_normal(rf.unit_square(n)),
    "cooled": lambda n: (rf.unit_square(n), COOLED),
    "offset": lambda n: (rf.unit_square(n), rf.Problem(1.0, 1.0, dirichlet=lambda x: 300 + x[0])),
    "cubes": lambda n: (rf.unit_cube(n // 3), TORSION),
    "slivers": lambda n: inclusions(unstructured(n // 3, 3), 100.0),
}


@pytest.fixture
def runs(monkeypatch):
    """What each run of the carried defect returned. Small systems take that way too."""
    returned, run = [], carried_defect.CarriedDefect.run

    def watched(*arguments):
        returned.append(run(*arguments))
        return returned[-1]

    monkeypatch.setattr(RECOVERED, "fewest_for_carrying", 0)
    monkeypatch.setattr(carried_defect.CarriedDefect, "run", watched)
    return returned


def energy_error(system, found, expected):
    error, exact = found.broken.values - expected.broken.values, expected.broken.values
    return np.sqrt(error @ (system.operator @ error) / (exact @ (system.operator @ exact)))


@pytest.mark.parametrize(
    ("case", "degree"), [*product(CASES, [1]), *product(list(CASES)[:-2], [2])]
)
def test_the_carried_defect_meets_the_tolerance(runs, case, degree):
    mesh, problem = CASES[case](24 if case in ("cubes", "slivers") else 48 // degree)
    system = rf.assemble(mesh, problem, rf.RFEM(degree - 1, degree, robust=True))
    found = system.solve(solver="cg")
    assert energy_error(system, found, system.solve(solver="direct")) < 2e-8
    assert found.info.iterations <= 45
    assert runs == [True] or case not in ("regular", "unstructured")


def test_a_heavier_ball_saves_steps_on_skewed_cells(runs, monkeypatch):
    mesh = unstructured(9).refined().refined().refined()
    system = rf.assemble(mesh, TORSION, rf.RFEM(1, 2))
    heavy = system.solve(solver="cg")
    monkeypatch.setattr(DEFECT, "momentum_when_slow", 0.0)
    light = system.solve(solver="cg")
    assert runs == [True, True]
    assert heavy.info.iterations <= light.info.iterations - 2
    assert energy_error(system, heavy, light) < 2e-8


def test_cg_recovers_from_a_carried_defect_that_diverges(runs, monkeypatch):
    for kind, pace in carried_defect.PACES.items():
        monkeypatch.setitem(carried_defect.PACES, kind, pace._replace(step=5.0))
    system = rf.assemble(rf.unit_square(32), TORSION)
    assert energy_error(system, system.solve(solver="cg"), system.solve(solver="direct")) < 2e-8
    assert runs == [False]


@pytest.mark.long
@pytest.mark.parametrize("case", CASES)
def test_large_systems_agree_with_cg_alone(case):
    system = rf.assemble(*CASES[case](108))
    found, alone = system.solve(solver="cg"), system.solve(solver="cg", max_iterations=49)
    assert energy_error(system, found, alone) < 3e-8


@pytest.mark.filterwarnings("ignore:RFEM")
@pytest.mark.parametrize(
    ("mesh", "method"),
    [
        (lambda: jittered(rf.unit_cube(7)), rf.RFEM(1, 3)),
        (lambda: stretched(unstructured(6, 3), 1e-6, 1e-6, 1e-6), rf.RFEM(1, 3)),
        (lambda: rf.unit_cube(7, "hexahedron"), rf.RFEM(1, 3)),
    ],
)
def test_solves_on_patches(mesh, method):
    system = rf.assemble(mesh(), TORSION, method)
    found = system.solve(solver="cg")
    assert found.info.preconditioner.endswith("solves on patches")
    residual = system.rhs - system.operator @ found.broken.values
    assert np.linalg.norm(residual) < 1e-6 * np.linalg.norm(system.rhs)


@pytest.mark.parametrize("move", [lambda mesh: mesh, jittered], ids=["regular", "jittered"])
def test_the_work_for_clements_recovery_is_level(move):
    method = rf.RFEM(recovery="clement")
    systems = [rf.assemble(move(rf.unit_square(n)), TORSION, method) for n in (24, 96)]
    small, large = (system.solve(solver="cg") for system in systems)
    assert energy_error(systems[0], small, systems[0].solve(solver="direct")) < 2e-8
    assert large.info.preconditioner.endswith("mirror graph")
    assert large.info.cycles <= 1.6 * small.info.cycles


def test_lifts_on_scattered_triangles_need_no_mirror_graph():
    points = np.random.default_rng(0).random((9000, 2))
    meshes = {"Jacobi": rf.Mesh(points, Delaunay(points).simplices), "graph": rf.unit_square(66)}
    for name, mesh in meshes.items():
        system = rf.assemble(mesh, TORSION)
        found = system.solve(solver="cg")
        assert found.info.preconditioner.endswith(name)
        assert energy_error(system, found, system.solve(solver="direct")) < 2e-8


@pytest.mark.falls_back
def test_slow_lifts_in_3d_give_way_to_factors(monkeypatch):
    monkeypatch.setattr(LIFTS, "largest_factorised_in_3d", 0)
    mesh, problem = log_normal(rf.box((1000, 1000, 20), (20, 20, 10), "hexahedron"))
    system = rf.assemble(mesh, problem, rf.RFEM(1, 1, robust=True))
    found = system.solve(solver="cg")
    assert found.info.preconditioner.endswith("exact factors")
    assert energy_error(system, found, system.solve(solver="direct")) < 2e-8

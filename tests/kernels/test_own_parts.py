"""A user's stabilisation, right-hand side and preconditioner, and the mass matrix."""

import pickle
from dataclasses import replace

import numpy as np
import pytest
from scipy import linalg, sparse
from scipy.sparse.linalg import splu

import rfem_fast as rf
from rfem_fast import kernels
from tests.mixed.support import CONSERVING, LINEAR_CELLS, hanging
from tests.support import FAMILIES, REGIONS, TORSION, unstructured

from .support import assert_same, halves

WARM = rf.Problem(halves, 1.0, dirichlet={"left": lambda x: 300 + x[1], "top": 301.0})


def tripled(context):
    return 3 * context.jumps()


@pytest.mark.parametrize(
    ("family", "method", "velocity"),
    [
        ("diagonal", rf.RFEM(0, 1), None),
        ("unstructured", rf.RFEM(1, 2), (1.0, -1.0)),
        ("tetrahedra", rf.RFEM(2, 2), None),
        ("quadrilaterals", rf.RFEM(1, 1), None),
        ("voronoi", rf.RFEM(2, 2), None),
    ],
    ids=str,
)
def test_own_jumps_take_the_dirichlet_data(family, method, velocity):
    mesh, problem = FAMILIES[family](4), replace(WARM, velocity=velocity)
    solver = "cg" if velocity is None else "gmres"
    found, expected = (
        rf.solve(mesh, problem, replace(method, **it), solver=solver, tol=1e-10)
        for it in ({"stabilisation": tripled}, {"penalty": 3.0})
    )
    assert_same(found.broken.values - 300, expected.broken.values - 300, 1e-6)
    assert found.flux("left") == pytest.approx(expected.flux("left"), rel=1e-6)


def test_any_sigma_reproduces_a_plane_and_balances():
    def rough(context):
        sigma = 10 ** np.random.default_rng(0).uniform(-2, 2, len(context.mesh.facets))
        return kernels.jumps(kernels.Space(context.mesh, 1, broken=True), sigma)

    mesh, method = FAMILIES["diagonal"](6), rf.RFEM(1, 2, stabilisation=rough)
    plane = rf.solve(mesh, rf.Problem(dirichlet=lambda x: 5 + x[0] - x[1]), method, solver="cg")
    assert plane.broken.l2_error(lambda x: 5 + x[0] - x[1]) < 1e-7
    assert rf.solve(mesh, rf.Problem(1.0, 2.0, dirichlet=7.0), method).flux() == pytest.approx(-2)


def test_an_own_stabilisation_in_time_and_with_a_point_held():
    mesh, problem = REGIONS["triangles"](4), rf.Problem(dirichlet={"centre": lambda x, t: 1 + t})
    found, expected = (
        next(rf.evolve(mesh, problem, 1.0, [0.1], rf.RFEM(1, 1, **it), step=0.05))
        for it in ({"stabilisation": rf.RecoveryContext.jumps}, {})
    )
    assert_same(found.broken.values, expected.broken.values, 1e-7)


def test_a_stabilisation_that_is_no_jump_is_taken_as_it_is():
    def shifted(context):
        return context.jumps() + 1e-3 * sparse.identity(context.shape[1])

    mesh, method = unstructured(6), rf.RFEM(1, 1, stabilisation=shifted)
    system = pickle.loads(pickle.dumps(rf.assemble(mesh, TORSION, rf.RFEM(stabilisation=tripled))))
    assert_same(system.stabilisation, 3 * rf.assemble(mesh, TORSION, rf.RFEM()).stabilisation)
    system = rf.assemble(mesh, TORSION, method)
    expected = np.linalg.solve(system.matrix().toarray(), system.rhs)
    assert_same(system.solve(solver="cg").broken.values, expected, 1e-7)
    with pytest.warns(UserWarning, match="pulls u towards 0"):
        rf.assemble(mesh, rf.Problem(dirichlet=1.0), method)


@pytest.mark.parametrize(
    ("stabilisation", "problem", "words"),
    [
        (lambda it: it.average(), TORSION, r"has shape \(9, 32\); it must be \(32, 32\)"),
        (lambda it: sparse.triu(it.jumps()), TORSION, "not symmetric"),
        (lambda it: np.nan * it.jumps(), TORSION, "NaN"),
        (lambda it: 0 * it.jumps(), TORSION, "singular"),
        (lambda it: None, TORSION, "real numbers, not None"),
        (tripled, rf.Plate(), "RFEM"),
        (tripled, rf.Stokes(), "with jumps"),
    ],
)
def test_a_bad_stabilisation(stabilisation, problem, words):
    with pytest.raises(ValueError, match=words):
        rf.solve(unstructured(4), problem, rf.RFEM(stabilisation=stabilisation))


MOVED = rf.Elasticity(1.0, 0.3, (0, -1), displacement={"left": (5.0, 0.0), "right": (5.1, 0.0)})
SYSTEMS = [
    (WARM, None),
    (WARM, rf.RFEM(2, 2)),
    (WARM, rf.FEM(2)),
    (WARM, rf.InteriorPenalty()),
    (replace(WARM, velocity=(1.0, -1.0)), None),
    (rf.Plate(load=1.0), None),
    (rf.Plate(load=1.0), rf.FEM(3)),
    (MOVED, None),
    (MOVED, rf.FEM(2)),
    (hanging(2), LINEAR_CELLS),
    (rf.Stokes(force=(1.0, 0.0), velocity={"top": 0.0, "bottom": 0.0}), CONSERVING),
]


def shown_values(system, solution):
    """The first unknowns, as far as a `Solution` lists them."""
    if isinstance(system.method, rf.FEM):
        return None
    return solution.broken.values.T.ravel()


@pytest.mark.parametrize(("problem", "method"), SYSTEMS, ids=lambda it: type(it).__name__)
def test_an_own_right_hand_side_and_preconditioner(problem, method):
    system, x = rf.assemble(unstructured(6), problem, method), [[0.3, 0.7], [0.4, 0.9]]
    factors, expected = splu(system.matrix().tocsc()), system.solve(bounds=False, tol=1e-10)
    for options in ({"rhs": system.rhs}, {"preconditioner": factors.solve, "bounds": False}):
        found = system.solve(**options, tol=1e-10)
        assert_same(found.recovered(x), expected.recovered(x), 1e-6)
        if isinstance(problem, rf.Problem):
            assert found.flux("left") == pytest.approx(expected.flux("left"), rel=1e-3)
    assert (found.info.iterations <= 4, found.info.preconditioner) == (
        True,
        "your own preconditioner",
    )
    rhs = system.rhs + np.random.default_rng(0).normal(size=system.unknowns)
    ours, theirs = system.solve(rhs=rhs), system.solve(rhs=rhs, preconditioner=factors.solve)
    assert_same(ours.broken.values, theirs.broken.values, 1e-4)
    if (values := shown_values(system, ours)) is not None:
        assert_same(values, factors.solve(rhs)[: len(values)], 1e-4)
    assert_same(system.solve(bounds=False, tol=1e-10).recovered(x), expected.recovered(x), 1e-9)


def test_our_preconditioner_may_be_handed_back():
    system = rf.assemble(unstructured(24), TORSION)
    found = system.solve(preconditioner=system.preconditioner)
    assert found.info.iterations < 25
    assert_same(found.recovered.values, system.solve().recovered.values, 1e-7)


def test_an_own_right_hand_side_with_a_fixed_mean():
    system = rf.assemble(unstructured(6), rf.Problem(source=lambda x: x[0] - 0.5, mean=3.0))
    found, expected = system.solve(rhs=2 * system.rhs), system.solve()
    assert_same(found.recovered.values - 3, 2 * (expected.recovered.values - 3), 1e-6)
    with pytest.raises(ValueError, match="do not balance"):
        system.solve(rhs=np.ones(system.unknowns))


def test_what_an_own_right_hand_side_rules_out():
    system = rf.assemble(REGIONS["triangles"](4), TORSION)
    solution = system.solve(rhs=-system.rhs)
    assert solution.recovered.min() < 0
    for call in (rf.estimate, lambda it: it.flow, lambda it: it.flux_between("core", "shell")):
        with pytest.raises(ValueError, match="needs each cell's source"):
            call(solution)
    for options in ({"source": 1.0}, {"bounds": True}):
        with pytest.raises(ValueError, match="neither source nor bounds"):
            system.solve(rhs=system.rhs, **options)
    with pytest.raises(ValueError, match="takes no preconditioner"):
        system.solve(solver="direct", preconditioner=lambda r: r)


@pytest.mark.parametrize(
    ("family", "problem", "method"),
    [
        ("unstructured", rf.Problem(capacity=halves), None),
        ("quadrilaterals", rf.Problem(axisymmetric=True), rf.FEM(2)),
        ("voronoi", TORSION, rf.InteriorPenalty()),
        ("unstructured", rf.Plate(density=2.0), None),
        ("unstructured", hanging(2), None),
    ],
)
def test_the_mass_matrix_is_that_of_the_modes(family, problem, method):
    system = rf.assemble(mesh := FAMILIES[family](4), problem, method)
    inverses = linalg.eigvals(np.linalg.solve(system.matrix().toarray(), system.mass.toarray()))
    expected = rf.eigenmodes(mesh, problem, 3, method).values
    assert 1 / np.sort(inverses.real)[:-4:-1] == pytest.approx(expected, rel=1e-5)

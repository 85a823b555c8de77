"""`RecoveredSolver`. The tests' set-up bars its fallback, so each solve here is an iteration."""

import numpy as np
import pytest
from scipy import sparse
from scipy.sparse.linalg import aslinearoperator, spsolve

import rfem_fast as rf
from rfem_fast import kernels
from tests.support import FAMILIES, TORSION, unstructured, vortex

from .support import ROBUST, assert_same, from_kernels, halves, matrices_of

SYSTEM = rf.assemble(unstructured(12), TORSION)
E, K, S = matrices_of(SYSTEM)


def energy_error(matrices, found, expected):
    recovery, stiffness, jumps = matrices

    def energy(u):
        return (recovery @ u) @ (stiffness @ (recovery @ u)) + u @ (jumps @ u)

    return abs(energy(found - expected) / energy(expected)) ** 0.5


def exactly(matrices, rhs, transport=0):
    recovery, stiffness, jumps = matrices
    matrix = sparse.csc_array(recovery.T @ stiffness @ recovery + jumps + transport)
    return spsolve(matrix, rhs)


@pytest.mark.parametrize(
    ("family", "n", "method"),
    [
        ("unstructured", 24, ROBUST),
        ("unstructured", 24, rf.RFEM(0, 1, recovery="weighted")),
        ("unstructured", 16, rf.RFEM(0, 1, recovery="clement")),
        ("unstructured", 12, rf.RFEM(1, 2)),
        ("unstructured", 8, rf.RFEM(2, 3, robust=True)),
        ("unstructured", 12, rf.RFEM(1, 1)),
        ("unstructured", 8, rf.RFEM(3, 3)),
        ("unstructured", 12, rf.RFEM(1, 2, stabilisation="volume")),
        ("unstructured", 12, rf.RFEM(1, 1, recovery="crouzeix-raviart")),
        ("unstructured", 16, rf.FEM(2)),
        ("unstructured", 12, rf.InteriorPenalty(1)),
        ("tetrahedra", 7, ROBUST),
        ("tetrahedra", 4, rf.RFEM(1, 2, robust=True)),
        ("quadrilaterals", 16, rf.RFEM(1, 1, robust=True)),
        ("hexahedra", 4, rf.RFEM(2, 2)),
        ("voronoi", 10, rf.RFEM(1, 1, robust=True)),
    ],
    ids=str,
)
def test_any_method_and_any_right_hand_side(family, n, method):
    problem = rf.Problem(lambda x: 1 + 99 * x[0], 1.0, dirichlet={"left": lambda x: x[1]})
    system = rf.assemble(FAMILIES[family](n), problem, method)
    solver = kernels.RecoveredSolver(*(matrices := matrices_of(system)))
    for rhs in (system.rhs, np.random.default_rng(0).normal(size=system.unknowns)):
        u, info = solver.solve(rhs, tol=1e-6)
        assert (info.solver, info.unknowns) == ("cg", system.unknowns)
        assert energy_error(matrices, u, exactly(matrices, rhs)) < 1e-5
        assert info.iterations <= 120


@pytest.mark.parametrize(
    ("family", "sizes", "diffusion"),
    [
        ("unstructured", (24, 140), 1.0),
        ("crisscross", (16, 96), halves),
        ("tetrahedra", (8, 27), 1.0),
    ],
)
def test_iterations_do_not_grow(family, sizes, diffusion):
    for n in sizes:
        mesh = FAMILIES[family](n)
        matrices, rhs = from_kernels(mesh, ROBUST, diffusion)
        u, info = kernels.RecoveredSolver(*matrices).solve(rhs)
        expected = rf.solve(mesh, rf.Problem(diffusion, 1.0), ROBUST, solver="cg")
        assert energy_error(matrices, u, expected.broken.values) < 1e-7
        assert info.iterations <= expected.info.iterations + 4


def test_any_format_order_and_unit():
    random = np.random.default_rng(0)
    recovery, stiffness, jumps = matrices_of(
        system := rf.assemble(unstructured(8), TORSION, rf.RFEM(1, 2))
    )
    cells, nodes = (random.permutation(size) for size in recovery.shape[::-1])
    matrices = (
        sparse.csc_matrix(recovery[nodes][:, cells]),
        1e-30 * stiffness[nodes][:, nodes].toarray(),
        sparse.coo_array(1e-30 * jumps[cells][:, cells]),
    )
    solver = kernels.RecoveredSolver(*matrices)
    matrices[1][:] = 0
    u = solver.solve(1e-10 * system.rhs[cells])[0]
    assert_same(1e-20 * u, system.solve().broken.values[cells], 1e-5)
    assert_same(solver.operator @ u, 1e-10 * system.rhs[cells], 1e-5)
    assert not solver.solve(0 * u, initial=u)[0].any()


def test_the_jumps_may_hold_the_boundary_alone():
    mesh = unstructured(16)
    broken, conforming = kernels.Space(mesh, 1, broken=True), kernels.Space(mesh, 1)
    terms = (
        kernels.transition(broken, conforming),
        kernels.stiffness(conforming),
        kernels.jumps(broken, 160.0),
    )
    rhs = kernels.load(broken, 1.0)
    u, matrices = kernels.RecoveredSolver(*terms).solve(rhs)[0], [it.tocsr() for it in terms]
    assert energy_error(matrices, u, exactly(matrices, rhs)) < 1e-7


@pytest.mark.parametrize("diffusion", [1.0, 1e-2, 1e-5])
@pytest.mark.parametrize(
    "method", [rf.RFEM(0, 1), rf.RFEM(1, 2), None, rf.InteriorPenalty()], ids=str
)
def test_transport(method, diffusion):
    problem = rf.Problem(diffusion, 1.0, lambda x: 1 + vortex(x) / 4)
    system = rf.assemble(unstructured(16), problem, method)
    solver = kernels.RecoveredSolver(*matrices_of(system), transport=system.transport)
    (u, info), probe = solver.solve(system.rhs), np.cos(np.arange(system.unknowns))
    assert_same(u, exactly(matrices_of(system), system.rhs, system.transport), 1e-5)
    assert (info.solver, info.iterations <= 80) == ("gmres", True)
    assert_same(solver.operator.T @ probe, probe @ system.matrix())
    assert solver.solve(system.rhs, initial=u, tol=1e-6)[1].iterations == 0


@pytest.mark.parametrize("kind", ["ours", "ours, large", "Jacobi", "transport", "formed"])
def test_a_guess_and_a_callback(kind):
    mesh, method = (
        unstructured(140 if "large" in kind else 12),
        rf.FEM() if kind == "formed" else ROBUST,
    )
    system = rf.assemble(
        mesh, rf.Problem(1.0, 1.0, (1, 2) if kind == "transport" else None), method
    )
    jacobi = sparse.diags(1 / system.matrix().diagonal()) if kind == "Jacobi" else None
    solver = kernels.RecoveredSolver(
        *matrices_of(system), transport=system.transport, preconditioner=jacobi
    )
    exact, cold = solver.solve(system.rhs, tol=1e-10)
    for initial in (
        None,
        1e9 * np.cos(np.arange(len(exact))),
        exact * (1 + 1e-6 * np.cos(exact * 1e4)),
    ):
        seen = []
        u, info = solver.solve(system.rhs, initial=initial, callback=seen.append)
        assert energy_error(matrices_of(system), u, exact) < 1e-6
        assert len(seen) == info.iterations
        assert_same(seen[-1], u, 1e-4)
    assert info.iterations < cold.iterations
    assert solver.solve(system.rhs, initial=exact, tol=1e-6)[1].iterations == 0


@pytest.mark.parametrize("scale", [1e-20, 1.0, 1e20])
def test_a_weak_preconditioner_of_any_scale_meets_the_tolerance(scale):
    def preconditioner(residual):
        residual *= scale
        return residual

    system = rf.assemble(unstructured(24), TORSION, rf.RFEM())
    solver = kernels.RecoveredSolver(*matrices_of(system), preconditioner=preconditioner)
    u, info = solver.solve(system.rhs, tol=1e-5)
    assert energy_error(matrices_of(system), u, exactly(matrices_of(system), system.rhs)) < 1e-5
    assert (info.preconditioner, info.iterations > 50) == ("your own preconditioner", True)
    assert_same(solver.preconditioner @ u, scale * u)


def spoilt(matrix, place, value):
    matrix = sparse.lil_array(matrix)
    matrix[place] = value
    return matrix


def solved(*matrices, rhs=SYSTEM.rhs, preconditioner=None, **options):
    return kernels.RecoveredSolver(*matrices, preconditioner=preconditioner).solve(rhs, **options)


EQUAL = from_kernels(unstructured(4), rf.RFEM(2, 2))[0]
INSULATED = from_kernels(unstructured(4), rf.RFEM(2, 2), held=[])[0]


@pytest.mark.parametrize(
    ("call", "words"),
    [
        (lambda: solved(E.T, K, S), r"stiffness has shape \(121, 121\); it must be \(288, 288\)"),
        (lambda: solved(E, K, K), "stabilisation has shape .* for the columns of recovery"),
        (lambda: solved(E, aslinearoperator(K), S), "not a LinearOperator"),
        (lambda: solved(E, 1j * K, S), "real numbers"),
        (
            lambda: solved(E, spoilt(K, (3, 90), 0.5), S),
            r"not symmetric: its entry \(3, 90\) is 0.5",
        ),
        (lambda: solved(E, -K, S), "not positive semidefinite"),
        (lambda: solved(E, K, spoilt(S, (7, 7), np.nan)), "stabilisation has NaN .* row 7"),
        (lambda: solved(E, K, 0 * S), "singular"),
        (lambda: solved(*EQUAL[:2], INSULATED[2]), "singular: .* jumps on the Dirichlet facets"),
        (lambda: solved(*INSULATED), "singular: neither K nor S resists a constant"),
        (lambda: solved(E, K, S, rhs=np.ones(121)), r"rhs has shape \(121,\); it must be \(288,\)"),
        (lambda: solved(E, K, S, rhs=np.full(288, np.inf)), "NaN or infinite at index 0"),
        (lambda: solved(E, K, S, initial=0.0), "initial has shape"),
        (lambda: solved(E, K, S, tol=2), "below 1"),
        (lambda: solved(E, K, S, callback=3), "a function of u"),
        (lambda: solved(E, K, S, preconditioner=K), "preconditioner has shape"),
        (lambda: solved(E, K, S, preconditioner="amg"), "must be a matrix"),
        (lambda: solved(E, K, S, preconditioner=lambda r: -r), "not positive definite"),
        (lambda: solved(E, K, S, preconditioner=lambda r: r[1:]), "288 finite values"),
    ],
)
def test_bad_input(call, words):
    with pytest.raises(ValueError, match=words):
        call()


def test_a_callback_cannot_call_its_solver():
    solver = kernels.RecoveredSolver(E, K, S)
    with pytest.raises(ValueError, match="a callback cannot use"):
        solver.solve(SYSTEM.rhs, callback=solver.preconditioner.matvec)
    with pytest.raises(
        rf.ConvergenceError, match=r"limit after 2 iterations.* raise max_iterations$"
    ):
        solver.solve(SYSTEM.rhs, max_iterations=2)
    assert solver.solve(SYSTEM.rhs)[1].residual <= 1e-8


@pytest.mark.falls_back
def test_a_nullspace_that_the_matrices_hide_is_no_silent_answer():
    """S sees only one in two facets, and so misses a part of the kernel of E."""
    mesh = unstructured(12)
    sigma = np.where(np.random.default_rng(0).random(len(mesh.facets)) < 0.3, 1.0, 0.0)
    jumps = kernels.jumps(kernels.Space(mesh, 0, broken=True), sigma)
    assert np.linalg.matrix_rank((E.T @ K @ E + jumps.tocsr()).toarray()) < E.shape[1]
    with pytest.raises((ValueError, rf.ConvergenceError), match="singular"):
        solved(E, K, jumps, rhs=np.cos(np.arange(E.shape[1])))


@pytest.mark.falls_back
def test_a_small_system_that_defeats_the_preconditioner_is_factorised():
    system = rf.assemble(unstructured(12), TORSION, rf.RFEM(1, 1, recovery="clement"))
    u, info = kernels.RecoveredSolver(*matrices_of(system)).solve(system.rhs)
    assert info.solver == "direct"
    assert energy_error(matrices_of(system), u, system.solve(solver="cg").broken.values) < 1e-7

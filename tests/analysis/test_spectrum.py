import csv

import numpy as np
import pytest
from scipy import linalg, sparse
from scipy.sparse.linalg import LinearOperator, aslinearoperator, eigsh

import rfem_fast as rf
from tests.support import TORSION, study, unstructured


@pytest.mark.parametrize(
    ("n", "method"),
    [
        (33, rf.RFEM()),
        (19, rf.RFEM(1, 2)),
        (14, rf.RFEM(2, 3)),
        (19, rf.RFEM(1, 1)),
        (24, rf.FEM(2)),
        (19, rf.InteriorPenalty()),
    ],
    ids=repr,
)
def test_lanczos_agrees_with_the_dense_spectrum(n, method):
    system = rf.assemble(unstructured(n), TORSION, method)
    assert system.unknowns > 2000
    expected = np.linalg.eigvalsh(system.matrix().toarray())[[0, -1]]
    assert rf.extreme_eigenvalues(system) == pytest.approx(expected, rel=5e-5, abs=0)


def test_the_five_point_stencil_has_its_known_condition_number():
    system = rf.assemble(rf.unit_square(200, "triangle"), TORSION, rf.FEM())
    assert rf.condition_number(system) == pytest.approx(np.tan(np.pi / 400) ** -2, rel=1e-4)


@pytest.mark.parametrize(("n", "method"), [(4, None), (23, rf.RFEM(0, 1, robust=True))])
def test_a_non_symmetric_system_has_a_ratio_of_singular_values(n, method):
    system = rf.assemble(rf.unit_square(n), rf.Problem(0.01, velocity=(1, 0.5)), method)
    assert rf.condition_number(system) == pytest.approx(
        np.linalg.cond(system.matrix().toarray()), rel=1e-4
    )
    with pytest.raises(ValueError, match="not symmetric"):
        rf.extreme_eigenvalues(system)


def test_preconditioned_spectra():
    system = rf.assemble(unstructured(12), TORSION)
    diagonal = system.matrix().diagonal()
    expected = linalg.eigvalsh(system.matrix().toarray(), np.diag(diagonal))[[0, -1]]
    for jacobi in (sparse.diags(1 / diagonal), lambda residual: residual / diagonal):
        assert rf.preconditioned_spectrum(system, jacobi, steps=200)[[0, -1]] == pytest.approx(
            expected
        )
    own = rf.preconditioned_spectrum(system)
    assert 1 < own[-1] / own[0] < 8


def test_the_residual_history():
    info = rf.solve(unstructured(16), TORSION).info
    assert len(info.residuals) == info.iterations + 1
    assert info.residuals[-1] == info.residual <= 1e-8 < info.residuals[-2]


def test_a_convergence_study_prints_plots_and_saves(tmp_path):
    found = study("crisscross", (8, 16), rf.RFEM())
    assert str(found).splitlines()[-1].split()[:4] == ["1024", "1024", "3.125e-02", "3.027e-03"]
    assert np.array_equal(found.plot().lines[0].get_ydata(), found.h1_errors)
    found.save(tmp_path / "orders.csv")
    with (tmp_path / "orders.csv").open() as file:
        assert float(list(csv.DictReader(file))[1]["L2 order"]) == found.l2_orders[0]


def laplacian(n):
    """The five-point stencil, and its eigenvalues."""
    line, values = (
        sparse.diags([-1.0, 2.0, -1.0], [-1, 0, 1], (n, n)),
        2 - 2 * np.cos(np.arange(1, n + 1) * np.pi / (n + 1)),
    )
    return sparse.kronsum(line, line), np.sort(np.add.outer(values, values).ravel())


@pytest.mark.parametrize("kind", [sparse.csc_matrix, aslinearoperator], ids=["matrix", "operator"])
@pytest.mark.parametrize(("n", "shift"), [(9, 0.0), (9, 1.1), (50, 0.0), (50, 0.01)])
def test_plain_matrices_and_operators(kind, n, shift):
    matrix, values = laplacian(n)
    given, values = kind(1e-9 * (matrix - shift * sparse.identity(n * n))), 1e-9 * (values - shift)
    assert rf.extreme_eigenvalues(given) == pytest.approx(values[[0, -1]], rel=2e-5, abs=0)
    expected = np.abs(values).max() / np.abs(values).min()
    assert rf.condition_number(given, tol=1e-3) == pytest.approx(expected, rel=2e-3)
    if shift == 0:
        ritz = rf.preconditioned_spectrum(given, steps=200)
        assert ritz[[0, -1]] == pytest.approx(values[[0, -1]], rel=1e-3, abs=0)


def test_what_is_not_symmetric_or_not_regular():
    matrix = sparse.diags([2.0, -1.0], [0, 1], (2500, 2500))
    for given in (matrix, aslinearoperator(matrix)):
        assert rf.condition_number(given, tol=1e-3) == pytest.approx(3, rel=2e-3)
        with pytest.raises(ValueError, match="not symmetric"):
            rf.extreme_eigenvalues(given)
    assert rf.condition_number(sparse.diags(np.arange(2500.0))) > 1e13
    for given, words in [
        (np.ones((2, 3)), "square"),
        (np.full((2, 2), np.nan), "NaN"),
        (LinearOperator((3000, 3000), np.cumsum, dtype=float), "needs its rmatvec"),
        ("K", "needs a System"),
    ]:
        with pytest.raises(ValueError, match=words):
            rf.condition_number(given)
    with pytest.raises(ValueError, match="not positive definite"):
        rf.preconditioned_spectrum(-np.eye(3))


@pytest.mark.parametrize("tol", [1e-2, 1e-3])
def test_the_edge_of_the_kernels_cluster_is_met_to_the_tolerance(tol):
    system = rf.assemble(unstructured(100), TORSION, rf.RFEM())
    solver = rf.kernels.RecoveredSolver(system.recovery, system.stiffness, system.stabilisation)
    least = eigsh(matrix := system.matrix(), 1, sigma=0.0, tol=1e-6)[0][0]
    expected = eigsh(matrix, 1, tol=1e-6)[0][0] / least
    for given in (system, solver, matrix):
        assert rf.condition_number(given, tol=tol) == pytest.approx(expected, rel=tol)
    assert np.ptp(np.log(rf.preconditioned_spectrum(solver, steps=10))) < np.log(8)


def test_a_conditioning_study_prints_plots_and_saves(tmp_path):
    meshes, methods = (rf.unit_square(n, "triangle") for n in (12, 24, 48)), [rf.FEM(), None]
    found = rf.conditioning_study(meshes, TORSION, methods)
    expected = np.tan(np.pi / 2 / np.array([12, 24, 48])) ** -2
    assert found.condition_numbers[0] == pytest.approx(expected, rel=1e-3)
    assert found.growth[0] == pytest.approx([2, 2], abs=0.02)
    assert found.preconditioned.max() < 8
    assert "\n\nRFEM(0, 1, robust=True)\n" in str(found)
    assert np.array_equal(found.plot().lines[3].get_ydata(), found.preconditioned[1])
    found.save(tmp_path / "study.csv")
    with (tmp_path / "study.csv").open() as file:
        row = list(csv.DictReader(file))[4]
    assert (row["method"], float(row["growth"])) == (repr(found.methods[1]), found.growth[1, 0])
    flow = rf.conditioning_study([rf.unit_square(2)], rf.Problem(velocity=(1, 0)), None)
    assert np.isnan(flow.preconditioned).all()
    with pytest.raises(ValueError, match="at least one mesh and one method"):
        rf.conditioning_study([rf.unit_square(2)], TORSION, [])

import csv

import numpy as np
import pytest
from scipy import linalg, sparse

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

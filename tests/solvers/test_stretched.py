"""Multigrid on flat cells and strong tensors, and what a solver says when it fails."""

import numpy as np
import pytest
from scipy.linalg import eigvals

import rfem_fast as rf
from examples.verification.grids import grid
from examples.verification.transport import bend
from rfem_fast.drivers.operators import operands_of
from rfem_fast.solvers.monitor import ConvergenceMonitor
from rfem_fast.solvers.multigrid.incomplete_factors import IncompleteFactors
from tests.hard_cases import CASES, STRETCHED, stretched
from tests.support import TORSION, unstructured


@pytest.mark.parametrize("method", [rf.FEM(), None], ids=repr)
@pytest.mark.parametrize("name", STRETCHED)
def test_iterations_stay_few(name, method):
    make, size, diffusion = STRETCHED[name]
    systems = [rf.assemble(make(n), rf.Problem(diffusion, 1.0), method) for n in (size // 2, size)]
    coarse, fine = (system.solve(solver="cg") for system in systems)
    assert max(coarse.info.iterations, fine.info.iterations) <= 35
    if systems[0].unknowns < 10_000:
        direct = systems[0].solve(solver="direct").recovered.values
        assert coarse.recovered.values == pytest.approx(direct, abs=1e-6 * direct.max())


@pytest.mark.parametrize("name", ["quadrilaterals, 100:1", "hexahedra, 100:100:1"])
def test_flat_boxes_need_only_the_quick_hierarchy(name):
    make, size, _ = STRETCHED[name]
    info = rf.solve(make(size), TORSION, rf.FEM(), solver="cg").info
    assert info.preconditioner == "multigrid with Gauss–Seidel"


@pytest.mark.parametrize("method", [rf.FEM(1), rf.FEM(2), rf.InteriorPenalty()], ids=repr)
def test_lines_that_float_beside_each_other(method):
    problem = rf.Problem([1e6, 1.0], 1.0, dirichlet={"top": 0.0})
    solution = rf.solve(rf.unit_square(48), problem, method, solver="cg")
    assert solution.info.iterations <= 60
    assert solution.info.preconditioner == "multigrid with incomplete factors"
    assert solution.recovered([0.3, 0.0]) == pytest.approx(0.5, rel=1e-3)


def _inverse(factors, size):
    return np.array([factors.solve(unit, np.empty(size)) for unit in np.eye(size)]).T


@pytest.mark.parametrize("velocity", [None, (20.0, 0.1)])
def test_incomplete_factors_contract_and_with_room_are_exact(velocity):
    mesh = stretched(unstructured(10), 1, 0.03)
    matrix = rf.assemble(mesh, rf.Problem(velocity=velocity), rf.FEM(2)).matrix()
    size, symmetric = matrix.shape[0], velocity is None
    rough = _inverse(IncompleteFactors(matrix, 1, symmetric=symmetric), size) @ matrix
    assert 0.1 < np.abs(1 - eigvals(rough)).max() < 1
    exact = _inverse(IncompleteFactors(matrix, 16, drop=1e-300, symmetric=symmetric), size)
    assert exact @ matrix == pytest.approx(np.eye(size), abs=1e-9)


def test_pivoting_does_not_fill_the_factors():
    mesh = grid([np.linspace(-1, 1, 63), np.linspace(0, 1, 32)], "triangle")
    with pytest.warns(UserWarning, match="Péclet"):
        system = rf.assemble(mesh, bend(1e-6), rf.FEM(2))
    assert system.solve(solver="direct").recovered([0.3, 0]) == pytest.approx(2, abs=0.01)
    assert operands_of(system).linear.solvers["direct"].factors.__self__.nnz < 1.5e6


@pytest.mark.parametrize("name", ["flat triangles", "flat tetrahedra"])
def test_cg_stays_finite_where_the_papers_penalty_defeats_it(name):
    mesh, problem, _ = CASES[name]()
    with pytest.raises(rf.ConvergenceError, match=r"residual of \d.*robust=True") as caught:
        rf.solve(mesh, problem, rf.RFEM(), solver="cg", max_iterations=100)
    assert "nan" not in str(caught.value)


@pytest.mark.parametrize(("estimate", "cause"), [(1e14, "diverged"), (np.nan, "broke down")])
def test_an_estimate_that_runs_away_ends_the_solve(estimate, cause):
    progress = ConvergenceMonitor("cg", 1e-8, 100)
    progress.reference = 1.0
    progress.record(0.01)
    progress.step()
    with pytest.raises(rf.ConvergenceError, match=cause) as caught:
        progress.record(estimate)
    assert "nan" not in str(caught.value)


def test_advice_fits_the_solver_and_the_method():
    square = rf.unit_square(16)
    barely_held = rf.Problem(source=1.0, dirichlet={}, robin={"left": (1e-30, 0.0)})
    for solver in ("direct", "cg"):
        with pytest.raises(rf.ConvergenceError) as caught:
            rf.solve(square, barely_held, rf.FEM(), solver=solver)
        assert "dG" not in str(caught.value)
        assert solver != "direct" or 'solver="direct"' not in str(caught.value)
    with pytest.raises(rf.ConvergenceError, match="raise max_iterations"):
        rf.solve(square, TORSION, rf.FEM(), solver="cg", max_iterations=3)
    with pytest.raises(rf.ConvergenceError) as caught:
        rf.solve(square, TORSION, rf.RFEM(), solver="cg", max_iterations=2)
    assert "robust" not in str(caught.value)

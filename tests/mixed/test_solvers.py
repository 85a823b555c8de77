"""The solver on narrow domains and flat cells, and when "auto" turns to factors."""

import numpy as np
import pytest
from scipy.sparse import csr_array

import rfem_fast as rf
from rfem_fast.solvers.cholmod import has_cholmod
from rfem_fast.solvers.fill import cholesky_cost
from tests.plates.support import moved
from tests.support import unstructured

from .support import CONSERVING, LINEAR_CELLS, METHODS, QUADRATIC, channel_flow, hanging, pores

FACTORS = "Cholesky" if has_cholmod() else "LU"


@pytest.mark.parametrize("method", METHODS, ids=repr)
def test_a_long_channel_takes_few_steps(method):
    solution = rf.solve(rf.rectangle((300, 1), (600, 3)), channel_flow(2), method, solver="gmres")
    assert solution.info.iterations < 60
    assert solution.pressure([75, 0.5]) == pytest.approx(0.75, rel=1e-3)
    speed = solution.recovered.mean()[0]
    assert speed == pytest.approx(1 / (12 * 300), rel=0.1 if method is CONSERVING else 1e-3)


@pytest.mark.parametrize("solver", ["gmres", "direct"])
def test_poiseuilles_flow_is_exact_at_1000_to_1(solver):
    mesh = rf.rectangle((1000, 1), (400, 1))
    solution = rf.solve(mesh, channel_flow(2), rf.FEM(2), solver=solver)
    assert solution.recovered([500, 0.5])[0] == pytest.approx(1 / 8000, rel=1e-6)


def test_a_square_duct():
    """The series for its flow gives 0.0351443 times the pressure's slope."""
    solution = rf.solve(rf.box((30, 1, 1), (45, 3, 3)), channel_flow(3), solver="gmres")
    assert solution.info.iterations < 60
    assert solution.recovered.mean()[0] == pytest.approx(0.0351443 / 30, rel=0.02)


def test_a_bonded_layer_of_rubber():
    """Far from its ends it cannot bulge, and so has the stiffness λ + 2μ."""
    nu, held = 0.4999, {"bottom": 0.0, "top": (0.0, -1e-3)}
    layer = rf.Elasticity(1.0, nu, displacement=held)
    solution = rf.solve(rf.rectangle((600, 1), (600, 1)), layer, solver="gmres")
    assert solution.info.iterations < 60
    modulus = (1 - nu) / ((1 + nu) * (1 - 2 * nu))
    assert solution.stress([300, 0.5])[1, 1] == pytest.approx(-1e-3 * modulus, rel=1e-3)


@pytest.mark.parametrize("is_closed", [False, True])
def test_pores_beside_the_factors(is_closed):
    held = 0.0 if is_closed else {"solid": 0.0}
    mesh, flow = pores(48, 6), rf.Stokes(force=lambda x: [x[1], 0], velocity=held)
    iterated, exact = (rf.solve(mesh, flow, rf.FEM(2), solver=it) for it in ("gmres", "direct"))
    assert iterated.info.iterations < 50
    assert iterated.recovered.l2_error(exact.recovered) < 1e-6 * exact.recovered.l2_error(0.0)


@pytest.mark.falls_back
@pytest.mark.parametrize("method", QUADRATIC, ids=repr)
def test_auto_factorises_the_stiffness_of_a_sheet(method):
    """With ν = 0 it sags like a beam, by 1.5 L⁴ / t² under its own weight."""
    sheet = rf.box((1, 0.005, 0.5), (16, 1, 8))
    solution = rf.solve(sheet, hanging(3, poisson_ratio=0.0), method)
    assert solution.info.preconditioner.startswith(FACTORS)
    assert solution.info.iterations < 80
    assert solution.recovered.min()[1] == pytest.approx(-1.5 / 0.005**2, rel=0.01)


@pytest.mark.falls_back
@pytest.mark.parametrize("options", [{"solver": "gmres"}, {"max_iterations": 500}])
def test_only_a_plain_auto_factorises(options):
    beam = rf.rectangle((50, 1), (50, 10), "triangle")
    infos = (rf.solve(beam, hanging(2), rf.FEM(2), **it).info for it in ({}, options))
    assert [info.preconditioner.split()[0] for info in infos] == [FACTORS, "multigrid"]


@pytest.mark.falls_back
def test_factors_that_would_not_fit_are_not_made(monkeypatch):
    system = rf.assemble(rf.rectangle((50, 1), (50, 10), "triangle"), hanging(2), rf.FEM(2))
    monkeypatch.setenv("RFEM_FAST_MEMORY_GB", "0.001")
    assert system.solve().info.preconditioner.startswith("multigrid")


def test_the_memory_limit_counts_by_method(monkeypatch):
    mesh = rf.unit_square(20, "triangle")
    monkeypatch.setenv("RFEM_FAST_MEMORY_GB", "0.005")
    assert rf.assemble(mesh, hanging(2), rf.FEM(2)).unknowns > 3000
    for method in (LINEAR_CELLS, CONSERVING):
        with pytest.raises(ValueError, match=r"Elasticity on .* is too large"):
            rf.assemble(mesh, hanging(2), method)


@pytest.mark.falls_back
def test_auto_factorises_all_if_nothing_else_helps(monkeypatch):
    monkeypatch.setattr("rfem_fast.solvers.parameters.FALLBACK.after", 30)
    mesh = rf.unit_square(12)
    viscosity = 10 ** np.random.default_rng(0).uniform(-4, 4, len(mesh.cells))
    solution = rf.solve(mesh, rf.Stokes(viscosity, (0.0, lambda x: x[0])), rf.FEM(2))
    assert solution.info.solver == "direct"
    assert solution.reaction() == pytest.approx([0, -0.5], abs=1e-8)


@pytest.mark.parametrize("dimension", [2, 3])
def test_the_lifts_take_few_steps_on_very_flat_cells(dimension):
    """With factors for the conforming system, the steps are those of the second stage."""
    grid, scales = (
        (unstructured(14), [1, 0.03]) if dimension == 2 else (rf.unit_cube(4), [1, 0.01, 1])
    )
    mesh, body = (
        moved(grid, lambda x: x ** (4 - dimension) * scales),
        hanging(dimension, 1.0, 0.4999),
    )
    ours, conforming = (rf.solve(mesh, body, it, solver="direct") for it in (LINEAR_CELLS, None))
    assert ours.info.iterations < 30
    assert ours.recovered.min()[1] == pytest.approx(conforming.recovered.min()[1], rel=1e-3)


@pytest.mark.parametrize(
    ("module", "problem"),
    [("drivers.mode_search", rf.Plate()), ("solvers.krylov.block_lanczos", hanging(2))],
)
def test_a_failure_in_lapack_is_no_fault_of_the_input(monkeypatch, module, problem):
    monkeypatch.setattr(f"rfem_fast.{module}.eigh", lambda *_: np.linalg.cholesky([[-1.0]]))
    with pytest.raises(rf.ConvergenceError, match="the eigenvalue solver failed"):
        rf.eigenmodes(rf.unit_square(2), problem, 1)


@pytest.mark.parametrize("seed", range(5))
def test_the_cost_of_factors_beside_dense_ones(seed):
    random = np.random.default_rng(seed)
    links = np.triu(random.random((60, 60)) * (random.random((60, 60)) < 0.06))
    matrix, order = 20 * np.eye(60) - links - links.T, random.permutation(60)
    lengths = np.count_nonzero(np.linalg.cholesky(matrix[order][:, order]), axis=0)
    assert cholesky_cost(csr_array(matrix), order, 1e9) == (lengths.sum(), lengths @ lengths)
    assert cholesky_cost(csr_array(matrix), order, 10) == (np.inf, np.inf)

import numpy as np
import pytest
from scipy.sparse.linalg import gcrotmk

import rfem_fast as rf
from tests.support import (
    FAMILIES,
    FLOW_FAMILIES,
    centres,
    polynomial_case,
    sines,
    sines_gradient,
    study,
    vortex,
)

FIRST_ORDER = rf.RFEM(0, 1, robust=True)


def field_a(x):
    return np.array([(2 * x[1] - 1) * (1 - x[0] ** 2), 2 * x[0] * x[1] * (x[1] - 1)])


def convected(diffusion):
    def source(x):
        return (2 * diffusion * np.pi**2 + 1) * sines(x) + (field_a(x) * sines_gradient(x)).sum(
            axis=0
        )

    return rf.Problem(diffusion, source, field_a, 1.0)


@pytest.mark.parametrize(
    ("diffusion", "method", "least", "most"),
    [
        (1e-1, rf.RFEM(), 0.9, 1.35),
        (1e-4, rf.RFEM(), 0.9, 1.2),
        (1e-1, rf.RFEM(1, 1), 1.9, 2.2),
        (1e-4, rf.RFEM(1, 1), 0.8, 1.2),
        (1e-8, rf.RFEM(1, 1, load="broken"), 1.9, 2.2),
        (1e-8, rf.RFEM(2, 2, load="broken"), 2.85, 3.2),
        (1e-8, rf.InteriorPenalty(1), 1.9, 2.2),
        (1.0, rf.FEM(2), 2.9, 3.1),
    ],
    ids=repr,
)
def test_orders_in_l2(diffusion, method, least, most):
    assert least < study("crisscross", (32, 64), method, convected(diffusion)).l2_orders[0] < most


def test_the_gradient_does_not_converge_on_unstructured_meshes_at_high_peclet_numbers():
    assert study("unstructured", (32, 64), rf.RFEM(), convected(1e-4)).h1_orders[0] < 0.4


@pytest.mark.parametrize("diffusion", [1e-2, 1e-3, 1e-6])
def test_the_first_order_pair_does_not_oscillate(diffusion):
    problem = rf.Problem(diffusion, 1.0, (1, 1))
    function = rf.solve(rf.unit_square(200), problem, FIRST_ORDER, solver="gmres").recovered
    assert function.values.min() >= 0
    assert (function.values <= function.nodes.min(axis=1) + 1e-9).all()


@pytest.mark.parametrize("method", [rf.InteriorPenalty(2), rf.FEM(2)], ids=repr)
@pytest.mark.parametrize("family", FAMILIES)
def test_consistent_methods_are_exact_for_polynomials(family, method):
    mesh = FAMILIES[family](3)
    problem, exact, _ = polynomial_case(
        mesh.dimension, 2, np.array([1.0, -0.5, 0.3][: mesh.dimension])
    )
    solution = rf.solve(mesh, problem, method, solver="gmres", tol=1e-12)
    assert solution.recovered.l2_error(exact) < 1e-7
    assert solution.flux("right") == pytest.approx(
        rf.solve(mesh, polynomial_case(mesh.dimension, 2)[0], method).flux("right"), rel=1e-5
    )


@pytest.mark.parametrize("family", FLOW_FAMILIES)
def test_pure_transport_carries_inflow_data_to_an_open_outflow(family):
    mesh = FAMILIES[family](4)
    wind = np.array([2.0, 1.0, 0.0][: mesh.dimension])

    def exact(x):
        return (x[0] - 2 * x[1]) ** 2

    for velocity in (wind, lambda x: wind, np.tile(wind, (len(mesh.cells), 1))):
        problem = rf.Problem(0.0, velocity=velocity, dirichlet={"left": exact, "bottom": exact})
        solution = rf.solve(mesh, problem, rf.RFEM(2, 2), solver="gmres", tol=1e-11)
        assert solution.recovered.l2_error(exact) < 1e-8


def test_inflow_is_decided_at_each_quadrature_point():
    """The flow crosses the one interior facet both ways, so each cell depends on the other."""
    mesh = rf.Mesh([[0, 0], [0, 1], [-1, 0.5], [1, 0.5]], [[0, 1, 2], [0, 1, 3]])
    problem = rf.Problem(velocity=lambda x: [x[1] - 0.5, 0])
    transport = rf.assemble(mesh, problem, FIRST_ORDER).transport
    assert transport[0, 1] == pytest.approx(transport[1, 0])
    assert transport[0, 1] == pytest.approx(-1 / 8, rel=0.2)


@pytest.mark.parametrize("diffusion", [1, 1e-2, 1e-4, 1e-8])
@pytest.mark.parametrize("velocity", [field_a, (1, 1), vortex], ids=["a", "b", "vortex"])
@pytest.mark.parametrize("family", ["crisscross", "unstructured"])
def test_gmres_is_robust(family, velocity, diffusion):
    system = rf.assemble(FAMILIES[family](48), rf.Problem(diffusion, 1.0, velocity), FIRST_ORDER)
    solution = system.solve(solver="gmres")
    assert solution.info.iterations <= 20
    residual = system.rhs - system.operator @ solution.broken.values
    rounding = 1e-14 * np.linalg.norm(abs(system.matrix()) @ solution.broken.values)
    assert np.linalg.norm(residual) <= max(1e-8 * np.linalg.norm(system.rhs), rounding)
    direct = system.solve(solver="direct").broken.values
    assert solution.broken.values == pytest.approx(direct, abs=1e-5 * direct.max())


@pytest.mark.parametrize("diffusion", [1e-4, 1e-8])
def test_closed_streamlines_in_three_dimensions(diffusion):
    problem = rf.Problem(diffusion, 1.0, lambda x: np.array([*vortex(x[:2]), 0 * x[2]]))
    system = rf.assemble(rf.unit_cube(8), problem, FIRST_ORDER)
    solution, direct = (system.solve(solver=solver) for solver in ("gmres", "direct"))
    assert solution.info.iterations <= 40
    assert solution.broken.values == pytest.approx(direct.broken.values, rel=1e-5)


@pytest.mark.parametrize("diffusion", [100, 1, 1e-2])
@pytest.mark.parametrize(
    ("family", "size", "method"),
    [
        ("tetrahedra", 6, rf.RFEM()),
        ("unstructured", 16, rf.RFEM(1, 2)),
        ("unstructured", 12, rf.RFEM(2, 3)),
        ("voronoi", 20, rf.RFEM(2, 2)),
    ],
    ids=repr,
)
def test_rough_lifts_reach_the_direct_solution(family, size, method, diffusion):
    mesh = FAMILIES[family](size)
    system = rf.assemble(mesh, rf.Problem(diffusion, 1.0, (1, 0.5, 0.3)[: mesh.dimension]), method)
    solution, direct = (system.solve(solver=solver) for solver in ("gmres", "direct"))
    assert solution.info.iterations <= 40
    expected = direct.broken.values
    assert solution.broken.values == pytest.approx(expected, abs=1e-5 * expected.max())


@pytest.mark.parametrize("diffusion", [1, 1e-2, 1e-6])
def test_the_preconditioner_serves_a_flexible_solver_from_scipy(diffusion):
    system = rf.assemble(FAMILIES["unstructured"](32), rf.Problem(diffusion, 1.0, field_a))
    x, failed = gcrotmk(
        system.operator, system.rhs, M=system.preconditioner, rtol=1e-8, m=20, k=0, maxiter=2
    )
    assert not failed
    assert x == pytest.approx(system.solve(solver="direct").broken.values, abs=1e-5 * x.max())


@pytest.mark.parametrize("diffusion", [1, 1e-2, 1e-4, 1e-6])
def test_a_channel_beside_a_solid(diffusion):
    problem = rf.Problem(diffusion, 1.0, lambda x: np.array([1.0 * (x[1] > 0.5), 0 * x[0]]))
    system = rf.assemble(rf.unit_square(64), problem)
    solution, direct = (system.solve(solver=solver) for solver in ("gmres", "direct"))
    assert solution.info.iterations <= 25
    expected = direct.broken.values
    assert solution.broken.values == pytest.approx(expected, abs=1e-5 * expected.max())


@pytest.mark.parametrize("method", [rf.RFEM(), rf.RFEM(1, 2), rf.RFEM(2, 2)], ids=repr)
@pytest.mark.parametrize("family", ["tetrahedra", "diagonal"])
def test_a_mesh_with_no_free_vertex(family, method):
    mesh = FAMILIES[family](1)
    problem = rf.Problem(1e-3, 1.0, np.eye(mesh.dimension)[0], 1.0)
    found, expected = (rf.solve(mesh, problem, method, solver=name) for name in ("gmres", "direct"))
    assert found.broken.values == pytest.approx(expected.broken.values, rel=1e-6, abs=1e-10)


@pytest.mark.falls_back
def test_auto_factorises_where_gmres_fails(monkeypatch, caplog):
    monkeypatch.setattr("rfem_fast.solvers.parameters.FALLBACK.after", 50)
    case = FAMILIES["unstructured"](48), rf.Problem(1e-8, 1.0, vortex), rf.InteriorPenalty(2)
    with pytest.raises(rf.ConvergenceError, match="gmres"):
        rf.solve(*case, max_iterations=50)
    with caplog.at_level("INFO", "rfem_fast"):
        found = rf.solve(*case)
    assert found.info.solver == "direct"
    assert "gmres" in found.info.fallback
    assert f"{found.info.fallback}: factorising" in caplog.text
    assert found.info.fallback in str(found)
    assert rf.solve(*case, solver="direct").info.fallback is None


@pytest.mark.falls_back
def test_auto_does_not_factorise_what_would_not_fit(monkeypatch):
    monkeypatch.setattr("rfem_fast.solvers.parameters.FALLBACK.after", 2)
    system = rf.assemble(rf.unit_square(48), rf.Problem(1e-8, 1.0, vortex), rf.InteriorPenalty())
    monkeypatch.setenv("RFEM_FAST_MEMORY_GB", "0.02")
    with pytest.raises(rf.ConvergenceError, match=r"no fallback.* GB of memory"):
        system.solve()


def test_conforming_elements_warn_when_they_oscillate():
    mesh = rf.unit_square(8)
    with pytest.warns(UserWarning, match="Péclet"):
        assert rf.solve(mesh, rf.Problem(1e-3, 1.0, (1, 1)), rf.FEM()).recovered.values.max() > 1


def test_errors():
    mesh = rf.unit_square(8)
    with pytest.raises(ValueError, match="non-symmetric"):
        rf.solve(mesh, rf.Problem(velocity=(1, 0)), solver="cg")
    with pytest.raises(rf.ConvergenceError, match="stalled"):
        rf.solve(mesh, rf.Problem(0.01, 1.0, (1, 0.3)), solver="gmres", tol=1e-20)
    with pytest.raises(ValueError, match=r"the flow enters at \(0, "):
        rf.solve(mesh, rf.Problem(0.0, 1.0, (1, 0), dirichlet={"right": 0}))
    with pytest.raises(ValueError, match="no diffusion, reaction or inflow in cell"):
        rf.solve(mesh, rf.Problem(0.0, 1.0, (centres(mesh)[:, :1] < 0.5) * [1.0, 0.0]))

"""The default with a flow: its accuracy, its solver, and the forms of convection."""

import dataclasses
import warnings

import numpy as np
import pytest

import rfem_fast as rf
from examples.verification.grids import shaken
from rfem_fast.drivers.equations import Recovered
from rfem_fast.solvers.convection import two_level
from rfem_fast.solvers.recovered.operator import RecoveredOperator
from tests.hard_cases import stretched
from tests.support import FAMILIES, REGIONS, centres, sines, sines_gradient, unstructured, vortex

METHODS = [None, rf.RFEM(1, 2, load="broken", robust=True), rf.FEM(2), rf.InteriorPenalty()]
SIDES = ("left", "right", "bottom", "top")


def side(axis, value):
    return lambda x: abs(x[axis] - value) < 1e-9


def shear(x):
    return np.array([1 + 0 * x[0], 0.3 + x[0], 0.2 + 0 * x[0]][: len(x)])


def carried_sines(diffusion):
    def source(x):
        return diffusion * len(x) * np.pi**2 * sines(x) + (shear(x) * sines_gradient(x)).sum(axis=0)

    return rf.Problem(diffusion, source, shear)


def solved(mesh, problem, method=None, **options):
    return rf.solve(mesh, problem, method, solver="gmres", **options)


@pytest.mark.parametrize("diffusion", [1, 1e-2, 1e-4, 1e-9])
@pytest.mark.parametrize(
    ("family", "n", "most"),
    [
        ("unstructured", 16, 1.5),
        ("quadrilaterals", 16, 1.5),
        ("voronoi", 16, 1.5),
        ("hexahedra", 5, 1.5),
        # Where diffusion dominates it has the error of FEM(1), with a twentieth of dG's unknowns.
        ("tetrahedra", 6, 1.6),
    ],
)
def test_second_order_and_nearly_the_error_of_dg(family, n, most, diffusion):
    problem, meshes = carried_sines(diffusion), [FAMILIES[family](size) for size in (n, 2 * n)]
    coarse, fine = (solved(mesh, problem).recovered.l2_error(sines) for mesh in meshes)
    assert np.log2(coarse / fine) > 1.8
    assert fine < most * solved(meshes[1], problem, rf.InteriorPenalty()).recovered.l2_error(sines)


def test_a_heated_duct():
    def exact(x):
        return x[0] / 1000 + x[1] ** 3 - x[1] ** 4 / 2 - x[1]

    problem = rf.Problem(
        velocity=lambda x: [6000 * x[1] * (1 - x[1]), 0 * x[0]],
        dirichlet={"left": exact},
        neumann={"bottom": 1.0, "right": 1e-3},
    )
    u = solved(stretched(unstructured(24), 5, 1), problem).recovered
    assert u([4.5, 0.0]) - u([4.5, 1.0]) == pytest.approx(0.5, abs=0.002)


def test_a_plume_keeps_its_peak():
    def plume(x):
        return np.exp(-(((x[1] - 0.25 - 0.4 * x[0]) / 0.04) ** 2))

    problem = rf.Problem(1e-9, velocity=(1.0, 0.4), dirichlet={"left": plume, "bottom": plume})
    assert solved(unstructured(90), problem).recovered([0.9, 0.61]) == pytest.approx(1, abs=0.05)


@pytest.mark.parametrize("family", ["diagonal", "crisscross", "unstructured", "quadrilaterals"])
def test_flat_cells_keep_the_order_where_diffusion_across_them_balances_the_flow(family):
    """With strong Dirichlet data, the inlet's cells get the source but none of that diffusion."""
    k, diffusion = 100 * np.pi, 1e-5

    def exact(x):
        return 1e6 + np.sin(k * x[1]) * np.cos(3 * x[0])

    def source(x):
        return np.sin(k * x[1]) * (diffusion * (k**2 + 9) * np.cos(3 * x[0]) - 3 * np.sin(3 * x[0]))

    problem = rf.Problem(diffusion, source, (1, 0), dirichlet=exact)
    meshes = (stretched(FAMILIES[family](n), 1, 0.01) for n in (12, 24))
    coarse, fine = (10 * solved(mesh, problem).recovered.l2_error(exact) for mesh in meshes)
    assert fine < min(coarse / 3, 3e-3)


def test_a_thin_barrier_in_a_slow_flow():
    """In each layer the flux is w u − A u', so the closed form is one exponential a layer."""
    mesh, speed = rf.unit_square(32, "triangle"), 1e-4
    diffusion = np.where(centres(mesh)[:, 0] // (1 / 32) == 16, 1e-5, 1.0)
    problem = rf.Problem(diffusion, velocity=(speed, 0), dirichlet={"left": 300.0, "right": 301.0})
    growth = speed * (31 / 32 + 1e5 / 32)
    assert solved(mesh, problem).flux("left") == pytest.approx(-speed / np.expm1(growth), rel=0.02)


@pytest.mark.parametrize("family", ["unstructured", "tetrahedra", "hexahedra"])
def test_the_wide_matrix_is_never_formed(family, monkeypatch):
    for owner in (RecoveredOperator, Recovered):
        monkeypatch.delattr(owner, "formed")
    monkeypatch.delattr(Recovered, "recovery")
    mesh = FAMILIES[family](32 if family == "unstructured" else 6)
    for diffusion in (1, 1e-2, 1e-4, 0):
        assert solved(mesh, rf.Problem(diffusion, 1.0, shear)).info.iterations <= 25


@pytest.mark.parametrize("diffusion", [1e-4, 1e-6])
@pytest.mark.parametrize(
    ("family", "n"), [("unstructured", 32), ("quadrilaterals", 32), ("tetrahedra", 5)]
)
def test_a_closed_vortex(family, n, diffusion):
    problem = rf.Problem(diffusion, 1.0, lambda x: [*vortex(x[:2]), 0.0][: len(x)])
    system = rf.assemble(FAMILIES[family](n), problem)
    found, expected = (system.solve(solver=solver) for solver in ("gmres", "direct"))
    assert found.info.iterations <= 70
    assert found.flux() == pytest.approx(-1, rel=1e-6)
    assert found.broken.values == pytest.approx(
        expected.broken.values, abs=1e-5 * expected.broken.max()
    )


@pytest.mark.parametrize("diffusion", [2e-3, 1e-3, 1e-5])
@pytest.mark.parametrize("family", ["crisscross", "unstructured", "quadrilaterals"])
def test_a_layer_at_an_outlet_does_not_spread(family, diffusion):
    """With a source the data give no upper bound, so the method itself must not overshoot."""
    for mesh in (plain := FAMILIES[family](32), stretched(plain, 1, 0.01)):
        problem = rf.Problem(diffusion, 1.0, (1, 0), dirichlet={"left": 0.0, "right": 0.0})
        u = solved(mesh, problem).recovered
        assert (u.values - u.nodes[:, 0]).max() < 0.01
        assert u.max(boundary="right") == 0


def test_steps_in_time_keep_the_set_up(monkeypatch):
    made = {"assemblies": 0, "multigrids": 0}

    def counting(name, function):
        def counted(*arguments, **options):
            made[name] += 1
            return function(*arguments, **options)

        return counted

    monkeypatch.setattr(rf.RFEM, "_discretise", counting("assemblies", rf.RFEM._discretise))
    monkeypatch.setattr(
        two_level, "UpwindMultigrid", counting("multigrids", two_level.UpwindMultigrid)
    )

    def exact(x, t):
        return np.exp(-t) * np.sin(x[0] - t - t**2 / 2)

    problem = rf.Problem(velocity=lambda x, t: [1 + t, 0], dirichlet=exact)
    [last] = rf.evolve(unstructured(16), problem, lambda x: exact(x, 0), [1.0], solver="gmres")
    assert last.recovered.l2_error(lambda x: exact(x, 1.0)) < 2e-4
    assert made["assemblies"] == 1
    assert made["multigrids"] < last.info.steps / 5


@pytest.mark.parametrize("family", ["unstructured", "quadrilaterals", "voronoi"])
def test_a_turning_hill_keeps_its_peak_and_its_mass(family):
    def hill(x):
        return np.exp(-((x[0] - 0.7) ** 2 + (x[1] - 0.5) ** 2) / 0.01)

    problem = rf.Problem(0.0, velocity=lambda x: [0.5 - x[1], x[0] - 0.5])
    [last] = rf.evolve(FAMILIES[family](40), problem, hill, [np.pi], step=0.025, solver="gmres")
    assert last.recovered([0.3, 0.5]) > 0.9
    assert last.recovered.min() >= 0
    assert last.recovered.integral() == pytest.approx(0.01 * np.pi, rel=2e-3)


def test_a_stiff_source_that_takes_u_is_the_reaction_that_it_stands_for():
    mesh, held = unstructured(16), {"left": 1.0, "bottom": 0.0}
    linear = solved(mesh, rf.Problem(1e-4, 0.0, shear, 200.0, held), bounds=False)
    found = solved(mesh, rf.Problem(1e-4, lambda x, u: -200 * u, shear, dirichlet=held))
    assert found.info.nonlinear_iterations <= 5
    assert found.broken.values == pytest.approx(linear.broken.values, abs=1e-6)


def test_the_defaults_file_has_the_arrays_that_it_has_without_a_flow(tmp_path):
    import meshio

    layouts = []
    for velocity in (None, (1, 0.5)):
        rf.solve(unstructured(4), rf.Problem(1.0, 1.0, velocity)).save(tmp_path / "u.vtu")
        found = meshio.read(tmp_path / "u.vtu")
        layouts.append((len(found.points), list(found.point_data), list(found.cell_data)))
    assert layouts[0] == layouts[1] == (25, ["recovered"], ["broken", "flux_density"])


@pytest.mark.parametrize("family", ["triangles", "quadrilaterals", "polygons", "tetrahedra"])
def test_data_held_inside_beside_weak_ones_on_the_boundary(family):
    problem = rf.Problem(0.05, 1.0, shear, dirichlet={"core": 2.0, "left": 1.0, "origin": 1.0})
    solution = solved(REGIONS[family](8), problem, tol=1e-11)
    assert solution.recovered.min("core") == solution.recovered.max("core") == 2
    assert solution.recovered.min(boundary="left") == solution.recovered.max(boundary="left") == 1
    # The held cells have no share in the source, whatever they are fed.
    reference = solved(solution.mesh, problem, rf.InteriorPenalty(2))
    assert solution.advected() - solution.flux() == pytest.approx(1, abs=1e-7)
    assert solution.flux("core") == pytest.approx(reference.flux("core"), rel=0.2)


# The forms of convection, and total fluxes.


@pytest.mark.parametrize("method", METHODS, ids=repr)
@pytest.mark.parametrize("cell", ["crisscross", "quad"])
def test_what_a_well_injects_comes_out(cell, method):
    if cell == "quad" and isinstance(method, rf.RFEM):
        method = rf.RFEM(1, 1, robust=True)
    mesh, well = rf.rectangle((100, 100), (20, 20), cell), {(51.0, 50.4): 1.0}
    heads = rf.Problem(10.0, dirichlet={"left": 0.5, "right": 0.0}, point_sources=well)
    flow = rf.solve(mesh, heads).flow
    solute = rf.Problem(1.0, velocity=flow, dirichlet={"left": 0.0}, point_sources=well)
    with pytest.warns(UserWarning, match=r"divergence is not zero, as near \(5\d"):
        assert (found := solved(mesh, solute, method)).advected() - found.flux() > 1.05
    for form in ("diluting", "conservative"):
        found = solved(mesh, dataclasses.replace(solute, convection=form), method, tol=1e-10)
        assert found.advected() - found.flux() == pytest.approx(1, abs=1e-6)


@pytest.mark.parametrize("method", METHODS, ids=repr)
@pytest.mark.parametrize("sign", [1, -1], ids=["recharge", "drainage"])
@pytest.mark.parametrize("form", ["advective", "conservative", "diluting"])
def test_each_form_in_a_stream_that_gains_or_loses_water(form, sign, method):
    """Without diffusion, w u is constant where the form has ∇·w, and otherwise u is."""
    has_divergence = form == "conservative" or (form == "diluting" and sign > 0)

    def exact(x):
        return 1e3 * 2 / (2 + sign * x[0] * has_divergence)

    problem = rf.Problem(
        1e-5, velocity=lambda x: [2 + sign * x[0], 0], dirichlet={"left": 1e3}, convection=form
    )
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "the cell Péclet")
        solution = rf.solve(unstructured(12), problem, method)
    assert solution.recovered.l2_error(exact) < 1.5
    if method is None:
        expected = {(True, 1): (0, 1e3), (True, -1): (1e3, None)}.get(
            (has_divergence, sign), (1e3, 1e3)
        )
        assert solution.info.bounds == expected
        entering = solution.flux_between(lambda x: x[0] > 0.5, lambda x: x[0] < 0.5)
        assert entering == pytest.approx((2 + sign / 2) * exact([0.5]), rel=0.01)


@pytest.mark.parametrize(
    "method", [None, rf.RFEM(0, 1, robust=True), rf.InteriorPenalty()], ids=repr
)
def test_the_conservative_form_where_the_velocity_jumps(method):
    mesh = rf.unit_square(16, "triangle")
    velocity = np.where(centres(mesh)[:, :1] < 0.5, 1.0, 0.25) * [1, 0]
    problem = rf.Problem(0.0, velocity=velocity, dirichlet={"left": 1.0}, convection="conservative")
    solution = solved(mesh, problem, method)
    assert solution.recovered([0.9, 0.5]) == pytest.approx(4)
    assert solution.advected() == pytest.approx(0, abs=1e-8)


@pytest.mark.parametrize("method", METHODS, ids=repr)
@pytest.mark.parametrize("form", [None, "conservative"])
def test_drift_to_a_closed_wall(form, method):
    closed = rf.Problem(
        velocity=(5.0, 0.0), dirichlet={"left": 1.0}, total_flux={"right": 0.0}, convection=form
    )
    solution = solved(rf.unit_square(32), closed, method)
    assert solution.recovered.mean(boundary="right") == pytest.approx(np.exp(5), rel=0.01)
    assert solution.flux("right") == pytest.approx(solution.advected("right"))
    assert solution.flux("left") == pytest.approx(solution.advected("left"), rel=1e-5)


def test_a_closed_wall_that_is_written_as_a_flux_in_u():
    problem = rf.Problem(
        velocity=(5.0, 0.0), dirichlet={"left": 1.0}, neumann={"right": lambda x, u: 5 * u}
    )
    found = solved(rf.unit_square(32), problem).recovered.mean(boundary="right")
    assert found == pytest.approx(np.exp(5), abs=3)


@pytest.mark.parametrize("method", [*METHODS, rf.RFEM(0, 1, robust=True)], ids=repr)
def test_an_inlet_with_a_given_supply(method):
    """Danckwerts's reactor, with its closed form at the outlet."""
    problem = rf.Problem(0.1, 0.0, (1, 0), 2.0, {}, total_flux={"left": 3.0})
    solution, root = solved(unstructured(24), problem, method), np.sqrt(1.8)
    ends = (1 + root) ** 2 * np.exp(5 * root) - (1 - root) ** 2 * np.exp(-5 * root)
    tolerance = 0.1 if method == rf.RFEM(0, 1, robust=True) else 0.003
    assert solution.advected("right") == pytest.approx(12 * root * np.exp(5) / ends, rel=tolerance)
    assert solution.flux("left") - solution.advected("left") == pytest.approx(3)
    assert solution.advected() - solution.flux() == pytest.approx(-2 * solution.broken.integral())


@pytest.mark.parametrize("method", [None, rf.FEM(2), rf.InteriorPenalty()], ids=repr)
def test_particles_settle_in_a_closed_tank(method):
    tank = rf.Problem(0.25, velocity=(0, -1), dirichlet={}, total_flux=dict.fromkeys(SIDES, 0.0))
    mesh, floor = unstructured(16), 4 / -np.expm1(-4)
    with pytest.raises(ValueError, match="not unique"):
        rf.solve(mesh, tank, method)
    steady = solved(mesh, dataclasses.replace(tank, mean=1.0), method)
    [late] = rf.evolve(mesh, tank, 1.0, [10.0], method, step=0.5, solver="gmres")
    for solution in (steady, late):
        assert solution.recovered.mean(boundary="bottom") == pytest.approx(floor, rel=0.01)
        assert solution.recovered.integral() == pytest.approx(1, abs=1e-7)


def test_a_total_flux_holds_a_body_and_needs_no_diffusion():
    problem = rf.Problem(0.0, 1.0, (2, 0), dirichlet={}, total_flux={"left": lambda x, u: 9 - u})
    assert solved(unstructured(6), problem).recovered.l2_error(lambda x: 3 + x[0] / 2) < 1e-6


def test_without_a_velocity_a_total_flux_is_a_neumann_condition():
    with pytest.warns(UserWarning, match="dirichlet was not given"):
        assert rf.solve(unstructured(4), rf.Problem(total_flux={"left": 2.0})).flux(
            "left"
        ) == pytest.approx(2)
    with pytest.raises(ValueError, match="two conditions on one facet"):
        rf.solve(unstructured(4), rf.Problem(neumann={"left": 1.0}, total_flux={"left": 2.0}))
    with pytest.raises(ValueError, match="convection must be one of"):
        rf.Problem(convection="upwind")


def test_recharge_warns_but_rough_fields_without_divergence_do_not():
    mesh = unstructured(20)
    rain = rf.solve(mesh, rf.Problem(source=0.2, dirichlet={"left": 1.0, "right": 0.0})).flow
    for velocity in (rain, lambda x: [1 + x[0] / 5, 0]):
        with pytest.warns(UserWarning, match="divergence is not zero"):
            rf.assemble(mesh, rf.Problem(velocity=velocity))
    cavity = rf.Stokes(
        velocity={"top": (lambda x: 4 * x[0] * (1 - x[0]), 0), "left": 0, "right": 0, "bottom": 0}
    )
    fluid = rf.solve(mesh, cavity)
    for velocity in (
        fluid.flow,
        fluid.recovered,
        vortex(centres(mesh).T).T,
        lambda x: [1.0 * (x[1] > 0.43), 0],
        lambda x: [np.sin(20 * x[1]), np.cos(15 * x[0])],
    ):
        assert rf.assemble(mesh, rf.Problem(velocity=velocity)).unknowns == 3 * len(mesh.cells)


def test_a_radial_flow_on_a_ring_has_no_divergence():
    ring = rf.Problem(
        0.5,
        velocity=lambda x: [1 / x[0], 0],
        dirichlet={side(0, 1): 1.0, side(0, 2): 4.0},
        axisymmetric=True,
    )
    for form in (None, "conservative", "diluting"):
        solution = solved(
            shaken((1, 0), (2, 1), (16, 16)), dataclasses.replace(ring, convection=form)
        )
        assert solution.recovered.l2_error(lambda x: x[0] ** 2) < 3e-3


def test_options_that_do_not_go_together():
    with pytest.raises(ValueError, match="equal degrees"):
        rf.RFEM(0, 1, stabilisation="energy")
    with pytest.raises(ValueError, match='load="broken"'):
        rf.RFEM(1, 1, dirichlet="weak")
    with pytest.raises(ValueError, match='basis="tensor"'):
        rf.solve(rf.unit_square(2, "quad"), rf.Problem(), rf.RFEM(1, 1, stabilisation="energy"))


def test_the_same_scheme_at_degree_two_and_without_a_flow():
    method = rf.RFEM(2, 2, stabilisation="energy", load="broken", dirichlet="weak")
    for diffusion in (1, 1e-6):
        runs = (solved(unstructured(n), carried_sines(diffusion), method) for n in (8, 16))
        coarse, fine = (run.recovered.l2_error(sines) for run in runs)
        assert np.log2(coarse / fine) > 2.7
    still = (
        rf.solve(unstructured(8), rf.Problem(source=1.0), it, solver="cg")
        for it in (method, rf.FEM(2))
    )
    assert np.ptp([solution.recovered.integral() for solution in still]) < 1e-9


@pytest.mark.parametrize(
    ("warned", "words", "advised"),
    [
        (rf.FEM(), "Name no method", [None]),
        (rf.RFEM(0, 1), "robust=True", [rf.RFEM(robust=True), rf.RFEM(load="broken"), None]),
    ],
    ids=repr,
)
def test_the_advice_of_a_warning_helps(warned, words, advised):
    mesh, problem = unstructured(24), rf.Problem(1e-4, 1505.0, (1, 0), 5.0, 300.0)
    x = np.random.default_rng(0).uniform(0.2, 0.8, (2, 100))

    def miss(method):
        return np.abs(rf.solve(mesh, problem, method).recovered(x) - 301 + np.exp(-5 * x[0])).max()

    with pytest.warns(UserWarning, match=words):
        before = miss(warned)
    assert max(map(miss, advised)) < min(before / 3, 0.05)


def test_a_mesh_with_no_free_node_warns():
    with pytest.warns(UserWarning, match="too coarse"):
        rf.solve(rf.unit_square(1, "triangle"), rf.Problem(1.0, 1.0, (1, 0)))

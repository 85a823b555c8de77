"""`estimate` and `adapt` for solids, Stokes flow, plates and transport."""

import numpy as np
import pytest

import rfem_fast as rf
from tests.mixed.support import CONSERVING, METHODS, vortex_force, vortex_gradient
from tests.plates.support import bump_errors, bump_load, moved
from tests.support import unstructured, with_regions

from .cases import SINGULAR, orders

# On the ends of a channel, for a parabolic flow from the pressure 1 to 0.
PARABOLA = {"left": lambda x: [1 + 0 * x[0], x[1] - 0.5], "right": lambda x: [0 * x[0], 0.5 - x[1]]}


@pytest.mark.parametrize("name", SINGULAR)
def test_adaptation_restores_the_best_order(name):
    adapted, uniform, effectivities = orders(name, 1000)
    assert adapted > 0.9
    assert uniform < 0.5
    assert 1 < effectivities.min() <= effectivities.max() < min(20, 1.5 * effectivities.min())


def test_a_layer_in_a_flow_is_resolved_with_under_a_third_of_the_cells():
    def exact(x):
        return np.tanh((x[1] - 0.3 - 0.5 * x[0]) / 0.01)

    problem = rf.Problem(0.0, velocity=(1, 0.5), dirichlet={"left": exact, "bottom": exact})
    uniform = rf.solve(unstructured(80), problem, solver="gmres")
    cells = len(uniform.mesh.cells) // 3
    *_, last = rf.adapt(unstructured(6), problem, max_cells=cells, solver="gmres")
    assert last.method == uniform.method
    assert last.recovered.l2_error(exact) < uniform.recovered.l2_error(exact)
    assert last.info.bounds == pytest.approx((-1, 1))


@pytest.mark.parametrize("method", METHODS, ids=repr)
def test_the_estimate_of_a_flow_falls_with_its_error(method):
    solutions = [rf.solve(unstructured(n), rf.Stokes(force=vortex_force), method) for n in (8, 16)]
    coarse, fine = (
        rf.estimate(it).total / it.recovered.h1_error(vortex_gradient) for it in solutions
    )
    assert 2 < fine < 20
    assert fine == pytest.approx(coarse, rel=0.2)
    assert (rf.estimate(solutions[0]).stabilisation > 0) == (method is CONSERVING)


def test_the_estimate_of_a_plate_falls_with_its_error():
    meshes, plate = [unstructured(n) for n in (8, 16)], rf.Plate(1.0, 0.0, bump_load)
    coarse, fine = (
        rf.estimate(rf.solve(it, plate)).total / bump_errors(it, None)[0] for it in meshes
    )
    assert 1 < fine < 10
    assert fine == pytest.approx(coarse, rel=0.2)


@pytest.mark.parametrize(
    ("dimension", "problem"),
    [
        (2, rf.Stokes(velocity={"bottom": 0.0, "top": 0.0}, traction=PARABOLA)),
        (2, rf.Elasticity(2.0, 0.0, (1, 0), displacement={"left": 0.0}, pressure={"right": 3.0})),
        (
            3,
            rf.Elasticity(
                2.0,
                0.3,
                displacement={
                    "left": (0, None, None),
                    "bottom": (None, 0, None),
                    "front": (None, None, 0),
                },
                traction={"right": (1, 0, 0)},
            ),
        ),
    ],
)
def test_an_exact_solution_has_no_estimated_error(dimension, problem):
    assert rf.estimate(rf.solve(unstructured(3, dimension), problem, tol=1e-12)).total < 1e-8


def test_a_plate_in_pure_twist_has_no_estimated_error():
    """Three corners stand on columns and the fourth is loaded, so w = xy / (2D (1 − ν))."""
    plate = rf.Plate(supported=[(0.0, 0.0), (1.0, 0.0), (0.0, 1.0)], point_loads={(1, 1): 1.0})
    solution = rf.solve(unstructured(4), plate, rf.FEM(3))
    assert solution.recovered([1, 1]) == pytest.approx(1 / 1.4)
    assert rf.estimate(solution).total < 1e-8


def test_a_rigid_motion_is_not_refined():
    shifted = rf.Elasticity(1.0, 0.3, displacement=(1.0, 2.0))
    assert len(list(rf.adapt(rf.unit_square(2), shifted))) == 1


def test_held_subdomains_have_no_error():
    mesh = with_regions(rf.unit_square(4))
    solid = rf.Elasticity(1.0, 0.3, (0, 1), displacement={"core": 0.0})
    for problem in (solid, rf.Plate(load=1.0, clamped="core")):
        indicators = rf.estimate(rf.solve(mesh, problem)).indicators
        assert indicators[mesh.subdomains["core"]].max() < 1e-12 * indicators.max()


def test_the_estimates_have_the_units_of_the_energy_norm():
    mesh, length, strength = unstructured(4), 1e3, 1e-4
    larger = moved(mesh, lambda x: length * x)
    for make, unit in (
        (lambda a, b: rf.Elasticity(a, 0.3, (0, a / b**2), displacement={"left": 0.0}), 1.0),
        (
            lambda a, b: rf.Plate(
                a, 0.3, a / b**4, clamped="left", point_loads={(0.3 * b, 0.4 * b): a / b**2}
            ),
            1 / length,
        ),
    ):
        first = rf.estimate(rf.solve(mesh, make(1.0, 1.0))).indicators
        second = rf.estimate(rf.solve(larger, make(strength, length))).indicators
        assert second == pytest.approx(strength**0.5 * unit * first, rel=1e-5)

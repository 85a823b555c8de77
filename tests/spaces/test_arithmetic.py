"""Sums and multiples of functions and of flows."""

import numpy as np
import pytest

import rfem_fast as rf
from tests.support import FAMILIES, unstructured

POINTS = np.random.default_rng(0).uniform(0.01, 0.99, (2, 50))
HEAT = rf.Problem(source=1.0, dirichlet={"left": 1.0})


@pytest.mark.parametrize("family", ["unstructured", "quadrilaterals", "voronoi"])
def test_functions_of_any_two_spaces(family):
    mesh = FAMILIES[family](4)
    default = rf.solve(mesh, HEAT)
    functions = [default.recovered, default.broken, rf.solve(mesh, HEAT, rf.FEM(2)).recovered]
    for a in functions:
        assert (np.float64(3) * a / 2 + 1).values == pytest.approx(1.5 * a.values + 1)
        for b in functions:
            found = 2 - (a - b * 4) + -a
            assert found(POINTS) == pytest.approx(2 - 2 * a(POINTS) + 4 * b(POINTS))
            assert found.gradient(POINTS) == pytest.approx(
                4 * b.gradient(POINTS) - 2 * a.gradient(POINTS)
            )
    assert sum(functions).integral() == pytest.approx(sum(it.integral() for it in functions))


def test_vectors_and_deflections():
    mesh = unstructured(4)
    solid = rf.solve(mesh, rf.Elasticity(1.0, 0.3, force=(0, 1), displacement={"left": 0.0}))
    moved = 2 * solid.recovered - solid.broken + (1, 0)
    assert moved(POINTS) == pytest.approx(
        2 * solid.recovered(POINTS) - solid.broken(POINTS) + [[1], [0]]
    )
    plate = rf.solve(mesh, rf.Plate(load=1.0)).recovered
    assert (3 * plate - plate + 1)(POINTS) == pytest.approx(2 * plate(POINTS) + 1, abs=1e-12)
    with pytest.raises(ValueError, match="vector Function"):
        solid.recovered + plate
    with pytest.raises(ValueError, match="deflection"):
        plate + solid.recovered[0]


def test_a_computed_flow_times_a_heat_capacity_carries_heat():
    mesh = unstructured(6)
    flow = rf.solve(
        mesh, rf.Problem(1e-6, dirichlet={"left": 1.0, "right": 0.0}), rf.FEM(), tol=1e-12
    ).flow
    heated = rf.Problem(1e-6, 4.18, 4.18e6 * flow, dirichlet={"left": 20.0})
    assert rf.solve(mesh, heated).recovered.l2_error(lambda x: 20 + x[0]) < 1e-5
    mixed = (flow + flow / 2 - 3 * flow) * 1e6 + (0, 2)
    assert mixed(POINTS) == pytest.approx(np.tile([[-1.5], [2]], 50))


def test_what_cannot_be_added():
    first, second = (rf.solve(rf.rectangle((it, 1), (2, 2)), HEAT) for it in (1, 2))
    for a, b in ((first.recovered, second.recovered), (first.flow, second.flow)):
        with pytest.raises(ValueError, match="same mesh"):
            a - b
    with pytest.raises(ValueError, match="a vector of 2 numbers"):
        first.flow + 1
    with pytest.raises(ValueError, match="finite"):
        first.recovered * np.nan
    for a, b in ((first.recovered, first.flow), (first.recovered, "1")):
        with pytest.raises(TypeError):
            a + b
    with pytest.raises(TypeError):
        first.recovered * first.recovered

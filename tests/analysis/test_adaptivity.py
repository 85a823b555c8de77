import numpy as np
import pytest

import rfem_fast as rf
from examples.paper.problems import CORNER, SPIKE, corner_gradient, fichera, spike_gradient
from examples.verification.diffusion import checkerboard, kellogg_solution
from rfem_fast.analysis.adaptivity import mark
from rfem_fast.mesh.mesh import domain_of
from tests.support import (
    FAMILIES,
    SINES,
    TORSION,
    polynomial_case,
    rotation,
    sines_gradient,
    unstructured,
)


def test_uniform_refinement_of_the_l_shape():
    solutions = [rf.solve(rf.l_shape(n), CORNER, rf.RFEM()) for n in (4, 8, 32, 64)]
    errors = np.array([solution.recovered.h1_error(corner_gradient) for solution in solutions])
    effectivities = [rf.estimate(solution).total for solution in solutions] / errors
    assert np.log2(errors[::2] / errors[1::2]) == pytest.approx([0.91, 0.79], abs=0.015)
    assert effectivities[[1, 3]] == pytest.approx([4.9, 4.1], abs=0.05)


@pytest.mark.parametrize(
    ("method", "marking", "cells", "rate", "effectivity"),
    [
        (rf.RFEM(), "maximum", 33_000, 0.5, (4.6, 5.6)),
        (rf.RFEM(), "bulk", 10_000, 0.5, (4.6, 5.6)),
        (rf.RFEM(1, 2), "maximum", 6_000, 1.0, (4, 14)),
    ],
    ids=repr,
)
def test_adaptation_reaches_the_optimal_rate(method, marking, cells, rate, effectivity):
    rows = [
        (
            len(s.mesh.cells),
            s.recovered.h1_error(corner_gradient),
            s.info.estimate,
            s.info.iterations,
        )
        for s in rf.adapt(rf.l_shape(2), CORNER, method, max_cells=cells, marking=marking)
    ]
    counts, errors, estimates, iterations = np.array([row for row in rows if row[0] > 400]).T
    assert cells / 2 < counts[-1] <= cells
    assert -np.polyfit(np.log(counts), np.log(errors), 1)[0] == pytest.approx(rate, abs=0.08)
    assert (
        effectivity[0] < (estimates / errors).min() <= (estimates / errors).max() < effectivity[1]
    )
    assert iterations.max() <= 20
    if rate == 0.5:
        assert (errors * np.sqrt(counts)).max() < 4.8


def test_the_fichera_corner_beats_uniform_refinement():
    uniform = rf.solve(fichera(12), SPIKE)
    *_, adapted = rf.adapt(fichera(2), SPIKE, max_cells=len(uniform.mesh.cells) // 2)
    assert adapted.recovered.h1_error(spike_gradient) < uniform.recovered.h1_error(spike_gradient)


@pytest.mark.parametrize("family", ["unstructured", "tetrahedra"])
@pytest.mark.parametrize(
    "method", [rf.RFEM(2, 3), rf.RFEM(2, 3, stabilisation="volume"), rf.FEM(2)], ids=repr
)
def test_an_exact_solution_has_no_estimated_error(family, method):
    mesh = FAMILIES[family](3)
    assert (
        rf.estimate(rf.solve(mesh, polynomial_case(mesh.dimension, 2)[0], method, tol=1e-12)).total
        < 1e-8
    )


def test_indicators_by_hand():
    """Two triangles with no free node: u is the interpolant of xy, which is y or x."""
    problem = rf.Problem(source=np.array([1.0, 2.0]), dirichlet=lambda x: x[0] * x[1])
    found = rf.estimate(rf.solve(rf.unit_square(1, "triangle"), problem, rf.FEM()))
    cell_terms, jump_term = 2 * np.array([1, 4]) / 2, np.sqrt(2) * 2 * np.sqrt(2) / 2
    assert found.indicators**2 == pytest.approx(cell_terms + jump_term)
    assert found.total == pytest.approx(np.linalg.norm(found.indicators))


def test_an_insulated_side_counts_as_neumann_data_of_zero():
    mesh = unstructured(6)
    held = {"left": 0.0, "right": 0.0, "bottom": 0.0}
    implied, stated = (
        rf.estimate(
            rf.solve(mesh, rf.Problem(source=SINES.source, dirichlet=held, neumann=neumann))
        )
        for neumann in (None, {"top": 0.0})
    )
    assert implied.indicators == pytest.approx(stated.indicators)


@pytest.mark.parametrize(
    ("family", "method"),
    [
        *(("unstructured", rf.RFEM(s - 1, s)) for s in (1, 2, 3, 4)),
        ("tetrahedra", rf.RFEM()),
        ("quadrilaterals", None),
    ],
    ids=repr,
)
def test_the_estimate_falls_with_the_error(family, method):
    def diffusion(x):
        return np.multiply.outer(np.eye(len(x)), np.exp(x[0]))

    problem = rf.Problem(
        diffusion, lambda x: np.exp(x[0]) * (SINES.source(x) - sines_gradient(x)[0])
    )
    solutions = [rf.solve(FAMILIES[family](n), problem, method, tol=1e-11) for n in (6, 12)]
    coarse, fine = (rf.estimate(s).total / s.recovered.h1_error(sines_gradient) for s in solutions)
    assert 2 < fine < 40
    assert fine == pytest.approx(coarse, rel=0.25)
    assert rf.estimate(solutions[0]).oscillation > 0


@pytest.mark.parametrize("dimension", [2, 3])
def test_the_estimate_has_the_units_of_the_energy_norm(dimension):
    mesh, turn, scale, strength = unstructured(4, dimension), rotation(dimension, 0), 1e3, 1e-4
    moved = rf.Mesh(
        scale * mesh.points @ turn,
        mesh.cells,
        boundaries={"top": mesh.facets[mesh.boundaries["top"]]},
    )
    first = rf.estimate(
        rf.solve(mesh, rf.Problem(1.0, 1.0, dirichlet=0.0, robin={"top": (1.0, 1.0)}))
    )
    robin = {"top": (strength / scale, strength / scale)}
    second = rf.estimate(
        rf.solve(moved, rf.Problem(strength, strength / scale**2, dirichlet=0.0, robin=robin))
    )
    assert first.stabilisation > 0
    assert second.indicators == pytest.approx(
        np.sqrt(strength * scale ** (dimension - 2)) * first.indicators, rel=1e-5
    )


@pytest.mark.parametrize(
    ("mesh", "problem", "method"),
    [
        ("crisscross", TORSION, rf.InteriorPenalty()),
        ("crisscross", TORSION, rf.RFEM(1, 1, recovery="crouzeix-raviart")),
        ("crisscross", TORSION, rf.RFEM(recovery="clement")),
        ("crisscross", rf.Problem(point_sources={(0.3, 0.4): 1.0}), None),
        ("voronoi", TORSION, None),
    ],
)
def test_what_the_theory_does_not_cover_is_refused(mesh, problem, method):
    mesh = FAMILIES[mesh](2)
    with pytest.raises(ValueError, match="does not cover"):
        rf.estimate(rf.solve(mesh, problem, method))
    with pytest.raises(ValueError, match="does not cover"):
        rf.adapt(mesh, problem, method)


def test_marking():
    indicators = np.array([1.0, 4.0, 2.0, 3.0, 0.5])
    assert mark(indicators, "maximum", 0.5).tolist() == [False, True, True, True, False]
    assert mark(indicators, "bulk", 0.6).tolist() == [False, True, False, True, False]
    assert mark(indicators, "bulk", 1.0).all()


def test_when_adaptation_stops():
    mesh = rf.l_shape(1)
    *_, before, last = rf.adapt(mesh, TORSION, tol=0.2)
    assert last.info.estimate <= 0.2 < before.info.estimate
    with pytest.warns(UserWarning, match="stopped at max_cells"):
        list(rf.adapt(mesh, TORSION, tol=1e-3, max_cells=100))
    assert len(list(rf.adapt(mesh, rf.Problem(dirichlet=lambda x: x[0]), rf.RFEM(1, 2)))) == 1


@pytest.mark.long
@pytest.mark.parametrize("method", [rf.RFEM(1, 2), rf.FEM(2)], ids=repr)
def test_kelloggs_problem_is_refined_through_twelve_decades(method):
    options = {"marking": "bulk", "theta": 0.3, "max_cells": 2200, "solver": "cg"}
    *_, last = rf.adapt(*checkerboard(), method, **options)
    assert domain_of(last.mesh).topology.diameters.min() < 1e-12
    x = np.multiply.outer([0.6, -0.8], [1e-8, 1e-4, 0.5])
    assert last.recovered(x) == pytest.approx(kellogg_solution(x), abs=1e-3)


@pytest.mark.parametrize("method", [None, rf.FEM(2)], ids=repr)
def test_adaptation_ends_where_the_coordinates_run_out_of_digits(method):
    mesh, problem = checkerboard()
    moved = rf.Mesh(mesh.points + 1e7, mesh.cells)
    problem = rf.Problem(problem.diffusion, dirichlet=lambda x: kellogg_solution(x - 1e7))
    with pytest.warns(UserWarning, match="adaptation stopped.*precision"):
        *_, last = rf.adapt(moved, problem, method, marking="bulk", theta=0.3)
    assert domain_of(last.mesh).topology.diameters.min() < 1e-3


def test_adaptation_ends_where_the_penalty_leaves_double_precision():
    with pytest.warns(UserWarning, match="limit of precision.*penalty is out of the range"):
        list(rf.adapt(*checkerboard(), rf.RFEM(penalty_power=12, robust=True), theta=0.9))


def test_each_solve_starts_from_the_last():
    *_, last = rf.adapt(rf.l_shape(2), TORSION, rf.FEM(2), max_cells=2000)
    assert last.info.residuals[0] < 0.02
    assert last.info.iterations < rf.solve(last.mesh, TORSION, rf.FEM(2)).info.iterations


def spot(x, *centre):
    return np.exp(-((x[: len(centre)].T - centre) ** 2).sum(axis=1) / 0.02**2)


def test_a_hot_spot_between_the_nodes_is_found():
    """Above a half-plane's edge, it has e erfc(1) at the distance of its width."""
    hot = rf.Problem(dirichlet=lambda x: spot(x, 0.4) * (x[1] < 1e-9))
    *_, last = rf.adapt(rf.unit_square(4), hot, tol=0.1)
    assert last.recovered([0.4, 0.02]) == pytest.approx(0.427, abs=0.01)


def test_narrow_sources_and_fluxes_between_the_quadrature_points_show():
    mesh = rf.unit_square(1, "triangle")
    inside = rf.Problem(source=lambda x: spot(x, 0.37, 0.71), dirichlet={"left": 0.0})
    found = rf.estimate(rf.solve(mesh, inside, rf.FEM())).total
    assert found == pytest.approx(0.02 * np.pi**0.5, rel=0.05)
    side = rf.Problem(dirichlet={"left": 0.0}, neumann={"top": lambda x: spot(x, 0.33)})
    found = rf.estimate(rf.solve(mesh, side, rf.FEM())).total
    assert found**2 == pytest.approx(0.02 * np.pi**0.5, rel=1e-2)


def test_the_oscillation_by_hand():
    """With w = y the flux is (0, 1 + x²). On each half of the square, x² misses the planes by a
    square of 1/600, and 𝒜 is 3/2 and 7/6. The data x² y miss their interpolant on top by 1/30.
    """
    mesh = rf.unit_square(1, "triangle")
    varied = rf.solve(mesh, rf.Problem(lambda x: 1 + x[0] ** 2, dirichlet=lambda x: x[1]), rf.FEM())
    assert rf.estimate(varied).oscillation ** 2 == pytest.approx((2 / 3 + 6 / 7) / 600)
    curved = rf.estimate(
        rf.solve(mesh, rf.Problem(3.0, dirichlet=lambda x: x[0] ** 2 * x[1]), rf.FEM())
    )
    assert curved.oscillation**2 == pytest.approx(10 * 3 / 2**0.5 / 30)
    assert curved.total**2 == pytest.approx(curved.oscillation**2 + curved.residual**2)


@pytest.mark.parametrize("stabilisation", ["jump", "volume"])
def test_the_stabilisation_part_is_the_energy_in_s(stabilisation):
    system = rf.assemble(
        rf.unit_square(4), rf.Problem(source=1.0), rf.RFEM(stabilisation=stabilisation, length=1.0)
    )
    u = (solution := system.solve()).broken.values
    energy = u @ system.stabilisation @ u
    assert rf.estimate(solution).stabilisation ** 2 == pytest.approx(0.25**2 * energy, rel=1e-6)


def test_with_a_flow_that_part_has_the_energy_of_the_upwinding_too():
    problem = rf.Problem(0.1, 1.0, velocity=(1.0, 0.5))
    system = rf.assemble(rf.unit_square(4), problem, rf.RFEM(length=1.0))
    u = (solution := system.solve()).broken.values
    energy = u @ (system.stabilisation + system.transport) @ u
    assert rf.estimate(solution).stabilisation ** 2 == pytest.approx(0.25**2 * energy, rel=1e-6)


def test_an_exact_solution_in_conservative_form_has_no_residual():
    data = {"velocity": lambda x: [x[0], 0 * x[0]], "dirichlet": lambda x: 1 + x[0]}
    problem = rf.Problem(source=lambda x: 1 + 2 * x[0], convection="conservative", **data)
    assert rf.estimate(rf.solve(rf.unit_square(4), problem, rf.FEM())).total < 1e-6

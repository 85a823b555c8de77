"""Run under mpiexec: boxes, transport, periodic sides, values held inside, solids and flows."""

from dataclasses import replace

import numpy as np
import pytest

import rfem_fast as rf
from rfem_fast.mesh.mesh import domain_of
from rfem_fast.parallel import share
from tests.parallel.support import assert_near, dealt, inner_points, run_all, world
from tests.support import DATA, REGIONS, TORSION

ITERATIVE = {True: "cg", False: "gmres"}


def both(whole, problem, method=None, shared=None, **options):
    """With the solver named, so that no fallback hides a fault."""
    is_definite = isinstance(problem, rf.Problem) and problem.velocity is None
    options = {"solver": ITERATIVE[is_definite], "tol": 1e-10} | options
    found, expected = (
        rf.solve(it, problem, method, **options) for it in (shared or dealt(whole), whole)
    )
    x = inner_points(whole)
    assert (found.method, found.info.unknowns) == (expected.method, expected.info.unknowns)
    assert world.allreduce(len(found.recovered.values)) == len(expected.recovered.values)
    assert_near(found.recovered(x), expected.recovered(x))
    assert_near(found.broken(x), expected.broken(x), 1e-5)
    return found, expected


def scalar(whole, problem, method=None, regions=(), **options):
    found, expected = both(whole, problem, method, **options)
    assert found.info.bounds == pytest.approx(expected.info.bounds)
    regions = [None, *domain_of(whole).outer_labels(), *regions]
    readings = [
        [read(at) for at in regions for read in (it.flux, it.advected)] for it in (found, expected)
    ]
    assert_near(*readings, 1e-5)
    return found, expected


def mechanical(whole, problem, method=None, regions=(), **options):
    found, expected = both(whole, problem, method, **options)
    x, regions = inner_points(whole), [None, *domain_of(whole).outer_labels(), *regions]
    assert_near(found.stress(x), expected.stress(x), 1e-5)
    assert_near(*([it.reaction(at) for at in regions] for it in (found, expected)), 1e-5)
    return found, expected


def boxes():
    problem = rf.Problem(
        lambda x: 1 + x[0], 1.0, dirichlet={"left": lambda x: x[1]}, robin={"top": (2.0, 1.0)}
    )
    for make in (
        lambda **on: rf.rectangle((3, 0.2), (14, 9), "quad", **on),
        lambda **on: rf.unit_cube(3, "hexahedron", **on).refined(),
    ):
        for method in (None, rf.FEM(2), rf.RFEM(1, 1, robust=True)):
            scalar(make(), problem, method, shared=make(comm=world))
    scalar(make(), problem, solver="direct")


def transport():
    def swirl(x):
        return np.array([0.5 - x[1], x[0] - 0.5]) * np.maximum(0.24 - ((x - 0.5) ** 2).sum(0), 0)

    step = {"left": lambda x: 1.0 * (x[1] > 0.3), "bottom": 0.0}
    square = rf.unit_square(14)
    for diffusion in (0.0, 1e-3, 0.3):
        found, _ = scalar(square, rf.Problem(diffusion, velocity=(1, 0.4), dirichlet=step))
        assert (found.recovered.min(), found.recovered.max()) == found.info.bounds == (0, 1)
    scalar(square, rf.Problem(0.1, 1.0, velocity=(1, -0.4)), rf.FEM(2))
    scalar(square, rf.Problem(1e-4, velocity=swirl, dirichlet={"left": 1.0, "right": 0.0}))
    still = {lambda x: x[1] < 0.5: (0.0, 0.0), lambda x: x[1] > 0.5: (3.0, 0.0)}
    fed = rf.Problem(0.01, velocity=still, reaction=0.5, dirichlet={}, total_flux={"left": 3.0})
    scalar(rf.unit_square(12, "quad"), fed)
    scalar(rf.unit_cube(5), rf.Problem(0.01, 1.0, velocity=(1, 0.2, -0.3), dirichlet={"left": 0}))
    front = rf.Problem(1e-3, velocity=lambda x, t: (1 + t, 0.3), dirichlet=step)
    runs = (
        rf.evolve(it, front, 0.0, [0.2], step=0.05, solver_tol=1e-10)
        for it in (dealt(square), square)
    )
    assert_near(*(next(run).recovered(inner_points(square)) for run in runs))


def one_ring_of_ghosts_is_too_few():
    whole, problem = (
        rf.unit_square(6),
        rf.Problem(1.0, velocity=(1, 0), dirichlet=lambda x: x[1] ** 2),
    )
    scalar(whole, problem)
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(share, "GHOST_RINGS", 1)
        with pytest.raises(AssertionError, match="Not equal to tolerance"):
            both(whole, problem, solver="direct")


def a_computed_flow_carries():
    whole = rf.unit_square(12)
    darcy = rf.Problem(lambda x: 1 + 5 * x[0] * x[1], dirichlet={"left": 1.0, "right": 0.0})
    halves = lambda x: x[0] < 0.5, lambda x: x[0] > 0.5
    heads, x = scalar(whole, darcy), inner_points(whole)
    assert_near(*(it.flux_between(*halves) for it in heads))
    channel = rf.Stokes(velocity={"top": 0.0, "bottom": 0.0}, traction={"left": (9.0, 0.0)})
    for flows in (heads, mechanical(whole, channel)):
        assert_near(*(it.flow(x) for it in flows))
        plumes = [rf.Problem(0.01, 1.0, velocity=it.flow, dirichlet={"left": 0.0}) for it in flows]
        assert_near(
            *(
                rf.solve(it.mesh, plume).recovered(x)
                for it, plume in zip(flows, plumes, strict=True)
            ),
            1e-5,
        )


def periodic_sides():
    def waves(x):
        return np.sin(2 * np.pi * x[0] + 1) * np.cos(2 * np.pi * x[1] + 2)

    def ramp(x):
        return x.prod(axis=0)

    pairs = [("left", "right"), ("bottom", "top"), ("front", "back")]
    square, rough = rf.unit_square(12), lambda x: 2 + waves(x)
    for method in (None, rf.RFEM(1, 2), rf.FEM(2)):
        scalar(square, rf.Problem(rough, lambda x: x[0], periodic=pairs[:1]), method)
    scalar(
        square,
        rf.Problem(rough, waves, periodic=pairs[:2], mean=3.0),
        shared=rf.unit_square(12, comm=world),
    )
    scalar(rf.unit_cube(4, "hexahedron"), rf.Problem(1.0, ramp, reaction=1.0, periodic=pairs))
    scalar(rf.unit_cube(4), rf.Problem(1.0, ramp, periodic=pairs[:2]))
    slanted = rf.Problem(0.0, velocity=(1, 0.4), dirichlet={"bottom": waves}, periodic=pairs[:1])
    scalar(square, slanted)
    wedge = rf.Problem(source=lambda x: x[0], dirichlet={"bore": 0.0}, periodic=True)
    scalar(rf.read_mesh(DATA / "wedge.msh"), wedge)
    # The start comes from a piece that lacks the cells across the sides.
    starts = scalar(square, TORSION)
    drift = rf.Problem(1e-4, velocity=(1, 0.5), periodic=pairs[:2], dirichlet={})
    runs = (
        rf.evolve(it.mesh, drift, it.recovered, [0.6], step=0.1, solver_tol=1e-10) for it in starts
    )
    assert_near(*(next(run).recovered(inner_points(square)) for run in runs))
    with pytest.raises(ValueError, match="do not match"):
        rf.solve(rf.rectangle((1, 2), (4, 6), comm=world), rf.Problem(periodic=[("left", "top")]))


def values_held_inside():
    for family in ("triangles", "tetrahedra"):
        mesh = REGIONS[family](8 if family == "triangles" else 4)
        for name in ("middle", "core", "centre"):
            held = rf.Problem(source=1.0, dirichlet={name: lambda x: 1 + x[1], "left": 0.0})
            for method in (None, rf.RFEM(1, 2)):
                scalar(mesh, held, method, [name])
            scalar(mesh, replace(held, velocity=np.eye(mesh.dimension)[0]), regions=[name])
        found, expected = scalar(mesh, rf.Problem(dirichlet={"left": 0}, neumann={"middle": 2.0}))
        assert_near(*(it.recovered.integral(boundary="middle") for it in (found, expected)))


def solids():
    beam = rf.rectangle((4, 1), (16, 5))
    held = {"displacement": {"left": 0.0}}
    for method in (None, rf.FEM(2)):
        mechanical(beam, rf.Elasticity(1e3, 0.3, force=(0, -1), **held), method)
    mechanical(
        beam, rf.Elasticity(1e3, 0.4999, traction={"right": (1, 2)}, **held), solver="direct"
    )
    moved = {"left": (5.0, 1.0), "right": (5.1, None)}
    mechanical(beam, rf.Elasticity(1.0, 0.3, displacement=moved, point_loads={(2, 0.4): (0, 0.1)}))
    layers = {lambda x: x[1] < 0.4: 1e-3, lambda x: x[1] > 0.4: 3e-3}
    strip = rf.Elasticity(
        layers,
        0.3,
        expansion=layers,
        temperature=10.0,
        force=(1e-5, 0),
        displacement={},
        rollers=["left", "bottom"],
    )
    mechanical(beam, strip)
    ring = rf.Elasticity(
        1.0, 0.3, displacement={"bottom": 0.0}, pressure={"top": 1.0}, axisymmetric=True
    )
    mechanical(beam, ring)
    for cell in ("tetra", "hexahedron"):
        mechanical(
            rf.box((2, 1, 1), (6, 3, 3), cell), rf.Elasticity(1.0, 0.3, force=(0, 0, -1), **held)
        )
    mechanical(
        REGIONS["triangles"](8),
        rf.Elasticity(1.0, 0.3, force=(1, 1), displacement={"core": 0.0}),
        regions=["core"],
    )
    with pytest.raises(ValueError, match="nothing holds it along y"):
        rf.solve(dealt(beam), rf.Elasticity(1.0, 0.3, displacement={"left": (0.0, None)}))


def flows():
    square = rf.unit_square(8, "triangle")
    sides = dict.fromkeys(square.boundaries, 0.0)
    cavity = rf.Stokes(velocity=sides | {"top": (1.0, 0.0)})
    found, expected = mechanical(square, cavity)
    assert_near(*(it.pressure(inner_points(square)) for it in (found, expected)))
    stirred = rf.Stokes(
        lambda x: 1 + x[0], force=lambda x: (x[1] ** 2, 1e3 * x[1] ** 3), slip="top"
    )
    mechanical(square, stirred)
    mechanical(rf.unit_square(8, "quad"), stirred, rf.FEM(2))
    mechanical(rf.unit_cube(3), rf.Stokes(force=lambda x: (x[1], 0 * x[0], x[0])))
    rising = replace(cavity, velocity=sides | {"top": (lambda x, t: t, 0.0)})
    runs = (
        rf.evolve(it, rising, 0.0, [0.1], step=0.025, solver_tol=1e-10)
        for it in (dealt(square), square)
    )
    assert_near(*(next(run).recovered(inner_points(square)) for run in runs))
    with pytest.raises(ValueError, match="net inflow"):
        rf.solve(dealt(square), rf.Stokes(velocity=sides | {"left": (1.0, 0.0)}))


run_all(
    [
        boxes,
        transport,
        one_ring_of_ghosts_is_too_few,
        a_computed_flow_carries,
        periodic_sides,
        values_held_inside,
        solids,
        flows,
    ]
)

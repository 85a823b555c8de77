"""Problems on which the tests and the benchmarks measure bounds and adaptivity."""

import numpy as np

import rfem_fast as rf
from examples.verification.diffusion import BRIDGE, in_bar, outside, roof
from examples.verification.grids import grid
from tests.support import unstructured


def waves(*rates):
    """A product of sines that vanishes on a box: the problem, and the gradient."""
    rates = np.pi * np.array(rates)[:, None]

    def gradient(x):
        sines = np.sin(rates * x)
        return rates * np.cos(rates * x) * [np.delete(sines, i, 0).prod(0) for i in range(len(x))]

    return rf.Problem(source=lambda x: (rates**2).sum() * np.sin(rates * x).prod(0)), gradient


def _harmonic(x):
    return np.exp(x[0]) * np.sin(x[1] + 1)


def _harmonic_gradient(x):
    return np.array([_harmonic(x), np.exp(x[0]) * np.cos(x[1] + 1), *0 * x[2:]])


HARMONIC = rf.Problem(dirichlet=_harmonic), _harmonic_gradient


def _flattened(mesh):
    return rf.Mesh(mesh.points / np.append(np.ones(mesh.dimension - 1), 30), mesh.cells)


# For each: the mesh, the problem, its exact gradient, and the most that the bound may overstate.
SHARP = {
    "Criss-cross triangles": (lambda: rf.unit_square(16), *waves(1, 1), 1.5),
    "Unstructured triangles": (lambda: unstructured(24), *waves(1, 1), 1.5),
    "Unstructured triangles, Dirichlet data": (lambda: unstructured(16), *HARMONIC, 1.5),
    "Tetrahedra": (lambda: rf.unit_cube(6), *waves(1, 1, 1), 1.5),
    "Unstructured tetrahedra, Dirichlet data": (lambda: unstructured(4, 3), *HARMONIC, 1.5),
    "Triangles of 30:1": (lambda: rf.rectangle((1, 1), (8, 240)), *waves(1, 1), 2.5),
    "A strip of unstructured triangles, 30:1": (
        lambda: _flattened(unstructured(24)),
        *waves(1, 30),
        2.5,
    ),
    "That strip, Dirichlet data": (lambda: _flattened(unstructured(24)), *HARMONIC, 2.5),
    "Tetrahedra of 30:1": (lambda: rf.box((1, 1, 1), (2, 2, 60)), *waves(1, 1, 1), 2.5),
    "A sheet of tetrahedra, 30:1": (lambda: _flattened(rf.unit_cube(6)), *waves(1, 1, 30), 2.5),
}
DEGREES = [None, rf.RFEM(1, 2, robust=True), rf.FEM(3)]


def effectivity(name, method):
    mesh, problem, gradient, _ = SHARP[name]
    solution = rf.solve(mesh(), problem, method, tol=1e-11)
    return rf.error_bound(solution).total / solution.recovered.h1_error(gradient)


def _roof():
    axes = [0, 1.5, 15, 500], [0, 1.5, 35, 36.5, 41.5, 47.5]
    return grid([np.array(it) / 1e3 for it in axes], "triangle")


def _bar():
    axes = [0, 0.45, 0.55, 1], [0, 0.475, 0.525, 1], [0, 0.2, 0.6]
    return grid(list(map(np.array, axes)), "tetra", keep=lambda x: (x[2] < 0.2) | in_bar(x))


# The coarsest grid that follows the materials, the problem, the boundary, and the standard's heat
# flow with its tolerance.
ISO_10211 = {
    "Case 2": (_roof, roof(1)[1], "bottom", 9.5, 0.1),
    "Case 4": (_bar, BRIDGE, outside, -0.540, 0.0054),
}


def certified(name):
    """The first adapted solution whose interval is within ±0.5%."""
    mesh, problem, where, value, _ = ISO_10211[name]
    *_, last = rf.adapt(mesh(), problem, goal={"flux": where}, tol=0.00499 * abs(value))
    return last


SINGULAR = {
    "A solid on the L-shape": (
        lambda: rf.l_shape(2),
        rf.Elasticity(1, 0.3, (1, -1), displacement=0),
    ),
    "A cantilever of rubber": (
        lambda: rf.unit_square(2),
        rf.Elasticity(1.0, 0.4999, displacement={"left": 0.0}, traction={"right": (0, 1)}),
    ),
    "Stokes flow on the L-shape": (lambda: rf.l_shape(2), rf.Stokes(force=lambda x: [x[1], -x[0]])),
    "A clamped plate on the L-shape": (lambda: rf.l_shape(2), rf.Plate(load=1.0)),
}


def distance(solution, best):
    """In H¹. For a plate it is in the energy norm, whose square is the shortfall of the work."""
    if isinstance(best.problem, rf.Plate):
        return np.sqrt(best.recovered.integral() - solution.recovered.integral())
    return best.recovered.h1_error(solution.recovered.gradient)


def orders(name, cells):
    """Of the true error against the cells, for adapted and for uniform meshes; and the estimates
    over the adapted meshes' errors. A mesh of eight times the cells stands for the truth.
    """
    mesh, problem = SINGULAR[name]
    *solutions, best = rf.adapt(mesh(), problem, max_cells=8 * cells)
    adapted = [it for it in solutions if cells / 8 < len(it.mesh.cells) <= cells]
    uniform = [rf.solve(mesh().refined(), problem)]
    while len(uniform[-1].mesh.cells) < cells:
        uniform.append(rf.solve(uniform[-1].mesh.refined(), problem))

    def errors(series):
        return np.array([distance(it, best) for it in series])

    def order(series):
        return -np.polyfit(
            np.log([len(it.mesh.cells) for it in series]), np.log(errors(series)), 1
        )[0]

    return (
        order(adapted),
        order(uniform[-2:]),
        [it.info.estimate for it in adapted] / errors(adapted),
    )

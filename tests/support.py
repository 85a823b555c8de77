"""Meshes and exact solutions that the tests share."""

import functools
import os
from pathlib import Path

import numpy as np
import pytest
from scipy.spatial import Delaunay, KDTree
from scipy.stats import special_ortho_group

import rfem_fast as rf
from rfem_fast.forms.coefficients import apply_diffusion
from rfem_fast.physics.diffusion import BoundProblem
from rfem_fast.spaces.function import nodal_of
from rfem_fast.spaces.quadrature.sampling import composite_rule

ROOT = Path(__file__).parent.parent
DATA = ROOT / "tests" / "data"
TORSION = rf.Problem(source=1.0)
# Lets Open MPI run as root, with more ranks than cores, over shared memory alone.
MPI_ENVIRONMENT = {
    "OMPI_ALLOW_RUN_AS_ROOT": "1",
    "OMPI_ALLOW_RUN_AS_ROOT_CONFIRM": "1",
    "OMPI_MCA_rmaps_base_oversubscribe": "1",
    "OMPI_MCA_btl": "self,vader",
    "OMP_NUM_THREADS": "1",
    "OPENBLAS_NUM_THREADS": "1",
}


def public_mesh(name):
    """Mesh files of other projects, which lie beside the checkout if anywhere."""
    path = ROOT.parent / "shared" / "meshes" / name
    if not path.exists():
        # CI sets this where the folder is there, so that a missing file does not pass for a skip.
        assert not os.environ.get("RFEM_FAST_REQUIRE_MESHES"), f"{name} is missing"
        pytest.skip("the public mesh files are not present")
    return path


def sides(dimension):
    names = ["left", "right", "bottom", "top", "front", "back"][: 2 * dimension]
    return {name: lambda x, i=i: np.abs(x[i // 2] - i % 2) < 1e-12 for i, name in enumerate(names)}


def _shaken(points, amount, seed):
    """Points on the boundary of the unit box slide along it."""
    noise = np.random.default_rng(seed).uniform(-amount, amount, points.shape)
    return points + noise * ((points > 0) & (points < 1))


def jittered(mesh, seed=0):
    dimension = mesh.dimension
    step = np.linalg.norm(mesh.points[mesh.cells[0, 0]] - mesh.points[mesh.cells[0, 1]])
    return rf.Mesh(_shaken(mesh.points, 0.15 * step, seed), mesh.cells, boundaries=sides(dimension))


@functools.cache
def unstructured(n, dimension=2, seed=0):
    """The Delaunay mesh of a shaken grid. In 3D it has slivers."""
    points = _shaken(np.indices((n + 1,) * dimension).reshape(dimension, -1).T / n, 0.3 / n, seed)
    return rf.Mesh(points, Delaunay(points).simplices, boundaries=sides(dimension))


def unstructured_quadrilaterals(n):
    """Each triangle cut into three."""
    mesh = unstructured(n // 2)
    corners = mesh.points[mesh.cells]
    after, before = ((corners + np.roll(corners, shift, axis=1)) / 2 for shift in (-1, 1))
    middle = np.broadcast_to(corners.mean(axis=1, keepdims=True), corners.shape)
    points, cells = np.unique(
        np.stack([corners, after, middle, before], axis=2).reshape(-1, 2),
        axis=0,
        return_inverse=True,
    )
    return rf.Mesh(points, cells.reshape(-1, 4), boundaries=sides(2))


def centres(mesh):
    return mesh.points[mesh.cells].mean(axis=1)


def agglomerated(mesh, groups):
    """About `groups` irregular polytopes along each axis."""
    grid = np.indices((groups,) * mesh.dimension).reshape(mesh.dimension, -1).T + 0.5
    sites = (grid + np.random.default_rng(0).uniform(-0.25, 0.25, grid.shape)) / groups
    return mesh.agglomerated(KDTree(sites).query(centres(mesh))[1])


# Meshes of the unit square or cube with named sides, n cells across.
FAMILIES = {
    "crisscross": rf.unit_square,
    "diagonal": lambda n: rf.unit_square(n, "triangle"),
    "unstructured": unstructured,
    "tetrahedra": lambda n: jittered(rf.unit_cube(n)),
    "quadrilaterals": lambda n: jittered(rf.unit_square(n, "quad")),
    "split triangles": unstructured_quadrilaterals,
    "hexahedra": lambda n: jittered(rf.unit_cube(n, "hexahedron")),
    "voronoi": lambda n: rf.voronoi_square(n * n),
    "agglomerates": lambda n: agglomerated(unstructured(3 * n), n),
    "polyhedra": lambda n: agglomerated(rf.unit_cube(2 * n), n),
}
# With a flow, degree 2 on polyhedra has wide rows, whose set-up takes seconds.
FLOW_FAMILIES = [
    pytest.param(name, marks=[pytest.mark.long] * (name == "polyhedra")) for name in FAMILIES
]


def rotation(dimension, seed):
    return special_ortho_group.rvs(dimension, random_state=np.random.default_rng(seed))


def sines(x):
    return np.sin(np.pi * x).prod(axis=0)


def sines_gradient(x):
    others = [np.delete(np.sin(np.pi * x), axis, axis=0).prod(axis=0) for axis in range(len(x))]
    return np.pi * np.cos(np.pi * x) * others


SINES = rf.Problem(source=lambda x: len(x) * np.pi**2 * sines(x))


def study(family, ns, method, problem=SINES, exact=sines, gradient=sines_gradient):
    return rf.convergence_study(map(FAMILIES[family], ns), problem, method, exact, gradient)


def mixed_problem(dimension, exact, gradient, diffusion, source, **more):
    """Dirichlet data on the left and the right, Robin data on top, and Neumann data elsewhere."""

    def flux(axis, sign):
        return lambda x: sign * (diffusion(x)[axis] * gradient(x)).sum(axis=0)

    natural = {"bottom": flux(1, -1)} | (
        {"front": flux(2, -1), "back": flux(2, 1)} if dimension == 3 else {}
    )
    return rf.Problem(
        diffusion,
        source,
        dirichlet={"left": exact, "right": exact},
        neumann=natural,
        robin={"top": (2.0, lambda x: flux(1, 1)(x) + 2 * exact(x))},
        **more,
    )


def vortex(x):
    x, y = 2 * x - 1
    return np.array([2 * y * (1 - x**2), -2 * x * (1 - y**2)])


def polynomial_case(dimension, degree, velocity=None):
    """u = (1 + a·x)^degree under a full tensor: the problem, u and its gradient."""
    slope = np.array([0.7, -0.4, 0.3][:dimension])
    tensor = np.eye(dimension) + 0.3

    def power(x, drop):
        return (1 + slope @ x) ** max(degree - drop, 0)

    def gradient(x):
        return degree * slope[:, None] * power(x, 1)

    def source(x):
        curvature = degree * (degree - 1) * (slope @ tensor @ slope) * power(x, 2)
        return 3 * power(x, 0) - curvature + (0 if velocity is None else velocity @ gradient(x))

    exact = functools.partial(power, drop=0)
    problem = mixed_problem(
        dimension,
        exact,
        gradient,
        lambda x: tensor[..., None],
        source,
        reaction=3.0,
        velocity=velocity,
    )
    return problem, exact, gradient


def with_regions(mesh):
    """A mesh of the unit box, with the plane x = ½, its centre and origin, and a core."""

    def in_core(x):
        return (np.abs(x - 0.5) < 0.25).all(axis=0)

    middle = np.flatnonzero((mesh.points[mesh.facets, 0] == 0.5).all(axis=1))
    return rf.Mesh(
        mesh.points,
        mesh.cells,
        boundaries={**mesh.boundaries, "middle": middle},
        subdomains={"core": in_core, "shell": lambda x: ~in_core(x)},
        point_sets={"centre": lambda x: (x == 0.5).all(0), "origin": lambda x: (x == 0).all(0)},
    )


def _in_blocks(n):
    fine = with_regions(rf.unit_square(2 * n, "triangle"))
    return fine.agglomerated((n * centres(fine)).astype(int) @ [n, 1])


# Meshes with those regions, for n a multiple of 4.
REGIONS = {
    "triangles": lambda n: with_regions(rf.unit_square(n)),
    "quadrilaterals": lambda n: with_regions(rf.unit_square(n, "quad")),
    "polygons": _in_blocks,
    "tetrahedra": lambda n: with_regions(rf.unit_cube(max(n // 2, 4))),
    "hexahedra": lambda n: with_regions(rf.unit_cube(max(n // 2, 4), "hexahedron")),
}
# The default, conforming elements and dG.
THREE_METHODS = [
    pytest.param(method, id=name)
    for name, method in {"default": None, "FEM": rf.FEM(), "dG": rf.InteriorPenalty()}.items()
]


def energy_error(solution, u, gradient):
    """That of a `Problem`, by a rule on pieces of the cells. It shares nothing with the bounds."""
    problem, function = BoundProblem(solution.mesh, solution.problem), nodal_of(solution.recovered)
    topology = problem.topology

    def integral(density, half_facets=None):
        on_facets = half_facets is not None
        count = len(half_facets if on_facets else topology.cells)
        parts = int(min(2000 / count, 100) ** (1 / (topology.dimension - on_facets))) or 1
        rule = composite_rule(topology, 10, parts, on_facets=on_facets)
        found = function.on(rule)

        def integrate(at):
            x, shape = at.coordinates().reshape(topology.dimension, -1), at.weights().shape
            errors = u(x).reshape(shape) - found.values(at)
            slopes = np.transpose(gradient(x)).reshape(*shape, -1) - found.gradients(at)
            return (density(at, errors, slopes) * at.weights()).sum()

        return sum(rule.map(integrate, half_facets))

    def in_cells(at, errors, slopes):
        work = (apply_diffusion(problem.diffusion(at), slopes) * slopes).sum(axis=2)
        return work + problem.reaction(at)[..., 0] * errors**2

    films = (
        integral(lambda at, errors, _, a=it.transfer: a(at)[..., 0] * errors**2, it.half_facets)
        for it in problem.natural
        if it.transfer is not None
    )
    return np.sqrt(integral(in_cells) + sum(films))

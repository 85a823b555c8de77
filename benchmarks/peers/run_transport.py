"""A front, a plume and a turning hill, by our default and by NGSolve's upwind dG and SUPG.

All are of degree 1, start from the same mesh arrays, and solve to 1e-8. The error is the mean
distance from the exact solution at fixed random points, where the overshoot is also taken.
"""

import json
import sys
from collections.abc import Callable
from time import perf_counter
from typing import NamedTuple

import numpy as np
from protocol import Case, report
from scipy.special import erf


class Transport(NamedTuple):
    """`velocity` and `exact` take x and a module with exp, erf, sqrt, cos and sin."""

    diffusion: float
    velocity: Callable
    exact: Callable
    until: float = 0.0


def front(x, lib, t=0.0):
    along, across = 0.8 * x[0] + 0.6 * (x[1] - 0.2), 0.8 * (x[1] - 0.2) - 0.6 * x[0]
    return (1 + lib.erf(across / (2 * lib.sqrt(1e-6 * lib.sqrt(along**2 + 1e-12))))) / 2


def plume(x, lib, t=0.0):
    offsets, direction = [x[0], x[1] - 0.35, x[2] - 0.4], (np.array([1, 0.3, 0.2]) / 1.13**0.5)
    along = sum(offset * float(share) for offset, share in zip(offsets, direction, strict=True))
    variance = 0.07**2 + 2e-5 * along / 1.13**0.5
    return 0.07**2 / variance * lib.exp(-(sum(it**2 for it in offsets) - along**2) / (2 * variance))


def hill(x, lib, t=0.0):
    centre = 0.5 + 0.22 * np.array([np.cos(2 * np.pi * t), np.sin(2 * np.pi * t)])
    square, variance = (x[0] - centre[0]) ** 2 + (x[1] - centre[1]) ** 2, 0.05**2 + 2e-6 * t
    return 0.05**2 / variance * lib.exp(-square / (2 * variance))


CASES = {
    "front": Transport(1e-6, lambda x: (0.8, 0.6), front),
    "plume": Transport(1e-5, lambda x: (1.0, 0.3, 0.2), plume),
    "hill": Transport(
        1e-6, lambda x: (2 * np.pi * (0.5 - x[1]), 2 * np.pi * (x[0] - 0.5)), hill, 1
    ),
}


class Numbers:
    exp, sqrt, erf = np.exp, np.sqrt, erf


def ours(case, arrays, steps, variant):
    import rfem_fast as rf

    mesh, data = rf.Mesh(arrays.points, arrays.cells), lambda x: case.exact(x, Numbers)
    velocity = case.velocity if case.until else case.velocity(None)
    held = 0.0 if case.until else {lambda x: x.min(axis=0) < 1e-9: data}
    problem = rf.Problem(case.diffusion, velocity=velocity, dirichlet=held)
    if not case.until:
        return rf.solve(mesh, problem, solver="gmres").recovered
    [last] = rf.evolve(mesh, problem, data, [case.until], step=case.until / steps, solver="gmres")
    return last.recovered


def _downstream(arrays, direction):
    """With points and cells in the order of the flow, which Gauss–Seidel needs."""
    order = np.argsort(arrays.points @ direction)
    points, places = arrays.points[order], np.argsort(order).astype(np.int32)
    cells = places[arrays.cells]
    cells = cells[np.argsort((points @ direction)[cells].sum(axis=1))]
    return arrays._replace(points=points, cells=cells, facets=places[arrays.facets])


def _dg_forms(ng, mesh, case, w, data):
    """Upwinding and the symmetric interior penalty terms. The outflow is open."""
    space = ng.L2(mesh, order=1, dgjumps=True)
    (u, v), n, h = space.TnT(), ng.specialcf.normal(mesh.dim), ng.specialcf.mesh_size
    eps, wn, sigma = case.diffusion, w * n, 10 * case.diffusion / h
    jump_u, jump_v = u - u.Other(), v - v.Other()
    mean_u, mean_v = ((ng.grad(it) + ng.grad(it.Other())) * n / 2 for it in (u, v))
    across = wn * ng.IfPos(wn, u, u.Other()) * jump_v + sigma * jump_u * jump_v
    form = (eps * ng.grad(u) * ng.grad(v) - u * w * ng.grad(v)) * ng.dx
    form += (across - eps * (mean_u * jump_v + mean_v * jump_u)) * ng.dx(skeleton=True)
    form += ng.IfPos(wn, wn, sigma) * u * v * ng.ds(skeleton=True)
    load = ng.IfPos(wn, 0, sigma - wn) * data * v * ng.ds(skeleton=True)
    return space, form, u * v * ng.dx, load


def _supg_forms(ng, mesh, case, w, data):
    """The inflow data are imposed weakly, as for dG."""
    space = ng.H1(mesh, order=1)
    (u, v), wn = space.TnT(), w * ng.specialcf.normal(mesh.dim)
    # A quarter of the usual τ, which was more accurate in all three cases.
    test = v + ng.specialcf.mesh_size / (8 * ng.Norm(w) + 1e-9) * w * ng.grad(v)
    form = (case.diffusion * ng.grad(u) * ng.grad(v) + w * ng.grad(u) * test) * ng.dx
    inflow, sides = ng.IfPos(wn, 0, -wn) * v, ng.ds(skeleton=True)
    return space, form + inflow * u * sides, u * test * ng.dx, inflow * data * sides


def _inverse(ng, space, matrix, solver):
    if solver == "LU":
        return matrix.Inverse(space.FreeDofs(), inverse="umfpack")
    smoother = matrix.CreateSmoother(space.FreeDofs(), GS=True)
    if isinstance(space, ng.L2):
        blocks = np.arange(space.ndof).reshape(space.mesh.ne, -1).tolist()
        smoother = matrix.CreateBlockSmoother(blocks, GS=True)
    return ng.krylovspace.GMResSolver(matrix, pre=smoother, tol=1e-8, maxiter=200)


def _explicit(matrix, inverse_mass, u, step, steps):
    """Heun's method."""
    slope, between = inverse_mass @ matrix, u.CreateVector()
    other = u.CreateVector()
    for _ in range(steps):
        between.data = u - step * slope * u
        other.data = between - step * slope * between
        u.data = 0.5 * u + 0.5 * other


def ngsolve(case, arrays, steps, variant):
    import ngsolve as ng
    import ngsolve.krylovspace
    from run_ngsolve import build_mesh

    method, solver = variant.split(", ")
    x = (ng.x, ng.y, ng.z)[: arrays.points.shape[1]]
    with ng.TaskManager():
        if solver == "GMRES" and not case.until:
            arrays = _downstream(arrays, np.array(case.velocity(None)))
        mesh, exact = build_mesh(arrays), case.exact(x, ng)
        forms = _dg_forms if method == "dG" else _supg_forms
        space, form, mass, load = forms(ng, mesh, case, ng.CF(case.velocity(x)), exact)
        found = ng.GridFunction(space)
        if not case.until:
            matrix, rhs = (
                ng.BilinearForm(form.Compile()).Assemble().mat,
                ng.LinearForm(load.Compile()).Assemble().vec,
            )
            found.vec.data = _inverse(ng, space, matrix, solver) * rhs
        elif solver == "explicit":
            found.Set(exact)
            matrix = ng.BilinearForm(form).Assemble().mat.DeleteZeroElements(1e-14)
            _explicit(matrix, space.Mass(1).Inverse(), found.vec, case.until / steps, steps)
        else:  # Crank–Nicolson
            found.Set(exact)
            step, matrix = case.until / steps, ng.BilinearForm(form).Assemble().mat
            stepping = ng.BilinearForm(mass + step / 2 * form).Assemble().mat
            change, work = _inverse(ng, space, stepping, solver) @ matrix, found.vec.CreateVector()
            for _ in range(steps):
                work.data = change * found.vec
                found.vec.data -= step * work
    return lambda points: found(mesh(*points)).ravel()


def measured(job, path, steps):
    case, run = CASES[job["case"]], ours if job["variant"] == "default" else ngsolve
    with np.load(path) as file:
        arrays = Case(**file, diffusions=[1.0], sources=[0.0], film=0.0, degree=1)
    times = []
    while len(times) < 3 and sum(times) < 1:
        started = perf_counter()
        function = run(case, arrays, steps, job["variant"])
        times.append(perf_counter() - started)
    points = np.random.default_rng(0).uniform(1e-6, 1 - 1e-6, (arrays.points.shape[1], 200_000))
    values = function(points)
    error = np.abs(values - case.exact(points, Numbers, case.until)).mean()
    overshoot = max(0.0, -values.min(), values.max() - 1)
    return {"seconds": min(times), "error": error, "overshoot": overshoot}


def series(job):
    """Finer and finer, until a run has taken longer than the job allows."""
    measured(job, *job["runs"][0])
    for path, steps in job["runs"]:
        yield (result := measured(job, path, steps))
        if not (result["seconds"] < job["seconds"] and result["error"] < 1):
            return


if __name__ == "__main__":
    report(list(series(json.loads(sys.argv[1]))))

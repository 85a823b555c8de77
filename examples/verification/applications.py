"""Published benchmarks with time, nonlinearity, symmetry and modes, in the form of diffusion.py."""

import numpy as np
from scipy.optimize import brentq
from scipy.special import erf, erfc

import rfem_fast as rf

from .diffusion import Result
from .grids import grid, lines

STEFAN_BOLTZMANN = 5.67e-8


def _result(quantity, published, found, mesh):
    """These are held to 0.1%."""
    return Result(
        quantity, published, float(f"{float(published) / 1e3:.2g}"), found, len(mesh.cells)
    )


def _bar(fineness):
    return rf.rectangle((0.1, 0.002), (25 * fineness, fineness))


def nafems_t2(method, fineness):
    def radiation(x, u):
        return 0.98 * STEFAN_BOLTZMANN * (300.0**4 - u**4)

    mesh = _bar(fineness)
    problem = rf.Problem(55.6, dirichlet={"left": 1000.0}, neumann={"right": radiation})
    found = rf.solve(mesh, problem, method).recovered.mean(boundary="right")
    yield _result("u(0.1)", "927.0", found, mesh)


def nafems_t3(method, fineness):
    mesh, ends = (
        _bar(2 * fineness),
        {"left": 0.0, "right": lambda x, t: 100 * np.sin(np.pi * t / 40)},
    )
    problem = rf.Problem(35.0, capacity=7200 * 440.5, dirichlet=ends)
    (solution,) = rf.evolve(mesh, problem, 0.0, [32.0], method)
    yield _result("u(0.08) at t = 32", "36.60", solution.recovered([0.08, 0.001]), mesh)


def stefan(method, fineness):
    """Wax at 20 °C melts at 43 °C, here over a tenth of a degree, from a wall at 80 °C."""
    conductivity, capacity, latent, hour = 0.2, 2e6, 1.6e8, 3600.0

    def imbalance(rate):
        heat = capacity * ((80 - 43) / erf(rate) - (43 - 20) / erfc(rate)) * np.exp(-(rate**2))
        return heat - latent * rate * np.sqrt(np.pi)

    neumann = 2 * brentq(imbalance, 0.01, 2) * np.sqrt(conductivity / capacity * hour)
    mesh = rf.rectangle((0.1, 0.001), (50 * fineness, 1), "triangle")
    wax = rf.melting(capacity, latent, 42.95, 43.05)
    problem = rf.Problem(conductivity, capacity=wax, dirichlet={"left": 80.0})
    (solution,) = rf.evolve(mesh, problem, 20.0, [hour], method, step=120.0)
    front = brentq(lambda x: solution.recovered([x, 0.0005]) - 43, 0, 0.1)
    yield Result(
        "Front after an hour, in mm", f"{1e3 * neumann:.2f}", 0.13, 1e3 * front, len(mesh.cells)
    )


def nafems_ring(method, fineness):
    up = lines([0, 0.04, 0.1, 0.14], [8 * fineness] * 3)
    mesh = grid([lines([0.02, 0.04, 0.1], [8 * fineness] * 2), up], "crisscross")
    problem = rf.Problem(
        52.0,
        dirichlet=dict.fromkeys(("right", "bottom", "top"), 273.15),
        neumann={"left": lambda x: 5e5 * ((x[1] > 0.04) & (x[1] < 0.1))},
        axisymmetric=True,
    )
    found = rf.solve(mesh, problem, method).recovered([0.04, 0.04])
    yield _result("u(0.04, 0.04)", "332.97", found, mesh)


def cylinder_cell(n, fraction):
    """The square (−½, ½)², bent so that the middle of its 4n × 4n boxes is a disc."""
    square = rf.rectangle((4.0, 4.0), (4 * n, 4 * n))
    x = square.points - 2
    ring = np.abs(x).max(axis=1, keepdims=True)
    on_square = x / np.maximum(ring, 1e-9)
    on_circle = on_square / np.maximum(np.linalg.norm(on_square, axis=1, keepdims=True), 1e-9)
    inside = (np.abs(x[square.cells].mean(axis=1)) < 1).all(axis=1)

    def bent(radius):
        core = radius * ring * (ring * on_circle + (1 - ring) * 0.8 * on_square)
        points = np.where(
            ring < 1, core, (2 - ring) * radius * on_circle + (ring - 1) * on_square / 2
        )
        sides = {name: square.facets[facets] for name, facets in square.boundaries.items()}
        return rf.Mesh(
            points, square.cells, boundaries=sides, subdomains={"disc": inside, "matrix": ~inside}
        )

    # Straight sides cut into the circle, so it is widened until the area is right.
    first = bent(radius := np.sqrt(fraction / np.pi))
    edges = first.points[first.cells[inside, 1:]] - first.points[first.cells[inside, :1]]
    return bent(radius * np.sqrt(2 * fraction / np.abs(np.linalg.det(edges)).sum()))


def cylinders(method, fineness):
    mesh = cylinder_cell(12 * fineness, 0.5)
    problem = rf.Problem(
        {"disc": 10.0, "matrix": 1.0},
        dirichlet={"left": 0.0, "right": 1.0},
        periodic=[("bottom", "top")],
    )
    found = rf.solve(mesh, problem, method).flux("right")
    yield _result("Effective conductivity", "2.4155", found, mesh)


def l_shape(method, fineness):
    """The mesh is graded towards the corner, where the modes are singular."""
    even = rf.l_shape(32 * fineness)
    distances = np.abs(even.points).max(axis=1, keepdims=True)
    mesh = rf.Mesh(even.points * np.minimum(2 * distances, 1) ** 0.7, even.cells)
    found = rf.eigenmodes(mesh, rf.Problem(), 5, method).values
    published = ("9.63972", "15.19725", "19.73921", "29.52148", "31.91264")
    for number, (value, ours) in enumerate(zip(published, found, strict=True), 1):
        yield _result(f"Eigenvalue {number}", value, ours, mesh)


BENCHMARKS = {
    "NAFEMS T2": nafems_t2,
    "NAFEMS T3": nafems_t3,
    "Stefan": stefan,
    "NAFEMS axisymmetric": nafems_ring,
    "Square array of cylinders": cylinders,
    "L-shape": l_shape,
}

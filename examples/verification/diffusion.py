"""Published benchmarks of steady diffusion.

Each takes a method and a fineness, and yields its results beside the published values.
"""

from typing import NamedTuple

import numpy as np

import rfem_fast as rf

from .grids import grid, lines


class Result(NamedTuple):
    quantity: str
    published: str
    allowed: float
    found: float
    cells: int


def nafems_t4(method, fineness):
    mesh = grid(
        [lines([0, 0.6], [24 * fineness]), lines([0, 0.2, 1], [16 * fineness] * 2)], "triangle"
    )
    film = (750.0, 0.0)
    problem = rf.Problem(52.0, dirichlet={"bottom": 100.0}, robin={"right": film, "top": film})
    found = rf.solve(mesh, problem, method).recovered([0.6, 0.2])
    yield Result("u(0.6, 0.2)", "18.25", 0.02, found, len(mesh.cells))


def iso_case_1(method, fineness):
    mesh = grid(
        [np.linspace(0, size, int(64 * size) * fineness + 1) for size in (0.5, 1)], "crisscross"
    )
    problem = rf.Problem(dirichlet={"top": 20.0, "left": 0.0, "bottom": 0.0})
    x, y = np.mgrid[1:5, 1:8].reshape(2, -1) / 8
    waves = np.pi * np.arange(1, 100, 2)[:, None]
    series = (80 / waves * np.sin(waves * x) * np.sinh(waves * y) / np.sinh(waves)).sum(axis=0)
    found = np.abs(rf.solve(mesh, problem, method).recovered([x, y]) - series).max()
    yield Result("Largest miss of the series", "0.000", 0.1, found, len(mesh.cells))


def roof(fineness):
    """The mesh and the problem of ISO 10211 case 2, in metres."""
    across = lines([0, 1.5, 15, 60, 500], fineness * np.array([1, 4, 5, 10]))
    up = lines([0, 1.5, 35, 36.5, 41.5, 47.5], fineness * np.array([1, 8, 1, 3, 3]))

    def conductivity(x):
        x, y = 1000 * x
        metal = (y < 1.5) | ((y < 36.5) & ((x < 1.5) | ((x < 15) & (y > 35))))
        return np.select([y > 41.5, metal, (x < 15) & (y > 36.5)], [1.15, 230.0, 0.12], 0.029)

    films = {"top": (1 / 0.06, 0.0), "bottom": (1 / 0.11, 20 / 0.11)}
    mesh = grid([across / 1000, up / 1000], "triangle")
    return mesh, rf.Problem(conductivity, dirichlet={}, robin=films)


def iso_case_2(method, fineness):
    mesh, problem = roof(2 * fineness)
    solution, cells = rf.solve(mesh, problem, method), len(mesh.cells)
    yield Result("Heat flow, W/m", "9.5", 0.1, solution.flux("bottom"), cells)
    temperatures = {
        (0, 47.5): "7.1",
        (500, 47.5): "0.8",
        (0, 41.5): "7.9",
        (15, 41.5): "6.3",
        (0, 36.5): "16.4",
        (0, 0): "16.8",
        (500, 0): "18.3",
    }
    for point, value in temperatures.items():
        yield Result(f"u{point}", value, 0.1, solution.recovered(np.divide(point, 1000)), cells)


def in_bar(x):
    return (np.abs(x[0] - 0.5) < 0.05) & (np.abs(x[1] - 0.5) < 0.025)


def outside(x):
    return x[2] < 1e-9


BRIDGE = rf.Problem(
    lambda x: np.where(in_bar(x), 50.0, 0.1),
    dirichlet={},
    robin={outside: (10.0, 0.0), lambda x: x[2] > 0.2 - 1e-9: (10.0, 10.0)},
)


def iso_case_4(method, fineness):
    def across(half):
        distances = half + (0.5 - half) * np.linspace(0, 1, 8 * fineness + 1)[1:] ** 3
        middle = lines([-half, half], [4 * fineness])
        return 0.5 + np.concatenate([-distances[::-1], middle, distances])

    axes = [across(0.05), across(0.025), lines([0, 0.2, 0.6], [10 * fineness, 6 * fineness])]
    mesh = grid(axes, "tetra", keep=lambda x: (x[2] < 0.2) | in_bar(x))
    solution, cells = rf.solve(mesh, BRIDGE, method), len(mesh.cells)
    warmest = solution.recovered.values[outside(solution.recovered.nodes.T)].max()
    yield Result("Heat flow, W", "0.540", 0.0054, -solution.flux(outside), cells)
    yield Result("Warmest outside", "0.805", 0.005, warmest, cells)


def motz(method, fineness):
    """The terms of the series are orthogonal on a half circle, so one integral gives the first."""
    graded = np.linspace(0, 1, 48 * fineness + 1) ** 3
    mesh = grid([np.concatenate([-graded[:0:-1], graded]), graded], "triangle")
    held = {lambda x: (x[1] == 0) & (x[0] < 0): 0.0, "right": 500.0}
    function = rf.solve(mesh, rf.Problem(dirichlet=held), method).recovered
    radius, angles = 0.5, np.pi * (np.arange(2000) + 0.5) / 2000
    values = function(radius * np.array([np.cos(angles), np.sin(angles)]))
    found = 2 * np.mean(values * np.cos(angles / 2)) / np.sqrt(radius)
    yield Result("First coefficient", "401.162", 0.4, found, len(mesh.cells))


KELLOGG_CONTRAST = 161.4476387975881


def kellogg_solution(x):
    """r^0.1 μ(θ), where μ is a cosine in each quadrant."""
    power, rho, sigma = 0.1, np.pi / 4, -14.92256510455152
    angle = np.arctan2(x[1], x[0]) % (2 * np.pi)
    quadrant = np.minimum(angle // (np.pi / 2), 3).astype(int)
    sizes = np.cos(power * np.array([np.pi / 2 - sigma, rho, sigma, np.pi / 2 - rho]))
    phases = np.array([np.pi / 2 - rho, np.pi - sigma, np.pi + rho, 3 * np.pi / 2 + sigma])
    return np.hypot(*x) ** power * sizes[quadrant] * np.cos(power * (angle - phases[quadrant]))


def checkerboard():
    """The first mesh and the problem of Kellogg's benchmark."""
    mesh = grid([np.linspace(-1, 1, 3)] * 2, "crisscross")
    centres = mesh.points[mesh.cells].mean(axis=1)
    diffusion = np.where(centres.prod(axis=1) > 0, KELLOGG_CONTRAST, 1.0)
    return mesh, rf.Problem(diffusion, dirichlet=kellogg_solution)


def kellogg(method, fineness):
    """The slope of the estimated error against the number of cells, over the last factor of 3."""
    most = 4000 * fineness
    steps = rf.adapt(*checkerboard(), method, max_cells=most, marking="bulk", theta=0.3)
    rows = [(len(step.mesh.cells), step.info.estimate, step.recovered.degree) for step in steps]
    cells, errors, degrees = np.array(rows).T
    last = cells > cells[-1] / 3
    rate = -np.polyfit(np.log(cells[last]), np.log(errors[last]), 1)[0]
    yield Result("Rate over the optimal one", "1.0", 0.1, rate / (degrees[0] / 2), int(cells[-1]))


BENCHMARKS = {
    "NAFEMS T4": nafems_t4,
    "ISO 10211, case 1": iso_case_1,
    "ISO 10211, case 2": iso_case_2,
    "ISO 10211, case 4": iso_case_4,
    "Motz": motz,
    "Kellogg": kellogg,
}

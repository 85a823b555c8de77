"""Benchmarks of transport, on unstructured triangles. Each has one mesh, whatever the fineness."""

import numpy as np
from scipy.special import erfc, erfcx

import rfem_fast as rf

from .diffusion import Result
from .grids import shaken


def bend(diffusion):
    """The problem of Smith and Hutton on (−1, 1) × (0, 1)."""
    held = {
        lambda x: (x[1] == 0) & (x[0] < 0): lambda x: 1 + np.tanh(10 * (2 * x[0] + 1)),
        lambda x: x[1] > 0: 1 - np.tanh(10),
    }
    return rf.Problem(
        diffusion,
        velocity=lambda x: [2 * x[1] * (1 - x[0] ** 2), -2 * x[0] * (1 - x[1] ** 2)],
        dirichlet=held,
    )


def smith_hutton(method, _):
    mesh = shaken((-1, 0), (1, 1), (168, 84))
    function = rf.solve(mesh, bend(1e-3), method).recovered
    for x, value in {0.4: "1.8266", 0.5: "0.9669", 0.6: "0.1468"}.items():
        allowed = round(float(value) / 100, 4)
        yield Result(f"u({x}, 0)", value, allowed, function([x, 0]), len(mesh.cells))


def step_in_a_column(x, t, dispersion):
    """The closed form of Ogata and Banks, for a unit velocity."""
    spread = 2 * np.sqrt(dispersion * t)
    ahead, image = (x - t) / spread, (x + t) / spread
    return (erfc(ahead) + np.exp(-(ahead**2)) * erfcx(image)) / 2


def ogata_banks(method, _):
    """A step enters a column of cells of length 1, and travels 100 of them."""
    mesh, x = shaken((0, 0), (400, 2), (400, 2)), np.linspace(0, 200, 2001)
    for peclet in (0.1, 1, 10, 100):
        column = rf.Problem(1 / peclet, velocity=(1, 0), dirichlet={lambda x: x[0] == 0: 1.0})
        [solution] = rf.evolve(mesh, column, 0.0, [100.0], method, step=min(0.5, 0.4 / peclet**0.5))
        found, exact = solution.recovered([x, 0 * x + 1]), step_in_a_column(x, 100.0, 1 / peclet)
        yield Result(
            f"Pe = {peclet}: u(100)", f"{exact[1000]:.3f}", 0.01, found[1000], len(mesh.cells)
        )
        yield Result(
            f"Pe = {peclet}: mean miss",
            "0.000",
            0.003,
            np.abs(found - exact).mean(),
            len(mesh.cells),
        )


BENCHMARKS = {"Smith–Hutton": smith_hutton, "Ogata–Banks": ogata_banks}

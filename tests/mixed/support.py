"""Exact flows, and what else the tests of flow and elasticity share."""

import numpy as np

import rfem_fast as rf
from tests.support import centres

CONSERVING = rf.RFEM(1, 1, recovery="crouzeix-raviart")
LINEAR_CELLS = rf.RFEM(1, 2, robust=True)
QUADRATIC = [None, rf.FEM(2)]
METHODS = [*QUADRATIC, rf.RFEM(1, 2), CONSERVING]


def hanging(dimension, young=1.0, poisson_ratio=0.3):
    force = (0.0, -1.0, 0.0)[:dimension]
    return rf.Elasticity(young, poisson_ratio, force, displacement={"left": 0.0})


def channel_flow(dimension):
    """Between walls along x, from the pressure 1 to 0."""
    across = [0.0] * (dimension - 1)
    walls = dict.fromkeys(("bottom", "top", "front", "back")[: 2 * dimension - 2], 0.0)
    ends = dict.fromkeys(("left", "right"), (None, *across))
    return rf.Stokes(velocity=walls | ends, traction={"left": (1.0, *across)})


def pores(n, count):
    """The unit square less count² round grains. All but its left and right side is "solid"."""
    grid = rf.unit_square(n, "triangle")
    cells = grid.cells[np.linalg.norm(centres(grid) * count % 1 - 0.5, axis=1) > 0.35]
    used, cells = np.unique(cells, return_inverse=True)
    sides = {"left": lambda x: x[0] == 0, "solid": lambda x: (x[0] > 0) & (x[0] < 1)}
    return rf.Mesh(grid.points[used], cells.reshape(-1, 3), boundaries=sides)


def _factors(x):
    """sin² πx along each axis, and its first three derivatives."""
    cos, sin = np.cos(2 * np.pi * x), np.sin(2 * np.pi * x)
    return np.array([(1 - cos) / 2, np.pi * sin, 2 * np.pi**2 * cos, -4 * np.pi**3 * sin])


def vortex(x, *axes):
    """The curl of the product of the sin² πx, differentiated along these axes."""
    factors, every = _factors(x), np.arange(len(x))

    def slope(*more):
        return factors[np.bincount([*axes, *more], minlength=len(x)), every].prod(axis=0)

    return np.array([slope(1), -slope(0), *0 * x[2:]])


def vortex_gradient(x):
    return np.stack([vortex(x, axis) for axis in range(len(x))], axis=1)


def vortex_pressure(x):
    return np.cos(np.pi * x[0]) * np.cos(np.pi * x[1])


def vortex_friction(x):
    return -sum(vortex(x, axis, axis) for axis in range(len(x)))


def vortex_force(x):
    slopes = -np.pi * np.sin(np.pi * x[:2]) * np.cos(np.pi * x[1::-1])
    return vortex_friction(x) + np.concatenate([slopes, 0 * x[2:]])


def vortex_errors(solution):
    """Of the velocity in H¹ and in L², and of the pressure."""
    u = solution.recovered
    return np.array(
        [
            u.h1_error(vortex_gradient),
            u.l2_error(vortex),
            solution.pressure.l2_error(vortex_pressure),
        ]
    )

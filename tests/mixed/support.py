"""Exact flows, and what else the tests of flow and elasticity share."""

import numpy as np

import rfem_fast as rf

CONSERVING = rf.RFEM(1, 1, recovery="crouzeix-raviart")
QUADRATIC = [None, rf.FEM(2)]
METHODS = [*QUADRATIC, rf.RFEM(1, 2), CONSERVING]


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

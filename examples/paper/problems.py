"""The paper's test problems."""

import numpy as np

import rfem_fast as rf


def sines(x):
    return np.sin(np.pi * x).prod(axis=0)


def sines_gradient(x):
    return np.pi * np.cos(np.pi * x) * np.sin(np.pi * x[::-1])


SMOOTH = rf.Problem(source=lambda x: 2 * np.pi**2 * sines(x))


def _corner_factors(x):
    """r^(2/3) sin(2θ/3) and the bubble that cuts it off, each with its gradient."""
    radius, angle = np.hypot(*x), np.arctan2(x[1], x[0]) % (2 * np.pi)
    singular = radius ** (2 / 3) * np.sin(2 * angle / 3)
    slope = 2 / 3 * radius ** (-1 / 3) * np.array([-np.sin(angle / 3), np.cos(angle / 3)])
    return singular, slope, (x**2 - 1).prod(axis=0), 2 * x * (x[::-1] ** 2 - 1)


def corner_gradient(x):
    singular, slope, bubble, bubble_slope = _corner_factors(x)
    return slope * bubble + singular * bubble_slope


def _corner_source(x):
    singular, slope, _, bubble_slope = _corner_factors(x)
    return -2 * (slope * bubble_slope).sum(axis=0) - 2 * singular * ((x**2).sum(axis=0) - 2)


CORNER = rf.Problem(source=_corner_source)


def field_a(x):
    return np.array([(2 * x[1] - 1) * (1 - x[0] ** 2), 2 * x[0] * x[1] * (x[1] - 1)])


def convected(diffusion):
    """Test 4 with field (a) and c = 1, whose solution is the product of sines."""

    def source(x):
        convection = (field_a(x) * sines_gradient(x)).sum(axis=0)
        return (2 * diffusion * np.pi**2 + 1) * sines(x) + convection

    return rf.Problem(diffusion, source, field_a, reaction=1.0)


def fichera(n):
    """(−1, 1)³ without one octant, in 42n³ tetrahedra."""
    cube = rf.unit_cube(2 * n)
    points = 2 * cube.points - 1
    return rf.Mesh(points, cube.cells[(points[cube.cells].mean(axis=1) < 0).any(axis=1)])


def spike_gradient(x):
    """Of r^(1/2), the customary singular solution at the Fichera corner."""
    return 0.5 * x * (x**2).sum(axis=0) ** -0.75


SPIKE = rf.Problem(
    source=lambda x: -0.75 * (x**2).sum(axis=0) ** -0.75,
    dirichlet=lambda x: (x**2).sum(axis=0) ** 0.25,
)

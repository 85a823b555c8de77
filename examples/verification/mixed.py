"""Published benchmarks of Stokes flow and elasticity, in the form of diffusion.py."""

import numpy as np
from scipy.integrate import cumulative_trapezoid

import rfem_fast as rf

from .diffusion import Result
from .grids import bent, grid, level, lines


def result(quantity, published, found, mesh, percent=1):
    allowed = float(f"{abs(float(published)) * percent / 100:.2g}")
    return Result(quantity, published, allowed, found, len(mesh.cells))


def _mapped(mesh, place):
    sides = {name: mesh.facets[facets] for name, facets in mesh.boundaries.items()}
    return rf.Mesh(np.column_stack(place(*mesh.points.T)), mesh.cells, boundaries=sides)


def cavity(method, fineness):
    mesh, heights = rf.unit_square(16 * fineness), np.linspace(0, 1, 2001)
    walls = {"top": (1.0, 0.0)} | dict.fromkeys(("left", "right", "bottom"), 0.0)
    velocity = rf.solve(mesh, rf.Stokes(velocity=walls), method).recovered
    stream = cumulative_trapezoid(velocity([0.5 + 0 * heights, heights])[0], heights)
    yield result("Least stream function", "-0.100076", stream.min(), mesh)
    yield result("Its height", "0.765", heights[1 + stream.argmin()], mesh)


def cook(method, fineness):
    square = grid([lines([0, 1], [12 * fineness])] * 2, "crisscross")
    mesh = _mapped(square, lambda s, t: (48 * s, 44 * s + t * (44 - 28 * s)))

    def sheared(young, poisson_ratio, force, plane):
        held = {"displacement": {"left": 0.0}, "traction": {"right": (0.0, force / 16)}}
        body = rf.Elasticity(young, poisson_ratio, plane=plane, **held)
        return rf.solve(mesh, body, method).recovered

    yield result("Rise at (48, 52)", "23.96", sheared(1, 1 / 3, 1, "stress")([48, 52])[1], mesh)
    rise = sheared(250, 0.4999, 100, "strain")([48, 60])[1]
    yield result("Nearly incompressible: at (48, 60)", "7.769", rise, mesh)


def _elliptic(block):
    """A block bent into a quarter between two ellipses, in cells that crowd towards (2, 0).

    The stress at a kink has no bound, so the cells must be curved.
    """

    def place(outwards, around, *heights):
        shares = outwards * (0.3 + 0.7 * outwards)
        angles = np.pi / 2 * around * (0.3 + 0.7 * around)
        heights = [np.where(z > 0.3, 0.6 - (0.6 - z) * (1.7 - 7 / 3 * z), z) for z in heights]
        return (2 + 1.25 * shares) * np.cos(angles), (1 + 1.75 * shares) * np.sin(angles), *heights

    sets = {"rim": level(0, 1), "x_axis": level(1, 0), "y_axis": level(1, 1)}
    if block.dimension == 3:
        sets |= {"top": level(2, 0.6), "midline": lambda x: level(0, 1)(x) & level(2, 0.3)(x)}
    return bent(block, place, **sets)


def le1(method, fineness):
    mesh = _elliptic(rf.rectangle((1, 1), (24 * fineness, 48 * fineness), "triangle"))
    symmetry = {"x_axis": (None, 0.0), "y_axis": (0.0, None)}
    body = rf.Elasticity(210e3, 0.3, displacement=symmetry, pressure={"rim": -10.0}, plane="stress")
    stress = rf.solve(mesh, body, method).stress([2, 0])
    yield result("σ_yy(2, 0), MPa", "92.7", stress[1, 1], mesh)


def le10(method, fineness):
    mesh = _elliptic(rf.box((1, 1, 0.6), tuple(n * (3 + fineness) for n in (3, 5, 2))))
    held = {"x_axis": (None, 0.0, None), "y_axis": (0.0, None, None), "rim": (0.0, 0.0, None)}
    held["midline"] = (None, None, 0.0)
    body = rf.Elasticity(210e3, 0.3, displacement=held, pressure={"top": 1.0})
    stress = rf.solve(mesh, body, method).stress([2, 0, 0.6])
    yield result("σ_yy(2, 0, top), MPa", "-5.38", stress[1, 1], mesh)


BENCHMARKS = {
    "Driven cavity": cavity,
    "Cook's membrane": cook,
    "NAFEMS LE1": le1,
    "NAFEMS LE10": le10,
}

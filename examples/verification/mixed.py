"""Published benchmarks of Stokes flow and elasticity, in the form of diffusion.py."""

import numpy as np
from scipy.integrate import cumulative_trapezoid

import rfem_fast as rf

from .diffusion import Result
from .grids import grid, lines


def _result(quantity, published, found, mesh):
    allowed = float(f"{abs(float(published)) / 100:.2g}")
    return Result(quantity, published, allowed, found, len(mesh.cells))


def _mapped(mesh, place, **regions):
    sides = {name: mesh.facets[facets] for name, facets in mesh.boundaries.items()}
    return rf.Mesh(np.column_stack(place(*mesh.points.T)), mesh.cells, boundaries=sides, **regions)


def cavity(method, fineness):
    mesh, heights = rf.unit_square(16 * fineness), np.linspace(0, 1, 2001)
    walls = {"top": (1.0, 0.0)} | dict.fromkeys(("left", "right", "bottom"), 0.0)
    velocity = rf.solve(mesh, rf.Stokes(velocity=walls), method).recovered
    stream = cumulative_trapezoid(velocity([0.5 + 0 * heights, heights])[0], heights)
    yield _result("Least stream function", "-0.100076", stream.min(), mesh)
    yield _result("Its height", "0.765", heights[1 + stream.argmin()], mesh)


def cook(method, fineness):
    square = grid([lines([0, 1], [12 * fineness])] * 2, "crisscross")
    mesh = _mapped(square, lambda s, t: (48 * s, 44 * s + t * (44 - 28 * s)))

    def sheared(young, poisson_ratio, force, plane):
        held = {"displacement": {"left": 0.0}, "traction": {"right": (0.0, force / 16)}}
        body = rf.Elasticity(young, poisson_ratio, plane=plane, **held)
        return rf.solve(mesh, body, method).recovered

    yield _result("Rise at (48, 52)", "23.96", sheared(1, 1 / 3, 1, "stress")([48, 52])[1], mesh)
    rise = sheared(250, 0.4999, 100, "strain")([48, 60])[1]
    yield _result("Nearly incompressible: at (48, 60)", "7.769", rise, mesh)


def _ring(outwards, around, *heights):
    """A quarter between two ellipses, with its cells crowded towards (2, 0)."""
    angles, shares = np.pi / 2 * around**1.5, outwards**2
    return (2 + 1.25 * shares) * np.cos(angles), (1 + 1.75 * shares) * np.sin(angles), *heights


def le1(method, fineness):
    mesh = _mapped(rf.rectangle((1, 1), (12 * fineness, 32 * fineness), "triangle"), _ring)
    symmetry = {"bottom": (None, 0.0), "top": (0.0, None)}
    body = rf.Elasticity(
        210e3, 0.3, displacement=symmetry, pressure={"right": -10.0}, plane="stress"
    )
    yield _result(
        "σ_yy(2, 0), MPa", "92.7", rf.solve(mesh, body, method).stress([2, 0])[1, 1], mesh
    )


def le10(method, fineness):
    block = rf.box((1, 1, 0.6), (6 * fineness, 16 * fineness, 4 * fineness))
    is_midline = (block.points[:, 0] == 1) & np.isclose(block.points[:, 2], 0.3)
    mesh = _mapped(block, _ring, point_sets={"midline": is_midline})
    held = {"bottom": (None, 0.0, None), "top": (0.0, None, None), "right": (0.0, 0.0, None)}
    held["midline"] = (None, None, 0.0)
    body = rf.Elasticity(210e3, 0.3, displacement=held, pressure={"back": 1.0})
    stress = rf.solve(mesh, body, method).stress([2, 0, 0.6])
    yield _result("σ_yy(2, 0, top), MPa", "-5.38", stress[1, 1], mesh)


BENCHMARKS = {
    "Driven cavity": cavity,
    "Cook's membrane": cook,
    "NAFEMS LE1": le1,
    "NAFEMS LE10": le10,
}

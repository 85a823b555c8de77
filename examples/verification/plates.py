"""Published and exact values for plates, in the form of diffusion.py."""

import numpy as np

import rfem_fast as rf

from .diffusion import Result

SUPPORTED = rf.Plate(load=1.0, supported=["left", "right", "bottom", "top"])


def _result(quantity, published, found, mesh):
    allowed = float(f"{float(published) * 5e-4:.2g}")
    return Result(quantity, published, allowed, found, len(mesh.cells))


def clamped_square(method, fineness):
    mesh, plate = rf.unit_square(12 * fineness), rf.Plate(load=1.0)
    centre = rf.solve(mesh, plate, method).recovered([0.5, 0.5])
    yield _result("1000 w at the centre", "1.26532", 1000 * centre, mesh)
    yield _result("First ω²", "1294.934", rf.eigenmodes(mesh, plate, 1, method).values[0], mesh)


def supported_square(method, fineness):
    mesh = rf.unit_square(12 * fineness)
    centre = rf.solve(mesh, SUPPORTED, method).recovered([0.5, 0.5])
    yield _result("1000 w at the centre", "4.06235", 1000 * centre, mesh)


def supported_disc(method, fineness):
    square = rf.unit_square(48 * fineness)
    x = 2 * square.points - 1
    # Each square about the centre becomes a circle.
    x *= (np.abs(x).max(axis=1) / np.maximum(np.hypot(*x.T), 1e-9))[:, None]
    mesh = rf.Mesh(x, square.cells, boundaries={"rim": lambda x: np.hypot(*x) > 0})
    centre = rf.solve(mesh, rf.Plate(load=1.0, supported="rim"), method).recovered([0, 0])
    yield _result("1000 w at the centre", "63.7019", 1000 * centre, mesh)


BENCHMARKS = {
    "Clamped square": clamped_square,
    "Simply supported square": supported_square,
    "Simply supported disc": supported_disc,
}

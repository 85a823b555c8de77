"""Benchmarks of thermal strain, rollers, bonds and rings, in the form of diffusion.py."""

import numpy as np

import rfem_fast as rf

from .grids import bent, level
from .mixed import result

ROOT_HALF = np.sqrt(0.5)


def _le11(across, along):
    """A sphere for `along` up to 1, then a taper up to 2, then a cylinder up to 3."""

    def wall(radius, angle, top):
        turn = angle * np.minimum(along, 1)
        end = radius * np.cos(angle), radius * np.sin(angle)
        straight = [
            np.interp(along, [1, 2, 3], it) for it in ([end[0], top, top], [end[1], 1.39, 1.79])
        ]
        return np.where(along < 1, radius * np.array([np.cos(turn), np.sin(turn)]), straight)

    return (1 - across) * wall(1.0, np.pi / 4, ROOT_HALF) + across * wall(1.4, np.pi / 6, 1.0)


def le11(method, fineness):
    block = rf.rectangle((1, 3), (8 * fineness, 36 * fineness), "triangle")
    mesh = bent(block, _le11, base=level(1, 0), lid=level(1, 3))
    heated = {"expansion": 2.3e-4, "temperature": lambda x: x[0] + x[1]}
    body = rf.Elasticity(210e3, 0.3, rollers=["base", "lid"], axisymmetric=True, **heated)
    yield result("σ_zz(1, 0), MPa", "-105", rf.solve(mesh, body, method).stress([1, 0])[1, 1], mesh)


def bimetal(method, fineness):
    """Steel under brass, each 0.5 mm thick and with a mesh of its own, 100 K warmer."""
    steel, brass = (rf.rectangle((20, 0.5), (n * fineness, 2 * fineness)) for n in (40, 53))
    first, count = len(steel.points), len(steel.cells)
    mesh = rf.Mesh(
        np.vstack([steel.points, brass.points + np.array([0, 0.5])]),
        np.vstack([steel.cells, first + brass.cells]),
        subdomains={"steel": np.arange(count), "brass": count + np.arange(len(brass.cells))},
        parts=True,
    )
    body = rf.Elasticity(
        {"steel": 200e3, "brass": 100e3},
        0.3,
        expansion={"steel": 12e-6, "brass": 19e-6},
        temperature=100.0,
        displacement={level(0, 0): 0.0},
        bonded=[("steel", "brass")],
        plane="stress",
    )
    rises = rf.solve(mesh, body, method).recovered([[5, 10, 15], [0.2] * 3])[1]
    # Timoshenko's 24 Δα ΔT / (h (14 + n + 1/n)), with the ratio n = 2 of the moduli.
    yield result("Curvature, 1/m", "1.01818", -1e3 * np.diff(rises, 2)[0] / 25, mesh)


def _pressed(mesh, method, **more):
    body = rf.Elasticity(1e3, 0.3, pressure={"bore": 1.0}, **more)
    return rf.solve(mesh, body, method)


def _polar(outwards, angle):
    return (1 + outwards) * np.cos(angle), (1 + outwards) * np.sin(angle)


def _shell(angle, fineness):
    block = rf.rectangle((1, angle), (12 * fineness, 12 * fineness), "triangle")
    return bent(block, _polar, bore=level(0, 0), first=level(1, 0), last=level(1, angle))


def lame_cylinder(method, fineness):
    solution = _pressed(mesh := _shell(1.0, fineness), method, rollers=["first", "last"])
    yield result("Hoop stress at the bore", "1.66667", solution.stress([1, 0])[1, 1], mesh)
    yield result("1000 u at the bore", "1.90667", 1e3 * solution.recovered([1, 0])[0], mesh)


def lame_sphere(method, fineness):
    mesh = _shell(np.pi / 2, 2 * fineness)
    solution = _pressed(mesh, method, rollers="first", axisymmetric=True)
    yield result("Hoop stress at the bore", "0.71429", solution.stress([1, 0])[2, 2], mesh)
    yield result("1000 u at the bore", "0.80000", 1e3 * solution.recovered([1, 0])[0], mesh)


def lame_sector(method, fineness):
    """Between two meridians and two parallels, so that its rollers stand on a cone too."""

    def place(outwards, longitude, latitude):
        radius, height = _polar(outwards * (0.3 + 0.7 * outwards), latitude)
        return radius * np.cos(longitude), radius * np.sin(longitude), height

    block = rf.box((1, 0.4, 0.4), (4 + 6 * fineness, *[3 + 2 * fineness] * 2))
    sides = {f"side{axis}{end}": level(axis, 0.4 * end) for axis in (1, 2) for end in (0, 1)}
    mesh = bent(block, place, bore=level(0, 0), **sides)
    solution = _pressed(mesh, method, rollers=list(sides))
    yield result("Hoop stress at the bore", "0.71429", solution.stress([1, 0, 0])[1, 1], mesh)
    yield result("1000 u at the bore", "0.80000", 1e3 * solution.recovered([1, 0, 0])[0], mesh)


BENCHMARKS = {
    "NAFEMS LE11": le11,
    "Bimetal strip": bimetal,
    "Lamé's cylinder": lame_cylinder,
    "Lamé's sphere, as a ring": lame_sphere,
    "Lamé's sphere, in 3D": lame_sector,
}

"""Published benchmarks of Navier–Stokes flow, in the form of diffusion.py."""

from pathlib import Path

import numpy as np

import rfem_fast as rf

from .grids import grid, lines
from .mixed import result

CHANNEL = Path(__file__).parents[1] / "meshes" / "cylinder.msh"
DIAMETER, HEIGHT = 0.1, 0.41


def _channel(refinements):
    mesh = rf.read_mesh(CHANNEL)
    for _ in range(refinements):
        mesh = mesh.refined()
    return mesh


def past_cylinder(peak):
    def inflow(x):
        return [4 * peak * x[1] * (HEIGHT - x[1]) / HEIGHT**2, 0 * x[0]]

    return rf.NavierStokes(1e-3, velocity={"inlet": inflow, "walls": 0.0, "cylinder": 0.0})


def drag_and_lift(solution, peak):
    """The reaction is the force on the fluid. The mean speed is two thirds of the peak."""
    return -2 * solution.reaction("cylinder") / ((2 * peak / 3) ** 2 * DIAMETER)


def steady_cylinder(method, fineness):
    mesh = _channel(fineness // 2)
    solution = rf.solve(mesh, past_cylinder(0.3), method)
    drag, lift = drag_and_lift(solution, 0.3)
    front, back = solution.pressure([[0.15, 0.25], [0.2, 0.2]])
    yield result("Drag coefficient", "5.579535", drag, mesh, 0.5)
    yield result("Lift coefficient", "0.010619", lift, mesh, 5)
    yield result("Pressure drop", "0.117520", front - back, mesh, 0.5)


def shedding_cylinder(method, fineness):
    """A swirl behind the cylinder starts the shedding, which has settled by t = 2.1."""
    mesh, step = _channel(fineness // 4), 0.005 / 2 ** (fineness // 4)
    times = np.arange(2.1, 3, step)

    def swirl(x):
        return [0 * x[0], np.exp(-((x[0] - 0.35) ** 2 + (x[1] - 0.2) ** 2) / 0.01)]

    run = rf.evolve(mesh, past_cylinder(1.5), swirl, times, method, step=step, solver_tol=1e-6)
    drags, lifts = np.transpose([drag_and_lift(it, 1.5) for it in run])
    rising = np.flatnonzero((lifts[:-1] < 0) & (lifts[1:] >= 0))
    crossings = times[rising] - step * lifts[rising] / (lifts[rising + 1] - lifts[rising])
    yield result("Strouhal number", "0.30184", DIAMETER / np.diff(crossings).mean(), mesh)
    yield result("Greatest drag coefficient", "3.2274", drags.max(), mesh)


def cavity(method, fineness):
    mesh = grid([lines([0, 1], [12 + 12 * fineness])] * 2, "crisscross")
    walls = {"top": (1.0, 0.0)} | dict.fromkeys(("left", "right", "bottom"), 0.0)
    heights = np.linspace(0, 1, 10001)
    velocity = rf.solve(mesh, rf.NavierStokes(1e-3, velocity=walls), method).recovered
    speeds = velocity([0.5 + 0 * heights, heights])[0]
    yield result("Least u on the centre line", "-0.3885698", speeds.min(), mesh)
    yield result("Its height", "0.1717", heights[speeds.argmin()], mesh)


BENCHMARKS = {
    "DFG 2D-1": steady_cylinder,
    "DFG 2D-2": shedding_cylinder,
    "Cavity at Re 1000": cavity,
}

"""A drum by R-FEM, stepped with the average acceleration of Newmark (1959), which keeps the energy.

    ∂²u/∂t² = Δu,   u = 0 on the rim,   at rest in its lowest mode at t = 0

Run it as `python examples/wave.py`.
"""

import numpy as np

import rfem_fast as rf
from rfem_fast import kernels

mesh, method = rf.unit_square(16), rf.RFEM(1, 2)
PERIOD, STEPS = 2**0.5, 100
step = PERIOD / STEPS


def shape(x):
    return np.sin(np.pi * x).prod(axis=0)


# 1. Each step solves with K + 4M/Δt², so one solver is set up for all of them.
system = rf.assemble(mesh, rf.Problem(), method)
stepping = rf.assemble(mesh, rf.Problem(reaction=4 / step**2), method)
solver = kernels.RecoveredSolver(system.recovery, stepping.stiffness, system.stabilisation)

# 2. Start from the static deflection under the load that gives this shape.
u = system.solve(lambda x: 2 * np.pi**2 * shape(x)).broken.values
speed = np.zeros(system.unknowns)


def energy():
    return (u @ (system.operator @ u) + speed @ system.mass @ speed) / 2


# 3. Solve for the change in u.
first = energy()
for _ in range(STEPS):
    rhs = 4 / step * (system.mass @ speed) - 2 * (system.operator @ u)
    change, _ = solver.solve(rhs, initial=step * speed)
    u, speed = u + change, 2 * change / step - speed
print(f"energy kept: {energy() / first:.8f}")

# 4. The recovery gives the free nodes, and the rim stays at 0.
conforming = kernels.Space(mesh, 2)
values = np.zeros(conforming.size)
values[np.setdiff1d(np.arange(conforming.size), conforming.boundary_dofs())] = system.recovery @ u
print(f"error after a period: {conforming.function(values).l2_error(shape):.6f}")

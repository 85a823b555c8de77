"""A fluid creeps round a corner, and a pulse of dye is carried along by the computed flow.

    −∇·(2μ ε(u)) + ∇p = 0,  ∇·u = 0;   then   ∂c/∂t − ∇·(D∇c) + u·∇c = 0

Run it as `python examples/tracer.py [output folder]`.
"""

import sys
from pathlib import Path

import numpy as np
from matplotlib import pyplot

import rfem_fast as rf

output = Path(sys.argv[1] if len(sys.argv) > 1 else ".")

# 1. The fluid enters the L-shape from below, and leaves on the right, which nothing holds.
mesh = rf.l_shape(16)
walls = dict.fromkeys(("left", "top", "notch"), 0.0)
inflow = {"bottom": (0.0, lambda x: -6 * x[0] * (1 + x[0]))}
fluid = rf.solve(mesh, rf.Stokes(velocity=walls | inflow))

# 2. `flow` conserves mass in every cell, so it neither makes dye nor loses any.
pulse = {"bottom": lambda x, t: np.sin(np.pi * min(t / 0.6, 1)) ** 2}
dye = rf.Problem(diffusion=1e-3, velocity=fluid.flow, dirichlet=pulse)
times = np.linspace(0, 2, 51)
run = list(rf.evolve(mesh, dye, 0.0, times, step=0.02))

# 3. What has entered is what has left, and what is still inside.
rates = np.array([(it.flux("bottom") - it.advected("bottom"), it.advected("right")) for it in run])
entered, left = np.diff(times) @ (rates[1:] + rates[:-1]) / 2
last = run[-1].broken
print(f"entered: {entered:.4f}, left: {left:.4f}, inside: {last.integral():.4f}")

# 4. Draw the flow, and the dye on its way.
figure, (first, second) = pyplot.subplots(1, 2, figsize=(9, 3.6), layout="constrained")
fluid.plot(first, quantity="streamlines", density=1.0, colorbar="speed")
run[28].plot(second, cmap="magma", colorbar=f"dye at t = {times[28]:.2f}")
figure.savefig(output / "tracer.png", dpi=110)

"""Air flows through a channel past a cylinder that is 40 K warmer, at a Reynolds number of 20.

    ρ u·∇u − ∇·σ = 0,   ∇·u = 0,   and then   ρc u·∇T − ∇·(k∇T) = 0

Run it as `python examples/heated_cylinder.py [output folder]`.
"""

import sys
from pathlib import Path

import numpy as np

import rfem_fast as rf

output = Path(sys.argv[1] if len(sys.argv) > 1 else ".")
DENSITY, VISCOSITY, HEAT_CAPACITY, CONDUCTIVITY = 1.2, 1.8e-5, 1005.0, 0.026
SPEED, DIAMETER, HEIGHT = 3e-3, 0.1, 0.41

# 1. Read the mesh, which is in metres and has curved cells.
mesh = rf.read_mesh(Path(__file__).parent / "meshes" / "cylinder.msh")


# 2. Solve for the flow. The outlet has no condition, and so is open.
def inflow(x):
    return [6 * SPEED * x[1] * (HEIGHT - x[1]) / HEIGHT**2, 0 * x[0]]


held = {"inlet": inflow, "walls": 0.0, "cylinder": 0.0}
air = rf.solve(mesh, rf.NavierStokes(VISCOSITY, DENSITY, velocity=held))
drag = -air.reaction("cylinder")[0]
print(f"drag coefficient: {2 * drag / (DENSITY * SPEED**2 * DIAMETER):.4f}")

# 3. Let it carry heat. Its `flow` loses no mass in any cell, so the heat balances too.
carried = rf.Problem(
    diffusion=CONDUCTIVITY,
    velocity=DENSITY * HEAT_CAPACITY * air.flow,
    dirichlet={"inlet": 0.0, "cylinder": 40.0},
)
heat = rf.solve(mesh, carried)
given = heat.flux("cylinder")
print(f"heat from the cylinder: {given:.4f} W/m")
print(f"Nusselt number: {given / (np.pi * CONDUCTIVITY * 40):.3f}")
print(f"warming at the outlet: {heat.recovered.mean(boundary='outlet'):.3f} K")
air.save(output / "cylinder_flow.vtu")
heat.save(output / "cylinder_temperature.vtu")

# 4. Draw the plume.
axes = heat.recovered.plot(colorbar="Rise in temperature, K")
axes.figure.savefig(output / "heated_cylinder.png", dpi=110)

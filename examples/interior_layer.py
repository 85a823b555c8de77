"""An interior layer and two outflow layers, by the default R-FEM and by upwind dG.

    −ε Δu + w·∇u = 0,   ε = 1e-6,   w = (cos 60°, −sin 60°)

The data jump from 1 to 0 on the inflow boundary, and the flow carries that jump across the
square. Run it as `python examples/interior_layer.py [output folder]`.
"""

import sys
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure

import rfem_fast as rf

output = Path(sys.argv[1] if len(sys.argv) > 1 else ".")

# 1. State the problem. Its solution lies between 0 and 1.
mesh = rf.unit_square(64)
problem = rf.Problem(
    diffusion=1e-6,
    velocity=(0.5, -np.sqrt(0.75)),
    dirichlet=lambda x: (x[1] > 0.7) & (x[0] < 1),
)

# 2. Solve it with both methods, and draw each with a cut through the layer.
figure = Figure(figsize=(12, 3.6), layout="constrained")
*panels, cut = figure.subplots(1, 3)
x = np.linspace(0, 0.6, 1200)
methods = {"R-FEM": None, "dG": rf.InteriorPenalty(1)}
for ax, (name, method) in zip(panels, methods.items(), strict=True):
    solution = rf.solve(mesh, problem, method)
    values = solution.recovered.values
    profile = solution.recovered([x, np.full_like(x, 0.3)])
    error = np.abs(profile - (x > 0.4 / np.sqrt(3))).mean()
    print(f"{name}: from {values.min():.3f} to {values.max():.3f}, with a mean error {error:.4f}")
    solution.plot(ax).set_title(f"{name}: {values.min():.2f} to {values.max():.2f}")
    ax.collections[0].set(cmap="coolwarm", clim=(-0.35, 1.35))
    cut.plot(x, profile, label=name)

# 3. Both fronts are sharp. R-FEM's is continuous and within the bounds, and dG's overshoots.
cut.set(xlabel="x", ylabel="u", title="along y = 0.3")
cut.legend()
figure.savefig(output / "interior_layer.png", dpi=90)

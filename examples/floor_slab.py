"""A concrete floor with a stair opening, built into a wall and standing on nine columns.

    D Δ²w = q,   clamped at the wall, held at the columns, and free elsewhere

Run it as `python examples/floor_slab.py [output folder]`.
"""

import sys
from pathlib import Path

import numpy as np
from matplotlib import pyplot

import rfem_fast as rf

output = Path(sys.argv[1] if len(sys.argv) > 1 else ".")

# 1. Read the mesh, which is in metres. It has a vertex at each column.
mesh = rf.read_mesh(Path(__file__).parent / "meshes" / "slab.msh")

# 2. The slab carries its own weight, 3 kN/m² of use, and a safe of 20 kN. Down is positive.
young, poisson_ratio, thickness = 33e9, 0.2, 0.24
mass = 2500 * thickness
slab = rf.Plate(
    rigidity=young * thickness**3 / (12 * (1 - poisson_ratio**2)),
    poisson_ratio=poisson_ratio,
    load=9.81 * mass + 3000,
    clamped="wall",
    supported="columns",
    point_loads={(14.0, 3.5): 20e3},
    density=mass,
)

# 3. Solve, and see where the load goes.
solution = rf.solve(mesh, slab)
print(f"deflection: {1e3 * solution.recovered.max():.3f} mm")
print(f"moment in a span: {solution.moments([14.25, 3.5])[0, 0] / 1e3:.1f} kN m/m")
for support in ("wall", "columns"):
    print(f"{support}: {-solution.reaction(support) / 1e3:.1f} kN")
for x, y in mesh.points[mesh.point_sets["columns"]]:
    print(f"  column at ({x:g}, {y:g}): {-solution.reaction((x, y)) / 1e3:.1f} kN")
solution.save(output / "floor_slab.vtu")

# 4. People notice a floor that swings below about 4 Hz.
print(f"first frequency: {np.sqrt(rf.eigenmodes(mesh, slab, 1).values[0]) / (2 * np.pi):.2f} Hz")

# 5. Draw it. At a point support the moment has no bound, so its colours are cut off.
figure, (left, right) = pyplot.subplots(1, 2, figsize=(11, 3.4), layout="constrained")
solution.plot(left, isolines=8, colorbar="w in m")
style = {"cmap": "RdBu_r", "vmin": -4e4, "vmax": 4e4}
solution.plot(right, quantity="moment_xx", colorbar="$M_{xx}$ in N m/m", **style)
figure.savefig(output / "floor_slab.png", dpi=110)

"""Certify the heat flow through a thermal bridge: case 2 of ISO 10211, a roof with a metal web.

    −∇·(k∇T) = 0,   with films towards 20 °C inside and 0 °C outside

Run it as `python examples/thermal_bridge.py [output folder]`.
"""

import sys
from pathlib import Path

import numpy as np

import rfem_fast as rf

output = Path(sys.argv[1] if len(sys.argv) > 1 else ".")

# 1. The coarsest mesh whose lines follow the materials: 30 triangles. Lengths are in metres.
across, up = np.array([0, 1.5, 15, 500]) / 1e3, np.array([0, 1.5, 35, 36.5, 41.5, 47.5]) / 1e3
grid = rf.rectangle((3, 5), (3, 5), "triangle")
column, row = np.rint(grid.points.T).astype(int)
layout = np.array(
    [
        ["aluminium", "aluminium", "aluminium"],
        ["aluminium", "insulation", "insulation"],
        ["aluminium", "aluminium", "insulation"],
        ["wood", "wood", "insulation"],
        ["concrete", "concrete", "concrete"],
    ]
)
materials = layout[row[grid.cells].min(axis=1), column[grid.cells].min(axis=1)]
conductivities = {"aluminium": 230.0, "insulation": 0.029, "wood": 0.12, "concrete": 1.15}
mesh = rf.Mesh(
    np.column_stack([across[column], up[row]]),
    grid.cells,
    boundaries={"inside": lambda x: x[1] == 0, "outside": lambda x: x[1] == up[-1]},
    subdomains={name: materials == name for name in conductivities},
)

# 2. The standard gives each surface's resistance, in m² K/W.
films = {"inside": rf.cooling(1 / 0.11, 20.0), "outside": rf.cooling(1 / 0.06, 0.0)}
problem = rf.Problem(conductivities, dirichlet={}, robin=films)

# 3. Refine until the exact heat flow is known to ±0.02 W/m.
for solution in rf.adapt(mesh, problem, goal={"flux": "inside"}, tol=0.02):
    low, high = solution.info.interval
    print(f"{len(solution.mesh.cells):6} cells: {low:.3f} to {high:.3f} W/m")
print(f"heat flow: {(low + high) / 2:.3f} W/m, give or take {(high - low) / 2:.3f}")

# 4. Any other flux or mean has its interval too.
low, high = rf.interval(solution, mean="wood")
print(f"the wood's mean temperature lies between {low:.3f} and {high:.3f} C")

solution.save(output / "thermal_bridge.vtu")

"""An aluminium angle bracket hangs on two bolts, and bears 1 kN at its tip.

    −∇·σ = 0,   u = 0 in the bolt holes,   σn = the load on the tip

Run it as `python examples/bracket.py [output folder]`.
"""

import sys
from pathlib import Path

import rfem_fast as rf

output = Path(sys.argv[1] if len(sys.argv) > 1 else ".")

# 1. Read the mesh, which is in millimetres and has curved cells.
mesh = rf.read_mesh(Path(__file__).parent / "meshes" / "bracket.msh")

# 2. Give the data in the mesh's units: MPa, and so newtons.
bracket = rf.Elasticity(
    young=70e3,
    poisson_ratio=0.33,
    displacement={"bolts": 0.0},
    traction={"tip": (0.0, 0.0, -1000 / (40 * 8))},
)

# 3. Solve, and read off what matters.
solution = rf.solve(mesh, bracket)
print(f"sinking of the tip: {-solution.recovered.mean(boundary='tip')[2]:.4f} mm")
print(f"borne by the bolts: {solution.reaction('bolts')[2]:.4f} N")
print(f"von Mises stress under the arm's root: {solution.von_mises([14.0, 20.0, 0.0]):.1f} MPa")
solution.save(output / "bracket.vtu")

# 4. Draw a slice through one bolt.
axes = solution.plot(quantity="deformed", plane=((0, 10, 0), (0, 1, 0)), colorbar="von Mises, MPa")
axes.figure.savefig(output / "bracket.png", dpi=110)

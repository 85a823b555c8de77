"""A chip of 40 W is soldered to a heat sink: how hot does it get, and how stressed?

    −∇·(k∇T) = q,   with a conductance between the parts and a film of air on the fins
    −∇·σ = 0,       σ = C (ε − α (T − 25 °C) I),   with the parts bonded

Run it as `python examples/chip_on_heat_sink.py [output folder]`.
"""

import sys
from pathlib import Path

import rfem_fast as rf

output = Path(sys.argv[1] if len(sys.argv) > 1 else ".")

# 1. Read a quarter of the assembly, in millimetres. Each part has a mesh of its own.
mesh = rf.read_mesh(Path(__file__).parent / "meshes" / "chip.msh", parts=True)

# 2. Silicon and copper, in watts, millimetres and kelvins. The other sides are insulated.
cooled = rf.Problem(
    diffusion={"chip": 0.13, "sink": 0.39},
    source={"chip": 10 / (7 * 7 * 0.8), "sink": 0.0},
    contact={("chip", "sink"): 0.05},
    robin={"air": rf.cooling(1e-4, 25.0)},
    dirichlet={},
)
heat = rf.solve(mesh, cooled)
print(f"heat across the contact: {4 * heat.flux_between('sink', 'chip'):.4f} W")
print(f"mean in the chip: {heat.recovered.mean('chip'):.2f} C")
print(f"mean in the sink: {heat.recovered.mean('sink'):.2f} C")
heat.save(output / "chip_temperature.vtu")

# 3. The temperature loads the solid, in MPa. It could as well be a file from another run.
rise = rf.read_solution(output / "chip_temperature.vtu").recovered - 25.0
assembly = rf.Elasticity(
    young={"chip": 130e3, "sink": 117e3},
    poisson_ratio={"chip": 0.28, "sink": 0.34},
    expansion={"chip": 2.6e-6, "sink": 17e-6},
    temperature=rise,
    bonded=[("chip", "sink")],
    rollers="symmetry",
    displacement={"centre": (None, None, 0.0)},
)
solid = rf.solve(mesh, assembly)
print(f"tension in the chip's middle: {solid.stress([0.0, 0.0, -0.4])[0, 0]:.1f} MPa")
solid.save(output / "chip_stress.vtu")

# 4. Draw a slice through both parts.
axes = solid.plot(quantity="deformed", plane=((0, 1, 0), (0, 1, 0)), colorbar="von Mises, MPa")
axes.figure.savefig(output / "chip_stress.png", dpi=110)

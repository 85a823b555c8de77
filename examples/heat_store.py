"""A cell of wax with an aluminium fin takes up two bursts of heat, melts, and evens out.

    ∂H(T)/∂t − ∇·(k∇T) = 0,   k∇T·n = q(t) at the base, and all other sides insulated

The cell is 10 mm wide and 20 mm high, and amounts are for a metre of its depth.
Run it as `python examples/heat_store.py [output folder]`.
"""

import sys
from pathlib import Path

import rfem_fast as rf

output = Path(sys.argv[1] if len(sys.argv) > 1 else ".")

# 1. The metal is a base of 2 mm, and half of a fin on the plane of symmetry.
plain = rf.rectangle((0.01, 0.02), (10, 20), "quad")
x, y = plain.points[plain.cells].mean(axis=1).T
is_metal = (x < 0.001) | (y < 0.002)
mesh = rf.Mesh(plain.points, plain.cells, subdomains={"metal": is_metal, "wax": ~is_metal})

# 2. The wax melts between 42 and 44 °C. The heater is on for two minutes, twice.
heater = rf.schedule([0, 120, 300, 420], [1.4e4, 0, 1.4e4, 0], hold=True)
problem = rf.Problem(
    diffusion={"metal": 200.0, "wax": 0.2},
    capacity={"metal": 2.4e6, "wax": rf.melting(1.8e6, 1.4e8, 42.0, 44.0)},
    dirichlet={},
    neumann={lambda x: x[1] == 0: heater},
)


# 3. Steps end where the heater switches, and none can skip latent heat, however long it is.
def noted(solution):
    metal, wax = (solution.recovered.mean(name) for name in ("metal", "wax"))
    print(f"t = {solution.time:4.0f} s: metal {metal:.2f} °C, wax {wax:.2f} °C")
    return solution


warming = [*map(noted, rf.evolve(mesh, problem, 20.0, [120, 300, 420], step=20.0))]
rf.save_series(output / "heat_store.pvd", warming)

# 4. Go on from the last result, in longer steps.
(rest,) = rf.evolve(mesh, problem, warming[-1], [5000], start=420, step=200.0)
print(f"at rest: {rest.recovered.mean():.3f} °C")

axes = warming[0].plot(cmap="inferno", isolines=[43.0], colorbar="T in °C")
axes.figure.savefig(output / "heat_store.png", dpi=150)

"""A membrane that is pressed onto a table, by active sets after Hintermüller et al. (2002).

    −Δu ≥ −2,   u ≥ 0,   with equality in one of the two

It touches the table within the unit circle. Run it as `python examples/obstacle.py`.
"""

import numpy as np

import rfem_fast as rf
from rfem_fast import kernels


def exact(x):
    square = np.maximum((x[0] - 2) ** 2 + (x[1] - 2) ** 2, 1)
    return (square - np.log(square) - 1) / 2


mesh = rf.rectangle((4.0, 4.0), (48, 48))
broken, conforming = kernels.Space(mesh, 1, broken=True), kernels.Space(mesh, 1)
recovery = kernels.transition(broken, conforming).tocsr()
stiffness, load = kernels.stiffness(conforming).tocsr(), kernels.load(conforming, -2.0)

# 1. The rim has the exact values. The jumps between cells hold the broken function together.
is_rim = np.isin(np.arange(conforming.size), conforming.boundary_dofs())
given = np.where(is_rim, conforming.interpolate(exact), 0.0)
jumps = kernels.jumps(broken, kernels.penalty(mesh, rf.RFEM(1, 1)), boundary=[]).tocsr()

# 2. Nodes on the table are held like those on the rim, and a spring ties each cell to them.
touches, changed = np.zeros(conforming.size, dtype=bool), True
while changed:
    free, held = np.flatnonzero(~(is_rim | touches)), np.flatnonzero(is_rim | touches)
    rows, ties = recovery[free], recovery[held]
    solver = kernels.RecoveredSolver(rows, stiffness[free][:, free], jumps + ties.T @ ties)
    u, _ = solver.solve((load - stiffness @ given)[free] @ rows + given[held] @ ties)
    values = given.copy()
    values[free] = rows @ u
    # The table cannot pull, and the membrane cannot pass through it.
    before, touches = touches, ~is_rim & np.where(touches, stiffness @ values > load, values < 0)
    changed = (touches != before).any()

area = kernels.load(conforming, 1.0)[touches].sum()
print(f"area of contact: {area:.3f}, error: {conforming.function(values).l2_error(exact):.5f}")

"""A recovery of one's own: a mean in which nearer cells count for more.

    −Δu = 2π² sin(πx) sin(πy),   u = 0 on the boundary of the unit square

Run it as `python examples/own_recovery.py`.
"""

import numpy as np
from scipy.sparse import coo_array

import rfem_fast as rf


# 1. A recovery returns E, with a row for each node and a column for each unknown.
def inverse_distance(context):
    corners = context.nodes[context.cell_nodes]
    weights = 1 / np.linalg.norm(corners - corners.mean(axis=1, keepdims=True), axis=2)
    weights /= np.bincount(context.cell_nodes.ravel(), weights.ravel())[context.cell_nodes]
    entries = weights[:, :, None] * context.transitions
    rows, columns = np.broadcast_arrays(
        context.cell_nodes[:, :, None], context.cell_unknowns[:, None]
    )
    return coo_array((entries.ravel(), (rows.ravel(), columns.ravel())))


# 2. Choose an exact solution.
def exact(x):
    return np.sin(np.pi * x).prod(axis=0)


def gradient(x):
    return np.pi * np.cos(np.pi * x) * np.sin(np.pi * x[::-1])


problem = rf.Problem(source=lambda x: 2 * np.pi**2 * exact(x))

# 3. Measure the orders.
meshes = [rf.unit_square(n, "triangle") for n in (8, 16, 32, 64)]
method = rf.RFEM(0, 1, recovery=inverse_distance)
print(rf.convergence_study(meshes, problem, method, exact, gradient))

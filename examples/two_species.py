"""Two species that turn into each other, of which the second also drifts and decays.

    −Δa + k (a − b) = 1,   −Δb + ∂b/∂x + k (b − a) + b = 0,   with no diffusion through the walls

Run it as `python examples/two_species.py`.
"""

import numpy as np
from scipy.sparse import block_array
from scipy.sparse.linalg import spsolve

import rfem_fast as rf
from rfem_fast import kernels

mesh = rf.unit_square(24)
space = kernels.Space(mesh, 2)


# 1. A catalyst sets the rate k, and the drift is a term of our own.
def rate(x):
    return 50 * np.exp(-20 * ((x[0] - 0.5) ** 2 + (x[1] - 0.5) ** 2))


def drift_and_decay(u, v, x):
    return (u.grad[0] + u.value) * v.value


diffusion, exchange = kernels.stiffness(space).tocsr(), kernels.mass(space, rate).tocsr()
losses = kernels.bilinear(drift_and_decay, space).tocsr()

# 2. A block for each pair of species.
matrix = block_array(
    [[diffusion + exchange, -exchange], [-exchange, diffusion + exchange + losses]], format="csc"
)
rhs = np.append(kernels.load(space, 1.0), np.zeros(space.size))
a, b = map(space.function, np.split(spsolve(matrix, rhs), 2))

# 3. All that is made is converted, and then decays or drifts out.
converted = kernels.linear(lambda v, x, c: c[0] * c[1] * v.value, space, coefficients=[rate, a - b])
drifted = b.integral(boundary="right") - b.integral(boundary="left")
print(f"converted: {converted.sum():.6f}, decayed: {b.integral():.6f}, drifted out: {drifted:.6f}")

"""Sound in a duct with an absorbing end, which needs complex numbers.

    −Δu − k²u = 0,   u = 1 at the inlet,   ∂u/∂n = iku at the outlet,   with hard walls

Run it as `python examples/helmholtz.py`.
"""

import numpy as np
from scipy.sparse.linalg import spsolve

import rfem_fast as rf
from rfem_fast import kernels

WAVE_NUMBER = 20.0
space = kernels.Space(rf.rectangle((2.0, 0.5), (40, 10)), 3)

# 1. The kernels are real, and SciPy combines their matrices.
matrix = (
    kernels.stiffness(space).tocsr()
    - WAVE_NUMBER**2 * kernels.mass(space).tocsr()
    - 1j * WAVE_NUMBER * kernels.mass(space, boundary="right").tocsr()
)

# 2. Move the inlet's values to the right-hand side. The matrix is indefinite, so factorise it.
u = np.zeros(space.size, dtype=complex)
u[inlet := space.boundary_dofs("left")] = 1
free = np.setdiff1d(np.arange(space.size), inlet)
u[free] = spsolve(matrix[free][:, free], -(matrix @ u)[free])

# 3. The wave leaves with no echo, as exp(ikx).
error = space.function(u.real).l2_error(lambda x: np.cos(WAVE_NUMBER * x[0]))
print(f"error: {error:.6f}, amplitude from {abs(u).min():.4f} to {abs(u).max():.4f}")

"""The greatest eigenvalues of A⁻¹B, for an A that can be solved with but is not definite as it is.

This is block Lanczos, after Golub and Underwood (1977). A block finds multiple eigenvalues, such as
those of rigid motions, which ARPACK's one vector may miss.
"""

from collections.abc import Callable

import numpy as np
from scipy.linalg import eigh

from ..._kernels import Array
from ...sparse.vectors import dot
from ..control import Progress

# A new direction depends on the others if less than this share of it is left.
_DEPENDENT = 1e-9
# Beyond so many blocks, the basis is cut back to its best vectors.
_MOST_BLOCKS = 8
# The solves' errors hide residuals below this share of the greatest eigenvalue.
_NOISE = 1e-4


def block_lanczos(
    solve: Callable[[Array], Array],
    mass: Callable[[Array], Array],
    size: int,
    count: int,
    progress: Progress,
) -> tuple[Array, Array]:
    """Up to `count` values, falling, and their vectors as rows. It works in B's inner product."""
    width, progress.reference = count + 2, 1.0
    basis, duals, images = (np.empty((0, size)) for _ in range(3))
    fresh = np.array(
        [solve(mass(row)) for row in np.random.default_rng(0).random((width, size)) - 0.5]
    )
    while True:
        known = len(basis)
        for row in fresh:
            before = dot(row, mass(row))
            for _ in range(2):
                row = row - (duals @ row) @ basis
            if (after := dot(row, dual := mass(row))) > _DEPENDENT**2 * before:
                basis = np.vstack([basis, row / after**0.5])
                duals = np.vstack([duals, dual / after**0.5])
        images = np.vstack([images, *map(solve, duals[known:])])
        projected = duals @ images.T
        values, axes = eigh((projected + projected.T) / 2)
        values, axes = values[::-1], axes[:, ::-1].T
        best = axes[:width]
        residuals = best @ images - (best @ projected.T) @ basis
        sizes = np.maximum(values[:width], _NOISE * values[0])
        errors = np.array([dot(row, mass(row)) for row in residuals]) / sizes**2
        if progress.record(errors[:count].max()):
            return values[:count], axes[:count] @ images
        if len(basis) == known:
            progress.fail("stalled")
        progress.step()
        fresh = residuals[errors > progress.tol**2]
        if len(basis) > _MOST_BLOCKS * width:
            basis, duals, images = (axes[: 3 * width] @ rows for rows in (basis, duals, images))

"""The greatest eigenvalues of A⁻¹B, for an A that can be solved with but is not definite as it is.

This is block Lanczos, after Golub and Underwood (1977). A block finds multiple eigenvalues, such as
those of rigid motions, which ARPACK's one vector may miss. LOBPCG would need A's inner product, and
stalls where the solves' errors spoil that.
"""

from collections.abc import Callable

import numpy as np
from scipy.linalg import eigh

from ..._kernels import Array
from ...sparse.vectors import dot
from ..monitor import ConvergenceMonitor
from ..parameters import LANCZOS


def block_lanczos(
    solve: Callable[[Array], Array],
    mass: Callable[[Array], Array],
    size: int,
    count: int,
    monitor: ConvergenceMonitor,
) -> tuple[Array, Array]:
    """Up to `count` values, falling, and their vectors as rows. It works in B's inner product.

    What `solve` gives may go on beyond `size` entries. The vectors have that rest too.
    """
    width, monitor.reference = count + 2, 1.0
    basis = duals = np.empty((0, size))
    starts = np.random.default_rng(0).random((width, size)) - 0.5
    fresh = np.array([solve(mass(row)) for row in starts])
    fresh, images = fresh[:, :size], fresh[:0]
    while True:
        known = len(basis)
        for row in fresh:
            before = dot(row, mass(row))
            for _ in range(2):
                row = row - (duals @ row) @ basis
            if (after := dot(row, dual := mass(row))) > LANCZOS.dependent**2 * before:
                basis = np.vstack([basis, row / after**0.5])
                duals = np.vstack([duals, dual / after**0.5])
        images = np.vstack([images, *map(solve, duals[known:])])
        projected = duals @ images[:, :size].T
        values, axes = eigh((projected + projected.T) / 2)
        values, axes = values[::-1], axes[:, ::-1].T
        best = axes[:width]
        residuals = best @ images[:, :size] - (best @ projected.T) @ basis
        sizes = np.maximum(values[:width], LANCZOS.noise * values[0])
        errors = np.array([dot(row, mass(row)) for row in residuals]) / sizes**2
        if monitor.record(errors[:count].max()):
            return values[:count], axes[:count] @ images
        if len(basis) == known:
            monitor.fail("stalled")
        monitor.step()
        fresh = residuals[errors > monitor.tol**2]
        if len(basis) > LANCZOS.most_blocks * width:
            basis, duals, images = (axes[: 3 * width] @ rows for rows in (basis, duals, images))

"""Points that a file gives in cylindrical or spherical coordinates."""

import numpy as np

from ..._kernels import Array


def cartesian(kind: str, x: Array, unit: float = 1.0) -> Array:
    """From (r, θ, z), or from (r, θ, φ) with θ from the z axis. `unit` is that of the angles."""
    if kind == "rectangular":
        return x
    radii, first = x[:, 0], unit * x[:, 1]
    if kind == "cylindrical" or x.shape[1] == 2:
        return np.column_stack([radii * np.cos(first), radii * np.sin(first), x[:, 2:]])
    across, second = radii * np.sin(first), unit * x[:, 2]
    return np.column_stack(
        [across * np.cos(second), across * np.sin(second), radii * np.cos(first)]
    )

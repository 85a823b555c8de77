"""The stress of a displacement or a velocity, with its pressure."""

import numpy as np

from ..._kernels import Array
from ...spaces.nodal import NodalFunction
from ...spaces.quadrature.sampling import Samples
from ...spaces.vectors.function import VectorFunction
from .materials import Material


def von_mises(tensors: Array) -> Array:
    """Of tensors (..., 3, 3)."""
    deviators = tensors - np.trace(tensors, axis1=-2, axis2=-1)[..., None, None] * np.eye(3) / 3
    return np.sqrt(1.5 * (deviators**2).sum(axis=(-2, -1)))


class Stress:
    def __init__(self, field: VectorFunction, pressure: NodalFunction, material: Material) -> None:
        self._field, self._pressure, self._material = field, pressure, material

    def __call__(self, at: Samples) -> Array:
        """Shape (n, q, 3, 3), in 2D too."""
        material, dimension = self._material, len(self._field.parts)
        slopes = np.stack([part.on(at.rule).gradients(at) for part in self._field.parts], axis=2)
        spherical = material.direct(at)[..., 0] * np.einsum("nqii->nq", slopes)
        spherical -= self._pressure.on(at.rule).values(at)
        tensors = spherical[..., None, None] * np.diag([1, 1, not material.is_sheet])
        strains = slopes + slopes.swapaxes(2, 3)
        tensors[..., :dimension, :dimension] += material.shear(at)[..., None] * strains
        return tensors

    def swelling(self, at: Samples) -> Array:
        """div u + p / λ₁, which the equation of the pressure asks to vanish: shape (n, q)."""
        slopes = (it.on(at.rule).gradients(at)[..., i] for i, it in enumerate(self._field.parts))
        return sum(
            slopes, self._material.compliance(at)[..., 0] * self._pressure.on(at.rule).values(at)
        )

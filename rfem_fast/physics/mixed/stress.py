"""The stress of a displacement or a velocity, with its pressure."""

import numpy as np

from ..._kernels import Array
from ...spaces.nodal import NodalFunction
from ...spaces.quadrature.sampling import Samples
from ...spaces.vectors.function import VectorFunction
from .materials import Material

# Within this share of a cell from the axis, the hoop strain takes its limit there.
_NEAR_AXIS = 1e-6


def von_mises(tensors: Array) -> Array:
    """Of tensors (..., 3, 3)."""
    deviators = tensors - np.trace(tensors, axis1=-2, axis2=-1)[..., None, None] * np.eye(3) / 3
    return np.sqrt(1.5 * (deviators**2).sum(axis=(-2, -1)))


class Stress:
    def __init__(self, field: VectorFunction, pressure: NodalFunction, material: Material) -> None:
        self.field, self.pressure, self.material = field, pressure, material

    def _slopes(self, at: Samples) -> Array:
        """∇u, of shape (n, q, 3, 3). On a ring, its last entry is the hoop strain."""
        parts, slopes = self.field.parts, np.zeros((len(at), len(at.rule.weights), 3, 3))
        for axis, part in enumerate(parts):
            slopes[..., axis, : len(parts)] = part.on(at.rule).gradients(at)
        if self.material.on_ring:
            radii, sizes = at.coordinates()[0], at.rule.topology.diameters[at.cells, None]
            slopes[..., 2, 2], outward = slopes[..., 0, 0], parts[0].on(at.rule).values(at)
            np.divide(outward, radii, out=slopes[..., 2, 2], where=radii > _NEAR_AXIS * sizes)
        return slopes

    def __call__(self, at: Samples) -> Array:
        """Shape (n, q, 3, 3), in 2D too."""
        material, slopes = self.material, self._slopes(at)
        spherical = material.direct(at)[..., 0] * np.einsum("nqii->nq", slopes)
        spherical -= self.pressure.on(at.rule).values(at)
        if material.thermal is not None:
            spherical -= material.thermal_pressure(at)[..., 0]
        tensors = spherical[..., None, None] * np.diag([1, 1, not material.is_sheet])
        return tensors + material.shear(at)[..., None] * (slopes + slopes.swapaxes(2, 3))

    def swelling(self, at: Samples) -> Array:
        """div u + p / λ₁, which the equation of the pressure asks to vanish: shape (n, q)."""
        material, divergence = self.material, np.einsum("nqii->nq", self._slopes(at))
        squeezed = material.compliance(at)[..., 0] * self.pressure.on(at.rule).values(at)
        return divergence + squeezed - material.thermal_swelling(at)[..., 0]

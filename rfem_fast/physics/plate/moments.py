"""The bending moments of a deflection: M = −D ((1 − ν) ∇²w + ν Δw I)."""

import numpy as np

from ..._kernels import Array, lazy
from ...forms.coefficients import Coefficient
from ...mesh.cell_types import TRIANGLE
from ...spaces.hct.function import CloughTocherFunction
from ...spaces.hct.shapes import Points
from ...spaces.nodal import NodalFunction, vertex_means
from ...spaces.quadrature.sampling import Samples
from ...spaces.space import BrokenSpace

COMPONENTS = {"moment_xx": (0, 0), "moment_yy": (1, 1), "moment_xy": (0, 1)}


class Moments:
    def __init__(
        self, deflection: CloughTocherFunction, rigidity: Coefficient, poisson_ratio: Coefficient
    ) -> None:
        self._domain, self._pieces = deflection.domain, deflection.pieces
        self._rigidity, self._poisson_ratio = rigidity, poisson_ratio

    def __call__(self, samples: Samples) -> Array:
        """Shape (n, q, 4)."""
        curvatures = self._pieces.hessians(samples).reshape(len(samples), -1, 4)
        sums = (curvatures[..., :1] + curvatures[..., 3:]) * np.eye(2).ravel()
        ratios = self._poisson_ratio(samples)
        return -self._rigidity(samples) * ((1 - ratios) * curvatures + ratios * sums)

    @lazy
    def at_corners(self) -> Array:
        """Shape (cells, 3, 2, 2): the nearest linear function on each cell."""

        def project(at: Points) -> Array:
            hats = TRIANGLE.heights(at.local)
            tests = (hats * at.weights[..., None]).swapaxes(1, 2)
            return np.linalg.solve(tests @ hats, tests @ self(at.samples))

        return self._pieces.shapes.collect(2, project).reshape(-1, 3, 2, 2)

    def on_cells(self, name: str) -> NodalFunction:
        row, column = COMPONENTS[name]
        values = self.at_corners[:, :, row, column].flatten()
        return NodalFunction(self._domain, BrokenSpace(self._domain.topology, 1), values)

    def averaged(self, name: str) -> NodalFunction:
        """Continuous, with each vertex's mean by area."""
        means = vertex_means(self._domain.topology, self.on_cells(name).values)
        return NodalFunction(self._domain, *means)

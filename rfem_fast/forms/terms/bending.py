"""∫ D ((1 − ν) ∇²u : ∇²v + ν Δu Δv), with the mass and the load of the same C¹ space."""

import numpy as np

from ..._kernels import Array, kernel
from ...spaces.smooth.element import CURVATURES, VALUE, clough_tocher
from ...spaces.smooth.shapes import Points, Shapes
from ..coefficients import Field
from ..integrand import contract

# Of the rule on each third, for data that vary within cells.
DATA_DEGREE = 6


@kernel
def _metric(inverses: Array, rigidities: Array, ratios: Array) -> Array:
    """The energy's matrix on the reference curvatures xx, yy and xy: shape (n, q, 3, 3)."""
    result = np.empty((len(inverses), rigidities.shape[1], 3, 3))
    for item in range(len(inverses)):
        a, b, c, d = inverses[item].ravel()
        # Each reference curvature's part in the physical xx, yy and xy.
        xx, yy = (a * a, c * c, 2 * a * c), (b * b, d * d, 2 * b * d)
        xy = (a * b, c * d, a * d + b * c)
        for point in range(rigidities.shape[1]):
            size, ratio = rigidities[item, point], ratios[item, point]
            for i in range(3):
                for j in range(3):
                    direct = xx[i] * xx[j] + yy[i] * yy[j] + 2 * (1 - ratio) * xy[i] * xy[j]
                    crossed = xx[i] * yy[j] + yy[i] * xx[j]
                    result[item, point, i, j] = size * (direct + ratio * crossed)
    return result


def bending_matrices(shapes: Shapes, rigidity: Field, poisson_ratio: Field) -> Array:
    """Shape (cells, 9, 9), on the measures of bending."""
    varies = rigidity.varies or poisson_ratio.varies

    def integrate(at: Points) -> Array:
        curvatures = clough_tocher().jets(at.local, CURVATURES)[:, :, 3:]
        cells, weights = at.samples.cells, at.weights
        if uniform := len(at.local) == 1 and not varies:
            shares, weights = weights[0] / weights[0].sum(), weights.sum(axis=1, keepdims=True)
        ratios = poisson_ratio(at.samples)[..., 0] + np.zeros_like(weights)
        metric = _metric(shapes.inverses[cells], rigidity(at.samples)[..., 0] * weights, ratios)
        if not uniform:
            return (curvatures @ metric @ curvatures.swapaxes(2, 3)).sum(axis=1)
        table = np.einsum("qai,qbj->qijab", curvatures[0] * shares[:, None, None], curvatures[0])
        flat = np.ascontiguousarray(table.sum(axis=0)).reshape(1, 9, 81)
        return contract(metric.reshape(-1, 9), at.samples.views, flat).reshape(-1, 9, 9)

    return shapes.collect(DATA_DEGREE if varies else 2, integrate)


def mass_matrices(shapes: Shapes, density: Field) -> Array:
    """Shape (cells, 12, 12), on the coefficients."""

    def integrate(at: Points) -> Array:
        values = clough_tocher().jets(at.local, VALUE)[..., 0]
        return values.swapaxes(1, 2) @ (density(at.samples) * at.weights[..., None] * values)

    return shapes.collect(DATA_DEGREE, integrate)


def load_moments(shapes: Shapes, load: Field) -> Array:
    """Shape (cells, 1, 12), on the coefficients."""

    def integrate(at: Points) -> Array:
        values = clough_tocher().jets(at.local, VALUE)[..., 0]
        return (load(at.samples)[..., 0] * at.weights)[:, None] @ values

    return shapes.collect(DATA_DEGREE if load.varies else 3, integrate)

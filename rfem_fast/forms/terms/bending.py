"""∫ D ((1 − ν) ∇²u : ∇²v + ν Δu Δv), with the mass and the load of the same C¹ space."""

from collections.abc import Callable

import numpy as np

from ..._kernels import Array, vector_kernel
from ...spaces.hct.element import CURVATURES, VALUE, clough_tocher
from ...spaces.hct.shapes import Points, Shapes
from ...spaces.hct.space import CloughTocherSpace
from ..coefficients import Coefficient
from ..form import Term

# Of the rule on each third, for data that vary within cells.
DATA_DEGREE = 6


@vector_kernel
def _roots(curvatures: Array, inverses: Array, rigidities: Array, ratios: Array) -> Array:
    """R of the QR factors of the weighted physical curvatures, by modified Gram–Schmidt."""
    count, points = rigidities.shape
    result, columns = np.zeros((count, 9, 9)), np.empty((9, 3 * points))
    for item in range(count):
        a, b, c, d = inverses[item].ravel()
        table = curvatures[min(item, len(curvatures) - 1)]
        for point in range(points):
            half = rigidities[item, point] / 2
            bulge, shear = (
                np.sqrt(half * (1 + ratios[item, point])),
                np.sqrt(half * (1 - ratios[item, point])),
            )
            for k in range(9):
                p, q, r = table[point, 3 + k, 0], table[point, 3 + k, 1], table[point, 3 + k, 2]
                xx, yy = (
                    a * a * p + c * c * q + 2 * a * c * r,
                    b * b * p + d * d * q + 2 * b * d * r,
                )
                columns[k, 3 * point] = bulge * (xx + yy)
                columns[k, 3 * point + 1] = shear * (xx - yy)
                columns[k, 3 * point + 2] = (
                    2 * shear * (a * b * p + c * d * q + (a * d + b * c) * r)
                )
        for k in range(9):
            for later in range(k, 9):
                total = 0.0
                for row in range(3 * points):
                    total += columns[k, row] * columns[later, row]
                result[item, k, later] = (
                    np.sqrt(total) if later == k else total / result[item, k, k]
                )
                share = result[item, k, later] / result[item, k, k] * (later > k)
                for row in range(3 * points):
                    columns[later, row] -= share * columns[k, row]
    return result


def _bending_roots(
    space: CloughTocherSpace, rigidity: Coefficient, poisson_ratio: Coefficient
) -> Array:
    """F, of shape (cells, 9, 12): a cell's stiffness matrix is FᵀF.

    On a cell a times as long as wide, that matrix would lose a⁴ roundings, and F loses a².
    """

    def integrate(at: Points) -> Array:
        cells, table = at.samples.cells, clough_tocher().jets(at.local, CURVATURES)
        ratios = poisson_ratio(at.samples)[..., 0] + np.zeros_like(at.weights)
        sizes = rigidity(at.samples)[..., 0] * at.weights
        return _roots(table, space.shapes.inverses[cells], sizes, ratios) @ space.bending[cells]

    varies = rigidity.varies or poisson_ratio.varies
    return space.shapes.collect(DATA_DEGREE if varies else 2, integrate)


class Bending(Term):
    """It keeps its `roots` F, through which it can be applied with far less rounding."""

    def __init__(
        self, space: CloughTocherSpace, rigidity: Coefficient, poisson_ratio: Coefficient
    ) -> None:
        super().__init__(rigidity)
        self.roots = _bending_roots(space, rigidity, poisson_ratio)

    def on(self, items: Array, *, kept: bool = False) -> Callable[[Coefficient], Array]:
        return lambda _: (own := self.roots[items]).swapaxes(1, 2) @ own


class PlateMass(Term):
    def __init__(self, space: CloughTocherSpace, density: Coefficient) -> None:
        def integrate(at: Points) -> Array:
            values = clough_tocher().jets(at.local, VALUE)[..., 0]
            return values.swapaxes(1, 2) @ (density(at.samples) * at.weights[..., None] * values)

        super().__init__(density)
        self._space, self._masses = space, space.shapes.collect(DATA_DEGREE, integrate)

    def on(self, items: Array, *, kept: bool = False) -> Callable[[Coefficient], Array]:
        half = self._space.on_unknowns(self._masses[items], items)
        return lambda _: self._space.on_unknowns(half.swapaxes(1, 2), items)


def local_loads(shapes: Shapes, load: Coefficient) -> Array:
    """Shape (cells, 1, 12), on the coefficients."""

    def integrate(at: Points) -> Array:
        values = clough_tocher().jets(at.local, VALUE)[..., 0]
        return (load(at.samples)[..., 0] * at.weights)[:, None] @ values

    return shapes.collect(DATA_DEGREE if load.varies else 3, integrate)

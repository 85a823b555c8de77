"""Cubics on the thirds of the reference triangle, and the Hsieh–Clough–Tocher basis among them.

Third i has the centroid and the side opposite corner i. A *jet* is a function's value, its two
slopes, and its second derivatives xx, yy and xy.

The element is that of Clough and Tocher (1965).
"""

from functools import cache

import numpy as np

from ..._kernels import Array, kernel
from ...mesh.cell_types import TRIANGLE
from ..element import lagrange

CORNERS, CENTROID = TRIANGLE.corners, TRIANGLE.centre[0]
MIDPOINTS = CORNERS[TRIANGLE.facets].mean(axis=1)
_POWERS = np.array([(a, b) for a in range(4) for b in range(4 - a)])
_ORDERS = np.array([(0, 0), (1, 0), (0, 1), (2, 0), (0, 2), (1, 1)])


def _monomials(points: Array) -> Array:
    return ((points - CENTROID)[..., None, :] ** _POWERS).prod(axis=-1)


def _derivatives() -> Array:
    """For each entry of a jet, the matrix that acts on the coefficients of the monomials."""
    lowered = _POWERS[:, None] == _POWERS - np.eye(2)[:, None, None]
    along_x, along_y = lowered.all(axis=-1) * _POWERS.T[:, None]
    power = np.linalg.matrix_power
    return np.array([power(along_x, a) @ power(along_y, b) for a, b in _ORDERS], dtype=float)


_DERIVATIVES = _derivatives()


@kernel
def _tabulate(points: Array, coefficients: Array) -> Array:
    result, terms = np.zeros((len(points), coefficients.shape[2])), np.empty(10)
    for point in range(len(points)):
        x, y = points[point, 0], points[point, 1]
        third = 0 if 1 - x - y <= min(x, y) else 1 if x <= y else 2
        term, power = 0, 1.0
        for a in range(4):
            terms[term] = power
            for b in range(1, 4 - a):
                terms[term + b] = terms[term + b - 1] * (y - 1 / 3)
            term, power = term + 4 - a, power * (x - 1 / 3)
        for term in range(10):
            for entry in range(result.shape[1]):
                result[point, entry] += terms[term] * coefficients[third, term, entry]
    return result


class SplitElement:
    """From coefficients (thirds, monomials, functions). Each third reaches beyond its side."""

    def __init__(self, coefficients: Array) -> None:
        self._jets = np.einsum("jab,tbk->takj", _DERIVATIVES, coefficients)

    def __len__(self) -> int:
        return self._jets.shape[2]

    def jets(self, points: Array, entries: slice = slice(None)) -> Array:
        """Shape (..., functions, entries), at reference points (..., 2)."""
        table = np.array(self._jets[..., entries], order="C").reshape(3, len(_POWERS), -1)
        flat = _tabulate(np.array(points, order="C").reshape(-1, 2), table)
        return flat.reshape(*points.shape[:-1], len(self), table.shape[2] // len(self))


VALUE, SLOPES, CURVATURES, UP_TO_SLOPES = slice(0, 1), slice(1, 3), slice(3, 6), slice(0, 3)


@cache
def polynomials(degree: int) -> SplitElement:
    """The Lagrange basis, which is one polynomial on all thirds."""
    nodes, whole = lagrange(TRIANGLE, degree), lagrange(TRIANGLE, 3).nodes
    return SplitElement(np.array([np.linalg.solve(_monomials(whole), nodes.values(whole))] * 3))


@cache
def clough_tocher() -> SplitElement:
    """The three hat functions, then nine that vanish at the corners.

    Six of those have a unit slope at a corner. The others have one at the midpoint of a side,
    along the median: unlike the normal, that stays what it is under an affine map.
    """

    def rows(third: int, points: Array) -> Array:
        """The value and the slopes there: shape (points, 3, coefficients of all thirds)."""
        own = np.einsum("pa,jab->pjb", _monomials(np.atleast_2d(points)), _DERIVATIVES[:3])
        return np.kron(np.eye(3)[third], own)

    spokes = CENTROID + np.linspace(0, 1, 4)[:, None] * (CORNERS - CENTROID)[:, None]
    joins = [rows(i - 1, spokes[i]) - rows(i - 2, spokes[i]) for i in range(3)]
    corners = np.concatenate([rows(i - 1, CORNERS[i]) for i in range(3)])
    medians = [(CORNERS[i] - MIDPOINTS[i]) @ rows(i, MIDPOINTS[i])[0, 1:] for i in range(3)]
    parts = (corners[:, 1:], medians, corners[:, 0], joins)
    conditions = np.vstack([np.reshape(part, (-1, 3 * len(_POWERS))) for part in parts])
    bent = np.linalg.pinv(conditions)[:, :9].reshape(3, len(_POWERS), 9)
    hats = np.zeros((3, len(_POWERS), 3))
    hats[:, 0], hats[:, 4], hats[:, 1] = 1 / 3, TRIANGLE.walls[:, 0], TRIANGLE.walls[:, 1]
    return SplitElement(np.concatenate([hats, bent], axis=2))

"""The element of Raviart and Thomas (1977) on the reference simplex, in orthonormal bases.

Integrals over the reference cell and its facets are means. A flux q has the Piola image
q̂ = V J⁻¹q, with V = |det J| times the reference measure, and a density f has the image V f. Then
∫ q·∇v and ∫ f v are the means of q̂·∇̂v and V f v, on curved cells too.
"""

import itertools
import math
from functools import cache

import numpy as np
from scipy.linalg import null_space

from ..._kernels import Array
from ...mesh.cell_types import CellType
from ...spaces.quadrature.reference import quadrature


def mean_rule(cell_type: CellType, degree: int) -> tuple[Array, Array]:
    points, weights = quadrature(cell_type, degree)
    return points, weights / weights.sum()


class Modes:
    """Orthonormal polynomials, by rising degree. The first is 1."""

    def __init__(self, cell_type: CellType, degree: int) -> None:
        powers = itertools.product(range(degree + 1), repeat=cell_type.dimension)
        self._powers = np.array(sorted((it for it in powers if sum(it) <= degree), key=sum))
        self._centre = cell_type.centre[0]
        points, weights = mean_rule(cell_type, 2 * degree)
        scaled = self._monomials(points, self._powers) * np.sqrt(weights)[:, None]
        triangle = np.linalg.qr(scaled)[1]
        self._coefficients = np.linalg.inv(triangle * np.sign(triangle.diagonal())[:, None])
        self._coefficients[0, 0] = 1

    def _monomials(self, points: Array, powers: Array) -> Array:
        return ((points - self._centre)[..., None, :] ** powers).prod(axis=-1)

    def __call__(self, points: Array) -> Array:
        """Shape (..., modes)."""
        return self._monomials(points, self._powers) @ self._coefficients

    def gradients(self, points: Array) -> Array:
        """Shape (..., modes, d)."""
        steps = np.eye(len(self._centre), dtype=int)
        slopes = [
            self._monomials(points, np.maximum(self._powers - step, 0)) * (self._powers @ step)
            for step in steps
        ]
        return np.stack([it @ self._coefficients for it in slopes], axis=-1)


class FluxElement:
    """Fluxes whose normal traces and divergence have the `degree` s.

    A *field* is a row of `size` = `high` · d coefficients, mode by mode. Its first `width` entries,
    for the `low` modes, are its part of degree s. The tables are:

    - `traces` (views, facet modes, size): the moments of the outward flux through a facet.
    - `divergence` (low, size): the moments of the divergence.
    - `extensions` (views, facet modes, width): fields with one such trace, and constant divergence.
    - `sources` (low − 1, size): fields with no trace, and one higher moment of the divergence.
    - `bubbles` (n, width): fields with neither.
    - `hats` (corners, low) and `facet_hats` (facet corners, facet modes): the linear functions.
    """

    def __init__(self, cell_type: CellType, degree: int) -> None:
        self.cell_type, self.degree, dimension = cell_type, degree, cell_type.dimension
        self.modes, self.facet_modes = Modes(cell_type, degree + 1), Modes(cell_type.side, degree)
        self.low, self.high = (math.comb(degree + it + dimension, dimension) for it in (0, 1))
        self.width, self.size = self.low * dimension, self.high * dimension
        # The gradients of the barycentric coordinates, and the corners of each view.
        self.slopes = np.ascontiguousarray(cell_type.walls[:, :-1])
        self.view_corners = cell_type.facet_views.reshape(-1, dimension)

        points, weights = mean_rule(cell_type, 2 * degree + 2)
        tests = self.modes(points).T * weights
        self.hats = np.ascontiguousarray((tests @ cell_type.heights(points))[: self.low].T)
        self.divergence = tests[: self.low] @ self.modes.gradients(points).reshape(len(points), -1)
        # The space is that of the vectors of degree s, and of x times the polynomials of degree s.
        radial = np.einsum("kq,qm,qa->mka", tests, self.modes(points)[:, : self.low], points)
        highest = radial.reshape(self.low, -1)[math.comb(degree - 1 + dimension, dimension) :]
        space = np.vstack([np.eye(self.width, self.size), highest])
        self._tabulate_traces()
        self._tabulate_duals(space)

    def _tabulate_traces(self) -> None:
        cell_type = self.cell_type
        points, weights = mean_rule(cell_type.side, 2 * self.degree + 2)
        tests = self.facet_modes(points).T * weights
        self.facet_hats = np.ascontiguousarray((tests @ cell_type.side.heights(points)).T)
        values = self.modes(cell_type.points_on(cell_type.side, cell_type.facet_views, points))
        normals = -cell_type.dimension * self.slopes.repeat(cell_type.facet_views.shape[1], axis=0)
        traces = np.einsum("fq,vqk,va->vfka", tests, values, normals)
        self.traces = np.ascontiguousarray(traces.reshape(len(traces), len(tests), -1))

    def _tabulate_duals(self, space: Array) -> None:
        """Each is the least such field on the regular simplex, which favours no corner."""
        dimension, count = self.cell_type.dimension, self.traces.shape[1]
        metric = np.kron(np.eye(self.high), np.eye(dimension) + 1)
        space = np.linalg.solve(np.linalg.cholesky(space @ metric @ space.T), space)
        by_side = self.traces.reshape(dimension + 1, -1, count, self.size)
        moments = np.vstack([*by_side[:, 0], self.divergence[1:]]) @ space.T
        duals = np.linalg.pinv(moments).T @ space
        own = duals[: (dimension + 1) * count].reshape(dimension + 1, 1, count, self.size)
        turns = by_side @ own.swapaxes(2, 3)  # Orthogonal, from a side's first view to each other.
        self.extensions = (turns @ own).reshape(self.traces.shape)[..., : self.width].copy()
        self.sources = duals[(dimension + 1) * count :]
        self.bubbles = (null_space(moments).T @ space)[:, : self.width]


@cache
def flux_element(cell_type: CellType, degree: int) -> FluxElement:
    return FluxElement(cell_type, degree)

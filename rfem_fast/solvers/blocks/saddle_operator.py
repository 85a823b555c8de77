"""The blocks of the system, and its product with a vector."""

import copy
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy.sparse import bmat, csr_array

from ..._kernels import Array
from ...sparse.matrix import Matrix, Unformed
from ...sparse.pieces.layout import Layout
from ...sparse.pieces.maps import on_pieces
from ...sparse.products import transposed


class ClosedBodies(NamedTuple):
    """Those whose volume cannot change. Each of the `rows` has ones at the pressures of one.

    `summed` turns this rank's amount for each body into that of all ranks.
    """

    rows: csr_array
    layout: Layout
    summed: Callable[[Array], Array]

    def totals(self, loads: Array) -> Array:
        return self.summed(self.rows @ self.layout.cleared(loads))

    def levels(self, loads: Array, weights: Array) -> Array:
        """At each of their pressures, its body's sum of `loads` over that of `weights`."""
        return self.totals(loads) / self.totals(weights) @ self.rows


class Saddle(NamedTuple):
    """`schur` is a mass matrix like C + B K⁻¹Bᵀ."""

    stiffness: csr_array
    divergence: csr_array
    compliance: csr_array
    schur: csr_array
    closed: ClosedBodies

    def formed(self, shift: float = 0.0) -> csr_array:
        lower = -self.compliance - shift * self.schur if shift else -self.compliance
        return csr_array(
            bmat([[self.stiffness, self.divergence.T], [self.divergence, lower]], "csr")
        )


class SaddleOperator(Unformed):
    """Its `diagonal` has the Schur complement's in place of C's."""

    def __init__(self, saddle: Saddle) -> None:
        self.saddle, self.split = saddle, saddle.stiffness.shape[0]
        self.stiffness, self.divergence, self._compliance = map(Matrix, saddle[:3])
        self.gradient = Matrix(transposed(saddle.divergence))
        self.diagonal = np.append(saddle.stiffness.diagonal(), saddle.schur.diagonal())
        super().__init__((len(self.diagonal),) * 2, self.stiffness, saddle.formed)

    def with_stiffness(self, stiffness: csr_array) -> "SaddleOperator":
        """For another K, which need not be definite. So it keeps this one's `diagonal`."""
        other = copy.copy(self)
        vars(other).pop("csr", None)
        other.saddle, other.stiffness = self.saddle._replace(stiffness=stiffness), Matrix(stiffness)
        Unformed.__init__(other, self.shape, other.stiffness, other.saddle.formed)
        return other

    def on_pieces(self, whole: Layout, first: Layout) -> "SaddleOperator":
        """A copy whose products are collective. `first` is the layout of K."""
        other, second = copy.copy(self), self.saddle.closed.layout
        other.layout, other.stiffness = whole, on_pieces(self.stiffness, first)
        other.divergence = on_pieces(self.divergence, second, first)
        other.gradient = on_pieces(self.gradient, first, second)
        other._compliance = on_pieces(self._compliance, second)
        return other

    def add_to(self, base: Array, factor: float, x: Array, out: Array) -> Array:
        first, second = slice(self.split), slice(self.split, None)
        self.stiffness.add_to(base[first], factor, x[first], out[first])
        self.gradient.add_to(out[first], factor, x[second], out[first])
        self.divergence.add_to(base[second], factor, x[first], out[second])
        self._compliance.add_to(out[second], -factor, x[second], out[second])
        return out

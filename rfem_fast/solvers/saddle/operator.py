"""The blocks of the system, and its product with a vector."""

from typing import NamedTuple

import numpy as np
from scipy.sparse import bmat, csr_array

from ..._kernels import Array
from ...sparse.matrix import Matrix
from ...sparse.products import transposed


class Saddle(NamedTuple):
    """`schur` is a mass matrix like C + B K⁻¹Bᵀ.

    A row of `closed` has ones at the pressures of a body whose volume cannot change.
    """

    stiffness: csr_array
    divergence: csr_array
    compliance: csr_array
    schur: csr_array
    closed: csr_array

    def levels(self, moments: Array, weights: Array) -> Array:
        """At each pressure of a closed body, its body's sum of `moments` over that of `weights`."""
        return (self.closed @ moments) / (self.closed @ weights) @ self.closed

    def formed(self, shift: float = 0.0) -> csr_array:
        lower = -self.compliance - shift * self.schur if shift else -self.compliance
        return csr_array(
            bmat([[self.stiffness, self.divergence.T], [self.divergence, lower]], "csr")
        )


class SaddleOperator:
    def __init__(self, saddle: Saddle) -> None:
        self.saddle, self.split = saddle, saddle.stiffness.shape[0]
        self.stiffness, self._divergence, self._compliance = map(Matrix, saddle[:3])
        self.gradient = Matrix(transposed(saddle.divergence))
        self.diagonal = np.append(saddle.stiffness.diagonal(), saddle.schur.diagonal())

    def __call__(self, x: Array) -> Array:
        out = np.empty_like(x)
        (field, pressure), (forces, swelling) = (
            np.split(x, [self.split]),
            np.split(out, [self.split]),
        )
        self.gradient.add_to(self.stiffness(field, forces), 1.0, pressure, forces)
        self._compliance.add_to(self._divergence(field, swelling), -1.0, pressure, swelling)
        return out

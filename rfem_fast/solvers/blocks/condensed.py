"""K + BᵀC⁻¹B: a compressible solid's stiffness, once its pressure is eliminated."""

from functools import partial
from itertools import islice

import numpy as np

from ..._kernels import Array
from ...sparse.matrix import Matrix
from ...sparse.vectors import multiply
from ..krylov.cg import ConjugateGradients
from ..parameters import CG, SADDLE
from .inverses import StiffnessInverse
from .saddle_operator import SaddleOperator


def is_condensable(operator: SaddleOperator) -> bool:
    """Whether K alone is a good preconditioner for it."""
    compliance, schur = operator.saddle.compliance.diagonal(), operator.diagonal[operator.split :]
    return bool((compliance > SADDLE.condensable * schur).all())


class Condensed:
    """It is definite, so modes need no solves. It is also its own `Preconditioner`."""

    def __init__(self, operator: SaddleOperator, inverse: StiffnessInverse) -> None:
        self._operator, self.inverse, self.size = operator, inverse, operator.split
        compliance = Matrix(operator.saddle.compliance)
        jacobi = partial(multiply, 1 / compliance.diagonal)
        self._mass_solver = ConjugateGradients(compliance, jacobi, compliance.shape[0])

    def pressure(self, displacement: Array) -> Array:
        """C is a mass matrix, so CG reaches the level of rounding in a few dozen cheap steps."""
        swelling = self._operator.divergence(displacement)
        pressure, least = np.zeros_like(swelling), 0.0
        for square in islice(
            self._mass_solver.estimates(pressure, swelling), CG.most_unchecked_steps
        ):
            if square <= (least := max(least, SADDLE.condensed_accuracy**2 * square)):
                break
        return pressure

    def apply(self, displacement: Array) -> Array:
        forces = self._operator.stiffness(displacement)
        return self._operator.gradient.add_to(forces, 1.0, self.pressure(displacement), forces)

    def __call__(self, residual: Array, out: Array) -> object:
        return self.inverse(residual, out)

    def strengthen(self) -> bool:
        return self.inverse.factorise(SADDLE.steps_of_modes) or self.inverse.strengthen()

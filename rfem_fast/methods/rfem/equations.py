"""The equations (EᵀKE + S) u = Eᵀb."""

from typing import NamedTuple

import numpy as np
from scipy.sparse import csr_array

from ..._kernels import Array
from ...forms.coefficients import Field
from ...forms.penalty import Penalty
from ...forms.reduced import ReducedForm
from ...physics.diffusion import BoundProblem
from ...solvers.control import Progress
from ...solvers.load import Guess, Load
from ...solvers.recovered.operator import RecoveredOperator
from ...spaces.polynomials import Unknowns, cell_unknowns
from ...spaces.space import BrokenSpace
from ..equations import Equations, Source
from ..iterate import Iterate, projected
from .recovery.average import Recovery
from .stabilisation.energy import EnergyStabilisation
from .stabilisation.protocol import Stabilisation


class Pieces(NamedTuple):
    """What R-FEM is made of, beside K. `recovery.matrix` acts on the unknowns."""

    unknowns: Unknowns
    recovery: Recovery
    stabilisation: Stabilisation
    penalty: Penalty


class RecoveredEquations(Equations):
    follows_diffusion = True

    def __init__(self, problem: BoundProblem, form: ReducedForm, pieces: Pieces) -> None:
        super().__init__(problem, form)
        self.unknowns, self.recovered_by, self.stabilised_by, self.penalty = pieces
        recovery, self.keeps_constants = pieces.recovery, pieces.recovery.keeps_constants
        self.is_like_dg = isinstance(pieces.stabilisation, EnergyStabilisation)
        self.operator = RecoveredOperator(
            recovery.matrix, self.stiffness, pieces.stabilisation.operator, recovery.spread
        )

    @property
    def size(self) -> int:
        return self.unknowns.size

    @property
    def unknown_order(self) -> Array:
        return self.unknowns.user_order

    @property
    def is_conforming(self) -> bool:
        """Whether the conforming solution, which has no jumps, is its own recovery."""
        unknowns = self.unknowns
        same = isinstance(unknowns, BrokenSpace) and unknowns.element is self.form.space.element
        return same and self.recovered_by.keeps_continuous

    @property
    def cell_unknowns(self) -> Array:
        return cell_unknowns(self.unknowns)

    def take_data(self) -> None:
        super().take_data()
        self.stabilised_by.take_data()

    def recovered(self, x: Array) -> Array:
        return self.operator.recover(x)

    def tested(self, moments: Array) -> Array:
        return self.operator.spread(moments)

    def iterate(self, x: Array, level: float, multiplier: Array) -> Iterate:
        return Iterate(self.constraints.expand(self.recovered(x) + level), x + level, multiplier)

    def no_multiplier(self) -> Array:
        return np.zeros(len(self.constraints.free))

    def nearest(self, field: Field, weights: Array) -> Iterate:
        nodal = super().nearest(field, weights).nodal
        return Iterate(nodal, projected(self.unknowns, field), self.no_multiplier())

    def guess(self, iterate: Iterate, *, cold: bool = False) -> Guess:
        unknowns = None if cold else iterate.unknowns
        return Guess(super().guess(iterate).conforming, unknowns, iterate.multiplier.copy())

    def recovery(self) -> csr_array:
        return self.operator.recover.csr

    def stabilisation(self) -> csr_array:
        return self.operator.stabilise.csr

    def formed(self) -> csr_array:
        return self.operator.formed()

    def apply(self, x: Array) -> Array:
        return self.operator(x)

    def load(self, source: Source) -> Load:
        return super().load(source)._replace(broken=self.stabilising_load(source.level))

    def stabilising_load(self, level: float) -> Array:
        return self.stabilised_by.load_less(level) if level else self.stabilised_by.load

    def rhs(self, load: Load) -> Array:
        return self.operator.joined(load.nodal, load.broken)

    def residual(self, load: Load, x: Array) -> Array:
        return self.operator.joined(*self.operator.residual_parts(load, x))

    def measure_energy(self, load: Load, x: Array, progress: Progress) -> None:
        self.operator.measure(load, x, progress)

    def exchanges(self, x: Array) -> float:
        return super().exchanges(self.operator.recover(x))

    def diagonal_size(self) -> Array:
        spread = np.abs(self.operator.spread(self.stiffness.diagonal))
        return spread + np.abs(self.operator.stabilise.diagonal)

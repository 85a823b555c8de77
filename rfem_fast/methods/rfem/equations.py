"""The equations (EᵀKE + S) u = Eᵀb."""

from typing import NamedTuple

import numpy as np

from ..._kernels import Array
from ...drivers.equations import Recovered
from ...drivers.vectors import Iterate, LoadVector
from ...forms.coefficients import Coefficient
from ...forms.penalty import Penalty
from ...forms.reduced import ReducedForm
from ...physics.component import Component
from ...physics.diffusion import BoundProblem
from ...solvers.load import Guess, Load
from ...solvers.recovered.operator import RecoveredOperator, RecoveryMaps
from ...spaces.constraints import Constraints
from ...spaces.polynomials import Unknowns, cell_unknowns
from ...spaces.space import BrokenSpace
from ...sparse.pieces.layout import WHOLE, Layout
from ..equations import ScalarEquations
from ..iterate import projected
from .recovery.average import Recovery
from .stabilisation.custom import CustomStabilisation
from .stabilisation.energy import EnergyStabilisation
from .stabilisation.protocol import Stabilisation


class RecoveredField(NamedTuple):
    """What R-FEM gives a scalar unknown of any equation: its E and S, into the `target` space."""

    component: Component
    target: Constraints
    unknowns: Unknowns
    recovery: Recovery
    stabilisation: Stabilisation
    penalty: Penalty
    layout: Layout = WHOLE  # that of the unknowns

    def maps(self) -> RecoveryMaps:
        return RecoveryMaps.of(
            self.recovery.matrix, self.stabilisation.operator, self.recovery.recover_transposed
        )


class RecoveredEquations(Recovered, ScalarEquations):
    follows_diffusion = True

    def __init__(self, problem: BoundProblem, form: ReducedForm, field: RecoveredField) -> None:
        super().__init__(problem, form)
        self.field, self.unknowns, self.stabilised_by = field, field.unknowns, field.stabilisation
        self.keeps_constants = field.recovery.keeps_constants and not (
            isinstance(field.stabilisation, CustomStabilisation)
            and field.stabilisation.resists_constants
        )
        self.is_like_dg = isinstance(field.stabilisation, EnergyStabilisation)
        self.operator = RecoveredOperator(self.stiffness, field.maps())

    @property
    def layout(self) -> Layout:
        return self.field.layout

    @property
    def unknown_order(self) -> Array:
        return self.unknowns.user_order

    @property
    def is_conforming(self) -> bool:
        """Whether the conforming solution, which has no jumps, is its own recovery."""
        unknowns = self.unknowns
        same = isinstance(unknowns, BrokenSpace) and unknowns.element is self.form.space.element
        is_own = isinstance(self.stabilised_by, CustomStabilisation)
        return same and self.field.recovery.keeps_continuous and not is_own

    @property
    def cell_unknowns(self) -> Array:
        return cell_unknowns(self.unknowns)

    def take_data(self) -> None:
        super().take_data()
        self.stabilised_by.take_data()

    def iterate(self, x: Array, level: float, multiplier: Array) -> Iterate:
        return Iterate(self.constraints.expand(self.recovered(x) + level), x + level, multiplier)

    def no_multiplier(self) -> Array:
        return np.zeros(len(self.constraints.free))

    def nearest(self, field: Coefficient, weights: Array) -> Iterate:
        nodal = super().nearest(field, weights).nodal
        return Iterate(nodal, projected(self.unknowns, field), self.no_multiplier())

    def guess(self, iterate: Iterate, *, cold: bool = False) -> Guess:
        unknowns = None if cold else iterate.unknowns
        return Guess(super().guess(iterate).conforming, unknowns, iterate.multiplier.copy())

    def load(self, source: LoadVector) -> Load:
        return super().load(source)._replace(broken=self.stabilising_load(source.level))

    def stabilising_load(self, level: float) -> Array:
        return self.stabilised_by.load_less(level) if level else self.stabilised_by.load

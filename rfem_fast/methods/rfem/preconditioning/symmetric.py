"""The solvers for EᵀKE + S."""

from functools import partial

import numpy as np

from ...._kernels import Array
from ....solvers.load import Guess, Load
from ....solvers.monitor import ConvergenceMonitor
from ....solvers.recovered.flexible_cg import FlexibleCG
from ....solvers.recovered.operator import Splitting
from ....sparse.products import transposed
from ...fem import multigrid
from ..equations import RecoveredEquations, RecoveredField
from .cell_fit import CellFit
from .splitting import splitting

# E damps continuous functions if, on average, it returns less than this share of one.
# Means return all of it, and Clément's recovery less.
_KEPT_SHARE = 0.8


def field_splitting(field: RecoveredField, weights: Array, diagonal: Array | None) -> Splitting:
    """K's diagonal is `weights` at all nodes, and `diagonal` at the free ones."""
    strengths = field.penalty.strengths if field.stabilisation.couples_cells else None
    blocks = field.stabilisation.blocks(len(field.unknowns.element))
    return splitting(field, blocks, weights, strengths, diagonal=diagonal)


def symmetric_splitting(equations: RecoveredEquations) -> Splitting:
    return field_splitting(equations.field, equations.form.diagonal(), equations.stiffness.diagonal)


def recovered_solver(
    equations: RecoveredEquations, kind: type[FlexibleCG] = FlexibleCG
) -> FlexibleCG:
    return kind(equations.operator, symmetric_splitting(equations), partial(multigrid, equations))


def damps_continuous(equations: RecoveredEquations) -> bool:
    """Whether E loses much of a rough continuous function, on which the jumps do not act."""
    field, target, unknowns = equations.field, equations.constraints, equations.unknowns
    is_doubtful = not field.recovery.keeps_continuous and field.stabilisation.couples_cells
    # On hexahedra the loss is mild, and the factorisation that would mend it is dear.
    same_cells = equations.problem.domain.cell_name in ("triangle", "tetra", "quad")
    if not (is_doubtful and same_cells and unknowns.element.degree == target.space.element.degree):
        return False
    fit = CellFit(unknowns, target, np.ones(target.space.size)).fit().matrix()
    trace = equations.recovery().multiply(transposed(fit)).sum()
    return bool(trace < _KEPT_SHARE * len(target.free))


class InjectedSolver:
    """Solves for the conforming function, and copies it into the broken space."""

    def __init__(self, equations: RecoveredEquations) -> None:
        self.conforming, self._target = multigrid(equations), equations.constraints

    def __str__(self) -> str:
        return str(self.conforming)

    @property
    def cycles(self) -> int:
        return self.conforming.cycles

    def solve(self, load: Load, monitor: ConvergenceMonitor, guess: Guess | None = None) -> Array:
        free = self._target.layout.fill(self.conforming.solve(load, monitor, guess))
        values = self._target.expand(free, load.level)
        return values[self._target.space.cell_nodes].ravel()

"""Which solver each kind of equations gets. docs/solver.md has the same table."""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

from ..solvers.krylov.cg import Preconditioner
from ..solvers.recovered.flexible_cg import SmoothingRecoverySolver
from .dg import DiscontinuousEquations, downwind_multigrid, symmetric_multigrid
from .equations import ScalarEquations
from .fem import ConvectionEquations, multigrid, upwinded_multigrid
from .rfem.equations import RecoveredEquations
from .rfem.flow import UpwindEquations
from .rfem.preconditioning.symmetric import InjectedSolver, damps_continuous, recovered_solver
from .rfem.preconditioning.upwind import inlet_correction, two_level, upwind_preconditioner


class Row(NamedTuple):
    """`auto` is the solver for solver="auto". Each builder and condition takes the equations.

    Where `auto` is "cg", the preconditioner also has `solve`. A `shortcut` solves
    in its place, for loads of the form Eᵀb only.
    """

    kind: type[ScalarEquations]
    condition: Callable[[Any], object] | None
    auto: str
    preconditioner: Callable[[Any], Preconditioner]
    shortcut: Callable[[Any], Any] | None = None


# The first row that fits counts.
TABLE = (
    # R-FEM with a velocity. The paper's method leaves inlets without Dirichlet data loose.
    Row(UpwindEquations, lambda it: it.missing_anchors, "gmres", inlet_correction),
    Row(UpwindEquations, lambda it: it.is_like_dg, "gmres", two_level),
    Row(UpwindEquations, None, "gmres", upwind_preconditioner),
    # R-FEM
    Row(RecoveredEquations, lambda it: it.is_conforming, "cg", recovered_solver, InjectedSolver),
    Row(
        RecoveredEquations,
        damps_continuous,
        "cg",
        partial(recovered_solver, kind=SmoothingRecoverySolver),
    ),
    Row(RecoveredEquations, None, "cg", recovered_solver),
    # Interior penalty dG
    Row(DiscontinuousEquations, lambda it: it.problem.velocity, "gmres", downwind_multigrid),
    Row(DiscontinuousEquations, lambda it: not it.symmetric, "gmres", symmetric_multigrid),
    Row(DiscontinuousEquations, None, "cg", symmetric_multigrid),
    # FEM with a velocity. Where it oscillates, iteration is known to fail.
    Row(ConvectionEquations, lambda it: it.oscillates, "direct", upwinded_multigrid),
    Row(ConvectionEquations, None, "gmres", upwinded_multigrid),
    # FEM
    Row(ScalarEquations, None, "cg", multigrid),
)


def row_for(equations: ScalarEquations) -> Row:
    return next(
        row
        for row in TABLE
        if isinstance(equations, row.kind) and (row.condition is None or row.condition(equations))
    )

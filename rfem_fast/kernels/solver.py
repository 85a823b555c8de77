"""The solver that users hold for their own matrices."""

from __future__ import annotations

from collections.abc import Callable
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike
from scipy.sparse import csr_array

from .._errors import ConvergenceError
from .._kernels import Array, lazy, side_by_side
from .._ranks import ALONE
from ..drivers.linear import Options, timed
from ..drivers.operators import Operands, SolvableOperator, in_user_order
from ..drivers.outcome import SolveInfo, solve_info
from ..solvers.checks import (
    checked_matrix,
    checked_preconditioner,
    checked_vector,
    require_semidefinite,
)
from ..solvers.load import Guess, Load, in_range
from ..sparse.vectors import dot
from .bare_system import BareEquations, BareSolver

if TYPE_CHECKING:
    from scipy.sparse.linalg import LinearOperator

_ADVICE = (
    "The operator may be singular or indefinite: check that K is definite on the free nodes, and S "
    "on the kernel of E"
)


def _checked_equations(
    recovery: Any, stiffness: Any, stabilisation: Any, transport: Any
) -> BareEquations:
    recovery = checked_matrix("recovery", recovery)
    nodes, size = recovery.shape
    if size == 0:
        raise ValueError("recovery has no columns, and so there are no unknowns")

    def checked(name: str, given: Any, side: int, sides: str) -> csr_array:
        reason = f"for the {sides} of recovery, which has shape {recovery.shape}"
        matrix = checked_matrix(name, given, (side, side), reason)
        if flow is None and name != "transport":
            require_semidefinite(name, matrix)
        return matrix

    flow = None
    if transport is not None and (given := checked("transport", transport, size, "columns")).nnz:
        flow = given
    stiffness, stabilisation = side_by_side(
        lambda: checked("stiffness", stiffness, nodes, "rows"),
        lambda: checked("stabilisation", stabilisation, size, "columns"),
    )
    equations = BareEquations(recovery, stiffness, stabilisation, flow)
    equations.require_regular()
    return equations


class RecoveredSolver(SolvableOperator):
    """Solves (EᵀKE + S + B) u = rhs for matrices of your own, as `solve` does for its own.

    It needs no mesh. It is quickest if each cell's unknowns are consecutive, in a Lagrange basis.
    The preconditioner is set up at its first use, and kept.

    Parameters
    ----------
    recovery : sparse matrix of shape (nodes, unknowns)
        E, with rows for the free nodes only. All matrices are copied.
    stiffness : sparse matrix of shape (nodes, nodes)
        K on those nodes. Without `transport` it must be symmetric, as S must.
    stabilisation : sparse matrix of shape (unknowns, unknowns)
        S.
    transport : sparse matrix of shape (unknowns, unknowns), optional
        B, as from `upwind`. With it, GMRES takes the place of CG.
    preconditioner : matrix, LinearOperator or callable, optional
        Your own approximation of the operator's inverse.

    Raises
    ------
    ValueError
        If the shapes do not fit, an entry is not finite, K or S is not symmetric, or the
        matrices show the operator to be singular.

    Examples
    --------
    >>> import rfem_fast as rf
    >>> system = rf.assemble(rf.unit_square(8), rf.Problem(source=1.0))
    >>> rf.kernels.RecoveredSolver(system.recovery, system.stiffness, system.stabilisation)
    <RecoveredSolver for 256 unknowns and 113 nodes>
    """

    def __init__(
        self,
        recovery: Any,
        stiffness: Any,
        stabilisation: Any,
        *,
        transport: Any = None,
        preconditioner: Any = None,
    ) -> None:
        self._timings = dict.fromkeys(("assembly", "setup", "solve"), 0.0)
        with timed(self._timings, "setup"):
            self._equations = _checked_equations(recovery, stiffness, stabilisation, transport)
        self._linear, self._own = BareSolver(self._equations), None
        if preconditioner is not None:
            self._own = checked_preconditioner(preconditioner, self._equations.size)

    def _operands(self) -> Operands:
        return Operands(self._equations, self._linear, csr_array((0, self._equations.size)))

    @lazy
    def operator(self) -> LinearOperator:
        """EᵀKE + S + B, applied factor by factor."""
        equations = self._equations
        return in_user_order(equations.unknown_order, equations.apply, equations.apply_transposed)

    @lazy
    def preconditioner(self) -> LinearOperator:
        """The approximation of the inverse. Ours is not quite linear: use a flexible method."""
        apply = self._own or self._linear.precondition
        return in_user_order(self._equations.unknown_order, apply, None)

    def _corrected(self, rhs: Array, initial: Array) -> tuple[Array, Load]:
        """The best multiple of a guess, and the load for the rest. Their energies add up."""
        equations, size = self._equations, np.abs(initial).max()
        image = equations.apply_precisely(initial := initial / (size or 1.0))
        energy = dot(initial, image)
        factor = dot(initial, rhs) / energy if energy > 0 else 0.0
        load = equations.own_load(rhs - factor * image)
        return factor * initial, load._replace(energy=factor**2 * energy)

    def solve(
        self,
        rhs: ArrayLike,
        *,
        tol: float = 1e-8,
        initial: ArrayLike | None = None,
        max_iterations: int | None = None,
        callback: Callable[[Array], object] | None = None,
    ) -> tuple[Array, SolveInfo]:
        """Solve for one right-hand side.

        Parameters
        ----------
        rhs : array of shape (unknowns,)
            Such as Eᵀb.
        tol : float
            The bound on the estimated error in the energy norm, relative to the solution. With
            `transport` it bounds the relative residual.
        initial : array of shape (unknowns,), optional
            A guess, such as the solution of the last time step.
        max_iterations : int, optional
            The limit on outer iterations. Without one, a small system on which our preconditioner
            fails is factorised, and `info.solver` says so.
        callback : callable, optional
            It gets a copy of u after each iteration.

        Returns
        -------
        u : array of shape (unknowns,)
            The broken solution. `recovery @ u` gives the values at the free nodes.
        info : SolveInfo
            As `solution.info`.

        Raises
        ------
        ValueError
            If a vector or an option is bad.
        ConvergenceError
            If the solver misses `tol`.

        Examples
        --------
        >>> import rfem_fast as rf
        >>> system = rf.assemble(rf.unit_square(8), rf.Problem(source=1.0))
        >>> matrices = system.recovery, system.stiffness, system.stabilisation
        >>> u, info = rf.kernels.RecoveredSolver(*matrices).solve(system.rhs)
        >>> round(float((system.recovery @ u).max()), 3), info.solver
        (0.074, 'cg')
        """
        equations, start, guess = self._equations, np.zeros(1), None
        if not (callback is None or callable(callback)):
            raise ValueError(f"callback must be a function of u, not {callback!r}")
        show = callback and (lambda x: callback(start + x))
        options = Options("auto", tol, max_iterations, False, self._own, show).checked()
        load = equations.own_load(checked_vector("rhs", rhs, equations.size))
        given = None if initial is None else checked_vector("initial", initial, equations.size)
        if in_range(load, ALONE)[1] and given is not None:
            if equations.symmetric:
                start, load = self._corrected(load.broken, given)
            else:
                guess = Guess(given, given)
        timings, self._timings = self._timings, dict.fromkeys(self._timings, 0.0)
        try:
            solved = self._linear.solve(load, options, timings, guess)
        except ConvergenceError as error:
            cause, _, advice = str(error).partition(". ")
            # The usual advice speaks of cells, and of options that are not ours.
            advice = advice.partition(", or try")[0] if "raise " in advice else _ADVICE
            raise ConvergenceError(f"{cause}. {advice}") from None
        x = start + solved.x
        return x, solve_info(solved, equations.size, timings, self._share(x))

    def _share(self, x: Array) -> float:
        equations = self._equations
        jumps, values = equations.stabilisation_energy(x), equations.recovered(x)
        whole = jumps + abs(dot(values, equations.stiffness(values)))
        return jumps / whole if jumps > 0 else 0.0

    def __repr__(self) -> str:
        nodes, size = self._equations.operator.recover.shape
        return f"<RecoveredSolver for {size:,} unknowns and {nodes:,} nodes>"

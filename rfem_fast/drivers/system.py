"""The system that users hold, a thin front for the steady driver, and the calls that make it."""

from __future__ import annotations

import warnings
from collections.abc import Callable
from functools import wraps
from typing import TYPE_CHECKING, Any, ParamSpec, cast

from numpy.typing import ArrayLike
from scipy.sparse import csr_array

from .._errors import warn
from .._kernels import Array, lazy
from ..forms.coefficients import CoefficientLike
from ..mesh.mesh import Mesh
from ..solvers.checks import checked_preconditioner, checked_vector
from .bounds import Bounds, checked_bounds
from .discrete import DiscreteSystem, Method, Statement, discrete_system, distributed
from .equations import Equations
from .linear import Options
from .operators import Operands, SolvableOperator, in_own_order, in_user_order, reordering
from .outcome import Outcome
from .solution import Solution, as_initial
from .steady import solve_steady

if TYPE_CHECKING:
    from scipy.sparse.linalg import LinearOperator

_Arguments = ParamSpec("_Arguments")


def presented(outcome: Outcome) -> Solution:
    with outcome.domain.ranks.together():
        if outcome.doubt:
            warn(outcome.doubt)
    return Solution(outcome)


def _assembled(mesh: Mesh, problem: Statement, method: Method | None) -> DiscreteSystem:
    if (system := discrete_system(mesh, problem, method)).needs_iteration:
        raise ValueError("data that depend on u make no single linear system: use solve")
    system.update()
    return system


def _reordered(matrix: csr_array, rows: Array, columns: Array) -> csr_array:
    result = matrix[rows][:, columns]
    result.sort_indices()
    return result


def _refusing_right_hand_sides(
    solve: Callable[_Arguments, Solution],
) -> Callable[_Arguments, Solution]:
    """A right-hand side may have the length of a cell array. Only `source=` says which is meant."""

    @wraps(solve)
    def checked(*arguments: _Arguments.args, **options: _Arguments.kwargs) -> Solution:
        system, given = cast(System, arguments[0]), [*arguments[1:], None][0]
        shape = (len(given),) if isinstance(given, list) else getattr(given, "shape", ())
        if shape == (system.unknowns,):
            message = "without rhs=, solve takes a source and no right-hand side"
            if system._discrete.domain.rows_of_cell_array(system.unknowns) is None:
                raise ValueError(message)
            warn(f"{message}, so this is taken as f in each cell. Write source= if that is meant")
        return solve(*arguments, **options)

    return checked


class System(SolvableOperator):
    """The equations (EᵀKE + S) u = rhs of one problem on one mesh, as made by `assemble`.

    Unknowns are ordered like `solution.broken.values`, and the free nodes like
    `solution.recovered.values`. For `FEM`, E is the identity on the free nodes and S is zero. On
    MPI a system can solve, but shows no matrices. A plate's free nodes are the unknowns of its C¹
    space: each vertex's value and two slopes, and then the slope across each of `mesh.facets`.
    With a pressure, each component's entries come in turn and then the pressure's, and K is the
    whole conforming system.

    Parameters
    ----------
    mesh : Mesh
        The cells, with their named boundaries and subdomains.
    problem : Problem, Plate, Stokes or Elasticity
        The coefficients and the boundary conditions.
    method : RFEM, FEM or InteriorPenalty, optional
        By default `RFEM(0, 1, robust=True)` on triangles and tetrahedra, and on other cells
        `RFEM(1, 1, robust=True)`, with `basis="tensor"` on boxes. The latter also serves in rough
        media, on flat simplices with no Dirichlet data or a high contrast, with a contact, and in a
        second-order form with any velocity. A plate takes `RFEM(2, 3, robust=True)`, and a flow or
        an elastic body `RFEM(2, 2, robust=True)`.

    Raises
    ------
    ValueError
        If the data do not fit the mesh or the method, or leave the solution open.

    Examples
    --------
    >>> import rfem_fast as rf
    >>> system = rf.System(rf.unit_square(2), rf.Problem(source=1.0))
    >>> system.recovery.shape, system.stiffness.shape, system.stabilisation.shape
    ((5, 16), (5, 5), (16, 16))
    """

    def __init__(self, mesh: Mesh, problem: Statement, method: Method | None = None) -> None:
        self._discrete = _assembled(mesh, problem, method)

    @lazy
    def _equations(self) -> Equations:
        return self._discrete.shown_equations()

    @property
    def mesh(self) -> Mesh:
        """The mesh that was assembled on."""
        return self._discrete.mesh

    @property
    def problem(self) -> Any:
        """The problem as it was given."""
        return self._discrete.statement

    @property
    def method(self) -> Method:
        """The method, also if none was named."""
        return self._discrete.method

    @property
    def unknowns(self) -> int:
        """The size of the system."""
        return self._discrete.unknowns

    @lazy
    def recovery(self) -> csr_array:
        """E, of shape (free nodes, unknowns)."""
        equations = self._equations
        return _reordered(equations.recovery(), equations.node_order, equations.unknown_order)

    @lazy
    def stiffness(self) -> csr_array:
        """K on the free nodes, with the reaction and Robin terms. With a mean it is singular."""
        order = self._equations.node_order
        return _reordered(self._equations.stiffness_matrix(), order, order)

    @lazy
    def stabilisation(self) -> csr_array:
        """S."""
        order = self._equations.unknown_order
        return _reordered(self._equations.stabilisation(), order, order)

    @lazy
    def transport(self) -> csr_array:
        """B, the convection term on the unknowns: the whole matrix is EᵀKE + S + B."""
        order = self._equations.unknown_order
        return _reordered(self._equations.transport(), order, order)

    @lazy
    def rhs(self) -> Array:
        """Eᵀb, with the terms that Dirichlet data add."""
        return self._discrete.rhs(self._equations)[self._equations.unknown_order]

    @lazy
    def operator(self) -> LinearOperator:
        """The system's matrix, applied factor by factor."""
        equations = self._equations
        return in_user_order(equations.unknown_order, equations.apply, equations.apply_transposed)

    @lazy
    def preconditioner(self) -> LinearOperator:
        """The solver's approximation of the inverse.

        For R-FEM it holds inner iterations, so it is not quite linear: use a flexible method.
        """
        order = self._equations.unknown_order
        return in_user_order(order, self._discrete.linear.precondition, None)

    @lazy
    def mass(self) -> csr_array:
        """EᵀME, of shape (unknowns, unknowns): `eigenmodes` pairs it with `matrix()`.

        M is the conforming mass matrix, with the capacity or the density.
        """
        equations = self._equations
        matrix = equations.on_unknowns(self._discrete.mass_matrix().csr)
        return _reordered(matrix, equations.unknown_order, equations.unknown_order)

    def _operands(self) -> Operands:
        return Operands(self._equations, self._discrete.linear, self._discrete.nullspace())

    def matrix(self) -> csr_array:
        """The system's matrix, formed. At high order this rounds away digits of S.

        Returns
        -------
        scipy.sparse.csr_array
            Of shape (unknowns, unknowns).

        Examples
        --------
        >>> import rfem_fast as rf
        >>> system = rf.assemble(rf.unit_square(4), rf.Problem(source=1.0), rf.FEM())
        >>> system.matrix().shape
        (25, 25)
        """
        order = self._equations.unknown_order
        return _reordered(self._equations.formed(), order, order)

    @_refusing_right_hand_sides
    def solve(
        self,
        source: CoefficientLike | None = None,
        *,
        solver: str = "auto",
        tol: float = 1e-8,
        max_iterations: int | None = None,
        bounds: Bounds = "auto",
        rhs: ArrayLike | None = None,
        preconditioner: Any = None,
    ) -> Solution:
        """Solve, for the problem's loads or new ones. The solver's set-up is done only once.

        Parameters
        ----------
        source : coefficient, optional
            Takes the place of the problem's f, a plate's distributed load, or a body's force. It is
            no right-hand side, so an array of that length warns unless it is passed by name.
        solver : {"auto", "cg", "gmres", "direct"}
            "auto" takes CG, or GMRES if the system is not symmetric, and factorises a small system
            on which that fails. For a plate it is "direct".
        tol : float
            The bound on the estimated error in the energy norm, relative to the solution. For GMRES
            it bounds the relative residual.
        max_iterations : int, optional
            The limit on outer iterations. With one, "auto" never falls back to factorising.
        bounds : "auto", bool or (low, high)
            As for `solve`. With `rhs`, the data give no bounds, and none are kept.
        rhs : array of shape (unknowns,), optional
            Takes the place of the whole of `system.rhs`, with the terms of the Dirichlet data.
            The solution still has those data at the Dirichlet nodes.
        preconditioner : matrix, LinearOperator or callable, optional
            Your own approximation of the inverse of `operator`, for flexible CG or GMRES.

        Returns
        -------
        Solution
            The field, its fluxes, and how the solve went.

        Raises
        ------
        ValueError
            If the source, the right-hand side or an option is bad.
        ConvergenceError
            If the solver misses `tol`.

        Examples
        --------
        >>> import rfem_fast as rf
        >>> system = rf.assemble(rf.unit_square(4), rf.Problem(source=1.0), rf.FEM())
        >>> [round(system.solve(source).flux(), 6) for source in (None, 3.0)]
        [-1.0, -3.0]
        """
        options, system, own_rhs = Options(solver, tol, max_iterations), self._discrete, None
        if rhs is not None or preconditioner is not None:
            order, system = self._equations.unknown_order, system.on_shown_equations()
        if preconditioner is not None:
            own = reordering(order, checked_preconditioner(preconditioner, len(order)))
            options = options._replace(preconditioner=own)
        if rhs is not None:
            if source is not None or checked_bounds(bounds, by_default=False) is not False:
                raise ValueError(
                    "rhs stands for all the data, so it takes neither source nor bounds"
                )
            own_rhs, bounds = in_own_order(order, checked_vector("rhs", rhs, len(order))), False
        (system := system.with_source(source, bounds)).own_rhs = own_rhs
        return presented(solve_steady(system, options.checked()))

    def __getstate__(self) -> dict[str, Any]:
        return {"mesh": self.mesh, "problem": self.problem, "method": self._discrete.named_method}

    def __setstate__(self, state: dict[str, Any]) -> None:
        with warnings.catch_warnings():  # They were given when it was first made.
            warnings.simplefilter("ignore")
            self._discrete = _assembled(**state)

    def __repr__(self) -> str:
        return f"<System of {self.method!r} with {self.unknowns:,} unknowns>"

    def __str__(self) -> str:
        if (domain := self._discrete.domain).is_partition:
            return repr(self)
        lines = [f"unknowns  {self.unknowns:,}", *self._discrete.describe()]
        return "\n  ".join([f"System of {self.method!r} on {domain.describe()}", *lines])


def assemble(
    mesh: Mesh, problem: Statement, method: Method | None = None, *, comm: Any = None
) -> System:
    """Build the linear system, to look at its matrices or to solve it for many sources.

    Parameters
    ----------
    mesh : Mesh
        The cells, with their named boundaries and subdomains.
    problem : Problem, Plate, Stokes or Elasticity
        The coefficients and the boundary conditions.
    method : RFEM, FEM or InteriorPenalty, optional
        By default `RFEM(0, 1, robust=True)` on triangles and tetrahedra, and on other cells
        `RFEM(1, 1, robust=True)`, with `basis="tensor"` on boxes. The latter also serves in rough
        media, on flat simplices with no Dirichlet data or a high contrast, with a contact, and in a
        second-order form with any velocity. A plate takes `RFEM(2, 3, robust=True)`, and a flow or
        an elastic body `RFEM(2, 2, robust=True)`.
    comm : mpi4py communicator, optional
        Deals the first rank's mesh out to these ranks. A mesh that was made with one needs none.

    Returns
    -------
    System
        Its solver is set up when it first solves.

    Raises
    ------
    ValueError
        If the data do not fit the mesh or the method, or leave the solution open.

    Examples
    --------
    >>> import rfem_fast as rf
    >>> rf.assemble(rf.unit_square(8), rf.Problem(source=1.0))
    <System of RFEM(0, 1, robust=True) with 256 unknowns>
    """
    return System(distributed(mesh, comm), problem, method)


def solve(
    mesh: Mesh,
    problem: Statement,
    method: Method | None = None,
    *,
    solver: str = "auto",
    tol: float = 1e-8,
    max_iterations: int | None = None,
    comm: Any = None,
    initial: CoefficientLike | Solution | None = None,
    bounds: Bounds = "auto",
) -> Solution:
    """Solve a steady problem on a mesh. Its data may depend on the solution u.

    An answer that may be far off comes with a `UserWarning` that says why, and what to do.

    Parameters
    ----------
    mesh : Mesh
        The cells, with their named boundaries and subdomains.
    problem : Problem, Plate, Stokes, NavierStokes or Elasticity
        The coefficients and the boundary conditions.
    method : RFEM, FEM or InteriorPenalty, optional
        By default `RFEM(0, 1, robust=True)` on triangles and tetrahedra, and on other cells
        `RFEM(1, 1, robust=True)`, with `basis="tensor"` on boxes. The latter also serves in rough
        media, on flat simplices with no Dirichlet data or a high contrast, with a contact, and in a
        second-order form with any velocity. A plate takes `RFEM(2, 3, robust=True)`, and a flow or
        an elastic body `RFEM(2, 2, robust=True)`.
    solver : {"auto", "cg", "gmres", "direct"}
        "auto" takes CG, or GMRES if the system is not symmetric, and factorises a small system on
        which that fails. For a plate it is "direct".
    tol : float
        The bound on the estimated error in the energy norm, relative to the solution. For GMRES it
        bounds the relative residual.
    max_iterations : int, optional
        The limit on outer iterations. With one, "auto" never falls back to factorising.
    comm : mpi4py communicator, optional
        Deals the first rank's mesh out to these ranks. A mesh that was made with one needs none.
    initial : coefficient or Solution, optional
        Where the iteration starts if the data depend on u. By default that is a constant: amid the
        Dirichlet data, or with none the one at which gains and losses balance.
    bounds : "auto", bool or (low, high)
        True keeps `recovered` within the bounds that the data give, and a pair within your own,
        with None for an open side. "auto" is True if no method is named, and otherwise False.

    Returns
    -------
    Solution
        `recovered` is the field, `flux` gives what passes a boundary, and `save` writes a file for
        ParaView.

    Raises
    ------
    ValueError
        If the data do not fit the mesh or the method, or leave the solution open, or contradict
        the bounds.
    ConvergenceError
        If the solver, or the iteration on u, misses `tol`.

    Examples
    --------
    >>> import rfem_fast as rf
    >>> plate = rf.Problem(diffusion=45.0, source=9000.0, dirichlet={"left": 20.0})
    >>> solution = rf.solve(rf.unit_square(32), plate)
    >>> round(float(solution.recovered([1.0, 0.5]))), round(solution.flux("left"))
    (120, -9000)
    """
    options = Options(solver, tol, max_iterations).checked()
    system = discrete_system(distributed(mesh, comm), problem, method, bounds)
    return presented(solve_steady(system, options, as_initial(initial)))

"""The solution that users hold: a thin front for an `Outcome`."""

from __future__ import annotations

import os
from typing import TYPE_CHECKING, Any

from numpy.typing import ArrayLike

from .._errors import NotApplicableError
from .._kernels import Array, lazy
from ..mesh.mesh import Mesh
from ..mesh.regions import Where
from ..methods.method import Method
from ..physics.plate.statement import Plate
from ..physics.problem import Problem
from ..spaces.evaluation import at_points
from ..spaces.function import Function
from ..spaces.vector_field import VectorField
from .outcome import Outcome, SolveInfo
from .plate.outcome import PlateOutcome

if TYPE_CHECKING:
    from matplotlib.axes import Axes

AnyOutcome = Outcome | PlateOutcome


class Solution:
    """The broken solution u_h, its recovery E(u_h), and what follows from them.

    `solve` makes it, and printing it gives a summary. To keep one, use `save`: a pickle is for
    passing it to another process, and may not load in a later release.

    Examples
    --------
    >>> import rfem_fast as rf
    >>> solution = rf.solve(rf.unit_square(16), rf.Problem(source=1.0))
    >>> round(float(solution.recovered([0.5, 0.5])), 3), solution.info.solver
    (0.074, 'cg')
    """

    def __init__(self, outcome: AnyOutcome) -> None:
        self._outcome, (recovered, broken) = outcome, outcome.functions
        self._recovered = self._broken = Function(outcome.mesh, recovered)
        if broken is not recovered:
            self._broken = Function(outcome.mesh, broken)

    @property
    def mesh(self) -> Mesh:
        """The mesh that was solved on."""
        return self._outcome.mesh

    @property
    def problem(self) -> Problem | Plate:
        """The problem, with the source that was solved for."""
        return self._outcome.problem

    @property
    def method(self) -> Method:
        """The method that ran, also if none was named."""
        return self._outcome.method

    @property
    def recovered(self) -> Function:
        """E(u_h), the answer to use. For a plate it is the deflection."""
        return self._recovered

    @property
    def broken(self) -> Function:
        """u_h. For methods with no recovery, this is `recovered`."""
        return self._broken

    @property
    def info(self) -> SolveInfo:
        """How the solve went: the solver, its iterations and its timings."""
        return self._outcome.info

    @property
    def time(self) -> float | None:
        """The time, for a solution from `evolve`."""
        return self._outcome.time

    @lazy
    def flow(self) -> VectorField:
        """A vector field whose fluxes balance the sources of every cell, fit to be a `velocity`.

        It approximates −A∇u, plus wu if there is a velocity. Call it with points of shape (d, ...).
        """
        outcome = diffusion_of(self, "flow")
        outcome.domain.require_whole("solution.flow")
        return VectorField(
            outcome.domain, outcome.flux_field.outflows, outcome.problem.axisymmetric
        )

    def flux_density(self, x: ArrayLike) -> Array:
        """−A∇u at points: for heat, what passes a unit of area, in W/m².

        Parameters
        ----------
        x : array of shape (d, ...)
            Points, with the coordinates along the first axis. On MPI, all ranks give the same ones.

        Returns
        -------
        array of shape (d, ...)
            NaN outside the mesh.

        Examples
        --------
        >>> import rfem_fast as rf
        >>> wall = rf.Problem(diffusion=3.0, dirichlet={"left": 2.0, "right": 0.0})
        >>> round(float(rf.solve(rf.unit_square(4), wall, rf.FEM()).flux_density([0.3, 0.4])[0]), 6)
        6.0
        """
        domain = self._outcome.domain
        return at_points(
            domain, x, domain.dimension, diffusion_of(self, "flux_density").flux_field.density
        )

    def flux_between(self, a: Where, b: Where) -> float:
        """What enters one subdomain from another, by diffusion and with the flow.

        Together with the boundary's fluxes, these balance the sources of each subdomain.

        Parameters
        ----------
        a, b : name, tag or predicate
            The subdomain that it enters, and the one that it comes from.

        Returns
        -------
        float
            In the unit of `flux`; zero if they share no facet.

        Raises
        ------
        ValueError
            If one is unknown or they overlap, and on MPI.

        Examples
        --------
        >>> import rfem_fast as rf
        >>> solution = rf.solve(rf.unit_square(8), rf.Problem(source=4.0, dirichlet={"left": 0.0}))
        >>> round(solution.flux_between(lambda x: x[0] < 0.25, lambda x: x[0] > 0.25), 6)
        3.0
        """
        return diffusion_of(self, "flux_between").flux_between(a, b)

    def flux(self, where: Where | None = None) -> float:
        """∫ A∇u·n over a boundary. Heat that leaves counts negative.

        With no velocity, all fluxes sum to ∫ m ∂u/∂t + cu − f, less the point sources.

        Parameters
        ----------
        where : name, tag or predicate, optional
            A boundary, or a region inside that has Dirichlet data and feeds this in. By default,
            all of both.

        Returns
        -------
        float
            For heat, in W, or in 2D in W for each metre of depth.

        Raises
        ------
        ValueError
            If `where` is unknown, selects nothing, or lies inside with no Dirichlet data.

        Examples
        --------
        >>> import rfem_fast as rf
        >>> solution = rf.solve(rf.unit_square(16), rf.Problem(source=1.0))
        >>> round(solution.flux("left"), 6), round(solution.flux(), 6)
        (-0.25, -1.0)
        """
        return diffusion_of(self, "flux").flux(where)

    def advected(self, where: Where | None = None) -> float:
        """∫ (w·n) u over a boundary. What the flow carries out is positive.

        u is the value that the method transports, or on a Dirichlet part the data. If ∇·w = 0,
        `advected() - flux()` is ∫ f − cu, where u is `broken`.

        Parameters
        ----------
        where : name, tag or predicate, optional
            A boundary; by default all of it.

        Returns
        -------
        float
            In the unit of `flux`; zero if there is no velocity.

        Raises
        ------
        ValueError
            If `where` is unknown, selects nothing, or lies inside the mesh.

        Examples
        --------
        >>> import rfem_fast as rf
        >>> duct = rf.Problem(1e-3, velocity=(2.0, 0.0), dirichlet={"left": 3.0})
        >>> round(rf.solve(rf.unit_square(8), duct).advected("right"), 6)
        6.0
        """
        outcome = diffusion_of(self, "advected")
        return outcome.through(where, outcome.answer.advected)

    def moments(self, x: ArrayLike) -> Array:
        """A plate's bending moments at points: −D ((1 − ν) ∇²w + ν Δw I), in N m for each metre.

        They are positive where the plate sags under a positive load.

        Parameters
        ----------
        x : array of shape (2, ...)
            Points, with the coordinates along the first axis.

        Returns
        -------
        array of shape (2, 2, ...)
            NaN outside the mesh.

        Examples
        --------
        >>> import rfem_fast as rf
        >>> plate = rf.Plate(load=1.0, supported=["left", "right", "bottom", "top"])
        >>> round(float(rf.solve(rf.unit_square(16), plate).moments([0.5, 0.5])[0, 0]), 3)
        0.048
        """
        outcome = self._of_plate("moments")
        values = at_points(outcome.domain, x, 4, outcome.moments)
        return values.reshape(2, 2, *values.shape[1:])

    def reaction(self, where: Any = None) -> float:
        """The force that supports exert on a plate. It has the opposite sign to the load.

        Parameters
        ----------
        where : name, tag, predicate, point or list of them, optional
            As for `Plate(supported=...)`; by default all supports.

        Returns
        -------
        float
            In N. It includes the forces at corners, which the sides that meet there share.

        Raises
        ------
        ValueError
            If `where` is unknown or selects nothing.

        Examples
        --------
        >>> import rfem_fast as rf
        >>> solution = rf.solve(rf.unit_square(4), rf.Plate(load=8.0))
        >>> round(solution.reaction("left"), 6), round(solution.reaction(), 6)
        (-2.0, -8.0)
        """
        return self._of_plate("reaction").reactions.on(where)

    def _of_plate(self, what: str) -> PlateOutcome:
        if not isinstance(self._outcome, PlateOutcome):
            raise NotApplicableError(f"{what} applies to a Plate, not to a Problem")
        return self._outcome

    def _shown(self, quantity: str | None) -> Function:
        if quantity is None:
            return self.recovered
        return Function(self.mesh, self._of_plate("quantity").quantity(quantity))

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the solution, with the mesh and its subdomains.

        If this fails, a file that was there before is left as it was.

        Parameters
        ----------
        path : str or Path
            Its extension is .vtu, which suits ParaView best, or .vtk, .xdmf, .msh, .med or .dat. On
            MPI it is .pvtu or .vtu.

        Raises
        ------
        ValueError
            For another extension.
        OSError
            If the file cannot be written.

        Examples
        --------
        >>> import rfem_fast as rf
        >>> import os, tempfile
        >>> solution = rf.solve(rf.unit_square(16), rf.Problem(source=1.0))
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     solution.save(f"{folder}/u.vtu")
        ...     os.listdir(folder)
        ['u.vtu']
        """
        from ..io.writing.results import save_solution

        save_solution(self._outcome, path)

    def plot(
        self,
        ax: Axes | None = None,
        *,
        plane: tuple[Any, Any] | None = None,
        isolines: int | ArrayLike | None = None,
        outlines: bool = False,
        colorbar: bool | str = True,
        quantity: str | None = None,
        **style: Any,
    ) -> Axes:
        """Draw the recovered solution in colour.

        Parameters
        ----------
        ax : matplotlib.axes.Axes, optional
            Where to draw; by default in a new figure.
        plane : (point, normal), optional
            In 3D, the slice to draw; by default a horizontal one through the middle.
        isolines : int or list of float, optional
            About how many lines of equal value to draw, or their values.
        outlines : bool
            Draws the borders of the subdomains.
        colorbar : bool or str
            Whether to add one, or its label.
        quantity : str, optional
            For a plate, "moment_xx", "moment_yy", "moment_xy" or "reaction" in place of the
            "deflection". Reactions are dots, whose `style` is that of `scatter`.
        style : keyword arguments
            `figsize`, the `aspect` of the axes, such as "auto" for a thin wall, and all that
            Matplotlib's `tripcolor` takes, such as `cmap`, `vmin` and `vmax`.

        Returns
        -------
        matplotlib.axes.Axes
            What was drawn on.

        Examples
        --------
        >>> import rfem_fast as rf
        >>> solution = rf.solve(rf.unit_square(16), rf.Problem(source=1.0))
        >>> solution.plot().get_xlabel()
        'x'
        """
        if quantity == "reaction":
            from ..plots.reactions import plot_forces

            outcome = self._of_plate("quantity")
            held = outcome.reactions.is_held
            forces = outcome.reactions.at_vertices[held]
            return plot_forces(outcome.domain, held, forces, ax, outlines, colorbar, style)
        return self._shown(quantity).plot(
            ax, plane=plane, isolines=isolines, outlines=outlines, colorbar=colorbar, **style
        )

    def plot_profile(
        self,
        start: ArrayLike,
        end: ArrayLike,
        ax: Axes | None = None,
        *,
        samples: int = 1000,
        quantity: str | None = None,
        **style: Any,
    ) -> Axes:
        """Draw the recovered solution along a straight line, with gaps where that leaves the mesh.

        Parameters
        ----------
        start, end : array of shape (d,)
            The ends of the line.
        ax : matplotlib.axes.Axes, optional
            Where to draw; by default in a new figure.
        samples : int
            The number of evenly spaced points.
        quantity : str, optional
            For a plate, one of the moments, as for `plot`.
        style : keyword arguments
            `figsize`, and all that Matplotlib's `plot` takes, such as `label` and `color`.

        Returns
        -------
        matplotlib.axes.Axes
            What was drawn on.

        Examples
        --------
        >>> import rfem_fast as rf
        >>> solution = rf.solve(rf.unit_square(16), rf.Problem(source=1.0))
        >>> solution.plot_profile((0, 0), (1, 1)).get_xlabel()
        'distance from (0, 0) to (1, 1)'
        """
        ax = self._shown(quantity).plot_profile(start, end, ax, samples=samples, **style)
        ax.set_ylabel(quantity or ax.get_ylabel())
        return ax

    def __repr__(self) -> str:
        return f"<Solution of {self.method!r} on {self._outcome.domain.describe()}>"

    def __str__(self) -> str:
        return str(self._outcome)


def outcome_of(solution: Solution) -> AnyOutcome:
    return solution._outcome


def diffusion_of(solution: Solution, what: str) -> Outcome:
    if not isinstance(outcome := outcome_of(solution), Outcome):
        kind = type(solution.problem).__name__
        raise NotApplicableError(f"{what} applies to a Problem, not to a {kind}")
    return outcome

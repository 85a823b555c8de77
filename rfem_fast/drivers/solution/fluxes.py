"""What a solution says of the fluxes."""

from __future__ import annotations

from numpy.typing import ArrayLike

from ..._kernels import Array, lazy
from ...mesh.regions import Where
from ...spaces.evaluation import at_points
from ...spaces.vector_field import VectorField
from .holder import Holder, outcome_with


class Fluxes(Holder):
    @lazy
    def flow(self) -> VectorField:
        """A vector field whose fluxes balance the sources of every cell, fit to be a `velocity`.

        It approximates −A∇u, plus wu if there is a velocity, or for `Stokes` the velocity. Every
        method gives it. Call it with points of shape (d, ...).
        """
        return outcome_with("flow", self).flow()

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
        outcome = outcome_with("flux", self, "flux_density")
        return at_points(outcome.domain, x, outcome.domain.dimension, outcome.flux_field.density)

    def flux_between(self, a: Where, b: Where) -> float:
        """What enters one subdomain from another, by diffusion and with the flow.

        Together with the boundary's fluxes, these balance the sources of each subdomain.

        Parameters
        ----------
        a, b : name, tag or predicate
            The subdomain that it enters, and the one that it comes from. The two boundaries of a
            `contact` serve too.

        Returns
        -------
        float
            In the unit of `flux`; zero if they have neither a facet nor a contact in common.

        Raises
        ------
        ValueError
            If one is unknown or they overlap.

        Examples
        --------
        >>> import rfem_fast as rf
        >>> solution = rf.solve(rf.unit_square(8), rf.Problem(source=4.0, dirichlet={"left": 0.0}))
        >>> round(solution.flux_between(lambda x: x[0] < 0.25, lambda x: x[0] > 0.25), 6)
        3.0
        """
        return outcome_with("flux_between", self).flux_between(a, b)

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
        return outcome_with("flux", self).flux(where)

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
        outcome = outcome_with("flux", self, "advected")
        return outcome.through(where, outcome.answer.advected)

"""What a solution says of moments, stresses and forces."""

from __future__ import annotations

from typing import Any

from numpy.typing import ArrayLike

from ..._kernels import Array, lazy
from ...spaces.evaluation import at_points
from ...spaces.function import Function
from .holder import Holder, outcome_of, outcome_with


class Mechanics(Holder):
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
        outcome = outcome_with("moments", self)
        values = at_points(outcome.domain, x, 4, outcome.moments)
        return values.reshape(2, 2, *values.shape[1:])

    def reaction(self, where: Any = None) -> Any:
        """The total force that supports or a boundary exert on the body.

        Parameters
        ----------
        where : name, tag or predicate, optional
            By default, all that holds the body. On a loaded or bonded boundary those forces
            count too. A plate also takes a point or a list, as for `supported`.

        Returns
        -------
        array of shape (d,), or for a plate a float
            In N, or in 2D in N for each metre of depth. Supports oppose the load, so a fluid's drag
            on a wall is the negative of this.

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
        return outcome_with("reactions", self, "reaction").reactions.on(where)

    @lazy
    def pressure(self) -> Function | None:
        """p of a flow, or −λ ∇·u of an elastic body. Other problems have `None`."""
        pressure = getattr(outcome := outcome_of(self), "pressure", None)
        return pressure and Function(outcome.mesh, pressure)

    def stress(self, x: ArrayLike) -> Array:
        """σ = 2μ ε(u) − pI at points, in Pa. Tension counts positive.

        Parameters
        ----------
        x : array of shape (d, ...)
            Points, with the coordinates along the first axis.

        Returns
        -------
        array of shape (d, d, ...)
            NaN outside the mesh. An axisymmetric body's is (3, 3, ...), with the hoop stress last.

        Examples
        --------
        >>> import rfem_fast as rf
        >>> sheared = rf.Stokes(3.0, velocity=(lambda x: x[1], 0.0))
        >>> round(float(rf.solve(rf.unit_square(2), sheared).stress([0.3, 0.4])[0, 1]), 6)
        3.0
        """
        outcome = outcome_with("stress", self)
        size = 3 if outcome.functions[0].on_ring else outcome.domain.dimension
        return outcome.stress_at(x)[:size, :size]

    def von_mises(self, x: ArrayLike) -> Array:
        """The von Mises stress at points, in Pa. In plane strain it counts the stress in depth.

        Parameters
        ----------
        x : array of shape (d, ...)
            Points, with the coordinates along the first axis.

        Returns
        -------
        array of shape (...)
            NaN outside the mesh.

        Examples
        --------
        >>> import rfem_fast as rf
        >>> sheared = rf.Stokes(3**0.5, velocity=(lambda x: x[1], 0.0))
        >>> round(float(rf.solve(rf.unit_square(2), sheared).von_mises([0.3, 0.4])), 6)
        3.0
        """
        return outcome_with("stress", self, "von_mises").von_mises_at(x)

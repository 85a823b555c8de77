"""The finite element function that users hold: a thin front for a `NodalFunction`."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import TYPE_CHECKING, Any

from numpy.typing import ArrayLike

from .._kernels import Array, read_only
from ..mesh.mesh import Mesh
from ..mesh.regions import Where
from .arithmetic import Linear, constant_term, summed
from .nodal import NodalFunction
from .space import BrokenSpace
from .vectors.function import VectorFunction

if TYPE_CHECKING:
    from matplotlib.axes import Axes


class Function(Linear):
    """A piecewise polynomial on a mesh, as found in `solution.recovered` and `solution.broken`.

    A velocity or a displacement is a vector: its results have the components along their first
    axis, and its `values` have a column for each. `function[i]` is one component, and `plot`
    shows the length.

    It can be a coefficient of another problem. On its own mesh that needs no search for points.
    Functions of one mesh can be added and subtracted, shifted by a constant, and multiplied or
    divided by a number.

    Examples
    --------
    >>> import rfem_fast as rf
    >>> solution = rf.solve(rf.unit_square(16), rf.Problem(source=1.0))
    >>> warm = rf.solve(solution.mesh, rf.Problem(source=solution.recovered))
    >>> round(warm.recovered.integral(), 4)
    0.0017
    >>> round((2 * solution.recovered - warm.recovered + 1).integral(), 3)
    1.068
    """

    def __init__(self, mesh: Mesh, nodal: NodalFunction) -> None:
        self._mesh, self._nodal = mesh, nodal

    @property
    def mesh(self) -> Mesh:
        """The mesh that it lives on."""
        return self._mesh

    @property
    def degree(self) -> int:
        """The polynomial degree on each cell."""
        return self._nodal.degree

    @property
    def values(self) -> Array:
        """The value at each of `nodes`."""
        return read_only(self._nodal.listed_values)

    @property
    def nodes(self) -> Array:
        """Coordinates, of shape (len(values), d). On MPI they are this rank's nodes.

        A conforming function lists the vertices first, in the order of `mesh.points`. A broken
        one lists its nodes cell by cell, in the order of `mesh.cells`.
        """
        return read_only(self._nodal.listed_nodes)

    def __call__(self, x: ArrayLike) -> Array:
        """The values at points.

        Parameters
        ----------
        x : array of shape (d, ...)
            Points, with the coordinates along the first axis. On MPI, all ranks give the same ones.

        Returns
        -------
        array of shape (...)
            NaN outside the mesh.

        Raises
        ------
        ValueError
            If x has another shape.

        Examples
        --------
        >>> import rfem_fast as rf
        >>> problem = rf.Problem(dirichlet=lambda x: 2 * x[0])
        >>> u = rf.solve(rf.unit_square(2), problem, rf.FEM()).recovered
        >>> u([[0.25, 3.0], [0.5, 0.5]]).round(6).tolist()
        [0.5, nan]
        """
        return self._nodal.at_points(x, gradient=False)[0]

    def _times(self, factor: float) -> Function:
        return Function(
            self._mesh, self._nodal.with_coefficients(factor * self._nodal.coefficients)
        )

    def _plus(self, other: Any) -> Function:
        nodal = self._nodal
        if isinstance(other, Function):
            return Function(self._mesh, summed(nodal, other._nodal))
        if (term := constant_term(other, nodal.values.shape[1:])) is None:
            return NotImplemented
        return Function(
            self._mesh, nodal.with_coefficients(nodal.coefficients + term * nodal.constant())
        )

    def __getitem__(self, axis: int) -> Function:
        if not isinstance(self._nodal, VectorFunction):
            raise TypeError("only a vector Function has components")
        return Function(self._mesh, self._nodal.parts[axis])

    def gradient(self, x: ArrayLike) -> Array:
        """The gradients at points.

        Parameters
        ----------
        x : array of shape (d, ...)
            Points, with the coordinates along the first axis. On MPI, all ranks give the same ones.

        Returns
        -------
        array of shape (d, ...)
            NaN outside the mesh.

        Raises
        ------
        ValueError
            If x has another shape.

        Examples
        --------
        >>> import rfem_fast as rf
        >>> problem = rf.Problem(dirichlet=lambda x: 2 * x[0])
        >>> u = rf.solve(rf.unit_square(2), problem, rf.FEM()).recovered
        >>> float(u.gradient([0.3, 0.4])[0].round(6))
        2.0
        """
        return self._nodal.at_points(x, gradient=True)

    def integral(self, subdomain: Where | None = None, boundary: Where | None = None) -> float:
        """The integral over the mesh, a subdomain or a boundary.

        For an axisymmetric problem it is that over the whole ring.

        Parameters
        ----------
        subdomain : name, tag or predicate, optional
            The cells to take.
        boundary : name, tag or predicate, optional
            The facets to take in their place. A name or tag may be that of an interface.

        Returns
        -------
        float
            In the function's unit times that of length, area or volume.

        Examples
        --------
        >>> import rfem_fast as rf
        >>> problem = rf.Problem(dirichlet=lambda x: 2 * x[0])
        >>> u = rf.solve(rf.unit_square(2), problem, rf.FEM()).recovered
        >>> round(u.integral(), 6)
        1.0
        """
        return self._nodal.integral(subdomain, boundary)

    def mean(self, subdomain: Where | None = None, boundary: Where | None = None) -> float:
        """The integral over a region, divided by its size.

        Parameters
        ----------
        subdomain, boundary : name, tag or predicate, optional
            As for `integral`.

        Returns
        -------
        float
            In the function's unit.

        Examples
        --------
        >>> import rfem_fast as rf
        >>> problem = rf.Problem(dirichlet=lambda x: x[0])
        >>> u = rf.solve(rf.unit_square(2), problem, rf.FEM()).recovered
        >>> round(u.mean(lambda x: x[0] > 0.5), 6), round(u.mean(boundary="top"), 6)
        (0.75, 0.5)
        """
        return self._nodal.mean(subdomain, boundary)

    def min(self, subdomain: Where | None = None, boundary: Where | None = None) -> float:
        """The least value at the nodes of a region.

        Parameters
        ----------
        subdomain, boundary : name, tag or predicate, optional
            As for `integral`.

        Returns
        -------
        float
            Above degree 1, the function may dip a little lower between its nodes.

        Examples
        --------
        >>> import rfem_fast as rf
        >>> problem = rf.Problem(dirichlet=lambda x: x[0])
        >>> u = rf.solve(rf.unit_square(2), problem, rf.FEM()).recovered
        >>> u.min(), u.min(boundary="right")
        (0.0, 1.0)
        """
        return self._nodal.span(subdomain, boundary)[0]

    def max(self, subdomain: Where | None = None, boundary: Where | None = None) -> float:
        """The greatest value at the nodes of a region.

        Parameters
        ----------
        subdomain, boundary : name, tag or predicate, optional
            As for `integral`.

        Returns
        -------
        float
            Above degree 1, the function may peak a little higher between its nodes.

        Examples
        --------
        >>> import rfem_fast as rf
        >>> problem = rf.Problem(dirichlet=lambda x: x[0])
        >>> u = rf.solve(rf.unit_square(2), problem, rf.FEM()).recovered
        >>> u.max(), u.max(boundary="left")
        (1.0, 0.0)
        """
        return self._nodal.span(subdomain, boundary)[1]

    def l2_error(self, u: Callable[[Array], Any] | float) -> float:
        """The L² norm of the difference from another function.

        Parameters
        ----------
        u : callable or float
            It gets x of shape (d, n), and returns n values.

        Returns
        -------
        float
            The absolute error.

        Examples
        --------
        >>> import rfem_fast as rf
        >>> problem = rf.Problem(dirichlet=lambda x: 2 * x[0])
        >>> u = rf.solve(rf.unit_square(2), problem, rf.FEM()).recovered
        >>> round(u.l2_error(lambda x: 2 * x[0] + 0.5), 6)
        0.5
        """
        return math.sqrt(self._nodal.squared_error(u, gradient=False))

    def h1_error(self, grad_u: Callable[[Array], Any] | ArrayLike) -> float:
        """The L² norm of the difference between the cell-wise gradient and another.

        Parameters
        ----------
        grad_u : callable or array of shape (d,)
            It gets x of shape (d, n), and returns that shape.

        Returns
        -------
        float
            The absolute error, in the broken seminorm.

        Examples
        --------
        >>> import rfem_fast as rf
        >>> problem = rf.Problem(dirichlet=lambda x: 2 * x[0])
        >>> u = rf.solve(rf.unit_square(2), problem, rf.FEM()).recovered
        >>> round(u.h1_error([2.0, 1.0]), 6)
        1.0
        """
        return math.sqrt(self._nodal.squared_error(grad_u, gradient=True))

    def plot(
        self,
        ax: Axes | None = None,
        *,
        plane: tuple[Any, Any] | None = None,
        isolines: int | ArrayLike | None = None,
        outlines: bool = False,
        colorbar: bool | str = True,
        **style: Any,
    ) -> Axes:
        """Draw the function in colour.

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
        >>> solution.broken.plot().get_xlabel()
        'x'
        """
        from ..plots.functions import plot_function

        self._nodal.domain.require_whole("plotting")
        return plot_function(self._nodal, ax, plane, isolines, outlines, colorbar, style)

    def plot_profile(
        self,
        start: ArrayLike,
        end: ArrayLike,
        ax: Axes | None = None,
        *,
        samples: int = 1000,
        **style: Any,
    ) -> Axes:
        """Draw the function along a straight line, with gaps where that leaves the mesh.

        Parameters
        ----------
        start, end : array of shape (d,)
            The ends of the line.
        ax : matplotlib.axes.Axes, optional
            Where to draw; by default in a new figure.
        samples : int
            The number of evenly spaced points.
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
        >>> solution.broken.plot_profile((0, 0), (1, 1)).get_xlabel()
        'distance from (0, 0) to (1, 1)'
        """
        from ..plots.functions import plot_profile

        self._nodal.domain.require_whole("plotting")
        return plot_profile(self._nodal, (start, end), ax, samples, style)

    def __repr__(self) -> str:
        kind, values = "broken " * isinstance(self._nodal.space, BrokenSpace), self.values
        span = f" from {values.min():.6g} to {values.max():.6g}" if len(values) else ""
        return f"<{kind}Function of degree {self.degree} with {len(values):,} values{span}>"


def nodal_of(function: Function) -> NodalFunction:
    return function._nodal

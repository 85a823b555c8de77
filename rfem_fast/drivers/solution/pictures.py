"""A solution's pictures."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

from numpy.typing import ArrayLike

from ...spaces.function import Function
from .holder import Holder, outcome_of, outcome_with

if TYPE_CHECKING:
    from matplotlib.axes import Axes

# The quantities that are more than a function in colour.
_DRAWINGS = ("reaction", "streamlines", "deformed")


class Pictures(Holder):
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
            "deflection". Reactions are dots, whose `style` is that of `scatter`. For a flow or an
            elastic body, "magnitude", "x", "y", "z", "pressure", "von_mises", "stress_xy" and its
            kin, "streamlines" with a `density`, or "deformed" with a `scale`.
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
        outcome_of(self).domain.require_whole("plotting")
        if quantity is None or quantity not in _DRAWINGS:
            options: dict[str, Any] = {"plane": plane, "isolines": isolines, "outlines": outlines}
            return self._shown(quantity).plot(ax, colorbar=colorbar, **options, **style)
        from ...plots.quantities import plot_quantity

        part = "moments" if quantity == "reaction" else "stress"
        outcome = outcome_with(part, self, f"quantity={quantity!r}")
        return plot_quantity(outcome, quantity, ax, (plane, isolines, outlines, colorbar), style)

    def _shown(self, quantity: str | None) -> Function:
        outcome = outcome_of(self)
        if quantity is None:
            return Function(outcome.mesh, outcome.functions[0])
        return Function(outcome.mesh, outcome_with("quantity", self).quantity(quantity))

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
            One of those that `plot` shows in colour.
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

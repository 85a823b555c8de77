"""The pictures of a solution that are more than one function in colour."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

from .functions import plot_function
from .reactions import plot_forces
from .vectors import Deformation, draw_streamlines

if TYPE_CHECKING:
    from matplotlib.axes import Axes


def plot_quantity(
    outcome: Any,
    quantity: str,
    ax: Axes | None,
    options: tuple[Any, Any, bool, bool | str],
    style: dict[str, Any],
) -> Axes:
    """`options` are the plane, the isolines, the outlines and the colour bar."""
    if quantity == "reaction":
        constrained = outcome.reactions.is_constrained
        forces = outcome.reactions.at_vertices[constrained]
        return plot_forces(outcome.domain, constrained, forces, ax, *options[2:], style)
    field, plane = outcome.functions[0], options[0]
    if quantity == "streamlines":
        density = style.pop("density", 1.5)
        draw_streamlines(ax := plot_function(field, ax, *options, style), field, plane, density)
        return ax
    deformation = Deformation(field, style.pop("scale", None))
    ax = plot_function(outcome.quantity("von_mises"), ax, *options, style, deformation)
    deformation.annotate(ax, plane)
    return ax

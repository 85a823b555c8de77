"""The forces at a plate's supported vertices, as dots over its outline."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np

from .._kernels import Array
from ..mesh.domain import Domain
from .functions import add_colour_bar, material_walls
from .meshes import broken_line, outlines
from .picture import picture_of, prepared_axes

if TYPE_CHECKING:
    from matplotlib.axes import Axes


def plot_forces(
    domain: Domain,
    vertices: Array,
    forces: Array,
    ax: Axes | None,
    with_outlines: bool,
    colorbar: bool | str,
    style: dict[str, Any],
) -> Axes:
    topology = domain.topology
    picture = picture_of(topology, None).smoothed()
    ax, style = prepared_axes(ax, picture, style)
    walls = material_walls(domain) if with_outlines else topology.partners < 0
    ax.plot(*broken_line(outlines(picture, walls)), color="0.6", linewidth=1, zorder=0)
    largest = np.abs(forces).max() or 1.0
    usual: dict[str, Any] = {"cmap": "coolwarm", "vmin": -largest, "vmax": largest}
    sizes = {"s": 6 + 150 * np.abs(forces) / largest, "edgecolors": "k", "linewidths": 0.3}
    x, y = topology.points[vertices].T
    dots = ax.scatter(x, y, c=forces, **usual | sizes | style)
    if colorbar:
        add_colour_bar(ax, dots, topology.points, colorbar if isinstance(colorbar, str) else None)
    return ax

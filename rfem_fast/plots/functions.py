"""A function in colour, with isolines and the outlines of materials, or along a line."""

from __future__ import annotations

from collections.abc import Callable
from numbers import Integral
from typing import TYPE_CHECKING, Any, cast

import numpy as np
from numpy.typing import ArrayLike

from .._errors import describe_point, real_array, require_integer
from .._kernels import Array
from ..mesh.domain import Domain
from ..mesh.regions import preferred_labels
from ..spaces.nodal import NodalFunction
from .meshes import broken_line, outlines
from .picture import Picture, new_axes, picture_of, prepared_axes

if TYPE_CHECKING:
    from matplotlib.axes import Axes

# More triangles than this draw slowly, and show nothing more.
_MOST_TRIANGLES = 400_000
# A picture this many times as wide as high has its colour bar underneath.
_WIDE = 2.5


def _finely(picture: Picture, degree: int) -> Picture:
    """Colours are blended between corners, so even linear pieces need to be small."""
    times = int(np.sqrt(_MOST_TRIANGLES / len(picture.cells)))
    wanted = max(2 * degree - 1, int(np.sqrt(10_000 / len(picture.cells))) if degree else 1)
    return picture.subdivided(max(min(times, wanted), 1))


def _levels(isolines: Any, values: Array) -> Array:
    from matplotlib.ticker import MaxNLocator

    if isinstance(isolines, bool | Integral):
        count = 10 if isolines is True else require_integer("isolines", isolines, 1)
        return np.asarray(MaxNLocator(count + 1).tick_values(values.min(), values.max()))
    levels = real_array("isolines", isolines)
    if levels.ndim != 1 or not np.isfinite(levels).all():
        raise ValueError(f"isolines must be a count or a list of finite levels, not {isolines!r}")
    return np.unique(levels)


def material_walls(domain: Domain) -> Array:
    """A mask of the half-facets on the boundary, or between cells of different subdomains."""
    topology = domain.topology
    is_wall = topology.partners < 0
    for label in preferred_labels(domain.subdomains):
        inside = np.zeros(len(topology.cells), dtype=bool)
        inside[topology.internal_cells[domain.subdomains[label]]] = True
        is_wall |= inside.repeat(topology.sides) != inside[topology.partners // topology.sides]
    return is_wall


def add_colour_bar(ax: Axes, colours: Any, flat: Array, label: str | None) -> None:
    """Along the picture's longer side, and as long as that."""
    from matplotlib.transforms import ScaledTranslation, blended_transform_factory

    width, height = np.ptp(flat.reshape(-1, 2), axis=0)
    shape = 1.0 if ax.get_aspect() == "auto" else float(ax.get_aspect()) * height / width
    if shape * _WIDE < 1:
        inches = ax.figure.dpi_scale_trans + ScaledTranslation(0, 0, cast(Any, ax.transAxes))
        below = blended_transform_factory(ax.transAxes, inches)
        bar = ax.inset_axes((0, -0.75, 1, 0.18), transform=below)
        placing: dict[str, Any] = {"cax": bar, "orientation": "horizontal"}
        ax.locator_params(axis="y", nbins=max(int(12 * shape), 1))
    else:
        placing = {"shrink": min(max(1.15 * shape, 0.5), 1.0)}
        if shape > _WIDE:
            ax.locator_params(axis="x", nbins=max(int(5 / shape), 1))
            ax.tick_params(axis="x", labelrotation=90)
    ax.figure.colorbar(colours, ax=ax, label=label, **placing)


def plot_function(
    function: NodalFunction,
    ax: Axes | None,
    plane: tuple[Any, Any] | None,
    isolines: Any,
    with_outlines: bool,
    colorbar: bool | str,
    style: dict[str, Any],
    deform: Callable[[Picture], Picture] | None = None,
) -> Axes:
    from matplotlib.tri import Triangulation

    cells = picture_of(function.domain.topology, plane)
    cells = cells if deform is None else deform(cells)
    picture = _finely(cells, max(function.degree, cells.topology.degree))
    local = picture.local.reshape(-1, picture.local.shape[-1])
    values, flat = function.in_cells(picture.cells.repeat(3), local)[:, 0], picture.flat()
    levels = np.empty(0) if isolines is None or isolines is False else _levels(isolines, values)
    ax, style = prepared_axes(ax, picture, style)
    x, y = flat.reshape(-1, 2).T
    triangles = Triangulation(x, y, np.arange(len(values)).reshape(-1, 3))
    style = {"shading": "gouraud", "rasterized": True, **style}
    colours = ax.tripcolor(triangles, values, **style)
    if len(levels := levels[(levels > values.min()) & (levels < values.max())]):
        ax.tricontour(triangles, values, levels, colors="k", linewidths=0.6, linestyles="solid")
    if with_outlines:
        segments = outlines(cells.smoothed(), material_walls(function.domain))
        ax.plot(*broken_line(segments), color="w", linewidth=1.2, solid_capstyle="round")
    ax.margins(0)
    if colorbar:
        add_colour_bar(ax, colours, flat, colorbar if isinstance(colorbar, str) else None)
    return ax


def plot_profile(
    function: NodalFunction,
    ends: tuple[ArrayLike, ArrayLike],
    ax: Axes | None,
    samples: int,
    style: dict[str, Any],
) -> Axes:
    dimension = function.domain.dimension
    start, end = (real_array("an end of the line", point) for point in ends)
    if not (start.shape == end.shape == (dimension,) and 0 < np.abs(end - start).max() < np.inf):
        raise ValueError(f"a profile needs two different points with {dimension} coordinates each")
    shares = np.linspace(0, 1, require_integer("samples", samples, 2))
    values = function.at_points(
        np.outer(start, 1 - shares) + np.outer(end, shares), gradient=False
    )[0]
    line = f"from {describe_point(start)} to {describe_point(end)}"
    if np.isnan(values).all():
        raise ValueError(f"the line {line} misses the mesh")
    ax = ax or new_axes(style.pop("figsize", None))
    ax.plot(shares * np.linalg.norm(end - start), values.T, **style)
    ax.set(xlabel=f"distance {line}", ylabel="u")
    return ax

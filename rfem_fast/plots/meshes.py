"""The cells, subdomains and boundaries of a mesh."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any, cast

import numpy as np

from .._kernels import Array
from ..mesh.domain import Domain
from ..mesh.regions import Label, preferred_labels
from .picture import Picture, picture_of, prepared_axes

if TYPE_CHECKING:
    from matplotlib.axes import Axes

# A longer legend would outgrow the picture.
_MOST_LEGEND_ENTRIES = 10


def _shown(regions: dict[Label, Array]) -> list[tuple[str, Array]]:
    """The largest come first, so that none is covered."""
    labels = sorted(preferred_labels(regions), key=lambda label: -len(regions[label]))
    return [
        (str(label) if str(label).isprintable() else repr(label), regions[label])
        for label in labels
    ]


def outlines(picture: Picture, is_wall: Array) -> Array:
    """The sides of the picture's triangles that lie on the half-facets of a mask."""
    ends = [[0, 1], [1, 2], [2, 0]]
    walls = (np.abs(picture.topology.cell_type.heights(picture.local)) < 1e-12)[:, ends].all(axis=2)
    drawn = is_wall.reshape(-1, picture.topology.sides)[picture.cells]
    return picture.flat()[:, ends][(walls & drawn[:, None]).any(axis=2)]


def broken_line(segments: Array) -> Array:
    """Segments (n, 2, 2) as the x and y of one line with gaps, which draws quickly."""
    return np.pad(segments, ((0, 0), (0, 1), (0, 0)), constant_values=np.nan).reshape(-1, 2).T


def plot_mesh(
    domain: Domain, ax: Axes | None, plane: tuple[Any, Any] | None, style: dict[str, Any]
) -> Axes:
    from matplotlib import cbook, colormaps
    from matplotlib.collections import PolyCollection
    from matplotlib.lines import Line2D

    topology = domain.topology
    picture = picture_of(topology, plane).smoothed()
    flat, (ax, style) = picture.flat(), prepared_axes(ax, picture, style)
    entries: list[tuple[Any, str]] = []
    for index, (name, cells) in enumerate(_shown(domain.subdomains)):
        inside = np.isin(picture.cells, topology.internal_cells[cells])
        patch = PolyCollection(
            cast(Any, flat[inside]), color=colormaps["Set3"](index % 12), linewidth=0.3
        )
        entries.append((ax.add_collection(patch), name))
    width = float(np.clip(25 / np.sqrt(len(picture.cells)), 0.1, 0.7))
    style = {"color": "0.25", "linewidth": width, **cbook.normalize_kwargs(style, Line2D)}
    ax.plot(*broken_line(outlines(picture, domain.is_wall())), **style)
    if domain.dimension == 2:
        for index, (name, facets) in enumerate(_shown(domain.boundaries)):
            is_named = np.zeros(len(topology.partners), dtype=bool)
            is_named[domain.half_facets_of(facets)] = True
            segments = broken_line(outlines(picture, is_named))
            entries.append((ax.plot(*segments, color=f"C{index}", linewidth=2)[0], name))
        for index, (name, points) in enumerate(_shown(domain.point_sets), len(entries)):
            entries.append((ax.plot(*domain.points[points].T, "o", color=f"C{index}")[0], name))
    if entries:
        handles = [handle for handle, _ in entries[:_MOST_LEGEND_ENTRIES]]
        legend = ax.legend(handles, ["?"] * len(handles), loc="upper left", bbox_to_anchor=(1, 1))
        # Matplotlib would read a name with $ as mathematics, and hide one that starts with _.
        for text, (_, name) in zip(legend.get_texts(), entries, strict=False):
            text.set(text=name, parse_math=False, usetex=False)
    return ax

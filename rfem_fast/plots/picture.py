"""The triangles that a picture is made of: the cells, or in three dimensions a plane slice."""

from __future__ import annotations

from collections.abc import Callable
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from .._errors import describe_point, real_array
from .._kernels import Array
from ..mesh.cell_types import TRIANGLE
from ..mesh.topology import Topology
from ..spaces.lattice import lattice_cells

if TYPE_CHECKING:
    from matplotlib.axes import Axes

# With a tetrahedron's corners sorted by height and 1, 2 or 3 of them below the plane, the edges
# that hold the corners of the cut's triangles.
_CUTS = {
    1: [[(0, 1), (0, 2), (0, 3)]],
    2: [[(0, 2), (0, 3), (1, 3)], [(0, 2), (1, 3), (1, 2)]],
    3: [[(0, 3), (1, 3), (2, 3)]],
}


class Picture(NamedTuple):
    """Triangles, each given by a cell and three reference points, and how to draw them."""

    topology: Topology
    cells: Array
    local: Array
    axes: Array
    labels: tuple[str, str]
    title: str
    # From cells and reference points to how far those are moved.
    shift: Callable[[Array, Array], Array] | None = None

    def flat(self) -> Array:
        """Coordinates on the page: shape (n, 3, 2)."""
        topology = self.topology
        shapes = topology.cell_type.shape_functions(self.local)[0]
        x = shapes @ topology.points[topology.cells[self.cells]]
        if topology.curves is not None:
            is_curved = (rows := topology.curve_rows[self.cells]) >= 0
            x[is_curved] = topology.curves.at(rows[is_curved], self.local[is_curved])
        if self.shift is not None:
            x += self.shift(self.cells.repeat(3), self.local.reshape(-1, x.shape[2])).reshape(
                x.shape
            )
        return x @ self.axes.T

    def smoothed(self) -> Picture:
        """Fine enough to show curved sides, unless they are too small to see."""
        times = min(2 * self.topology.degree, int(np.sqrt(100_000 / len(self.cells))))
        return self.subdivided(times) if self.topology.curves and times > 1 else self

    def subdivided(self, times: int) -> Picture:
        weights = TRIANGLE.shape_functions(lattice_cells(TRIANGLE, times))[0]
        local = (weights @ self.local[:, None]).reshape(-1, *self.local.shape[1:])
        return self._replace(cells=self.cells.repeat(len(weights)), local=local)


def _checked_plane(topology: Topology, plane: tuple[Any, Any] | None) -> tuple[Array, Array]:
    if plane is None:
        centre = (topology.points.min(axis=0) + topology.points.max(axis=0)) / 2
        if len(topology.locate(centre[None])[1]) == 0:  # The middle may be a gap between bodies.
            centres = topology.points[topology.cells].mean(axis=1)
            centre = centres[np.abs(centres[:, 2] - centre[2]).argmin()]
        return centre, np.array([0.0, 0.0, 1.0])
    values = real_array("plane", plane)
    if values.shape != (2, 3) or not np.isfinite(values).all() or not values[1].any():
        raise ValueError(f"plane must be a point and a non-zero normal in 3D, not {plane!r}")
    return values[0], values[1] / np.linalg.norm(values[1])


def _slice(topology: Topology, plane: tuple[Any, Any] | None) -> Picture:
    point, normal = _checked_plane(topology, plane)
    heights = (topology.points - point) @ normal
    # A plane that holds facets is nudged into the body, so that it cuts cells.
    heights -= 1e-9 * np.ptp(heights) * (1 if heights.max() > -heights.min() else -1)
    corners = heights[topology.cells]
    cut = np.flatnonzero((corners.min(axis=1) < 0) & (corners.max(axis=1) >= 0))
    if len(cut) == 0:
        raise ValueError(f"the plane through {describe_point(point)} misses the mesh")
    pieces = lattice_cells(topology.cell_type, 1, simplices=True)
    shapes = topology.cell_type.shape_functions(pieces)[0]
    levels = np.einsum("pck,nk->npc", shapes, corners[cut]).reshape(-1, 4)
    order = levels.argsort(axis=1)
    levels = np.take_along_axis(levels, order, axis=1)
    local = np.take_along_axis(np.tile(pieces, (len(cut), 1, 1)), order[..., None], axis=1)
    cells, triangles = [], []
    for below, edges in _CUTS.items():
        chosen = np.flatnonzero((levels < 0).sum(axis=1) == below)[:, None, None]
        low, high = np.moveaxis(np.array(edges), -1, 0)
        share = (levels[chosen, low] / (levels[chosen, low] - levels[chosen, high]))[..., None]
        triangles.append(
            ((1 - share) * local[chosen, low] + share * local[chosen, high]).reshape(-1, 3, 3)
        )
        cells.append(cut[chosen.ravel() // len(pieces)].repeat(len(edges)))

    across = int(np.abs(normal).argmax())
    first, second = (axis for axis in range(3) if axis != across)
    axes = np.linalg.qr(np.column_stack([normal, np.eye(3)[:, [first, second]]]))[0].T[1:]
    axes *= np.sign(axes[[0, 1], [first, second]])[:, None]
    if np.abs(normal[across]) > 1 - 1e-12:
        labels, title = ("xyz"[first], "xyz"[second]), f"{'xyz'[across]} = {point[across]:.4g}"
    else:
        labels = (
            f"along {describe_point(axes[0].round(3))}",
            f"along {describe_point(axes[1].round(3))}",
        )
        title = f"slice through {describe_point(point)}"
    return Picture(topology, np.concatenate(cells), np.concatenate(triangles), axes, labels, title)


def picture_of(topology: Topology, plane: tuple[Any, Any] | None) -> Picture:
    if topology.dimension == 3:
        return _slice(topology, plane)
    if plane is not None:
        raise ValueError("plane applies only to three-dimensional meshes")
    pieces = lattice_cells(topology.cell_type, 1, simplices=True)
    cells = np.arange(len(topology.cells)).repeat(len(pieces))
    local = np.tile(pieces, (len(topology.cells), 1, 1))
    return Picture(topology, cells, local, np.eye(2), ("x", "y"), "")


def new_axes(figsize: tuple[float, float] | None) -> Axes:
    from matplotlib import pyplot

    return pyplot.subplots(layout="constrained", figsize=figsize)[1]


def prepared_axes(
    ax: Axes | None, picture: Picture, style: dict[str, Any]
) -> tuple[Axes, dict[str, Any]]:
    """Labelled axes, and what is left of the style for the drawing itself."""
    style = dict(style)
    aspect, figsize = style.pop("aspect", "equal"), style.pop("figsize", None)
    if ax is not None and figsize is not None:
        raise ValueError("figsize applies only to a new figure, so give no ax with it")
    if ax is None:
        width, height = np.ptp(picture.flat().reshape(-1, 2), axis=0)
        if figsize is None and aspect == "equal" and width > 2.5 * height:
            figsize = (8.0, 1.7 + 7 * height / width)  # A wide part leaves no empty page.
        elif figsize is None and aspect == "equal" and height > 2.5 * width:
            figsize = (2.6 + 5 * width / height, 6.0)
        ax = new_axes(figsize)
    ax.set(aspect=aspect, xlabel=picture.labels[0], ylabel=picture.labels[1])
    if picture.title:
        ax.set_title(picture.title)
    return ax, style

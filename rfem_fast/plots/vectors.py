"""Pictures of a vector field: its streamlines, and the body that it deforms."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np

from .._errors import require_number
from ..spaces.vectors.function import VectorFunction
from .meshes import broken_line, outlines
from .picture import Picture, picture_of

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_SAMPLES = 300
# By default the greatest displacement is drawn as this share of the body's size.
_VISIBLE = 0.1


def draw_streamlines(ax: Axes, field: VectorFunction, plane: Any, density: float) -> None:
    """In 3D, those of the part of the field that lies in the slice."""
    picture = picture_of(field.domain.topology, plane)
    flat, limits = picture.smoothed().flat().reshape(-1, 2), ax.axis()
    x, y = np.linspace(flat.min(axis=0), flat.max(axis=0), _SAMPLES).T
    on_slice = picture._replace(axes=np.eye(len(field.parts))).flat()[0, 0]
    origin = on_slice - picture.axes.T @ picture.axes @ on_slice
    places = origin + np.stack(np.meshgrid(x, y), axis=-1) @ picture.axes
    vectors = field.at_points(np.moveaxis(places, -1, 0), gradient=False)[0]
    u, v = np.ma.masked_invalid(np.tensordot(picture.axes, vectors, 1))
    ax.streamplot(x, y, u, v, density=density, color="w", linewidth=0.7, arrowsize=0.7)
    ax.axis(limits)


class Deformation:
    """Moves the triangles of a picture by `scale` times a displacement."""

    def __init__(self, field: VectorFunction, scale: float | None) -> None:
        size, largest = (
            np.ptp(field.domain.topology.points, axis=0).max(),
            np.abs(field.values).max(),
        )
        usual = float(f"{_VISIBLE * size / largest:.1g}") if largest else 1.0
        self._field, self.scale = field, usual if scale is None else require_number("scale", scale)

    def __call__(self, picture: Picture) -> Picture:
        return picture._replace(
            shift=lambda cells, x: self.scale * self._field.vectors_in(cells, x)
        )

    def annotate(self, ax: Axes, plane: Any) -> None:
        """The outline before the deformation, and the scale."""
        picture = picture_of(topology := self._field.domain.topology, plane).smoothed()
        segments = outlines(picture, topology.partners < 0)
        ax.plot(*broken_line(segments), color="0.5", linewidth=0.8)
        ax.set_title(f"{picture.title} deformed × {self.scale:g}".strip())

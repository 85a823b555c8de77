"""What the studies share: their meshes, their rates, and a table to print or save."""

from __future__ import annotations

import csv
import os
from collections.abc import Iterable
from typing import TYPE_CHECKING, Any

import numpy as np

from .._kernels import Array
from ..io.writing.paths import replacing
from ..mesh.mesh import Mesh, domain_of

if TYPE_CHECKING:
    from matplotlib.axes import Axes

# By its name, each column's format and values.
Columns = dict[str, tuple[str, Array]]


def require_meshes(meshes: Any) -> None:
    if not isinstance(meshes, Iterable):
        raise ValueError(f"meshes must be a list of meshes, not {meshes!r}")


def cells_and_size(mesh: Mesh) -> tuple[int, float]:
    cells = domain_of(mesh).cell_count
    return cells, (mesh.measure / cells) ** (1 / mesh.dimension)


def rates(values: Array, sizes: Array) -> Array:
    """The powers of h between each mesh and the next, along the last axis."""
    with np.errstate(divide="ignore", invalid="ignore"):
        return np.diff(np.log(values)) / np.diff(np.log(sizes))


def printed(title: str, columns: Columns) -> str:
    texts = [
        [name, *("-" if np.isnan(value) else format(value, form) for value in values)]
        for name, (form, values) in columns.items()
    ]
    texts = [[entry.rjust(max(11, len(own[0]) + 2)) for entry in own] for own in texts]
    return "\n".join([title, *map("".join, zip(*texts, strict=True))])


def write_csv(path: str | os.PathLike[str], tables: list[Columns]) -> None:
    """One after another, under the names of the first."""
    with replacing(path) as draft, draft.open("w", newline="", encoding="utf-8") as file:
        writer = csv.writer(file)
        writer.writerow(tables[0])
        for columns in tables:
            writer.writerows(zip(*(values.tolist() for _, values in columns.values()), strict=True))


def axes(ax: Axes | None) -> Axes:
    from ..plots.picture import new_axes

    return new_axes(None) if ax is None else ax

"""Exodus II, in classic netCDF or in HDF5: blocks, side sets and node sets, by name and number."""

import io
from collections.abc import Iterator
from typing import Any

import numpy as np

from ..._errors import MeshError, warn
from ..._kernels import Array
from ...mesh.regions import Label, row_labels
from .. import hdf5
from ..contents import Block, Contents, by_block, split_by
from ..layouts import UPRIGHTS_FIRST, second_order
from ..sources import Source
from ..text import as_integers, decode

# By the first letters of a block's type.
_SHAPES = {
    **dict.fromkeys(("SPH", "CIR"), "vertex"),
    **dict.fromkeys(("BAR", "BEA", "TRU", "EDG", "ROD"), "line"),
    **{"TRI": "triangle", "QUA": "quad", "SHE": "quad", "TET": "tetra", "HEX": "hexahedron"},
    **{"WED": "prism", "PYR": "pyramid"},
}
_SIDES = {
    "triangle": "01 12 20",
    "quad": "01 12 23 30",
    "tetra": "013 123 032 021",
    "hexahedron": "0154 1265 2376 0473 0321 4567",
    "prism": "0143 1254 0352 021 345",
    "pyramid": "014 124 234 304 0321",
}
_HEXAHEDRON = UPRIGHTS_FIRST + " 01234567 0123 4567 0374 1265 0154 3267"


class _File:
    def __init__(self, source: Source) -> None:
        from scipy.io import netcdf_file

        self._budget, self._is_classic = source.budget, source.data.startswith(b"CDF")
        if source.data.startswith(b"CDF\5"):
            raise MeshError("netCDF's CDF-5 is not supported: convert it by `nccopy -k nc4`")
        if not (self._is_classic or source.data.startswith(hdf5.SIGNATURE)):
            raise MeshError("this is not an Exodus file: it is neither netCDF nor HDF5")
        self.variables: Any = (
            netcdf_file(io.BytesIO(source.data)).variables
            if self._is_classic
            else hdf5.opened(source)
        )

    def __getitem__(self, name: str) -> Array:
        if name not in self.variables:
            return np.empty(0, dtype=np.int64)
        variable = self.variables[name]
        return variable.data if self._is_classic else hdf5.array(variable, self._budget)

    def indices(self, name: str) -> Array:
        return as_integers(self[name], name) - 1

    def element_type(self, name: str) -> str:
        variable = self.variables[name]
        text = variable.elem_type if self._is_classic else variable.attrs["elem_type"]
        return (text if isinstance(text, str) else decode(bytes(text))).strip("\0 ").upper()

    def labelled(self, prefix: str) -> Iterator[tuple[int, list[Label]]]:
        """The place of each block or set, with its name and its number."""
        names = [
            decode(row.tobytes().partition(b"\0")[0]).strip() for row in self[f"{prefix}_names"]
        ]
        for place, number in enumerate(self[f"{prefix}_prop1"].tolist()):
            yield place + 1, [*filter(None, names[place : place + 1]), int(number)]


def _add_blocks(contents: Contents, file: _File, dimension: int) -> list[tuple[Block, bool | None]]:
    """With each, whether it is a shell, whose first two sides are its own surfaces.

    Programs disagree on that for triangles in space, which get None.
    """
    blocks = []
    for place, labels in file.labelled("eb"):
        if f"facconn{place}" in file.variables:
            raise MeshError("blocks of the type NFACED are not supported")
        if (nodes := file.indices(name := f"connect{place}")).size == 0:
            continue
        kind = file.element_type(name)
        if (shape := _SHAPES.get(kind[:3])) is None:
            raise MeshError(f"blocks of the type {kind} are not supported")
        if kind.startswith("SHE") and nodes.shape[1] < 4:
            shape = "triangle" if nodes.shape[1] == 3 else "line"
        layout = second_order(shape, nodes.shape[1], _HEXAHEDRON if shape == "hexahedron" else None)
        elements = contents.add(shape, nodes, layout)
        is_unclear = shape == "triangle" and dimension == 3 and "SHELL" not in kind
        blocks.append((contents.blocks[-1], None if is_unclear else "SHELL" in kind))
        for label in labels:
            contents.group(label, elements)
    return blocks


def _numbers_edges_first(blocks: list[Block], elements: Array, sides: Array) -> bool:
    """Whether the sides of these triangles are their edges from 1 to 3, as libMesh wrote them.

    Exodus gives them the numbers 3 to 5. The reading that puts all on the boundary is taken.
    """
    corners = np.vstack([block.nodes[:, :3] for block in blocks])
    numbers = np.concatenate([block.numbers for block in blocks])
    is_own = np.isin(elements, numbers)
    rows, sides = np.searchsorted(numbers, elements[is_own]), sides[is_own]
    if len(sides) == 0 or sides.min() < 0 or sides.max() > 2:
        return False
    edges = row_labels(corners[:, [0, 1, 1, 2, 2, 0]].reshape(-1, 2))
    is_outer = (np.bincount(edges)[edges] == 1).reshape(-1, 3)
    if is_outer[rows, sides].all() and not ((sides == 2) & is_outer[rows, 0]).all():
        warn("the sides 1 to 3 of its triangles are taken as their edges, as libMesh numbered them")
        return True
    if len(np.unique(sides)) == 3:
        warn("the sides 1 and 2 of its triangles are taken as their faces: check the side sets")
    return False


def _side_set(
    contents: Contents,
    blocks: list[tuple[Block, bool]],
    firsts: Array,
    elements: Array,
    sides: Array,
) -> Iterator[Array]:
    for place, own in by_block(firsts, elements):
        block, is_shell = blocks[place]
        for side, members in split_by(sides[own]):
            faces, number = _SIDES.get(block.shape, "").split(), side - 2 * is_shell
            if not faces:
                continue
            if -2 <= number < 0:
                yield elements[own[members]]
                continue
            if not 0 <= number < len(faces):
                raise MeshError(f"a side set names side {side + 1}, which a {block.shape} lacks")
            yield contents.add_sides(block, elements[own[members]], faces[number])


def read_exodus(source: Source) -> Contents:
    file, contents = _File(source), Contents()
    axes = [axis for name in "xyz" if len(axis := file[f"coord{name}"])] or list(file["coord"])
    if not axes:
        raise MeshError("this is not an Exodus mesh: it has no coordinates")
    contents.add_points(np.column_stack(axes).astype(float))
    stated = _add_blocks(contents, file, len(axes))
    firsts = np.array([block.numbers[0] for block, _ in stated] + [contents.count])
    sets = [
        (labels, file.indices(f"elem_ss{place}"), file.indices(f"side_ss{place}"))
        for place, labels in file.labelled("ss")
    ]
    elements, sides = (np.concatenate([firsts[:0], *(it[at] for it in sets)]) for at in (1, 2))
    if ((elements < 0) | (elements >= contents.count)).any():
        raise MeshError("a side set has an element out of range")
    unclear = [block for block, is_shell in stated if is_shell is None]
    usual = not (unclear and _numbers_edges_first(unclear, elements, sides))
    blocks = [(block, usual if is_shell is None else is_shell) for block, is_shell in stated]
    for labels, *listed in sets:
        for facets in _side_set(contents, blocks, firsts, *listed):
            for label in labels:
                contents.group(label, facets)
    for place, labels in file.labelled("ns"):
        points = file.indices(f"node_ns{place}")
        if ((points < 0) | (points >= len(contents.points))).any():
            raise MeshError(f"the node set {labels[0]!r} has a node out of range")
        for label in labels:
            contents.point_groups.setdefault(label, []).append(points)
    return contents

"""VTK's legacy files: unstructured grids, polygonal data, and the three kinds of regular grid."""

import math
import re

import numpy as np

from ...._errors import MeshError
from ...._kernels import Array
from ....mesh.cell_types import HEXAHEDRON, QUAD
from ....mesh.checks.arrays import require_room_for_mesh
from ...contents import Contents
from ...markers import add_markers, is_marker
from ...sources import Source
from ...text import (
    as_integers,
    decode,
    first_integer,
    parse_numbers,
    record_starts,
    require_available,
    word_starts,
)
from ..polyhedra import add_face_streams
from .cells import POLYGON, POLYHEDRON, add_cells

_TYPES = {
    **{"char": "i1", "signed_char": "i1", "unsigned_char": "u1", "bit": "u1"},
    **{"short": "i2", "unsigned_short": "u2", "int": "i4", "unsigned_int": "u4"},
    **{"long": "i8", "unsigned_long": "u8", "vtkidtype": "i4", "float": "f4", "double": "f8"},
    **{f"vtktype{u}int{8 * n}": f"{u or 'i'}{n}" for u in ("", "u") for n in (1, 2, 4, 8)},
}
# The values that each item has in an attribute that is given by its name and its type.
_WIDTHS = {"VECTORS": 3, "NORMALS": 3, "TENSORS": 9, "TENSORS6": 6}
_WIDTHS |= dict.fromkeys(("GLOBAL_IDS", "PEDIGREE_IDS", "EDGE_FLAGS"), 1)
# In the order in which polygonal data number their cells, with their types.
_POLYGONAL = {"VERTICES": 2, "LINES": 4, "POLYGONS": POLYGON, "TRIANGLE_STRIPS": 6}
_WORD, _METADATA = re.compile(rb"\s*(\S*)"), re.compile(rb"(?is)\s*METADATA\b.*?(\n[ \t\r]*\n|\Z)")
_NEXT_LINE = re.compile(rb"\s*\Z|\s*(?:METADATA|[!-~\x80-\xff]+ [ -~]*)\r?\n")


class _Stream:
    def __init__(self, data: bytes) -> None:
        header = re.match(rb"(?i)\s*# *vtk DataFile[^\n]*\n[^\n]*\n\s*(ASCII|BINARY)", data)
        if header is None:
            raise MeshError(
                "this is not a legacy VTK file, or it is truncated: its header is missing"
            )
        self._data, self._position = data, header.end()
        self._starts = None
        if header[1].upper() == b"ASCII":
            self._data = data = data.rstrip(b"\0\x1a")
            self._starts = np.append(word_starts(data), len(data))

    def peek(self) -> str:
        return decode((_WORD.match(self._data, self._position) or [b"", b""])[1][:300]).upper()

    def word(self) -> bytes:
        match = _WORD.match(self._data, self._position)
        if not (match and match[1]):
            raise MeshError("the file is truncated: it breaks off in a header")
        self._position = match.end()
        return match[1]

    def count(self, where: str) -> int:
        return first_integer(self.word(), where)

    def end_line(self) -> None:
        self._position = self._data.find(b"\n", self._position) + 1 or len(self._data)

    def words(self, count: int, where: str) -> Array:
        return parse_numbers(b" ".join(self.word() for _ in range(count)), where)

    def _skip_strings(self, count: int, where: str) -> None:
        self.end_line()
        require_available(where, count, len(self._data) - self._position)
        for _ in range(count):
            if self._starts is not None:
                self.end_line()
                continue
            # The first two bits of a string's length say how many bytes that takes.
            width = 8 >> (self._data[self._position] >> 6)
            length = int.from_bytes(self._data[self._position : self._position + width], "big")
            self._position += width + length % 2 ** (8 * width - 2)

    def _values(self, count: int, kind: str, where: str) -> Array:
        if kind not in _TYPES:
            raise MeshError(f"{where} has the unknown or unsupported type {kind!r}")
        dtype, start = np.dtype(">" + _TYPES[kind]), self._position
        if self._starts is not None:
            first = int(np.searchsorted(self._starts, start))
            require_available(where, count, len(self._starts) - 1 - first)
            self._position = int(self._starts[first + count])
            values = parse_numbers(self._data[start : self._position], where)
            if dtype.kind == "f":
                return values
            # An array that is of no use here may hold larger integers than doubles do.
            return as_integers(values.clip(-(2.0**52), 2.0**52), where)
        self.end_line()
        # A long has four bytes on Windows, which only the text after the array shows.
        if kind.endswith("long") and _NEXT_LINE.match(self._data, self._position + 4 * count):
            dtype = np.dtype(f">{dtype.kind}4")
        size = -(-count // 8) if kind == "bit" else count
        require_available(where, size, (len(self._data) - self._position) // dtype.itemsize)
        values = np.frombuffer(self._data, dtype, size, self._position)
        self._position += values.nbytes
        values = np.unpackbits(values)[:count] if kind == "bit" else values
        return values.astype(float if dtype.kind == "f" else np.int64)

    def array(self, count: int, where: str, kind: bytes | None = None) -> Array:
        """The type is the next word, unless it is given."""
        name = decode(kind or self.word()).lower()
        if name in ("string", "utf8_string"):
            self._skip_strings(count, where)
            values = np.empty(0)
        else:
            values = self._values(count, name, where)
        if metadata := _METADATA.match(self._data, self._position):
            self._position = metadata.end()
        return values

    def colours(self, count: int, where: str) -> None:
        self.array(count, where, b"char" if self._starts is None else b"float")


def _cell_list(stream: _Stream, where: str) -> tuple[Array, Array, Array]:
    """The connectivity, and each cell's start and length in it."""
    count, size = stream.count(where), stream.count(where)
    if stream.peek() == "OFFSETS":
        offsets, connectivity = (
            as_integers(stream.array(length, decode(stream.word())), where)
            for length in (count, size)
        )
        return connectivity, offsets[:-1], np.diff(offsets)
    numbers = stream.array(size, where, b"int")
    starts, is_whole = record_starts(numbers + 1)
    if not is_whole or len(starts) != count:
        raise MeshError("the file is truncated or corrupt: its cells do not match their header")
    return numbers, starts + 1, numbers[starts]


def _attributes(stream: _Stream, keyword: str, count: int) -> dict[str, Array]:
    """One section of data for `count` points or cells."""
    where, name = f"the section {keyword}", decode(stream.word())
    if keyword == "FIELD":
        arrays = {}
        for _ in range(stream.count(where)):
            if (name := decode(stream.word())) != "NULL_ARRAY":
                size = stream.count(where) * stream.count(where)
                arrays[name] = stream.array(size, f"the array {name!r}")
        return arrays
    if keyword == "SCALARS":
        kind = stream.word()
        width = 1 if stream.peek() == "LOOKUP_TABLE" else stream.count(where)
        if stream.peek() == "LOOKUP_TABLE":
            stream.word(), stream.word()
        return {name: stream.array(count * width, f"the array {name!r}", kind)}
    if keyword in ("COLOR_SCALARS", "LOOKUP_TABLE"):
        stream.colours(stream.count(where) * (count if keyword == "COLOR_SCALARS" else 4), where)
    else:
        stream.array(count * (_WIDTHS.get(keyword) or stream.count(where)), where)
    return {}


def _add_regular_grid(contents: Contents, found: dict[str, Array]) -> None:
    counts = as_integers(found["DIMENSIONS"], "DIMENSIONS")
    require_room_for_mesh(size := math.prod(counts.tolist()), size, 8)
    if len(contents.points) == 0:
        origin, spacing = found.get("ORIGIN", np.zeros(3)), found.get("SPACING", np.ones(3))
        axes = [
            found.get(f"{name}_COORDINATES", origin[axis] + spacing[axis] * np.arange(counts[axis]))
            for axis, name in enumerate("XYZ")
        ]
        contents.add_points(np.stack(np.meshgrid(*axes, indexing="ij")).T.reshape(-1, 3))
    if len(contents.points) != size or (counts > 1).sum() < 2:
        raise MeshError(f"the DIMENSIONS {counts.tolist()} are no 2D or 3D grid of its points")
    strides, counts = np.cumprod([1, *counts[:2]])[counts > 1], counts[counts > 1]
    box = QUAD if len(counts) == 2 else HEXAHEDRON
    origins = np.indices(tuple(counts[::-1] - 1)).reshape(len(counts), -1)[::-1].T @ strides
    contents.add(box.name, origins[:, None] + box.corners.astype(int) @ strides)


def _add_listed_cells(
    contents: Contents, lists: dict[str, tuple[Array, Array, Array]], types: Array | None
) -> None:
    for name in (name for name in ("CELLS", *_POLYGONAL) if name in lists):
        connectivity, starts, sizes = lists[name]
        if name == "POLYGONS":
            types = np.select([sizes == 3, sizes == 4], [5, 9], POLYGON)
        elif name != "CELLS":
            types = np.full(len(sizes), _POLYGONAL[name])
        if types is None or len(types) != len(sizes):
            raise MeshError("the file is truncated or corrupt: CELL_TYPES does not match CELLS")
        numbers = add_cells(contents, connectivity, (starts, sizes), types, False)
        chosen = types == POLYHEDRON
        add_face_streams(contents, connectivity, starts[chosen], numbers[chosen], 0)


def read_vtk(source: Source) -> Contents:
    stream, contents = _Stream(source.data), Contents()
    lists, found, arrays, count, on_cells = {}, {}, {}, 0, False
    while keyword := stream.peek():
        stream.word()
        where = f"the section {keyword}"
        if keyword == "DATASET":
            stream.word()
        elif keyword == "POINTS":
            contents.add_points(stream.array(3 * stream.count(where), where).reshape(-1, 3))
        elif keyword in ("CELLS", *_POLYGONAL):
            lists[keyword] = _cell_list(stream, where)
        elif keyword == "CELL_TYPES":
            found[keyword] = stream.array(stream.count(where), where, b"int")
        elif keyword in ("DIMENSIONS", "ORIGIN", "SPACING", "ASPECT_RATIO"):
            found[keyword.replace("ASPECT_RATIO", "SPACING")] = stream.words(3, where)
        elif keyword[1:] == "_COORDINATES":
            found[keyword] = stream.array(stream.count(where), where)
        elif keyword in ("CELL_DATA", "POINT_DATA"):
            count, on_cells = stream.count(where), keyword == "CELL_DATA"
        elif keyword in (
            "FIELD",
            "SCALARS",
            "COLOR_SCALARS",
            "LOOKUP_TABLE",
            "TEXTURE_COORDINATES",
            *_WIDTHS,
        ):
            for name, values in _attributes(stream, keyword, count).items():
                if on_cells and is_marker(name, values.dtype):
                    arrays[name] = values
        else:
            raise MeshError(f"the file is truncated or corrupt: {keyword[:30]!r} is no keyword")
    if "DIMENSIONS" in found:
        _add_regular_grid(contents, found)
    _add_listed_cells(contents, lists, found.get("CELL_TYPES"))
    add_markers(contents, arrays, np.arange(contents.count))
    return contents

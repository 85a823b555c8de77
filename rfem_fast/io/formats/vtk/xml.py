"""VTK's XML files of unstructured grids, whole or in pieces."""

import base64
import lzma
import re
import zlib
from collections.abc import Callable, Iterator, Sequence
from itertools import pairwise
from xml.etree import ElementTree

import numpy as np

from ...._errors import MeshError
from ...._kernels import Array
from ...contents import Contents
from ...markers import IMAGE_PREFIX, POINT_PREFIX, POLYTOPE_ARRAY, add_markers, is_marker, label_of
from ...saved.record import OF_PIECES, PREFIX, TIME
from ...sources import Source
from ...text import as_integers, parse_numbers, parse_xml, require_available
from ..polyhedra import add_face_streams, add_polyhedra
from .cells import POLYHEDRON, add_cells

_TYPES = {
    f"{name}{bits}": f"{code}{bits // 8}"
    for name, code in (("Int", "i"), ("UInt", "u"))
    for bits in (8, 16, 32, 64)
} | {"Float32": "f4", "Float64": "f8"}
_DECOMPRESSORS: dict[str, Callable[[bytes, int], bytes]] = {
    "vtkZLibDataCompressor": lambda block, size: zlib.decompressobj().decompress(block, size),
    "vtkLZMADataCompressor": lambda block, size: lzma.LZMADecompressor().decompress(block, size),
}


def _from_base64(text: bytes) -> bytes:
    """A header and its data may be encoded apart, with padding between them."""
    return b"".join(map(base64.b64decode, re.findall(rb"[^=]+=*", b"".join(text.split()))))


class _Arrays:
    def __init__(self, source: Source) -> None:
        self._appended, self._budget, data = b"", source.budget, source.data
        if opening := re.search(rb"<AppendedData[^>]*>\s*_", data):
            end = data.rfind(b"</AppendedData>")
            if end < 0:
                raise MeshError("the file is truncated: <AppendedData> is not closed")
            self._appended, data = data[opening.end() : end], data[: opening.end()] + data[end:]
        self._raw = bool(opening and b"raw" in opening[0])
        self.root = parse_xml(data, "VTKFile")
        self._order = ">" if self.root.get("byte_order") == "BigEndian" else "<"
        self._header = self._type(self.root.get("header_type", "UInt32"))
        offsets = {int(array.get("offset", 0)) for array in self.root.iter("DataArray")}
        self._offsets = np.array([*sorted(offsets), len(self._appended)])

    def _type(self, name: str) -> np.dtype:
        if name not in _TYPES:
            raise MeshError(f"the array type {name!r} is not supported")
        return np.dtype(self._order + _TYPES[name])

    def _unpack(self, packed: bytes, where: str) -> bytes:
        width = self._header.itemsize

        def header(count: int) -> list[int]:
            require_available(where, count, len(packed) // width)
            return np.frombuffer(packed, self._header, count).tolist()

        if not (compressor := self.root.get("compressor")):
            require_available(where, header(1)[0], len(packed) - width)
            return packed[width : width + header(1)[0]]
        if compressor not in _DECOMPRESSORS:
            raise MeshError(f"{compressor!r} is not supported: save with zlib or LZMA, or without")
        count, size, last, *lengths = header(3 + header(1)[0])
        require_available(where, sum(lengths), len(packed) - (3 + count) * width)
        self._budget.spend(max(count - 1, 0) * size + (last or size), where)
        ends = np.cumsum([(3 + count) * width, *lengths])
        inflate = _DECOMPRESSORS[compressor]
        limits = [size] * (count - 1) + [last or size]
        blocks = zip(pairwise(ends), limits, strict=False)
        return b"".join(inflate(packed[a:b], max(limit, 1)) for (a, b), limit in blocks)

    def read(self, array: ElementTree.Element | None, name: str, count: int | None) -> Array:
        where = f"the array {name!r}"
        if array is None:
            raise MeshError(f"{where} is missing")
        dtype, form = self._type(array.get("type", "")), array.get("format", "ascii")
        if form == "ascii":
            values = parse_numbers((array.text or "").encode(), where)
            values = values if dtype.kind == "f" else as_integers(values, where)
        else:
            if form == "appended":
                start = int(array.get("offset", 0))
                stop = self._offsets[np.searchsorted(self._offsets[:-1], start, side="right")]
                packed = self._appended[start:stop]
            else:
                packed = (array.text or "").encode()
            packed = packed if form == "appended" and self._raw else _from_base64(packed)
            values = np.frombuffer(self._unpack(packed, where), dtype)
        if count is not None and len(values) != count:
            raise MeshError(f"the header claims {count:,} values, but {where} has {len(values):,}")
        return values


def _add_saved_regions(
    contents: Contents, arrays: _Arrays, piece: ElementTree.Element, numbers: Array
) -> None:
    """What `mesh.save` writes beside the groups of cells. The piece's points come next."""
    first, size = len(contents.points), int(piece.attrib["NumberOfPoints"])
    for array in piece.iterfind("PointData/DataArray"):
        name, is_whole = array.get("Name", ""), "Int" in array.get("type", "")
        if is_whole and name.startswith(POINT_PREFIX):
            points = first + np.flatnonzero(arrays.read(array, name, size))
            contents.point_sets.setdefault(label_of(POINT_PREFIX, name), []).append(points)
        elif is_whole and name.startswith(IMAGE_PREFIX):
            images = arrays.read(array, name, size).astype(np.int64)
            points = np.flatnonzero((images >= 0) & (images < size))
            contents.periodic.append(first + np.column_stack([points, images[points]]))
    if (labels := piece.find(f"CellData/*[@Name='{POLYTOPE_ARRAY}']")) is not None:
        contents.polytopes.append(arrays.read(labels, POLYTOPE_ARRAY, len(numbers)))


def _add_polyhedra(
    contents: Contents, cell_array: Callable[[str], Array | None], numbers: Array, chosen: Array
) -> None:
    """Up to file version 2.2 each has a stream of faces. Since then they share a list of those."""
    first = contents.pieces[-1]
    stream, ends = map(cell_array, ("faces", "faceoffsets"))
    if stream is not None and ends is not None:
        starts = np.append(0, np.maximum.accumulate(np.maximum(ends, 0)))[chosen]
        add_face_streams(contents, stream, starts, numbers[chosen], first)
        return
    names = ("face_connectivity", "face_offsets", "polyhedron_to_faces", "polyhedron_offsets")
    corners, face_ends, faces, ends = map(cell_array, names)
    if corners is None or face_ends is None or faces is None or ends is None:
        raise MeshError("it has polyhedra, but no arrays with their faces")
    owners = numbers[np.searchsorted(ends, np.arange(len(faces)), "right")]
    sizes = np.diff(face_ends, prepend=0)[faces]
    add_polyhedra(contents, corners + first, face_ends[faces] - sizes, sizes, owners)


def _add_piece(contents: Contents, arrays: _Arrays, piece: ElementTree.Element) -> None:
    def cell_array(name: str) -> Array | None:
        array = piece.find(f"Cells/*[@Name='{name}']")
        return None if array is None else as_integers(arrays.read(array, name, None), name)

    count, size = (int(piece.attrib[f"NumberOf{name}"]) for name in ("Cells", "Points"))
    connectivity, ends, types = (
        as_integers(arrays.read(piece.find(f"Cells/*[@Name='{name}']"), name, length), name)
        for name, length in (("connectivity", None), ("offsets", count), ("types", count))
    )
    points = arrays.read(piece.find("Points/DataArray"), "Points", 3 * size).reshape(-1, 3)
    if len(stray := connectivity[(connectivity < 0) | (connectivity >= size)]):
        raise MeshError(f"a cell has the point index {stray[0]}, out of the range of {size}")
    if ends[-1] != len(connectivity):
        raise MeshError("the offsets of the cells do not match their connectivity")
    contents.pieces.append(first := len(contents.points))
    sizes, is_old = np.diff(ends, prepend=0), float(arrays.root.get("version", "0.1")) < 2.1
    numbers = add_cells(contents, connectivity + first, (ends - sizes, sizes), types, is_old)
    _add_saved_regions(contents, arrays, piece, numbers)
    contents.add_points(points)
    if len(chosen := np.flatnonzero(types == POLYHEDRON)):
        _add_polyhedra(contents, cell_array, numbers, chosen)


def _grids(source: Source) -> Iterator[_Arrays]:
    arrays = _Arrays(source)
    if arrays.root.get("type") != "PUnstructuredGrid":
        yield arrays
        return
    for piece in arrays.root.iter("Piece"):
        yield _Arrays(source.other(piece.attrib["Source"], "piece"))


def _add_fields(
    contents: Contents, arrays: _Arrays, piece: ElementTree.Element, names: Sequence[str]
) -> None:
    for array in piece.iterfind("PointData/DataArray"):
        if (name := array.get("Name", "")) in names:
            shape = int(piece.attrib["NumberOfPoints"]), int(array.get("NumberOfComponents", 1))
            values = arrays.read(array, name, shape[0] * shape[1]).astype(float)
            contents.fields.setdefault(name, []).append(values.reshape(shape))
    if names and (labels := piece.find("CellData/*[@Name='cell']")) is not None:
        contents.labels.append(arrays.read(labels, "cell", int(piece.attrib["NumberOfCells"])))


def piece_names(source: Source) -> list[str]:
    """Those that a .pvtu file lists. Any other has none."""
    if b"PUnstructuredGrid" not in source.data[:1024]:
        return []
    return [piece.attrib["Source"] for piece in parse_xml(source.data, "VTKFile").iter("Piece")]


def read_vtu(source: Source, fields: Sequence[str] = ()) -> Contents:
    """With the point arrays of these names."""
    contents, markers = Contents(), dict[str, list[Array]]()
    for arrays in _grids(source):
        if (kind := arrays.root.get("type")) != "UnstructuredGrid":
            raise MeshError(f"the file holds a VTK {kind!r}, not an UnstructuredGrid")
        for array in arrays.root.iterfind("*/FieldData/DataArray"):
            if (name := array.get("Name", "")).startswith(PREFIX) or (fields and name == TIME):
                contents.record[name] = arrays.read(array, name, None)
        for piece in arrays.root.iter("Piece"):
            if int(piece.attrib["NumberOfCells"]) == 0:
                continue
            _add_piece(contents, arrays, piece)
            _add_fields(contents, arrays, piece, fields)
            for array in piece.iterfind("CellData/DataArray"):
                name, kind = array.get("Name", ""), array.get("type")
                if name in OF_PIECES:
                    rows = arrays.read(array, name, None).reshape(
                        int(piece.attrib["NumberOfCells"]), -1
                    )
                    contents.cell_record.setdefault(name, []).append(rows)
                elif kind in _TYPES and is_marker(name, np.dtype(_TYPES[kind])):
                    markers.setdefault(name, []).append(arrays.read(array, name, None))
    joined = {name: np.concatenate(parts) for name, parts in markers.items()}
    add_markers(contents, joined, np.arange(contents.count))
    return contents

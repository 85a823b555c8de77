"""Write VTU files, with VTK's Lagrange cells for high order.

meshio's writer does not escape names, and names come from users' mesh files.
"""

import base64
from collections.abc import Mapping
from pathlib import Path
from typing import BinaryIO
from xml.etree import ElementTree
from xml.sax.saxutils import quoteattr

import numpy as np

from ..._kernels import Array
from ...mesh.plane import Plane

_CLOSING = b"</UnstructuredGrid>\n</VTKFile>\n"


def _opening(kind: str) -> bytes:
    return (
        f'<?xml version="1.0" encoding="UTF-8"?>\n<VTKFile type="{kind}" version="1.0" '
        f'byte_order="LittleEndian" header_type="UInt64">\n<{kind}>\n'
    ).encode()


def _write_arrays(file: BinaryIO, tag: str, arrays: Mapping[str, Array], extra: str = "") -> None:
    file.write(f"<{tag}{extra}>\n".encode())
    for name, values in arrays.items():
        kind = {"f": "Float", "i": "Int", "u": "UInt"}[values.dtype.kind]
        components = f' NumberOfComponents="{values.shape[1]}"' if values.ndim == 2 else ""
        components += f' NumberOfTuples="{len(values)}"' * (tag == "FieldData")
        opening = f'<DataArray type="{kind}{8 * values.itemsize}" Name={quoteattr(name)}'
        data = np.empty(8 + values.nbytes, dtype=np.uint8)
        data[:8].view("<u8")[0] = values.nbytes
        data[8:].view(values.dtype.newbyteorder("<")).reshape(values.shape)[...] = values
        file.write(f'{opening}{components} format="binary">'.encode())
        file.write(base64.b64encode(data.data))
        file.write(b"</DataArray>\n")
    file.write(f"</{tag}>\n".encode())


def in_space(points: Array, plane: Plane | None) -> Array:
    """Three coordinates, where the mesh was given."""
    if plane is not None:
        points = plane.origin + points @ plane.axes
    return np.pad(points, ((0, 0), (0, 3 - points.shape[1])))


def write_vtu(
    path: Path,
    points: Array,
    cells: tuple[Array, Array, Array],
    point_data: Mapping[str, Array],
    cell_data: Mapping[str, Array],
    field_data: Mapping[str, Array],
) -> None:
    """`cells` are their points in one row, how many each has, and their VTK types."""
    connectivity, sizes, types = cells
    layout = {
        "connectivity": connectivity,
        "offsets": np.cumsum(sizes, dtype=np.int64),
        "types": types.astype(np.uint8),
    }
    roles = {1: "Scalars", 2: "Vectors"}
    shown = "".join(
        f" {roles[it.ndim]}={quoteattr(name)}" for name, it in [*point_data.items()][:1]
    )
    with path.open("wb") as file:
        file.write(_opening("UnstructuredGrid"))
        if field_data:
            _write_arrays(file, "FieldData", field_data)
        file.write(
            f'<Piece NumberOfPoints="{len(points)}" NumberOfCells="{len(sizes)}">\n'.encode()
        )
        _write_arrays(file, "Points", {"Points": points})
        _write_arrays(file, "Cells", layout)
        _write_arrays(file, "PointData", point_data, shown)
        _write_arrays(file, "CellData", cell_data)
        file.write(b"</Piece>\n" + _CLOSING)


def join_pieces(path: Path, pieces: list[Path]) -> None:
    """One file with the pieces of several that `write_vtu` wrote, and the first's field data."""
    with path.open("wb") as file:
        for index, data in enumerate(map(Path.read_bytes, pieces)):
            file.write(data[data.index(b"<Piece") if index else 0 : -len(_CLOSING)])
        file.write(_CLOSING)


def write_pvtu(path: Path, pieces: list[Path]) -> None:
    """The index of pieces that `write_vtu` wrote, and that will lie beside it."""
    lines = []
    for part in ElementTree.parse(pieces[0]).iterfind("*/Piece/*"):
        if part.tag != "Cells":
            part.tag = f"P{part.tag}"
            for array in part:
                array.tag, array.text = "PDataArray", None
                del array.attrib["format"]
            lines.append(ElementTree.tostring(part, encoding="unicode"))
    lines += [f"<Piece Source={quoteattr(piece.name)}/>\n" for piece in pieces]
    body = "".join(lines).encode()
    path.write_bytes(_opening("PUnstructuredGrid") + body + _CLOSING.replace(b"/Un", b"/PUn"))

"""Legacy VTK, XDMF and binary Medit files, through meshio's readers of single formats.

`meshio.read` itself prints and exits on a bad file.
"""

import contextlib
import io
import math
import re
import tempfile
import threading
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from .._errors import MeshError
from ..mesh.checks import require_room_for_mesh
from .contents import SHAPES, Contents, as_integers, decode, require_available
from .vtk_cells import add_markers
from .vtu_reader import parse_xml

_SYNONYMS = {"wedge": "prism", "curve": "line", "quadrilateral": "quad", "tetrahedron": "tetra"}
_capturing = threading.Lock()


@contextlib.contextmanager
def captured_remarks() -> Iterator[io.StringIO]:
    """meshio prints its warnings, and the library never prints."""
    with _capturing, contextlib.redirect_stderr(io.StringIO()) as remarks:
        yield remarks


def _contents(mesh: Any) -> Contents:
    contents = Contents(np.asarray(mesh.points, dtype=float))
    for block in mesh.cells:
        shape = block.type.lower().removeprefix("vtk_lagrange_").rstrip("0123456789")
        shape, nodes = _SYNONYMS.get(shape, shape), block.data
        if shape == "pixel":
            shape, nodes = "quad", nodes[:, [0, 1, 3, 2]]
        if shape not in SHAPES:
            raise MeshError(f"cells of the type {block.type!r} are not supported")
        contents.add(shape, as_integers(np.asarray(nodes), "the list of cells"))
    arrays = {
        name: np.concatenate([np.ravel(part) for part in parts])
        for name, parts in mesh.cell_data.items()
        if parts
    }
    add_markers(contents, arrays, np.arange(contents.count))
    for name, entry in (mesh.field_data or {}).items():  # Gmsh's names, as meshio passes them on.
        if np.shape(entry) == (2,) and (tagged := contents.groups.get(int(entry[0]))):
            same = [b.numbers for b in contents.blocks if SHAPES[b.shape][0] == entry[1]]
            contents.group(
                name,
                np.intersect1d(np.concatenate(tagged), np.concatenate([[], *same])).astype(int),
            )
    return contents


def read_vtk(data: bytes) -> Contents:
    import meshio

    lines = data.split(b"\n", 3)
    if len(lines) < 4 or not data.startswith(b"# vtk DataFile"):
        raise MeshError("this is not a legacy VTK file, or it is truncated: its header is missing")
    if lines[2].strip().upper() == b"ASCII":
        data = decode(data).replace("\r\n", "\n").encode()
    else:
        data = b"\n".join([lines[0], decode(lines[1]).encode(), *lines[2:]])
    # meshio allocates whatever a header claims.
    counted = rb"(?m)^(POINTS|CELLS|CELL_TYPES|CELL_DATA|POINT_DATA|DIMENSIONS)((?: +\d+)+)"
    claims = {}
    for match in re.finditer(counted, data):
        name, counts = match[1].decode(), [int(word) for word in match[2].split()]
        claims[name] = counts
        if name == "DIMENSIONS":
            require_room_for_mesh(math.prod(counts), math.prod(counts), 8)
        else:
            require_available(f"the section {name}", max(counts), len(data) - match.end())
    with tempfile.TemporaryDirectory() as folder, captured_remarks() as remarks:
        (copy := Path(folder, "mesh.vtk")).write_bytes(data)
        mesh = meshio.vtk.read(copy)
    if remarks.getvalue():
        raise MeshError(" ".join(remarks.getvalue().split()))
    contents = _contents(mesh)
    if "CELLS" in claims:
        # Before version 5, each cell's row starts with its length.
        listed = sum(block.data.size for block in mesh.cells) + contents.count * (
            b"\nOFFSETS" not in data
        )
        if [contents.count, listed] != [*claims.get("CELL_TYPES", []), claims["CELLS"][-1]]:
            raise MeshError("the file is truncated or corrupt: its cells do not match their header")
    return contents


def read_xdmf(data: bytes, path: Path) -> Contents:
    from meshio.xdmf.main import XdmfReader

    root, reader = parse_xml(data, "Xdmf"), XdmfReader(path)
    grids = [grid for grid in root.iter("Grid") if grid.find("Topology") is not None]
    if len(grids) != 1:
        raise MeshError(f"the file has {len(grids)} grids with cells, and exactly one is supported")
    # Time series and collections keep their one mesh in a grid like this, too.
    domain = root.find("Domain")
    if domain is not None and len(domain) != 1:
        domain[:] = grids
    for item in root.iter("DataItem"):
        if item.get("Format") == "HDF":
            heavy = (item.text or "").strip().rpartition(":")[0]
            if not (path.parent / heavy).is_file():
                raise MeshError(f"its data file {heavy!r} is missing")
    with captured_remarks():
        version_2 = root.get("Version", "2").startswith("2")
        return _contents(reader.read_xdmf2(root) if version_2 else reader.read_xdmf3(root))


def read_binary_medit(data: bytes) -> Contents:
    import meshio

    with tempfile.TemporaryDirectory() as folder, captured_remarks():
        (copy := Path(folder, "mesh.meshb")).write_bytes(data)
        return _contents(meshio.medit.read(copy))

"""The formats other than VTU, which hold fields on linear cells.

HDF5 can crash the process when a disk is full, so its files are made in memory.
"""

import io
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple
from xml.etree import ElementTree

from ..._kernels import Array
from ..remarks import captured_remarks

_XDMF_CELLS = {
    "triangle": "Triangle",
    "quad": "Quadrilateral",
    "tetra": "Tetrahedron",
    "hexahedron": "Hexahedron",
}
_XDMF_ARRAYS = {(): "Scalar", (1,): "Scalar", (2,): "Vector", (3,): "Vector", (9,): "Tensor"}
# MED lists the first face of a solid clockwise as seen from inside, unlike VTK.
_MED_CORNERS = {"tetra": [0, 2, 1, 3], "hexahedron": [0, 3, 2, 1, 4, 7, 6, 5]}


class Grid(NamedTuple):
    """The cells are oriented as VTK has them."""

    points: Array
    shape: str
    cells: Array
    point_data: dict[str, Array]
    cell_data: dict[str, Array]


def _through_meshio(kind: str, path: Any, grid: Grid, **options: Any) -> None:
    import meshio

    cell_data = {name: [values] for name, values in grid.cell_data.items()}
    mesh = meshio.Mesh(grid.points, [(grid.shape, grid.cells)], grid.point_data, cell_data)
    with captured_remarks():
        if kind == "med":  # Only its own writer takes a buffer.
            meshio.med.write(path, mesh)
        else:
            meshio.write(path, mesh, file_format=kind, **options)


def _write_med(path: Path, grid: Grid) -> None:
    cells = grid.cells[:, _MED_CORNERS.get(grid.shape, slice(None))]
    _through_meshio("med", buffer := io.BytesIO(), grid._replace(cells=cells))
    path.write_bytes(buffer.getbuffer())


def _write_xdmf(path: Path, grid: Grid) -> None:
    import h5py

    root, arrays, buffer = (
        ElementTree.Element("Xdmf", Version="3.0"),
        path.with_suffix(".h5"),
        io.BytesIO(),
    )
    whole = ElementTree.SubElement(ElementTree.SubElement(root, "Domain"), "Grid", Name="Grid")
    with h5py.File(buffer, "w") as file:

        def add(tag: str, values: Array, **attributes: Any) -> None:
            item = ElementTree.SubElement(
                ElementTree.SubElement(whole, tag, attributes),
                "DataItem",
                DataType={"f": "Float", "i": "Int", "u": "UInt"}[values.dtype.kind],
                Dimensions=" ".join(map(str, values.shape)),
                Format="HDF",
                Precision=str(values.itemsize),
            )
            stored = file.create_dataset(f"data{len(file)}", data=values, compression="gzip")
            item.text = f"{arrays.name}:{stored.name}"

        add("Geometry", grid.points, GeometryType="XYZ")
        count, width = map(str, grid.cells.shape)
        kind = _XDMF_CELLS[grid.shape]
        add(
            "Topology", grid.cells, TopologyType=kind, NumberOfElements=count, NodesPerElement=width
        )
        for centre, data in (("Node", grid.point_data), ("Cell", grid.cell_data)):
            for name, values in data.items():
                kind = _XDMF_ARRAYS.get(values.shape[1:], "Matrix")
                add("Attribute", values, Name=name, AttributeType=kind, Center=centre)
    arrays.write_bytes(buffer.getbuffer())
    path.write_bytes(ElementTree.tostring(root))


WRITERS: dict[str, Callable[[Path, Grid], None]] = {
    # VTK does not know the names that meshio gives types in version 5.1.
    ".vtk": partial(_through_meshio, "vtk42"),
    ".xdmf": _write_xdmf,
    ".xmf": _write_xdmf,
    ".msh": partial(_through_meshio, "gmsh22", binary=True),
    ".med": _write_med,
    ".dat": partial(_through_meshio, "tecplot"),
    ".tec": partial(_through_meshio, "tecplot"),
}

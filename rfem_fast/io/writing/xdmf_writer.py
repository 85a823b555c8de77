"""Write a mesh as XDMF with its arrays in HDF5, of which each MPI rank can read its own rows."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any
from xml.etree.ElementTree import Element, ElementTree, SubElement, indent

import numpy as np

from ..._kernels import Array
from ...mesh.regions import Label
from ..formats.xdmf import CHECKED, PERIODIC
from ..markers import GROUP_PREFIX, array_name
from ..saved.record import PARTS

_TYPES = {
    ("vertex", 1): "Polyvertex",
    ("line", 2): "Polyline",
    ("triangle", 3): "Triangle",
    ("triangle", 6): "Triangle_6",
    ("quad", 4): "Quadrilateral",
    ("quad", 9): "Quadrilateral_9",
    ("tetra", 4): "Tetrahedron",
    ("tetra", 10): "Tetrahedron_10",
    ("hexahedron", 8): "Hexahedron",
    ("hexahedron", 27): "Hexahedron_27",
}
# A grid's shape, the points of its elements, and each region's elements.
Grid = tuple[str, Array, Mapping[Label, Array]]


def _add_item(parent: Element, dataset: Any) -> None:
    kind = {"f": "Float", "i": "Int", "u": "UChar"}[dataset.dtype.kind]
    form = {"Format": "HDF", "NumberType": kind, "Precision": str(dataset.dtype.itemsize)}
    item = SubElement(parent, "DataItem", form, Dimensions=" ".join(map(str, dataset.shape)))
    item.text = f"{Path(dataset.file.filename).name}:{dataset.name}"


def write_xdmf(
    path: Path, points: Array, grids: Mapping[str, Grid], periodic: list[Array], *, has_parts: bool
) -> None:
    """The arrays go to a file of the same name beside it, which ends in .h5."""
    import h5py

    domain = SubElement(root := Element("Xdmf", Version="3.0"), "Domain")
    with h5py.File(path.with_suffix(".h5"), "w") as file:
        coordinates = file.create_dataset("points", data=points)
        for name, (shape, nodes, regions) in grids.items():
            if len(nodes) == 0:
                continue
            grid = SubElement(domain, "Grid", Name=name, GridType="Uniform")
            sizes = {"NumberOfElements": str(len(nodes)), "NodesPerElement": str(nodes.shape[1])}
            topology = SubElement(
                grid, "Topology", sizes, TopologyType=_TYPES[shape, nodes.shape[1]]
            )
            _add_item(
                topology, file.create_dataset(f"{name}/topology", data=nodes.astype(np.int64))
            )
            _add_item(
                SubElement(grid, "Geometry", GeometryType="XYZ"[: points.shape[1]]), coordinates
            )
            for index, (label, members) in enumerate(regions.items()):
                (mask := np.zeros(len(nodes), dtype=np.uint8))[members] = 1
                kind = {"AttributeType": "Scalar", "Center": "Cell"}
                attribute = SubElement(
                    grid, "Attribute", kind, Name=array_name(GROUP_PREFIX, label)
                )
                _add_item(
                    attribute, file.create_dataset(f"{name}/{index}", data=mask, compression=1)
                )
        for index, pairs in enumerate(periodic):
            note = SubElement(domain, "Information", Name=PERIODIC, Value=str(index))
            _add_item(note, file.create_dataset(f"periodic/{index}", data=pairs.astype(np.int64)))
    for name in [CHECKED, *[PARTS] * has_parts]:
        SubElement(domain, "Information", Name=name, Value="1")
    indent(root)
    ElementTree(root).write(path, "utf-8", xml_declaration=True)

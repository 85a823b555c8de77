"""XDMF, as meshio, DOLFINx and PETSc write it. meshio reads its text in single precision."""

import contextlib
import math
import re
from collections.abc import Iterator
from pathlib import Path
from typing import Any
from xml.etree.ElementTree import Element

import numpy as np

from ..._errors import MeshError
from ..._kernels import Array
from ..._ranks import ALONE, Ranks
from .. import hdf5
from ..contents import SHAPES, Contents, split_by
from ..layouts import second_order
from ..markers import add_markers, is_marker
from ..saved.record import PARTS, PREFIX
from ..sources import Source
from ..text import as_integers, gathered, parse_numbers, parse_xml, record_starts

# Each name's code in a mixed topology, its shape, and its nodes, or 0 if they are counted.
_TYPES = {
    "polyvertex": (1, "vertex", 0),
    "polyline": (2, "line", 0),
    "polygon": (3, "polygon", 0),
    "triangle": (4, "triangle", 3),
    "quadrilateral": (5, "quad", 4),
    "tetrahedron": (6, "tetra", 4),
    "pyramid": (7, "pyramid", 5),
    "wedge": (8, "prism", 6),
    "hexahedron": (9, "hexahedron", 8),
    "edge3": (34, "line", 3),
    "quadrilateral9": (35, "quad", 9),
    "triangle6": (36, "triangle", 6),
    "quadrilateral8": (37, "quad", 8),
    "tetrahedron10": (38, "tetra", 10),
    "pyramid13": (39, "pyramid", 13),
    "wedge15": (40, "prism", 15),
    "wedge18": (41, "prism", 18),
    "hexahedron20": (48, "hexahedron", 20),
    "hexahedron24": (49, "hexahedron", 24),
    "hexahedron27": (50, "hexahedron", 27),
}
_SHORT = {"tri": "triangle", "quad": "quadrilateral", "tet": "tetrahedron", "hex": "hexahedron"}
_DEEPEST_REFERENCE = 10
# The Information of our own files: pairs of a point and its periodic image, and that it is sound.
PERIODIC, CHECKED = PREFIX + "periodic", PREFIX + "checked"


class NotInSlabsError(MeshError):
    """The file is sound, but can only be read whole."""


def _setting(element: Element, *names: str, default: str = "") -> str:
    return next((element.attrib[it] for it in names if it in element.attrib), default).lower()


class _Items:
    def __init__(
        self,
        source: Source,
        root: Element,
        files: contextlib.ExitStack,
        slab: tuple[int, int] | None,
    ) -> None:
        self._source, self._root, self._files, self._opened = source, root, files, dict[str, Any]()
        self._slab = slab

    def require_whole(self, reason: str) -> None:
        if self._slab is not None:
            raise NotInSlabsError(reason)

    def resolved(self, element: Element) -> Element:
        for _ in range(_DEEPEST_REFERENCE):
            if not (reference := element.get("Reference")):
                return element
            path = (element.text or "" if reference.upper() == "XML" else reference).strip()
            if (found := self._root.find(re.sub(r"^/Xdmf", ".", path))) is None:
                raise MeshError(f"the reference {path[:80]!r} leads nowhere")
            element = found
        raise MeshError("its references lead in a circle")

    def _dataset(self, text: str) -> Any:
        import h5py

        name, _, place = text.strip().rpartition(":")
        if name not in self._opened:
            path = self._source.find(name, "data file")
            if is_packed := path.suffix == ".gz":
                self.require_whole("its data are gzipped")
            file = (
                hdf5.opened(Source(path, self._source.budget))
                if is_packed
                else h5py.File(path, "r")
            )
            self._opened[name] = self._files.enter_context(file)
        if place not in self._opened[name]:
            raise MeshError(f"its data file {name!r} has no array {place!r}")
        return self._opened[name][place]

    def is_plain(self, item: Element | None) -> bool:
        kind = "" if item is None else _setting(self.resolved(item), "ItemType", default="uniform")
        return kind == "uniform"

    def dtype(self, item: Element) -> np.dtype:
        item = self.resolved(item)
        if _setting(item, "Format") == "hdf":
            return self._dataset(item.text or "").dtype
        kind = _setting(item, "NumberType", "DataType", default="float")
        order = {"big": ">", "little": "<"}.get(_setting(item, "Endian"), "=")
        size = "1" if "char" in kind else item.get("Precision", "4")
        return np.dtype(order + {"f": "f", "u": "u"}.get(kind[:1], "i") + size)

    def read(self, item: Element | None) -> Array:
        if item is None or not self.is_plain(item):
            raise MeshError("only plain DataItems are supported for its points and cells")
        item = self.resolved(item)
        form, text = _setting(item, "Format", default="xml"), item.text or ""
        if form == "hdf":
            dataset, rows = self._dataset(text), None
            if self._slab is not None:
                index, count = self._slab
                rows = slice(len(dataset) * index // count, len(dataset) * (index + 1) // count)
            return hdf5.array(dataset, self._source.budget, rows)
        self.require_whole("its data are not in HDF5")
        shape = list(map(int, item.get("Dimensions", "").split()))
        if form == "binary":
            path = self._source.find(text.strip(), "data file")
            self._source.budget.spend(path.stat().st_size)
            data = path.read_bytes()
            values = np.frombuffer(
                data, self.dtype(item), math.prod(shape), int(item.get("Seek", 0))
            )
        else:
            values = parse_numbers(text.encode(), "a DataItem")
        if len(values) != math.prod(shape):
            raise MeshError(
                f"a DataItem claims {math.prod(shape):,} values, but has {len(values):,}"
            )
        return values.reshape(shape)


def _grids(parent: Element) -> Iterator[Element]:
    """Those with cells. Of a series in time, only the first step."""
    for grid in parent.iterfind("Grid"):
        if grid.find("Topology") is not None and grid.find("Grid") is None:
            yield grid
        steps = list(_grids(grid))
        if _setting(grid, "CollectionType") == "temporal" and steps:
            first = next(it for it in grid.iterfind("Grid") if steps[0] in it.iter())
            steps = [step for step in steps if step in first.iter()]
        yield from steps


def _points(items: _Items, geometry: Element) -> Array:
    kind = _setting(geometry, "GeometryType", "Type", default="xyz")
    arrays = [items.read(item).astype(float) for item in geometry.iterfind("DataItem")]
    if kind in ("x", "xy", "xyz") and arrays:
        if arrays[0].shape[1:] != (len(kind),):
            items.require_whole("its points are not in rows")
        return arrays[0].reshape(-1, len(kind))
    if kind in ("x_y", "x_y_z"):
        return np.column_stack([axis.ravel() for axis in arrays])
    raise MeshError(f"the geometry type {kind.upper()!r} is not supported")


def _add_mixed(contents: Contents, values: Array, first_point: int) -> Array:
    kinds = {code: (shape, count) for code, shape, count in _TYPES.values()}
    widths = np.array([kinds.get(code, ("", -1))[1] for code in range(max(kinds) + 2)])
    fixed = widths.take(values, mode="clip")
    starts, is_whole = record_starts(np.where(fixed == 0, np.roll(values, -1) + 2, fixed + 1))
    if not is_whole and fixed[starts[-1]] < 0:
        raise MeshError(f"cells of the type {values[starts[-1]]} are not supported")
    if not is_whole:
        raise MeshError("its mixed topology is truncated or corrupt")
    numbers = contents.reserve(len(starts))
    for code, of_type in split_by(values[starts]):
        shape, count = kinds[code]
        counts = np.full(len(of_type), count) if count else values[starts[of_type] + 1]
        for width, alike in split_by(counts):
            nodes = gathered(values, starts[of_type[alike]] + 1 + (not count), width) + first_point
            contents.add(shape, nodes, second_order(shape, width), numbers[of_type[alike]])
    return numbers


def _add_cells(contents: Contents, items: _Items, topology: Element, first_point: int) -> Array:
    kind = _setting(topology, "TopologyType", "Type").replace("_", "")
    kind = re.sub(r"^(tri|quad|tet|hex)(?=\d)", lambda match: _SHORT[match[1]], kind)
    if kind != "mixed" and kind not in _TYPES:
        raise MeshError(f"the topology type {kind!r} is not supported")
    values = as_integers(items.read(topology.find("DataItem")), "the list of cells")
    if kind == "mixed":
        items.require_whole("its cells are of mixed types")
        return _add_mixed(contents, values.ravel(), first_point)
    _, shape, width = _TYPES[kind]
    width = width or int(
        topology.get("NodesPerElement", values.shape[-1] if values.ndim > 1 else 1)
    )
    if math.prod(values.shape[1:]) != width:
        items.require_whole("its cells are not in rows")
    nodes = values.reshape(-1, width) + (first_point - int(topology.get("BaseOffset", 0)))
    return contents.add(shape, nodes, second_order(shape, width))


def _markers(items: _Items, grid: Element, *, only_tags: bool) -> dict[str, Array]:
    arrays = {}
    for attribute in grid.iterfind("Attribute"):
        name, item = attribute.get("Name", ""), attribute.find("DataItem")
        if _setting(attribute, "Center") == "cell" and item is not None and items.is_plain(item):
            # DOLFINx gives its tags a grid of their own name, and in text no type.
            name = "tags" if only_tags and name == grid.get("Name") else name
            if is_marker(name, items.dtype(item)):
                arrays[name] = items.read(item)
    return arrays


def _add_gmsh_names(contents: Contents, root: Element) -> None:
    """As meshio passes them on."""
    for note in root.iter("Information"):
        if "<map" not in (note.text or ""):
            continue
        for entry in parse_xml((note.text or "").encode(), "map").iter("map"):
            same = [it for it in contents.blocks if SHAPES[it.shape][0] == int(entry.attrib["dim"])]
            for tagged in list(contents.groups.get(int(entry.text or 0), [])):
                for block in same:
                    contents.group(entry.attrib["key"], block.numbers[block.rows_of(tagged)])


def _add_our_notes(contents: Contents, items: _Items, root: Element) -> None:
    for note in root.iter("Information"):
        if (name := note.get("Name")) == PERIODIC:
            pairs = as_integers(items.read(note.find("DataItem")), "the periodic points")
            contents.periodic.append(pairs.reshape(-1, 2))
        elif name in (PARTS, CHECKED):
            contents.record[name] = np.ones(1)


def read_xdmf(
    source: Source, slab: tuple[int, int] | None = None, ranks: Ranks = ALONE
) -> Contents:
    """With a `slab` (i, n), the i-th of n runs of each array. Cells keep their points' numbers.

    The `ranks` read the other slabs.
    """
    root, contents = parse_xml(source.data, "Xdmf"), Contents()
    with contextlib.ExitStack() as files:
        items, first_points = _Items(source, root, files, slab), dict[str, int]()
        for grid in (grid for domain in root.iterfind("Domain") for grid in _grids(domain)):
            # A grid that only includes its geometry has that of the one before it.
            if (geometry := grid.find("Geometry")) is not None:
                geometry = items.resolved(geometry)
                key = "".join(
                    items.resolved(it).text or "" for it in geometry.iter("DataItem")
                ).strip()
                if key not in first_points:
                    if first_points:
                        items.require_whole("its grids have points of their own")
                    first_points[key] = contents.add_points(_points(items, geometry))
                    contents.pieces.append(first_points[key])
            if not first_points:
                raise MeshError("its first grid has no Geometry")
            only_tags, topology = contents.count > 0, items.resolved(grid.findall("Topology")[0])
            numbers = _add_cells(contents, items, topology, first_points[key])
            add_markers(contents, _markers(items, grid, only_tags=only_tags), numbers, ranks)
            for chosen in grid.iterfind("Set"):
                if _setting(chosen, "SetType", "Type") == "cell" and "Name" in chosen.attrib:
                    items.require_whole("it has sets of cells")
                    members = as_integers(items.read(chosen.find("DataItem")).ravel(), "a Set")
                    contents.group(chosen.attrib["Name"], numbers[members])
        _add_our_notes(contents, items, root)
    _add_gmsh_names(contents, root)
    return contents


def data_files(path: Path) -> set[Path]:
    """The HDF5 files that an XDMF file names. Any other file has none."""
    if path.suffix.lower() not in (".xdmf", ".xmf") or not path.is_file():
        return set()
    items = parse_xml(Source(path).data, "Xdmf").iter("DataItem")
    texts = ((it.text or "").strip() for it in items if _setting(it, "Format") == "hdf")
    return {path.parent / text.rpartition(":")[0] for text in texts}

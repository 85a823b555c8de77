"""MED, the format of Salome and Code_Aster. Its groups are unions of families of elements."""

from collections.abc import Callable
from typing import Any

import numpy as np

from ..._errors import MeshError
from ..._kernels import Array
from .. import hdf5
from ..contents import Contents, split_by
from ..layouts import second_order
from ..markers import add_markers, is_ours
from ..sources import Source
from ..text import as_integers, decode, gathered
from .coordinates import cartesian
from .polyhedra import add_polyhedra

_TYPES = {
    "vertex": {"PO1": 1},
    "line": {"SE2": 2, "SE3": 3, "SE4": 4},
    "triangle": {"TR3": 3, "TR6": 6, "TR7": 7},
    "quad": {"QU4": 4, "QU8": 8, "QU9": 9},
    "tetra": {"TE4": 4, "T10": 10},
    "hexahedron": {"HE8": 8, "H20": 20, "H27": 27},
    "prism": {"PE6": 6, "P15": 15, "P18": 18},
    "pyramid": {"PY5": 5, "P13": 13},
}
_SHAPES = {key: (shape, count) for shape, keys in _TYPES.items() for key, count in keys.items()}
_HEXAHEDRON = "01 12 23 30 45 56 67 74 04 15 26 37 0123 0154 1265 2376 3047 4567 01234567"
_NAME_LENGTH = 80
_PLAIN, _SYSTEMS = "rectangular", {1: "cylindrical", 2: "spherical"}


def _add_elements(contents: Contents, key: str, indices: Callable[[str], Array]) -> Array:
    nodes = indices("NOD")
    if key in _SHAPES:
        shape, count = _SHAPES[key]
        layout = second_order(shape, count, _HEXAHEDRON if shape == "hexahedron" else None)
        return contents.add(shape, nodes.reshape(count, -1).T, layout)
    if key not in ("POG", "POE"):
        raise MeshError(f"elements of the type {key} are not supported")
    starts = indices("INN")
    if key == "POG":
        numbers = contents.reserve(len(starts) - 1)
        for size, alike in split_by(np.diff(starts).clip(0, len(nodes))):
            contents.add("polygon", gathered(nodes, starts[alike], size), None, numbers[alike])
        return numbers
    first_faces = indices("IFN")
    numbers = contents.reserve(len(first_faces) - 1)
    owners = numbers[np.searchsorted(first_faces[1:], np.arange(len(starts) - 1), "right")]
    add_polyhedra(contents, nodes, starts[:-1], np.diff(starts), owners)
    return numbers


def _group_names(families: Any, source: Source) -> dict[int, list[str]]:
    """Those of each family."""
    names = {}
    for family in (
        family
        for kind in ("ELEME", "NOEUD")
        for family in hdf5.members(families.get(kind)).values()
    ):
        if "GRO" in family:
            text = hdf5.array(family["GRO/NOM"], source.budget).tobytes()
            words = (text[at : at + _NAME_LENGTH] for at in range(0, len(text), _NAME_LENGTH))
            own = [decode(word.partition(b"\0")[0]).strip() for word in words]
            names[int(family.attrs["NUM"])] = list(filter(None, own))
    return names


def _saved_subdomains(file: Any, key: str, source: Source) -> dict[str, Array]:
    """Our result files keep theirs as fields."""
    return {
        name: hdf5.array(next(iter(hdf5.members(step[f"MAI.{key}"]).values()))["CO"], source.budget)
        for name, field in hdf5.members(file.get("CHA")).items()
        if is_ours(name)
        for step in list(hdf5.members(field).values())[:1]
        if f"MAI.{key}" in step
    }


def read_med(source: Source) -> Contents:
    if not source.data.startswith(hdf5.SIGNATURE):
        raise MeshError("this is not a MED file: it is not HDF5")
    file, contents = hdf5.opened(source), Contents()
    if len(meshes := list(hdf5.members(file.get("ENS_MAA")))) != 1:
        raise MeshError(f"the file has {len(meshes)} meshes, and exactly one is supported")
    whole = file["ENS_MAA"][meshes[0]]
    # Since version 3, a mesh has steps in time.
    mesh = whole if "NOE" in whole else whole[min(hdf5.members(whole))]
    if "NOE/COO" not in mesh:
        raise MeshError(
            "structured MED grids are not supported: convert it to an unstructured mesh"
        )
    names = _group_names(whole.get("FAS") or file.get(f"FAS/{meshes[0]}", {}), source)
    coordinates = hdf5.array(mesh["NOE/COO"], source.budget)
    points = coordinates.reshape(whole.attrs.get("ESP", whole.attrs["DIM"]), -1).T
    contents.add_points(cartesian(_SYSTEMS.get(int(whole.attrs.get("REP", 0)), _PLAIN), points))

    def add_groups(table: dict[Any, list[Array]], items: Any, numbers: Array) -> None:
        if "FAM" in items:
            for family, members in split_by(hdf5.array(items["FAM"], source.budget)):
                for name in names.get(family, []):
                    table.setdefault(name, []).append(numbers[members])

    add_groups(contents.point_groups, mesh["NOE"], np.arange(len(contents.points)))
    for key, items in hdf5.members(mesh.get("MAI")).items():

        def indices(name: str, items: Any = items) -> Array:
            return as_integers(hdf5.array(items[name], source.budget), name) - 1

        numbers = _add_elements(contents, key, indices)
        add_groups(contents.groups, items, numbers)
        add_markers(contents, _saved_subdomains(file, key, source), numbers)
    return contents

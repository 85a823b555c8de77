"""Save a solution, with its subdomains, so that a failure leaves an existing file whole."""

import contextlib
import os
import shutil
import tempfile
from collections.abc import Iterator
from pathlib import Path
from urllib.parse import quote

import numpy as np

from .._kernels import Array
from ..mesh.mesh import Mesh
from ..mesh.ordering import inverse_permutation
from ..mesh.regions import Label
from ..spaces.element import transition_matrix
from ..spaces.function import Function
from ..spaces.space import BrokenSpace, ConformingSpace, Space
from .lattice import lattice_cells
from .meshio_readers import captured_remarks
from .vtk_cells import GROUP_PREFIX, TAG_ARRAY
from .vtu_writer import vtk_cell, write_vtu

# meshio's formats that hold fields, with their options.
_MESHIO_FORMATS = {
    ".vtk": ("vtk", {}),
    ".xdmf": ("xdmf", {}),
    ".xmf": ("xdmf", {}),
    ".msh": ("gmsh22", {"binary": True}),
    ".med": ("med", {}),
    ".dat": ("tecplot", {}),
    ".tec": ("tecplot", {}),
}


def require_folder(path: str | os.PathLike[str]) -> Path:
    target = Path(os.path.realpath(path))
    if not target.parent.is_dir():
        raise FileNotFoundError(f"cannot write {os.fspath(path)!r}: its folder does not exist")
    if target.exists() and not target.is_file():
        raise ValueError(f"cannot write {os.fspath(path)!r}: it is not a regular file")
    return target


def check_result_path(path: str | os.PathLike[str]) -> None:
    if Path(path).suffix.lower() not in (".vtu", *_MESHIO_FORMATS):
        raise ValueError(
            f"cannot write {os.fspath(path)!r}: the formats that hold a solution are "
            f".vtu, {', '.join(_MESHIO_FORMATS)}"
        )
    require_folder(path)


@contextlib.contextmanager
def replacing(path: str | os.PathLike[str]) -> Iterator[Path]:
    """Yield a draft of `path`. It, and any files written beside it, move into place at the end."""
    target = require_folder(path)
    with tempfile.TemporaryDirectory(dir=target.parent, prefix=".rfem-") as folder:
        draft = Path(folder, target.name)
        yield draft
        for written in sorted(Path(folder).iterdir(), key=draft.__eq__):
            if (final := target.with_name(written.name)).is_file():
                shutil.copymode(final, written)
            os.replace(written, final)


def _array_name(label: Label, *, plain: bool) -> str:
    """Percent-encode what the format cannot hold; `read_mesh` undoes it."""
    if isinstance(label, int):
        return f"{GROUP_PREFIX}#{label}"
    if plain:
        return GROUP_PREFIX + quote(label, safe="")
    return GROUP_PREFIX + "".join(
        letter if letter.isprintable() and letter not in "%#" else quote(letter, errors="replace")
        for letter in label
    )


def _subdomain_arrays(mesh: Mesh, *, plain: bool, all_masks: bool) -> dict[str, Array]:
    """One array of tags, and a mask for each name and for each tag that overlaps another."""
    count, regions = len(mesh._cells), mesh._subdomains
    tags = [label for label in regions if isinstance(label, int)]
    numbered: dict[Label, int] = {tag: tag for tag in tags}
    numbered = numbered or {label: number for number, label in enumerate(regions)}
    arrays = {TAG_ARRAY: np.full(count, -1)} if regions else {}
    # Where subdomains overlap, the smaller one shows.
    for label in sorted(numbered, key=lambda label: -len(regions[label])):
        arrays[TAG_ARRAY][regions[label]] = numbered[label]
    for label, cells in regions.items():
        if all_masks or isinstance(label, str) or (arrays[TAG_ARRAY][cells] != label).any():
            mask = arrays[_array_name(label, plain=plain)] = np.zeros(count, dtype=np.int32)
            mask[cells] = 1
    return arrays


def _values_in(space: Space, function: Function) -> Array:
    own = function._space
    if own is space:
        return function._values
    transition = transition_matrix(own.element, space.element)
    return np.einsum("nk,ak->na", function._values[own.cell_nodes], transition).ravel()


def _cells(space: Space, local: Array) -> Array:
    """Cells on reference nodes (pieces, k, d), in the user's order and positively oriented."""
    topology = space.topology
    mirrored = local[..., [1, 0, 2][: topology.dimension]]
    nodes = inverse_permutation(space.user_order)[space.cell_nodes[topology.internal_cells]]
    cells = nodes[:, space.element.nodes_at(local)]
    inverted = topology.orientations[topology.internal_cells] < 0
    cells[inverted] = nodes[inverted][:, space.element.nodes_at(mirrored)]
    return cells.reshape(-1, local.shape[1])


def save_solution(
    recovered: Function, broken: Function, path: str | os.PathLike[str], owned: Array | None = None
) -> None:
    """`owned` picks the cells of one piece of a parallel VTU file."""
    check_result_path(path)
    suffix = Path(path).suffix.lower()
    mesh, space = recovered.mesh, recovered._space
    topology, degree = space.topology, space.element.degree
    fields, cell_data = (
        {"recovered": recovered},
        _subdomain_arrays(mesh, plain=suffix != ".vtu", all_masks=owned is not None),
    )
    if mesh._polytopes is not None:
        cell_data["cell"] = mesh.labels
    if broken._space.element.degree == 0:
        cell_data["broken"] = broken._values[topology.internal_cells]
    elif broken is not recovered:
        fields["broken"] = broken
    if len(fields) > 1 or not isinstance(space, ConformingSpace):
        space = BrokenSpace(topology, degree)  # Each cell has its own points, to hold the jumps.
    point_data = {
        name: _values_in(space, field)[space.user_order] for name, field in fields.items()
    }
    points = space.coordinates()[space.user_order]
    if mesh.plane is not None:
        points = mesh.plane[0] + points @ mesh.plane[1]
    points = np.pad(points, ((0, 0), (0, 3 - points.shape[1])))

    with replacing(path) as draft:
        if suffix == ".vtu":
            number, local = vtk_cell(topology.cell_type, degree)
            cells = _cells(space, local[None])
            if owned is not None:
                used, renumbered = np.unique(cells[owned], return_inverse=True)
                points, cells = points[used], renumbered.reshape(-1, cells.shape[1])
                point_data = {name: values[used] for name, values in point_data.items()}
                cell_data = {name: values[owned] for name, values in cell_data.items()}
            write_vtu(draft, points, cells, number, point_data, cell_data)
            return
        import meshio

        local = lattice_cells(topology.cell_type, degree)
        result = meshio.Mesh(
            points,
            [(mesh._topology.cell_type.name, _cells(space, local))],
            point_data,
            {name: [values.repeat(len(local))] for name, values in cell_data.items()},
        )
        name, options = _MESHIO_FORMATS[suffix]
        with captured_remarks():
            meshio.write(draft, result, file_format=name, **options)

"""Save a solution, with its subdomains."""

import os
from functools import partial
from pathlib import Path
from typing import NamedTuple

import numpy as np

from ..._kernels import Array
from ...drivers.outcome import Outcome
from ...mesh.domain import Domain
from ...mesh.regions import Label
from ...spaces.lattice import lattice_cells
from ...spaces.nodal import NodalFunction
from ...spaces.space import BrokenSpace, ConformingSpace, Space
from ...sparse.numbering import inverse_permutation
from ..formats.vtk.cells import vtk_cell
from ..markers import GROUP_PREFIX, TAG_ARRAY, array_name
from ..saved import record
from .linear_grids import WRITERS, Grid
from .paths import replacing, require_folder
from .pieces import save_pieces
from .vtu_writer import in_space, write_vtu


def check_result_path(path: str | os.PathLike[str], *, on_mpi: bool = False) -> None:
    formats = (".pvtu", ".vtu") if on_mpi else (".vtu", *WRITERS)
    if Path(path).suffix.lower() not in formats:
        raise ValueError(
            f"cannot write {os.fspath(path)!r}: {'on MPI ' * on_mpi}the formats that hold a "
            f"solution are {', '.join(formats)}"
        )
    require_folder(path)


def _subdomain_arrays(domain: Domain, *, plain: bool, all_masks: bool) -> dict[str, Array]:
    """One array of tags, and a mask for each name and for each tag that overlaps another."""
    count, regions = len(domain.cells), domain.subdomains
    tags = [label for label in regions if isinstance(label, int)]
    numbered: dict[Label, int] = {tag: tag for tag in tags}
    numbered = numbered or {label: number for number, label in enumerate(regions)}
    arrays = {TAG_ARRAY: np.full(count, -1)} if regions else {}
    # Where subdomains overlap, the smaller one shows.
    for label in sorted(numbered, key=lambda label: -len(regions[label])):
        arrays[TAG_ARRAY][regions[label]] = numbered[label]
    for label, cells in regions.items():
        if all_masks or isinstance(label, str) or (arrays[TAG_ARRAY][cells] != label).any():
            name = array_name(GROUP_PREFIX, label, plain=plain)
            mask = arrays[name] = np.zeros(count, dtype=np.int32)
            mask[cells] = 1
    return arrays


def _in_space(values: Array, domain: Domain) -> Array:
    """Vectors in a plane get three components."""
    if values.shape[1:] != (2,):
        return values
    return in_space(values if domain.plane is None else values @ domain.plane.axes, None)


def _cells(space: Space, local: Array) -> Array:
    """Cells on reference nodes (pieces, k, d), in the user's order and positively oriented."""
    topology = space.topology
    nodes = space.cell_nodes.take(topology.internal_cells, axis=0)
    nodes = inverse_permutation(space.user_order).take(nodes)
    cells = nodes.take(space.element.nodes_at(local), axis=1)
    inverted = np.flatnonzero(topology.orientations.take(topology.internal_cells) < 0)
    mirrored = space.element.nodes_at(record.mirrored(local))
    cells[inverted] = nodes.take(inverted, axis=0).take(mirrored, axis=1)
    return cells.reshape(-1, local.shape[1])


class _Piece(NamedTuple):
    """A mask of the rank's own cells, and the record of its file."""

    owned: Array
    facts: dict[str, Array]
    rows: dict[str, Array]


def _write_solution(
    outcome: Outcome, path: str | os.PathLike[str], piece: _Piece | None = None
) -> None:
    fields, cell_data = outcome.arrays(with_tensors=Path(path).suffix.lower() == ".vtu")
    cell_data = {name: _in_space(rows, outcome.domain) for name, rows in cell_data.items()}
    facts = {} if outcome.time is None else {record.TIME: np.array([outcome.time], dtype=float)}
    if (state := outcome.state()) is not None:
        nodes = state.space.cell_nodes[state.space.topology.internal_cells]
        (cell_data if piece else facts)[record.STATE] = state.values[nodes]
    if piece is None:
        write_fields(fields, cell_data, path, None, facts)
    else:
        write_fields(fields, cell_data | piece.rows, path, piece.owned, facts | piece.facts)


def write_fields(
    fields: dict[str, NodalFunction],
    cell_data: dict[str, Array],
    path: str | os.PathLike[str],
    owned: Array | None = None,
    facts: dict[str, Array] | None = None,
) -> None:
    """The first field has the highest degree.

    `owned` picks the cells of one piece of a VTU. Each records the `facts`, a whole one its mesh.
    """
    suffix, recovered = Path(path).suffix.lower(), next(iter(fields.values()))
    domain, space = recovered.domain, recovered.space
    topology, degree = space.topology, max(space.element.degree, space.topology.degree)
    regions = _subdomain_arrays(domain, plain=suffix != ".vtu", all_masks=owned is not None)
    if domain.polytopes is not None:
        regions["cell"] = domain.labels
    cell_data = regions | cell_data
    if not all(isinstance(field.space, ConformingSpace) for field in fields.values()):
        space = BrokenSpace(topology, degree)  # Each cell has its own points, to hold the jumps.
    elif degree > space.element.degree:
        space = ConformingSpace(topology, degree)
    point_data = {
        name: _in_space(field.values_in(space)[space.user_order], domain)
        for name, field in fields.items()
    }
    points = in_space(space.coordinates()[space.user_order], domain.plane)

    with replacing(path) as draft:
        if suffix == ".vtu":
            number, local = vtk_cell(topology.cell_type, degree)
            cells = _cells(space, local[None])
            noted = (facts or {}) | {
                record.DEGREE: np.array([recovered.degree]),
                record.RING: np.array([recovered.on_ring], dtype=np.uint8),
            }
            if owned is None:
                noted |= record.mesh_record(domain, cells, len(points))
            else:
                used, renumbered = np.unique(cells[owned], return_inverse=True)
                points, cells = points[used], renumbered.reshape(-1, cells.shape[1])
                point_data = {name: values[used] for name, values in point_data.items()}
                cell_data = {name: values[owned] for name, values in cell_data.items()}
            layout = (cells.ravel(), np.full(len(cells), len(local)), np.full(len(cells), number))
            write_vtu(draft, points, layout, point_data, cell_data, noted)
            return
        local = lattice_cells(topology.cell_type, degree)
        cell_data = {name: values.repeat(len(local), axis=0) for name, values in cell_data.items()}
        grid = Grid(points, topology.cell_type.name, _cells(space, local), point_data, cell_data)
        WRITERS[suffix](draft, grid)


def save_solution(outcome: Outcome, path: str | os.PathLike[str]) -> None:
    domain = outcome.domain
    with domain.ranks.together():
        check_result_path(path, on_mpi=domain.is_partition)
    if domain.own_cells is None:
        _write_solution(outcome, path)
        return
    owned = np.zeros(len(domain.cells), dtype=bool)
    owned[domain.topology.user_cells[domain.own_cells]] = True
    piece = _Piece(owned, *record.piece_record(domain, domain.vertex_regions()))
    write = partial(_write_solution, outcome, piece=piece)
    save_pieces(domain.ranks, path, write if owned.any() else None)

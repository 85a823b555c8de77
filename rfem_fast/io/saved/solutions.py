"""Read a result back, to go on from it or to make it the data of another problem."""

import os
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from ..._errors import MeshError
from ..._kernels import Array
from ...drivers.solution.saved import SavedSolution
from ...mesh.cell_types import CELL_TYPES
from ...mesh.domain import Domain
from ...mesh.mesh import Mesh, domain_of
from ...spaces.element import lagrange, transition_matrix
from ...spaces.function import Function
from ...spaces.nodal import NodalFunction
from ...spaces.space import BrokenSpace, ConformingSpace, Space
from ...spaces.vectors.function import VectorFunction
from ..building import build_mesh
from ..contents import Contents
from ..formats.vtk.xml import read_vtu
from ..layouts import degree_of
from ..reading import decoding, naming_file
from ..sources import Source
from ..text import parse_xml
from . import record

# A function is continuous if its cells differ by less than this share of its largest value.
_ROUNDING = 1e-13
KIND, FIELDS = "a result in VTK XML", ("recovered", "pressure")


def last_of_series(source: Source) -> tuple[Source, float | None]:
    """A file that is no series stands for itself."""
    if b'"Collection"' not in source.data[:1024].replace(b"'", b'"'):
        return source, None
    if not (entries := [*parse_xml(source.data, "VTKFile").iter("DataSet")]):
        raise MeshError("the series is empty")
    time, last = entries[-1].get("timestep"), source.other(entries[-1].attrib["file"], "last piece")
    return last, None if time is None else float(time)


def fields_by_cell(contents: Contents) -> dict[str, Array]:
    """Each field's values (cells, nodes, components), in the order of our own element."""
    if "recovered" not in contents.fields:
        raise MeshError('it has no array "recovered", and so is no result of save or save_series')
    kinds = {(block.shape, block.nodes.shape[1]) for block in contents.blocks}
    (shape, size), *others = kinds
    if (
        others
        or shape not in CELL_TYPES
        or len(layout := record.layout_of(contents.blocks[0])) != size
    ):
        raise MeshError("its cells are not those that save writes")
    order = np.argsort(lagrange(CELL_TYPES[shape], degree_of(layout)).nodes_at(layout))
    nodes = np.concatenate([block.nodes for block in contents.blocks])[:, order]
    fields = {name: np.concatenate(parts)[nodes] for name, parts in contents.fields.items()}
    if not all(np.isfinite(values).all() for values in fields.values()):
        raise MeshError("its fields have values that are NaN or infinite")
    return fields


def _function(domain: Domain, values: Array, degree: int | None, on_ring: bool) -> NodalFunction:
    """Of values by the user's cells. They are of a lower `degree`, if that is known."""
    topology, cell_type = domain.topology, domain.topology.cell_type
    stored = next(it for it in range(5) if len(lagrange(cell_type, it)) == values.shape[1])
    element = lagrange(cell_type, stored if degree is None else min(degree, stored))
    values = transition_matrix(lagrange(cell_type, stored), element) @ values[topology.user_cells]
    if values.shape[2] > domain.dimension:
        values = values @ (np.eye(3)[:2] if domain.plane is None else domain.plane.axes).T
    space: Space = BrokenSpace(topology, element.degree)
    nodal = values.reshape(space.size, -1)
    if element.degree:
        joined = ConformingSpace(topology, element.degree)
        (shared := np.empty((joined.size, values.shape[2])))[joined.cell_nodes] = values
        jumps, greatest = np.abs(shared[joined.cell_nodes] - values), domain.ranks.greatest
        if greatest(jumps) <= _ROUNDING * greatest(np.abs(values)):
            space, nodal = joined, shared
    if nodal.shape[1] == 1:
        return NodalFunction(domain, space, nodal[:, 0].copy(), on_ring)
    return VectorFunction(domain, space, np.ascontiguousarray(nodal, dtype=float), on_ring)


class Stored(NamedTuple):
    """What a file has beside its mesh. `fields` are as from `fields_by_cell`, with any state."""

    fields: dict[str, Array]
    time: float | None
    degree: int | None
    on_ring: bool

    @classmethod
    def of(cls, fields: dict[str, Array], facts: dict[str, Array], time: float | None) -> "Stored":
        """`time` counts if the file has none."""
        time = float(facts[record.TIME].item()) if record.TIME in facts else time
        degree = int(facts[record.DEGREE].item()) if record.DEGREE in facts else None
        return cls(fields, time, degree, bool(facts.get(record.RING, np.zeros(1)).item()))

    def on(self, mesh: Mesh) -> SavedSolution:
        functions = {
            name: _function(
                domain_of(mesh), it, None if name == record.STATE else self.degree, self.on_ring
            )
            for name, it in self.fields.items()
        }
        functions["recovered"].state = functions.pop(record.STATE, None)
        named = {name: Function(mesh, nodal) for name, nodal in functions.items()}
        return SavedSolution(mesh, named["recovered"], self.time, named.get("pressure"))


def read_whole(path: Path) -> tuple[Mesh, Stored]:
    with decoding(KIND):
        source, time = last_of_series(Source(path))
        contents = read_vtu(source, FIELDS)
        is_recorded = record.restore_cells(contents)
        fields, facts = fields_by_cell(contents), contents.record
        count, nodes = fields["recovered"].shape[:2]
        if is_recorded:
            record.restore_regions(contents)
        if is_recorded and record.STATE in facts:
            fields[record.STATE] = facts[record.STATE].reshape(count, -1, 1)
        # With no record, cells that have all their points to themselves are joined by place.
        is_apart = not is_recorded and len(contents.points) >= count * nodes
        mesh = build_mesh(contents, is_apart, True, False)
        if len(domain_of(mesh).cells) != count:
            raise MeshError("its cells are not those that save writes")
        if contents.labels:
            mesh = mesh.agglomerated(np.concatenate(contents.labels))
        return mesh, Stored.of(fields, facts, None if is_recorded else time)


def read_solution(path: str | os.PathLike[str], *, comm: Any = None) -> SavedSolution:
    """Read a result that `save` or `save_series` wrote, in this release or an earlier one.

    Parameters
    ----------
    path : str or Path
        A .vtu or .pvtu file, or a .pvd file for the last of its series.
    comm : mpi4py communicator, optional
        These ranks share the result, however many wrote it. They share out the pieces of a .pvtu.

    Returns
    -------
    object
        It has the `mesh` with its named regions, `recovered` at its full degree, the `time` or
        None, and the `pressure` or None. It can be the `initial` of `solve` and `evolve`. Files of
        earlier releases name no regions but subdomains.

    Raises
    ------
    MeshError
        If the file is no such result, or is damaged.

    Examples
    --------
    >>> import rfem_fast as rf
    >>> import tempfile
    >>> block = rf.Problem(dirichlet={}, neumann={"left": 2.0})
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     _ = rf.save_series(f"{folder}/run.pvd", rf.evolve(rf.unit_square(4), block, 0.0, [1.0]))
    ...     saved = rf.read_solution(f"{folder}/run.pvd")
    >>> (last,) = rf.evolve(saved.mesh, block, saved, [3.0], start=saved.time)
    >>> round(last.recovered.mean(), 6)
    6.0
    """
    with naming_file(path):
        if comm is not None:
            from ...parallel.reading.results import read_on_ranks

            return read_on_ranks(comm, Path(path))
        mesh, stored = read_whole(Path(path))
        with decoding(KIND):
            return stored.on(mesh)

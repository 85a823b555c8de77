"""Read a result on any number of ranks. They share out the pieces that other ranks have written."""

from pathlib import Path
from typing import Any, NamedTuple, cast

import numpy as np

from ..._errors import MeshError
from ..._kernels import Array
from ...drivers.solution.saved import SavedSolution
from ...io.formats.vtk.xml import piece_names, read_vtu
from ...io.reading import decoding
from ...io.saved import record
from ...io.saved.solutions import FIELDS, KIND, Stored, fields_by_cell, last_of_series, read_whole
from ...io.sources import Source
from ...mesh.cell_types import CELL_TYPES
from ...mesh.mesh import Mesh, domain_of, mesh_of
from ...mesh.regions import Label
from ..communication import MpiRanks
from ..exchange import Fetch, routed
from ..libraries import checked_communicator
from ..mesh import DistributedMesh, distribute
from ..partition import Partition
from .naming import Naming
from .slabs import Slab, partitioned

_NODES = "nodes"


class _Piece(NamedTuple):
    """`tables` have a row for each cell."""

    kind: tuple[str, Array | None]
    tables: dict[str, Array]
    subdomains: dict[Label, Array]
    facts: dict[str, Array]


def _read_piece(source: Source) -> _Piece | None:
    """None if it does not say where its cells stand in the whole."""
    if (rows := record.piece_rows(contents := read_vtu(source, FIELDS))) is None:
        return None
    (block,), tables = contents.blocks, fields_by_cell(contents)
    tables |= {it: rows[it].astype(np.int64) for it in (record.CELL, record.CORNERS)}
    tables[_NODES] = contents.points[block.nodes]
    if record.STATE in rows:
        tables[record.STATE] = rows[record.STATE][..., None].astype(float)
    groups = {label: np.concatenate(parts) for label, parts in contents.groups.items()}
    return _Piece((block.shape, block.layout), tables, groups, contents.record)


def _joined(ranks: MpiRanks, pieces: list[_Piece]) -> _Piece:
    """A rank that has read none gets empty tables."""
    own = [(it.kind, {name: rows[:0].copy() for name, rows in it.tables.items()}) for it in pieces]
    known = [each for listed in ranks.gathered(own) for each in listed]
    forms = {(kind[0], *((name, it.shape) for name, it in empty.items())) for kind, empty in known}
    if len(forms) > 1:
        raise MeshError("its pieces are not of one result")
    (kind, empty), subdomains, first = known[0], dict[Label, Array](), 0
    for piece in pieces:
        for label, rows in piece.subdomains.items():
            subdomains[label] = np.append(subdomains.get(label, rows[:0]), first + rows)
        first += len(piece.tables[_NODES])
    tables = {
        name: np.concatenate([it, *(piece.tables[name] for piece in pieces)])
        for name, it in empty.items()
    }
    return _Piece(
        kind, tables, subdomains, {name: it for piece in pieces for name, it in piece.facts.items()}
    )


def _require_all_cells(ranks: MpiRanks, numbers: Array) -> None:
    count, own = ranks.total(len(numbers)), routed(ranks, numbers % ranks.count, numbers)[0]
    if ranks.any(not np.array_equal(np.sort(own), np.arange(ranks.index, count, ranks.count))):
        raise MeshError("its pieces lack some cells, or have some twice")


def _from_pieces(ranks: MpiRanks, pieces: list[_Piece], time: float | None) -> SavedSolution:
    kind, tables, subdomains, facts = _joined(ranks, pieces)
    pieces.clear()
    _require_all_cells(ranks, numbers := tables.pop(record.CELL)[:, 0])
    brief = ranks.gathered({name: it for name, it in facts.items() if it.size == 1})[0]
    slab = Slab(*kind, numbers, tables.pop(record.CORNERS), tables.pop(_NODES), subdomains)
    partition, vertices, fetch = partitioned(ranks, slab, has_parts=bool(brief.get(record.PARTS)))
    del slab
    Naming(partition, vertices).name(record.recorded_regions(facts, CELL_TYPES[kind[0]]))
    stored = Stored.of({name: fetch(it) for name, it in tables.items()}, brief, time)
    return stored.on(mesh_of(partition, DistributedMesh))


def _dealt_out(ranks: MpiRanks, path: Path) -> SavedSolution:
    """The first rank reads all."""
    whole, stored = read_whole(path) if ranks.index == 0 else (None, None)
    empty = stored and stored._replace(
        fields={name: it[:0].copy() for name, it in stored.fields.items()}
    )
    empty = ranks.gathered(empty)[0]
    mesh = distribute(lambda: cast(Mesh, whole), ranks.comm)
    numbers, stored = cast(Partition, domain_of(mesh)).numbers, cast(Stored, stored or empty)
    fetch = Fetch(ranks, len(stored.fields["recovered"]), 0 * numbers, numbers)
    return stored._replace(fields={name: fetch(it) for name, it in stored.fields.items()}).on(mesh)


def read_on_ranks(comm: Any, path: Path) -> SavedSolution:
    ranks, listing = MpiRanks(checked_communicator(comm)), None
    with ranks.together():
        if ranks.index == 0:
            with decoding(KIND):
                source, time = last_of_series(Source(path))
                listing = [source.find(it, "piece") for it in piece_names(source)], time
                del source
        paths, time = cast(tuple[list[Path], Any], ranks.gathered(listing)[0])
        with decoding(KIND):
            pieces = [_read_piece(Source(it)) for it in paths[ranks.index :: ranks.count]]
        if paths and not ranks.any(None in pieces):
            return _from_pieces(ranks, cast(list[_Piece], pieces), time)
        del pieces
        return _dealt_out(ranks, path)

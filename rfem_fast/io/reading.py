"""Read a mesh file of any supported format."""

import contextlib
import os
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from .._errors import MeshError
from ..mesh.mesh import Mesh
from .building import build_mesh
from .contents import Contents
from .detection import format_of
from .saved import record
from .sources import Source


@contextlib.contextmanager
def naming_file(path: object) -> Iterator[None]:
    if not isinstance(path, str | os.PathLike):
        raise ValueError(f"path must be a string or a Path, not {path!r}")
    try:
        yield
    except (MeshError, OSError) as error:
        reason = error.strerror if isinstance(error, OSError) else error
        raise MeshError(f"cannot read {os.fspath(path)!r}: {reason}") from error.__cause__


@contextlib.contextmanager
def decoding(kind: str) -> Iterator[None]:
    try:
        with np.errstate(all="ignore"):  # The checks of the mesh name what is not finite.
            yield
    except (MeshError, Warning):
        raise
    except Exception as error:  # Decoders fail on damaged data in many ways.
        detail = ": ".join(filter(None, [type(error).__name__, " ".join(str(error).split())[:200]]))
        raise MeshError(f"it is truncated, corrupt or not {kind} ({detail})") from error


def _contents(path: Path, curved: bool) -> Contents:
    source = Source(path)
    source.wants_curves = curved
    if not source.data or source.data.isspace():
        raise MeshError("the file is empty")
    known = format_of(source)
    with decoding(f"a file of {known.name}"):
        if record.restore_cells(contents := known.read(source)):
            record.restore_regions(contents)
    return contents


def read_mesh(
    path: str | os.PathLike[str],
    merge_points: bool = False,
    *,
    comm: Any = None,
    curved: bool = True,
    parts: bool = False,
) -> Mesh:
    """Read a mesh file, which may be gzipped.

    The formats are those of Gmsh, VTK, XDMF, Abaqus, Exodus II, MED, I-DEAS, Nastran, Netgen, MFEM,
    Medit, AVS UCD and SU2.

    Parameters
    ----------
    path : str or Path
        Its content tells the format.
    merge_points : bool
        Joins points that coincide, for meshes whose parts were saved unconnected.
    comm : mpi4py communicator, optional
        These ranks share the mesh. Each reads its own part of XDMF with HDF5, as `save` writes it.
        The first rank reads any other file, and deals the mesh out.
    curved : bool
        Whether high-order cells keep their shape. `points` and `cells` stay their corners.
    parts : bool
        Lets bodies touch without sharing nodes. Only `contact` and `bonded` then join them.

    Returns
    -------
    Mesh
        It has the file's boundaries, subdomains and point sets, by name and by tag.

    Raises
    ------
    MeshError
        For any fault in the file.

    Examples
    --------
    >>> import rfem_fast as rf
    >>> import tempfile
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     rf.solve(rf.unit_square(2), rf.Problem()).save(f"{folder}/u.vtu")
    ...     rf.read_mesh(f"{folder}/u.vtu")
    <Mesh of 16 triangles>
    """
    if comm is not None:
        from ..parallel.reading.meshes import read_on_ranks

        return read_on_ranks(comm, path, merge_points, curved, parts)
    with naming_file(path):
        return build_mesh(_contents(Path(path), curved), merge_points, curved, parts)

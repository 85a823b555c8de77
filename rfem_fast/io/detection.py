"""Tell a file's format by its content, or failing that by its extension."""

import re
from collections.abc import Callable
from typing import NamedTuple

from .._errors import MeshError
from . import hdf5
from .contents import Contents
from .formats.abaqus.reader import read_abaqus
from .formats.exodus import read_exodus
from .formats.gmsh.reader import read_gmsh
from .formats.med import read_med
from .formats.medit import read_binary_medit, read_medit
from .formats.mfem.reader import read_mfem
from .formats.nastran.reader import read_nastran
from .formats.netgen import read_netgen
from .formats.su2 import read_su2
from .formats.ucd import read_ucd
from .formats.universal import read_universal
from .formats.vtk.legacy import read_vtk
from .formats.vtk.xml import read_vtu
from .formats.xdmf import read_xdmf
from .sources import Source


class Format(NamedTuple):
    """`mark` is a pattern that the start of the file has, in any case."""

    name: str
    read: Callable[[Source], Contents]
    suffixes: str
    mark: bytes


_AFTER_COMMENTS = rb"\A(?:[ \t\r]*(?:[#%][^\n]*)?\n)*[ \t]*"
_EXODUS = Format("Exodus II", read_exodus, ".e .exo .ex2 .exii .g .gen", rb"\ACDF[\1\2\5]")
_MED = Format("MED", read_med, ".med .rmed .mmed", rb"(?!)")
# Those whose marks could stand in another format's text come last.
_FORMATS = (
    _EXODUS,
    _MED,
    Format("Gmsh", read_gmsh, ".msh .msh1 .msh2 .msh4", rb"\A\s*\$(MeshFormat|NOD|Comments)\s*\n"),
    Format("legacy VTK", read_vtk, ".vtk", rb"\A\s*# *vtk DataFile"),
    Format("VTK XML", read_vtu, ".vtu .pvtu", rb"(?s)\A\s*(?=<).*?<VTKFile"),
    Format("XDMF", read_xdmf, ".xdmf .xmf", rb"(?s)\A\s*(?=<).*?<Xdmf"),
    Format("MFEM", read_mfem, "", rb"\A\s*MFEM "),
    Format("Medit", read_medit, ".mesh", _AFTER_COMMENTS + rb"MeshVersionFormatted"),
    Format(
        "Medit", read_binary_medit, ".meshb", rb"\A(\x01\0{3}[\1-\4]\0{3}|\0{3}\x01\0{3}[\1-\4])"
    ),
    Format("Netgen", read_netgen, ".vol", _AFTER_COMMENTS + rb"mesh3d"),
    Format("SU2", read_su2, ".su2", _AFTER_COMMENTS + rb"(NDIME|NZONE)\s*="),
    Format("universal", read_universal, ".unv .uff", rb"\A\s*-1\s*\n\s*\d"),
    Format("AVS UCD", read_ucd, ".ucd .avs", _AFTER_COMMENTS + rb"\d+([ \t]+\d+){4}\s*\n"),
    Format("Abaqus", read_abaqus, ".inp", rb"(?m)^[ \t]*\*(Heading|Node|Part|Include)\b"),
    Format("Nastran", read_nastran, ".bdf .nas .fem", rb"(?m)^(BEGIN +BULK|CEND\b|GRID[ \t*,]+\d)"),
)
_UNSUPPORTED = {
    rb"\Aversion https://git-lfs": "a Git LFS pointer, and not the file that it stands for",
    rb"\A\s*\(\d+ ": "a Fluent mesh",
    rb"\*\* GAMBIT NEUTRAL": "a Gambit mesh",
    rb"\A\s*solid\b": "an STL surface",
    rb"\A\s*\d+[ \t]+\d+[ \t]+\d+\s*\n": "perhaps a FreeFEM or Triangle mesh",
}
_HEAD = 1 << 16


def format_of(source: Source) -> Format:
    if source.data.startswith(hdf5.SIGNATURE):
        try:
            file = hdf5.opened(source)
            keys = {key for key in ("ENS_MAA", "num_dim") if key in file}
        except (OSError, RuntimeError, KeyError) as error:
            raise MeshError(f"its HDF5 data are truncated or corrupt: {error}") from None
        if keys:
            return _MED if "ENS_MAA" in keys else _EXODUS
        raise MeshError(
            "this HDF5 file is neither MED nor Exodus. If an XDMF file names it, read that"
        )
    head = source.data[:_HEAD]
    for known in _FORMATS:
        if re.search(known.mark, head, re.IGNORECASE):
            return known
    names = ", ".join(dict.fromkeys(known.name for known in _FORMATS))
    for mark, kind in _UNSUPPORTED.items():
        if re.search(mark, head):
            raise MeshError(f"it is of no supported format, but {kind}. Those read are {names}")
    for known in _FORMATS:
        if source.suffix in known.suffixes.split():
            return known
    raise MeshError(f"its content and its extension are of no supported format: {names}")

"""HDF5 files, whose arrays may be far larger than the file."""

import io
from typing import Any

import numpy as np

from .._errors import MeshError
from .._kernels import Array
from .sources import Budget, Source

SIGNATURE = b"\x89HDF\r\n\x1a\n"


def opened(source: Source) -> Any:
    import h5py

    return h5py.File(io.BytesIO(source.data), "r")


def members(group: Any) -> dict[str, Any]:
    """By name, of a group or None. Before version 2, HDF5 crashes if it sorts a damaged group."""
    import h5py

    names = list[bytes]()
    if group is not None:
        group.id.links.iterate(names.append, order=h5py.h5.ITER_NATIVE)
    return {name.decode(errors="replace"): group[name] for name in sorted(names)}


def array(dataset: Any, budget: Budget, rows: slice | None = None) -> Array:
    if dataset.external or dataset.is_virtual:
        raise MeshError(
            f"the array {dataset.name!r} is kept in other files, which is not supported"
        )
    share = 1 if rows is None else (rows.stop - rows.start) / max(len(dataset), 1)
    budget.spend(int(share * dataset.size * dataset.dtype.itemsize), f"the array {dataset.name!r}")
    return np.asarray(dataset[() if rows is None else rows])

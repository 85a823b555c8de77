"""The cell arrays that mark subdomains, ours and those of other programs."""

import re
from collections.abc import Mapping
from urllib.parse import quote, unquote

import numpy as np

from .._kernels import Array
from .._ranks import ALONE, Ranks
from ..mesh.regions import Label
from .contents import Contents

TAG_ARRAY = "subdomain"
GROUP_PREFIX = "subdomain:"
# `mesh.save` adds masks of points, each point's periodic image, and each cell's agglomerate.
POINT_PREFIX, IMAGE_PREFIX, POLYTOPE_ARRAY = "points:", "periodic:", "rfem:polytope"
_TAG_ARRAYS = (
    TAG_ARRAY,
    "gmsh:physical",
    "medit:ref",
    "materialids",
    "cellentityids",
    "material",
    "materialid",
    "material_id",
    "attribute",
    "mat_id",
    "region",
    "tags",
    "name_to_read",
)


def array_name(prefix: str, label: Label, *, plain: bool = False) -> str:
    """Percent-encode what the format cannot hold."""
    if isinstance(label, int):
        return f"{prefix}#{label}"
    if plain:
        return prefix + quote(label, safe="")
    return prefix + "".join(
        letter if letter.isprintable() and letter not in "%#" else quote(letter, errors="replace")
        for letter in label
    )


def label_of(prefix: str, name: str) -> Label:
    text = name.removeprefix(prefix)
    return int(text[1:]) if re.fullmatch(r"#-?\d+", text) else unquote(text)


def is_ours(name: str) -> bool:
    """Whether `save` writes subdomains under this name."""
    return name == TAG_ARRAY or name.startswith(GROUP_PREFIX)


def is_marker(name: str, dtype: np.dtype) -> bool:
    """Whether a cell array may hold tags or a group, judged before it is read."""
    name = name.lower()
    if name in _TAG_ARRAYS or name.startswith(GROUP_PREFIX):
        return True
    foreign = (
        ":" in name or name.startswith(("vtk", "global", "pedigree", "bulk_")) or name == "cell"
    )
    return dtype.kind in "iu" and not foreign


def _is_index(values: Array, ranks: Ranks) -> bool:
    """An array with a value of its own for each cell numbers them, and groups nothing."""
    return ranks.total(len(values)) > 2 and ranks.are_distinct(values)


def _are_integers(values: Array) -> bool:
    return bool((np.abs(values) < 2**53).all()) and np.array_equal(values, np.rint(values))


def add_markers(
    contents: Contents, arrays: Mapping[str, Array], numbers: Array, ranks: Ranks = ALONE
) -> None:
    """Take the groups that `save` writes, and tags from the likeliest integer array.

    If the `ranks` have a part of each array, they judge it as a whole.
    """
    markers = {
        name: values.ravel()
        for name, values in arrays.items()
        if is_marker(name, values.dtype)
        and not ranks.any(values.size != len(numbers) or not _are_integers(values))
    }
    groups = [name for name in markers if name.startswith(GROUP_PREFIX)]
    for name in groups:
        contents.group(label_of(GROUP_PREFIX, name), numbers[markers.pop(name) != 0])
    rank = {name: place for place, name in enumerate(_TAG_ARRAYS)}
    for name in sorted(markers, key=lambda name: rank.get(name.lower(), len(rank))):
        tags = markers[name].astype(np.int64)
        if name.lower() in rank or not _is_index(tags, ranks):
            tagged = tags != {"gmsh:physical": 0, TAG_ARRAY: -1}.get(name, np.nan)
            contents.group_by_tag(tags[tagged], numbers[tagged])
            return

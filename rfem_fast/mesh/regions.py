"""Named boundaries and subdomains, and selection by name, tag or predicate."""

from collections.abc import Callable, Collection, Mapping
from numbers import Integral
from typing import Any, TypeAlias

import numpy as np

from .._errors import MeshError, calling, describe_point, describe_some
from .._kernels import Array
from .._ranks import ALONE, Ranks
from ..sparse.numbering import inverse_permutation
from .refinement.uniform import Refinement
from .topology import Topology

Label: TypeAlias = str | int
Where: TypeAlias = Label | Callable[[Array], Any]


class _Elsewhere:
    def __repr__(self) -> str:
        return "the rest"


# As a key of a coefficient or a condition, it stands for all that the other keys leave.
ELSEWHERE: Any = _Elsewhere()


def checked_label(label: object) -> Label:
    if isinstance(label, str):
        return str(label)
    if isinstance(label, Integral) and not isinstance(label, bool):
        return int(label)
    raise MeshError(f"a region is named by a string or an integer, not by {label!r}")


def listed(wheres: Any) -> list[Where]:
    return list(wheres) if isinstance(wheres, list | tuple | set | frozenset) else [wheres]


def are_pairs(pairs: Any) -> bool:
    return isinstance(pairs, tuple | list) and all(
        isinstance(pair, tuple | list) and len(pair) == 2 for pair in pairs
    )


def describe_where(where: object) -> str:
    if callable(where):
        return f"the predicate {getattr(where, '__name__', type(where).__name__)}"
    return repr(where)


def describe_labels(regions: Collection[Label]) -> str:
    return describe_some(map(repr, regions), most=60) or "none"


def preferred_labels(labels: Collection[Label]) -> list[Label]:
    """For display: the names if there are any, or else the tags."""
    names: list[Label] = [label for label in labels if isinstance(label, str)]
    return names or list(labels)


def holding(predicate: Callable[[Array], Any], midpoints: Array, kind: str) -> Array:
    """Indices of the midpoints (n, d) at which a predicate holds."""
    if len(midpoints) == 0:
        return np.empty(0, dtype=np.int32)
    with calling(describe_where(predicate), predicate):
        mask = np.asarray(predicate(np.ascontiguousarray(midpoints.T)))
    if mask.dtype != bool or mask.shape not in ((), (len(midpoints),)):
        raise ValueError(
            f"{describe_where(predicate)} must return one True or False for each {kind} "
            f"midpoint, but gave {mask.dtype} values of shape {mask.shape}"
        )
    return np.flatnonzero(np.broadcast_to(mask, len(midpoints))).astype(np.int32)


def satisfying(
    predicate: Callable[[Array], Any], midpoints: Array, kind: str, ranks: Ranks = ALONE
) -> Array:
    """Like `holding`, but there must be some, on one of the ranks at least."""
    with ranks.together():
        chosen = holding(predicate, midpoints, kind)
    if not ranks.any(len(chosen)):
        low = describe_point(np.array([ranks.least(axis) for axis in midpoints.T]))
        high = describe_point(np.array([ranks.greatest(axis) for axis in midpoints.T]))
        raise ValueError(
            f"{describe_where(predicate)} selects no {kind}: it is false at all midpoints, "
            f"which span {low} to {high}"
        )
    return chosen


def look_up(
    regions: Mapping[Label, Array], label: object, kind: str, ranks: Ranks = ALONE
) -> Array:
    if isinstance(label, bool) or not isinstance(label, str | Integral):
        raise ValueError(f"a {kind} is a name, an integer tag or a predicate, not {label!r}")
    if label not in regions:
        raise ValueError(
            f"unknown {kind} {label!r}; the mesh's known ones are: {describe_labels(regions)}"
        )
    members = regions[checked_label(label)]
    if not ranks.any(len(members)):
        raise ValueError(f"the {kind} {label!r} is empty")
    return members


def checked_indices(what: str, selection: object, count: int) -> Array:
    """Sorted, distinct indices from an index array or a mask."""
    indices = np.asarray(selection)
    if indices.dtype == bool:
        if indices.shape != (count,):
            raise MeshError(f"{what}: a mask needs shape ({count},), not {indices.shape}")
        return np.flatnonzero(indices).astype(np.int32)
    if indices.size == 0:
        return np.empty(0, dtype=np.int32)
    if indices.dtype.kind not in "iu" or indices.ndim != 1:
        raise MeshError(f"{what} must be a list of integer indices or a mask")
    if indices.min() < 0 or indices.max() >= count:
        bad = indices[(indices < 0) | (indices >= count)][0]
        raise MeshError(f"{what}: index {bad} is out of the range 0 to {count - 1}")
    if 100 * len(indices) < count:  # A mask for each of many small regions would add up.
        return np.unique(indices).astype(np.int32)
    mask = np.zeros(count, dtype=bool)
    mask[indices] = True
    return np.flatnonzero(mask).astype(np.int32)


def row_labels(rows: Array) -> Array:
    """Equal labels for the rows that hold the same numbers, in any order."""
    rows = np.sort(rows, axis=1)
    order = np.lexsort(rows.T)
    ordered = rows[order]
    labels = np.zeros(len(rows), dtype=np.int64)
    labels[order[1:]] = np.cumsum((ordered[1:] != ordered[:-1]).any(axis=1))
    return labels


def matching_rows(rows: Array, among: Array) -> Array:
    """For each row, the one of `among` that holds the same numbers in any order, or -1."""
    labels = row_labels(np.vstack([among, rows]))
    found = np.full(len(labels), -1)
    found[labels[: len(among)]] = np.arange(len(among))
    return found[labels[len(among) :]]


def find_facets(topology: Topology, corners: Array) -> Array:
    """The number of the facet with each row of the user's point indices, or -1."""

    def find_among(half_facets: Array, wanted: Array) -> Array:
        known = topology.user_points[topology.half_facet_vertices(half_facets)]
        candidates = np.flatnonzero(np.isin(known, wanted).all(axis=1))
        rows = matching_rows(wanted, known[candidates])
        return np.append(candidates, -1).astype(np.int32)[rows]

    facets = find_among(topology.boundary_half_facets, corners)
    inside = facets < 0
    if inside.any():
        facets[inside] = find_among(topology.facet_half_facets(), corners[inside])
    return facets


def inherited(members: Array, count: int, parents: Array) -> Array:
    """The items whose parent, out of `count` or -1 for none, is among `members`."""
    mask = np.zeros(count + 1, dtype=bool)
    mask[members] = True
    return np.flatnonzero(mask[parents]).astype(np.int32)


def inherited_facets(
    groups: list[Array], coarse: Topology, refinement: Refinement, fine: Topology
) -> list[Array]:
    outer = all(facets.max(initial=0) < len(coarse.boundary_half_facets) for facets in groups)
    old, new = (
        mesh.boundary_half_facets if outer else mesh.facet_half_facets() for mesh in (coarse, fine)
    )
    facet_of_half_facet = inverse_permutation(old, len(coarse.partners))
    inner = old[len(coarse.boundary_half_facets) :]
    facet_of_half_facet[coarse.partners[inner]] = facet_of_half_facet[inner]
    cells = fine.user_cells[new // fine.sides]
    sides = refinement.origins[cells, new % fine.sides]
    half_facets = coarse.internal_cells[refinement.parents[cells]] * coarse.sides + sides
    parents = np.where(sides < 0, -1, facet_of_half_facet[half_facets])
    return [inherited(facets, len(old), parents) for facets in groups]

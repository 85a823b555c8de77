"""From a file's groups to the boundaries, subdomains, point sets and periodic pairs of its mesh."""

from itertools import chain
from typing import NamedTuple

import numpy as np

from .._errors import warn
from .._kernels import Array
from ..mesh.domain import Domain
from ..mesh.periodic import Link, link_of_points
from ..mesh.regions import Label
from .contents import SHAPES, Contents

_NONE = np.empty(0, dtype=np.int64)


class Listings(NamedTuple):
    """Pairs of an element of the file and a cell of the mesh, and each cell's first element."""

    elements: Array
    cells: Array
    firsts: Array


class _Parts:
    """What each element has become: none, one or several items. A look-up costs its own size."""

    def __init__(self, elements: list[Array], items: list[Array], count: int) -> None:
        owners = np.concatenate([_NONE, *elements])
        self._items = np.concatenate([_NONE, *items])[np.argsort(owners, kind="stable")]
        self._sizes = np.bincount(owners, minlength=count if len(owners) else 0)
        self._starts = np.cumsum(self._sizes) - self._sizes

    def of(self, elements: Array) -> Array:
        if len(self._items) == 0:
            return _NONE
        sizes = self._sizes[elements]
        shifts = self._starts[elements] - (np.cumsum(sizes) - sizes)
        return self._items[shifts.repeat(sizes) + np.arange(sizes.sum())]


def _facets_of_elements(
    domain: Domain, contents: Contents, grouped: Array, new_point: Array
) -> _Parts:
    by_width: dict[int, list[tuple[Array, Array]]] = {}
    for shape, nodes, numbers, _ in contents.blocks:
        if SHAPES[shape][0] == domain.dimension - 1 and (wanted := grouped[numbers]).any():
            corners = new_point[nodes[wanted, : SHAPES[shape][1]]]
            by_width.setdefault(corners.shape[1], []).append((corners, numbers[wanted]))
    elements, facets = [], []
    for parts in by_width.values():
        corners, numbers = map(np.concatenate, zip(*parts, strict=True))
        rows, found = domain.facets_on(corners)
        elements.append(numbers[rows])
        facets.append(found)
    return _Parts(elements, facets, contents.count)


def _boundaries(groups: dict[Label, Array], facets: _Parts) -> dict[Label, Array]:
    boundaries = {}
    for label, elements in groups.items():
        found = facets.of(elements)
        if (found < 0).any():
            warn(
                f"the boundary {label!r} is left out: {(found < 0).sum()} of its {len(found)} "
                "elements are not facets of the mesh's cells"
            )
        elif len(found):
            boundaries[label] = found
    return boundaries


def _implied_boundaries(
    domain: Domain, contents: Contents, cells: _Parts, new_point: Array
) -> dict[Label, Array]:
    """The boundary facets of each skin's cells, and those among each group of points."""
    if not (contents.skins or contents.point_groups):
        return {}
    topology, found = domain.topology, {}
    outer = topology.user_points[topology.half_facet_vertices(topology.boundary_half_facets)]
    is_added, faces = outer >= len(domain.listed_points()), domain.outer_faces()
    for label, parts in contents.point_groups.items():
        is_inside = (np.isin(outer, new_point[np.concatenate(parts)]) | is_added).all(axis=1)
        found[label] = (np.bincount(faces, ~is_inside) == 0)[faces]
    owners = domain.labels[topology.user_cells[topology.boundary_half_facets // topology.sides]]
    for label, parts in contents.skins.items():
        found[label] = np.isin(owners, cells.of(np.concatenate(parts)))
    return {label: np.flatnonzero(mask) for label, mask in found.items() if mask.any()}


def _point_sets(
    contents: Contents, groups: dict[Label, Array], dimension: int, new_point: Array
) -> dict[Label, Array]:
    """Groups of points, and in 3D of curves. Points that no cell uses drop out."""
    sets: dict[Label, list[Array]] = {}
    for label, parts in chain(contents.point_groups.items(), contents.point_sets.items()):
        sets.setdefault(label, []).extend(parts)
    slight = [block for block in contents.blocks if SHAPES[block.shape][0] < dimension - 1]
    ends = [block.nodes[:, :2] for block in slight]
    elements = [it.numbers.repeat(rows.shape[1]) for it, rows in zip(slight, ends, strict=True)]
    points = _Parts(elements, [rows.ravel() for rows in ends], contents.count)
    for label, members in groups.items():
        sets.setdefault(label, []).append(points.of(members))
    found = {label: new_point[np.concatenate(parts)] for label, parts in sets.items()}
    return {label: points[points >= 0] for label, points in found.items() if (points >= 0).any()}


def _links(domain: Domain, contents: Contents, new_point: Array) -> list[Link]:
    mapped = (new_point[pairs] for pairs in contents.periodic)
    kept = (domain.vertices_of(pairs[(pairs >= 0).all(axis=1)]) for pairs in mapped)
    return [link for pairs in kept if (link := link_of_points(domain.topology, pairs))]


def name_regions(domain: Domain, contents: Contents, listings: Listings, new_point: Array) -> None:
    """`new_point` has the mesh's number for each point of the file, or -1."""
    groups = {label: np.concatenate(parts) for label, parts in contents.groups.items()}
    grouped = np.zeros(contents.count, dtype=bool)
    grouped[np.concatenate([_NONE, *groups.values()])] = True
    cells = _Parts([listings.elements], [listings.cells], contents.count)
    boundaries = _boundaries(groups, _facets_of_elements(domain, contents, grouped, new_point))
    for label, facets in _implied_boundaries(domain, contents, cells, new_point).items():
        if label in contents.skins or label not in boundaries:
            boundaries[label] = np.append(boundaries.get(label, _NONE), facets)
    domain.name_regions(
        boundaries,
        {label: found for label, members in groups.items() if len(found := cells.of(members))},
        _point_sets(contents, groups, domain.dimension, new_point),
    )
    domain.links += _links(domain, contents, new_point)

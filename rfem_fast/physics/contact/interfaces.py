"""From pairs of regions to the interfaces in which they meet."""

from collections.abc import Iterable, Iterator
from typing import Any, NamedTuple

import numpy as np

from ..._errors import describe_point
from ..._kernels import Array
from ...forms.coefficients import Coefficient
from ...forms.formulas import Scaled
from ...mesh.domain import Domain
from ...mesh.interfaces.overlaps import Overlap, facing_overlap, shared_overlap
from ...mesh.pieces.bodies import Bodies
from ...mesh.regions import describe_labels, describe_where, holding, look_up
from ...mesh.topology import Topology
from ...sparse.components import components, paired_components

# Within this of 0 or 1, a facet's covered share is that.
_ROUNDED = 1e-6
_NONE = np.empty(0, dtype=np.int32)


class Interface(NamedTuple):
    pair: Any
    overlap: Overlap


def _as_subdomains(domain: Domain, pair: Any) -> Array | None:
    """Masks (2, half-facets) of the cells of both, if the pair can mean two subdomains."""
    topology = domain.topology
    masks = np.zeros((2, len(topology.cells)), dtype=bool)
    for mask, where in zip(masks, pair, strict=True):
        if callable(where):
            if len(holding(where, domain.points[domain.cells].mean(axis=1), "cell")) == 0:
                return None
        elif where not in domain.subdomains:
            return None
        mask[topology.internal_cells[domain.select_cells(where)]] = True
    return None if masks.all(axis=0).any() else masks.repeat(topology.sides, axis=1)


def _as_boundaries(domain: Domain, pair: Any) -> list[Array] | None:
    if not all(callable(it) or it in domain.boundaries for it in pair):
        return None
    outer, sides = domain.topology.boundary_half_facets, []
    for where in pair:
        if callable(where):
            facets = holding(where, domain.boundary_midpoints, "boundary facet")
        else:
            facets = look_up(domain.boundaries, where, "boundary")
        sides.append(outer[facets[facets < len(outer)]])
    return sides


def _between_cells(topology: Topology, pair: Any, masks: Array) -> Iterator[Interface]:
    partners = topology.partners
    if len(shared := np.flatnonzero(masks[0] & (partners >= 0) & masks[1][partners])):
        yield Interface(pair, shared_overlap(topology, shared))
    yield from _between_facets(
        topology, pair, [np.flatnonzero(it & (partners < 0)) for it in masks]
    )


def _between_facets(topology: Topology, pair: Any, sides: list[Array]) -> Iterator[Interface]:
    if all(map(len, sides)) and len((overlap := facing_overlap(topology, *sides)).corners):
        yield Interface(pair, overlap)


def _distance(topology: Topology, sides: list[Array]) -> str:
    from scipy.spatial import KDTree

    if not all(map(len, sides)):
        return ". Between cells that share facets, name their subdomains"
    first, second = (topology.half_facet_midpoints(it) for it in sides)
    distances, nearest = KDTree(second).query(first)
    ends = first[distances.argmin()], second[nearest[distances.argmin()]]
    return f". Their nearest facets lie at {' and at '.join(map(describe_point, ends))}"


def _interfaces_of(domain: Domain, pair: Any, noun: str) -> list[Interface]:
    topology, names = domain.topology, " and ".join(map(describe_where, pair))
    for where in pair:
        if not callable(where) and where not in [*domain.boundaries, *domain.subdomains]:
            raise ValueError(
                f"unknown region {where!r} in {noun}. The mesh's boundaries are: "
                f"{describe_labels(domain.boundaries)}; and its subdomains: "
                f"{describe_labels(domain.subdomains)}"
            )
    masks, sides = _as_subdomains(domain, pair), _as_boundaries(domain, pair)
    if masks is None and sides is None:
        raise ValueError(
            f"{noun} needs two boundaries, or two subdomains that do not overlap, not {names}"
        )
    by_cells = [] if masks is None else [*_between_cells(topology, pair, masks)]
    if by_cells and any(map(callable, pair)):
        return by_cells
    by_facets = [] if sides is None else [*_between_facets(topology, pair, sides)]
    if by_cells and by_facets:
        of_cells = np.hstack([it.overlap.half_facets for it in by_cells])
        if len(np.setxor1d(of_cells, by_facets[0].overlap.half_facets)):
            raise ValueError(
                f"{names} in {noun} meet as subdomains, and elsewhere as boundaries: give the "
                "ones that are meant names of their own"
            )
    if not (found := by_cells or by_facets):
        detail = "" if sides is None else _distance(topology, sides)
        raise ValueError(
            f"{names} in {noun} do not meet: no facet of one lies against one of the other{detail}"
        )
    return found


class Interfaces:
    """Those of all pairs. `covered` is the share of each half-facet that they take, if any.

    Pairs that are `bonded` and share their facets are one body already, and so are left out.
    """

    def __init__(self, domain: Domain, pairs: Iterable[Any], noun: str, bonded: list[Any]) -> None:
        self._topology, self.all, self.covered = domain.topology, list[Interface](), np.zeros(0)
        for pair in pairs:
            domain.require_whole(noun)
            found = _interfaces_of(domain, pair, noun)
            self.all += [it for it in found if not (it.overlap.is_shared and pair in bonded)]
        shared = (it.overlap.half_facets.ravel() for it in self.all if it.overlap.is_shared)
        self.cuts = np.unique(np.concatenate([_NONE, *shared]))
        if domain.polytopes is not None and not domain.is_wall()[self.cuts].all():
            raise ValueError(f"{noun} runs through polytopes: agglomerate within the subdomains")
        if self.all:
            self._measure(noun)

    def _measure(self, noun: str) -> None:
        half_facets, _, shares, _ = zip(*(it.overlap for it in self.all), strict=True)
        count = len(self._topology.partners)
        covered = np.bincount(np.hstack(half_facets).ravel(), np.hstack(shares).ravel(), count)
        if covered.max() > 1.5:
            (place,) = self._topology.half_facet_midpoints(np.array([covered.argmax()]))
            raise ValueError(f"{noun} is given twice for the facet at {describe_point(place)}")
        self.covered = np.where(covered < _ROUNDED, 0, np.where(covered > 1 - _ROUNDED, 1, covered))

    def shares(self, half_facets: Array) -> Array:
        return self.covered[half_facets] if self.all else np.zeros(len(half_facets))

    def exposed(self, field: Coefficient, half_facets: Array) -> Coefficient:
        """Data on these facets, for the part of each that no interface covers."""
        return Scaled(field, 1 - self.covered) if self.shares(half_facets).any() else field

    def require_exposed(self, name: str, half_facets: Array) -> None:
        if len(half_facets) and self.shares(half_facets).min() == 1:
            raise ValueError(f"{name} would act nowhere, since another part covers that boundary")

    def links(self) -> Array:
        """The pairs (2, n) of cells that meet."""
        pairs = (it.overlap.half_facets for it in self.all)
        return np.hstack([_NONE.reshape(2, 0), *pairs]) // self._topology.sides


def connected_bodies(topology: Topology, links: Array) -> Bodies:
    """Cells that share a facet are of one body, and so are the pairs (2, n) in `links`."""
    labels = paired_components(len(topology.cells), topology.partners)
    return Bodies(topology, joined(labels, links))


def joined(labels: Array, links: Array) -> Array:
    """The bodies of cells, once those of the linked cells (2, n) count as one."""
    return components(labels.max() + 1, *labels[links])[labels] if links.size else labels

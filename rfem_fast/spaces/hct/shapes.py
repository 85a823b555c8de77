"""The cells on which C¹ functions live: straight triangles, but for their sides on the boundary.

Slopes could not match across a curved side between two cells. On the boundary nothing has to
match, so there a cell's polynomial runs on to the curve, and integrals follow it.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ..._errors import warn
from ..._kernels import Array, lazy, map_chunks
from ...mesh.cell_types import LINE, TRIANGLE
from ...mesh.topology import CHUNK_POINTS, Topology
from ..quadrature.reference import quadrature
from ..quadrature.sampling import Rule, Samples, cell_rule
from .element import CENTROID, CORNERS

_ENDS = CORNERS[TRIANGLE.facets]
# The rule on a curved third is this many degrees higher.
_CURVED_EXTRA = 4


class Points(NamedTuple):
    """Quadrature on n cells: `local` is (n or 1, q, 2), and the physical `weights` are (n, q)."""

    samples: Samples
    local: Array
    weights: Array


def cross(first: Array, second: Array) -> Array:
    return first[..., 0] * second[..., 1] - first[..., 1] * second[..., 0]


def unit(vectors: Array) -> Array:
    return vectors / np.hypot(vectors[..., :1], vectors[..., 1:])


def turned(vectors: Array) -> Array:
    """By a right angle, to the left."""
    return np.stack([-vectors[..., 1], vectors[..., 0]], axis=-1)


def on_thirds(rule: Rule) -> Rule:
    """A cell's rule, repeated on each of its thirds."""
    local = CENTROID + rule.points @ (_ENDS - CENTROID)
    return Rule(rule.topology, local.reshape(1, -1, 2), np.tile(rule.weights / 3, 3), False)


class Shapes:
    """All reference coordinates here are those of the straight cells."""

    def __init__(self, topology: Topology) -> None:
        self.topology, self.straight = topology, topology.with_straight_facets()
        corners = topology.points[topology.cells]
        # The columns are the images of the reference axes.
        self.jacobians = np.ascontiguousarray((corners[:, 1:] - corners[:, :1]).swapaxes(1, 2))
        (a, b), (c, d) = self.jacobians.transpose(1, 2, 0)
        self.areas = np.abs(determinants := a * d - b * c) / 2
        self.inverses = (np.column_stack([d, -b, -c, a]) / determinants[:, None]).reshape(-1, 2, 2)
        self.is_curved = np.zeros(len(topology.partners), dtype=bool)
        if topology.curves is not None:
            half_facets = topology.boundary_half_facets[
                topology.curve_rows[topology.boundary_half_facets // 3] >= 0
            ]
            self.is_curved[half_facets] = True
            # A third must see all of its side from the centroid, or the side is taken as straight.
            local, tangents = self.along(half_facets, np.linspace(0, 1, 9))
            self.is_curved[half_facets] = (
                cross(local - CENTROID, tangents).min(axis=1, initial=1) > 0.02
            )
            if len(cells := half_facets[~self.is_curved[half_facets]] // 3):
                warn(
                    "sides on the boundary that curve too much for their cells are taken as "
                    f"straight, in {topology.describe_cells(cells)}. Mesh more finely along them"
                )

    @lazy
    def curved_cells(self) -> Array:
        return np.unique(np.flatnonzero(self.is_curved) // 3).astype(np.int32)

    def local(self, cells: Array, x: Array) -> Array:
        """Of points (n, q, 2) in or near these cells."""
        origins = self.topology.points[self.topology.cells[cells, :1]]
        return (x - origins) @ self.inverses[cells].swapaxes(1, 2)

    def physical(self, cells: Array, vectors: Array) -> Array:
        """The images of reference vectors (n, q, 2)."""
        return vectors @ self.jacobians[cells].swapaxes(1, 2)

    def along(self, half_facets: Array, shares: Array) -> tuple[Array, Array]:
        """Reference points (n, q, 2) on sides, from corner to corner, and their derivatives."""
        first, last = _ENDS[half_facets % 3].swapaxes(0, 1)[:, :, None]
        local = first + shares[:, None] * (last - first)
        tangents = (last - first).repeat(len(shares), axis=1)
        if (curves := self.topology.curves) and len(
            own := np.flatnonzero(self.is_curved[half_facets])
        ):
            cells = half_facets[own] // 3
            nodes = self.local(cells, curves.nodes[self.topology.curve_rows[cells]])
            values, slopes = curves.basis(local[own])
            local[own] = values @ nodes
            tangents[own] = np.einsum("nqkd,nqd,nke->nqe", slopes, tangents[own], nodes)
        return local, tangents

    def of_samples(self, samples: Samples) -> Array:
        """The reference points (n or 1, q, 2) of samples whose own cells may be curved."""
        if samples.curved is not None:
            return self.local(samples.cells, samples.coordinates().transpose(1, 2, 0))
        points = samples.rule.points
        return points if len(points) == 1 else points[samples.views]

    def _on_curved(self, cells: Array, degree: int) -> Points:
        shares, weights = quadrature(LINE, degree + _CURVED_EXTRA)
        rim, tangents = self.along((3 * cells[:, None] + np.arange(3)).ravel(), shares[:, 0])
        local = (CENTROID + shares * (rim - CENTROID)[:, :, None]).reshape(len(cells), -1, 2)
        sizes = (cross(rim - CENTROID, tangents) * weights)[..., None] * shares[:, 0] * weights
        rule = Rule(self.straight, local, np.ones(local.shape[1]), False)
        rule.cells = cells
        samples = rule.at(np.arange(len(cells), dtype=np.int32))
        return Points(samples, local, 2 * self.areas[cells, None] * sizes.reshape(len(cells), -1))

    def collect(
        self, degree: int, task: Callable[[Points], Array], cells: Array | None = None
    ) -> Array:
        """One row for each cell, from a rule that has this degree on each third."""
        rule = on_thirds(cell_rule(self.straight, degree))

        def on_straight(at: Samples) -> Array:
            return task(Points(at, rule.points, 2 * self.areas[at.cells, None] * rule.weights))

        rows = rule.collect(on_straight, cells)
        places = self.curved_cells
        if cells is not None:
            places = np.flatnonzero(np.isin(cells, places)).astype(np.int32)

        def redo(chunk: Array) -> None:
            own = places[chunk]
            rows[own] = task(self._on_curved(own if cells is None else cells[own], degree))

        map_chunks(redo, len(places), CHUNK_POINTS // 128)
        return rows

"""The coefficients of the energy on the reference cell, and the constants that follow from them."""

from typing import NamedTuple

import numpy as np

from ..._errors import warn
from ..._kernels import Array, kernel, lazy, run_ranges
from ...forms.coefficients import Coefficient
from ...mesh.topology import Topology
from ...spaces.lattice import lattice_cells
from ...spaces.quadrature.sampling import Rule, Samples, cell_rule
from ..diffusion import BoundProblem
from .element import flux_element, mean_rule

# On a coarse mesh, data that vary are sampled at about this many points in all, or in one cell.
POINTS, _MOST_POINTS = 2**18, 2**12
# The extremes of a coefficient are also sought this far inside the corners.
_INSET = 1e-3
# Rounding may change a flux by this share, times the condition number of its cell's tensor.
_ROUNDING = 1e-14
# A that strays from its mean by the first factor gets a warning, if two rules differ by the second.
_STEEP, _UNSETTLED = 1.5, 0.02


def _rule(topology: Topology, degree: int, on_facets: bool, wanted: float) -> Rule:
    """Its weights sum to 1. It cuts each cell or facet into pieces, if more points are `wanted`."""
    cell_type = topology.cell_type
    shape = cell_type.side if on_facets else cell_type
    points, weights = mean_rule(shape, degree + topology.degree - 1)
    if (parts := int((wanted / len(weights)) ** (1 / shape.dimension))) > 1:
        pieces = lattice_cells(shape, parts)
        points = (shape.heights(points) @ pieces).reshape(-1, shape.dimension)
        weights = np.tile(weights / len(pieces), len(pieces))
    views = cell_type.points_on(shape, cell_type.facet_views, points) if on_facets else points[None]
    return Rule(topology, views, weights, on_facets)


def measures(at: Samples) -> Array:
    """V, or its like on a facet: shape (n, q or 1)."""
    cell_type = at.rule.topology.cell_type
    return at.scales() * (cell_type.side if at.rule.on_facets else cell_type).measure


def integrals(at: Samples, values: Array) -> Array:
    """Of values (n, q), where either may be 1, by one of these rules."""
    values = values * measures(at)
    return values[:, 0] if values.shape[1] == 1 else values @ at.rule.weights


def _with_corners(rule: Rule) -> Rule:
    """They have no weight."""
    cell_type = rule.topology.cell_type
    shape = cell_type.side if rule.on_facets else cell_type
    corners = shape.corners + _INSET * (shape.centre - shape.corners)
    if rule.on_facets:
        corners = cell_type.points_on(shape, cell_type.facet_views, corners)
    corners = corners.reshape(len(rule.points), -1, cell_type.dimension)
    weights = np.pad(rule.weights, (0, corners.shape[1]))
    return Rule(rule.topology, np.hstack([rule.points, corners]), weights, rule.on_facets)


@kernel
def _pull_back(inverses: Array, volumes: Array, diffusion: Array) -> Array:
    """V J⁻¹ A J⁻ᵀ: shape (n, q, d, d). Arguments may have one row, or one point."""
    count, dimension = len(inverses), inverses.shape[2]
    result = np.empty((count, max(inverses.shape[1], diffusion.shape[1]), dimension, dimension))
    for item in range(count):
        row = min(item, len(diffusion) - 1)
        for point in range(result.shape[1]):
            at, own = min(point, inverses.shape[1] - 1), min(point, diffusion.shape[1] - 1)
            for a in range(dimension):
                for b in range(a + 1):
                    total = 0.0
                    for i in range(dimension):
                        if diffusion.shape[2] == 1:
                            image = diffusion[row, own, 0] * inverses[item, at, b, i]
                        else:
                            image = 0.0
                            for j in range(dimension):
                                entry = diffusion[row, own, i * dimension + j]
                                image += entry * inverses[item, at, b, j]
                        total += inverses[item, at, a, i] * image
                    total *= volumes[item, min(point, volumes.shape[1] - 1)]
                    result[item, point, a, b] = result[item, point, b, a] = total
    return result


@kernel
def _invert(start: int, stop: int, tensors: Array, out: Array) -> None:
    """By LDLᵀ, which unlike cofactors keeps the digits of flat cells."""
    for item in range(start, stop):
        first = 1 / tensors[item, 0, 0]
        l10 = tensors[item, 1, 0] * first
        second = 1 / (tensors[item, 1, 1] - l10 * tensors[item, 1, 0])
        third = l21 = corner = 0.0
        if tensors.shape[1] == 3:
            l20 = tensors[item, 2, 0] * first
            rest = tensors[item, 2, 1] - l20 * tensors[item, 1, 0]
            l21 = rest * second
            third = 1 / (tensors[item, 2, 2] - l20 * tensors[item, 2, 0] - l21 * rest)
            corner = l10 * l21 - l20
            out[item, 2, 0] = out[item, 0, 2] = corner * third
            out[item, 2, 1] = out[item, 1, 2] = -l21 * third
            out[item, 2, 2] = third
        out[item, 0, 0] = first + l10 * l10 * second + corner * corner * third
        out[item, 1, 0] = out[item, 0, 1] = -l10 * second - corner * l21 * third
        out[item, 1, 1] = second + l21 * l21 * third


def inverted(tensors: Array) -> Array:
    rows = tensors.reshape(-1, *tensors.shape[-2:])
    run_ranges(_invert, len(rows), rows, out := np.empty_like(rows), work=4 * rows.size)
    return out.reshape(tensors.shape)


@kernel
def _measure_cells(
    start: int,
    stop: int,
    tensors: Array,
    metrics: Array,
    poincare: Array,
    conditions: Array,
    conductances: Array,
) -> None:
    dimension = tensors.shape[1]
    for cell in range(start, stop):
        longest = trace = inverse_trace = total = 0.0
        for a in range(dimension):
            longest = max(longest, metrics[cell, a, a])
            trace += tensors[cell, a, a]
            inverse_trace += abs(metrics[cell, a, a])
            conductances[cell, a + 1] = dimension * (dimension + 1) * tensors[cell, a, a]
            for b in range(a):
                edge = metrics[cell, a, a] - 2 * metrics[cell, a, b] + metrics[cell, b, b]
                longest = max(longest, edge)
                total += 2 * tensors[cell, a, b]
        conductances[cell, 0] = dimension * (dimension + 1) * (trace + total)
        poincare[cell], conditions[cell] = np.sqrt(longest) / np.pi, trace * inverse_trace


def _greatest_eigenvalue(products: Array) -> Array:
    """A bound for each cell, over products (n, q, d, d) of two definite matrices."""
    gaps = products - np.eye(products.shape[-1])
    return 1 + np.sqrt(np.abs(np.einsum("nqab,nqba->nq", gaps, gaps))).max(axis=1)


class Films(NamedTuple):
    """Robin half-facets, and the extremes of the factor a times their measure."""

    half_facets: Array
    least: Array
    greatest: Array

    def least_on(self, half_facets: Array) -> Array:
        order = np.argsort(self.half_facets)
        return self.least[order[np.searchsorted(self.half_facets, half_facets, sorter=order)]]


class Medium:
    """For each cell it has these.

    - `tensors`: the mean of Â = V J⁻¹ A J⁻ᵀ, and `metrics`, its inverse. Â varies on the cells
      `uneven`, and is at most `ceilings` times its mean.
    - `reactions`: the least and the greatest V c.
    - `poincare`: P in ‖v − mean v‖ ≤ P ‖v‖_A, from the diameter in the metric A⁻¹ over π (Payne
      and Weinberger, 1960).
    - `conductances`: from its centre to each side.
    - `aspects`: about its aspect ratio in the metric A⁻¹.
    - `rounding`: the share of its flux that rounding may have changed.
    """

    def __init__(self, problem: BoundProblem, degree: int) -> None:
        self.problem, self.topology = problem, (topology := problem.topology)
        self.element = flux_element(topology.cell_type, degree)
        self.rule = self.rule_for(None, problem.diffusion)
        count, self.held = len(topology.cells), problem.dirichlet.whole_cells
        self.views = topology.views.reshape(count, -1)
        self._average()
        self.poincare, self.rounding = np.empty((2, count))
        self.conductances = np.empty((count, topology.sides))
        outputs = self.poincare, self.rounding, self.conductances
        run_ranges(_measure_cells, count, self.tensors, self.metrics, *outputs, work=50 * count)
        self.aspects = np.sqrt(self.rounding) / topology.dimension
        self.rounding *= _ROUNDING * degree**2
        if len(flat := np.flatnonzero(~(self.rounding < 0.1))):
            raise ValueError(
                "no bound is guaranteed on cells so flat, in the metric of the diffusion, that "
                f"rounding swamps their flux: {topology.describe_cells(flat)}"
            )
        self.ceilings = np.ones(count)
        if len(self.uneven):
            spreads = _with_corners(self.rule).collect(self._spreads, self.uneven)
            self.poincare[self.uneven] *= np.sqrt(spreads[:, 0])
            self.ceilings[self.uneven] = spreads[:, 1]
            self._warn_of_jumps(self.uneven[spreads.max(axis=1) > _STEEP])
        self.reactions = self._extremes(problem.reaction, None)
        parts = [
            (it.half_facets, *self._extremes(it.transfer, it.half_facets))
            for it in problem.natural
            if it.transfer is not None
        ]
        none = np.empty(0, dtype=np.int32), np.empty(0), np.empty(0)
        self.films = Films._make(map(np.concatenate, zip(none, *parts, strict=True)))

    def is_sampled(self, *fields: Coefficient | None) -> bool:
        """Whether no rule is exact for them."""
        return self.topology.curves is not None or any(it and it.varies for it in fields)

    def rule_for(
        self, half_facets: Array | None, *fields: Coefficient | None, rough: bool = False
    ) -> Rule:
        """For products of the `fields` with polynomials of degree 2s, on cells or these facets.

        If they vary it has two degrees more, unless it is `rough`.
        """
        topology, degree = self.topology, 2 * self.element.degree
        if not self.is_sampled(*fields):
            return _rule(topology, degree, half_facets is not None, 0)
        count = max(len(topology.cells if half_facets is None else half_facets), 1)
        points = min(POINTS / count, _MOST_POINTS)
        return _rule(topology, degree + 2 * (not rough), half_facets is not None, points)

    def tensors_at(self, at: Samples) -> Array:
        diffusion = np.ascontiguousarray(self.problem.diffusion(at))
        return _pull_back(at.jacobians()[0], measures(at), diffusion)

    def _average(self) -> None:
        topology = self.topology
        is_uneven = np.zeros(len(topology.cells), dtype=bool)

        def mean(at: Samples) -> Array:
            diffusion = np.ascontiguousarray(self.problem.diffusion(at))
            inverses, volumes = at.jacobians()[0], measures(at)
            tensors = _pull_back(inverses, volumes, diffusion[:, :1].copy())
            varies = (diffusion != diffusion[:, :1]).any(axis=(1, 2)) | (at.curved is not None)
            if not varies.any():
                return tensors[:, 0]
            is_uneven[at.cells] = varies
            tensors = _pull_back(inverses, volumes, diffusion)
            return np.einsum("nqab,q->nab", tensors, at.rule.weights)

        is_sampled = self.is_sampled(self.problem.diffusion)
        self.tensors = (self.rule if is_sampled else cell_rule(topology, 0)).collect(mean)
        self.metrics = inverted(self.tensors)
        self.uneven = np.flatnonzero(is_uneven).astype(np.int32)

    def _spreads(self, at: Samples) -> Array:
        """By what factors Â may fall below its mean, and rise above it."""
        tensors = self.tensors_at(at)
        below = inverted(tensors) @ self.tensors[at.cells, None]
        above = tensors @ self.metrics[at.cells, None]
        return np.column_stack([_greatest_eigenvalue(below), _greatest_eigenvalue(above)])

    def _warn_of_jumps(self, cells: Array) -> None:
        """Where A jumps inside a cell, two rules disagree about its mean and its harmonic mean."""

        def means(at: Samples) -> Array:
            traces = np.einsum("nqaa->nq", self.tensors_at(at))
            return np.column_stack([traces @ at.rule.weights, 1 / traces @ at.rule.weights])

        rough = self.rule_for(None, self.problem.diffusion, rough=True)
        ratios = rough.collect(means, cells) / self.rule.collect(means, cells)
        if len(cells := cells[(np.abs(ratios - 1) > _UNSETTLED).reshape(-1, 2).any(axis=1)]):
            warn(
                "the diffusion jumps or is too steep for quadrature inside "
                f"{self.topology.describe_cells(cells)}. Bounds and intervals hold for it as it "
                "was sampled, and may miss the true solution. Let the mesh follow the materials"
            )

    def _extremes(self, field: Coefficient, half_facets: Array | None) -> Array:
        """Shape (2, n)."""
        if field.is_zero:
            return np.zeros((2, len(self.topology.cells if half_facets is None else half_facets)))

        def extremes(at: Samples) -> Array:
            values = field(at)[..., 0] * measures(at)
            return np.column_stack([values.min(axis=1), values.max(axis=1)])

        rule = _with_corners(self.rule_for(half_facets, field))
        return np.ascontiguousarray(rule.collect(extremes, half_facets).T)

    @lazy
    def dirichlet_half_facets(self) -> Array:
        """With all those of held cells, where no test function lives."""
        sides = self.topology.sides
        of_held = (self.held[:, None] * sides + np.arange(sides, dtype=np.int32)).ravel()
        return np.union1d(self.problem.dirichlet.half_facets, of_held)

    @lazy
    def outlets(self) -> Films:
        """The Robin half-facets whose flux is free to change: those with a > 0 throughout."""
        films = self.films
        is_open = (films.least > 0) & ~np.isin(films.half_facets, self.dirichlet_half_facets)
        return Films._make(it[is_open] for it in films)

    @lazy
    def cell_vertices(self) -> Array:
        """The vertices that periodicity joins have one number."""
        topology = self.topology
        if not topology.seams:
            return topology.cells
        return topology.vertex_classes[topology.cells].astype(np.int32)

    def facet_vertices(self, half_facets: Array) -> Array:
        corners = self.element.view_corners[self.topology.views[half_facets]]
        return self.cell_vertices[(half_facets // self.topology.sides)[:, None], corners]

    def by_cell(self, half_facets: Array, values: Array) -> Array:
        cells = half_facets // self.topology.sides
        return np.bincount(cells, values, len(self.topology.cells)).astype(float, copy=False)

"""What a continuous function w leaves of the equation, as moments on cells and facets."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from ..._kernels import Array, map_chunks, vector_kernel
from ...forms.coefficients import Coefficient
from ...forms.dirichlet import Condition
from ...spaces.nodal import NodalFunction
from ...spaces.quadrature.sampling import Rule, Samples
from .element import mean_rule
from .medium import Medium, measures

CHUNK_CELLS = 2048


class Data(NamedTuple):
    """The source, and the Neumann and Robin conditions."""

    source: Coefficient
    natural: Sequence[Condition]


@vector_kernel
def times_tensors(tensors: Array, vectors: Array) -> Array:
    """Tensors (n, q or 1, d, d) times vectors (n, q, d)."""
    result = np.empty_like(vectors)
    for item in range(len(vectors)):
        for point in range(vectors.shape[1]):
            at = min(point, tensors.shape[1] - 1)
            x, y = vectors[item, point, 0], vectors[item, point, 1]
            for axis in range(vectors.shape[2]):
                total = tensors[item, at, axis, 0] * x + tensors[item, at, axis, 1] * y
                if vectors.shape[2] == 3:
                    total += tensors[item, at, axis, 2] * vectors[item, point, 2]
                result[item, point, axis] = total
    return result


@vector_kernel
def _take_traces(fields: Array, cells: Array, views: Array, table: Array, out: Array) -> None:
    for item in range(np.uint64(len(cells))):
        cell = np.uint64(cells[item])
        for side in range(np.uint64(views.shape[1])):
            view = np.uint64(views[cell, side])
            for mode in range(np.uint64(table.shape[1])):
                total = 0.0
                for entry in range(np.uint64(fields.shape[1])):
                    total += table[view, mode, entry] * fields[item, entry]
                out[cell, side, mode] = total


def differences(function: NodalFunction, cells: Array) -> Array:
    """The nodal values less the first. A gradient from these is free of an offset's rounding."""
    values = function.values.take(function.space.cell_nodes.take(cells, axis=0))
    return values - values[:, :1]


def reference_gradients(function: NodalFunction, cells: Array, table: Array) -> Array:
    """From the basis's gradients (q, nodes, d). Shape (n, q, d)."""
    rows = table.swapaxes(0, 1).reshape(table.shape[1], -1)
    return (differences(function, cells) @ rows).reshape(len(cells), len(table), -1)


def facet_points(rule: Rule) -> Array:
    """A facet rule's points on the reference facet."""
    cell_type = rule.topology.cell_type
    return cell_type.heights(rule.points[0])[:, cell_type.facet_views[0, 0, 1:]]


def on_facets(function: NodalFunction, rule: Rule) -> Callable[[Samples], Array]:
    """Its values, from the facet's own element, which needs one table for all views."""
    basis = function.space.element.trace.values(facet_points(rule)).T
    return lambda at: function.values[function.space.facet_nodes(at.items)] @ basis


def _project(densities: Array, modes: Array, weights: Array) -> Array:
    """Of densities (n, q or 1): the moments, and in a last column the norm of what they miss."""
    if densities.shape[1] == 1:
        return np.pad(densities, ((0, 0), (0, modes.shape[1])))
    moments = densities @ (modes * weights[:, None])
    return np.column_stack([moments, np.sqrt((densities - moments @ modes.T) ** 2 @ weights)])


class Residual:
    """With σ the projection of −Â∇̂w onto degree s, it has:

    - `loads` (cells, modes): the moments of f − cw; and `in_cells`, those of f − cw − ∇·σ.
    - `traces` (half-facets, modes): those of σ·n; and apart, the `dirichlet_traces`.
    - `targets`: for each condition, its half-facets and the moments of its outflow aw − g.
    - `oscillation` (cells,): a bound on what all these leave out, against a v of unit energy.
    """

    def __init__(self, medium: Medium, function: NodalFunction, data: Data) -> None:
        self.medium, self.function, self.data = medium, function, data
        element, topology = medium.element, medium.topology
        self.loads, self.oscillation = self._sources()
        self._has_divergence = element.degree > 1 or len(medium.uneven) > 0
        self.in_cells = self.loads.copy() if self._has_divergence else self.loads
        self.traces = np.empty((len(topology.partners), element.traces.shape[1]))
        points, weights = mean_rule(topology.cell_type, 2 * element.degree)
        tests = element.modes(points)[:, : element.low].T * weights
        slopes = np.einsum("kq,qna->kna", tests, function.space.element.tabulate(points)[1])
        self._modes = element.modes(medium.rule.points[0])
        self._slopes = function.space.element.tabulate(medium.rule.points[0])[1]
        is_even = np.ones(len(topology.cells), dtype=bool)
        is_even[medium.uneven] = False

        def take_even(cells: Array) -> None:
            if len(cells := cells[is_even[cells]]):
                gradients = reference_gradients(function, cells, -slopes)
                tensors = medium.tensors.take(cells, axis=0)[:, None]
                self._take(cells, times_tensors(tensors, gradients), -gradients)

        def take_uneven(at: Samples) -> None:
            fluxes = self._projected(self._fluxes(at, medium.tensors_at(at)))
            self._take(at.cells, fluxes, -times_tensors(medium.metrics[at.cells, None], fluxes))

        map_chunks(take_even, len(is_even), CHUNK_CELLS)
        medium.rule.map(take_uneven, medium.uneven)
        self.dirichlet_traces = self.traces[medium.problem.dirichlet.half_facets]
        # A nodal value is no truer than its last bit.
        first = np.abs(function.values.take(function.space.cell_nodes[:, 0]))
        bits = 4 * element.degree**2 * np.finfo(float).eps
        self.oscillation += bits * first * np.sqrt(medium.conductances[:, 0])
        self.targets = [(it.half_facets, self._take_condition(it)) for it in data.natural]

    def _sources(self) -> tuple[Array, Array]:
        medium, source, reaction = self.medium, self.data.source, self.medium.problem.reaction
        rule = medium.rule_for(None, source, reaction)
        modes = medium.element.modes(rule.points[0])[:, : medium.element.low]
        solution = self.function.on(rule)

        def project(at: Samples) -> Array:
            densities = source(at)[..., 0]
            if not reaction.is_zero:
                densities = densities - reaction(at)[..., 0] * solution.values(at)
            return _project(densities * measures(at), modes, rule.weights)

        rows = rule.collect(project)
        with np.errstate(divide="ignore"):
            constants = np.minimum(medium.poincare, medium.reactions[0] ** -0.5)
        return rows[:, :-1].copy(), constants * rows[:, -1]

    def _fluxes(self, at: Samples, tensors: Array) -> Array:
        return times_tensors(tensors, reference_gradients(self.function, at.cells, -self._slopes))

    def _projected(self, fluxes: Array) -> Array:
        return (self._modes[:, : self.medium.element.low].T * self.medium.rule.weights) @ fluxes

    def distance(self, at: Samples, tensors: Array, fields: Array) -> Array:
        """σ + `fields` + Â∇̂w at the points of the medium's rule, from Â there."""
        fluxes, low = self._fluxes(at, tensors), self.medium.element.low
        fields = fields.reshape(len(at), -1, fluxes.shape[2])
        return self._modes @ fields + (self._modes[:, :low] @ self._projected(fluxes) - fluxes)

    def _take(self, cells: Array, fluxes: Array, gradients: Array) -> None:
        medium, element = self.medium, self.medium.element
        norms = np.sqrt(np.abs(np.einsum("nka,nka->n", fluxes, gradients)))
        self.oscillation[cells] += medium.rounding[cells] * norms
        fields = fluxes.reshape(len(cells), -1)
        if self._has_divergence:
            self.in_cells[cells] -= fields @ element.divergence[:, : element.width].T
        traces = self.traces.reshape(*medium.views.shape, -1)
        _take_traces(fields, cells, medium.views, element.traces, traces)

    def _take_condition(self, condition: Condition) -> Array:
        medium, (_, half_facets, data, transfer, _) = self.medium, condition
        rule = medium.rule_for(half_facets, data, transfer)
        modes, solution = (
            medium.element.facet_modes(facet_points(rule)),
            on_facets(self.function, rule),
        )

        def project(at: Samples) -> Array:
            densities = -data(at)[..., 0]
            if transfer is not None:
                densities = densities + transfer(at)[..., 0] * solution(at)
            return _project(densities * measures(at), modes, rule.weights)

        rows = rule.collect(project, half_facets)
        # The trace inequality: mean_F v² ≤ mean_T v² + (2/d) h ‖v‖ ‖∇v‖, and then Poincaré's.
        cells = half_facets // medium.topology.sides
        constants = np.sqrt(1 + 2 * np.pi / medium.topology.dimension) * medium.poincare[cells]
        if transfer is not None:
            with np.errstate(divide="ignore"):
                constants = np.minimum(constants, medium.films.least_on(half_facets) ** -0.5)
        np.add.at(self.oscillation, cells, constants * rows[:, -1])
        return rows[:, :-1]

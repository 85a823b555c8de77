"""∇·w in the weak sense, which needs no derivative of the velocity and sees its jumps."""

import threading
from typing import NamedTuple

import numpy as np

from .._kernels import Array
from ..forms.coefficients import Coefficient
from ..forms.formulas import Formula
from ..forms.integrand import Integrand
from ..forms.state import State
from ..forms.terms.convection import normal_flows, reference_velocities
from ..forms.terms.mass import mass_integrand
from ..mesh.topology import Topology
from ..spaces.element import lagrange
from ..spaces.quadrature.sampling import Samples, cell_rule, facet_rule
from ..sparse.blocks import invert_blocks
from ..sparse.triplets import assemble_vector

# A net outflow below this share of what passes is the rounding of a computed flow.
_ROUNDING = 1e-9
# A divergence is clear above these shares of what passes one vertex, or the whole mesh.
_CLEAR_AT_A_VERTEX, _CLEAR_IN_ALL = 0.1, 0.05


def _cell_moments(topology: Topology, velocity: Coefficient, degree: int) -> tuple[Array, Array]:
    """−∫ w·∇φ for the linear functions φ of each cell's corners, and ∫ |w| over each cell."""
    rule = cell_rule(topology, degree if velocity.varies else 1)
    integrand = Integrand(
        rule, -lagrange(topology.cell_type, 1).tabulate(rule.points)[1].swapaxes(2, 3)
    )

    def integrate(at: Samples) -> Array:
        vectors = velocity(at)
        moments = integrand(at, reference_velocities(*at.jacobians(), vectors))
        speeds = np.sqrt(np.einsum("nqd,nqd->nq", vectors, vectors))
        return np.column_stack([moments, (speeds * at.scales() * rule.weights).sum(axis=1)])

    table = rule.collect(integrate)
    return table[:, :-1], table[:, -1]


def _facet_moments(
    topology: Topology, velocity: Coefficient, degree: int, half_facets: Array
) -> Array:
    """∫ (w·n) φ for the same functions, by half-facet. Between cells, w·n is the mean of both."""
    rule = facet_rule(topology, degree)
    integrand = Integrand(
        rule, lagrange(topology.cell_type, 1).tabulate(rule.points)[0][:, :, None]
    )

    def integrate(at: Samples) -> Array:
        flows, partners = normal_flows(at, velocity(at)), topology.partners.take(at.items)
        beyond = rule.at(np.where(partners < 0, at.items, partners))
        signs = np.where(partners < 0, 1.0, -1.0)[:, None]
        return integrand(
            at, (flows + signs * normal_flows(beyond, velocity(beyond)))[..., None] / 2
        )

    return rule.collect(integrate, half_facets).reshape(len(half_facets), topology.cells.shape[1])


class Divergence(Formula):
    """The L² projection of ∇·w on the linear functions of each cell, or its positive part.

    It is exact for the flows that we compute, so what they carry balances.
    """

    def __init__(
        self, topology: Topology, velocity: Coefficient, state: State, *, positive: bool
    ) -> None:
        super().__init__(self._sampled, velocity)
        self._topology, self._velocity, self._state = topology, velocity, state
        self._least, self._lock = 0.0 if positive else -np.inf, threading.Lock()
        self._known: tuple[object, Array] | None = None

    @property
    def varies(self) -> bool:
        return True

    def _at_corners(self) -> Array:
        topology, element = self._topology, lagrange(self._topology.cell_type, 1)
        half_facets = np.arange(len(topology.partners), dtype=np.int32)
        sides = _facet_moments(topology, self._velocity, 4, half_facets).reshape(
            -1, topology.sides, len(element)
        )
        moments = _cell_moments(topology, self._velocity, 3)[0] + sides.sum(axis=1)
        passing = np.abs(sides).sum(axis=(1, 2))
        moments[np.abs(moments).sum(axis=1) <= _ROUNDING * (passing + passing.mean())] = 0
        mass = mass_integrand(rule := cell_rule(topology, 2), element)
        masses = rule.collect(lambda at: mass.weighted(at, np.ones((1, 1, 1))))
        inverses = invert_blocks(masses.reshape(-1, len(element), len(element)))
        return np.einsum("nij,nj->ni", inverses, moments)

    def _sampled(self, samples: Samples) -> Array:
        state = self._state
        moment = ("t" in self.needs and state.time, "u" in self.needs and state.solution)
        with self._lock:
            if self._known is None or self._known[0] != moment:
                self._known = moment, self._at_corners()
        values = np.einsum(
            "nk,nqk->nq", self._known[1][samples.cells], samples.rule.shapes[samples.views]
        )
        return np.maximum(values, self._least)[..., None]


class Sources(NamedTuple):
    """Whether ∇·w is positive or negative somewhere, beyond the errors of quadrature and rounding.

    `clearest` is the place of the largest, if they are large enough to change a solution.
    """

    has_sources: bool = False
    has_sinks: bool = False
    clearest: Array | None = None


def find_sources(topology: Topology, velocity: Coefficient, extent: float) -> Sources:
    """From ∫ (∇·w) φ for each vertex's hat function φ. `extent` is the length of the domain."""
    if velocity.is_constant and not topology.seams:
        return Sources()
    half_facets, count = topology.boundary_half_facets, len(topology.points)
    ranks, layout = topology.sharing.ranks, topology.sharing.layout(topology.cells, count)
    corners = np.vstack([topology.cells, topology.cells[half_facets // topology.sides]])

    def moments(degree: int) -> tuple[Array, Array]:
        inside, speeds = _cell_moments(topology, velocity, degree)
        return np.vstack(
            [inside, _facet_moments(topology, velocity, degree + 1, half_facets)]
        ), speeds

    local, speeds = moments(2)
    passing = assemble_vector(corners, np.abs(local), count) / 2
    # Little passes a stagnation point, and any error would show.
    passing += ranks.mean(passing[layout.own]) / 2
    net, noise = layout.clear(assemble_vector(corners, local, count)), _ROUNDING * passing
    if velocity.varies and ranks.any((np.abs(net) > noise).any()):
        finer = moments(5)[0]
        net = layout.clear(assemble_vector(corners, finer, count))
        noise += assemble_vector(corners, np.abs(finer - local), count)
    sizes = np.maximum(np.abs(net) - noise, 0)
    rim = np.unique(topology.half_facet_vertices(half_facets))
    if not velocity.varies and ranks.total(layout.owns(rim).sum()) < layout.count(count):
        sizes[rim] = 0  # A cell's one vector is that of its centre, and seems to cross the wall.
    size, speed = ranks.totals((sizes.sum(), topology.sharing.own_part(speeds).sum()))
    is_clear = ranks.any((sizes > _CLEAR_AT_A_VERTEX * passing).any())
    place = max(ranks.gathered((sizes.max(), *topology.points[sizes.argmax()])))[1:]
    clearest = np.array(place) if is_clear or size > _CLEAR_IN_ALL * speed / extent else None
    return Sources(ranks.any((net > noise).any()), ranks.any((net < -noise).any()), clearest)

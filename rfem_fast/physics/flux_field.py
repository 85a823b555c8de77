"""What flows inside the mesh: at points, and through each facet.

The gradient of a solution gives facet fluxes that do not quite balance the sources of each cell.
The least correction that makes them do so takes one solve on the graph of the cells.
"""

import numpy as np

from .._kernels import Array, lazy
from ..forms.coefficients import Coefficient, apply_diffusion
from ..forms.formulas import Axisymmetric
from ..forms.state import OnOwnCells, State
from ..forms.terms.convection import normal_flows
from ..spaces.nodal import NodalFunction
from ..spaces.quadrature.sampling import Samples, cell_rule, facet_rule
from .conservation import carry_away
from .contact.conductances import Crossings
from .diffusion import BoundProblem, Coefficients
from .fluxes import normal_flux

# Held cells count as so much better conductors than all others.
_HELD = 1e3


class FluxField:
    """It keeps the coefficients as they are now, and computes only when it is asked.

    `leaving` is what leaves through each outlet, and `rate` is ∂u/∂t or what each cell stores.
    """

    def __init__(
        self,
        problem: BoundProblem,
        functions: tuple[NodalFunction, NodalFunction],
        leaving: Array,
        rate: NodalFunction | Array | None,
        crossings: Crossings,
    ) -> None:
        (self._recovered, self._broken), self._leaving, self._rate = functions, leaving, rate
        self.topology, self._on_ring = problem.topology, problem.statement.axisymmetric
        self._form = problem.statement.convection or "advective"
        state = State(problem.state.time, OnOwnCells(self._recovered))
        self._given = Coefficients._make(field and field.at(state) for field in problem.given)
        self._crossings = crossings
        inside = (it for it in problem.given_natural if it.is_inside)
        self._sheets = [(it.half_facets, it.data.at(state)) for it in inside]
        self._inner_cells = problem.dirichlet.inner_cells
        self._constrained = problem.dirichlet.whole_cells
        self._wells = (np.empty(0, dtype=np.int32), np.empty(0))
        if (sources := problem.point_sources) and len(sources.places):
            self._wells = (sources.places.cells, sources.strengths())

    def density(self, samples: Samples) -> Array:
        """−A∇u."""
        gradients = self._recovered.on(samples.rule).gradients(samples)
        return -apply_diffusion(self._given.diffusion(samples), gradients)

    @lazy
    def _is_constrained(self) -> Array:
        """A mask of the half-facets of the cells that have Dirichlet data throughout."""
        return np.isin(self._half_facets() // self.topology.sides, self._constrained)

    @lazy
    def _partners(self) -> Array:
        """Held cells are joined to their neighbours again, and are fed what holds them."""
        cut, whole = self.topology.partners, self.topology.node_partners()
        return np.where(
            (cut < 0) & (self._is_constrained | self._is_constrained[whole]), whole, cut
        )

    def _weighted(self, field: Coefficient) -> Coefficient:
        return Axisymmetric(field) if self._on_ring else field

    @lazy
    def _carried(self) -> tuple[Array, Array]:
        """∫ w·n and the upwind ∫ (w·n) u, for each half-facet."""
        topology, velocity = self.topology, self._given.velocity
        if velocity is None:
            return np.zeros(len(topology.partners)), np.zeros(len(topology.partners))
        rule, velocity = facet_rule(topology, 2 * self._broken.degree + 2), self._weighted(velocity)
        broken = self._broken.on(rule)

        def integrate(at: Samples) -> Array:
            flows = normal_flows(at, velocity(at)) * rule.weights
            leaving = np.maximum(flows, 0) * broken.values(at)
            return np.column_stack([flows.sum(axis=1), leaving.sum(axis=1)])

        flows, leaving = rule.collect(integrate, self._half_facets()).T
        return flows, leaving - leaving[self._partners]

    def _half_facets(self) -> Array:
        return np.arange(len(self.topology.partners), dtype=np.int32)

    @lazy
    def _sheet_sources(self) -> Array:
        """Those on interior facets, by the half-facet whose cell each half of them counts for."""
        rule = facet_rule(self.topology, 2 * self._recovered.degree + 2)
        amounts = np.zeros(len(self.topology.partners))
        for half_facets, field in self._sheets:
            weights = rule.collect(Samples.weights, half_facets)
            amounts[half_facets] += (self._weighted(field).on(rule, half_facets) * weights).sum(1)
        return amounts

    def _one_sided(self) -> tuple[Array, Array]:
        """For each half-facet, its own cell's −∫ A∇u·n, and the conductance from its centre."""
        topology, diffusion = self.topology, self._weighted(self._given.diffusion)
        rule = facet_rule(topology, 2 * self._recovered.degree)
        inside, solution = rule.just_inside(), self._recovered.on(rule)

        def integrate(at: Samples) -> Array:
            tensors, normals = diffusion(inside.at(at.items)), at.area_normals()
            across = (apply_diffusion(tensors, normals) * normals).sum(axis=2).mean(axis=1)
            fluxes = -normal_flux(solution, tensors, at).sum(axis=1)
            return np.column_stack([fluxes, across / topology.volumes[at.cells]])

        fluxes, conductances = rule.collect(integrate, self._half_facets()).T
        return fluxes + self._sheet_sources, conductances

    def _supplies(self) -> Array:
        """What must leave each cell in all."""
        topology, given = self.topology, self._given
        function = self._recovered if given.velocity is None else self._broken
        rule = cell_rule(topology, 2 * self._recovered.degree + 2)
        solution = function.on(rule)
        rate = self._rate.on(rule) if isinstance(self._rate, NodalFunction) else None

        def integrate(at: Samples) -> Array:
            u, weights = solution.values(at), at.weights()
            weights = weights * at.circumferences() if self._on_ring else weights
            made = given.source(at)[..., 0] - given.reaction(at)[..., 0] * u
            if rate is not None:
                made -= given.capacity(at)[..., 0] * rate.values(at)
            means = (u * weights).sum(axis=1) / weights.sum(axis=1)
            return np.column_stack([(made * weights).sum(axis=1), means])

        supplies, means = rule.collect(integrate).T
        if isinstance(self._rate, np.ndarray):
            supplies = supplies - self._rate
        # w·∇u is ∇·(wu) less u ∇·w. The other forms lack that part, or have it only at sinks.
        gains = self._carried[0].reshape(len(means), -1).sum(axis=1)
        limits = {"conservative": (0.0, 0.0), "diluting": (-np.inf, 0.0)}
        supplies = supplies + means * np.clip(gains, *limits.get(self._form, (-np.inf, np.inf)))
        supplies += self._sheet_sources.reshape(len(means), -1).sum(axis=1)
        np.add.at(supplies, *self._wells)
        half_facets = topology.boundary_half_facets
        np.add.at(supplies, self._inner_cells, -self._leaving[len(half_facets) :])
        rejoined = np.flatnonzero(self._partners[half_facets] != topology.partners[half_facets])
        fed = np.where(self._is_constrained[half_facets], half_facets, self._partners[half_facets])[
            rejoined
        ]
        np.add.at(supplies, fed // topology.sides, -self._leaving[rejoined])
        return supplies

    @lazy
    def outflows(self) -> Array:
        """Through each half-facet, by diffusion and with the flow."""
        with self.topology.sharing.ranks.together():
            outflows = self._balanced_outflows().reshape(-1, self.topology.sides)
        return self.topology.sharing.completed_rows(outflows).ravel()

    def _balanced_outflows(self) -> Array:
        topology, partners = self.topology, self._partners
        inner = np.flatnonzero(partners > self._half_facets()).astype(np.int32)
        outer, (fluxes, conductances) = partners[inner], self._one_sided()
        conductances = conductances + np.abs(self._carried[0])
        best = topology.sharing.ranks.greatest(conductances)
        conductances = np.maximum(conductances, 1e-30 * best)
        conductances[self._is_constrained] = _HELD * best
        # The poorer conductor has the more telling gradient.
        share = conductances[outer] / (conductances[inner] + conductances[outer])
        across = share * fluxes[inner] - (1 - share) * fluxes[outer] + self._carried[1][inner]
        outflows = np.zeros(len(partners))
        outflows[topology.boundary_half_facets] = self._leaving[
            : len(topology.boundary_half_facets)
        ]
        outflows[inner], outflows[outer] = across, -across
        misses = self._supplies() - outflows.reshape(-1, topology.sides).sum(axis=1)
        across += carry_away(topology, partners, inner, share * conductances[inner], misses)
        outflows[inner], outflows[outer] = across, -across
        return outflows

    def through_seams(self) -> Array:
        """∫ A∇u·n by outlet on periodic facets, and zero elsewhere."""
        half_facets, fluxes = self.topology.boundary_half_facets, np.zeros(len(self._leaving))
        joined = np.flatnonzero(self.topology.partners[half_facets] >= 0)
        fluxes[joined] = (self._carried[1] - self.outflows)[half_facets[joined]]
        return fluxes

    def entering(self, first: Array, second: Array) -> float:
        """What enters the half-facets of one mask from those of another."""
        beyond = np.maximum(self.topology.partners, self.topology.node_partners())
        half_facets = np.flatnonzero(first & (beyond >= 0) & second[beyond])
        across, sharing = self._crossings.entering(first, second), self.topology.sharing
        if not sharing.ranks.any(len(half_facets)):
            return across
        own = half_facets[sharing.owns(half_facets // self.topology.sides)]
        return across - sharing.ranks.total(self.outflows[own].sum())

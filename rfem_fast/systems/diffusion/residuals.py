"""The estimator's terms on cells and facets."""

import numpy as np

from ..._kernels import Array
from ...analysis.residuals import (
    ProjectedFlux,
    Sampled,
    Weights,
    jump_squares,
    searching_rule,
    squares,
    to_cells,
)
from ...forms.coefficients import apply_diffusion
from ...forms.dirichlet import Condition
from ...forms.penalty import Penalty
from ...physics.diffusion import BoundProblem
from ...physics.divergence import Divergence
from ...physics.flow import crossing_flows, normal_speeds, speeds
from ...spaces.nodal import NodalFunction
from ...spaces.quadrature.sampling import Rule, Samples, cell_rule, facet_rule


class ResidualTerms:
    """Squared terms on the topology's cells."""

    def __init__(self, function: NodalFunction, problem: BoundProblem, penalty: Penalty) -> None:
        self._function, self._problem, self._penalty = function, problem, penalty
        self._topology = topology = problem.topology
        strengths = penalty.strengths
        if problem.velocity is not None:
            upwinding = speeds(problem, problem.velocity) * penalty.sizes
            strengths = np.maximum(strengths + upwinding, 1e-300)
        self._weights = Weights(topology, penalty.sizes, strengths)

        def flux(rule: Rule) -> Sampled:
            solution = function.on(rule)
            return lambda at: apply_diffusion(problem.diffusion(at), solution.gradients(at))

        is_polynomial = topology.is_affine and not problem.diffusion.varies
        self._flux = ProjectedFlux(topology, flux, function.degree - is_polynomial, is_polynomial)

    def oscillation(self) -> Array:
        varying = (it for it in self._problem.dirichlet.conditions if it.data.varies)
        misfits = self._weights.dirichlet_misfits(self._function, varying)
        return self._flux.misfits / self._weights.strengths + misfits

    def cell_residuals(self) -> Array:
        problem = self._problem
        rule = searching_rule(self._topology, self._function.degree, problem.source, None)
        solution, velocity, divergence = self._function.on(rule), problem.velocity, None
        diffused = self._flux.divergence(rule)
        if velocity is not None and problem.is_conservative:
            divergence = Divergence(self._topology, velocity, problem.state, positive=False)

        def integrate(samples: Samples) -> Array:
            residual = problem.source(samples)[..., 0] + diffused(samples)
            if velocity is not None:
                residual = residual - (velocity(samples) * solution.gradients(samples)).sum(axis=2)
            if divergence is not None:
                residual = residual - divergence(samples)[..., 0] * solution.values(samples)
            if not problem.reaction.is_zero:
                residual = residual - problem.reaction(samples)[..., 0] * solution.values(samples)
            return squares(samples, residual)

        return rule.collect(integrate) * self._weights.on_cells()

    def _misfits(self, half_facets: Array, condition: Condition | None) -> Array:
        data, velocity = condition and condition.data, self._problem.velocity
        rule = searching_rule(self._topology, self._function.degree, data, half_facets)
        solution, outward = self._function.on(rule), self._flux.outward(rule)

        def integrate(samples: Samples) -> Array:
            residual = -outward(samples)
            if condition is not None:
                residual += condition.data(samples)[..., 0]
                if condition.transfer is not None:
                    residual -= condition.transfer(samples)[..., 0] * solution.values(samples)
                if condition.is_total and velocity is not None:
                    residual += normal_speeds(samples, velocity) * solution.values(samples)
            return squares(samples, residual)

        return self._weights.of_fluxes(half_facets, rule.collect(integrate, half_facets))

    def facet_residuals(self) -> Array:
        """Flux jumps, shared by two cells; and what is left of Neumann and Robin conditions."""
        topology, problem = self._topology, self._problem
        interior = topology.interior_half_facets
        sources = [it for it in problem.natural if it.is_inside]
        outer = [it for it in problem.natural if not it.is_inside]
        total = self._jumps_less(interior, sources) + self._contact_misfits()

        def exposed(half_facets: Array) -> Array:
            return half_facets[problem.contacts.interfaces.shares(half_facets) == 0]

        named = np.concatenate([problem.dirichlet.half_facets, *(it.half_facets for it in outer)])
        total += self._misfits(exposed(np.setdiff1d(topology.boundary_half_facets, named)), None)
        return sum((self._misfits(exposed(part.half_facets), part) for part in outer), total)

    def _source_density(self, sources: list[Condition], at: Samples) -> Array:
        """On half-facets, their halves of the sources on interior facets."""
        density = np.zeros((len(at), len(at.rule.weights)))
        for part in sources:
            if (own := np.isin(at.items, part.half_facets)).any():
                density[own] += part.data(at.rule.at(at.items[own]))[..., 0]
        return density

    def _jumps_less(self, interior: Array, sources: list[Condition]) -> Array:
        jumps, partners = self._flux.jumps(interior), self._topology.partners
        outward = self._flux.outward(rule := facet_rule(self._topology, 2 * self._function.degree))

        def integrate(at: Samples) -> Array:
            sides = at, rule.at(partners[at.items])
            return squares(
                at, np.add(*(outward(it) - self._source_density(sources, it) for it in sides))
            )

        if sources:
            is_fed = np.isin(interior, np.concatenate([it.half_facets for it in sources]))
            jumps[is_fed] = rule.collect(integrate, interior[is_fed])
        return self._weights.of_fluxes(interior, jumps)

    def _contact_misfits(self) -> Array:
        """Between what crosses a contact and each side's own flux."""
        problem, space = self._problem, self._function.space
        total, rule = np.zeros(len(self._topology.cells)), facet_rule(self._topology, 0)
        sources = [it for it in problem.natural if it.is_inside]
        for term in problem.contacts.terms(space, problem.diffusion):
            crossing, *own = np.moveaxis(term.fluxes(space, self._function.values), 2, 0)
            sides = zip((1, -1), own, term.interface.half_facets, strict=True)
            for sign, flux, half_facets in sides:
                fed = self._source_density(sources, rule.at(half_facets)).mean(axis=1)[:, None]
                misfits = ((crossing - flux - sign * fed) ** 2 * term.interface.weights).sum(axis=1)
                total += self._weights.of_fluxes(half_facets, misfits)
        return total

    def jump_terms(self, broken: NodalFunction) -> Array:
        """The cells' shares of ∫ σ [u_h]², with E(u_h) standing for g on Dirichlet facets."""
        topology = self._topology
        interior, fixed = topology.interior_half_facets, self._problem.dirichlet.half_facets
        inside = jump_squares(broken, topology, interior) * self._jump_weights(interior)
        boundary = facet_rule(topology, 2 * self._function.degree)
        at_boundary = self._distances(broken, boundary, fixed) * self._jump_weights(fixed)
        return to_cells(topology, interior, inside) + to_cells(topology, fixed, at_boundary)

    def volume_terms(self, broken: NodalFunction) -> Array:
        rule = cell_rule(self._topology, 2 * self._function.degree + 2)
        return self._distances(broken, rule, None) * self._penalty.on_cells()

    def _distances(self, broken: NodalFunction, rule: Rule, half_facets: Array | None) -> Array:
        first, second = (part.on(rule) for part in (broken, self._function))
        return rule.collect(
            lambda at: squares(at, first.values(at) - second.values(at)), half_facets
        )

    def _jump_weights(self, half_facets: Array) -> Array:
        """σ, and the ½ |w·n| of the upwinding."""
        weights, velocity = self._penalty.on_facets(half_facets), self._problem.velocity
        if velocity is None:
            return weights
        return (
            weights + np.abs(crossing_flows(self._problem, velocity, half_facets)).mean(axis=1) / 2
        )

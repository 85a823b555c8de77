"""The computable part of a goal: ℓ(z) + J(w) − a(w, z) + ∫ (q*·n)(g − w), for a dual solution z.

Quadrature errs here at first hand, not as a product of two errors. So data that vary are integrated
with two rules, and the difference in each cell widens the interval.
"""

from collections.abc import Callable
from functools import partial

import numpy as np

from ...._kernels import Array
from ....forms.coefficients import Coefficient, apply_diffusion
from ....forms.dirichlet import Condition
from ....physics.equilibration.element import mean_rule
from ....physics.equilibration.flux import Flux
from ....physics.equilibration.medium import integrals
from ....physics.equilibration.residual import Residual, on_facets, reference_gradients
from ....spaces.evaluation import push_forward
from ....spaces.quadrature.sampling import Rule, Samples
from .goals import Goal
from .lifting import Lifting

# A sum may be off by this share of the sizes of its terms.
ROUNDING = 64 * float(np.finfo(float).eps)
# At a jump or a peak the finer rule is no better than the other, and both may err the same way.
_SAFETY = 4


def _with_sizes(at: Samples, first: Array, second: Array) -> Array:
    """The integrals of their sum, and of the sum of their sizes."""
    sums = first + second, np.abs(first) + np.abs(second)
    return np.column_stack([integrals(at, it) for it in sums])


class Value:
    """`total`, and how far `quadrature` in each cell and `rounding` may have moved it."""

    def __init__(self, primal: Residual, dual: Flux, goal: Goal, lifting: Lifting) -> None:
        self._primal, self._dual, self._goal, self._lifting = primal, dual, goal, lifting
        self._medium, self._w, self._z = primal.medium, primal.function, dual.residual.function
        problem = self._medium.problem
        self.total, self.rounding = goal.offset, ROUNDING * abs(goal.offset)
        self.quadrature = np.zeros(len(problem.topology.cells))
        # The residual has the moments of f − cw by the finer rule already.
        self._add(
            self._load, None, primal.data.source, problem.reaction, finer=self._projected_load
        )
        self._add(self._work, None, goal.data.source, problem.diffusion)
        for it in problem.natural:
            self._add(partial(self._natural, it), it.half_facets, it.data, it.transfer)
        if lifting.is_needed:
            data = (it.data for it in problem.dirichlet.conditions)
            self._add(self._dirichlet, problem.dirichlet.half_facets, *data)

    def _add(
        self,
        term: Callable[[Rule], Array],
        half_facets: Array | None,
        *fields: Coefficient | None,
        finer: Callable[[], Array] | None = None,
    ) -> None:
        """`term` gives a value and its size for each cell or facet."""
        medium = self._medium
        values, sizes = term(medium.rule_for(half_facets, *fields, rough=True)).T
        if medium.is_sampled(*fields):
            rough = values
            values = finer() if finer else term(medium.rule_for(half_facets, *fields))[:, 0]
            gaps = _SAFETY * np.abs(values - rough)
            self.quadrature += gaps if half_facets is None else medium.by_cell(half_facets, gaps)
        self.total += float(values.sum())
        self.rounding += ROUNDING * float(sizes.sum())

    def _load(self, rule: Rule) -> Array:
        source, reaction = self._primal.data.source, self._medium.problem.reaction
        primal, dual = self._w.on(rule), self._z.on(rule)

        def integrate(at: Samples) -> Array:
            z = dual.values(at)
            loss = 0.0 if reaction.is_zero else reaction(at)[..., 0] * primal.values(at)
            return _with_sizes(at, source(at)[..., 0] * z, -loss * z)

        return rule.collect(integrate)

    def _projected_load(self) -> Array:
        element, space = self._medium.element, self._z.space
        points, weights = mean_rule(element.cell_type, 2 * element.degree)
        modes = (space.element.values(points).T * weights) @ element.modes(points)[:, : element.low]
        return np.einsum("nk,nk->n", self._z.values[space.cell_nodes] @ modes, self._primal.loads)

    def _work(self, rule: Rule) -> Array:
        diffusion, density = self._medium.problem.diffusion, self._goal.data.source
        slopes, primal = self._w.space.element.tabulate(rule.points[0])[1], self._w.on(rule)

        def integrate(at: Samples) -> Array:
            first, second = (
                push_forward(reference_gradients(it, at.cells, slopes), at.jacobians()[0])
                for it in (self._w, self._z)
            )
            work = np.einsum("nqa,nqa->nq", apply_diffusion(diffusion(at), first), second)
            return _with_sizes(at, density(at)[..., 0] * primal.values(at), -work)

        return rule.collect(integrate)

    def _natural(self, condition: Condition, rule: Rule) -> Array:
        """On the goal's own facets g − aw is its flux, which adds 1 to z."""
        facets, half_facets, data, factor, _ = condition
        is_chosen = np.zeros(len(self._medium.topology.partners), dtype=bool)
        is_chosen[half_facets] = self._goal.chosen[facets]
        primal, dual = on_facets(self._w, rule), on_facets(self._z, rule)

        def integrate(at: Samples) -> Array:
            weights = dual(at) + is_chosen[at.items, None]
            loss = 0.0 if factor is None else factor(at)[..., 0] * primal(at)
            return _with_sizes(at, data(at)[..., 0] * weights, -loss * weights)

        return rule.collect(integrate, half_facets)

    def _dirichlet(self, rule: Rule) -> Array:
        outflows = self._dual.outflows()
        products = (outflows * self._lifting.moments(rule)).sum(axis=1)
        return np.column_stack([products, np.abs(products)])

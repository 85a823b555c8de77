"""A fixed mean on the bodies that nothing else holds. On MPI, all of this is collective."""

import numpy as np
from scipy.sparse import csr_array

from ..._kernels import Array
from ...drivers.vectors import LoadVector, Owned
from ...forms.terms.load import load_vector
from ...methods.equations import ScalarEquations
from ...physics.bodies import Floating

# Quadrature and straight facets leave exact data this far from balance, as a share of all loads.
_MOST_IMBALANCE = 1e-3


class FixedMean:
    """Springs make the matrix definite. This balances the load first, and shifts the solution."""

    def __init__(self, floating: Floating, equations: ScalarEquations, owned: Owned) -> None:
        self._floating, self._equations, self._own = floating, equations, owned.nodes
        self._own_unknowns = owned.unknowns
        problem, space = equations.problem, equations.form.space
        self._of_node = floating.of_items(space.cell_nodes, space.size)
        self._of_unknown = floating.of_items(equations.cell_unknowns, equations.size)
        weights = load_vector(space, problem.weighted(problem.field("one", 1.0)))
        self._shares = weights / np.append(self._totals(weights), np.inf)[self._of_node]

    def _totals(self, nodal: Array) -> Array:
        return self._floating.totals(self._of_node[self._own], nodal[self._own])

    def _sums(self, source: LoadVector) -> tuple[Array, Array]:
        """Each body's net load, and the sum of its loads' sizes."""
        net, gross = self._totals(source.nodal), self._totals(np.abs(source.nodal))
        if source.broken is not None:
            bodies, broken = self._of_unknown[self._own_unknowns], source.broken[self._own_unknowns]
            net += self._floating.totals(bodies, broken)
            gross += self._floating.totals(bodies, np.abs(broken))
        return net, gross

    def _require_balance(self, net: Array, gross: Array) -> None:
        self._floating.refuse(
            np.abs(net) > _MOST_IMBALANCE * gross,
            lambda body: (
                f"and its loads do not balance: the imbalance is {net[body]:.6g}, where "
                f"their sizes sum to {gross[body]:.6g}"
            ),
            "In a steady state, sources and boundary fluxes must sum to zero",
        )

    def balanced(self, source: LoadVector) -> LoadVector:
        """A slight imbalance is spread evenly over its body."""
        net, gross = self._sums(source)
        if self._equations.problem.velocity is None:
            self._require_balance(net, gross)
        else:  # The flow may carry it off, so only the springs can tell.
            net[np.abs(net) > _MOST_IMBALANCE * gross] = 0
        return source._replace(nodal=source.nodal - np.append(net, 0)[self._of_node] * self._shares)

    def constants(self) -> csr_array:
        """For each body, a row of unit length that is constant on its unknowns."""
        own = np.flatnonzero(self._of_unknown < self._floating.count)
        bodies, shape = self._of_unknown[own], (self._floating.count, len(self._of_unknown))
        return csr_array((np.bincount(bodies)[bodies] ** -0.5, (bodies, own)), shape=shape)

    def spring_source(self) -> LoadVector:
        """The load whose solution spans the nullspace that the springs have closed."""
        return LoadVector(
            self._equations.form.all_row_sums * (self._of_node < self._floating.count)
        )

    def met(self, x: Array, source: LoadVector, nullspace: Array | None) -> Array:
        """Shifted along `nullspace`, which is None for the constants."""
        equations, problem = self._equations, self._equations.problem
        values = equations.constraints.expand(equations.recovered(x) + source.level)
        if problem.velocity is not None:
            self._require_balance(
                self._totals(equations.form.all_row_sums * values), self._sums(source)[1]
            )
        shifts = problem.statement.mean - self._totals(self._shares * values)
        if nullspace is None:
            return x + np.append(shifts, 0)[self._of_unknown]
        shifts /= self._totals(
            self._shares * equations.constraints.expand(equations.recovered(nullspace))
        )
        return x + np.append(shifts, 0)[self._of_unknown] * nullspace

"""How far fixed steps in time miss the amount that a capacity in u stores. Collective on MPI.

The steps take the capacity at their end. The amount that is really stored is its integral over u,
here by Simpson's rule.
"""

import dataclasses

import numpy as np

from .._kernels import Array
from ..forms.state import OnOwnCells
from ..forms.terms.load import load_vector
from .energy import Owned
from .equations import Equations


def storage_miss(equations: Equations, owned: Owned, old: Array, new: Array) -> Array:
    """For one step between these nodal values: the miss, and the size of what is stored."""
    problem, space = equations.problem, equations.form.space

    def masses(values: Array) -> Array:
        solution = OnOwnCells(problem.function(space, values))
        capacity = problem.given.capacity.at(dataclasses.replace(problem.state, solution=solution))
        return load_vector(space, problem.weighted(capacity))

    old, new = (np.clip(values, *problem.state.bounds) for values in (old, new))
    change = new - old
    change[equations.all_constraints.fixed] = 0
    with problem.domain.ranks.together():
        first, middle, last = map(masses, (old, (old + new) / 2, new))
    stored = ((first + 4 * middle + last) / 6 * change)[owned.nodes]
    own = (last * change)[owned.nodes].sum() - stored.sum(), np.abs(stored).sum()
    return np.sum(problem.domain.ranks.gathered(own), axis=0)

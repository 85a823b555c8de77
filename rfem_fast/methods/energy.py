"""How much of a solution's energy the stabilisation holds.

That is the share of the heat, or of the water, that passes through S and not through the material.
"""

from typing import NamedTuple

import numpy as np

from .._kernels import Array
from ..drivers.vectors import Owned
from ..physics.fluxes import film_energies
from ..solvers.load import Load
from ..solvers.monitor import ROUNDING
from ..sparse.vectors import dot, weighted_square
from .equations import ScalarEquations


class Energies(NamedTuple):
    """Each is a sum, to which the pieces of a mesh add their parts."""

    recovered: float = 0.0  # in K, and in the upwinding if there is any
    films: float = 0.0  # the part of that in the Robin terms
    stabilisation: float = 0.0
    rounding: float = 0.0  # what cancellation leaves uncertain

    def share(self, tol: float) -> float:
        """The films are left out: in series with them, S would look slight just when it leaks."""
        noise = self.rounding + (3 * tol) ** 2 * abs(self.recovered)
        whole = max(self.recovered - self.films, 0.0) + self.stabilisation + noise
        return float(self.stabilisation / whole) if self.stabilisation > self.rounding else 0.0


def recovered_energies(
    equations: ScalarEquations, load: Load, free: Array, owned: Owned
) -> Energies:
    """For values at the free nodes, less the load's level."""
    form, stiffness = equations.form, equations.stiffness
    values, own = form.constraints.expand(free, load.level), free[owned.free]
    fixed = values[form.constraints.fixed] * (form.fixed_rows @ values)
    forces = stiffness.precisely(free) + load.coupling
    films = film_energies(equations.problem, form.space, values)[owned.facets].sum()
    diagonal = stiffness.diagonal[owned.free]
    rounding = ROUNDING * (films + np.abs(own * load.coupling[owned.free]).sum())
    rounding += ROUNDING**2 * weighted_square(own + load.level, diagonal)
    return Energies(dot(own, forces[owned.free]) + fixed[owned.fixed].sum(), films, 0.0, rounding)

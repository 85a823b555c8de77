"""How much of a solution's energy the stabilisation holds.

That is the share of the heat, or of the water, that passes through S and not through the material.
"""

from typing import Any, NamedTuple

import numpy as np

from .._errors import warn
from .._kernels import Array
from ..physics.fluxes import film_energies
from ..solvers.control import ROUNDING
from ..solvers.load import Load
from ..sparse.vectors import dot, weighted_square
from .equations import Equations

# Above this share of the energy in the wrong place, an answer gets a warning.
DOUBTFUL_SHARE = 0.1


class Owned(NamedTuple):
    """Indices of what this process answers for. By default that is everything."""

    free: Any = slice(None)
    fixed: Any = slice(None)
    unknowns: Any = slice(None)
    facets: Any = slice(None)
    nodes: Any = slice(None)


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


def recovered_energies(equations: Equations, load: Load, free: Array, owned: Owned) -> Energies:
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


def warn_of_share(
    method: object,
    share: float,
    verb: str = "conducts",
    *,
    has_cure: bool = True,
    has_flow: bool = False,
) -> None:
    """`has_cure` says whether the robust form of the method would have a smaller share.

    In a flow `FEM` is no cure, since it may oscillate.
    """
    if share <= DOUBTFUL_SHARE:
        return
    cure = (
        f"Refine the mesh, or use {'InteriorPenalty' if has_flow else 'FEM'}"
        if getattr(method, "robust", True) or not has_cure
        else "Pass robust=True (--robust) or name no method; or else refine the mesh"
    )
    warn(
        f"the stabilisation of {method!r} holds {share:.0%} of the solution's energy. It {verb} "
        f"where the material should, so the answer may be far off. {cure}"
    )

"""What follows from the solved unknowns: functions, fluxes, energies and doubts."""

from typing import NamedTuple

import numpy as np

from .._kernels import Array
from ..drivers.vectors import Iterate, LoadVector, Owned
from ..forms.coefficients import Coefficient
from ..physics.conditions import Stated
from ..physics.contact.conductances import Crossings
from ..physics.diffusion import BoundProblem
from ..physics.fluxes import boundary_fluxes, carried
from ..solvers.load import Load
from ..spaces.nodal import NodalFunction
from ..spaces.space import Space
from ..sparse.numbering import inverse_permutation
from .energy import Energies
from .equations import ScalarEquations


class Answer(NamedTuple):
    """`fluxes` and `advected` have an entry for each outlet."""

    recovered: NodalFunction
    broken: NodalFunction
    fluxes: Array
    advected: Array
    conditions: Stated
    crossings: Crossings = Crossings()

    def with_contacts(self, problem: BoundProblem, space: Space, values: Array) -> "Answer":
        """With what crosses them, which counts in the fluxes of both their sides."""
        if not problem.contacts:
            return self
        crossings = problem.contacts.crossings(space, problem.diffusion, values)
        topology, amounts = problem.topology, crossings.amounts
        outlets = inverse_permutation(topology.boundary_half_facets, len(topology.partners))
        entering = np.bincount(
            outlets[crossings.half_facets.ravel()], np.append(-amounts, amounts), len(self.fluxes)
        )
        return self._replace(fluxes=self.fluxes + entering, crossings=crossings)

    def with_flow(
        self, problem: BoundProblem, velocity: Coefficient, *, anchored: bool = False
    ) -> "Answer":
        """With what the velocity carries through the boundary, and into the layers on it."""
        advected, layers = carried(
            problem, velocity, self.broken, self.recovered if anchored else self.broken
        )
        return self._replace(fluxes=self.fluxes + layers, advected=advected)


class Results:
    """Those of conforming equations, which other methods extend. `x` is less the load's level."""

    def __init__(self, equations: ScalarEquations) -> None:
        self.equations = equations

    @property
    def whole_problem(self) -> BoundProblem:
        """With all of its Dirichlet conditions, however the equations take them."""
        return self.equations.problem

    def answer(self, x: Array, source: LoadVector) -> Answer:
        problem, form, level = self.equations.problem, self.equations.form, source.level
        function = problem.function(form.space, form.constraints.expand(x + level))
        values = form.constraints.expand(x, level)
        residuals = form.fixed_rows @ values - source.nodal[form.constraints.fixed]
        fluxes = boundary_fluxes(problem, form.constraints, values, level, residuals)
        answer = Answer(function, function, fluxes, np.zeros_like(fluxes), problem.stated)
        return answer.with_contacts(problem, form.space, values)

    def functions(self, iterate: Iterate) -> tuple[NodalFunction, NodalFunction]:
        """The recovered and the broken one."""
        function = self.equations.problem.function(self.equations.form.space, iterate.nodal)
        return function, function

    def with_dirichlet_cells(self, broken: NodalFunction) -> NodalFunction:
        """Held cells are cut off from the rest, and hear of their data only at their facets."""
        for part in self.equations.problem.dirichlet.inner:
            if part.corners is None:
                broken.values[part.nodes(broken.space)] = part.values(broken.space)
        return broken

    def unsolved(self, iterate: Iterate) -> Answer:
        """For initial data, whose fluxes can only come from their gradient."""
        problem = self.whole_problem
        fluxes = boundary_fluxes(problem, self.equations.constraints, iterate.nodal, 0.0, None)
        answer = Answer(*self.functions(iterate), fluxes, np.zeros_like(fluxes), problem.stated)
        answer = answer.with_contacts(problem, self.equations.form.space, iterate.nodal)
        return answer if problem.velocity is None else answer.with_flow(problem, problem.velocity)

    def energies(self, x: Array, load: Load, owned: Owned) -> Energies:
        """They stay at zero for a method whose stabilisation does not bias the answer."""
        return Energies()

    def doubts(self, x: Array, load: Load, energies: Energies) -> list[str]:
        """Reasons, other than the stabilisation's share, to distrust this solution."""
        return []

"""What follows from R-FEM's unknowns, and when to doubt it."""

import numpy as np

from ..._kernels import Array
from ...drivers.discrete import DOUBTFUL_SHARE
from ...drivers.vectors import Iterate, LoadVector, Owned
from ...physics.diffusion import BoundProblem
from ...physics.flow import peclet_numbers
from ...solvers.load import Load
from ...solvers.monitor import ROUNDING
from ...spaces.nodal import NodalFunction
from ...spaces.polynomials import fine_values
from ...sparse.vectors import dot
from ..energy import Energies, recovered_energies
from ..fem import multigrid
from ..results import Answer, Results
from .equations import RecoveredEquations
from .flow import UpwindEquations

# A solution that varies by less than this share of its size cannot have been spoilt by much.
_CONSTANT = 1e-6
# An inlet's cells have drifted if they miss their recovery by this share of the solution's range.
_LOOSE_INLET = 0.25


class RecoveredResults(Results):
    equations: RecoveredEquations

    def answer(self, x: Array, source: LoadVector) -> Answer:
        equations, problem, values = self.equations, self.equations.problem, x + source.level
        answer = super().answer(equations.operator.recover(x), source)
        jumps = equations.stabilised_by.dirichlet_fluxes(x, source.level)
        answer.fluxes[problem.dirichlet.outlets] += jumps
        return answer._replace(broken=problem.function(equations.unknowns, values))

    def functions(self, iterate: Iterate) -> tuple[NodalFunction, NodalFunction]:
        broken = self.equations.problem.function(self.equations.unknowns, iterate.unknowns)
        return super().functions(iterate)[0], broken

    def energies(self, x: Array, load: Load, owned: Owned) -> Energies:
        if self.equations.is_like_dg or (self.equations.is_conforming and self.equations.symmetric):
            return Energies()
        equations = self.equations
        problem = self.equations.problem
        operator = self.equations.operator
        found = recovered_energies(equations, load, operator.recover(x), owned)
        own, pull = x[owned.unknowns], equations.stabilising_load(load.level)[owned.unknowns]
        work = np.zeros(problem.dirichlet.outlet_count)
        work[problem.dirichlet.outlets] = equations.stabilised_by.data_work(x, load.level)
        forces = operator.stabilise.precisely(x)[owned.unknowns] - pull
        energy = dot(own, forces) + work[owned.facets].sum()
        rounding = found.rounding + ROUNDING * abs(dot(own, pull))
        return found._replace(stabilisation=energy, rounding=rounding)

    def doubts(self, x: Array, load: Load, energies: Energies) -> list[str]:
        """Polynomials on flat or layered polytopes may be too stiff, with no sign of it in S."""
        equations = self.equations
        if equations.problem.domain.polytopes is None or not equations.field.penalty.is_uneven:
            return []
        residual, error = equations.operator.residual_parts(load, x)[0], np.zeros_like(load.nodal)
        multigrid(equations).reduce(residual, error, 0.01)
        lost = energies._replace(stabilisation=dot(residual, error)).share(0.0)
        if lost <= DOUBTFUL_SHARE:
            return []
        return [
            f"the polytopes are too coarse for this problem: the solution misses {lost:.0%} of the "
            "energy that their fine cells resolve. Use smaller polytopes, a higher degree, or FEM"
        ]


class UpwindResults(RecoveredResults):
    equations: UpwindEquations

    def _nodal(self, x: Array, level: float) -> Array:
        return self.equations.constraints.expand(self.equations.recovered(x), level)

    @property
    def whole_problem(self) -> BoundProblem:
        return self.equations.whole

    def answer(self, x: Array, source: LoadVector) -> Answer:
        equations, answer = self.equations, super().answer(x, self.equations.with_weak_load(source))
        if equations.weak is not None:
            term = equations.weak.term
            answer.fluxes[term.facets] = term.fluxes(self._nodal(x, source.level), source.level)
        anchored = equations.pulls is not None
        answer = answer.with_flow(equations.whole, equations.velocity, anchored=anchored)
        equations.with_dirichlet_data(answer.recovered.values)
        return answer._replace(broken=self.with_dirichlet_cells(answer.broken))

    def energies(self, x: Array, load: Load, owned: Owned) -> Energies:
        if (equations := self.equations).is_like_dg:
            return Energies()
        found = super().energies(x, load, owned)
        layers = equations.upwinding.dissipation(fine_values(equations.unknowns, x + load.level))
        if equations.weak is not None:
            layers -= equations.weak.term.energy(self._nodal(x, load.level))
        return found._replace(recovered=found.recovered + layers)

    def doubts(self, x: Array, load: Load, energies: Energies) -> list[str]:
        equations, broken = self.equations, x + load.level
        free = equations.operator.recover(broken)
        values = equations.constraints.expand(free)
        span, noise = np.ptp(values), _CONSTANT * np.abs(values).max()
        is_mixed = not (equations.has_reaction_in_stiffness or equations.tests_with_broken)
        if (
            is_mixed
            and not equations.problem.given.reaction.is_zero
            and np.abs(values).min() > span > noise
        ):
            return [
                "the paper's method tests the source and the reaction differently, so its error "
                "grows with the solution's distance from zero, which here exceeds its variation. "
                'Pass robust=True (--robust) or load="broken", or name no method'
            ]
        if self._inlet_misses(broken, free, _LOOSE_INLET * span + noise):
            return [
                "the paper's method hardly holds the cells at an inlet without Dirichlet data, "
                "and they have drifted off. Pass robust=True (--robust), or name no method"
            ]
        return []

    def _inlet_misses(self, broken: Array, free: Array, limit: float) -> bool:
        """Whether u is that far from Eu at an inlet, in a flow that outruns the diffusion."""
        equations = self.equations
        if (terms := equations.missing_anchors) is None:
            return False
        data = equations.constraints.values
        gaps = np.abs(terms.own @ broken - terms.free @ free - terms.fixed @ data)
        inflows = abs(terms.own) @ np.ones(len(broken))
        misses = (gaps > limit * inflows)[inflows > inflows.max() / 10].any()
        return bool(misses and peclet_numbers(equations.problem, equations.velocity).max() > 1)

"""A `Problem` as a discrete system: its outcomes, its matrices as users see them, and its modes."""

import copy
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
from scipy.sparse import csr_array

from ..._errors import warn, warning_once
from ..._kernels import Array
from ...analysis.adaptivity import AdaptiveSystem
from ...drivers.discrete import Rate, Step
from ...drivers.equations import Equations
from ...drivers.linear import Options, timed
from ...drivers.mode_search import ModalSystem
from ...drivers.outcome import Outcome, SolveInfo
from ...drivers.vectors import Iterate
from ...forms.form import Form
from ...forms.penalty import diffusion_sizes
from ...forms.terms.mass import Mass
from ...mesh.regions import Where
from ...methods.energy import Energies
from ...methods.equations import ScalarEquations
from ...methods.method import discretise
from ...methods.results import Answer
from ...physics.bodies import Floating
from ...physics.flux_field import FluxField
from ...physics.problem import Problem, Unstated
from ...spaces.constraints import Constraints
from ...spaces.nodal import NodalFunction
from ...sparse.matrix import Matrix
from ...sparse.vectors import dot
from .conductors import refine_fluxes
from .estimator import require_estimable
from .linearisation import ScalarSystem
from .outcome import DiffusionOutcome


class DiffusionSystem(ScalarSystem, ModalSystem, AdaptiveSystem, solves=Problem):
    mass_name = "a capacity"

    def _outcome(self, answer: Answer, info: SolveInfo, rate: Rate | None = None) -> Outcome:
        answer.recovered.space.completed(answer.recovered.values)
        if self.bounding is not None and np.isfinite(pair := self.bounding.pair()).any():
            with timed(info.timings, "solve"):
                answer = self.bounding.kept(
                    answer, self.equations, self.linear.owned, self.enthalpy
                )
            low, high = (float(end) if np.isfinite(end) else None for end in pair)
            info = replace(info, bounds=(low, high))
        change: NodalFunction | Array | None = None if rate is None else rate.by_cell
        if rate is not None and change is None:
            # With a velocity, what is stored is the broken solution.
            change = self.assembly.results.functions(rate.of_u)[self.problem.velocity is not None]
        with self.ranks.together():
            leaving = answer.advected - answer.fluxes
            field = FluxField(self.problem, answer[:2], leaving, change, answer.crossings)
        return DiffusionOutcome(self, answer, field, info)

    def outcome_of_start(self, iterate: Iterate) -> Outcome:
        with self.ranks.together():
            answer = self.assembly.results.unsolved(iterate)
        return self._outcome(answer, self.info(None))

    def outcome(self, step: Step, rate: Rate | None = None, **counts: Any) -> Outcome:
        monitor, load, results = step.solved.monitor, step.load, self.assembly.results
        if self.own_rhs is not None:  # All that follows judges u by the problem's loads.
            return self._outcome(results.answer(step.x, step.source), self.info(step))
        with timed(self.timings, "solve"):
            energies = self.energies(step)
            with self.ranks.together(), warning_once(set() if rate is None else self.said):
                answer = results.answer(step.x, step.source)
                refine_fluxes(self.assembly, step, answer.fluxes, answer.advected)
                for doubt in results.doubts(step.solved.x, load, energies):
                    warn(doubt)
        outcome = self._outcome(
            answer, self.info(step, energies.share(monitor.tol), **counts), rate
        )
        square = monitor.reference
        if load.level:  # The offset's own rounding limits what the solution can show.
            diagonal = self.equations.stiffness.diagonal[self.linear.owned.free]
            square += monitor.floor(load.level**2 * self.ranks.total(diagonal.sum()))
        outcome.energy_norm = square**0.5
        return outcome

    def share_words(self) -> tuple[str, bool, str]:
        """In a flow `FEM` is no cure, since it may oscillate."""
        return "conducts", True, "FEM" if self.statement.velocity is None else "InteriorPenalty"

    def shown_equations(self) -> Equations:
        """Without the springs by which the solver holds a body that has a fixed mean."""
        solved = super().shown_equations()
        if self.assembly.fixed_mean is None:
            return solved
        (problem := copy.copy(self.equations.problem)).springs = None
        with warning_once(self.said):
            return discretise(self.method, problem).equations

    def nullspace(self) -> csr_array:
        fixed_mean = self.assembly.fixed_mean
        return super().nullspace() if fixed_mean is None else fixed_mean.constants()

    def rhs(self, shown: ScalarEquations) -> Array:
        return shown.rhs(shown.load(self.source))

    def describe(self) -> list[str]:
        form, nodes = self.equations.form, self.equations.constraints
        return [
            f"nodes     {len(nodes.free):,} free, {len(nodes.fixed):,} Dirichlet",
            f"matrix    {'symmetric' if self.equations.symmetric else 'not symmetric'}, "
            f"with {form.matrix.nnz:,} entries in K",
        ]

    def require_estimable(self) -> None:
        require_estimable(self.problem, self.method)

    def require_goal(self, kind: str, where: Where) -> None:
        from .certification.certificate import require_certifiable

        require_certifiable(problem := self.problem)
        if problem.topology.seams:
            raise ValueError("local refinement would not keep periodic sides alike")
        if kind == "flux":
            problem.stated.outlets(self.domain, where)
        else:
            self.domain.select_cells(where)

    def guess_space(self) -> Constraints | None:
        """GMRES has no use for values at the nodes."""
        return self.equations.constraints if self.equations.symmetric else None

    @staticmethod
    def homogeneous(problem: Problem) -> Problem:
        def zeros(table: Any) -> Any:
            return dict.fromkeys(table, 0.0) if isinstance(table, Mapping) else 0.0

        dirichlet = problem.dirichlet
        if dirichlet is None or (isinstance(dirichlet, Unstated) and problem.mean is not None):
            dirichlet = {}
        return replace(
            problem,
            source=0.0,
            dirichlet=dirichlet if isinstance(dirichlet, Unstated) else zeros(dirichlet),
            neumann=zeros(problem.neumann or {}),
            robin={where: (pair[0], 0.0) for where, pair in (problem.robin or {}).items()},
            mean=None,
            point_sources=None,
        )

    def nullspace_shift(self) -> float:
        problem, volumes = self.problem, self.problem.topology.volumes
        if problem.needs.matrix or problem.capacity.needs:
            raise ValueError("eigenmodes needs coefficients that take neither t nor u")
        if problem.velocity is not None or getattr(self.method, "theta", 1) != 1:
            raise ValueError(
                "eigenmodes needs a symmetric problem: no velocity, and for dG theta = 1"
            )
        if not (capacity := volumes @ diffusion_sizes(problem.domain, problem.given.capacity)):
            raise ValueError("eigenmodes needs a capacity that is not zero everywhere")
        if Floating.of(problem) is None:
            return 0.0
        resistance = (volumes / diffusion_sizes(problem.domain, problem.given.diffusion)).sum()
        return float(volumes.sum() ** 2 / (resistance * capacity * problem.scales.extent**2))

    def mass_matrix(self) -> Matrix:
        target = self.equations.constraints
        return Matrix(Form([Mass(target.space, self.problem.capacity)], target.free_dofs).matrix)

    def mode(self, x: Array) -> NodalFunction:
        iterate = self.equations.iterate(x, 0.0, self.equations.no_multiplier())
        return self.assembly.results.functions(iterate)[0]

    def check_modes(self, values: Array, vectors: Array, inertia: Array, options: Options) -> None:
        equations, doubts = self.equations, []
        for x, forces in zip(vectors, inertia, strict=True) if self.domain.polytopes else ():
            energies = Energies(dot(forces, equations.recovered(x)))
            doubts += self.assembly.results.doubts(x, equations.homogeneous_load(forces), energies)
        for doubt in doubts[:1]:
            warn(doubt)

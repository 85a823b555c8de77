"""A plate as a discrete system, with its solvers."""

from dataclasses import replace
from typing import Any

import numpy as np

from ..._errors import ConvergenceError, warn
from ..._kernels import Array
from ...analysis.adaptivity import AdaptiveSystem
from ...drivers.discrete import Past, Rate, Step
from ...drivers.linear import LinearSolver, Options, timed
from ...drivers.mode_search import ModalSystem
from ...drivers.vectors import Iterate, LoadVector
from ...methods.plate.equations import PlateEquations
from ...physics.plate.bending import BoundPlate, require_triangles
from ...physics.plate.reactions import Reactions
from ...physics.plate.statement import Plate
from ...solvers.direct import DefiniteFactors
from ...solvers.krylov.calibrated_cg import calibrated_cg
from ...solvers.load import Guess, Load
from ...solvers.monitor import ROUNDING, ConvergenceMonitor
from ...solvers.multigrid.cycle import Multigrid
from ...spaces.hct.function import CloughTocherFunction
from ...sparse.matrix import Matrix
from ...sparse.vectors import add_scaled, dot
from .choice import checked_method, equations_of
from .outcome import PlateOutcome

_MOST_ITERATIONS = 2000
# Reactions that miss the load by more than this share get a warning.
_OUT_OF_BALANCE = 1e-4


class _Iteration:
    """CG, with factors of K if the solver is "direct", and otherwise with multigrid."""

    def __init__(self, equations: PlateEquations, name: str) -> None:
        self._equations, plate, stiffness = equations, equations.plate, equations.stiffness.csr
        self._inner: Any
        if name == "direct" or len(plate.free) == 0:
            self._inner = DefiniteFactors(stiffness, equations.elimination)
        else:
            quadratics = plate.space.quadratics()[plate.free], plate.space.nodes()[plate.free]
            self._inner = Multigrid(stiffness, fill=1, near_nullspace=quadratics)
        self.preconditioner = equations.preconditioner(self._inner, may_form=name == "direct")

    def __str__(self) -> str:
        return str(self.preconditioner)

    @property
    def cycles(self) -> int:
        return getattr(self._inner, "cycles", 0)

    def solve(self, load: Load, monitor: ConvergenceMonitor, guess: Guess | None) -> Array:
        equations, rhs = self._equations, self._equations.rhs(load)
        return calibrated_cg(equations.apply, self.preconditioner, rhs, equations.squares, monitor)


class _PlateSolver(LinearSolver):
    equations: PlateEquations
    most_iterations = _MOST_ITERATIONS

    def chosen(self, name: str) -> str:
        if name == "gmres":
            raise ValueError('a plate\'s system is symmetric: use "auto", "direct" or "cg"')
        return name.replace("auto", "direct")

    def set_up(self, name: str) -> _Iteration:
        return _Iteration(self.equations, name)

    @property
    def preconditioner(self) -> Any:
        return self.prepared("direct").preconditioner


class PlateSystem(ModalSystem, AdaptiveSystem, solves=Plate):
    equations: PlateEquations

    def bind(self) -> None:
        require_triangles(self.domain)
        self.method = checked_method(self.named_method, self.domain)
        self.plate = BoundPlate(self.mesh, self.statement)
        self._freedom = self.plate.supports.freedom()

    def assemble(self, changed: set[str], around: Iterate | None, accuracy: float) -> None:
        if self._freedom and not self.state.shift:
            raise ValueError(
                f"{self._freedom}. Clamp a side, or support three points that are not on one line"
            )
        self.equations = equations_of(self.plate, self.method, self.state.shift)
        self.linear = _PlateSolver(self.equations, 2)
        self.source = LoadVector(self.plate.forces(self.plate.load))
        if len(self.plate.free) == 0:
            warn("the mesh is too coarse: the supports hold all its unknowns. Refine it (--refine)")

    def take_source(self, source: Any) -> None:
        self.source = LoadVector(self.plate.forces(self.plate.load_field(source)))
        self.statement = replace(self.statement, load=source)

    def solve(self, options: Options, past: Past | None = None, guess: Guess | None = None) -> Step:
        load = self.equations.homogeneous_load(self.source.nodal[self.plate.free])
        load = load if self.own_rhs is None else self.equations.own_load(self.own_rhs)
        with self.advising():
            solved = self.linear.solve(load, options, self.timings)
        return Step(solved.x, solved, self.source, load, None)

    def advice(self, error: ConvergenceError) -> str | None:
        if getattr(self.method, "robust", True) or f"after {_MOST_ITERATIONS} " not in str(error):
            return None
        return "The paper's penalty suits neither flat cells nor uneven rigidity: try robust=True"

    def _reactions(self, x: Array, forces: Array) -> Reactions:
        values = self.plate.expanded(self.equations.recovered(x))
        return Reactions(self.plate, values, forces, self.equations.pulls(x))

    def _balance(self, x: Array, forces: Array) -> Reactions:
        """The Galerkin correction along the constant makes the reactions sum to the load."""
        level, loads = self.equations.level(), forces[self.plate.space.at_vertices()[:, 0]]
        if (energy := dot(level, self.equations.apply(level))) > 0:
            add_scaled(x, (loads.sum() + self._reactions(x, forces).on(None)) / energy, level)
        reactions, size = self._reactions(x, forces), np.abs(loads).sum()
        if (miss := abs(loads.sum() + reactions.on(None))) > _OUT_OF_BALANCE * size:
            warn(
                f"rounding has spoilt the reactions, which miss the load by {miss / size:.2%}: "
                "look for very flat cells at the supports"
            )
        return reactions

    def outcome(self, step: Step, rate: Rate | None = None, **counts: Any) -> PlateOutcome:
        equations, x = self.equations, step.x
        with timed(self.timings, "solve"):
            settle = self._balance if self.own_rhs is None else self._reactions
            reactions = settle(x, step.source.nodal)
            deflection, jumps = self.mode(x), equations.stabilisation_energy(x)
            functions = deflection, equations.broken(x) or deflection
        work = dot(x, equations.rhs(step.load)) if self.own_rhs is None else 0.0
        is_noise = work <= 0 or jumps <= ROUNDING**2 * equations.squares(x)
        info = self.info(step, 0.0 if is_noise else jumps / work)
        outcome = PlateOutcome(self, functions, reactions, info)
        outcome.energy_norm = max(work, 0.0) ** 0.5
        return outcome

    def rhs(self, shown: PlateEquations) -> Array:
        return shown.recover_transposed(self.source.nodal[self.plate.free])

    def describe(self) -> list[str]:
        free, size = len(self.plate.free), self.plate.space.size
        return [
            f"C¹ space  {free:,} unknowns free, {size - free:,} held",
            f"matrix    symmetric, with {self.equations.stiffness.csr.nnz:,} entries in K",
        ]

    @staticmethod
    def homogeneous(problem: Plate) -> Plate:
        return replace(problem, load=0.0, point_loads=None)

    def nullspace_shift(self) -> float:
        if not self.plate.total_mass() > 0:
            raise ValueError("eigenmodes needs a density that is not zero everywhere")
        return self.plate.low_eigenvalue() if self._freedom else 0.0

    def mass_matrix(self) -> Matrix:
        return self.equations.mass

    def mode(self, x: Array) -> CloughTocherFunction:
        values = self.plate.space.coefficients(self.plate.expanded(self.equations.recovered(x)))
        return CloughTocherFunction(self.domain, self.plate.shapes, values)

"""The system of a plate, which keeps its solvers' set-up from one load to the next."""

import dataclasses
import logging
import threading

import numpy as np

from ..._errors import ConvergenceError, require_type, warn
from ..._kernels import Array
from ...mesh.mesh import Mesh, domain_of
from ...methods.method import Method
from ...methods.plate.choice import checked_method, equations_of
from ...physics.plate.bending import BoundPlate, require_triangles
from ...physics.plate.reactions import Reactions
from ...physics.plate.statement import Plate
from ...physics.problem import Coefficient
from ...solvers.control import ROUNDING, Progress
from ...solvers.direct import DefiniteFactors
from ...solvers.krylov.calibrated_cg import CalibratedSolver
from ...solvers.krylov.cg import Preconditioner
from ...solvers.multigrid.cycle import Multigrid
from ...spaces.smooth.function import SmoothFunction
from ...sparse.vectors import add_scaled, dot
from ..linear import Options, timed
from ..outcome import SolveInfo, reported
from .outcome import PlateOutcome

_log = logging.getLogger("rfem_fast")
_MOST_ITERATIONS = 2000
# Reactions that miss the load by more than this share get a warning.
_OUT_OF_BALANCE = 1e-4


class PlateSystem:
    """If it `vibrates`, a plate may be free: K then holds `shift` times the mass."""

    def __init__(
        self, mesh: Mesh, problem: Plate, method: Method | None, *, vibrates: bool = False
    ) -> None:
        require_type("mesh", mesh, Mesh, "a Mesh, as from read_mesh or unit_square")
        self.mesh, self.problem, self.domain = mesh, problem, domain_of(mesh)
        require_triangles(self.domain)
        self.method = checked_method(method, self.domain)
        self._timings = {"assembly": 0.0, "setup": 0.0, "solve": 0.0}
        _log.info("assembling %r", self.method)
        with timed(self._timings, "assembly"):
            self.plate = plate = BoundPlate(mesh, problem)
            if (freedom := plate.supports.freedom()) and not vibrates:
                raise ValueError(
                    f"{freedom}. Clamp a side, or support three points that are not on one line"
                )
            self.shift = plate.low_eigenvalue() if freedom else 0.0
            self.equations = equations_of(plate, self.method, self.shift)
            self._forces = plate.forces(plate.load)
        if len(plate.free) == 0:
            warn("the mesh is too coarse: the supports hold all its unknowns. Refine it (--refine)")
        self.unknowns, self._in_use = self.equations.size, threading.Lock()
        self._prepared: dict[str, tuple[Preconditioner, Preconditioner]] = {}

    def preconditioners(self, solver: str = "direct") -> tuple[Preconditioner, Preconditioner]:
        """That of K, and that of the whole system."""
        if solver not in self._prepared:
            plate, equations, stiffness = self.plate, self.equations, self.equations.stiffness
            _log.info("setting up the %s solver for %s unknowns", solver, f"{self.unknowns:,}")
            conforming: Preconditioner
            if solver == "direct" or len(plate.free) == 0:
                conforming = DefiniteFactors(stiffness, equations.elimination)
            else:
                smooth = plate.space.quadratics()[plate.free], plate.space.nodes()[plate.free]
                conforming = Multigrid(stiffness, fill=1, near_nullspace=smooth)
            whole = equations.preconditioner(conforming, may_form=solver == "direct")
            self._prepared[solver] = conforming, whole
        return self._prepared[solver]

    def precondition(self, residual: Array) -> Array:
        with self._in_use:
            self.preconditioners()[1](residual, result := np.empty_like(residual))
        return result

    def _iterate(self, rhs: Array, preconditioner: Preconditioner, progress: Progress) -> Array:
        solver = CalibratedSolver(self.equations.apply, preconditioner, self.equations.squares)
        try:
            return solver.invert(rhs, progress)
        except ConvergenceError as error:
            if getattr(self.method, "robust", True) or progress.iterations < _MOST_ITERATIONS:
                raise
            advice = "The paper's penalty suits neither flat cells nor uneven rigidity"
            raise ConvergenceError(f"{error}. {advice}: try robust=True") from None

    def invert(self, rhs: Array, tol: float) -> Array:
        progress = Progress("direct", tol, _MOST_ITERATIONS, quiet=True)
        with self._in_use:
            return self._iterate(rhs, self.preconditioners()[1], progress)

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

    def rhs(self) -> Array:
        return self.equations.tested(self._forces[self.plate.free])

    def deflection(self, values: Array) -> SmoothFunction:
        return SmoothFunction(self.domain, self.plate.shapes, self.plate.space.coefficients(values))

    def share(self, x: Array, energy: float) -> float:
        """That of S in the energy of x."""
        held = self.equations.jump_energy(x)
        return held / energy if held > ROUNDING**2 * self.equations.squares(x) else 0.0

    def solve(self, options: Options, source: Coefficient | None = None) -> PlateOutcome:
        if options.solver == "gmres":
            raise ValueError('a plate\'s system is symmetric: use "auto", "direct" or "cg"')
        plate, equations, problem = self.plate, self.equations, self.problem
        timings, forces = dict(self._timings), self._forces
        if source is not None:
            with timed(timings := dict.fromkeys(timings, 0.0), "assembly"):
                forces = plate.forces(plate.load_field(source))
                problem = dataclasses.replace(problem, load=source)
        solver = "direct" if options.solver == "auto" else options.solver
        progress = Progress(solver, options.tol, options.max_iterations or _MOST_ITERATIONS)
        with self._in_use:
            with timed(timings, "setup"):
                conforming, whole = self.preconditioners(solver)
            with timed(timings, "solve"):
                cycles = getattr(conforming, "cycles", 0)
                x = self._iterate(rhs := equations.tested(forces[plate.free]), whole, progress)
                progress.cycles = getattr(conforming, "cycles", 0) - cycles
        with timed(timings, "solve"):
            reactions = self._balance(x, forces)
            values = plate.expanded(equations.recovered(x))
            functions = self.deflection(values), equations.broken(x)
        info = SolveInfo(
            **reported(progress),
            unknowns=self.unknowns,
            timings=timings,
            stabilisation_share=self.share(x, dot(x, rhs)),
            preconditioner=str(whole),
        )
        return PlateOutcome(plate, problem, self.method, functions, reactions, info)

    def describe(self) -> list[str]:
        free, size = len(self.plate.free), self.plate.space.size
        return [
            f"C¹ space  {free:,} unknowns free, {size - free:,} held",
            f"matrix    symmetric, with {self.equations.stiffness.nnz:,} entries in K",
        ]

"""The paper's residual estimator of ‖√A ∇(u − E(u_h))‖.

Each term is weighted by 𝒜 and L so that it has the units of the energy. With A = 1 and L = 1
those weights vanish, and the terms are the paper's.
"""

import math
from dataclasses import dataclass

import numpy as np

from .._kernels import Array, read_only
from ..assembly.conditions import BoundProblem
from ..assembly.penalty import Penalty
from ..mesh.mesh import Mesh
from ..methods.fem import FEM
from ..methods.method import Method
from ..methods.rfem import RFEM
from ..problem import Problem
from ..solution import Solution
from .residuals import Terms


@dataclass(frozen=True, repr=False)
class Estimate:
    """`indicators` has one entry for each cell, and `total` is their Euclidean norm.

    `residual`, `stabilisation` and `oscillation` are the three parts' totals.
    """

    indicators: Array
    total: float
    residual: float
    stabilisation: float
    oscillation: float

    def __repr__(self) -> str:
        return (
            f"<Estimate {self.total:.4g}: residual {self.residual:.3g}, "
            f"stabilisation {self.stabilisation:.3g}, oscillation {self.oscillation:.3g}>"
        )


def require_estimable(mesh: Mesh, problem: Problem, method: Method) -> None:
    def refuse(subject: str) -> None:
        raise ValueError(f"the theory of the error estimator does not cover {subject}")

    if not isinstance(method, RFEM | FEM):
        refuse(f"{method!r}: it needs a conforming solution, from RFEM or FEM")
    if problem.velocity is not None and BoundProblem(mesh, problem).velocity is not None:
        refuse("convection")
    if mesh._polytopes is not None:
        refuse("polytopic meshes")
    if isinstance(method, RFEM) and method.recovery not in ("average", "weighted", "scott-zhang"):
        refuse(
            f"{method!r}: it needs a conforming recovery whose distance from u_h is bounded by "
            'the jumps, which "average", "weighted" and "scott-zhang" are'
        )


def estimate(solution: Solution) -> Estimate:
    """Error indicators whose norm bounds the error of `solution.recovered` in the energy norm.

    The bound holds up to a constant, typically about 1/5, that depends on the cells' shapes.
    """
    if not isinstance(solution, Solution):
        raise ValueError(f"estimate needs a Solution, not {solution!r}")
    mesh, method = solution.mesh, solution.method
    require_estimable(mesh, solution.problem, method)
    problem = BoundProblem(mesh, solution.problem)
    penalty = (
        method._penalty(problem)
        if isinstance(method, RFEM)
        else Penalty(mesh, problem.diffusion, 1.0, -1, 1.0)
    )
    terms = Terms(solution.recovered, problem, penalty)
    residual = terms.cell_residuals() + terms.facet_residuals()
    stabilisation = np.zeros_like(residual)
    if isinstance(method, RFEM):
        local = terms.jump_terms if method.stabilisation == "jump" else terms.volume_terms
        fading = (penalty.sizes / penalty.length) ** (penalty.power + 1)
        stabilisation = fading * local(solution.broken)
    parts = (residual, stabilisation, terms.oscillation)
    squares = residual + stabilisation + terms.oscillation
    indicators = read_only(np.sqrt(squares)[mesh._topology.internal_cells])
    return Estimate(indicators, *(math.sqrt(part.sum()) for part in (squares, *parts)))

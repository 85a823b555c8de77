"""The paper's residual estimator of ‖√A ∇(u − E(u_h))‖.

Each term is weighted by 𝒜 and L so that it has the units of the energy. With A = 1 and L = 1
those weights vanish, and the terms are the paper's. A flow adds |w| h to 𝒜, as upwinding does.
"""

import math
from dataclasses import dataclass

import numpy as np

from .._kernels import Array, read_only
from ..drivers.solution import Solution
from ..drivers.solution.holder import diffusion_of
from ..forms.penalty import Penalty
from ..forms.state import OnOwnCells, State
from ..methods.fem import FEM
from ..methods.method import Method
from ..methods.rfem.method import RFEM, penalty_of
from ..physics.diffusion import BoundProblem
from .residuals import ResidualTerms


@dataclass(frozen=True, repr=False)
class Estimate:
    """The estimated error of a solution in the energy norm, as made by `estimate`.

    Parameters
    ----------
    indicators : array of shape (cells,)
        Each cell's share, in the order of `mesh.cells`.
    total : float
        Their Euclidean norm.
    residual, stabilisation, oscillation : float
        The totals of the three parts: what the equation leaves, the jumps of u_h, and the variation
        of A and of the Dirichlet data that the mesh misses.

    Examples
    --------
    >>> import rfem_fast as rf
    >>> solution = rf.solve(rf.unit_square(16), rf.Problem(source=1.0))
    >>> rf.estimate(solution).indicators.shape
    (1024,)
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


def require_estimable(problem: BoundProblem, method: Method) -> None:
    def refuse(subject: str) -> None:
        raise ValueError(f"the theory of the error estimator does not cover {subject}")

    if not isinstance(method, RFEM | FEM):
        refuse(f"{method!r}: it needs a conforming solution, from RFEM or FEM")
    if problem.point_sources or any(part.corners is not None for part in problem.dirichlet.inner):
        refuse("sources or Dirichlet data at points, where the solution has no finite energy")
    if problem.topology.seams:
        refuse("periodic sides, which local refinement would not keep alike")
    if problem.domain.polytopes is not None:
        refuse("polytopic meshes")
    if isinstance(method, RFEM) and method.recovery not in ("average", "weighted", "scott-zhang"):
        refuse(
            f"{method!r}: it needs a conforming recovery whose distance from u_h is bounded by "
            'the jumps, which "average", "weighted" and "scott-zhang" are'
        )


def estimate(solution: Solution) -> Estimate:
    """Error indicators whose norm bounds the error of `solution.recovered` in the energy norm.

    The bound holds up to a constant, typically about 1/5, that depends on the cells' shapes. With
    a velocity the norm has the diffusion A + |w| h, and no bound is proved.

    Parameters
    ----------
    solution : Solution
        From `FEM`, or from `RFEM` with a mean or Scott–Zhang's recovery.

    Returns
    -------
    Estimate
        The indicators and their totals.

    Raises
    ------
    ValueError
        For other methods, with data at points or periodic sides, in time, on polytopes
        and on MPI.

    Examples
    --------
    >>> import rfem_fast as rf
    >>> solution = rf.solve(rf.unit_square(16), rf.Problem(source=1.0))
    >>> finer = rf.solve(solution.mesh.refined(), solution.problem)
    >>> round(rf.estimate(solution).total / rf.estimate(finer).total)
    2
    """
    if not isinstance(solution, Solution):
        raise ValueError(f"estimate needs a Solution, not {solution!r}")
    outcome, method = diffusion_of(solution, "estimate"), solution.method
    domain, answer = outcome.domain, outcome.answer
    domain.require_whole("the error estimator")
    if solution.time is not None:
        raise ValueError("the theory of the error estimator covers only steady solutions")
    problem = BoundProblem(
        solution.mesh, outcome.problem, State(solution=OnOwnCells(answer.recovered))
    )
    require_estimable(problem, method)
    penalty = (
        penalty_of(method, problem)
        if isinstance(method, RFEM)
        else Penalty(domain, problem.diffusion, 1.0, -1, 1.0)
    )
    terms = ResidualTerms(answer.recovered, problem, penalty)
    residual = terms.cell_residuals() + terms.facet_residuals()
    stabilisation = np.zeros_like(residual)
    if isinstance(method, RFEM):
        local = terms.volume_terms if method.stabilisation == "volume" else terms.jump_terms
        fading = (penalty.sizes / penalty.length) ** (penalty.power + 1)
        stabilisation = fading * local(answer.broken)
    oscillation = terms.oscillation + terms.dirichlet_misfits()
    parts = (residual, stabilisation, oscillation)
    for part in parts:
        part[problem.dirichlet.whole_cells] = 0
    squares = residual + stabilisation + oscillation
    indicators = read_only(np.sqrt(squares)[domain.topology.internal_cells])
    return Estimate(indicators, *(math.sqrt(part.sum()) for part in (squares, *parts)))

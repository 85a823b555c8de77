"""The paper's residual estimator of ‖√A ∇(u − E(u_h))‖.

Each term is weighted by 𝒜 and L so that it has the units of the energy. With A = 1 and L = 1
those weights vanish, and the terms are the paper's. A flow adds |w| h to 𝒜, as upwinding does.
"""

import numpy as np

from ..._kernels import Array
from ...drivers.discrete import Method
from ...forms.penalty import Penalty
from ...methods.fem import FEM
from ...methods.results import Answer
from ...methods.rfem.method import RFEM, penalty_of
from ...physics.diffusion import BoundProblem
from .residuals import ResidualTerms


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
    if isinstance(method, RFEM) and callable(method.stabilisation):
        refuse("a stabilisation of your own")
    if isinstance(method, RFEM) and method.recovery not in ("average", "weighted", "scott-zhang"):
        refuse(
            f"{method!r}: it needs a conforming recovery whose distance from u_h is bounded by "
            'the jumps, which "average", "weighted" and "scott-zhang" are'
        )


def squared_indicators(problem: BoundProblem, method: Method, answer: Answer) -> list[Array]:
    """By cell: those of the residual, of the stabilisation and of the oscillation."""
    require_estimable(problem, method)
    penalty = (
        penalty_of(method, problem)
        if isinstance(method, RFEM)
        else Penalty(problem.domain, problem.diffusion, 1.0, -1, 1.0)
    )
    terms = ResidualTerms(answer.recovered, problem, penalty)
    residual = terms.cell_residuals() + terms.facet_residuals()
    stabilisation = np.zeros_like(residual)
    if isinstance(method, RFEM):
        local = terms.volume_terms if method.stabilisation == "volume" else terms.jump_terms
        fading = (penalty.sizes / penalty.length) ** (penalty.power + 1)
        stabilisation = fading * local(answer.broken)
    parts = [residual, stabilisation, terms.oscillation()]
    for part in parts:
        part[problem.dirichlet.whole_cells] = 0
    return parts

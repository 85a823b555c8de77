"""Conforming finite elements."""

from dataclasses import dataclass

from .._errors import require_integer
from ..assembly.conditions import BoundProblem
from ..assembly.conforming import ConformingForms
from ..spaces.space import ConformingSpace
from .equations import Equations
from .method import HIGHEST_DEGREE, Method
from .transport import GalerkinEquations


@dataclass(frozen=True)
class FEM(Method):
    """Continuous Lagrange elements of degree 1 to 4."""

    degree: int = 1

    def __post_init__(self) -> None:
        require_integer("degree", self.degree, 1, HIGHEST_DEGREE)

    def _discretise(self, problem: BoundProblem) -> Equations:
        self._require_room(problem.topology, self.degree, None)
        forms = ConformingForms(ConformingSpace(problem.topology, self.degree), problem)
        return (
            Equations(forms)
            if problem.velocity is None
            else GalerkinEquations(forms, problem.velocity)
        )

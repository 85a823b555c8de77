"""Which methods suit a flow or an elastic body, and the equations that each makes of one."""

from dataclasses import replace
from itertools import product

from ..._errors import require_type
from ..._limits import require_room
from ...forms.penalty import Penalty
from ...forms.reduced import ReducedForm
from ...mesh.domain import Domain
from ...physics.diffusion import BoundProblem
from ...physics.mixed.body import BoundBody
from ...physics.mixed.statements import Stokes
from ...spaces.space import BrokenSpace, ConformingSpace, CrouzeixRaviartSpace
from ...spaces.vectors.space import VectorSpace
from ..fem import FEM
from ..method import Method
from ..rfem.bounded_penalty import BoundedPenalty
from ..rfem.equations import RecoveredEquations
from ..rfem.method import RFEM, penalty_of, pieces_of
from .conforming import MixedEquations, PressureRobust
from .pressure import linear_pressures
from .recovered import IntoCrouzeixRaviart, IntoTaylorHood, WithPressureIntoTaylorHood

# From linear cells, the mean cannot reach all quadratics on a body that is free or far stiffer
# than its neighbours. docs/mixed.md shows why.
DEFAULT = RFEM(2, 2, robust=True)
_PAIRS = {*product((1, 2), [2], ("average", "weighted")), (1, 1, "crouzeix-raviart")}
# For each cell, by dimension and recovered degree: the largest matrix's entries, and all bytes.
_ROOM = {(2, 2): (150, 8_000), (3, 2): (900, 18_000), (2, 1): (360, 13_000), (3, 1): (2450, 50_000)}
# A conforming solve takes this share of those bytes.
_CONFORMING_SHARE = 2 / 3


def checked_method(method: Method | None, domain: Domain, kind: str) -> RFEM | FEM:
    method = DEFAULT if method is None else method
    require_type("method", method, Method, "a method such as RFEM(1, 2) or FEM(2)")
    if not (isinstance(method, FEM) and method.degree == 2) and not (
        isinstance(method, RFEM)
        and (method.broken_degree, method.recovered_degree, method.recovery) in _PAIRS
        and method.stabilisation == "jump"
    ):
        raise ValueError(
            f"{kind} takes RFEM(2, 2), RFEM(1, 2), FEM(2) or "
            f'RFEM(1, 1, recovery="crouzeix-raviart"), with jumps to stabilise, not {method!r}'
        )
    entries, memory = (it * domain.cell_count for it in _ROOM[domain.dimension, _degree(method)])
    memory = int(_CONFORMING_SHARE * memory) if is_conforming(method) else memory
    require_room(f"{kind} on {domain.describe()}", indices=entries, memory=memory)
    return method


def is_conforming(method: RFEM | FEM) -> bool:
    """With equal degrees the conforming solution has no jumps, and so is R-FEM's too."""
    return isinstance(method, FEM) or method.broken_degree == 2


def _degree(method: RFEM | FEM) -> int:
    return method.recovered_degree if isinstance(method, RFEM) else method.degree


def vector_space(body: BoundBody, method: RFEM | FEM) -> VectorSpace:
    is_linear = _degree(method) == 1
    spaces = (
        CrouzeixRaviartSpace(part.topology) if is_linear else ConformingSpace(part.topology, 2)
        for part in body.components
    )
    return VectorSpace([body.constraints(axis, space) for axis, space in enumerate(spaces)])


def equations_of(
    body: BoundBody, space: VectorSpace, method: RFEM | FEM, shift: float = 0.0
) -> MixedEquations:
    """Those to solve, which are the conforming ones if they have the same solution."""
    if isinstance(method, RFEM) and not is_conforming(method):
        return recovered_equations(body, space, method, shift)
    is_robust = isinstance(method, RFEM) and method.robust and isinstance(body.statement, Stokes)
    return (PressureRobust if is_robust else MixedEquations)(
        body, space, linear_pressures(body), shift
    )


def recovered_equations(
    body: BoundBody, space: VectorSpace, method: RFEM, shift: float
) -> MixedEquations:
    def penalty(problem: BoundProblem) -> Penalty:
        if method.recovered_degree == 1:  # These jumps must hold the cells together.
            return penalty_of(replace(method, robust=False), problem)
        if isinstance(sigma := penalty_of(method, problem), BoundedPenalty):
            sigma.allow_for_bending()
        return sigma

    parts = [
        RecoveredEquations(
            problem,
            ReducedForm(held, problem.terms(held.space)),
            pieces_of(method, problem, held, penalty(problem)),
        )
        for problem, held in zip(body.components, space.components, strict=True)
    ]
    if method.recovered_degree == 1:
        return IntoCrouzeixRaviart(body, space, parts, BrokenSpace(body.domain.topology, 0), shift)
    kind = IntoTaylorHood if method.robust or is_conforming(method) else WithPressureIntoTaylorHood
    return kind(body, space, parts, linear_pressures(body), shift)

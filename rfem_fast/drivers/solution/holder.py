"""The way from a `Solution` to its outcome, and to the parts that only some equations have."""

from typing import Any

from ..._errors import NotApplicableError
from ..outcome import Outcome

_SOLIDS = "Plate, Stokes, NavierStokes and Elasticity"
# For the error's sake, who has each part. All others are a `Problem`'s.
_OWNERS = {
    "flow": "a Problem, Stokes and NavierStokes",
    "moments": "a Plate",
    "stress": "Stokes, NavierStokes and Elasticity",
    "reactions": _SOLIDS,
    "quantity": _SOLIDS,
}


class Holder:
    def __init__(self, outcome: Outcome) -> None:
        self._outcome = outcome


def outcome_of(solution: Holder) -> Outcome:
    return solution._outcome


def outcome_with(part: str, solution: Holder, what: str | None = None) -> Any:
    """`what` is the name under which the user asks for that part."""
    if not hasattr(outcome := outcome_of(solution), part):
        owners, actual = _OWNERS.get(part, "a Problem"), type(outcome.problem).__name__
        raise NotApplicableError(f"{what or part} applies to {owners}, not to this {actual}")
    return outcome

"""The way from a `Solution` to its outcome, for each kind of problem."""

from typing import Any

from ..._errors import NotApplicableError
from ..mixed.outcome import MixedOutcome
from ..outcome import Outcome
from ..plate.outcome import PlateOutcome

AnyOutcome = Outcome | PlateOutcome | MixedOutcome


class Holder:
    def __init__(self, outcome: AnyOutcome) -> None:
        self._outcome = outcome


def outcome_of(solution: Holder) -> AnyOutcome:
    return solution._outcome


def _of_kind(solution: Holder, kind: Any, what: str, problems: str) -> Any:
    if not isinstance(outcome := outcome_of(solution), kind):
        actual = type(outcome.problem).__name__
        raise NotApplicableError(f"{what} applies to {problems}, not to this {actual}")
    return outcome


def diffusion_of(solution: Holder, what: str) -> Outcome:
    return _of_kind(solution, Outcome, what, "a Problem")


def plate_of(solution: Holder, what: str) -> PlateOutcome:
    return _of_kind(solution, PlateOutcome, what, "a Plate")


def mixed_of(solution: Holder, what: str) -> MixedOutcome:
    return _of_kind(solution, MixedOutcome, what, "Stokes and Elasticity")


def solid_of(solution: Holder, what: str) -> PlateOutcome | MixedOutcome:
    return _of_kind(solution, PlateOutcome | MixedOutcome, what, "Plate, Stokes and Elasticity")

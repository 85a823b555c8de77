"""The recovered finite element method."""

from dataclasses import KW_ONLY, dataclass, fields

from .._errors import require_choice, require_integer, require_number, warn
from ..assembly.conditions import BoundProblem
from ..assembly.conforming import ConformingForms
from ..assembly.jumps import JumpStabilisation
from ..assembly.penalty import Penalty, domain_length
from ..assembly.recovery import average
from ..spaces.space import BrokenSpace, ConformingSpace
from .equations import Equations
from .method import HIGHEST_DEGREE, Method
from .recovered import RecoveredEquations

RECOVERIES = {"average": average}
STABILISATIONS = {"jump": JumpStabilisation}


@dataclass(frozen=True, repr=False)
class RFEM(Method):
    """Find u of degree r on each cell with (EᵀKE + S) u = Eᵀb; E recovers into degree s.

    r is `broken_degree` and s is `recovered_degree`, with 0 ≤ r ≤ s ≤ 4 and s ≥ 1. The penalty
    is σ = c · 𝒜 / h · (h / L)^(p+1), with c = `penalty`, p = `penalty_power` (by default s if
    r < s, and −1 if r = s) and L = `length` (by default 2d · volume / boundary measure).
    """

    broken_degree: int = 0
    recovered_degree: int = 1
    _: KW_ONLY
    recovery: str = "average"
    stabilisation: str = "jump"
    penalty: float = 1.0
    penalty_power: float | None = None
    length: float | None = None
    basis: str = "total"

    def __post_init__(self) -> None:
        require_integer("recovered_degree", self.recovered_degree, 1, HIGHEST_DEGREE)
        require_integer("broken_degree", self.broken_degree, 0, self.recovered_degree)
        require_choice("recovery", self.recovery, RECOVERIES)
        require_choice("stabilisation", self.stabilisation, STABILISATIONS)
        require_choice("basis", self.basis, ("total",))
        require_number("penalty", self.penalty, positive=True)
        if self.penalty_power is not None:
            require_number("penalty_power", self.penalty_power)
        if self.length is not None:
            require_number("length", self.length, positive=True)

    def __repr__(self) -> str:
        changed = [
            f", {field.name}={getattr(self, field.name)!r}"
            for field in fields(self)[2:]
            if getattr(self, field.name) != field.default
        ]
        return f"RFEM({self.broken_degree}, {self.recovered_degree}{''.join(changed)})"

    @property
    def _power(self) -> float:
        if self.penalty_power is not None:
            return self.penalty_power
        return self.recovered_degree if self.broken_degree < self.recovered_degree else -1

    def _warn_if_inconsistent(self) -> None:
        if self.broken_degree == 0 and self.recovered_degree > 1:
            warn(
                f"{self!r} does not converge in general: constants cannot be recovered into a "
                f"degree above 1. Use RFEM({self.recovered_degree - 1}, {self.recovered_degree})"
            )
        elif self.broken_degree == 0 and self._power <= -1:
            warn(
                f"{self!r} does not converge: with σ ~ 1/h the jumps of constants never fade. "
                "Use the default penalty_power"
            )

    def _discretise(self, problem: BoundProblem) -> Equations:
        topology = problem.topology
        self._require_room(topology, self.recovered_degree, self.broken_degree)
        self._warn_if_inconsistent()
        forms = ConformingForms(ConformingSpace(topology, self.recovered_degree), problem)
        broken = BrokenSpace(topology, self.broken_degree)
        length = self.length or domain_length(topology)
        penalty = Penalty(topology, problem.diffusion, self.penalty, self._power, length)
        recovery = RECOVERIES[self.recovery](broken, forms)
        stabilisation = STABILISATIONS[self.stabilisation](broken, forms, penalty)
        return RecoveredEquations(forms, broken, recovery, stabilisation, penalty)

"""The scalar equations with their solver, which follow the data for as long as they can."""

import math

import numpy as np

from ..._errors import warn, warning_once
from ..._kernels import Array
from ...methods.method import ScalarMethod, discretise
from ...physics.bodies import Floating
from ...physics.diffusion import BoundProblem
from ...spaces.quadrature.sampling import centre_rule
from .floating import FixedMean
from .solver import ScalarSolver

# The preconditioner is made anew once K's diagonal, or its pull on a constant, is off by these.
_STALE_DIAGONAL, _STALE_ROW_SUM = 2.5, 2.5
# It is also made anew for a matrix that has stood still for so many solves, a little off.
_SETTLED_SOLVES, _SLIGHTLY_STALE = 8, 0.3
# R-FEM's E and S follow the diffusion. They are always made anew when it has moved by this factor.
_MOST_DRIFT = 4.0
# Changing S by some share changes the recovery by about that times S's energy share times this.
_SENSITIVITY = 10.0


def _spread(ratios: Array) -> float:
    """The largest factor, up or down, as a logarithm."""
    with np.errstate(all="ignore"):
        return float(np.abs(np.log([ratios.min(initial=1), ratios.max(initial=1)])).max())


class Assembly:
    """`lag` is the relative error that E and S may cause, as they were made for an older diffusion.

    It grows with the `share` of S in the energy, which the system sets if it `wants_share`.
    """

    def __init__(self, problem: BoundProblem, method: ScalarMethod, said: set[str]) -> None:
        self.problem, self._ranks, floating = problem, problem.domain.ranks, Floating.of(problem)
        if floating is not None and problem.statement.mean is None:
            advice = "Hold it somewhere, or fix its mean with mean= (--mean)"
            floating.refuse(
                np.ones(floating.count, bool), lambda _: "so its solution is not unique", advice
            )
        problem.springs = None if floating is None else floating.springs()
        with self._ranks.together(), warning_once(said):
            self.equations, self.results = discretise(method, problem)
            self._diffusion = self._sampled_diffusion()
            is_pseudo_time = problem.state.time is None and problem.state.shift
            if floating is None and problem.statement.mean is not None and not is_pseudo_time:
                warn("mean has no effect, since conditions, reaction or capacity hold every body")
        self.linear = ScalarSolver(self.equations, problem.domain.dimension)
        owned, free = self.linear.owned, self.equations.all_constraints.free
        with self._ranks.together(), warning_once(said):
            if not self._ranks.any(self.equations.form.space.layout.owns(free).any()):
                warn(
                    "the mesh is too coarse: it has no free node, so the solution only repeats "
                    "the Dirichlet data. Refine it (--refine), or raise the degree"
                )
        self.fixed_mean = None if floating is None else FixedMean(floating, self.equations, owned)
        self._set_up_for: tuple[Array, float] | None = None
        self._unchanged, self._staleness, self.lag, self.share = 0, 0.0, 0.0, 0.0
        self.wants_share = self._diffusion is not None

    def _sampled_diffusion(self) -> Array | None:
        """At the cells' centres, if it can change and the method's own parts depend on it."""
        problem, topology = self.problem, self.problem.topology
        if not (problem.diffusion.needs and self.equations.follows_diffusion):
            return None
        rule = centre_rule(topology)
        # Subdomains may differ in whether they have a tensor, so only its two corners count here.
        return rule.collect(
            lambda at: np.broadcast_to(problem.diffusion(at)[:, 0, [0, -1]], (len(at), 2)),
            problem.domain.own_cells,
        )

    def _has_drifted(self, changed: set[str], accuracy: float) -> bool:
        if self._diffusion is None or not changed & self.problem.diffusion.needs:
            return False
        with self._ranks.together(), np.errstate(all="ignore"):
            drift = _spread(self._sampled_diffusion() / self._diffusion)
        if not (drift := max(self._ranks.gathered(drift))) < math.log(_MOST_DRIFT):
            return True
        self.lag = math.expm1(drift) * _SENSITIVITY * self.share
        return self.lag > accuracy

    def _matrix_size(self) -> tuple[Array, float]:
        diagonal, row_sum = self.equations.sizes(self.linear.owned.free)
        return diagonal, self._ranks.total(row_sum)

    def refill(self, changed: set[str], accuracy: float) -> bool:
        """Take the coefficients anew. Returns False if that needs a new assembly."""
        has_floated = self.fixed_mean is not None
        if has_floated or not self.equations.can_refill or self._has_drifted(changed, accuracy):
            return False
        old_diagonal, old_row_sum = self._set_up_for = self._set_up_for or self._matrix_size()
        with self._ranks.together():
            self.equations.refill(changed)
        diagonal, row_sum = self._matrix_size()
        if not row_sum > 1e-6 * old_row_sum:  # A body may have come loose.
            return False
        by_diagonal = max(self._ranks.gathered(_spread(diagonal / old_diagonal)))
        by_row_sum = abs(math.log(row_sum / old_row_sum)) if old_row_sum > 0 else 0.0
        self._staleness = max(
            by_diagonal / math.log(_STALE_DIAGONAL), by_row_sum / math.log(_STALE_ROW_SUM)
        )
        self._unchanged = 0
        if self._staleness > 1:
            self._forget_set_up()
        else:
            self.linear.take_matrix()
        return True

    def _forget_set_up(self) -> None:
        self.linear.forget()
        self._set_up_for, self._staleness = None, 0.0

    def count_solve(self) -> None:
        self._unchanged += 1
        if self._unchanged > _SETTLED_SOLVES and self._staleness > _SLIGHTLY_STALE:
            self._forget_set_up()

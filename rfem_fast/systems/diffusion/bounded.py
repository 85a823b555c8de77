"""The bounded recovery: which bounds to keep, and a solution that keeps them.

The linear system knows nothing of this. On MPI, all of it is collective.
"""

import numpy as np

from ..._errors import describe_point
from ..._kernels import Array
from ...drivers.bounds import OPEN, Pair
from ...drivers.discrete import Method
from ...drivers.enthalpy.enthalpy import Enthalpy
from ...drivers.vectors import Owned
from ...forms.coefficients import Coefficient
from ...forms.penalty import diffusion_sizes
from ...forms.terms.load import load_vector
from ...methods.equations import ScalarEquations
from ...methods.fem import FEM
from ...methods.limiter import Limiter, depth_beyond
from ...methods.results import Answer
from ...methods.rfem.method import RFEM
from ...physics.diffusion import BoundProblem
from ...physics.flow import crossing_flows
from ...physics.maximum_principle import MaximumPrinciple
from ...solvers.monitor import ROUNDING
from ...spaces.space import Space

# Bounds cut into the solution, and not just into its wiggles, if the whole patch of a
# node lies beyond them by the first share of its range, or by the second with little room nearby.
_DEEP, _SHALLOW, _LITTLE_PLACED = 0.1, 1e-3, 0.5
# Nodes with no capacity, or no reaction, count so much beside the others.
_LEAST_WEIGHT = 1e-12
_CHORD_ROUNDS = 4


def require_linear_recovery(method: Method) -> None:
    """Only then is a function within the bounds everywhere if it is so at its nodes."""
    is_linear = isinstance(method, FEM) and method.degree == 1
    if isinstance(method, RFEM):
        is_linear = method.recovered_degree == 1 and method.recovery != "crouzeix-raviart"
    if not is_linear:
        raise ValueError(
            f"bounds cannot be kept for {method!r}: they need a continuous solution of degree 1. "
            "Name no method, or pass bounds=False"
        )


class Bounding:
    """Keeps the data's bounds, or those that are `wanted`."""

    def __init__(self, problem: BoundProblem, wanted: bool | Pair) -> None:
        self._problem, self._ranks = problem, problem.domain.ranks
        self._wanted = wanted if isinstance(wanted, tuple) else None
        self._principle = MaximumPrinciple(problem)

    def start_from(self, initial: Coefficient) -> None:
        """Data that take u may allow several steady states, and the start picks one."""
        in_time = self._problem.state.time is not None
        if in_time or self._principle.has_data_in_u:
            self._principle.include(initial, is_taken=in_time)
        self._require_room_for_data()

    def pair(self) -> Pair:
        """Those that hold now. A run in time must ask at each of its steps."""
        proved = self._principle.bounds()
        self._require_room_for_data()
        return self._wanted or proved

    def _require_room_for_data(self) -> None:
        least, greatest = self._principle.taken[:2]
        if self._wanted is None or least > greatest:
            return
        (low, high), slack = self._wanted, ROUNDING * max(abs(least), abs(greatest))
        if least < low - slack or greatest > high + slack:
            data = "Dirichlet" if self._problem.state.time is None else "Dirichlet and initial"
            raise ValueError(
                f"the bounds ({low:g}, {high:g}) contradict the {data} data, which reach from "
                f"{least:.10g} to {greatest:.10g}"
            )

    def _weight(self) -> Coefficient | None:
        """The factor under which the integral is kept: that of the heat, or of the balance."""
        problem = self._problem
        if problem.state.time is not None:
            return problem.capacity
        return (
            problem.reaction if problem.velocity is None and not problem.reaction.is_zero else None
        )

    def _masses(self, space: Space, owned: Owned, weight: Coefficient | None) -> Array:
        problem = self._problem
        with self._ranks.together():
            masses = load_vector(space, problem.weighted(problem.field("one", 1.0)))
            weighted = masses if weight is None else load_vector(space, weight)
        totals = [self._ranks.total(part[owned.nodes].sum()) for part in (weighted, masses)]
        if weight is not None and totals[0] > 0:
            masses = np.maximum(weighted, _LEAST_WEIGHT * totals[0] / totals[1] * masses)
        return space.completed(masses)

    def _walls(self, space: Space, fixed: Array) -> Array:
        """The Dirichlet nodes but for inlets, where the flow outruns what could diffuse back."""
        problem, half_facets = self._problem, self._problem.dirichlet.half_facets
        if problem.velocity is None or len(half_facets) == 0:
            return fixed
        cells = half_facets // problem.topology.sides
        inflows = -crossing_flows(problem, problem.velocity, half_facets).min(axis=1)
        strengths = diffusion_sizes(problem.domain, problem.diffusion)[cells]
        is_inlet = inflows * problem.topology.diameters[cells] > 2 * strengths
        return np.setdiff1d(fixed, space.facet_nodes(half_facets[is_inlet]))

    def _cut_off(
        self, space: Space, owned: Owned, values: Array, bounds: Pair, share: float
    ) -> str:
        """Where a whole patch lies beyond the bounds by a share of the range, in words, or ""."""
        ends = np.array(self._ranks.gathered((values.min(), values.max())))
        least = share * np.ptp(np.clip(ends, *self.pair())) + _SHALLOW**2 * np.abs(ends).max()
        if max(bounds[0] - ends.min(), ends.max() - bounds[1]) <= least:
            return ""
        depth, node = depth_beyond(space, owned.nodes, values, *bounds)
        own = f"{values[node]:.6g} around {describe_point(space.coordinates()[node])}"
        return max(self._ranks.gathered((depth, own if depth > least else "")))[1]

    def far_beyond(self, space: Space, owned: Owned, values: Array, bounds: Pair) -> str:
        """Where the values lie further beyond these bounds than a wiggle can, in words, or ""."""
        place = self._cut_off(space, owned, values, bounds, _DEEP)
        return place and f"{place}, far beyond the bounds ({bounds[0]:g}, {bounds[1]:g})"

    def _require_wiggles(self, space: Space, owned: Owned, values: Array, placed: float) -> None:
        """Bounds that the data do not prove may be wrong."""
        if self._wanted is None:
            return
        (low, high), (least, greatest) = self._wanted, self._principle.bounds()
        doubtful = (-np.inf if low <= least else low, np.inf if high >= greatest else high)
        share = _SHALLOW if placed < _LITTLE_PLACED else _DEEP
        if place := self._cut_off(space, owned, values, doubtful, share):
            raise ValueError(
                f"the bounds ({low:g}, {high:g}) contradict the data, whose solution is {place}"
            )

    def kept(
        self, answer: Answer, equations: ScalarEquations, owned: Owned, enthalpy: Enthalpy | None
    ) -> Answer:
        """The answer, with a recovered function that keeps the bounds."""
        problem, (low, high) = self._problem, self.pair()
        space, values, fluxes = answer.recovered.space, answer.recovered.values, answer.fluxes
        own = values[owned.nodes]
        beyond = max(low - own.min(initial=np.inf), own.max(initial=-np.inf) - high)
        if self._ranks.any(beyond > ROUNDING * np.abs(own).max(initial=0)):
            fixed = equations.all_constraints.fixed
            limiter = Limiter(space, fixed, problem.contacts.links())
            walls = self._walls(space, fixed)
            limited = limiter(values, low, high, self._masses(space, owned, self._weight()), walls)
            if enthalpy is not None and enthalpy.space is space:
                # The heat is kept if each node moves at the mean capacity over its own move.
                for _ in range(_CHORD_ROUNDS):
                    with self._ranks.together():
                        means = enthalpy.mean_capacity(
                            *map(enthalpy.values, (values, limited.values))
                        )
                    masses = self._masses(space, owned, enthalpy.field(means))
                    limited = limiter(values, low, high, masses, walls)
            self._require_wiggles(space, owned, values, limited.placed)
            values = limited.values
            if len(fixed) and problem.state.time is None and self._weight() is not None:
                # What no longer reacts has left through the walls, so the balance stays closed.
                fluxes = fluxes.copy()
                fluxes[problem.dirichlet.outlets] -= problem.dirichlet.share(
                    equations.constraints, limited.lost
                )
        recovered = problem.function(space, np.clip(values, low, high))
        recovered.bounds = (low, high)
        broken = recovered if answer.broken is answer.recovered else answer.broken
        return answer._replace(recovered=recovered, broken=broken, fluxes=fluxes)


class DataRange(Bounding):
    """Bounds that only guide a nonlinear iteration.

    The method may not need the data at the points where these sample them, so that is no error.
    """

    _is_known = True

    def __init__(self, problem: BoundProblem) -> None:
        super().__init__(problem, True)

    def start_from(self, initial: Coefficient) -> None:
        try:
            super().start_from(initial)
        except ValueError:
            self._is_known = False

    def pair(self) -> Pair:
        try:
            return super().pair() if self._is_known else OPEN
        except ValueError:
            self._is_known = False
            return OPEN

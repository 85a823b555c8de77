"""The linear system of a problem at one time and about one solution, kept while it can be."""

import logging
import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from .._errors import require_type, warn, warning_once
from .._kernels import Array
from ..forms.coefficients import Field
from ..forms.penalty import cell_means
from ..forms.state import OnOwnCells, State
from ..mesh.mesh import Mesh, domain_of
from ..methods.energy import Energies
from ..methods.equations import Source
from ..methods.iterate import Iterate
from ..methods.method import Method, advising, discretise
from ..methods.rfem.method import default_for, default_method
from ..physics.bodies import Floating
from ..physics.diffusion import BoundProblem
from ..physics.flow import warn_of_divergence
from ..physics.mixed.statements import Mixed
from ..physics.plate.statement import Plate
from ..physics.problem import Problem
from ..physics.time.enthalpy import Enthalpy
from ..solvers.load import Guess, Load, require_in_range
from ..spaces.quadrature.sampling import Rule
from ..sparse.vectors import dot
from .bounded import (
    OPEN,
    Bounding,
    Bounds,
    DataRange,
    Pair,
    checked_bounds,
    require_linear_recovery,
)
from .floating import FixedMean
from .linear import LinearSolver, Options, SerialSolver, Solved, timed

_log = logging.getLogger("rfem_fast")

# The preconditioner is made anew once K's diagonal, or its pull on a constant, is off by these.
_STALE_DIAGONAL, _STALE_ROW_SUM = 2.5, 2.5
# It is also made anew for a matrix that has stood still for so many solves, a little off.
_SETTLED_SOLVES, _SLIGHTLY_STALE = 8, 0.3
# R-FEM's E and S follow the diffusion. They are always made anew when it has moved by this factor.
_MOST_DRIFT = 4.0
# Changing S by some share changes the recovery by about that times S's energy share times this.
_SENSITIVITY = 10.0
# A load that falls to this share of the last one is solved for without a guess.
_COLLAPSE = 1e-4
# The change of u from which slopes are taken, relative to its size.
_DIFFERENCE_STEP = 1e-7


class Step(NamedTuple):
    """One linear solve. `x` differs from `solved.x` by the constants that meet a fixed mean."""

    x: Array
    solved: Solved
    source: Source
    load: Load
    multiplier: Array


class Past(NamedTuple):
    """In a time step, ∂u/∂t is the shift times u less `iterate`. `load` is added to the data's."""

    iterate: Iterate
    load: Source | None = None


def _spread(ratios: Array) -> float:
    """The largest factor, up or down, as a logarithm."""
    with np.errstate(all="ignore"):
        return float(np.abs(np.log([ratios.min(initial=1), ratios.max(initial=1)])).max())


class Linearisation:
    """`move` says where it stands, and `solve` solves it. On MPI, every call is collective."""

    def __init__(
        self,
        mesh: Mesh,
        problem: Problem,
        method: Method | None,
        solver: type[LinearSolver] = SerialSolver,
        bounds: Bounds = False,
    ) -> None:
        require_type("mesh", mesh, Mesh, "a Mesh, as from read_mesh or unit_square")
        if isinstance(problem, Plate | Mixed):
            kind = type(problem).__name__
            raise ValueError(f"this needs a Problem, and does not apply to {kind}: use solve")
        require_type("problem", problem, Problem, "a Problem")
        self.domain = domain = domain_of(mesh)
        if method is not None:
            require_type("method", method, Method, "a method such as RFEM(0, 1) or FEM(1)")
        solver.require_supported(domain, problem, method or default_method(domain))
        self._make_solver, self.said, self.ranks = solver, set[str](), domain.ranks
        self.timings = {"assembly": 0.0, "setup": 0.0, "solve": 0.0}
        with timed(self.timings, "assembly"):
            self.problem = BoundProblem(mesh, problem, State(), newton=True)
        self.method = method or default_method(domain, with_flow=self.problem.velocity is not None)
        self.state, self.is_assembled = self.problem.state, False
        self.named_method = method
        self.bounding = self.bounding_of(self.problem, bounds)
        self.is_nonlinear = self.problem.needs.has("u") or "u" in self.problem.capacity.needs
        self.data_range = self.bounding or (DataRange(self.problem) if self.is_nonlinear else None)
        # The data see the iterate `around`, which is clipped to the bounds or else to the `limits`.
        self.around: Iterate | None = None
        self.limits = OPEN
        # Set by a driver that steps the integral of the capacity.
        self.enthalpy: Enthalpy | None = None
        self._sampled_loads, self._inputs = self.problem.split_loads()
        self.input_needs = frozenset[str]().union(*self.ranks.gathered(self._inputs.needs))
        self._last_input: tuple[float | None, Source] | None = None
        self._load_size = 0.0
        self.fixed_mean: FixedMean | None = None
        self._mean_shift: Array | None = None

    def bounding_of(self, problem: BoundProblem, bounds: Bounds) -> Bounding | None:
        wanted = checked_bounds(bounds, self.named_method)
        if wanted is False:
            return None
        require_linear_recovery(self.method)
        return Bounding(problem, wanted)

    def start_from(self, field: Field, size: float) -> None:
        """Until there is an iterate, u is this field, of about this size."""
        self.state.solution, self.state.difference_step = field, _DIFFERENCE_STEP * (size or 1.0)

    def move(
        self,
        time: float | None = None,
        shift: float = 0.0,
        around: Iterate | None = None,
        accuracy: float = 0.0,
    ) -> None:
        """Bring up to date all that has changed by more than a relative `accuracy` can hide."""
        state, needs, capacity = self.state, self.problem.needs, self.problem.capacity
        changed = {"t"} if time != state.time else set()
        is_shifted, has_same_terms = shift != state.shift, bool(shift) == bool(state.shift)
        state.time, state.shift = time, shift
        # Whatever fails below leaves the system in no state to be kept.
        was_assembled, self.is_assembled = self.is_assembled and has_same_terms, False
        if around is not None and self.is_nonlinear:
            changed.add("u")
        if (velocity := self.problem.velocity) is not None and changed & velocity.needs:
            self.problem.forget_flow()
        with timed(self.timings, "assembly"):
            if self.bounding is not None and self.is_nonlinear:
                state.bounds = self.bounding.pair()
            if around is not None and "u" in changed:
                self.look_at(around)
                if self.enthalpy is not None:
                    with self.ranks.together():
                        self.enthalpy.follow(self.stored_values(around))
            if not was_assembled:
                self._assemble()
            elif is_shifted or changed & (needs.matrix | (capacity.needs if shift else set())):
                self._update_matrix(changed, accuracy)
            else:
                self._update_data(changed)
            with warning_once(self.said):
                warn_of_divergence(self.problem)
            if self.data_range is not None:  # It must see the data of every step.
                self.data_range.pair()
        self.is_assembled = True

    def look_at(self, iterate: Iterate) -> None:
        """Let the data see this iterate. The equations stay as they are."""
        state, function = self.state, self.problem.function(self._space, iterate.nodal)
        if (seen := self.seen_range) != OPEN:
            function.bounds, function.values = seen, np.clip(iterate.nodal, *seen)
        size = max(self.ranks.gathered(np.abs(function.values).max()))
        state.solution, state.difference_step = (
            OnOwnCells(function),
            _DIFFERENCE_STEP * (size or 1.0),
        )
        self.around = iterate._replace(nodal=function.values)

    @property
    def seen_range(self) -> Pair:
        return self.limits if self.bounding is None else self.state.bounds

    def _assemble(self) -> None:
        if not hasattr(self, "equations"):
            self.method = self.named_method or default_for(self.problem)
            _log.info("assembling %r", self.method)
        for large in ("linear", "equations", "results"):
            vars(self).pop(large, None)
        problem, floating = self.problem, Floating.of(self.problem)
        if floating is not None and problem.statement.mean is None:
            advice = "Hold it somewhere, or fix its mean with mean= (--mean)"
            floating.refuse(0, "so its solution is not unique", advice)
        problem.springs = None if floating is None else floating.springs()
        with self.ranks.together(), warning_once(self.said):
            self.equations, self.results = discretise(self.method, problem)
            self._take_loads(None)
            self._diffusion = self._sampled_diffusion()
            is_pseudo_time = self.state.time is None and self.state.shift
            if floating is None and problem.statement.mean is not None and not is_pseudo_time:
                warn("mean has no effect, since conditions, reaction or capacity hold every body")
        self.linear = self._make_solver(self.equations)
        self._space, self.owned = self.equations.form.space, (owned := self.linear.owned)
        self._warn_if_all_is_held()
        self.fixed_mean = None if floating is None else FixedMean(floating, self.equations, owned)
        self._mass: Callable[[Iterate], Source] | None = None
        self._set_up_for: tuple[Array, float] | None = None
        self._share: float | None = None
        self._unchanged, self._staleness = 0, 0.0
        # The relative error that E and S may cause, since they were made for an older diffusion.
        self.lag = 0.0

    def _warn_if_all_is_held(self) -> None:
        constraints = self.equations.all_constraints
        free = self.ranks.total(float(np.size(constraints.free[self.owned.free])))
        with self.ranks.together(), warning_once(self.said):
            if free == 0:
                warn(
                    "the mesh is too coarse: it has no free node, so the solution only repeats "
                    "the Dirichlet data. Refine it (--refine), or raise the degree"
                )

    def _sampled_diffusion(self) -> Array | None:
        """At the cells' centres, if it can change and the method's own parts depend on it."""
        problem, topology = self.problem, self.problem.topology
        if not (problem.diffusion.needs and self.equations.follows_diffusion):
            return None
        rule = Rule(topology, topology.cell_type.centre[None], np.ones(1), False)
        # Subdomains may differ in whether they have a tensor, so only its first entry counts here.
        return rule.collect(
            lambda at: np.broadcast_to(problem.diffusion(at)[:, 0, [0, -1]], (len(at), 2)),
            self.domain.own_cells,
        )

    def _has_drifted(self, changed: set[str], accuracy: float) -> bool:
        if self._diffusion is None or not changed & self.problem.diffusion.needs:
            return False
        with self.ranks.together(), np.errstate(all="ignore"):
            drift = _spread(self._sampled_diffusion() / self._diffusion)
        if not (drift := max(self.ranks.gathered(drift))) < math.log(_MOST_DRIFT):
            return True
        self.lag = math.expm1(drift) * _SENSITIVITY * (self._share or 0.0)
        return self.lag > accuracy

    def _matrix_size(self) -> tuple[Array, float]:
        diagonal, row_sum = self.equations.sizes(self.linear.owned.free)
        return diagonal, self.ranks.total(row_sum)

    def _update_matrix(self, changed: set[str], accuracy: float) -> None:
        has_floated = self.fixed_mean is not None
        if has_floated or not self.equations.can_refill or self._has_drifted(changed, accuracy):
            self._assemble()
            return
        old_diagonal, old_row_sum = self._set_up_for = self._set_up_for or self._matrix_size()
        with self.ranks.together():
            self.equations.refill(changed)
        diagonal, row_sum = self._matrix_size()
        if not row_sum > 1e-6 * old_row_sum:  # A body may have come loose.
            self._assemble()
            return
        by_diagonal = max(self.ranks.gathered(_spread(diagonal / old_diagonal)))
        by_row_sum = abs(math.log(row_sum / old_row_sum)) if old_row_sum > 0 else 0.0
        self._staleness = max(
            by_diagonal / math.log(_STALE_DIAGONAL), by_row_sum / math.log(_STALE_ROW_SUM)
        )
        self._unchanged = 0
        if self._staleness > 1:
            self._forget_set_up()
        else:
            self.linear.take_matrix()
        self._update_data(changed)

    def _forget_set_up(self) -> None:
        self.linear.forget()
        self._set_up_for, self._staleness = None, 0.0

    def _update_data(self, changed: set[str]) -> None:
        problem = self.problem
        if changed & problem.capacity.needs:
            self._mass = None
        with self.ranks.together():
            if changed & problem.needs.dirichlet:
                self.equations.take_data()
            if changed & problem.needs.load:
                self._take_loads(changed)

    def _take_loads(self, changed: set[str] | None) -> None:
        if changed is None or changed & self._sampled_loads.needs:
            self._sampled_load = self.equations.source(self._sampled_loads)
        self.source = self._sampled_load
        if self._inputs.needs:
            self.source = self.source.plus(1.0, self._input_load())

    def _input_load(self) -> Source:
        time, last = self.state.time, self._last_input
        if last is None or last[0] != time or "u" in self._inputs.needs:
            last = self._last_input = time, self.equations.source(self._inputs)
        return last[1]

    def input_load(self, time: float) -> Source:
        """That of the data which steps integrate in time. The system stays where it is."""
        now, self.state.time = self.state.time, time
        try:
            with timed(self.timings, "assembly"):
                with self.ranks.together():
                    load = self._input_load()
                if self.data_range is not None:
                    self.data_range.pair()
        finally:
            self.state.time = now
        return load

    def stored_values(self, iterate: Iterate) -> Array:
        """At the points of the enthalpy's rule."""
        assert self.enthalpy is not None
        return self.enthalpy.values(self.equations.stored(iterate)[1])

    def nearest(self, field: Field) -> Iterate:
        """The iterate that stands for a field. It keeps the heat of data given cell by cell."""
        topology = self.problem.topology
        with self.ranks.together():
            capacities = cell_means(
                topology,
                self.problem.capacity,
                lambda at, means: np.broadcast_to(means[:, 0], len(at)),
            )
            weights = topology.volumes * np.where(capacities > 0, capacities, 1e-100)
            iterate = self.equations.nearest(field, weights)
        self.domain.completed(self._space.cell_nodes, iterate.nodal)
        return iterate

    def _whole_source(self, source: Source, past: Past | None) -> Source:
        """With what Newton's slope and a time step's shift owe to the earlier solutions."""
        problem, equations = self.problem, self.equations
        with self.ranks.together():
            if problem.slope is not None and self.around is not None:
                source = source.plus(1.0, equations.slope_load(problem.slope, self.around))
            if past is not None:
                source = source.plus(self.state.shift, self._storage_load(past.iterate))
                source = source if past.load is None else source.plus(1.0, past.load)
        return source

    def _storage_load(self, past: Iterate) -> Source:
        capacity = self.problem.capacity_in_force
        if (enthalpy := self.enthalpy) is not None:
            density = enthalpy.field(enthalpy.past - enthalpy.tangent.at(0.0))
            return self.equations.storage_load(density, capacity, past)
        self._mass = self._mass or self.equations.mass(capacity)
        return self._mass(past)

    def solve(
        self,
        options: Options,
        timings: dict[str, float],
        *,
        source: Source | None = None,
        past: Past | None = None,
        guess: Guess | None = None,
    ) -> Step:
        equations, linear, ranks = self.equations, self.linear, self.ranks
        self._unchanged += 1
        if self._unchanged > _SETTLED_SOLVES and self._staleness > _SLIGHTLY_STALE:
            self._forget_set_up()
        with timed(timings, "assembly"):
            source = self._whole_source(source or self.source, past)
            if self.fixed_mean is not None:
                source = self.fixed_mean.balanced(source)
            with ranks.aborting():
                if past is None:
                    size = require_in_range(load := equations.load(source), ranks)
                    source, load = equations.levelled(source, load, linear.inner)
                else:  # A time step's energy would otherwise be mostly that of the offset.
                    source = equations.less(source, self.mean(past.iterate.nodal))
                    load, may_fade = equations.load(source), self.problem.needs.has("t")
                    if not (size := require_in_range(load, ranks, may_fade=may_fade)):
                        load = load._replace(nodal=0 * load.nodal, broken=0 * load.broken)
        # The rounding of a guess would outweigh a solution that is far smaller.
        if size <= _COLLAPSE * self._load_size and guess is not None:
            guess = Guess(0 * guess.conforming + source.level, None, guess.multiplier)
        self._load_size = size
        if self.fixed_mean is not None and guess is not None and self._mean_shift is not None:
            guess = self._unshifted(guess, self._mean_shift)
        with ranks.aborting(), advising(self.method, self.problem):
            solved = linear.solve(load, options, timings, guess)
            x = self._with_mean(solved.x, source, options, timings)
        self._mean_shift = None if self.fixed_mean is None else x - solved.x
        multiplier = None if guess is None else guess.multiplier
        step = Step(
            x, solved, source, load, equations.no_multiplier() if multiplier is None else multiplier
        )
        if self._diffusion is not None and self._share is None:
            # On polytopes the answer feels the weights of E, however slight S is.
            feels_all = equations.is_like_dg or self.domain.polytopes is not None
            self._share = 1.0 if feels_all else self.energies(step).share(options.tol)
        return step

    def _unshifted(self, guess: Guess, shift: Array) -> Guess:
        """The springs hold a body at another level than its mean, and so weakly that CG is slow to
        move it there."""
        if guess.conforming is guess.unknowns:
            return guess._replace(conforming=(own := guess.conforming - shift), unknowns=own)
        unknowns = None if guess.unknowns is None else guess.unknowns - shift
        return Guess(guess.conforming - self.equations.recovered(shift), unknowns, guess.multiplier)

    def _with_mean(
        self, x: Array, source: Source, options: Options, timings: dict[str, float]
    ) -> Array:
        """If a flow piles u up, the nullspace is no constant, and takes a solve of its own."""
        if self.fixed_mean is None:
            return x
        problem, nullspace = self.problem, None
        if problem.velocity is not None and not problem.transports_constants:
            load = self.equations.load(self.fixed_mean.spring_source())
            nullspace = self.linear.solve(load, options, timings, None).x
        return self.fixed_mean.met(x, source, nullspace)

    def energies(self, step: Step) -> Energies:
        with self.ranks.together():
            own = self.results.energies(step.solved.x, step.load, self.linear.owned)
        return Energies(*np.sum(self.ranks.gathered(tuple(own)), axis=0))

    def iterate(self, step: Step) -> Iterate:
        iterate = self.equations.iterate(step.x, step.source.level, step.multiplier)
        self.domain.completed(self._space.cell_nodes, iterate.nodal)
        return iterate

    def mean(self, nodal: Array) -> float:
        """Over the nodes of the whole mesh."""
        own = nodal[self.owned.nodes]
        total, count = np.sum(self.ranks.gathered((own.sum(), len(own))), axis=0)
        return float(total / count)

    def norm(self, nodal: Array) -> float:
        """The root of the mean square."""
        own = nodal[self.owned.nodes]
        total, count = np.sum(self.ranks.gathered((dot(own, own), len(own))), axis=0)
        return math.sqrt(total / count)

    def span(self, nodal: Array) -> Pair:
        own = nodal[self.owned.nodes]
        ends = np.array(self.ranks.gathered((own.min(initial=np.inf), own.max(initial=-np.inf))))
        return float(ends[:, 0].min()), float(ends[:, 1].max())

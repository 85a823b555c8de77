"""How a `Problem` is assembled and solved, at one time and about one solution."""

import math
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np

from ..._errors import ConvergenceError, warning_once
from ..._kernels import Array
from ...drivers.bounds import OPEN, Bounds, Pair, checked_bounds
from ...drivers.discrete import Past, Step
from ...drivers.enthalpy.enthalpy import Enthalpy, Stored
from ...drivers.linear import Options, timed
from ...drivers.transient import TransientSystem
from ...drivers.vectors import Iterate, LoadVector
from ...forms.coefficients import Datum
from ...forms.penalty import cell_means
from ...forms.state import OnOwnCells
from ...mesh.mesh import mesh_of
from ...methods.energy import Energies
from ...methods.equations import ScalarEquations
from ...methods.method import advice_of
from ...methods.rfem.flow import UpwindEquations
from ...methods.rfem.method import default_for, default_method
from ...physics.diffusion import BoundProblem, Loads
from ...physics.flow import warn_of_divergence
from ...physics.jacobian import lagged_part
from ...solvers.load import Guess, in_range
from ...spaces.function import Function, nodal_of
from ...spaces.quadrature.sampling import cell_rule
from .assembly import Assembly
from .bounded import Bounding, DataRange, require_linear_recovery
from .solver import ScalarSolver, require_supported_on_mpi
from .start import starting_level

# A load that falls to this share of the last one is solved for without a guess.
_COLLAPSE = 1e-4
# The change of u from which slopes are taken, relative to its size.
_DIFFERENCE_STEP = 1e-7


class ScalarSystem(TransientSystem):
    """How it is assembled and solved. `DiffusionSystem` adds what follows from that."""

    equations: ScalarEquations
    linear: ScalarSolver
    ignores_initial = True

    def bind(self) -> None:
        if (domain := self.domain.for_periodic(self.statement.periodic)) is not self.domain:
            self.mesh, self.domain = mesh_of(domain, type(self.mesh)), domain
        self.problem = problem = BoundProblem(self.mesh, self.statement, self.state, newton=True)
        with_flow = problem.velocity is not None
        self.method = self.named_method or default_method(domain, with_flow=with_flow)
        if domain.is_partition:
            require_supported_on_mpi(self.method, with_flow=with_flow)
        self.needs_iteration = problem.needs.has("u")
        self.has_enthalpy = "u" in problem.capacity.needs
        self.is_nonlinear = self.needs_iteration or self.has_enthalpy
        self.has_slopes = problem.has_slopes
        self.split_loads(*problem.split_loads())
        self._load_size = 0.0
        self._mean_shift: Array | None = None
        problem.warn_of_statement()

    def keep_bounds(self, bounds: Bounds) -> None:
        wanted = checked_bounds(bounds, by_default=self.named_method is None)
        self.keeps_bounds, self.bounding = wanted is not False, None
        if self.keeps_bounds:
            require_linear_recovery(self.method)
            self.bounding = Bounding(self.problem, wanted)
        self._data_range = self.bounding or (DataRange(self.problem) if self.is_nonlinear else None)

    def data_bounds(self) -> Pair:
        return OPEN if self._data_range is None else self._data_range.pair()

    def far_beyond(self, nodal: Array, bounds: Pair) -> str:
        assert self._data_range is not None
        return self._data_range.far_beyond(self._space, self.linear.owned, nodal, bounds)

    def data(self) -> list[Datum]:
        return self.problem.data()

    def load_vector(self, loads: Loads) -> LoadVector:
        return self.equations.source(loads)

    def take_source(self, source: Any) -> None:
        self.problem = self.problem.with_source(source)
        self.statement = self.problem.statement
        self.source = self.load_vector(self.problem.loads)

    def _see(self, solution: Any, size: float) -> None:
        self.state.solution, self.state.difference_step = solution, _DIFFERENCE_STEP * (size or 1.0)

    def default_start(self) -> float:
        return starting_level(self.problem, lambda u: self._see(self.problem.field("u", u), abs(u)))

    def start_from(self, initial: Any) -> None:
        with self.ranks.together():
            if "u" in (field := self.problem.field("initial", initial)).needs:
                raise ValueError("initial gives u, and so cannot take it")
            self._initial = field = field.at(replace(self.state))
            size = np.abs(field.on(cell_rule(self.problem.topology, 0))).max()
        self._see(field, max(self.ranks.gathered(size)))
        state = nodal_of(initial).state if isinstance(initial, Function) else None
        self._stored = state and state.on_cells_of(self.domain)
        if self._data_range is not None:
            self._data_range.start_from(field)

    def look_at(self, iterate: Iterate) -> None:
        function = self.problem.function(self._space, iterate.nodal)
        if (seen := self._seen_range) != OPEN:
            function.bounds, function.values = seen, np.clip(iterate.nodal, *seen)
        self._see(OnOwnCells(function), max(self.ranks.gathered(np.abs(function.values).max())))
        self.around = iterate._replace(nodal=function.values)

    @property
    def _seen_range(self) -> Pair:
        return self.state.bounds if self.keeps_bounds else self.limits

    def assemble(self, changed: set[str], around: Iterate | None, accuracy: float) -> None:
        problem, needs, state = self.problem, self.problem.needs, self.state
        if problem.velocity is not None and changed & problem.velocity.needs:
            problem.forget_flow()
        if self.keeps_bounds and self.is_nonlinear:
            state.bounds = self.data_bounds()
        if around is not None:
            self.look_at(around)
            if self.enthalpy is not None:
                with self.ranks.together():
                    self.enthalpy.follow(self.enthalpy.of(around))
        in_matrix = {"shift", *needs.matrix, *(problem.capacity.needs if state.shift else ())}
        if "all" in changed or (
            changed & in_matrix and not self.assembly.refill(changed, accuracy)
        ):
            self._assemble_anew()
            changed = {"all"}
        if changed & {"all", *problem.capacity.needs}:
            self._mass: Callable[[Iterate], LoadVector] | None = None
        with self.ranks.together(), warning_once(self.said):
            if changed & needs.dirichlet:
                self.equations.take_data()
            if changed & {"all", *needs.load}:
                self.take_loads(changed)
        with self.ranks.together(), warning_once(self.said):
            warn_of_divergence(problem)
        self.lag = self.assembly.lag
        self.data_bounds()

    def _assemble_anew(self) -> None:
        if not hasattr(self, "assembly"):
            self.method = self.named_method or default_for(self.problem)
        for large in ("assembly", "linear", "equations"):
            vars(self).pop(large, None)
        self.assembly: Assembly = Assembly(self.problem, self.method, self.said)
        self.equations, self.linear = self.assembly.equations, self.assembly.linear
        self._space = self.equations.form.space

    def first_iterate(self) -> Iterate:
        """It keeps the heat of data given cell by cell."""
        topology = self.problem.topology
        with self.ranks.together():
            capacities = cell_means(
                topology,
                self.problem.capacity,
                lambda at, means: np.broadcast_to(means[:, 0], len(at)),
            )
            weights = topology.volumes * np.where(capacities > 0, capacities, 1e-100)
            iterate = self.equations.nearest(self._initial, weights)
            state = self._stored if isinstance(self.equations, UpwindEquations) else None
            if state is not None:
                stored = self.problem.field("initial", Function(self.mesh, state))
                iterate = iterate._replace(
                    unknowns=self.equations.nearest(stored, weights).unknowns
                )
        self._space.completed(iterate.nodal)
        return iterate

    def start_storing(self, iterate: Iterate) -> Stored | None:
        if not self.has_enthalpy:
            return None
        problem, (space, stored) = self.problem, self.equations.stored()
        with self.ranks.together():
            self.enthalpy = Enthalpy(
                problem.given.capacity, self.state, space, stored, problem.weighted
            )
            first = self.enthalpy.start(self.enthalpy.of(iterate))
        self.state.capacity = self.enthalpy.capacity
        return first

    def _whole_source(self, source: LoadVector, past: Past | None) -> LoadVector:
        """With what Newton's slope and a time step's shift owe to the earlier solutions."""
        problem, equations = self.problem, self.equations
        with self.ranks.together():
            if problem.slope is not None and self.around is not None:
                source = source.plus(1.0, equations.slope_load(problem.slope, self.around))
            if past is not None:
                source = source.plus(self.state.shift, self._storage_load(past.iterate))
                source = source if past.load is None else source.plus(1.0, past.load)
        return source

    def _storage_load(self, past: Iterate) -> LoadVector:
        capacity = self.problem.capacity_in_force
        if (enthalpy := self.enthalpy) is not None:
            density = enthalpy.field(enthalpy.past - enthalpy.tangent.at(0.0))
            return self.equations.storage_load(density, capacity, past)
        self._mass = self._mass or self.equations.mass(capacity)
        return self._mass(past)

    def solve(self, options: Options, past: Past | None = None, guess: Guess | None = None) -> Step:
        equations, assembly, ranks = self.equations, self.assembly, self.ranks
        assembly.count_solve()
        if self.own_rhs is not None:
            return self._solve_for(self.own_rhs, options)
        with timed(self.timings, "assembly"):
            source = self._whole_source(self.source, past)
            if assembly.fixed_mean is not None:
                source = assembly.fixed_mean.balanced(source)
            with ranks.aborting():
                if past is None:
                    load, size = in_range(equations.load(source), ranks)
                    source, load = equations.levelled(source, load)
                else:  # A time step's energy would otherwise be mostly that of the offset.
                    source = equations.less(source, self.mean(past.iterate.nodal))
                    load, size = in_range(
                        equations.load(source), ranks, may_fade=self.problem.needs.has("t")
                    )
        # The rounding of a guess would outweigh a solution that is far smaller.
        if size <= _COLLAPSE * self._load_size and guess is not None:
            guess = Guess(0 * guess.conforming + source.level, None, guess.multiplier)
        self._load_size = size
        if assembly.fixed_mean is not None and guess is not None and self._mean_shift is not None:
            guess = self._unshifted(guess, self._mean_shift)
        with ranks.aborting(), self.advising():
            solved = self.linear.solve(load, options, self.timings, guess)
            x = self._with_mean(solved.x, source, options)
        self._mean_shift = None if assembly.fixed_mean is None else x - solved.x
        step = Step(x, solved, source, load, guess)
        if assembly.wants_share:
            # On polytopes the answer feels the weights of E, however slight S is.
            feels_all = equations.is_like_dg or self.domain.polytopes is not None
            assembly.share = 1.0 if feels_all else self.energies(step).share(options.tol)
            assembly.wants_share = False
        return step

    def _solve_for(self, rhs: Array, options: Options) -> Step:
        """The problem's own loads remain at the Dirichlet nodes, where they count in the fluxes."""
        equations, own = self.equations, LoadVector(np.zeros_like(self.source.nodal), rhs)
        if (fixed_mean := self.assembly.fixed_mean) is not None:
            own = fixed_mean.balanced(own)
            rhs = rhs + equations.recover_transposed(equations.constraints.restrict(own.nodal))
        load = in_range(equations.own_load(rhs), self.ranks)[0]
        with self.advising():
            solved = self.linear.solve(load, options, self.timings)
            return Step(self._with_mean(solved.x, own, options), solved, self.source, load, None)

    def advice(self, error: ConvergenceError) -> str | None:
        return advice_of(self.method, error, self.problem)

    def _unshifted(self, guess: Guess, shift: Array) -> Guess:
        """The springs hold a body at another level than its mean, and so weakly that CG is slow to
        move it there."""
        if guess.conforming is guess.unknowns:
            return guess._replace(conforming=(own := guess.conforming - shift), unknowns=own)
        unknowns = None if guess.unknowns is None else guess.unknowns - shift
        return Guess(guess.conforming - self.equations.recovered(shift), unknowns, guess.multiplier)

    def _with_mean(self, x: Array, source: LoadVector, options: Options) -> Array:
        """If a flow piles u up, the nullspace is no constant, and takes a solve of its own."""
        if (fixed_mean := self.assembly.fixed_mean) is None:
            return x
        problem, nullspace = self.problem, None
        if problem.velocity is not None and not problem.transports_constants:
            load = self.equations.load(fixed_mean.spring_source())
            nullspace = self.linear.solve(load, options, self.timings).x
        return fixed_mean.met(x, source, nullspace)

    def energies(self, step: Step) -> Energies:
        with self.ranks.together():
            own = self.assembly.results.energies(step.solved.x, step.load, self.linear.owned)
        return Energies(*self.ranks.totals(tuple(own)))

    def iterate(self, step: Step) -> Iterate:
        multiplier = step.guess and step.guess.multiplier
        multiplier = self.equations.no_multiplier() if multiplier is None else multiplier
        iterate = self.equations.iterate(step.x, step.source.level, multiplier)
        self._space.completed(iterate.nodal)
        return iterate

    def guess(self, iterate: Iterate, *, cold: bool = False) -> Guess:
        return self.equations.guess(iterate, cold=cold)

    @property
    def fixed_nodes(self) -> Array:
        return self.equations.all_constraints.fixed

    def floats(self) -> bool:
        return not self.ranks.any(len(self.problem.dirichlet.outlets))

    def cell_rate(self) -> float:
        """For a capacity of 1."""
        own = self.equations.diagonal_size().sum(), self.problem.topology.volumes.sum()
        stiffness, volume = self.ranks.totals(own)
        return float(stiffness / volume)

    def newton_target(self, image: Iterate, step: Step, accuracy: float) -> Iterate | None:
        """A pass solves with the matrix A, and Newton's method with A + C.

        So where the pass has changed u by y, Newton's step is y − (A + C)⁻¹ C y.
        """
        # With a fixed mean, the matrix stands for the equations only up to a constant.
        if self.assembly.fixed_mean is not None or self.around is None:
            return None
        constraints, free = self.equations.constraints, self.equations.constraints.free
        with timed(self.timings, "assembly"), self.ranks.together():
            lagged = lagged_part(self.equations.problem, constraints, self.around.nodal)
        if not self.ranks.any(lagged.data.any()):
            return None
        seen = np.clip(image.nodal, *self._seen_range)
        load = lagged @ (seen - self.around.nodal)[free]
        # The data do not see a change beyond the range, nor where Dirichlet data are taken weakly.
        is_seen = seen == image.nodal
        is_seen[self.fixed_nodes] = False
        lagged.data *= is_seen[free][lagged.indices]
        accuracy *= math.sqrt(constraints.layout.count(len(free)))
        with timed(self.timings, "solve"), self.ranks.aborting():
            values, unknowns = self.linear.solve_with(lagged, load, accuracy, step.solved)
        correction = constraints.spread(values, 0.0)
        correction[self.fixed_nodes] = 0
        nodal = self._space.completed(image.nodal - correction)
        if unknowns is None or len(image.unknowns) == 0:
            return image._replace(nodal=nodal)
        return image._replace(nodal=nodal, unknowns=image.unknowns - unknowns)

"""Any equation that is a list of terms between fields. tests/two_species.py defines one."""

from collections.abc import Callable, Mapping, Sequence
from functools import partial
from itertools import islice
from typing import Any, NamedTuple

import numpy as np

from .._errors import warning_once
from .._kernels import Array, lazy
from ..drivers.discrete import Past, Rate, Step
from ..drivers.linear import LinearSolver, Options, timed
from ..drivers.outcome import Outcome, SolveInfo
from ..drivers.transient import TransientSystem
from ..drivers.vectors import Iterate, LoadVector, Owned
from ..forms.blocks import BlockForm, Terms
from ..forms.coefficients import Coefficient, Datum, Kind
from ..forms.formulas import component
from ..forms.penalty import Penalty
from ..forms.terms.load import load_vector
from ..methods.blocks import BlockEquations, RecoveredBlocks, conforming_part
from ..methods.iterate import interpolated
from ..methods.rfem.method import RFEM, penalty_of, recovered_field
from ..methods.rfem.preconditioning.symmetric import field_splitting
from ..physics.component import Component
from ..solvers.blocks.recovered import Part
from ..solvers.load import Guess, Load, in_range
from ..spaces.constraints import Constraints
from ..spaces.nodal import NodalFunction
from ..spaces.polynomials import Unknowns
from ..spaces.space import Space
from ..spaces.vectors.function import VectorFunction
from ..spaces.vectors.space import ProductSpace, VectorSpace
from ..sparse.matrix import Matrix
from ..sparse.vectors import dot
from .block_solver import BlockLinearSolver


class Unknown(NamedTuple):
    """A field, with a space for each component. With no `components`, it is a multiplier.

    Its normal component is zero on the half-facets `walls`.
    """

    spaces: Sequence[Space]
    components: Sequence[Component] = ()
    walls: Array | None = None

    def constrained(self) -> VectorSpace:
        none = np.empty(0, dtype=np.int32)
        pairs = zip(self.components, self.spaces, strict=False)
        own = [it.dirichlet.constraints(space, it.facet_weights()) for it, space in pairs]
        return VectorSpace(own or [Constraints(self.spaces[0], none, none)], self.walls)


class Forcing(NamedTuple):
    """∫ f·v for one field, over the cells or over the boundary facets `half_facets`.

    Any other load of f has a function for its `vector`, of shape (nodes, components).
    """

    field: str
    coefficient: Coefficient
    half_facets: Array | None = None
    vector: Callable[[], Array] | None = None


class _Loads(list[Forcing]):
    @property
    def needs(self) -> frozenset[str]:
        return frozenset[str]().union(*(it.coefficient.needs for it in self))


def _coefficients(terms: Terms) -> list[tuple[Coefficient, Array | None]]:
    return [(term.coefficient, term.half_facets) for own in terms.values() for term in own]


class BlockOutcome(Outcome):
    """`fields` has the recovered and the broken function of each. The first is the solution."""

    def __init__(self, system: "BlockSystem", fields: dict[str, Any], info: SolveInfo) -> None:
        super().__init__(system, next(iter(fields.values())), info)
        self.fields = fields


class BlockSystem(TransientSystem):
    """A subclass sets `method` and calls `declare` in its `bind`.

    If it `is_nonlinear`, its coefficients may read the iterate `around`.
    """

    symmetric = True
    # Whether the mass, too, holds what walls discard. For modes it would add false ones.
    holds_by_mass = True
    on_ring = False
    equations: BlockEquations

    def declare(
        self, unknowns: Mapping[str, Unknown], terms: Terms, masses: Terms, loads: Sequence[Forcing]
    ) -> None:
        """The `masses` are the terms in ∂u/∂t, and fields with none come last."""
        self.unknown_fields, self._terms, self._masses = unknowns, terms, masses
        self.space = ProductSpace({name: it.constrained() for name, it in unknowns.items()})
        self._components = [part for it in unknowns.values() for part in it.components]
        self._evolving = [name for name in unknowns if (name, name) in masses]
        self.has_constraints = len(self._evolving) < len(unknowns)
        self.needs_iteration = self.is_nonlinear
        self.take_forcings(loads)

    def take_forcings(self, loads: Sequence[Forcing]) -> None:
        self.forcings = loads
        varying = _Loads(it for it in loads if "t" in it.coefficient.needs)
        self.split_loads(_Loads(it for it in loads if "t" not in it.coefficient.needs), varying)

    def take_source(self, source: Any) -> None:
        raise ValueError(f"{type(self.statement).__name__} has no single source to replace")

    def coefficient(self, name: str, value: Any, kind: Kind = Kind.SCALAR) -> Coefficient:
        return Coefficient(name, value, kind, self.domain, self.state)

    def data(self) -> list[Datum]:
        first = self._components[0]
        loads = [(it.coefficient, it.half_facets) for it in self.forcings]
        pairs = _coefficients(self._terms) + _coefficients(self._masses) + loads
        data = [first.on_cells(it) if on is None else first.on_facets(it, on) for it, on in pairs]
        return data + [it for part in self._components for it in part.condition_data()]

    def forcing_vector(self, forcing: Forcing) -> Array:
        """Shape (nodes, components)."""
        field, (_, coefficient, half_facets, _) = self.space.fields[forcing.field], forcing
        parts = (component(coefficient, axis) for axis in range(len(field.components)))
        return np.column_stack([load_vector(field.scalar, it, half_facets) for it in parts])

    def load_vector(self, loads: Sequence[Forcing]) -> LoadVector:
        vector = np.zeros(len(self.space.is_free))
        for forcing in loads:
            own = self.forcing_vector(forcing) if forcing.vector is None else forcing.vector()
            self.space.of(forcing.field, vector)[:] += own
        return LoadVector(vector)

    @lazy
    def mass(self) -> BlockForm:
        space, holds = self.space, self.holds_by_mass
        return BlockForm(space, self._masses, symmetric=self.symmetric, holds=holds).frozen()

    def mass_matrix(self) -> Matrix:
        return Matrix(self.mass.formed())

    def inertia(self, values: Array) -> Array:
        return self.state.shift * self.mass(values)

    def impose(self) -> None:
        """Take the Dirichlet data anew."""
        targets = (it for field in self.space.fields.values() for it in field.components)
        for part, target in zip(self._components, targets, strict=False):
            part.dirichlet.impose(target, part.facet_weights())
        self.space.take_data()

    def assemble(self, changed: set[str], around: Iterate | None, accuracy: float) -> None:
        def are_stale(terms: Terms) -> bool:
            needs = (it.needs for it, _ in _coefficients(terms))
            return self.ranks.any(changed & {"all", "u"}.union(*needs))

        shift = self.state.shift
        if around is not None:
            self.look_at(around)
        if has_moved := any(changed & it.dirichlet.needs for it in self._components):
            self.impose()
        if is_stale := are_stale(self._terms):
            self._steady = BlockForm(self.space, self._terms, symmetric=self.symmetric).frozen()
        if are_stale(self._masses):
            vars(self).pop("mass", None)
        if is_stale or "shift" in changed or (shift and are_stale(self._masses)):
            for large in ("linear", "equations"):
                vars(self).pop(large, None)
            form = self._steady.plus(shift, self.mass) if shift else self._steady
            with warning_once(self.said):
                self.equations = self.equations_of(form)
            self.linear = self.linear_solver()
            self.linear.owned = Owned(nodes=self._evolving_dofs)
        elif has_moved:
            self.equations.take_data()
        self.take_loads(changed | {"all"} if "u" in changed else changed)

    @lazy
    def _evolving_dofs(self) -> Array | slice:
        """This process's."""
        layout, stop = self.space.layout, self.space.spans[self._evolving[-1]].stop
        return layout.own[layout.own < stop] if layout.is_shared else slice(stop)

    def conforming_equations(self, form: BlockForm) -> BlockEquations:
        return BlockEquations(form, Matrix(form.formed()), is_saddle_point=self.has_constraints)

    def equations_of(self, form: BlockForm) -> BlockEquations:
        conforming = self.conforming_equations(form)
        return self.recovered_equations(conforming) if isinstance(self.method, RFEM) else conforming

    def penalty(self, part: Component) -> Penalty:
        return penalty_of(self.method, part)

    def multiplier_part(self, name: str, conforming: BlockEquations) -> Part:
        (places,) = self.space.places(name)
        return conforming_part(places, self.space.fields[name].scalar.user_order)

    def recovered_equations(self, conforming: BlockEquations) -> RecoveredBlocks:
        space, fields, parts, diagonal = self.space, [], [], conforming.form.diagonal()
        for name, (_, components, _) in self.unknown_fields.items():
            for axis, part in enumerate(components):
                target, places = space.fields[name].components[axis], space.places(name)[axis]
                field = recovered_field(self.method, part, target, self.penalty(part))
                weights = space.of(name, diagonal)[:, axis].copy()
                splitting = partial(field_splitting, field, weights, None)
                parts.append(Part(field.maps(), places, field.unknowns.user_order, splitting))
                fields.append(field)
            parts += [] if components else [self.multiplier_part(name, conforming)]
        return RecoveredBlocks(conforming, fields, parts)

    def linear_solver(self) -> LinearSolver:
        return BlockLinearSolver(self.equations, self.domain.dimension)

    def solve(self, options: Options, past: Past | None = None, guess: Guess | None = None) -> Step:
        source = self.source
        if past is not None:
            with timed(self.timings, "assembly"):
                source = source.plus(1.0, LoadVector(self.inertia(past.iterate.nodal)))
                source = source if past.load is None else source.plus(1.0, past.load)
        return self.solve_for(source, options, guess)

    def load_of(self, equations: BlockEquations, source: LoadVector) -> Load:
        return equations.load(source.nodal)

    def solve_for(self, source: LoadVector, options: Options, guess: Guess | None = None) -> Step:
        with timed(self.timings, "assembly"):
            load = self.load_of(self.equations, source)
            if self.own_rhs is not None:
                load = self.equations.own_load(self.own_rhs - self.known_rhs(self.equations))
            load = in_range(load, self.ranks, may_fade=self.state.time is not None)[0]
        if self.state.time is not None:
            sizes = partial(self.equations.force_sizes, source.nodal, self.inertia)
            load = load._replace(force_sizes=sizes)
        guess = guess or Guess(np.zeros(self.space.size))
        with self.ranks.aborting(), self.advising():
            solved = self.linear.solve(load, options, self.timings, guess)
        return Step(solved.x, solved, source, load, guess)

    def values(self, x: Array) -> Array:
        """Of all degrees of freedom."""
        return self.equations.values(self.equations.recovered(x))

    def iterate(self, step: Step) -> Iterate:
        return Iterate(self.space.completed(self.values(step.x)), step.x, step.x[:0])

    def guess(self, iterate: Iterate, *, cold: bool = False) -> Guess:
        return Guess(iterate.nodal[self.space.is_free], iterate.unknowns)

    def initial_field(self, name: str, value: Any) -> Coefficient:
        is_scalar = len(self.space.fields[name].components) == 1
        return self.coefficient("initial", value, Kind.SCALAR if is_scalar else Kind.VECTOR)

    def start_from(self, initial: Any) -> None:
        """For several fields that evolve, one value for all, or a dict by their names."""
        nodal = np.zeros(len(self.space.is_free))
        is_named = len(self._evolving) > 1 and isinstance(initial, Mapping)
        for name in self._evolving:
            given = initial[name] if is_named else initial
            space, volumes = self.space.fields[name].scalar, self.domain.topology.volumes
            with self.ranks.together():
                field = self.initial_field(name, given)
                for axis, values in enumerate(self.space.of(name, nodal).T):
                    values[:] = interpolated(space, component(field, axis), volumes)
        self.around = self._start = Iterate(self.space.completed(nodal), nodal[:0], nodal[:0])

    def first_iterate(self) -> Iterate:
        return self._start._replace(unknowns=np.zeros(self.equations.size))

    @property
    def fixed_nodes(self) -> Array:
        return self.space.fixed

    def cell_rate(self) -> float:
        stiffness, mass = self.ranks.totals(
            [it.diagonal()[self.linear.owned.nodes].sum() for it in (self._steady, self.mass)]
        )
        return float(stiffness / mass) if mass else 1.0

    def function(self, space: Unknowns | Space, values: Array) -> NodalFunction:
        """Of values (nodes, components)."""
        if values.shape[1] == 1:
            return NodalFunction(self.domain, space, values[:, 0].copy(), self.on_ring)
        return VectorFunction(self.domain, space, values.copy(), self.on_ring)

    def functions(self, values: Array, x: Array | None = None) -> dict[str, Any]:
        """For each field the recovered one and, if there are unknowns `x`, the broken one."""
        found = {}
        recovered = iter(self.equations.fields if x is not None else ())
        for name, (spaces, components, _) in self.unknown_fields.items():
            broken = function = self.function(spaces[0], self.space.of(name, values))
            if x is not None and (own := [*islice(recovered, len(components))]):
                columns = np.column_stack([x[span] for _, span in own])
                broken = self.function(own[0][0].unknowns, columns)
            found[name] = function, broken
        return found

    def outcome(self, step: Step, rate: Rate | None = None, **counts: Any) -> Outcome:
        values, jumps = self.iterate(step).nodal, self.equations.stabilisation_energy(step.x)
        energy = abs(dot(values, self.equations.form(values))) + jumps
        info = self.info(step, jumps / energy if jumps > 0 else 0.0, **counts)
        return BlockOutcome(self, self.functions(values, step.x), info)

    def outcome_of_start(self, iterate: Iterate) -> Outcome:
        return BlockOutcome(self, self.functions(iterate.nodal), self.info(None))

    def known_rhs(self, shown: BlockEquations) -> Array | float:
        """That of a part of the solution which is known beforehand, and not solved for."""
        return 0.0

    def rhs(self, shown: BlockEquations) -> Array:
        return shown.rhs(self.load_of(shown, self.source)) + self.known_rhs(shown)

    def describe(self) -> list[str]:
        return [f"nodes     {self.space.size:,} values free, {len(self.space.fixed):,} Dirichlet"]

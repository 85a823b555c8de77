"""m ∂u/∂t − ∇·(A∇u) + w·∇u + cu = f on a mesh: its coefficients, its conditions and its terms."""

import copy
import dataclasses
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from .._errors import warn
from .._kernels import Array, lazy
from ..forms import formulas
from ..forms.coefficients import Coefficient, CoefficientLike, Datum, Kind
from ..forms.dirichlet import Condition, Dirichlet
from ..forms.form import Term
from ..forms.reduced import ReducedForm
from ..forms.state import State
from ..forms.terms.load import load_vector
from ..forms.terms.mass import Mass
from ..forms.terms.points import PointMass, Springs
from ..forms.terms.stiffness import Stiffness
from ..mesh.mesh import Mesh, domain_of
from ..mesh.regions import ELSEWHERE
from ..spaces.nodal import NodalFunction
from ..spaces.polynomials import Unknowns
from ..spaces.space import Space
from .component import Component
from .conditions import Conditions, require_radii, warn_of_unstated_sides
from .contact.conductances import Contacts
from .divergence import Divergence, Sources, find_sources
from .point_sources import PointSources
from .problem import Problem, Unstated


class Coefficients(NamedTuple):
    """As the user gave them."""

    diffusion: Coefficient
    reaction: Coefficient
    source: Coefficient
    capacity: Coefficient
    velocity: Coefficient | None


class Needs(NamedTuple):
    """Which of "t" and "u" each part of the steady equations depends on."""

    matrix: frozenset[str]
    load: frozenset[str]
    dirichlet: frozenset[str]

    def has(self, name: str) -> bool:
        return any(name in part for part in self)


class Loads(NamedTuple):
    """Some or all of the data that make the load vector."""

    source: Coefficient
    natural: list[Condition]
    point_sources: PointSources | None

    @property
    def needs(self) -> frozenset[str]:
        parts = [self.source, self.point_sources, *(part.data for part in self.natural)]
        return frozenset[str]().union(*(part.needs for part in parts if part))

    def beside_source(self, space: Space, *, with_total_flux: bool = True) -> Array:
        """The load vector of the data on fluxes, and of the point sources."""
        chosen = (part for part in self.natural if with_total_flux or not part.is_total)
        parts = [load_vector(space, part.data, part.half_facets) for part in chosen]
        parts += [self.point_sources.load(space)] if self.point_sources else []
        return sum(parts, np.zeros(space.size))


class BoundProblem(Component):
    """A `Problem` whose data have been checked against a mesh.

    Its fields are those of the linear, steady, plane problem that the methods see at the `state`.
    So they carry the weight of a ring, and `reaction` holds a time step's shift. With `newton`, it
    also holds the `slope` of the terms in u, as the Robin factors do.
    """

    # Set by the driver, for the cells that anchor floating bodies.
    springs: tuple[Array, Coefficient] | None = None

    def __init__(
        self, mesh: Mesh, problem: Problem, state: State | None = None, *, newton: bool = False
    ) -> None:
        self.statement, self.state = problem, state or State()
        self.own_domain = domain = domain_of(mesh)
        with domain.ranks.together():
            if problem.axisymmetric:
                require_radii(domain)
            self.given = given = self._coefficients()
            on_ring = problem.axisymmetric
            self.contacts = Contacts(domain, problem.contact or {}, self.state, on_ring=on_ring)
            conditions = self._conditions()
        super().__init__(mesh, self.weighted(given.diffusion), conditions)
        self.point_sources = None
        if problem.point_sources:
            self.point_sources = PointSources(domain, problem.point_sources, self.state)
        self.point_slope: Coefficient | None = None
        if newton and (wells := self.point_sources) and "u" in wells.needs:
            wells.has_slope, self.point_slope = True, wells.slope()
        self.natural = [it for part in conditions.natural for it in self._natural(part, newton)]
        slope = formulas.slope(given.source, given.reaction, self.state) if newton else None
        self.slope = slope and self.weighted(slope)
        reaction = formulas.total(given.reaction, slope)
        in_force = formulas.capacity_in_force(given.capacity, self.state)
        if state is not None:
            reaction = formulas.total(reaction, formulas.times_shift(in_force, state))
        self.reaction = self.weighted(reaction or given.reaction)
        self._take_source(given.source)
        self.capacity, self.capacity_in_force = map(self.weighted, (given.capacity, in_force))
        self.velocity = given.velocity and self.weighted(given.velocity)
        self.is_conservative = problem.convection == "conservative"
        self.dilution: Coefficient | None = None
        if self.velocity is not None and problem.convection == "diluting":
            self.dilution = Divergence(self.topology, self.velocity, self.state, positive=True)
            self.reaction = formulas.total(self.reaction, self.dilution) or self.dilution
        self.needs = self._find_needs()
        has_slopes = slope is not None or len(self.natural) > len(self.given_natural)
        self.has_slopes = domain.ranks.any(has_slopes)

    def _conditions(self) -> Conditions:
        problem, constrained = self.statement, self.statement.dirichlet
        if constrained is None or (isinstance(constrained, Unstated) and problem.mean is not None):
            constrained = {}
        return Conditions(
            self.own_domain,
            self.state,
            periodic=problem.periodic,
            axisymmetric=problem.axisymmetric,
            interfaces=self.contacts.interfaces,
            neumann=problem.neumann,
            robin=problem.robin,
            total_flux=problem.total_flux,
            dirichlet=constrained if isinstance(constrained, Mapping) else {ELSEWHERE: constrained},
        )

    def data(self) -> list[Datum]:
        data = [*map(self.on_cells, self.given), *self.condition_data()]
        data += [
            self.on_facets(h, it.overlap.half_facets.ravel()) for it, h in self.contacts.pairs()
        ]
        if wells := self.point_sources:
            data += [Datum(field, wells.places.rule, items) for field, items in wells.parts()]
        return data

    def _take_source(self, source: Coefficient) -> None:
        is_recorded = source.varies and "u" not in source.needs
        self.recorded_source = formulas.Recorded(source) if is_recorded else None
        self.source = self.weighted(self.recorded_source or source)

    def field(self, name: str, value: CoefficientLike, kind: Kind = Kind.SCALAR) -> Coefficient:
        if isinstance(value, Coefficient):
            return value
        return Coefficient(name, value, kind, self.own_domain, self.state)

    def _coefficients(self) -> Coefficients:
        problem, velocity = self.statement, None
        if problem.velocity is not None:
            velocity = self.field("velocity", problem.velocity, Kind.VECTOR)
            velocity = None if velocity.is_zero else velocity
        kind = Kind.DEFINITE if velocity is None else Kind.DEFINITE_OR_ZERO
        return Coefficients(
            self.field("diffusion", problem.diffusion, kind),
            self.field("reaction", problem.reaction, Kind.NON_NEGATIVE),
            self.field("source", problem.source),
            self.field("capacity", problem.capacity, Kind.NON_NEGATIVE),
            velocity,
        )

    def weighted(self, field: Coefficient) -> Coefficient:
        return formulas.Axisymmetric(field) if self.statement.axisymmetric else field

    def _natural(self, condition: Condition, newton: bool) -> list[Condition]:
        """With Newton's slope as a Robin condition of its own, on the same facets."""
        parts = [condition]
        if newton and (slope := formulas.slope(condition.data, condition.transfer, self.state)):
            data = formulas.times_solution(slope, self.state)
            parts.append(Condition(condition.facets, condition.half_facets, data, slope))
        return [
            it._replace(
                data=self.weighted(it.data), transfer=it.transfer and self.weighted(it.transfer)
            )
            for it in parts
        ]

    @lazy
    def total_flux_half_facets(self) -> Array:
        half_facets = (part.half_facets for part in self.natural if part.is_total)
        return np.concatenate([np.empty(0, dtype=np.int32), *half_facets])

    @property
    def transports_constants(self) -> bool:
        """Whether the convection term vanishes on them, whatever the velocity."""
        return not (self.is_conservative or len(self.total_flux_half_facets))

    @lazy
    def open_half_facets(self) -> Array:
        """Where the flow passes freely: all but Dirichlet, total-flux and periodic facets."""
        return np.setdiff1d(self.dirichlet.other_half_facets(), self.total_flux_half_facets)

    @lazy
    def flow_sources(self) -> Sources:
        """Those of the velocity. A driver that changes the velocity calls `forget_flow`."""
        if self.velocity is None:
            return Sources()
        return find_sources(self.topology, self.velocity, self.scales.extent)

    def forget_flow(self) -> None:
        vars(self).pop("flow_sources", None)

    def _find_needs(self) -> Needs:
        matrix = [self.diffusion, self.given.reaction, self.slope, self.point_slope, self.velocity]
        groups: list[list[Any]] = [
            [*matrix, self.contacts, *(it.transfer for it in self.natural)],
            [self.loads],
            [self.dirichlet],
        ]
        own = [frozenset[str]().union(*(it.needs for it in group if it)) for group in groups]
        # A rank may have no facet of a condition that another has.
        by_group = zip(*self.domain.ranks.gathered(own), strict=True)
        return Needs(*(frozenset[str]().union(*sets) for sets in by_group))

    def terms(self, space: Space, *, with_reaction: bool = True) -> list[Term]:
        """The symmetric terms. Each method adds the velocity in its own way."""
        terms: list[Term] = [Stiffness(space, self.diffusion)]
        if with_reaction and not self.reaction.is_zero:
            terms.append(Mass(space, self.reaction))
        for condition in self.natural:
            if condition.transfer is not None:
                terms.append(Mass(space, condition.transfer, condition.half_facets))
        terms += self.contacts.terms(space, self.diffusion)
        if self.point_slope is not None and self.point_sources and len(self.point_sources.places):
            terms.append(PointMass(space, self.point_sources.places, self.point_slope))
        if self.springs is not None and len(self.springs[0]):
            terms.append(Springs(space, *self.springs))
        return terms

    def form(self, space: Space, *, with_reaction: bool = True) -> ReducedForm:
        """K: those terms under the Dirichlet conditions."""
        terms = self.terms(space, with_reaction=with_reaction)
        return ReducedForm(self.dirichlet.constraints(space), terms)

    @property
    def loads(self) -> Loads:
        return Loads(self.source, self.natural, self.point_sources)

    def split_loads(self) -> tuple[Loads, Loads]:
        """The loads that a step takes at its end, and those that it integrates in time.

        A load that faces a rate in t, as in `cooling(h(t), 300)`, must be taken when that rate is.
        Otherwise their difference would grow with the solution's distance from zero.
        """

        def is_integrated(supply: Coefficient, *rates: Coefficient | None) -> bool:
            return "t" in supply.needs and not any(it and "t" in it.needs for it in rates)

        natural: tuple[list[Condition], list[Condition]] = [], []
        for it in self.natural:
            flow = self.velocity if it.is_total else None
            natural[is_integrated(it.data, it.transfer, flow)].append(it)
        sources, wells = [self.source, self.field("source", 0.0)], [self.point_sources, None]
        if is_integrated(self.source, self.given.reaction, self.dilution):
            sources.reverse()
        if self.point_sources and "t" in self.point_sources.needs:
            wells.reverse()
        sampled, integrated = map(Loads, sources, natural, wells)
        return sampled, integrated

    def with_dirichlet(self, dirichlet: Dirichlet) -> "BoundProblem":
        """A copy that has only a part of the Dirichlet conditions. K takes the rest weakly."""
        other = copy.copy(self)
        other.dirichlet = dirichlet
        other.weak_half_facets = np.setdiff1d(self.dirichlet.half_facets, dirichlet.half_facets)
        return other

    def with_source(self, source: CoefficientLike) -> "BoundProblem":
        """A copy for another load on the same matrix."""
        other = copy.copy(self)
        with self.own_domain.ranks.together():
            if (field := self.field("source", source)).needs:
                raise ValueError("a system's source cannot take t or u: use evolve or solve")
        other.statement = dataclasses.replace(self.statement, source=source)
        other.given = self.given._replace(source=field)
        other._take_source(field)
        return other

    def function(self, space: Space | Unknowns, values: Array) -> NodalFunction:
        return NodalFunction(self.own_domain, space, values, self.statement.axisymmetric)

    def warn_of_statement(self) -> None:
        """If some facets are held at 0 only because other conditions left them, and the like."""
        problem = self.statement
        has_others = problem.neumann or problem.robin or problem.total_flux
        by_default = isinstance(problem.dirichlet, Unstated) and has_others
        with self.domain.ranks.together():
            if by_default and len(self.dirichlet.facets):
                warn_of_unstated_sides()
            if problem.periodic is None and self.domain.links:
                warn(
                    "the mesh file has periodic pairs ($Periodic), which this problem does not "
                    "use. Pass periodic=True (--periodic file) to use them, or periodic=False "
                    "(--periodic none) to ignore them without this warning"
                )

"""A flow or an elastic body: the vector field "u" and the pressure "p" as a block system."""

import copy
from dataclasses import replace
from typing import Any, cast

import numpy as np

from ..._errors import warn, warning_once
from ..._kernels import Array, lazy
from ...analysis.adaptivity import AdaptiveSystem
from ...drivers.discrete import Rate, Step
from ...drivers.linear import LinearSolver, timed
from ...drivers.outcome import Outcome, SolveInfo
from ...drivers.vectors import Iterate
from ...forms.blocks import BlockForm, Componentwise
from ...forms.coefficients import Coefficient
from ...forms.form import Term
from ...forms.formulas import negated, stacked
from ...forms.penalty import Penalty, diffusion_sizes
from ...forms.terms.circulation import raviart_thomas_load
from ...forms.terms.contact import BondPressure
from ...forms.terms.mass import Mass
from ...forms.terms.strain import Divergence, NormalTrace, Strain
from ...methods.blocks import BlockEquations, RecoveredBlocks
from ...methods.rfem.bounded_penalty import BoundedPenalty
from ...methods.rfem.method import RFEM, penalty_of
from ...physics.component import Component
from ...physics.mixed.body import BoundBody
from ...physics.mixed.bonds import Bonds
from ...physics.mixed.freedom import freedom
from ...physics.mixed.materials import material_of
from ...physics.mixed.reactions import Reactions
from ...physics.mixed.rigid import RigidMotion
from ...physics.mixed.stress import Stress, von_mises
from ...solvers.blocks.recovered import Part
from ...solvers.blocks.saddle_operator import SaddleOperator
from ...solvers.load import Guess
from ...spaces.polynomials import fine_space
from ...spaces.quadrature.sampling import cell_rule
from ...spaces.space import BrokenSpace, ConformingSpace, CrouzeixRaviartSpace
from ...spaces.vectors.function import VectorFunction
from ...sparse.vectors import dot, weighted_square
from ..blocks import BlockSystem, Forcing, Unknown
from .choice import checked_method, degree_of, is_conforming
from .estimator import require_estimable
from .outcome import MixedOutcome
from .pressure import linear_pressures, recovered_pressure
from .solver import CrouzeixRaviartSolver, TaylorHoodSolver, saddle_operator

# A solution gets a warning if the rounding of K may have changed its energy by this share.
_SPOILT = 1e-2
# And if a false change of volume holds this share. Errors were up to 15 times that share.
_LEAKY = 1e-2
# And if the robust form's stress misses the conforming one by this share of its peak.
_OUT_OF_REACH = 2e-2


class MixedSystem(BlockSystem, AdaptiveSystem):
    """It is solved for u less the rigid motion that best fits its first data, and never changes."""

    field_name: str
    kind_of_outcome = MixedOutcome

    def bind(self) -> None:
        self.body = body = BoundBody(self.mesh, self.statement, self.state)
        domain, topology, material = self.domain, self.domain.topology, body.material
        self.method = checked_method(self.named_method, domain, type(self.statement).__name__)
        self.is_linear, self.on_ring = degree_of(self.method) == 1, material.on_ring
        if self.is_linear and (self.on_ring or self.is_nonlinear):
            raise ValueError(f"{self.method!r} takes neither a ring nor inertia: name no method")
        self.field_spaces = spaces = [
            CrouzeixRaviartSpace(it.topology) if self.is_linear else ConformingSpace(it.topology, 2)
            for it in body.components
        ]
        self.pressures = BrokenSpace(topology, 0) if self.is_linear else linear_pressures(body)
        # What crosses a curved facet would differ between its two linear cells.
        self.cells = topology.with_straight_facets() if self.is_linear else topology
        self.bonds = Bonds(body.interfaces, spaces[0], material)
        walls = topology.boundary_half_facets[body.walls]
        masses = {("u", "u"): [Componentwise(Mass(spaces[0], body.density), domain.dimension)]}
        body.tractions = [(on, self.traction(spaces[0], it)) for on, it in body.tractions]
        loads = [Forcing("u", it, topology.boundary_half_facets[on]) for on, it in body.tractions]
        unknowns = {"u": Unknown(spaces, body.components, walls), "p": Unknown([self.pressures])}
        loads = [Forcing("u", body.force), *loads, *self.further_loads()]
        self.declare(unknowns, self._stiffness_terms(walls), masses, loads)
        self._cell_count = int(self.ranks.total(len(topology.sharing.own_part(topology.cells))))
        self.field, self._given = self.space.fields["u"], self.space.data
        links = body.interfaces.links()
        self.freedom = freedom(self.field, links, on_ring=self.on_ring)
        if self.ranks.any(self._given.any()) and not (self.freedom or self.is_nonlinear):
            stiffnesses = diffusion_sizes(domain, material.shear)
            body.motion = RigidMotion(self.field, stiffnesses, links, on_ring=self.on_ring)
            self.impose()

    def _stiffness_terms(self, walls: Array) -> dict[tuple[str, str], list[Term]]:
        material, scalar = self.body.material, self.field_spaces[0]
        pressure = self.pressures.element
        shapes, one = (self.cells, scalar.element), self.coefficient("one", 1.0)
        moduli, bonds = stacked(material.shear, material.direct), self.bonds.terms
        terms: dict[tuple[str, str], list[Term]] = {
            ("u", "u"): [Strain(*shapes, moduli, on_ring=self.on_ring), *bonds],
            ("p", "u"): [Divergence(*shapes, pressure, negated(one), on_ring=self.on_ring)],
        }
        terms["p", "u"] += [BondPressure(it, pressure) for it in bonds]
        if len(walls):  # Between the nodes of a curved wall u·n is not 0. This stops the leak.
            terms["p", "u"].append(NormalTrace(scalar, pressure, material.weighted(one), walls))
        if not material.compliance.is_zero:
            terms["p", "p"] = [
                Mass(self.pressures, material.weighted(negated(material.compliance)))
            ]
        return terms

    def further_loads(self) -> list[Forcing]:
        return []

    def require_estimable(self) -> None:
        require_estimable(self.body)

    def traction(self, space: Any, given: Coefficient) -> Coefficient:
        return given

    def take_source(self, source: Any) -> None:
        force = self.body.material.weighted(self.body.vector("force", source))
        self.take_forcings([Forcing("u", force), *self.forcings[1:]])
        self.statement = replace(self.statement, force=source)
        self.take_loads({"all"})

    def initial_field(self, name: str, value: Any) -> Coefficient:
        return self.body.less_motion(self.body.vector("initial", value))

    def forcing_vector(self, forcing: Forcing) -> Array:
        if self.is_linear and forcing.half_facets is None and forcing.field == "u":
            return raviart_thomas_load(self.field.scalar, forcing.coefficient)
        return super().forcing_vector(forcing)

    def assemble(self, changed: set[str], around: Iterate | None, accuracy: float) -> None:
        if self.freedom and not self.state.shift:
            advice = ", or bond it to another part" * self.domain.has_parts
            raise ValueError(f"{self.freedom}. Give more of its {self.field_name}{advice}")
        super().assemble(changed, around, accuracy)

    def conforming_equations(self, form: BlockForm) -> BlockEquations:
        free, pressures = (it.layout.count(it.size) for it in self.space.fields.values())
        if free < (pressures if self.body.material.compliance.is_zero else 1):
            warn("the mesh is too coarse: it has too few free nodes. Refine it (--refine)")
        self.operator: SaddleOperator = saddle_operator(self.body, form)
        return BlockEquations(form, self.operator, is_saddle_point=True)

    def equations_of(self, form: BlockForm) -> BlockEquations:
        if is_conforming(self.method):
            return self.conforming_equations(form)
        return super().equations_of(form)

    @property
    def _copies_cells(self) -> bool:
        """Whether R-FEM's solution is the conforming one, which is solved for in its place."""
        return isinstance(self.method, RFEM) and not self.equations.fields

    @property
    def recovers_pressure(self) -> bool:
        """The robust form does not: a mean of the cells' values misses some linear pressures."""
        return not (is_conforming(self.method) or self.is_linear or self.method.robust)

    def penalty(self, part: Component) -> Penalty:
        if self.is_linear:  # These jumps must hold the cells together.
            return penalty_of(replace(self.method, robust=False), part)
        if isinstance(sigma := super().penalty(part), BoundedPenalty):
            sigma.allow_for_bending()
        return sigma

    def multiplier_part(self, name: str, conforming: BlockEquations) -> Part:
        if not self.recovers_pressure:
            return super().multiplier_part(name, conforming)
        (target,), (places,) = self.space.fields[name].components, self.space.places(name)
        penalty = self.penalty(self.body.components[0])
        return recovered_pressure(self.body, target, places, self.operator.saddle.schur, penalty)

    def linear_solver(self) -> LinearSolver:
        kind = CrouzeixRaviartSolver if self.is_linear else TaylorHoodSolver
        return kind(self.equations, self.domain.dimension)

    def stress(self, values: Array) -> Stress:
        """It keeps the material as it is now."""
        field = VectorFunction(self.domain, self.field.scalar, self.space.of("u", values))
        pressure = self.function(self.pressures, self.space.of("p", values))
        material = self.body.material
        if material.shear.needs:
            material = material_of(self.statement, self.domain, replace(self.state))
        return Stress(field, pressure, material)

    def warn_if_out_of_reach(self, step: Step) -> None:
        """The robust form all but equals the conforming solution, unless E cannot reach that."""
        if is_conforming(self.method) or self.is_linear or not self.method.robust:
            return
        rule, conforming = cell_rule(self.domain.topology, 2), cast(Guess, step.guess).conforming
        if not conforming.any():  # With a user's preconditioner, it is never solved for.
            return
        ours, theirs = (
            rule.collect(self.stress(self.equations.values(it)))
            for it in (self.equations.recovered(step.x), conforming)
        )
        miss, size = von_mises(ours - theirs).max(), von_mises(theirs).max()
        if miss > _OUT_OF_REACH * size + step.solved.monitor.tol**0.5 * np.abs(theirs).max():
            warn(
                f"the stress of {self.method!r} is up to {min(miss / size, 1):.0%} of its peak "
                "from that of conforming elements: on a part that is free, or far stiffer than "
                "its neighbours, linear cells cannot recover every quadratic. Name no method"
            )

    def warn_of_leak(self, x: Array, forces: Array, energy: float) -> None:
        """If the volume changes where the conforming pressure would have stopped that."""
        if not self.recovers_pressure:
            return
        span = self.space.free_spans["p"]
        leaks = (forces - self.operator(self.equations.recovered(x)))[span]
        if (leak := weighted_square(leaks, 1 / self.operator.diagonal[span])) > _LEAKY * energy:
            warn(
                f"the recovered pressure of {self.method!r} lets the volume change where it should "
                f"not, with {min(leak / energy, 1):.0%} of the energy, so the answer may "
                "be far off. Pass robust=True (--robust) or name no method; or else refine the mesh"
            )

    def _balanced(self, step: Step) -> Array:
        """The Galerkin correction along the shifts makes the reactions sum to the loads."""
        equations, x, loads = self.equations, step.x.copy(), step.source.nodal
        forces = loads + equations.reactions(values := self.values(x), loads)
        if self.state.shift:
            forces -= self.inertia(values)
        misses = self.ranks.totals(self.space.of("u", self.space.layout.clear(forces)).sum(axis=0))
        misses += [it.sum() for it in equations.pulls(x)] or 0.0
        places, energies = equations.component_places()[:-1], []
        for own in places:
            (level := np.zeros_like(x))[own] = 1
            forces = equations.layout.clear(equations.apply(level))
            energies.append([forces[other].sum() for other in places])
        shifts = np.linalg.lstsq(self.ranks.totals(energies), misses, rcond=None)[0]
        for own, shift in zip(places, shifts, strict=True):
            x[own] += shift
        return x

    def mechanical_work(self, values: Array) -> float | None:
        """That of the forces alone, if the loads hold more than those."""
        return None

    def _energy(self, values: Array, forces: Array) -> float:
        """With a floor for a body at rest. Warns if rounding may have spoilt it."""
        layout = self.space.layout
        squares = layout.cleared(values)[self.space.is_free] ** 2 * self.operator.diagonal
        of_u, of_p = self.ranks.totals([squares[it].sum() for it in self.space.free_spans.values()])
        work = abs(self.ranks.total(dot(layout.cleared(values), forces)))
        rounding = np.finfo(float).eps * of_u
        telling = min(work, self.mechanical_work(values) or work)
        if 0 < _SPOILT * telling < rounding and not self.is_nonlinear:  # It keeps its rigid motion.
            warn(
                f"rounding may have changed this solution by {min(rounding / telling, 1):.0%}: "
                "look for very slender parts, flat cells or extreme contrasts"
            )
        return work + 1e-12 * of_p + 1e3 * rounding

    def outcome(self, step: Step, rate: Rate | None = None, **counts: Any) -> Outcome:
        equations, loads = self.equations, step.source.nodal
        said = set() if rate is None else self.said
        with timed(self.timings, "solve"), self.ranks.together(), warning_once(said):
            feels_shifts = self.on_ring or self.is_nonlinear or self.ranks.any(self.field.sliding)
            x = step.x if self.own_rhs is not None or feels_shifts else self._balanced(step)
            reactions = equations.reactions(self.values(x), loads)
            if len(walls := self.space.sliding):  # What S passes through their nodes is no support.
                (unmet := np.zeros_like(loads))[self.space.is_free] = (
                    step.load.nodal - self.operator(equations.recovered(x))
                )
                reactions[walls] += unmet[walls]
            values, energy, jumps = self.iterate(replace(step, x=x)).nodal, 0.0, 0.0
            if self.own_rhs is None:  # All of these judge the solution by the problem's loads.
                energy, jumps = (
                    self._energy(values, loads + reactions),
                    equations.stabilisation_energy(x),
                )
                self.warn_if_out_of_reach(step)
                self.warn_of_leak(x, step.load.nodal, energy)
        info = self.info(step, jumps / energy if jumps > 0 else 0.0, **counts)
        outcome = self._outcome(values, info, x, self.space.of("u", reactions))
        # A rigid motion's own rounding limits what the solution can show.
        diagonal = self.operator.diagonal[self.space.free_spans["u"]][self.field.layout.own]
        largest = self.ranks.greatest(np.abs(outcome.functions[0].values))
        squares = self.ranks.total(diagonal.sum()) * largest**2
        outcome.energy_norm = (energy + step.solved.monitor.floor(squares)) ** 0.5
        return outcome

    def outcome_of_start(self, iterate: Iterate) -> Outcome:
        return self._outcome(iterate.nodal, self.info(None), iterate.unknowns, None)

    def _outcome(self, values: Array, info: SolveInfo, x: Array, at_nodes: Array | None) -> Outcome:
        with timed(info.timings, "solve"), self.ranks.together():
            stress, fields = self.stress(values), self.functions(values, x)
            pulls = self.equations.pulls(x)
            reactions = Reactions(self.body, self.field, stress, at_nodes, pulls, self.bonds)
        field, broken = fields["u"]
        if (motion := self.body.motion) is not None:
            field.values += motion.in_space(field.space, self.field.points)
            if broken is not field:
                broken.values += motion.in_space(broken.space)
            if not any(it.dirichlet.needs for it in self.body.components):  # To the last bit.
                np.copyto(field.values, self.space.of("u", self._given), where=~self.field.is_free)
            field.space.completed(field.values)
        if self._copies_cells:
            copies = field.values[field.space.cell_nodes.ravel()]
            broken = self.function(BrokenSpace(self.domain.topology, 2), copies)
        return self.kind_of_outcome(self, (field, broken), fields["p"][0], stress, reactions, info)

    def share_words(self) -> tuple[str, bool, str]:
        return "resists", not self.is_linear, "FEM"

    @property
    def unknowns(self) -> int:
        broken = self._cell_count * len(self.field.scalar.element) * self.domain.dimension
        copies = broken - self.field.layout.count(self.field.size)
        return self.linear.unknowns + copies * self._copies_cells

    def shown_equations(self) -> BlockEquations:
        solved = cast(BlockEquations, super().shown_equations())
        return self.recovered_equations(solved) if self._copies_cells else solved

    @lazy
    def _unabridged(self) -> "MixedSystem":
        other = copy.copy(self)
        other.equations = self.shown_equations()
        other.linear = other.linear_solver()
        return other

    def on_shown_equations(self) -> "MixedSystem":
        return self._unabridged if self._copies_cells else self

    def known_rhs(self, shown: BlockEquations) -> Array | float:
        if (motion := self.body.motion) is None:
            return 0.0
        if isinstance(shown, RecoveredBlocks):
            moved = motion.in_space(fine_space(shown.fields[0][0].unknowns)).T.ravel()
        else:
            moved = motion.in_space(self.field.scalar)[self.field.is_free]
        return shown.apply(np.pad(moved, (0, shown.size - len(moved))))

    def describe(self) -> list[str]:
        entries = self.operator.saddle.stiffness.nnz
        return [
            f"nodes     {self.field.size:,} values free, {len(self.space.fixed):,} held, and "
            f"{self.pressures.size:,} pressures",
            f"matrix    symmetric and indefinite, with {entries:,} entries in K",
        ]

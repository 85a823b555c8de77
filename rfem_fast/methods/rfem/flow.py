"""R-FEM's equations with a velocity."""

from collections.abc import Callable
from functools import reduce
from operator import add
from typing import Any, NamedTuple

import numpy as np
from scipy.sparse import csr_array

from ..._kernels import Array, lazy
from ...drivers.vectors import Iterate, LoadVector
from ...forms.coefficients import Coefficient
from ...forms.form import Form
from ...forms.integrand import data_rule
from ...forms.reduced import ReducedForm
from ...forms.terms.load import load_vector
from ...forms.terms.mass import Mass
from ...forms.terms.nitsche import Nitsche
from ...physics.diffusion import BoundProblem, Loads
from ...physics.flow import reaction_rule, upwind_transport
from ...solvers.convection.flow_order import Flow
from ...solvers.load import Load
from ...spaces.constraints import Constraints
from ...spaces.embedding import on_unknowns, restricted, restricted_load
from ...spaces.polynomials import fine_space, fine_values
from ...spaces.space import Space
from ...sparse.matrix import Matrix
from ...sparse.pieces.maps import on_pieces
from ...sparse.products import product
from .anchors import Anchors, anchors, cell_products
from .equations import RecoveredEquations, RecoveredField


def takes_reaction(robust: bool, load: str) -> bool:
    """Whether K holds the reaction in a flow. Otherwise B does."""
    return robust and load == "recovered"


class WeakData(NamedTuple):
    """Nitsche's term in K, and the constraints that would hold all Dirichlet data strongly."""

    term: Nitsche
    constraints: Constraints


class UpwindEquations(RecoveredEquations):
    """(EᵀKE + S + B) u = rhs, where B holds convection and reaction on the broken space.

    B is `broken_transport` less `pulls` times E. anchors.py explains the robust method's `pulls`.
    With `weak` data, `problem` has only the Dirichlet conditions that E holds, and `whole` has all.
    """

    symmetric = False

    def __init__(
        self,
        problem: BoundProblem,
        form: ReducedForm,
        field: RecoveredField,
        *,
        whole: BoundProblem,
        weak: WeakData | None,
        load: str,
        robust: bool,
        is_weak: bool,
    ) -> None:
        super().__init__(problem, form, field)
        assert whole.velocity is not None
        self.whole, self.weak, self.velocity = whole, weak, whole.velocity
        self.tests_with_broken, self._robust, self._is_weak = load == "broken", robust, is_weak
        self.has_reaction_in_stiffness = (
            takes_reaction(robust, load) and not problem.reaction.is_zero
        )
        # With the reaction in K, its anchors would have to be assembled anew in any case.
        self.can_refill = not takes_reaction(robust, load)
        self._reaction: Form | None = None
        self._flows_taken = 0
        self._take_flow()
        self._take_reaction()
        if not (problem.needs.has("u") or problem.state.time is not None):
            del self._convection, self._reaction  # Nothing will ever be refilled.

    def _take_flow(self) -> None:
        matrix, self.upwinding = upwind_transport(
            self.whole, self.velocity, fine_space(self.unknowns)
        )
        self._convection = restricted(self.unknowns, matrix)
        self.pulls: Matrix | None = None
        self._data_pulls: csr_array | None = None
        if self._robust and (terms := self._anchors()) is not None:
            self._convection = self._convection + terms.own
            self.pulls, self._data_pulls = Matrix(terms.free), terms.fixed
        vars(self).pop("missing_anchors", None)
        self._flows_taken += 1
        self._take_inflow()

    def _take_reaction(self) -> None:
        fine, reaction = fine_space(self.unknowns), self.problem.reaction
        matrix, self._reaction_sum = self._convection, 0.0
        if not (self.has_reaction_in_stiffness or reaction.is_zero):
            if self._reaction is None:
                term = Mass(fine, reaction, rule=reaction_rule(fine, reaction))
                self._reaction = Form([term], fine.dofs)
            else:
                self._reaction.refill([reaction])
            matrix = matrix + restricted(self.unknowns, self._reaction.matrix)
            self._reaction_sum = self._reaction.matrix.data.sum()
        self.broken_transport = Matrix(matrix)
        vars(self).pop("_transported_ones", None)

    def _take_inflow(self) -> None:
        self._inflow = restricted_load(self.unknowns, self.upwinding.load())
        if self._data_pulls is not None:
            self._inflow += self._data_pulls @ self.constraints.values

    def join_pieces(self) -> None:
        super().join_pieces()
        self.broken_transport = on_pieces(self.broken_transport, self.layout)
        if self.layout.ranks.any(self.pulls):  # All ranks must take part in its products.
            pulls = self.pulls or Matrix(csr_array(self.operator.recover.shape[::-1]))
            self.pulls = on_pieces(pulls, self.layout, self.node_layout)

    def flow(self) -> Flow:
        width = len(self.unknowns.element)
        return Flow(self.broken_transport, self.pulls, width, self._flows_taken)

    def sizes(self, rows: Any) -> tuple[Array, float]:
        return self.diagonal_size(), super().sizes(rows)[1] + self._reaction_sum

    def refill(self, changed: set[str]) -> None:
        problem = self.problem
        in_stiffness: list[Any] = [
            problem.diffusion,
            *(it.transfer for it in problem.natural if it.transfer),
        ]
        in_stiffness += [self.velocity] * (self.weak is not None)
        in_stiffness += [problem.point_slope] if problem.point_slope else []
        if any(changed & it.needs for it in (*in_stiffness, problem.contacts)):
            if self.weak is not None:
                self.weak.term.take_coefficients()
            super().refill(changed)
        if changed & self.velocity.needs:
            self._take_flow()
        self._take_reaction()

    def take_data(self) -> None:
        super().take_data()
        self._take_inflow()
        if self.weak is not None:
            self.weak.term.take_data()
            self.whole.dirichlet.impose(self.weak.constraints)

    @property
    def all_constraints(self) -> Constraints:
        return self.constraints if self.weak is None else self.weak.constraints

    def with_dirichlet_data(self, nodal: Array) -> Array:
        """In place. Users get a function that takes the data, also where Eu only comes near."""
        if self.weak is not None:
            nodal[self.weak.constraints.fixed] = self.weak.constraints.values
        return nodal

    def iterate(self, x: Array, level: float, multiplier: Array) -> Iterate:
        iterate = super().iterate(x, level, multiplier)
        return iterate._replace(nodal=self.with_dirichlet_data(iterate.nodal))

    def with_weak_load(self, source: LoadVector) -> LoadVector:
        if self.weak is None:
            return source
        return source._replace(nodal=source.nodal + self.weak.term.load)

    def mass(self, factor: Coefficient) -> Callable[[Iterate], LoadVector]:
        """It goes where the reaction goes: into B, or into K and its anchor."""
        unknowns, space, fine = self.unknowns, self.form.space, fine_space(self.unknowns)
        rule = data_rule(space)
        if not self.has_reaction_in_stiffness:
            rule = reaction_rule(fine, self.problem.reaction)
        own = Matrix(on_unknowns(unknowns, cell_products(unknowns, fine, rule, factor)))
        if not self.has_reaction_in_stiffness:
            return lambda iterate: LoadVector(np.zeros(space.size), own(iterate.unknowns))
        nodal, mixed = super().mass(factor), Matrix(cell_products(unknowns, space, rule, factor))
        return lambda it: LoadVector(nodal(it).nodal, own(it.unknowns) - mixed(it.nodal))

    def stored(self) -> tuple[Space, Callable[[Iterate], Array]]:
        if self.has_reaction_in_stiffness:
            return super().stored()
        unknowns = self.unknowns
        return fine_space(unknowns), lambda iterate: fine_values(unknowns, iterate.unknowns)

    def storage_load(
        self, density: Coefficient, capacity: Coefficient, past: Iterate
    ) -> LoadVector:
        if self.has_reaction_in_stiffness:
            anchor = self.mass(capacity)(past).broken
            return super().storage_load(density, capacity, past)._replace(broken=anchor)
        broken = restricted_load(self.unknowns, load_vector(fine_space(self.unknowns), density))
        return LoadVector(np.zeros(self.form.space.size), broken)

    def slope_load(self, slope: Coefficient, around: Iterate) -> LoadVector:
        """The slope acts on u, and the data see `recovered`.

        Taking the slope about that function is Newton's method for u. About u itself, as the
        methods with strong data have it, the passes converge slowly where the slope is steep.
        """
        if not self._is_weak:
            return super().slope_load(slope, around)
        rule = reaction_rule(fine_space(self.unknowns), self.problem.reaction)
        products = cell_products(self.unknowns, self.form.space, rule, slope)
        return LoadVector(np.zeros(self.form.space.size), products @ around.nodal)

    def _anchors(self) -> Anchors | None:
        return anchors(
            self.unknowns,
            self.constraints,
            self.whole,
            self.velocity,
            with_reaction=self.has_reaction_in_stiffness,
        )

    @lazy
    def missing_anchors(self) -> Anchors | None:
        """The terms that the robust method would have at the inlets, where this one lacks them."""
        return None if self.pulls else self._anchors()

    def transport(self) -> csr_array:
        if self.pulls is None:
            return self.broken_transport.csr
        return self.broken_transport.csr - product(self.pulls.csr, self.recovery())

    def formed(self) -> csr_array:
        return super().formed() + self.transport()

    def _anchored(self, image: Array, x: Array) -> Array:
        """Complete the image of x under B, in place, with the part that acts on Ex."""
        if self.pulls is not None:
            self.pulls.add_to(image, -1.0, self.operator.recover(x), image)
        return image

    def apply(self, x: Array) -> Array:
        result = self.operator(x)
        return self._anchored(self.broken_transport.add_to(result, 1.0, x, result), x)

    def apply_transposed(self, x: Array) -> Array:
        operator = self.operator  # With weak data, K is not symmetric at outlets.
        result = operator.recover_transposed(
            operator.recover(x) @ self.stiffness.csr
        ) + operator.stabilise(x)
        result += x @ self.broken_transport.csr
        if self.pulls is not None:
            result -= self.operator.recover_transposed(x @ self.pulls.csr)
        return result

    @lazy
    def _transported_ones(self) -> Array:
        return self._anchored(self.broken_transport.row_sums.copy(), np.ones(self.size))

    def source(self, loads: Loads) -> LoadVector:
        """A total flux is tested with v, like the inflow that it stands for."""
        field, space, fine = loads.source, self.form.space, fine_space(self.unknowns)
        nodal = loads.beside_source(space, with_total_flux=False)
        broken = [load_vector(fine, it.data, it.half_facets) for it in loads.natural if it.is_total]
        if self.tests_with_broken:
            broken.append(load_vector(fine, field, rule=data_rule(space)))
        else:
            nodal += load_vector(space, field)
        return LoadVector(
            nodal, restricted_load(self.unknowns, reduce(add, broken)) if broken else None
        )

    def load(self, source: LoadVector) -> Load:
        load = super().load(self.with_weak_load(source))
        extra = self._inflow if source.broken is None else self._inflow + source.broken
        if source.level:
            extra = extra - source.level * self._transported_ones
        return load._replace(broken=load.broken + extra)

    def load_beside_constant(self, load: Load) -> tuple[Array, Array]:
        broken = self._transported_ones + self.operator.stabilise.row_sums
        return self.rhs(load), self.operator.joined(self.stiffness.row_sums, broken)

    def residual(self, load: Load, x: Array) -> Array:
        return super().residual(load, x) - self._anchored(self.broken_transport.precisely(x), x)

    def exchanges(self, x: Array) -> float:
        return super().exchanges(x) + self.broken_transport.exchanges(x)

    def diagonal_size(self) -> Array:
        return super().diagonal_size() + np.abs(self.broken_transport.diagonal)

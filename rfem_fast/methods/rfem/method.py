"""The recovered finite element method of Georgoulis and Pryer (2018)."""

from collections.abc import Callable
from dataclasses import KW_ONLY, dataclass, fields, replace
from typing import Any

import numpy as np

from ..._errors import ConvergenceError, require_choice, require_integer, require_number, warn
from ..._kernels import Array
from ...forms.coefficients import Coefficient
from ...forms.penalty import Penalty, diffusion_sizes
from ...forms.reduced import ReducedForm
from ...forms.terms.nitsche import Nitsche
from ...mesh.domain import Domain
from ...physics.component import Component
from ...physics.diffusion import BoundProblem
from ...spaces.constraints import Constraints
from ...spaces.embedding import on_unknowns
from ...spaces.polynomials import PolynomialSpace, Unknowns, fine_space, layout_of
from ...spaces.space import BrokenSpace, ConformingSpace, CrouzeixRaviartSpace, Space
from ...sparse.matrix import Matrix
from ..method import HIGHEST_DEGREE, Discretisation, ScalarMethod, require_room_for_system
from .advice import lost_convergence, refuse_if_meaningless
from .bounded_penalty import BoundedPenalty, count_flat_cells
from .context import RecoveryContext
from .equations import RecoveredEquations, RecoveredField
from .flow import UpwindEquations, WeakData, takes_reaction
from .recovery.average import Recovery, average, scaled_weights, weighted
from .recovery.clement import clement
from .recovery.custom import custom_recovery
from .recovery.scott_zhang import scott_zhang
from .results import RecoveredResults, UpwindResults
from .stabilisation.custom import CustomStabilisation
from .stabilisation.energy import EnergyStabilisation, NormalPenalty
from .stabilisation.jump import JumpStabilisation
from .stabilisation.protocol import Stabilisation
from .stabilisation.volume import VolumeStabilisation

RECOVERIES: dict[str, Callable[[Space, Constraints, Component, Array | None], Recovery]] = {
    "average": average,
    "weighted": weighted,
    "clement": clement,
    "scott-zhang": scott_zhang,
    "crouzeix-raviart": average,
}
LOADS = ("recovered", "broken")
IMPOSITIONS = ("strong", "weak")
STABILISATIONS: dict[str, Callable[..., Stabilisation]] = {
    "jump": JumpStabilisation,
    "volume": VolumeStabilisation,
    "energy": EnergyStabilisation,
}

# A conductor this much better than another floats in it. This share of the cells is many.
_FLOATING_CONTRAST, _MANY = 1e4, 0.25
# Neighbours that differ by this factor slow the lifts down, which on so few cells does not matter.
_ROUGH_CONTRAST, _FEW_CELLS = 3.0, 10_000


@dataclass(frozen=True, repr=False)
class RFEM(ScalarMethod):
    """The recovered finite element method: find u on each cell with (EᵀKE + S) u = Eᵀb.

    E recovers a continuous function from u, K is its stiffness matrix, and S penalises the jumps of
    u with σ = c · 𝒜 / h · (h / L)^(p+1). Here 𝒜 is the largest diffusion and h the cell's size.

    Parameters
    ----------
    broken_degree : int
        r, the degree of u, from 0 to s.
    recovered_degree : int
        s, the degree of E(u), from 1 to 4.
    recovery : str or callable
        "average", "weighted", "clement", "scott-zhang", "crouzeix-raviart", or a function from a
        `RecoveryContext` to E.
    stabilisation : {"jump", "volume", "energy"} or callable
        S penalises the jumps of u, its distance from E(u), or that distance in dG's energy norm.
        A function from a `RecoveryContext` gives your own S.
    penalty : float
        c, which has no unit.
    penalty_power : float, optional
        p; by default s if r < s, and −1 if r = s.
    length : float, optional
        L, in the mesh's unit; by default 2d · volume / boundary.
    basis : {"total", "tensor"}
        On boxes, P_r in physical coordinates or Q_r.
    load : {"recovered", "broken"}
        With a velocity, the source is tested with E(v), as in the paper, or with v, which keeps the
        order r + 1 as diffusion vanishes.
    robust : bool
        The paper's σ gives wrong answers on flat cells, thin layers and strong tensors. With True,
        σ is bounded by what the cells themselves conduct, and E gives more weight to better
        conductors. Those who name no method get this.
    dirichlet : {"strong", "weak"}
        With a velocity, E takes the data on the boundary, as in the paper, or K does by Nitsche's
        method. That keeps the order at the inlets of flat cells, and thin layers at outlets from
        spreading. `recovered` takes the data at its nodes in both cases.

    Raises
    ------
    ValueError
        If an argument is out of range.

    Examples
    --------
    >>> import rfem_fast as rf
    >>> method = rf.RFEM(1, 2, robust=True)
    >>> solution = rf.solve(rf.unit_square(8), rf.Problem(source=1.0), method)
    >>> round(solution.recovered.integral(), 4)
    0.0351
    """

    broken_degree: int = 0
    recovered_degree: int = 1
    _: KW_ONLY
    recovery: str | Callable[[RecoveryContext], Any] = "average"
    stabilisation: str | Callable[[RecoveryContext], Any] = "jump"
    penalty: float = 1.0
    penalty_power: float | None = None
    length: float | None = None
    basis: str = "total"
    load: str = "recovered"
    robust: bool = False
    dirichlet: str = "strong"

    def __post_init__(self) -> None:
        require_integer("recovered_degree", self.recovered_degree, 1, HIGHEST_DEGREE)
        require_integer("broken_degree", self.broken_degree, 0, self.recovered_degree)
        if not callable(self.recovery):
            require_choice("recovery", self.recovery, RECOVERIES)
        if not callable(self.stabilisation):
            require_choice("stabilisation", self.stabilisation, STABILISATIONS)
        require_choice("basis", self.basis, ("total", "tensor"))
        require_choice("load", self.load, LOADS)
        require_choice("dirichlet", self.dirichlet, IMPOSITIONS)
        require_number("penalty", self.penalty, positive=True)
        if not isinstance(self.robust, bool | np.bool_):
            raise ValueError(f"robust must be True or False, not {self.robust!r}")
        if self.penalty_power is not None:
            require_number("penalty_power", self.penalty_power)
        if self.length is not None:
            require_number("length", self.length, positive=True)
        if self.recovery == "crouzeix-raviart" and self.recovered_degree != 1:
            raise ValueError("the Crouzeix–Raviart space is linear: recovered_degree must be 1")
        is_mean = self.recovery in ("average", "weighted")
        is_plain = is_mean and self.broken_degree == self.recovered_degree
        if self.stabilisation == "energy" and not is_plain:
            raise ValueError(
                'stabilisation="energy" needs equal degrees, and the recovery "average" or '
                '"weighted"'
            )
        if self.dirichlet == "weak" and not (is_plain and self.load == "broken"):
            raise ValueError(
                'dirichlet="weak" needs equal degrees, load="broken", and the recovery "average" '
                'or "weighted"'
            )

    def __repr__(self) -> str:
        changed = [
            f", {field.name}={getattr(value, '__name__', None) or repr(value)}"
            for field in fields(self)[2:]
            if (value := getattr(self, field.name)) != field.default
        ]
        return f"RFEM({self.broken_degree}, {self.recovered_degree}{''.join(changed)})"

    def _advice(self, error: ConvergenceError, problem: BoundProblem) -> str | None:
        if self.stabilisation == "energy":
            return "With this method, direct factors suit only some ten thousand unknowns"
        if self.robust or not penalty_of(replace(self, robust=True), problem).is_uneven:
            return None
        return "The paper's penalty suits neither flat cells nor uneven diffusion: try robust=True"

    def _discretise(self, problem: BoundProblem) -> Discretisation:
        domain, topology = problem.domain, problem.topology
        refuse_if_meaningless(self.recovery, self.stabilisation, self.basis, domain)
        degrees = (self.broken_degree, self.recovered_degree)
        require_room_for_system(self, topology, self.recovered_degree, self.broken_degree)
        if advice := lost_convergence(*degrees, self.recovery, _power(self), domain):
            warn(f"{self!r} {advice}")
        if self.recovery == "crouzeix-raviart":
            space: Space = CrouzeixRaviartSpace(topology)
        else:
            space = ConformingSpace(topology, self.recovered_degree)
        if problem.velocity is None:
            form = problem.form(space)
            field = recovered_field(self, problem, form.constraints, penalty_of(self, problem))
            equations = RecoveredEquations(problem, form, field)
            return Discretisation(equations, RecoveredResults(equations))
        upwind = self._with_flow(problem, problem.velocity, space)
        return Discretisation(upwind, UpwindResults(upwind))

    def _with_flow(
        self, whole: BoundProblem, velocity: Coefficient, space: Space
    ) -> UpwindEquations:
        terms = whole.terms(space, with_reaction=takes_reaction(self.robust, self.load))
        problem, constraints, weak = whole, whole.dirichlet.constraints(space), None
        outer, inner = whole.dirichlet.split()
        if self.dirichlet == "weak" and len(outer.half_facets):
            problem, constrained = whole.with_dirichlet(inner), inner.constraints(space)
            terms.append(
                nitsche := Nitsche(
                    space, whole.domain, (whole.diffusion, velocity), outer, constrained.fixed
                )
            )
            weak, constraints = WeakData(nitsche, constraints), constrained
        form = ReducedForm(constraints, terms)
        field = recovered_field(self, problem, form.constraints, penalty_of(self, problem))
        return UpwindEquations(
            problem,
            form,
            field,
            whole=whole,
            weak=weak,
            load=self.load,
            robust=self.robust,
            is_weak=self.dirichlet == "weak",
        )


def _power(method: RFEM) -> float:
    if method.penalty_power is not None:
        return method.penalty_power
    return method.recovered_degree if method.broken_degree < method.recovered_degree else -1


def penalty_of(method: RFEM, component: Component) -> Penalty:
    scales = component.scales._replace(length=method.length or component.scales.length)
    papers = (component.domain, component.diffusion, method.penalty, _power(method))
    if method.stabilisation == "energy":
        degree = method.broken_degree
        return NormalPenalty(*papers, scales.length, degree=degree, robust=method.robust)
    if not method.robust:
        return Penalty(*papers, scales.length)
    equal = method.broken_degree == method.recovered_degree
    return BoundedPenalty(*papers, scales, equal_degrees=equal)


def broken_space(domain: Domain, degree: int, basis: str) -> Unknowns:
    mapped = domain.topology.cell_type.is_simplex or basis == "tensor" or not degree
    if mapped and domain.polytopes is None:
        return BrokenSpace(domain.topology, degree)
    return PolynomialSpace(domain, degree)


def named_recovery(
    name: str, broken: Space, target: Constraints, component: Component, weights: Array | None
) -> Recovery:
    """On the fine broken space. `weights` are the penalty's, for the cells."""
    if weights is not None:
        weights = scaled_weights(weights, component.domain.ranks)
    return RECOVERIES[name](broken, target, component, weights)


def recovered_field(
    method: RFEM, component: Component, target: Constraints, penalty: Penalty
) -> RecoveredField:
    unknowns = broken_space(component.domain, method.broken_degree, method.basis)
    context = RecoveryContext(unknowns, target, component, penalty)
    if callable(method.recovery):
        recovery = custom_recovery(method.recovery(context), context, unknowns, target)
    else:
        recovery = named_recovery(
            method.recovery, fine_space(unknowns), target, component, penalty.cell_weights()
        )
        if isinstance(unknowns, PolynomialSpace):
            matrix = Matrix(on_unknowns(unknowns, recovery.matrix.csr))
            recovery = recovery._replace(matrix=matrix, recover_transposed=None)
    parts = (unknowns, target, component, recovery, penalty)
    if callable(method.stabilisation):
        stabilisation: Stabilisation = CustomStabilisation(method.stabilisation(context), *parts)
    else:
        stabilisation = STABILISATIONS[method.stabilisation](*parts)
    layout = layout_of(unknowns)
    return RecoveredField(component, target, unknowns, recovery, stabilisation, penalty, layout)


def lowest_order(domain: Domain) -> RFEM:
    """The robust pair with the fewest unknowns that converges on these cells."""
    is_simplex = domain.topology.cell_type.is_simplex and domain.polytopes is None
    return RFEM(0 if is_simplex else 1, 1, robust=True)


def default_method(domain: Domain, *, with_flow: bool = False) -> RFEM:
    method, has_polytopes = lowest_order(domain), domain.polytopes is not None
    if not (domain.topology.cell_type.is_simplex or has_polytopes):
        # The broken space then holds the conforming one, so the solver needs no lifts.
        method = replace(method, basis="tensor")
    if not with_flow:
        return method
    # Weighted by volume, the recovery has the integral of what is transported.
    method = replace(method, broken_degree=1, recovery="weighted", load="broken", dirichlet="weak")
    return method if has_polytopes else replace(method, stabilisation="energy")


def _count_rough_cells(domain: Domain, strengths: Array) -> int:
    """Those beside a cell that conducts far better or worse. On MPI, among this rank's."""
    topology, own = domain.topology, slice(None) if domain.own_cells is None else domain.own_cells
    partners, inner = topology.partners.reshape(-1, topology.sides)[own], strengths[own, None]
    outer = np.where(partners < 0, inner, strengths.take(partners // topology.sides))
    is_steep = np.maximum(inner, outer) > _ROUGH_CONTRAST * np.minimum(inner, outer)
    return int((is_steep @ np.ones(topology.sides, dtype=bool)).sum())


def default_for(problem: BoundProblem) -> RFEM:
    """The default, once the diffusion can be sampled. On MPI this is collective.

    On a regular mesh, the mean of constants misses a few functions wherever no Dirichlet data hold
    a body, or a far better conductor in it. On flat cells that can spoil the whole answer. And
    where the diffusion jumps from cell to cell, lifting constants takes many times the steps.
    """
    domain, ranks = problem.domain, problem.domain.ranks
    method = default_method(domain, with_flow=problem.velocity is not None)
    if problem.contacts:  # Each side is a body of its own, and often a thin one.
        return replace(method, broken_degree=1)
    is_constrained = ranks.any(len(problem.dirichlet.half_facets))
    if method.broken_degree or (is_constrained and problem.diffusion.is_constant):
        return method
    with ranks.together():
        strengths = diffusion_sizes(domain, problem.diffusion)
    least, most = ranks.least(strengths), ranks.greatest(strengths, 0)
    linear = replace(method, broken_degree=1)
    count = ranks.total(len(domain.topology.sharing.own_part(strengths)))
    if most > _ROUGH_CONTRAST * least and count > _FEW_CELLS:
        with ranks.together():
            rough = _count_rough_cells(domain, strengths)
        if ranks.total(rough) > _MANY * count:
            return linear
    if is_constrained and most < _FLOATING_CONTRAST * least:
        return method
    with ranks.together():
        flat = count_flat_cells(domain, problem.diffusion, strengths)
    return linear if ranks.total(flat) > _MANY * count else method

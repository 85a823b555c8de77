"""The part of Newton's Jacobian that the methods' own matrices leave out.

It is not symmetric, or not definite: the slopes of the diffusion and the velocity, and the
negative slopes of all other data.
"""

from collections.abc import Callable
from functools import partial

import numpy as np
from scipy.sparse import csr_array

from .._kernels import Array
from ..forms.coefficients import Coefficient, apply_diffusion
from ..forms.form import Form, Term
from ..forms.formulas import Formula, derivative, signed_slope
from ..forms.terms.convection import BoundaryFlow, Convection
from ..forms.terms.mass import Mass
from ..forms.terms.points import PointMass
from ..spaces.constraints import Constraints
from ..spaces.evaluation import Evaluator
from ..spaces.quadrature.sampling import Samples, cell_rule
from ..spaces.space import Space
from .diffusion import BoundProblem


def _takes_u(*fields: Coefficient | None) -> bool:
    return any(field is not None and "u" in field.needs for field in fields)


def _terms(problem: BoundProblem, space: Space, values: Array) -> list[Term]:
    state, given, terms = problem.state, problem.given, list[Term]()
    rule = cell_rule(space.topology, 2 * space.element.degree)  # That of the stiffness.
    gradients = Evaluator(space, values, rule).gradients

    def field(formula: Callable[[Samples], Array]) -> Coefficient:
        return problem.weighted(Formula(formula))

    def drift(at: Samples) -> Array:
        return -apply_diffusion(derivative(given.diffusion, state, at), gradients(at))

    def along_flow(at: Samples) -> Array:
        return (derivative(given.velocity, state, at) * gradients(at)).sum(axis=2, keepdims=True)

    def carried(at: Samples) -> Array:
        assert state.solution is not None
        return derivative(given.velocity, state, at) * state.solution(at)

    def falling(supply: Coefficient, rate: Coefficient | None, at: Samples) -> Array:
        return np.minimum(signed_slope(supply, rate, state, at), 0)

    if _takes_u(given.diffusion):
        terms.append(Convection(space, field(drift), conservative=True, rule=rule))
    if _takes_u(given.velocity):
        flow, half_facets, sign = field(carried), problem.total_flux_half_facets, -1.0
        if problem.is_conservative:
            terms.append(Convection(space, flow, conservative=True, rule=rule))
            half_facets, sign = problem.open_half_facets, 1.0
        else:
            terms.append(Mass(space, field(along_flow), rule=rule))
        terms += [BoundaryFlow(space, flow, half_facets, sign)] if len(half_facets) else []
    balances = [(it.data, it.transfer, it.half_facets) for it in problem.given_natural]
    for supply, rate, facets in [(given.source, given.reaction, None), *balances]:
        if _takes_u(supply, rate):
            terms.append(Mass(space, field(partial(falling, supply, rate)), facets))
    if (wells := problem.point_sources) and wells.has_slope and len(wells.places):
        terms.append(PointMass(space, wells.places, wells.slope(negative=True)))
    return terms


def lagged_part(problem: BoundProblem, constraints: Constraints, values: Array) -> csr_array:
    """On the free nodes. The data must see the function of these nodal values."""
    terms, size = _terms(problem, constraints.space, values), len(constraints.free)
    return Form(terms, constraints.free_dofs).matrix if terms else csr_array((size, size))

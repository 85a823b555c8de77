"""What a velocity adds to the equation on a broken space, and what it asks of the problem."""

import numpy as np
from scipy.sparse import csr_array

from .._errors import describe_point, warn
from .._kernels import Array
from ..forms.coefficients import Coefficient
from ..forms.form import Form, Term
from ..forms.penalty import diffusion_sizes
from ..forms.terms.convection import BoundaryFlow, Convection, normal_flows
from ..forms.terms.upwinding import Upwinding, inflow_weights
from ..spaces.quadrature.sampling import Rule, Samples, cell_rule, facet_rule
from ..spaces.space import Space
from .diffusion import BoundProblem

# A flow whose normal part is below this share of its speed runs along the boundary.
_ALONG = 1e-9
# With more than this share of the greatest speed, it crosses a contact.
_ACROSS = 1e-2


def speeds(problem: BoundProblem, velocity: Coefficient) -> Array:
    """The largest |w| in each cell."""
    return cell_rule(problem.topology, 2 * velocity.varies).collect(
        lambda at: np.broadcast_to(np.linalg.norm(velocity(at), axis=2).max(axis=1), len(at))
    )


def peclet_numbers(problem: BoundProblem, velocity: Coefficient) -> Array:
    """|w| h / 2𝒜 for each cell."""
    strengths = diffusion_sizes(problem.domain, problem.diffusion)
    return (
        speeds(problem, velocity) * problem.topology.diameters / np.maximum(2 * strengths, 1e-200)
    )


def normal_speeds(samples: Samples, velocity: Coefficient) -> Array:
    """w·n, of shape (n, q). Flow along a facet, up to rounding, gives zero."""
    vectors = velocity(samples)
    across = normal_flows(samples, vectors) / samples.scales()
    across *= np.abs(across) > _ALONG * np.abs(vectors).max()
    return np.broadcast_to(across, (len(samples), len(samples.rule.weights)))


def crossing_flows(problem: BoundProblem, velocity: Coefficient, half_facets: Array) -> Array:
    """w·n at some points of each of these half-facets."""
    rule = facet_rule(problem.topology, 4)
    flows = rule.collect(lambda at: normal_speeds(at, velocity), half_facets)
    return flows.reshape(len(half_facets), len(rule.weights))


def _require_inflow_data(problem: BoundProblem, velocity: Coefficient, rule: Rule) -> None:
    topology, half_facets = problem.topology, problem.open_half_facets
    if len(half_facets) == 0:
        return
    half_facets = half_facets[
        diffusion_sizes(problem.domain, problem.diffusion)[half_facets // topology.sides] == 0
    ]

    def enters(samples: Samples) -> Array:
        fastest = np.linalg.norm(velocity(samples), axis=2).max(axis=1)
        inflows = inflow_weights(samples, velocity).max(axis=(1, 2))
        return inflows > 1e-6 * fastest * samples.measures()

    if len(half_facets) and (entering := rule.collect(enters, half_facets)).any():
        place = describe_point(topology.half_facet_midpoints(half_facets[entering][:1])[0])
        raise ValueError(
            f"the flow enters at {place}, where there is no Dirichlet condition: without "
            "diffusion, every inflow boundary needs one, or a total_flux"
        )


def _require_something_acts(problem: BoundProblem, matrix: csr_array) -> None:
    topology = problem.topology
    idle = ~np.diff(matrix.indptr).reshape(len(topology.cells), -1).any(axis=1)
    idle[topology.sharing.ghost_cells] = False
    if idle.any() and problem.reaction.is_zero:
        idle &= diffusion_sizes(problem.domain, problem.diffusion) == 0
        if idle.any():
            raise ValueError(
                "there is no diffusion, reaction or inflow in "
                f"{topology.describe_cells(np.flatnonzero(idle))}: the solution is not unique"
            )


def warn_of_divergence(problem: BoundProblem) -> None:
    """A velocity that takes u has no divergence until there is a solution, and is let pass."""
    velocity = problem.velocity
    if velocity is None or problem.statement.convection is not None or "u" in velocity.needs:
        return
    if (place := problem.flow_sources.clearest) is not None:
        warn(
            f"the velocity's divergence is not zero, as near {describe_point(place)}, so the term "
            "w·∇u does not conserve u. Say what is meant with convection= (--convection): "
            '"diluting" for wells and recharge, "conservative" for drift, or "advective" for w·∇u'
        )


def _refuse_flow_across_contacts(problem: BoundProblem, velocity: Coefficient) -> None:
    """A computed flow passes a wall by a little, so only a clear crossing counts."""
    half_facets = np.flatnonzero(problem.contacts.interfaces.covered).astype(np.int32)
    flows = np.abs(crossing_flows(problem, velocity, half_facets).mean(axis=1))
    if flows.max() > _ACROSS * speeds(problem, velocity).max():
        (place,) = problem.topology.half_facet_midpoints(half_facets[flows.argmax(), None])
        raise ValueError(
            f"the velocity crosses a contact at {describe_point(place)}, but only conduction can. "
            "Mesh the fluid as one part"
        )


def convection_matrix(problem: BoundProblem, velocity: Coefficient, space: Space) -> csr_array:
    """The convection term within the cells and on the boundary, with no upwinding.

    Where the total flux is given, the conservative form has no boundary term. The two forms
    differ by ∫ (w·n) u v there, as on the rest of the boundary.
    """
    if problem.contacts:
        _refuse_flow_across_contacts(problem, velocity)
    terms: list[Term] = []
    if space.element.degree > 0:
        terms.append(Convection(space, velocity, conservative=problem.is_conservative))
    half_facets, sign = problem.total_flux_half_facets, -1.0
    if problem.is_conservative:
        half_facets, sign = np.append(problem.open_half_facets, problem.dirichlet.half_facets), 1.0
    if len(half_facets):
        terms.append(BoundaryFlow(space, velocity, half_facets, sign))
    return Form(terms, space.dofs).matrix if terms else csr_array((space.size, space.size))


def reaction_rule(space: Space, reaction: Coefficient) -> Rule:
    return cell_rule(space.topology, 2 * space.element.degree + 2 * reaction.varies)


def upwind_transport(
    problem: BoundProblem, velocity: Coefficient, space: Space
) -> tuple[csr_array, Upwinding]:
    """The convection term on a broken space, and its upwinding, which also has a load."""
    upwinding = Upwinding(
        space, problem.domain, problem.dirichlet, velocity, problem.is_conservative
    )
    _require_inflow_data(problem, velocity, upwinding.rule)
    matrix = upwinding.matrix() + convection_matrix(problem, velocity, space)
    _require_something_acts(problem, matrix)
    return matrix, upwinding

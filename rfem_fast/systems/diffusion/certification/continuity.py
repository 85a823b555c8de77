"""Dirichlet data that jump leave the solution no finite energy, and so no bound."""

import numpy as np

from ...._errors import describe_point
from ...._kernels import Array
from ....forms.coefficients import Coefficient
from ....physics.equilibration.medium import Medium
from ....spaces.quadrature.sampling import point_rule

# Differences below this share of the data's size are rounding.
_ROUNDING = 1e-11
# So many of the steepest steps between samples are halved, so many times.
_SUSPECTS, _HALVINGS = 16, 24


def _refuse(place: Array, first: float, second: float) -> None:
    raise ValueError(
        f"no bound is guaranteed for Dirichlet data that jump, as from {first:.6g} to {second:.6g} "
        f"at {describe_point(place)}: the solution has no finite energy there. Part the two sides "
        "by an insulated strip, or give one a Robin condition"
    )


def _require_agreement(medium: Medium, points: Array, data: Array, noise: float) -> None:
    """Of the facets at each vertex."""
    topology, half_facets = medium.topology, medium.problem.dirichlet.half_facets
    corners = topology.cell_type.side.heights(points).argmax(axis=0)
    vertices, values = medium.facet_vertices(half_facets).ravel(), data[:, corners].ravel()
    (chosen := np.zeros(len(topology.points)))[vertices] = values
    if (gaps := np.abs(values - chosen[vertices])).max() > noise:
        place = topology.points[topology.half_facet_vertices(half_facets).ravel()[gaps.argmax()]]
        _refuse(place, values[gaps.argmax()], chosen[vertices[gaps.argmax()]])


def _require_no_step(
    medium: Medium, field: Coefficient, half_facets: Array, ends: Array, values: Array, noise: float
) -> None:
    """Bisect between pairs of points (n, 2, d − 1) on facets, to see if their difference stays."""
    topology, items = medium.topology, np.arange(len(ends), dtype=np.int32)
    corners = topology.cell_type.corners[medium.element.view_corners[topology.views[half_facets]]]
    ends, first = topology.cell_type.side.heights(ends) @ corners, np.ptp(values, axis=1)
    for _ in range(_HALVINGS):
        middles = ends.mean(axis=1)
        at = point_rule(topology, half_facets // topology.sides, middles).at(items)
        found = np.broadcast_to(field(at)[:, 0, 0], len(items))
        nearer = np.abs(values - found[:, None]).argmin(axis=1)
        ends[items, nearer], values[items, nearer] = middles, found
    if len(steps := np.flatnonzero(np.ptp(values, axis=1) > np.maximum(first / 2, noise))):
        _refuse(at.coordinates()[:, steps[0], 0], *values[steps[0]])


def require_continuous(
    medium: Medium, points: Array, pieces: Array, data: Array, span: tuple[float, float]
) -> None:
    """`data` are the values at the `points` of a lattice on each Dirichlet facet.

    The `span` of the solution tells what is small: sin πx is not quite zero at x = 1.
    """
    if not data.size:
        return
    topology, start = medium.topology, 0
    # The rounding of the coordinates moves the data too.
    blur = np.abs(topology.points).max() / medium.problem.scales.extent
    extremes = np.array([data.min(), data.max(), *span])
    noise = _ROUNDING * (np.abs(extremes).max() + blur * np.ptp(extremes))
    _require_agreement(medium, points, data, noise)
    pairs = pieces[:, topology.cell_type.side.edges].reshape(-1, 2)
    pairs = np.unique(np.sort(pairs, axis=1), axis=0)
    for _, half_facets, field, *_ in medium.problem.dirichlet.conditions:
        own, start = data[start : start + len(half_facets)], start + len(half_facets)
        if field.varies:
            steps = np.abs(own[:, pairs[:, 0]] - own[:, pairs[:, 1]]).ravel()
            steepest = np.argpartition(-steps, min(_SUSPECTS, len(steps) - 1))[:_SUSPECTS]
            rows, chosen = np.divmod(steepest, len(pairs))
            values = own[rows[:, None], pairs[chosen]]
            _require_no_step(medium, field, half_facets[rows], points[pairs[chosen]], values, noise)

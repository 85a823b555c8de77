"""A load vector with which Taylor–Hood elements are pressure-robust: a gradient moves nothing.

The force f is replaced by the Nédélec field F of order 2 with the same line integrals between the
quadratic nodes, the "small edges" of Rapetti and Bossavit (2009). If f = ∇φ, then F is the gradient
of φ's quadratic interpolant. A linear pressure can bear all of that but ψ, the interpolant less the
linear one, so ∫ ψ div v is added. With the barycentric λ_z of the corners z, any F has
ψ(x) = Σ λ_z(x) ∫ F·dl from z to x, which is of order h². docs/mixed.md has more.
"""

from functools import cache
from itertools import combinations
from typing import NamedTuple

import numpy as np

from ..._kernels import Array
from ...mesh.cell_types import CellType
from ...spaces.element import lagrange
from ...spaces.quadrature.sampling import Rule, Samples, cell_rule, facet_rule_at, point_rule
from ...spaces.space import Space
from ...sparse.triplets import assemble_vector
from ..coefficients import Field
from ..formulas import Formula

# Kronrod's extension of Lobatto's rule on [0, 1], after Gander and Gautschi (2000), and its
# difference from that rule. Unlike Gauss's rules, they see a jump that is near an end.
_POINTS = (1 + np.array([-1, -((2 / 3) ** 0.5), -(0.2**0.5), 0, 0.2**0.5, (2 / 3) ** 0.5, 1])) / 2
_WEIGHTS = np.array([77, 432, 625, 672, 625, 432, 77]) / 2940
_ERRORS = _WEIGHTS - np.array([1, 0, 5, 0, 5, 0, 1]) / 12
# A piece is cut into so many until its error is this share of the cell's largest integrand.
_PARTS, _TOLERANCE = 4, 1e-12
# Data that are rough everywhere get at most so many pieces at a time for each line.
_MOST_PIECES = 4
# Nodes move by this share towards the centre, so that data may jump from cell to cell.
_INSET = 1e-9


class _Lines(NamedTuple):
    """The small edges of a reference cell, and the map from their integrals to F's coefficients."""

    starts: Array
    steps: Array
    fit: Array


def _nedelec(cell_type: CellType, points: Array) -> Array:
    """Shape (..., functions, d): Whitney's forms times each λ, which span the space."""
    hats, slopes = cell_type.shape_functions(points.reshape(-1, points.shape[-1]))
    first, second = cell_type.edges.T
    forms = hats[:, first, None] * slopes[:, second] - hats[:, second, None] * slopes[:, first]
    return (hats[:, :, None, None] * forms[:, None]).reshape(
        *points.shape[:-1], -1, points.shape[-1]
    )


def _along(cell_type: CellType, starts: Array, steps: Array) -> Array:
    """The integrals (..., functions) of those functions along straight lines."""
    values = _nedelec(cell_type, starts[..., None, :] + _POINTS[:, None] * steps[..., None, :])
    return np.einsum("q,...qfd,...d->...f", _WEIGHTS, values, steps)


@cache
def _lines(cell_type: CellType) -> _Lines:
    nodes = lagrange(cell_type, 2).nodes
    hats = cell_type.shape_functions(nodes)[0]
    pairs = np.array(list(combinations(range(len(nodes)), 2)))
    pairs = pairs[np.abs(np.diff(hats[pairs], axis=1)).sum(axis=(1, 2)) < 1.5]
    starts, ends = (nodes + _INSET * (cell_type.centre - nodes))[pairs.T]
    fit = np.linalg.pinv(_along(cell_type, starts, ends - starts), 1e-8)
    return _Lines(starts, ends - starts, fit)


def _pulled_back(force: Field, at: Samples) -> Array:
    """Jᵀf, of shape (n, q, d)."""
    values = force(at)[..., None, :] @ np.linalg.inv(at.jacobians()[0])
    return np.broadcast_to(values[:, :, 0], (len(at), len(at.rule.weights), values.shape[-1]))


def _circulations(force: Field, at: Samples, lines: _Lines) -> Array:
    """Shape (cells, lines). `at` has the rule's points on each line in turn."""
    count, dimension = lines.steps.shape
    values = _pulled_back(force, at).reshape(len(at), count, -1, dimension)
    values = np.einsum("nsqd,sd->nsq", values, lines.steps)
    limits, totals = _TOLERANCE * np.abs(values).max(axis=(1, 2)), np.zeros(len(at) * count)
    values, owners = values.reshape(len(totals), -1), np.arange(len(totals))
    offsets, width = np.zeros(len(totals)), 1.0
    while True:
        is_rough = width * np.abs(values @ _ERRORS) > limits[owners // count]
        is_rough &= _PARTS * is_rough.sum() <= _MOST_PIECES * len(totals)
        totals += np.bincount(owners, width * (values @ _WEIGHTS) * ~is_rough, len(totals))
        if not is_rough.any():
            return totals.reshape(-1, count)
        width /= _PARTS
        owners = owners[is_rough].repeat(_PARTS)
        offsets = (offsets[is_rough, None] + width * np.arange(_PARTS)).ravel()
        starts, steps = (part[owners % count, None] for part in lines[:2])
        local = starts + (offsets[:, None] + width * _POINTS)[..., None] * steps
        cells = at.cells[owners // count].repeat(len(_POINTS))
        points = point_rule(at.rule.topology, cells, local.reshape(-1, dimension))
        pulled = _pulled_back(force, points.at(np.arange(len(cells), dtype=np.int32)))
        values = (pulled.reshape(local.shape) * steps).sum(axis=2)


def robust_load(space: Space, force: Field) -> Array:
    """∫ F·v + ψ div v on d copies of a quadratic space: shape (nodes, d)."""
    topology, cell_type = space.topology, space.topology.cell_type
    lines, rule = _lines(cell_type), cell_rule(topology, 4 + 2 * (topology.curves is not None))
    points, corners = rule.points[0], cell_type.corners
    rises = _along(cell_type, corners, points[:, None] - corners)
    excess = np.einsum("qz,qzf->qf", cell_type.shape_functions(points)[0], rises)
    values, gradients = space.element.tabulate(points)
    table = np.einsum("qfd,qk->qfkd", _nedelec(cell_type, points), values)
    table += np.einsum("qf,qkd->qfkd", excess, gradients)
    table = np.einsum("q,qfkd,fs->qskd", rule.weights, table, lines.fit)
    on_lines = lines.starts[:, None] + _POINTS[:, None] * lines.steps[:, None]
    on_lines = on_lines.reshape(1, -1, topology.dimension)

    def integrate(at: Samples) -> Array:
        inverses, determinants = rule.at(at.cells).jacobians()
        own = table if determinants.shape[1] > 1 else table.sum(axis=0, keepdims=True)
        reference = np.tensordot(_circulations(force, at, lines), own, (1, 1))
        return (reference @ (inverses * np.abs(determinants)[..., None, None])).sum(axis=1)

    local = Rule(topology, on_lines, np.ones(on_lines.shape[1]), False).collect(integrate)
    parts = local.transpose(2, 0, 1)
    return np.column_stack([assemble_vector(space.cell_nodes, it, space.size) for it in parts])


def robust_traction(space: Space, traction: Field) -> Field:
    """With the quadratic interpolant of its normal part, which then matches that of φ."""
    trace, centre = space.element.trace, space.element.trace.cell_type.centre
    nodes = trace.nodes + _INSET * (centre - trace.nodes)
    at_nodes = facet_rule_at(space.topology, nodes, np.ones(len(nodes)))
    to_nodal = np.linalg.inv(trace.values(nodes)).T

    def normal_part(at: Samples) -> Array:
        return (traction(at) * at.unit_normals()).sum(axis=2)

    def interpolated(at: Samples) -> Array:
        basis = space.element.values(at.rule.points[0])[:, space.element.facet_nodes[0]]
        pushes = np.broadcast_to(normal_part(at_nodes.at(at.items)), (len(at), len(nodes)))
        change = pushes @ to_nodal @ basis.T - normal_part(at)
        return traction(at) + change[..., None] * at.unit_normals()

    return Formula(interpolated, traction) if traction.varies else traction

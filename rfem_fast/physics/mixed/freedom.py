"""Whether the conditions hold a body in its place, and whether a fluid can leave it."""

import numpy as np

from ..._errors import describe_point, warn
from ..._kernels import Array
from ...spaces.polynomials import sum_by
from ...spaces.quadrature.sampling import facet_rule
from ...spaces.vectors.space import VectorSpace, rigid_motions
from ...sparse.components import paired_components
from ..contact.interfaces import joined
from .body import BoundBody

# A motion is free if Dirichlet nodes have less than this share of its mean square.
_UNHELD = 1e-11
# The normals of a curved wall are off by about the root of this, which holds nothing.
_ASKEW = 1e-6
# Shares of the flow through a closed boundary. Data with jumps miss the first by their sampling.
_SLIGHT_IMBALANCE, _IMBALANCE = 1e-3, 2e-2


def freedom(space: VectorSpace, bonds: Array, *, on_ring: bool) -> str | None:
    """In words, how a body can move without straining, if one can."""
    topology, (cells, nodes, axes) = space.scalar.topology.original, space.fixed_by_cell
    body_of_cell = joined(paired_components(len(topology.cells), topology.partners), bonds)
    centres = np.einsum("nkd->nd", topology.points.take(topology.cells, axis=0))
    centres /= topology.cells.shape[1]
    counts = np.bincount(body_of_cell)
    middles = sum_by(body_of_cell, centres) / counts[:, None]
    squares = ((centres - middles[body_of_cell]) ** 2).sum(axis=1) + topology.diameters**2
    radii = np.sqrt(np.bincount(body_of_cell, squares) / counts)
    dimension = topology.dimension
    count = 1 if on_ring else dimension * (dimension + 1) // 2
    grams = np.zeros((len(counts), count, count))

    def motions_at(cells: Array, nodes: Array) -> tuple[Array, Array]:
        bodies = body_of_cell[cells]
        motions = rigid_motions((space.points[nodes] - middles[bodies]) / radii[bodies, None])
        return bodies, motions[..., 1:2] if on_ring else motions

    bodies, motions = motions_at(cells, nodes)
    rows = motions[np.arange(len(nodes)), axes]
    np.add.at(grams, bodies, rows[:, :, None] * rows[:, None])
    if (sliding := space.sliding) is not None:
        bodies, motions = motions_at(sliding.cells, sliding.nodes[sliding.owners])
        normals = sliding.normals[..., None]
        across = normals * normals.swapaxes(1, 2) - _ASKEW * np.eye(dimension)
        np.add.at(grams, bodies, motions.swapaxes(1, 2) @ across @ motions)
    sizes = np.linalg.eigvalsh(grams)
    if not (is_loose := sizes[:, 0] <= _UNHELD * np.abs(sizes[:, -1])).any():
        return None
    body = is_loose.argmax()
    what = "the body" if len(counts) == 1 else f"the body about {describe_point(middles[body])}"
    shifts, least = grams[body, :dimension, :dimension], _UNHELD * abs(sizes[body, -1])
    names = zip("y" if on_ring else "xyz", shifts.diagonal(), strict=False)
    how = "nothing stops it " + ("sliding" if np.linalg.eigvalsh(shifts)[0] <= least else "turning")
    if loose := [name for name, it in names if it <= least]:
        how = f"nothing holds it along {' and '.join(loose)}"
    return f"{what} is free to move as a rigid body: {how}"


def require_way_out(body: BoundBody, closed_body_of_cell: Array) -> None:
    """The labels count the closed bodies from 1, with 0 for the cells of all others."""
    topology, count = body.domain.topology, int(closed_body_of_cell.max()) + 1
    rule = facet_rule(topology, 8)
    flows = np.zeros((len(topology.boundary_half_facets), len(rule.weights)))
    speeds = np.zeros(len(flows))
    for axis, dirichlet in enumerate(part.dirichlet for part in body.components):
        is_outer = dirichlet.facets < len(flows)
        if is_outer.any():
            at, data = rule.at(dirichlet.half_facets[is_outer]), dirichlet.data(rule)[is_outer]
            if body.motion is not None:
                x = at.coordinates().transpose(1, 2, 0)
                data += np.add(*body.motion.parts(at.cells, x))[..., axis]
            flows[dirichlet.facets[is_outer]] += data * at.area_normals()[..., axis] * rule.weights
            speeds[dirichlet.facets[is_outer]] += (np.abs(data) * at.weights()).sum(axis=1)
    bodies = closed_body_of_cell[topology.boundary_half_facets // topology.sides]
    net = np.bincount(bodies, flows.sum(axis=1), count)
    gross = np.bincount(bodies, np.abs(flows).sum(axis=1) / 2 + 1e-6 * speeds, count)
    shares = np.abs(net[1:]) / np.maximum(gross[1:], 1e-300)
    if shares.max(initial=0) <= _SLIGHT_IMBALANCE:
        return
    excess = net[1 + shares.argmax()]
    message = (
        f"the velocity is given on all of a closed domain's boundary, but its net "
        f"{'outflow' if excess > 0 else 'inflow'} is {abs(excess):.3g}, not 0"
    )
    if shares.max() > _IMBALANCE:
        raise ValueError(f"{message}. Balance inflow and outflow, or open a side with a traction")
    warn(f"{message}. That is {shares.max():.1%} of the flow, and is spread over the domain")

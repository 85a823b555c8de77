"""Whether the conditions hold a body in its place, and whether a fluid can leave it."""

from collections.abc import Callable

import numpy as np

from ..._errors import describe_point, warn
from ..._kernels import Array
from ...spaces.quadrature.sampling import facet_rule
from ...spaces.vectors.space import VectorSpace, rigid_motions
from ..contact.interfaces import connected_bodies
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
    whole = connected_bodies(topology, bonds)
    body_of_cell, layout = whole.of_cell, space.scalar.layout
    centres = np.einsum("nkd->nd", topology.points.take(topology.cells, axis=0))
    centres /= topology.cells.shape[1]
    counts = whole.sums(np.ones(len(centres)))
    middles = whole.sums(centres) / counts[:, None]
    squares = ((centres - middles[body_of_cell]) ** 2).sum(axis=1) + topology.diameters**2
    radii = np.sqrt(whole.sums(squares) / counts)
    dimension = topology.dimension
    count = 1 if on_ring else dimension * (dimension + 1) // 2
    of_walls = np.zeros((len(counts), count, count))

    def motions_at(cells: Array, nodes: Array) -> tuple[Array, Array]:
        bodies = body_of_cell[cells]
        motions = rigid_motions((space.points[nodes] - middles[bodies]) / radii[bodies, None])
        return bodies, motions[..., 1:2] if on_ring else motions

    rows = motions_at(cells, nodes)[1][np.arange(len(nodes)), axes]
    if (sliding := space.sliding) is not None:
        bodies, motions = motions_at(sliding.cells, sliding.nodes[sliding.owners])
        normals = sliding.normals[..., None]
        across = normals * normals.swapaxes(1, 2) - _ASKEW * np.eye(dimension)
        across *= layout.owns(sliding.nodes)[sliding.owners, None, None]
        np.add.at(of_walls, bodies, motions.swapaxes(1, 2) @ across @ motions)
    grams = whole.sums(rows[:, :, None] * rows[:, None], cells) + whole.totals(of_walls)
    sizes, ranks = np.linalg.eigvalsh(grams), topology.sharing.ranks
    if not ranks.any((is_loose := sizes[:, 0] <= _UNHELD * np.abs(sizes[:, -1])).any()):
        return None
    body, is_alone = is_loose.argmax(), whole.count_in_all() == 1
    what = "the body" if is_alone else f"the body about {describe_point(middles[body])}"
    shifts, least = grams[body, :dimension, :dimension], _UNHELD * abs(sizes[body, -1])
    names = zip("y" if on_ring else "xyz", shifts.diagonal(), strict=False)
    how = "nothing stops it " + ("sliding" if np.linalg.eigvalsh(shifts)[0] <= least else "turning")
    if loose := [name for name, it in names if it <= least]:
        how = f"nothing holds it along {' and '.join(loose)}"
    words = f"{what} is free to move as a rigid body: {how}" * bool(is_loose.any())
    return next(filter(None, ranks.gathered(words)))


def require_way_out(body: BoundBody, labels: Array, summed: Callable[[Array], Array]) -> None:
    """The cells' `labels` count the closed bodies from 1, with 0 for all others.

    `summed` adds up an amount for each closed body over the ranks.
    """
    topology, count = body.domain.topology, int(labels.max()) + 1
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
    cells = topology.boundary_half_facets // topology.sides
    bodies = labels[cells] * topology.sharing.owns(cells)
    net = summed(np.bincount(bodies, flows.sum(axis=1), count)[1:])
    gross = summed(np.bincount(bodies, np.abs(flows).sum(axis=1) / 2 + 1e-6 * speeds, count)[1:])
    shares = np.abs(net) / np.maximum(gross, 1e-300)
    if shares.max(initial=0) <= _SLIGHT_IMBALANCE:
        return
    excess = net[shares.argmax()]
    message = (
        f"the velocity is given on all of a closed domain's boundary, but its net "
        f"{'outflow' if excess > 0 else 'inflow'} is {abs(excess):.3g}, not 0"
    )
    if shares.max() > _IMBALANCE:
        raise ValueError(f"{message}. Balance inflow and outflow, or open a side with a traction")
    warn(f"{message}. That is {shares.max():.1%} of the flow, and is spread over the domain")

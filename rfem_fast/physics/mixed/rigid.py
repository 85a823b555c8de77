"""The rigid motion in a body's Dirichlet data. It strains nothing, but would cost digits."""

from functools import partial

import numpy as np

from ..._kernels import Array
from ...mesh.pieces.bodies import Bodies
from ...spaces.space import Space
from ...spaces.vectors.space import VectorSpace, rigid_motions
from ...sparse.components import cell_components
from ..contact.interfaces import joined

# Walls allow a motion if they feel less than this share of the square of another.
_UNFELT = 1e-14


class RigidMotion:
    """For each connected body, the least-squares fit to the data, weighted by `stiffnesses`.

    It is among the motions that the walls allow, and on a ring along the axis.
    """

    def __init__(
        self, space: VectorSpace, stiffnesses: Array, bonds: Array, *, on_ring: bool
    ) -> None:
        topology, (cells, nodes, axes) = space.scalar.topology, space.fixed_by_cell
        whole = Bodies(topology, joined(cell_components(topology.cells), bonds))
        self._body_of_cell, sums = whole.of_cell, partial(whole.sums, cells=cells)
        bodies, x = whole.of_cell[cells], space.points[nodes]
        weights = stiffnesses[cells] / topology.sharing.ranks.greatest(stiffnesses)
        weights /= sums(weights)[bodies]
        self._centres = sums(weights[:, None] * x)
        squares = ((x - self._centres[bodies]) ** 2).sum(axis=1) + topology.diameters[cells] ** 2
        radii = np.sqrt(sums(weights * squares))
        radii[radii == 0] = 1  # Walls alone hold such a body.
        motions = rigid_motions((x - self._centres[bodies]) / radii[bodies, None])
        allowed = self._allowed(space, whole, radii, on_ring)
        rows = (motions[np.arange(len(x)), axes, None] @ allowed[bodies])[:, 0]
        grams = sums(weights[:, None, None] * rows[:, :, None] * rows[:, None])
        inverses, data = np.linalg.pinv(grams, 1e-10, hermitian=True), space.data()[nodes, axes]
        amounts = np.zeros((whole.count, rows.shape[1]))
        for _ in range(2):  # The second round removes the rounding of a large shift.
            left = weights * (data - (rows * amounts[bodies]).sum(axis=1))
            amounts += np.einsum("bij,bj->bi", inverses, sums(left[:, None] * rows))
        self._shifts, angles = np.split(amounts, [topology.dimension], axis=1)
        turns = rigid_motions(np.eye(topology.dimension))[..., topology.dimension :]
        # The transposed gradient of each body's motion, which is skew.
        self._spins = np.einsum("jik,bk->bji", turns, angles / radii[:, None])

    def _allowed(self, space: VectorSpace, whole: Bodies, radii: Array, on_ring: bool) -> Array:
        """For each body, the projector onto those motions."""
        dimension = len(space.components)
        is_barred = on_ring & (np.arange(dimension * (dimension + 1) // 2) != 1)
        grams = np.tile(np.diag(1.0 * is_barred), (len(radii), 1, 1))
        layout = space.scalar.layout
        if (sliding := space.sliding) is not None:
            bodies = self._body_of_cell[sliding.cells]
            x = space.points[sliding.nodes[sliding.owners]] - self._centres[bodies]
            rows = sliding.normals[:, None] @ rigid_motions(x / radii[bodies, None])
            rows *= sliding.is_free[sliding.owners].any(axis=1)[:, None, None]
            rows *= layout.owns(sliding.nodes)[sliding.owners, None, None]
            np.add.at(grams, bodies, rows.swapaxes(1, 2) * rows)
        sizes, axes = np.linalg.eigh(whole.totals(grams))
        return axes * (sizes <= _UNFELT * sizes[:, -1:])[:, None] @ axes.swapaxes(1, 2)

    def parts(self, cells: Array, x: Array) -> tuple[Array, Array]:
        """The shift (n, 1, d) and the turn (n, q, d), at points (n, q, d) in n cells."""
        shifts, centres, spins = (
            table.take(self._body_of_cell[cells], axis=0)
            for table in (self._shifts, self._centres, self._spins)
        )
        return shifts[:, None], np.einsum("nqj,nji->nqi", x - centres[:, None], spins)

    def in_space(self, space: Space, points: Array | None = None) -> Array:
        """Shape (nodes, d). `points` are those of the nodes, if they are at hand."""
        points = space.coordinates() if points is None else points
        return np.add(*self.parts(space.node_cells(), points[:, None]))[:, 0]

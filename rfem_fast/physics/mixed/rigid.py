"""The rigid motion in a body's Dirichlet data. It strains nothing, but would cost digits."""

import numpy as np

from ..._kernels import Array
from ...spaces.polynomials import sum_by
from ...spaces.space import Space
from ...spaces.vectors.space import VectorSpace, rigid_motions
from ...sparse.components import cell_components


class RigidMotion:
    """For each connected body, the least-squares fit to the data, weighted by `stiffnesses`."""

    def __init__(self, space: VectorSpace, stiffnesses: Array) -> None:
        scalar, topology = space.scalar, space.scalar.topology
        self._body_of_cell = cell_components(topology.cells)
        count = self._body_of_cell.max() + 1
        cells, places = np.nonzero(~np.take(space.is_free.all(axis=1), scalar.cell_nodes))
        constrained, axes = np.nonzero(~space.is_free[nodes := scalar.cell_nodes[cells, places]])
        cells, nodes, bodies = (
            cells[constrained],
            nodes[constrained],
            self._body_of_cell[cells[constrained]],
        )
        x, weights = scalar.coordinates()[nodes], stiffnesses[cells] / stiffnesses.max()
        weights /= np.bincount(bodies, weights)[bodies]
        self._centres = sum_by(bodies, weights[:, None] * x)
        squares = ((x - self._centres[bodies]) ** 2).sum(axis=1) + topology.diameters[cells] ** 2
        radii = np.sqrt(np.bincount(bodies, weights * squares))
        motions = rigid_motions((x - self._centres[bodies]) / radii[bodies, None])
        rows = motions[np.arange(len(x)), axes]
        grams = np.zeros((count, rows.shape[1], rows.shape[1]))
        np.add.at(grams, bodies, weights[:, None, None] * rows[:, :, None] * rows[:, None])
        inverses, data = np.linalg.pinv(grams, 1e-10, hermitian=True), space.data()[nodes, axes]
        amounts = np.zeros((count, rows.shape[1]))
        for _ in range(2):  # The second round removes the rounding of a large shift.
            left = weights * (data - (rows * amounts[bodies]).sum(axis=1))
            amounts += np.einsum("bij,bj->bi", inverses, sum_by(bodies, left[:, None] * rows))
        self._shifts, angles = np.split(amounts, [topology.dimension], axis=1)
        turns = rigid_motions(np.eye(topology.dimension))[..., topology.dimension :]
        # The transposed gradient of each body's motion, which is skew.
        self._spins = np.einsum("jik,bk->bji", turns, angles / radii[:, None])

    def parts(self, cells: Array, x: Array) -> tuple[Array, Array]:
        """The shift (n, 1, d) and the turn (n, q, d), at points (n, q, d) in n cells."""
        shifts, centres, spins = (
            table.take(self._body_of_cell[cells], axis=0)
            for table in (self._shifts, self._centres, self._spins)
        )
        return shifts[:, None], np.einsum("nqj,nji->nqi", x - centres[:, None], spins)

    def in_space(self, space: Space) -> Array:
        """Shape (nodes, d)."""
        shift, turn = self.parts(space.node_cells(), space.coordinates()[:, None])
        return (shift + turn)[:, 0]

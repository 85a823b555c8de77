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
        cells, places, axes = np.nonzero(~space.is_free[scalar.cell_nodes])
        nodes, bodies = scalar.cell_nodes[cells, places], self._body_of_cell[cells]
        x, weights = scalar.coordinates()[nodes], stiffnesses[cells] / stiffnesses.max()
        weights /= np.bincount(bodies, weights)[bodies]
        self._centres = sum_by(bodies, weights[:, None] * x)
        squares = ((x - self._centres[bodies]) ** 2).sum(axis=1) + topology.diameters[cells] ** 2
        self._radii = np.sqrt(np.bincount(bodies, weights * squares))
        rows = self._motions(bodies, x)[np.arange(len(x)), axes]
        grams = np.zeros((count, rows.shape[1], rows.shape[1]))
        np.add.at(grams, bodies, weights[:, None, None] * rows[:, :, None] * rows[:, None])
        inverses, data = np.linalg.pinv(grams, 1e-10, hermitian=True), space.data[nodes, axes]
        self._amounts = np.zeros((count, rows.shape[1]))
        for _ in range(2):  # The second round removes the rounding of a large shift.
            left = weights * (data - (rows * self._amounts[bodies]).sum(axis=1))
            self._amounts += np.einsum("bij,bj->bi", inverses, sum_by(bodies, left[:, None] * rows))

    def _motions(self, bodies: Array, x: Array) -> Array:
        return rigid_motions((x - self._centres[bodies]) / self._radii[bodies, None])

    def parts(self, cells: Array, x: Array) -> tuple[Array, Array]:
        """The shift (n, 1, d) and the turn (n, q, d), at points (n, q, d) in n cells."""
        bodies, dimension = self._body_of_cell[cells], x.shape[2]
        amounts, own = self._amounts[bodies], bodies.repeat(x.shape[1])
        turns = self._motions(own, x.reshape(-1, dimension)).reshape(*x.shape, -1)[..., dimension:]
        return amounts[:, None, :dimension], np.einsum(
            "nqdk,nk->nqd", turns, amounts[:, dimension:]
        )

    def in_space(self, space: Space) -> Array:
        """Shape (nodes, d)."""
        shift, turn = self.parts(space.node_cells(), space.coordinates()[:, None])
        return (shift + turn)[:, 0]

"""Fronts that lie across the flow.

Upwinding alone allows fronts that are sheared along the streamlines. The diffusion between their
sides is then far from the diagonal, and an incomplete factorisation drops much of its fill.
"""

import numpy as np

from ...._kernels import Array, kernel
from ....forms.coefficients import Coefficient
from ....mesh.ordering import take_rows
from ....solvers.convection.flow_order import front_numbers
from ....spaces.polynomials import PolynomialSpace, Unknowns, fine_space
from ....spaces.quadrature.sampling import centre_rule
from ....sparse.triplets import assemble_matrix

# A step between two corners leads downstream if its cosine with the flow is more than this.
_LEAST_COSINE = 0.05


@kernel
def _cosines(points: Array, corners: Array, velocities: Array) -> Array:
    count, width = corners.shape
    result = np.zeros((count, width, width))
    for cell in range(count):
        source = min(cell, len(velocities) - 1)
        for first in range(width):
            for second in range(first):
                along = length = speed = 0.0
                for axis in range(points.shape[1]):
                    step = points[corners[cell, second], axis] - points[corners[cell, first], axis]
                    along += step * velocities[source, 0, axis]
                    length += step**2
                    speed += velocities[source, 0, axis] ** 2
                if along**2 > _LEAST_COSINE**2 * length * speed:
                    cosine = along / np.sqrt(length * speed)
                    result[cell, first, second], result[cell, second, first] = cosine, -cosine
    return result


def front_ranks(unknowns: Unknowns, velocity: Coefficient) -> Array:
    """For each cell, three times the mean number of the fronts through its corners."""
    topology = fine_space(unknowns).topology
    rule = centre_rule(topology)

    def local_matrices(cells: Array) -> Array:
        corners = topology.cells.take(cells, axis=0)
        return _cosines(topology.points, corners, velocity(rule.at(cells)))

    shape = (len(topology.points),) * 2
    numbers = front_numbers(assemble_matrix(topology.cells, topology.cells, local_matrices, shape))
    ranks = 3 * np.einsum("nk->n", take_rows(numbers, topology.cells)) / topology.cells.shape[1]
    if isinstance(unknowns, PolynomialSpace):
        ranks = np.bincount(unknowns.owners, ranks) / np.bincount(unknowns.owners)
    return ranks.astype(np.int32)

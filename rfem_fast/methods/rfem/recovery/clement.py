"""The recovery of Clément (1975): at each node, the L² fit of degree s on the cells around it."""

import itertools

import numpy as np

from ...._kernels import Array, kernel
from ....mesh.matching import group_by
from ....mesh.topology import CHUNK_POINTS
from ....physics.component import Component
from ....spaces.constraints import Constraints
from ....spaces.quadrature.sampling import cell_rule
from ....spaces.space import Space
from ....spaces.transfer import weight_totals
from ....sparse.blocks import invert_blocks
from ....sparse.csr import Csr, stack_bands
from ....sparse.matrix import Matrix
from .average import Recovery, volume_weights


@kernel
def _monomials(offsets: Array, powers: Array) -> Array:
    """Shape (n, q, monomials), for offsets (n, q, d)."""
    result = np.ones((offsets.shape[0], offsets.shape[1], len(powers)))
    for item in range(offsets.shape[0]):
        for point in range(offsets.shape[1]):
            for monomial in range(len(powers)):
                for axis in range(offsets.shape[2]):
                    for _ in range(powers[monomial, axis]):
                        result[item, point, monomial] *= offsets[item, point, axis]
    return result


@kernel
def _patch_grams(values: Array, weights: Array, starts: Array) -> Array:
    size = values.shape[2]
    grams = np.zeros((len(starts) - 1, size, size))
    for patch in range(len(grams)):
        for item in range(starts[patch], starts[patch + 1]):
            for point in range(values.shape[1]):
                for row in range(size):
                    factor = weights[item, point] * values[item, point, row]
                    for column in range(size):
                        grams[patch, row, column] += factor * values[item, point, column]
    return grams


def clement(
    broken: Space, target: Constraints, component: Component, cell_weights: Array | None
) -> Recovery:
    space, count = target.space, len(target.free)
    topology, degree = space.topology, space.element.degree
    exponents = itertools.product(range(degree + 1), repeat=topology.dimension)
    powers = np.array([power for power in exponents if sum(power) <= degree])
    rule = cell_rule(topology, 2 * degree)
    basis = broken.element.tabulate(rule.points[0])[0]
    if any(seam.is_turned for seam in topology.seams):
        raise ValueError(
            "Clément's recovery cannot fit a polynomial across periodic sides that are turned "
            'against each other: use recovery="average"'
        )
    nodes = space.coordinates()
    starts, half_facets = group_by(target.cell_rows.ravel() + 1, count + 1)

    size = max(CHUNK_POINTS * count // (len(half_facets) * len(rule.weights)), 1)

    def band(index: int) -> Csr:
        rows = np.arange(index * size, min((index + 1) * size, count))
        span = starts[rows[0] + 1 : rows[-1] + 3]
        members, patches = half_facets[span[0] : span[-1]], span - span[0]
        cells = members // len(space.element)
        patch_of_cell = np.arange(len(rows)).repeat(np.diff(patches))
        samples = rule.at(cells)
        weights = samples.weights() * (1 if cell_weights is None else cell_weights[cells, None])
        # Each cell has its own copy of a periodic node.
        centres = nodes[space.cell_nodes.ravel()[members], None]
        offsets = samples.coordinates().transpose(1, 2, 0) - centres
        # Coordinates in which the patch is round keep the fit well conditioned on thin cells.
        spread = _patch_grams(np.ascontiguousarray(offsets), weights, patches)
        spread /= np.add.reduceat(weights.sum(axis=1), patches[:-1])[:, None, None]
        rounding = np.linalg.inv(np.linalg.cholesky(spread))[patch_of_cell]
        values = _monomials(np.ascontiguousarray(offsets @ rounding.swapaxes(1, 2)), powers)
        at_node = invert_blocks(_patch_grams(values, weights, patches))[patch_of_cell, 0]
        kernels = np.einsum("nqm,nm->nq", values, at_node) * weights
        entries = np.einsum("nq,qk->nk", kernels, basis)
        return patches * basis.shape[1], broken.cell_nodes[cells].ravel(), entries.ravel()

    matrix = Matrix(stack_bands(band, -(-count // size), (count, broken.size)))
    if degree > 1 or broken.element.degree > 0:
        return Recovery(matrix)
    # On a symmetric patch, a linear fit takes the mean's value at the centre.
    masses = volume_weights(component, cell_weights)
    return Recovery(matrix, False, masses, weight_totals(target, masses[:, None]), is_mean=False)

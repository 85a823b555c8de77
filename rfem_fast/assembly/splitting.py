"""The cell-wise pieces of the recovered preconditioner. docs/solver.md explains each."""

import numpy as np
from scipy.sparse import csr_array

from .._kernels import Array, kernel, run_ranges
from ..mesh.ordering import inverse_permutation
from ..solvers.lift import JACOBI_RATIO, Mirror
from ..solvers.products import add_diagonal, block_diagonal, diagonal_blocks, invert_blocks
from ..solvers.recovered import Splitting
from ..spaces.element import transition_matrix
from ..spaces.space import ConformingSpace, Space
from .conforming import ConformingForms
from .mirror import mirror_graph
from .recovery import valences
from .triplets import assemble_matrix, assemble_vector

# On its near-null vectors, G is about this many times smaller than the mirror graph's Laplacian.
_MIRROR_SCALE = 8.0
# A cell lies on an interface if σ on its facets is, on average, this many times the least one.
_UNEVEN = 3.0
_HIGH_CONTRAST = 100.0


@kernel
def _weighted_fit(weights: Array, transition: Array) -> tuple[Array, Array]:
    """TᵀΛT and TᵀΛ of each cell."""
    nodes, size = transition.shape
    normal, moments = np.zeros((len(weights), size, size)), np.empty((len(weights), size, nodes))
    for cell in range(len(weights)):
        for row in range(size):
            for node in range(nodes):
                moment = transition[node, row] * weights[cell, node]
                moments[cell, row, node] = moment
                for column in range(size):
                    normal[cell, row, column] += moment * transition[node, column]
    return normal, moments


@kernel
def _multiply_blocks(left: Array, right: Array) -> Array:
    result = np.zeros((len(left), left.shape[1], right.shape[2]))
    for block in range(len(left)):
        for row in range(left.shape[1]):
            for middle in range(left.shape[2]):
                for column in range(right.shape[2]):
                    result[block, row, column] += (
                        left[block, row, middle] * right[block, middle, column]
                    )
    return result


def _projection(
    broken: Space, forms: ConformingForms, transition: Array, weights: Array
) -> tuple[csr_array, Array]:
    """P, and the fit of the Dirichlet values.

    Weights of the size of K's diagonal make a cell beside a good conductor follow its value.
    """
    cell_nodes = forms.space.cell_nodes

    def fits(cells: Array) -> Array:
        normal, moments = _weighted_fit(weights.take(cell_nodes.take(cells, axis=0)), transition)
        return _multiply_blocks(invert_blocks(normal), moments)

    shape = (broken.size, len(forms.free))
    boundary_fit = np.zeros(broken.cell_nodes.shape)
    if forms.fixed_values.any():
        data = forms.all_values(np.zeros(len(forms.free)))
        cells = np.flatnonzero((data != 0)[cell_nodes].any(axis=1))
        boundary_fit[cells] = np.einsum("nka,na->nk", fits(cells), data[cell_nodes[cells]])
    return assemble_matrix(broken.cell_nodes, forms.cell_rows, fits, shape), boundary_fit.ravel()


@kernel
def _unevenness(start: int, stop: int, partners: Array, strengths: Array, result: Array) -> None:
    sides = np.int32(len(partners) // len(strengths))
    for cell in range(start, stop):
        total, least = 0.0, np.inf
        for slot in range(cell * sides, (cell + 1) * sides):
            other = cell if partners[slot] < 0 else partners[slot] // sides
            total += strengths[cell] + strengths[other]
            least = min(least, strengths[cell] + strengths[other])
        result[cell] = total / (sides * least)


def _interface_basis(broken: Space, strengths: Array) -> csr_array | None:
    """The continuous hat functions of degree r at nodes between very different materials.

    Where a good conductor juts out in three dimensions, some of them cost almost no energy.
    """
    degree = broken.element.degree
    if degree == 0 or broken.topology.dimension == 2:
        return None
    if strengths.max() < _HIGH_CONTRAST * strengths.min():
        return None
    space = ConformingSpace(broken.topology, degree)
    nodes, repeated = space.cell_nodes.ravel(), np.repeat(strengths, len(broken.element))
    highest, lowest = np.zeros(space.size), np.full(space.size, np.inf)
    np.maximum.at(highest, nodes, repeated)
    np.minimum.at(lowest, nodes, repeated)
    chosen = np.flatnonzero(highest >= _HIGH_CONTRAST * lowest)
    if len(chosen) == 0:
        return None
    columns = inverse_permutation(chosen, space.size)[space.cell_nodes]
    identity = np.eye(len(broken.element))
    return assemble_matrix(
        broken.cell_nodes, columns, lambda _: identity, (broken.size, len(chosen))
    )


def _tight_bounds(inverses: Array, transition: Array) -> Array:
    """Diagonals that bound T D⁻¹ Tᵀ and follow its entries from node to node."""
    local = transition @ inverses @ transition.T
    diagonals = np.einsum("naa->na", local)
    scale = 1 / np.sqrt(diagonals)
    return diagonals * np.linalg.eigvalsh(local * scale[:, :, None] * scale[:, None, :])[:, -1:]


def _mirror(forms: ConformingForms, cell_weights: Array, bound: Array) -> Mirror:
    topology = forms.space.topology
    held = np.unique(forms.problem.dirichlet_slots // topology.sides)
    anchors = assemble_vector(forms.cell_rows[held], cell_weights[held, None], len(forms.free))
    laplacian = add_diagonal(mirror_graph(forms, cell_weights), anchors)
    laplacian.data /= _MIRROR_SCALE
    return Mirror(valences(forms), bound, laplacian)


def splitting(
    broken: Space, forms: ConformingForms, stabilisation: csr_array, strengths: Array
) -> Splitting:
    topology = broken.topology
    transition = transition_matrix(broken.element, forms.space.element)
    gram = transition.T @ transition
    blocks = diagonal_blocks(stabilisation, len(gram))
    sizes = np.einsum("nii->n", blocks) / np.trace(gram)
    weights = forms.diagonal()
    # A lone cell with no Dirichlet facet has no jumps.
    lone = np.flatnonzero(sizes <= 0)
    sizes[lone] = 1e-8 * weights[forms.space.cell_nodes[lone, 0]]

    # D = ε TᵀT, except beside a much better conductor, where S is large on one facet only.
    ratios = np.empty(len(blocks))
    run_ranges(_unevenness, len(blocks), topology.partners, strengths, ratios, work=8 * len(blocks))
    uneven = np.flatnonzero(ratios > _UNEVEN) if len(gram) > 1 else lone[:0]
    sizes[uneven] /= ratios[uneven]
    inverses = np.linalg.inv(gram) / sizes[:, None, None]
    excess = (1 - 1 / ratios[uneven, None, None]) * blocks[uneven]
    inverses[uneven] = invert_blocks(excess + sizes[uneven, None, None] * gram)

    even_weights = 1 / sizes
    even_weights[uneven] = 0
    bound = assemble_vector(forms.cell_rows, even_weights[:, None], len(forms.free))
    tight = _tight_bounds(inverses[uneven], transition)
    bound += assemble_vector(forms.cell_rows[uneven], tight, len(forms.free))
    free_weights = weights[forms.free]
    needs_mirror = (bound * free_weights > JACOBI_RATIO * valences(forms) ** 2).any()
    has_mirror = broken.element.degree == forms.space.element.degree - 1

    smoothing = None
    if topology.dimension == 3:  # S has a wider spectrum on the kernel of E here.
        blocks += (0.05 if len(gram) == 1 else 0.3) * sizes[:, None, None] * gram
        smoothing = block_diagonal(invert_blocks(blocks))
    return Splitting(
        block_diagonal(inverses),
        smoothing,
        *_projection(broken, forms, transition, weights),
        free_weights,
        _mirror(forms, 1 / sizes, bound) if needs_mirror and has_mirror else None,
        _interface_basis(broken, strengths),
    )

"""The cell-wise pieces of the recovered preconditioner. docs/solver.md explains each."""

from typing import Protocol

import numpy as np
from scipy.sparse import csr_array

from .._kernels import Array, kernel, run_ranges
from ..mesh.ordering import inverse_permutation
from ..solvers.algebra import Matrix
from ..solvers.lift import JACOBI_RATIO, Mirror
from ..solvers.products import add_diagonal, block_diagonal, invert_blocks
from ..solvers.recovered import Splitting
from ..spaces.element import transition_matrix
from ..spaces.polynomials import PolynomialSpace, Unknowns
from ..spaces.space import ConformingSpace, Space
from .conforming import ConformingForms
from .mirror import mirror_graph
from .projection import CellFit
from .recovery.average import Recovery
from .triplets import assemble_matrix, assemble_vector

# On its near-null vectors, G is about this many times smaller than the mirror graph's Laplacian.
_MIRROR_SCALE = 8.0
# A cell lies on an interface if σ on its facets is, on average, this many times the least one.
_UNEVEN = 3.0
_HIGH_CONTRAST = 100.0


class Stabilisation(Protocol):
    """S, with the load that Dirichlet data put on it."""

    couples_cells: bool
    load: Array

    @property
    def operator(self) -> Matrix: ...

    def blocks(self, size: int) -> Array: ...

    def dirichlet_fluxes(self, values: Array) -> Array: ...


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
    if degree == 0 or strengths.max() < _HIGH_CONTRAST * strengths.min():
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


def _mirror(forms: ConformingForms, counts: Array, cell_weights: Array, bound: Array) -> Mirror:
    topology = forms.space.topology
    held = np.unique(forms.problem.dirichlet_slots // topology.sides)
    anchors = assemble_vector(forms.cell_rows[held], cell_weights[held, None], len(forms.free))
    laplacian = add_diagonal(mirror_graph(forms, cell_weights), anchors)
    laplacian.data /= _MIRROR_SCALE
    return Mirror(counts, bound, laplacian)


def _sizes(blocks: Array, gram: Array, forms: ConformingForms) -> Array:
    """ε, for which ε · gram has the trace of each block."""
    sizes = np.einsum("nii->n", blocks) / np.einsum("...ii->...", gram)
    if not sizes.all():  # A lone cell with no Dirichlet facet has no jumps.
        sizes[sizes == 0] = 1e-8 * forms.stiffness.diagonal().min()
    return sizes


def _mapped_blocks(
    broken: Space,
    forms: ConformingForms,
    recovery: Recovery,
    blocks: Array,
    strengths: Array | None,
    weights: Array,
) -> tuple[Array, Array, Mirror | None]:
    """D⁻¹ for a mapped basis, the multiples of TᵀT that are in D, and the mirror graph.

    D = ε TᵀT, except beside a much better conductor, where S is large on one facet only.
    """
    topology = broken.topology
    transition = transition_matrix(broken.element, forms.space.element)
    gram = transition.T @ transition
    sizes, ratios = _sizes(blocks, gram, forms), np.ones(len(blocks))
    if strengths is not None and len(gram) > 1:
        run_ranges(
            _unevenness, len(blocks), topology.partners, strengths, ratios, work=8 * len(blocks)
        )
    uneven = np.flatnonzero(ratios > _UNEVEN)
    sizes[uneven] /= ratios[uneven]
    inverses = np.linalg.inv(gram) / sizes[:, None, None]
    excess = (1 - 1 / ratios[uneven, None, None]) * blocks[uneven]
    inverses[uneven] = invert_blocks(excess + sizes[uneven, None, None] * gram)

    mirror = None
    raises_degree = broken.element.degree == forms.space.element.degree - 1
    if recovery.cell_weights is not None and raises_degree and topology.cell_type.is_simplex:
        count, rows = len(forms.free), forms.cell_rows
        squares = np.broadcast_to(recovery.cell_weights[:, 0] ** 2, len(sizes))
        counts, even = assemble_vector(rows, recovery.cell_weights, count), squares / sizes
        even[uneven] = 0
        tight = squares[uneven, None] * _tight_bounds(inverses[uneven], transition)
        bound = assemble_vector(rows, even[:, None], count) + assemble_vector(
            rows[uneven], tight, count
        )
        if (bound * weights > JACOBI_RATIO * counts**2).any():
            mirror = _mirror(forms, counts, squares / sizes, bound)
    return inverses, sizes[:, None, None] * gram, mirror


def splitting(
    unknowns: Unknowns,
    forms: ConformingForms,
    recovery: Recovery,
    blocks: Array,
    weights: Array,
    strengths: Array | None,
) -> Splitting:
    """`blocks` are those of S, and `weights` is Λ. `strengths` is 𝒜 if S penalises jumps."""
    free_weights = weights[forms.free]
    mirror = smoothing = interface = None
    if isinstance(unknowns, PolynomialSpace):
        gram = CellFit(unknowns, forms, np.ones(len(weights))).normal_matrices(unknowns.owners)
        inverses = invert_blocks(blocks + 0.1 * _sizes(blocks, gram, forms)[:, None, None] * gram)
    else:
        inverses, scaled_gram, mirror = _mapped_blocks(
            unknowns, forms, recovery, blocks, strengths, free_weights
        )
        if strengths is not None and unknowns.topology.dimension == 3:
            # S has a wider spectrum on the kernel of E here.
            blocks += (0.05 if blocks.shape[1] == 1 else 0.3) * scaled_gram
            smoothing = block_diagonal(invert_blocks(blocks))
            interface = _interface_basis(unknowns, strengths)
    # Weights of the size of K's diagonal make a cell beside a good conductor follow its value.
    projection, boundary_fit = CellFit(unknowns, forms, weights).projection()
    return Splitting(
        block_diagonal(inverses),
        smoothing,
        projection,
        boundary_fit,
        free_weights,
        mirror,
        interface,
    )

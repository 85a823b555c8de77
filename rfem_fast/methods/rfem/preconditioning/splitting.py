"""The cell-wise pieces of the recovered preconditioner. docs/solver.md explains each."""

from functools import partial

import numpy as np

from ...._kernels import Array, kernel, run_ranges
from ....forms.integrand import contract
from ....solvers.recovered.gram import Gram, plain_gram
from ....solvers.recovered.operator import Splitting
from ....spaces.element import transition_matrix
from ....spaces.polynomials import PolynomialSpace
from ....spaces.space import Space
from ....sparse.blocks import invert_blocks
from ....sparse.cellwise import SumOfSquares
from ....sparse.maps import Blocks
from ....sparse.matrix import Matrix
from ....sparse.triplets import assemble_matrix, assemble_vector
from ..equations import RecoveredEquations
from .cell_fit import CellFit
from .interfaces import interface_basis
from .mirror_graph import is_irregular, mirror_graph

# A cell lies on an interface if σ on its facets is, on average, this many times the least one.
_UNEVEN = 3.0
# D is at least this share of K. On the tiny cells of an adapted mesh the paper's σ is far less,
# and D⁻¹ would blow rounding errors up.
_FAINTEST = 1e-13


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


def _tight_bounds(inverses: Array, transition: Array) -> Array:
    """Diagonals that bound T D⁻¹ Tᵀ and follow its entries from node to node."""
    local = transition @ inverses @ transition.T
    diagonals = np.einsum("naa->na", local)
    scale = 1 / np.sqrt(diagonals)
    return diagonals * np.linalg.eigvalsh(local * scale[:, :, None] * scale[:, None, :])[:, -1:]


def _sizes(blocks: Array, gram: Array, stiffness: Matrix) -> Array:
    """ε, for which ε · gram has the trace of each block."""
    sizes = np.einsum("nii->n", blocks) / np.einsum("...ii->...", gram)
    if not sizes.all():  # A lone cell with no Dirichlet facet has no jumps.
        sizes[sizes == 0] = 1e-8 * stiffness.diagonal.min()
    return sizes


class _MappedBlocks:
    """D = ε TᵀT for a mapped basis, except beside a much better conductor.

    There S is large on one facet only, and D follows it.
    """

    def __init__(
        self,
        broken: Space,
        equations: RecoveredEquations,
        blocks: Array,
        weights: Array,
        strengths: Array | None,
    ) -> None:
        self._target = target = equations.constraints
        self._held_cells = equations.problem.dirichlet.cells
        self._transition = transition_matrix(broken.element, target.space.element)
        self.gram = gram = self._transition.T @ self._transition
        self.sizes, ratios = _sizes(blocks, gram, equations.stiffness), np.ones(len(blocks))
        if self.sizes.min() < _FAINTEST * weights.max():
            least = _FAINTEST * weights[target.space.cell_nodes].min(axis=1)
            np.maximum(self.sizes, least, out=self.sizes)
        if strengths is not None and len(gram) > 1:
            partners = broken.topology.partners
            run_ranges(_unevenness, len(blocks), partners, strengths, ratios, work=8 * len(blocks))
        self._uneven = uneven = np.flatnonzero(ratios > _UNEVEN)
        self.sizes[uneven] /= ratios[uneven]
        self.inverses = np.linalg.inv(gram) / self.sizes[:, None, None]
        excess = (1 - 1 / ratios[uneven, None, None]) * blocks[uneven]
        self.inverses[uneven] = invert_blocks(excess + self.sizes[uneven, None, None] * gram)

    def mean_gram(self, cell_weights: Array, totals: Array) -> Gram:
        """G and its mirror graph, for a mean that raises the degree by one on simplices."""
        target, transition, uneven = self._target, self._transition, self._uneven
        count, rows = len(target.free), target.cell_rows
        squares = np.broadcast_to(cell_weights**2, len(rows))
        even = squares / self.sizes
        weights = even.copy() if len(uneven) else even
        even[uneven] = 0
        tight = squares[uneven, None] * _tight_bounds(self.inverses[uneven], transition)
        bound = assemble_vector(rows, even[:, None], count) + assemble_vector(
            rows[uneven], tight, count
        )
        table = np.einsum("ai,bj->ijab", transition, transition).reshape(1, len(self.gram) ** 2, -1)

        def local_matrices(cells: Array) -> Array:
            factors = (
                self.inverses.take(cells, axis=0).reshape(len(cells), -1) * squares[cells, None]
            )
            return contract(
                factors, np.zeros(len(cells), dtype=np.int32), np.ascontiguousarray(table)
            )

        laplacian = partial(mirror_graph, target, np.unique(self._held_cells), weights)
        matrix = partial(assemble_matrix, rows, rows, local_matrices, (count, count))
        interface = np.unique(rows[uneven])
        dimension = target.space.topology.dimension
        terms = (np.linalg.qr(transition)[0], even)
        if len(self.gram) == 1:
            terms = (transition, even / len(transition))
        lean = None if len(uneven) else partial(SumOfSquares, target.cell_nodes, *terms)
        irregular = dimension == 3 and len(self.gram) == 1 and is_irregular(target.space.topology)
        interface = interface[interface >= 0]
        return Gram(matrix, totals, bound, laplacian, interface, dimension, lean, irregular)


def splitting(
    equations: RecoveredEquations,
    blocks: Array,
    weights: Array,
    strengths: Array | None,
    fit_weights: Array | None = None,
) -> Splitting:
    """`blocks` are those of S, and `weights` is Λ. `strengths` is 𝒜 if S penalises jumps."""
    unknowns, target, recovery = equations.unknowns, equations.constraints, equations.recovered_by
    free_weights, dimension = weights[target.free], target.space.topology.dimension
    smoothing = interface = None
    if isinstance(unknowns, PolynomialSpace):
        gram = CellFit(unknowns, target, np.ones(len(weights))).normal_matrices()
        inverses = invert_blocks(
            blocks + 0.1 * _sizes(blocks, gram, equations.stiffness)[:, None, None] * gram
        )
        make_gram = partial(plain_gram, recovery.matrix, inverses, dimension)
    else:
        mapped = _MappedBlocks(unknowns, equations, blocks, weights, strengths)
        inverses, make_gram = (
            mapped.inverses,
            partial(plain_gram, recovery.matrix, mapped.inverses, dimension),
        )
        raises_degree = unknowns.element.degree == target.space.element.degree - 1
        if (
            raises_degree
            and unknowns.topology.cell_type.is_simplex
            and recovery.cell_weights is not None
            and recovery.totals is not None
        ):
            make_gram = partial(mapped.mean_gram, recovery.cell_weights, recovery.totals)
        if strengths is not None and dimension == 3:
            # S has a wider spectrum on the kernel of E here.
            blocks += (
                (0.05 if blocks.shape[1] == 1 else 0.3) * mapped.sizes[:, None, None] * mapped.gram
            )
            smoothing = Blocks(invert_blocks(blocks))
            if equations.penalty.is_unbounded:
                interface = interface_basis(unknowns, strengths)
    # Weights of the size of K's diagonal make a cell beside a good conductor follow its value.
    del blocks
    fit = CellFit(unknowns, target, weights if fit_weights is None else fit_weights).fit()
    return Splitting(Blocks(inverses), smoothing, fit, free_weights, make_gram, interface)

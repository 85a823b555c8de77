"""The cell-wise pieces of the recovered preconditioner. docs/preconditioner.md explains each."""

from collections.abc import Callable
from functools import partial

import numpy as np

from ...._kernels import Array, kernel, run_ranges
from ....solvers.dissection import dissection
from ....solvers.recovered.gram import Gram, plain_gram
from ....solvers.recovered.operator import Splitting
from ....spaces.element import transition_matrix
from ....spaces.polynomials import PolynomialSpace
from ....spaces.space import Space
from ....spaces.transfer import vertex_patches
from ....sparse.blocks import invert_blocks
from ....sparse.maps import Blocks
from ..equations import RecoveredField
from .cell_fit import CellFit
from .interfaces import interface_basis
from .mean_gram import MeanGram

# A cell lies on an interface if σ on its facets is, on average, this many times the least one.
_UNEVEN = 3.0


@kernel
def _unevenness(start: int, stop: int, partners: Array, strengths: Array, result: Array) -> None:
    sides = np.int32(len(partners) // len(strengths))
    for cell in range(start, stop):
        total, least = 0.0, np.inf
        for half_facet in range(cell * sides, (cell + 1) * sides):
            other = cell if partners[half_facet] < 0 else partners[half_facet] // sides
            total += strengths[cell] + strengths[other]
            least = min(least, strengths[cell] + strengths[other])
        result[cell] = total / (sides * least)


def _sizes(blocks: Array, gram: Array, weights: Array) -> Array:
    """ε, for which ε · gram has the trace of each block."""
    sizes = np.einsum("nii->n", blocks) / np.einsum("...ii->...", gram)
    if not sizes.all():  # A lone cell with no Dirichlet facet has no jumps.
        sizes[sizes == 0] = 1e-8 * weights.min()
    return sizes


class _MappedBlocks:
    """D = ε TᵀT for a mapped basis, except beside a much better conductor.

    There S is large on one facet only, and D follows it.
    """

    def __init__(
        self,
        broken: Space,
        field: RecoveredField,
        blocks: Array,
        weights: Array,
        strengths: Array | None,
    ) -> None:
        target = field.target
        transition = transition_matrix(broken.element, target.space.element)
        self.gram = gram = transition.T @ transition
        self.sizes, ratios = _sizes(blocks, gram, weights), np.ones(len(blocks))
        if self.sizes.min() < (faintest := field.penalty.faintest) * weights.max():
            least = faintest * weights[target.space.cell_nodes].min(axis=1)
            np.maximum(self.sizes, least, out=self.sizes)
        if strengths is not None and len(gram) > 1:
            partners = broken.topology.partners
            run_ranges(_unevenness, len(blocks), partners, strengths, ratios, work=8 * len(blocks))
        broken.topology.sharing.completed_rows(ratios)
        self.uneven = uneven = np.flatnonzero(ratios > _UNEVEN)
        self.sizes[uneven] /= ratios[uneven]
        self.inverses = np.linalg.inv(gram) / self.sizes[:, None, None]
        excess = (1 - 1 / ratios[uneven, None, None]) * blocks[uneven]
        self.inverses[uneven] = invert_blocks(excess + self.sizes[uneven, None, None] * gram)


def splitting(
    field: RecoveredField,
    blocks: Array,
    weights: Array,
    strengths: Array | None,
    *,
    diagonal: Array | None = None,
    fit_weights: Array | None = None,
) -> Splitting:
    """`blocks` are those of S, and `weights` is Λ. `strengths` is 𝒜 if S penalises jumps.

    The fit shares K's own `diagonal` on the free nodes, if that is given. Where Λ is another
    diagonal, it needs `fit_weights`.
    """
    unknowns, target, recovery = field.unknowns, field.target, field.recovery
    free_weights, dimension = weights[target.free], target.space.topology.dimension
    smoothing = interface = None
    # At the rim of a piece, cells lack some of their jumps.
    target.space.topology.sharing.completed_rows(blocks)
    make_gram: Callable[[], Gram]
    if isinstance(unknowns, PolynomialSpace):
        gram = CellFit(unknowns, target, np.ones(len(weights))).normal_matrices()
        inverses = invert_blocks(blocks + 0.1 * _sizes(blocks, gram, weights)[:, None, None] * gram)
        make_gram = partial(plain_gram, recovery.matrix, inverses, dimension)
    else:
        mapped = _MappedBlocks(unknowns, field, blocks, weights, strengths)
        inverses = mapped.inverses
        make_gram = partial(plain_gram, recovery.matrix, mapped.inverses, dimension)
        rise = target.space.element.degree - unknowns.element.degree
        is_like_mean = unknowns.topology.cell_type.is_simplex and recovery.totals is not None
        if is_like_mean and (rise == 1 or (rise > 1 and dimension == 3)):
            make_gram = MeanGram(field, inverses, mapped.uneven, mapped.sizes[mapped.uneven])
        if strengths is not None and dimension == 3:
            # S has a wider spectrum on the kernel of E here.
            blocks += (
                (0.05 if blocks.shape[1] == 1 else 0.3) * mapped.sizes[:, None, None] * mapped.gram
            )
            smoothing = Blocks(invert_blocks(blocks))
            if field.penalty.is_unbounded and not field.layout.is_shared:
                interface = interface_basis(unknowns, strengths)
    del blocks
    # Weights of the size of K's diagonal make a cell beside a good conductor follow its value.
    if fit_weights is None:
        fit = CellFit(unknowns, target, weights).fit(diagonal)
    else:
        fit = CellFit(unknowns, target, fit_weights).fit()
    patches = partial(vertex_patches, target) if target.space.element.degree > 1 else None

    def elimination() -> Array:
        topology = target.space.topology
        return dissection(topology.points[topology.cells], target.cell_rows, len(target.free))

    def gram_with_patches() -> Gram:
        return make_gram()._replace(patches=patches, elimination=elimination, layout=target.layout)

    fit = fit.on_pieces(target.layout, field.layout)
    return Splitting(Blocks(inverses), smoothing, fit, free_weights, gram_with_patches, interface)

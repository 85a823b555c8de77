"""G = V (E D⁻¹ Eᵀ + Λ⁻¹) V, where V holds the denominators of the averaging."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy.sparse import csr_array

from ..._kernels import Array, map_chunks
from ..._ranks import ALONE, Ranks
from ...sparse.blocks import block_diagonal
from ...sparse.maps import LinearMap
from ...sparse.matrix import Matrix
from ...sparse.pieces.layout import WHOLE, Layout
from ...sparse.products import galerkin, transposed
from ..parameters import LIFTS

# On its near-null vectors, G is a small share of the mirror graph's Laplacian. These are the
# shares, by degree, of a link between vertices, of any other link, and of a node in a cell with
# Dirichlet data. They give CG its best rate on regular and irregular meshes, in 2D and in 3D.
LINEAR_SHARES, HIGHER_SHARES = (1 / 14, 0.0, 1 / 4), (1 / 64, 1 / 16, 1 / 8)
# Half of a mesher's edges in 3D are odd, and of the vertices of a Delaunay mesh of scattered
# points. Under a third are once a mesh has been refined, or in the front-like meshes of 2D.
_SAMPLED_VERTICES, _ODD_SHARE = 500, 0.4
_CHUNK = 2**15


class Gram(NamedTuple):
    """V E D⁻¹ Eᵀ V, with V, a diagonal bound W on it, and perhaps its scaled mirror graph.

    The matrices are built on demand, so that the solver need hold only one at a time.
    """

    matrix: Callable[[], csr_array]
    valences: Array
    bound: Array
    laplacian: Callable[[], csr_array] | None
    # Nodes at interfaces between materials, where the mirror graph is a poor guide.
    interface: Array | None
    dimension: int
    # Given the diagonal to add, a quicker way to apply the matrix than to form it.
    lean: Callable[[Array], LinearMap] | None = None
    # Whether the mesh is likely to leave it no near-null vectors.
    is_irregular: bool = False
    # A row for each vertex, with the nodes inside the cells around it. Linear elements have none.
    patches: Callable[[], csr_array] | None = None
    # An order of elimination by nested dissection.
    elimination: Callable[[], Array] | None = None
    layout: Layout = WHOLE


def plain_gram(recovery: Matrix, block_inverses: Array, dimension: int) -> Gram:
    """For any E."""
    matrix = galerkin(block_diagonal(block_inverses), transposed(recovery.csr))
    return Gram(matrix.copy, np.ones(matrix.shape[0]), matrix.diagonal(), None, None, dimension)


def regularisation(gram: Gram, weights: Array) -> Array:
    """The diagonal V Λ⁻¹ V that makes G definite."""
    return np.maximum(gram.valences**2 / weights, gram.bound / LIFTS.largest_ratio)


def is_irregular(cells: Array, is_inside: Array, ranks: Ranks = ALONE) -> bool:
    """Whether triangles often meet in odd numbers at a vertex, or tetrahedra at an edge.

    Mirror images round such a place do not close up, so no near-null vector of G can pass it.
    `is_inside` marks the vertices off the boundary, whose cells have no corner of -1.
    """
    count, vertices = len(is_inside), cells.ravel()
    is_sampled, every = (
        np.zeros(count + 1, dtype=bool),
        slice(0, count, count // _SAMPLED_VERTICES + 1),
    )
    is_sampled[every] = is_inside[every]

    def sampled(places: Array) -> Array:
        return places[is_sampled.take(vertices[places[0] : places[-1] + 1])]

    places = np.concatenate(map_chunks(sampled, len(vertices), _CHUNK))
    own, others = vertices[places, None].astype(np.int64), cells[places // cells.shape[1]]
    hinges = own if cells.shape[1] == 3 else (own * count + others)[others != own]
    meeting = np.unique(hinges, return_counts=True)[1]
    return ranks.mean(meeting % 2) > _ODD_SHARE

"""G and its mirror graph, where E is a mean on simplices or resembles one."""

from functools import partial

import numpy as np
from scipy.sparse import csr_array

from ...._kernels import Array
from ....forms.integrand import contract
from ....solvers.recovered.gram import Gram, is_irregular
from ....spaces.element import transition_matrix
from ....spaces.polynomials import fine_space
from ....sparse.blocks import block_diagonal
from ....sparse.cellwise.shared import SumOfSquares
from ....sparse.products import add_diagonal, galerkin, scale_rows, transposed
from ....sparse.triplets import assemble_matrix, assemble_vector
from ..equations import RecoveredField
from .mirror_graph import mirror_graph


def _tight_bounds(inverses: Array, transition: Array) -> Array:
    """Diagonals that bound T D⁻¹ Tᵀ and follow its entries from node to node."""
    local = transition @ inverses @ transition.T
    diagonals = np.einsum("naa->na", local)
    scale = 1 / np.sqrt(diagonals)
    return diagonals * np.linalg.eigvalsh(local * scale[:, :, None] * scale[:, None, :])[:, -1:]


class MeanGram:
    """D is ε TᵀT but on the `uneven` cells, whose ε are given.

    It outlives the set-up, so it keeps no array for all cells that the solver does not.
    """

    def __init__(
        self, field: RecoveredField, inverses: Array, uneven: Array, uneven_sizes: Array
    ) -> None:
        self._target, self._recovery = field.target, field.recovery
        self._inverses, self._uneven, self._uneven_sizes = inverses, uneven, uneven_sizes
        self._constrained = np.unique(field.component.dirichlet.cells)
        elements = (fine_space(field.unknowns).element, self._target.space.element)
        self._transition = transition_matrix(*elements)
        self._has_graph = elements[1].degree == elements[0].degree + 1
        assert self._recovery.cell_weights is not None
        assert self._recovery.totals is not None
        self._cell_weights, self._totals = self._recovery.cell_weights, self._recovery.totals

    def _squares(self, cells: Array | slice) -> Array:
        return np.broadcast_to(self._cell_weights, len(self._inverses))[cells] ** 2

    def _factors(self) -> Array:
        """Each cell's weight squared, over its ε."""
        unit = np.linalg.inv(self._transition.T @ self._transition)[0, 0]
        factors = self._inverses[:, 0, 0] * (self._cell_weights**2 / unit)
        factors[self._uneven] = self._squares(self._uneven) / self._uneven_sizes
        return factors

    def _bound(self) -> Array:
        rows, count, uneven = self._target.cell_rows, len(self._totals), self._uneven
        even, tight = self._factors(), _tight_bounds(self._inverses[uneven], self._transition)
        even[uneven] = 0
        bound = assemble_vector(rows, even[:, None], count)
        if len(uneven):
            bound += assemble_vector(rows[uneven], self._squares(uneven)[:, None] * tight, count)
        return bound

    def _matrix(self) -> csr_array:
        rows, transition = self._target.cell_rows, self._transition
        table = np.einsum("ai,bj->ijab", transition, transition, order="C")
        table = table.reshape(1, transition.shape[1] ** 2, -1)

        def local_matrices(cells: Array) -> Array:
            inverses = self._inverses.take(cells, axis=0).reshape(len(cells), -1)
            views = np.zeros(len(cells), dtype=np.int32)
            return contract(inverses * self._squares(cells)[:, None], views, table)

        return assemble_matrix(rows, rows, local_matrices, (len(self._totals),) * 2)

    def _lean(self, diagonal: Array) -> SumOfSquares:
        table, factors = self._transition, self._inverses
        if table.shape[1] > 1:
            table, factors = np.linalg.qr(table)[0], self._factors()
        elif (self._cell_weights != 1).any():
            factors = factors.ravel() * self._cell_weights**2
        return SumOfSquares(self._target.cell_nodes, table, factors, diagonal)

    def _laplacian(self) -> csr_array:
        return mirror_graph(self._target, self._constrained, self._factors())

    def _is_irregular(self) -> bool:
        topology = self._target.space.topology
        is_inside = np.ones(len(topology.points), dtype=bool)
        is_inside[topology.half_facet_vertices(topology.boundary_half_facets)] = False
        is_inside[topology.cells[topology.sharing.ghost_cells]] = False
        return is_irregular(topology.cells, is_inside, topology.sharing.ranks)

    def __call__(self) -> Gram:
        topology, interface = self._target.space.topology, self._target.cell_rows[self._uneven]
        shared = partial(
            Gram,
            valences=self._totals,
            interface=np.unique(interface[interface >= 0]),
            dimension=topology.dimension,
            is_irregular=self._transition.shape in ((3, 1), (4, 1)) and self._is_irregular(),
        )
        if self._recovery.is_mean:
            return shared(
                matrix=self._matrix,
                bound=self._bound(),
                laplacian=self._laplacian if self._has_graph else None,
                lean=None if len(self._uneven) else self._lean,
            )
        matrix, strays = self._for_near_mean()
        return shared(
            matrix=matrix.copy,
            bound=abs(matrix).sum(axis=1),
            laplacian=lambda: add_diagonal(self._laplacian(), strays),
        )

    def _for_near_mean(self) -> tuple[csr_array, Array]:
        """With one value a cell: G, and how firmly to hold the nodes where E strays from a mean."""
        summed = scale_rows(self._recovery.matrix.csr, self._totals)
        matrix = galerkin(block_diagonal(self._inverses), transposed(summed))
        summed.data = (summed.data - self._cell_weights[summed.indices]) ** 2
        return matrix, summed @ self._inverses.ravel()

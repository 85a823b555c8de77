"""Algebraic multigrid by smoothed aggregation, after Vaněk, Mandel and Brezina (1996)."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple, Protocol, cast

import numpy as np
from scipy.sparse import csr_array

from ..._kernels import Array, side_by_side
from ...sparse.pieces.layout import WHOLE, Layout, SharedLayout
from ...sparse.pieces.maps import own_rows
from ...sparse.products import product, transposed
from ...sparse.sliced import Sliced
from ...sparse.vectors import add_scaled
from ..parameters import AMG
from .coarsening import aggregation_on_pieces, smoothed_again, smoothed_aggregation
from .gauss_seidel import GaussSeidel
from .incomplete_factors import IncompleteFactors, next_fill
from .near_nullspace import NearNullspace
from .seams import AcrossSeams


class Smoother(Protocol):
    def forward(self, rhs: Array, x: Array, residual: Array) -> None:
        """One sweep from zero into `x`, and the residual that it leaves."""

    def backward(self, rhs: Array, old: Array, new: Array) -> None: ...


class _Level(NamedTuple):
    smoother: Smoother
    prolongation: Sliced
    restriction: Sliced
    iterate: Array
    coarse_rhs: Array
    coarse_solution: Array


def _dense_inverse(matrix: csr_array) -> csr_array:
    dense = matrix.toarray()
    diagonal = dense.diagonal()
    scale = 1 / np.sqrt(np.where(diagonal > 0, diagonal, np.inf))
    eigenvalues, vectors = np.linalg.eigh(dense * scale * scale[:, None])
    vectors *= scale[:, None]
    return csr_array(np.einsum("ik,jk->ij", vectors / np.maximum(eigenvalues, 1e-15), vectors))


class VCycle(ABC):
    """One sweep down and one up. It keeps work arrays, so one thread at a time may apply it.

    With a `fill`, it smooths with incomplete factors of that size. `first` prescribes the first
    prolongation.
    """

    _coarsest: Callable[[Array, Array], object]
    smoother_name: str
    layout = WHOLE

    def __init__(self, matrix: csr_array, first: csr_array | None, fill: int) -> None:
        self._finest: tuple[csr_array, csr_array | None] | None = matrix, first
        self._levels: list[_Level] = []
        # By depth, the matrices of the levels that are visited twice, with two work arrays.
        self._revisited: dict[int, tuple[Sliced, Array, Array]] = {}
        self.fill, self.cycles = fill, 0

    def __str__(self) -> str:
        return f"multigrid with {'incomplete factors' if self.fill else self.smoother_name}"

    @abstractmethod
    def _build(self, matrix: csr_array, first: csr_array | None) -> None: ...

    def strengthen(self) -> bool:
        """Build the hierarchy anew, with fuller factors."""
        if self._finest is None:
            return False
        if (fill := next_fill(self._finest[0], self.fill, self.layout.ranks)) is None:
            return False
        self.fill, self._levels, self._revisited = fill, [], {}
        self._build(*self._finest)
        return True

    def freeze(self) -> None:
        """Let go of the matrix, which only `strengthen` needs."""
        self._finest = None

    def _add_level(
        self, matrix: csr_array, smoother: Smoother, prolongation: csr_array
    ) -> csr_array:
        """Returns the next coarser matrix, or on MPI what this rank's rows add to it."""
        own = own_rows(prolongation, self.layout)
        restriction, up = side_by_side(partial(transposed, own), partial(Sliced, own, np.float32))
        coarser, down = side_by_side(
            partial(product, restriction, matrix, prolongation),
            partial(Sliced, restriction, np.float32),
        )
        work = (np.empty(length) for length in np.repeat(prolongation.shape, (1, 2)))
        self._levels.append(_Level(smoother, up, down, *work))
        return coarser

    def __call__(self, rhs: Array, out: Array) -> Array:
        """`out` must differ from `rhs`, as it holds the residual on the way."""
        assert out is not rhs
        self.cycles += 1
        self._cycle(0, rhs, out)
        return out

    def _cycle(self, depth: int, rhs: Array, out: Array) -> None:
        if depth == len(self._levels):
            self._coarsest(rhs, out)
            return
        level = self._levels[depth]
        level.smoother.forward(rhs, level.iterate, out)  # Until the end, `out` holds the residual.
        level.restriction(out, level.coarse_rhs)
        self._cycle(depth + 1, level.coarse_rhs, level.coarse_solution)
        factor, coarse = 1.0, level.coarse_solution
        if depth + 1 in self._revisited:
            factor, (matrix, residual, second) = AMG.overshoot, self._revisited[depth + 1]
            self._cycle(
                depth + 1, matrix.add_to(level.coarse_rhs, -factor, coarse, residual), second
            )
            add_scaled(coarse, 1.0, second)
        level.prolongation.add_to(level.iterate, factor, coarse, level.iterate)
        level.smoother.backward(rhs, level.iterate, out)


class Multigrid(VCycle):
    """The symmetric cycle. A `fill` also widens the prolongations in 2D, and costs four times more.

    The `near_nullspace` is that of the level below `first`, and by default holds the constants.
    """

    smoother_name = "Gauss–Seidel"

    def __init__(
        self,
        matrix: csr_array,
        first: csr_array | None = None,
        *,
        fill: int = 0,
        near_nullspace: tuple[Array, Array] | None = None,
    ) -> None:
        super().__init__(matrix, first, fill)
        self._near_nullspace = near_nullspace
        self._build(matrix, first)

    def _build(self, matrix: csr_array, first: csr_array | None) -> None:
        self._coarsen: Callable[[csr_array], csr_array] = smoothed_aggregation
        self._widens, fill, finest, finer = False, self.fill, matrix.nnz, 0
        revisited_share = AMG.share_of_finest
        if self._near_nullspace is not None:
            self._coarsen, revisited_share = NearNullspace(*self._near_nullspace), AMG.vector_share
        while (size := matrix.shape[0]) > AMG.coarsest:
            most = min(revisited_share * finest, AMG.share_of_finer * finer)
            if size >= AMG.fewest_revisited and matrix.nnz <= most:
                self._revisited[len(self._levels)] = (
                    Sliced(matrix),
                    np.empty(size),
                    np.empty(size),
                )
            # The aggregation is serial, and the smoother's set-up fills the other threads.
            prolongation, smoother = side_by_side(
                partial(self._prolongation, matrix, first),
                partial(IncompleteFactors, matrix, fill) if fill else partial(GaussSeidel, matrix),
            )
            finer, first = matrix.nnz, None
            matrix = self._add_level(matrix, smoother, prolongation)
        self._coarsest = Sliced(_dense_inverse(matrix))

    def _prolongation(self, matrix: csr_array, given: csr_array | None) -> csr_array:
        if given is not None:
            return given
        prolongation = self._coarsen(matrix)
        self._widens |= self.fill > 0 and matrix.nnz < AMG.planar_row * matrix.shape[0]
        return smoothed_again(matrix, prolongation) if self._widens else prolongation


class _MultigridOnPieces(Multigrid):
    """The finest level stays on the pieces, so PETSc gets no copy of it. PETSc's AMG follows."""

    def __init__(
        self,
        matrix: csr_array,
        first: csr_array | None,
        layouts: tuple[Layout, Layout],
        near_nullspace: tuple[Array, Array] | None,
        name: str,
    ) -> None:
        (self.layout, self._first_layout), self._name = layouts, name
        super().__init__(matrix, first, near_nullspace=near_nullspace)

    def __str__(self) -> str:
        return f"{super().__str__()}, then {self._coarsest}"

    def _build(self, matrix: csr_array, first: csr_array | None) -> None:
        make: Any = partial(IncompleteFactors, fill=self.fill) if self.fill else GaussSeidel
        layout, coarse = cast(SharedLayout, self.layout), cast(SharedLayout, self._first_layout)
        if first is None:
            first, coarse = aggregation_on_pieces(matrix, layout)
        coarser = self._add_level(matrix, AcrossSeams(matrix, layout, make), first)
        self._coarsest = coarse.multigrid(
            coarser, self._name, is_partial=True, near_nullspace=self._near_nullspace
        )


def multigrid_on(
    layout: Layout,
    matrix: csr_array,
    first: csr_array | None = None,
    first_layout: Layout = WHOLE,
    near_nullspace: tuple[Array, Array] | None = None,
    name: str = "k",
) -> Multigrid:
    """On one process or many. `first_layout` is that of the columns of `first`.

    PETSc's options know it by its `name`.
    """
    if layout.is_shared:
        return _MultigridOnPieces(matrix, first, (layout, first_layout), near_nullspace, name)
    return Multigrid(matrix, first, near_nullspace=near_nullspace)

"""The `Layout` of a vector in pieces. PETSc fetches its ghosts."""

from collections.abc import Callable

import numpy as np
from scipy.sparse import csr_array

from .._kernels import Array, lazy
from ..sparse.pieces.layout import SharedLayout
from ..sparse.pieces.maps import own_rows
from .algebra import Factors, Multigrid
from .communication import MpiRanks
from .exchange import Fetch
from .libraries import MPI


class PetscLayout(SharedLayout):
    """Each ghost is a copy of the entry at one of the `places` on one of the `owners`, or -1."""

    ranks: MpiRanks

    def __init__(
        self, ranks: MpiRanks, size: int, ghosts: Array, owners: Array, places: Array
    ) -> None:
        self.ranks, self.size, self.ghosts, is_owned = ranks, size, ghosts, owners >= 0
        self._copies, self._absent = ghosts[is_owned], ghosts[~is_owned]
        self._fetch = Fetch(ranks, size, owners[is_owned], places[is_owned])
        self._count, self._buffer = int(ranks.total(size - len(ghosts))), np.empty(1)

    @lazy
    def own(self) -> Array:
        return np.flatnonzero(self.clear(np.ones(self.size, dtype=bool))).astype(np.int32)

    def count(self, size: int) -> int:
        return self._count

    def total(self, value: float) -> float:
        self._buffer[0] = value
        self.ranks.comm.Allreduce(MPI.IN_PLACE, self._buffer)
        return float(self._buffer[0])

    def fill(self, x: Array, absent: float = 0) -> Array:
        x[self._copies], x[self._absent] = self._fetch(x), absent
        return x

    def sum_up(self, x: Array) -> None:
        self._fetch.add_back(x[self._copies], x)

    def _ghost_rows(self, matrix: csr_array) -> csr_array:
        """As their owners have them."""
        is_wanted = np.zeros(self.size)
        self._fetch.add_back(np.ones(len(self._copies)), is_wanted)
        wanted = np.flatnonzero(is_wanted)
        rows = matrix[wanted]
        lengths = np.diff(rows.indptr)
        is_entry = np.arange(max(self.ranks.greatest(lengths, 0), 1)) < lengths[:, None]
        table = np.zeros((*is_entry.shape, 2))
        table[is_entry] = np.column_stack([rows.indices, rows.data])
        addresses = np.zeros((self.size, 2), dtype=np.int32)
        addresses[wanted, 0], addresses[wanted, 1] = self.ranks.index, np.arange(len(wanted))
        found = Fetch(self.ranks, len(wanted), *self._fetch(addresses).T)(table)
        ghosts, places = np.nonzero(found[..., 1])
        columns, entries = found[ghosts, places].T
        ends = self._copies[ghosts].astype(np.int32), columns.astype(np.int32)
        return csr_array((entries, ends), shape=matrix.shape)

    def coarsened(self, prolongation: csr_array, count: int) -> tuple[csr_array, SharedLayout]:
        rows = own_rows(prolongation, self) + self._ghost_rows(prolongation)
        starts = np.cumsum([0, *self.ranks.gathered(count)])
        columns = rows.indices - np.int32(starts[self.ranks.index])
        foreign = np.flatnonzero((columns < 0) | (columns >= count))
        numbers, places = np.unique(rows.indices[foreign], return_inverse=True)
        columns[foreign], size = count + places, count + len(numbers)
        owners = np.searchsorted(starts, numbers, "right") - 1
        ghosts = np.arange(count, size, dtype=np.int32)
        layout = PetscLayout(self.ranks, size, ghosts, owners, numbers - starts[owners])
        return csr_array((rows.data, columns, rows.indptr), shape=(self.size, size)), layout

    def multigrid(
        self,
        matrix: csr_array,
        name: str = "k",
        *,
        is_partial: bool = False,
        near_nullspace: tuple[Array, Array] | None = None,
    ) -> Multigrid:
        return Multigrid(self, matrix, name, is_partial, near_nullspace)

    def factors(self, matrix: csr_array, *, symmetric: bool) -> Callable[[Array], Array]:
        return Factors(self, matrix, symmetric).solve

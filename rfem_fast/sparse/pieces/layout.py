"""Which entries of a vector a rank owns, and which are its ghosts: copies of other ranks'.

Within a solver, every vector is zero at its ghosts. So sums need no mask, and only a product with
a matrix fetches the ghosts' values.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import Any

import numpy as np
from scipy.sparse import csr_array

from ..._kernels import Array
from ..._ranks import ALONE
from ..vectors import dot, weighted_square


class Layout:
    """This is the case of one process. On several, all that is not said to be local is collective.

    Its sums are quicker than those of the `ranks`, but learn nothing of a rank that has failed.
    """

    ranks, is_shared = ALONE, False
    ghosts: Array = np.empty(0, dtype=np.int32)

    @property
    def own(self) -> Any:
        """What selects the entries that this rank owns. It is local."""
        return slice(None)

    def owns(self, entries: Array) -> Array:
        """A mask of these. It is local."""
        return ~np.isin(entries, self.ghosts)

    def count(self, size: int) -> int:
        """The length of the whole vector, from that of the piece. It is local."""
        return size

    def total(self, value: float) -> float:
        return value

    def dot(self, x: Array, y: Array) -> float:
        """One of the two must be zero at the ghosts."""
        return self.total(dot(x, y))

    def square(self, x: Array, weights: Array) -> float:
        return self.total(weighted_square(x, weights))

    def any(self, x: Array) -> bool:
        return self.total(float(x.any())) > 0

    def fill(self, x: Array, absent: float = 0) -> Array:
        """In place, give the ghosts their owners' values.

        At the rim of a piece, a Dirichlet node may seem free. It has no owner, and gets `absent`.
        """
        return x

    def filled(self, x: Array) -> Array:
        return self.fill(x.copy()) if self.is_shared else x

    def clear(self, x: Array) -> Array:
        """In place, set the ghosts to zero. It is local."""
        return x

    def cleared(self, x: Array) -> Array:
        return self.clear(x.copy()) if self.is_shared else x


WHOLE = Layout()


class SharedLayout(Layout, ABC):
    """Its matrices have a row and a column for each of the piece's `size` entries."""

    is_shared, size = True, 0

    def clear(self, x: Array) -> Array:
        x[self.ghosts] = 0
        return x

    @abstractmethod
    def sum_up(self, x: Array) -> None:
        """In place, add what the ghosts have to their owners' entries."""

    @abstractmethod
    def coarsened(self, prolongation: csr_array, count: int) -> tuple[csr_array, "SharedLayout"]:
        """From own rows with such numbers as columns: all rows, and the columns' layout."""

    @abstractmethod
    def multigrid(
        self,
        matrix: csr_array,
        name: str = "k",
        *,
        is_partial: bool = False,
        near_nullspace: tuple[Array, Array] | None = None,
    ) -> Any:
        """PETSc's, as a `Preconditioner`. `near_nullspace` has k columns, and each row's node.

        If the matrix `is_partial`, so are its loads: what they have at ghosts adds to the owners'.
        Solutions then come with their ghosts filled.
        """

    @abstractmethod
    def factors(self, matrix: csr_array, *, symmetric: bool) -> Callable[[Array], Array]: ...

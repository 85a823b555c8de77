"""What R-FEM needs of a stabilisation."""

from typing import Protocol

from ...._kernels import Array
from ....sparse.matrix import Matrix


class Stabilisation(Protocol):
    """S, with the load that Dirichlet data put on it."""

    couples_cells: bool
    load: Array

    @property
    def operator(self) -> Matrix: ...

    def blocks(self, size: int) -> Array: ...

    def take_data(self) -> None:
        """Make `load` anew, for the target's present values."""

    def load_less(self, level: float) -> Array:
        """That of the data less a constant."""

    def dirichlet_fluxes(self, values: Array, level: float) -> Array:
        """By Dirichlet outlet, what this term adds to the flux. `values` are less `level`."""

    def data_work(self, values: Array, level: float) -> Array:
        """By Dirichlet outlet, what the data add to u·(Su − load) to make it S's energy.

        `values` and the data are taken less `level`.
        """

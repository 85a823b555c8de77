"""Exchanges with ghost cells."""

from typing import Any

from .._kernels import Array
from .libraries import MPI, PETSc, indices


class CellExchange:
    """Copies rows of a cell array from each cell's owner to the ranks that have it as a ghost."""

    def __init__(self, comm: Any, numbers: Array, owned: Array, total: int) -> None:
        self._owned, self._shared = owned, PETSc.Vec().createMPI(total, comm=comm)
        self._ends = []
        for part in (numbers[owned], numbers[~owned]):
            local = PETSc.Vec().createSeq(len(part), comm=MPI.COMM_SELF)
            chosen = PETSc.IS().createGeneral(indices(part), comm=MPI.COMM_SELF)
            self._ends.append((PETSc.Scatter().create(self._shared, chosen, local, None), local))

    def __call__(self, table: Array) -> Array:
        """In place. Integers pass as doubles, which hold them exactly."""
        (send, mine), (fetch, theirs) = self._ends
        for column in table.reshape(len(table), -1).T:
            mine.array[:] = column[self._owned]
            send.scatter(mine, self._shared, mode=PETSc.ScatterMode.REVERSE)
            fetch.scatter(self._shared, theirs)
            column[~self._owned] = theirs.array_r
        return table

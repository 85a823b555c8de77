"""Global numbers for a piece's unknowns and nodes, and PETSc objects laid out by them."""

import math
from typing import Any

import numpy as np
from scipy.sparse import csr_array

from .._kernels import Array
from .._limits import MAX_INDEX
from .libraries import MPI, PETSc, indices
from .partition import Partition


class Numbering:
    """Each item belongs to the rank of the lowest-numbered cell that has it.

    `table` lists each cell's items, with -1 for none. Near the rim of the ghost layer a piece may
    lack that cell; such items get no number, and no row of this rank needs them.
    """

    def __init__(self, partition: Partition, table: Array, count: int) -> None:
        self.comm, order = partition.ranks.comm, partition.topology.user_cells
        numbers, width = partition.numbers[order], table.shape[1]
        first = np.full(count + 1, np.iinfo(np.int64).max)
        np.minimum.at(first, table.ravel(), numbers.repeat(width))
        defining = (first[table] == numbers[:, None]) & (table >= 0)
        self.owned = np.sort(table[defining & partition.owned[order][:, None]])
        offset, self.total = (
            self.comm.exscan(len(self.owned)) or 0,
            self.comm.allreduce(len(self.owned)),
        )
        if self.total > MAX_INDEX // 3 and np.dtype(PETSc.IntType).itemsize == 4:
            raise ValueError(f"{self.total:,} unknowns need a PETSc built with 64-bit indices")
        self.numbers = np.full(count + 1, -1)
        self.numbers[self.owned] = offset + np.arange(len(self.owned))
        known = partition.exchange(self.numbers[table])
        usable = (table >= 0) & (known >= 0)
        self.numbers[table[usable]] = known[usable]
        self.numbers = self.numbers[:-1]

    @property
    def sizes(self) -> tuple[int, int]:
        return len(self.owned), self.total

    def inner(self, x: Array, y: Array) -> float:
        """The inner product over the whole mesh of two of the piece's vectors."""
        return math.fsum(self.comm.allgather(float(x[self.owned] @ y[self.owned])))

    def vector(self, values: Array | None = None) -> Any:
        vector = PETSc.Vec().createMPI(self.sizes, comm=self.comm)
        vector.array[:] = 0 if values is None else values[self.owned]
        return vector

    def local_values(self, vector: Any) -> Array:
        """The entries for all of the piece's items, with zeros where there is no number."""
        known = self.numbers >= 0
        wanted = PETSc.IS().createGeneral(indices(self.numbers[known]), comm=MPI.COMM_SELF)
        local, values = PETSc.Vec().createSeq(wanted.size, comm=MPI.COMM_SELF), np.zeros(len(known))
        PETSc.Scatter().create(vector, wanted, local, None).scatter(vector, local)
        values[known] = local.array_r
        return values

    def matrix(self, matrix: csr_array, columns: "Numbering | None" = None) -> Any:
        """This rank's rows of a matrix that was assembled on the piece."""
        columns, rows = columns or self, matrix[self.owned]
        rows = csr_array(
            (rows.data, indices(columns.numbers)[rows.indices], rows.indptr),
            (len(self.owned), columns.total),
        )
        rows.sort_indices()
        arrays = (indices(rows.indptr), indices(rows.indices), rows.data)
        return PETSc.Mat().createAIJ((self.sizes, columns.sizes), csr=arrays, comm=self.comm)

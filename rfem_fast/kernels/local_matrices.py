"""Element matrices with their degrees of freedom, before they are summed."""

from __future__ import annotations

import threading
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike
from scipy.sparse import coo_array, csr_array

from .._errors import real_array, require_integer
from .._kernels import Array, lazy, read_only
from ..mesh.ordering import take_rows
from ..sparse.csr import with_rows_in
from ..sparse.numbering import inverse_permutation
from ..sparse.triplets import assemble_matrix

_listing = threading.Lock()


def _checked_indices(name: str, given: ArrayLike, shape: tuple[int, int], size: int) -> Array:
    indices = np.asarray(given)
    if indices.shape != shape or indices.dtype.kind not in "iu":
        raise ValueError(
            f"{name} must be integers of shape {shape}, to fit the values, not {indices.dtype} "
            f"of shape {indices.shape}"
        )
    if indices.size and not 0 <= (low := indices.min()) <= indices.max() < size:
        raise ValueError(
            f"{name} must lie from 0 to {size - 1}, but run from {low} to {indices.max()}"
        )
    return np.array(indices, dtype=np.int32, order="C")


class Elements(NamedTuple):
    """Local matrices as they are summed: neighbours side by side, whatever the user's order.

    If they are given, `places` says where each of the user's elements stands, and `row_order` which
    of the `rows` each of the user's is. The `columns` are the user's.
    """

    rows: Array
    columns: Array
    places: Array | None = None
    row_order: Array | None = None

    def listed(self, table: Array) -> Array:
        return table if self.places is None else take_rows(table, self.places)


class LocalMatrices:
    """A small dense matrix for each of m elements, with the rows and columns that it adds to.

    Parameters
    ----------
    values : array of shape (m, a, b)
        The entries, with test functions as rows and trial functions as columns.
    rows, columns : integer arrays of shape (m, a) and (m, b)
        Each element's degrees of freedom.
    shape : (int, int)
        That of the summed matrix.

    Raises
    ------
    ValueError
        If the shapes do not fit, or an index is out of range.

    Examples
    --------
    >>> import rfem_fast as rf
    >>> bar, ends = [[1.0, -1.0], [-1.0, 1.0]], [[0, 1], [1, 2]]
    >>> rf.kernels.LocalMatrices([bar, bar], ends, ends, (3, 3)).tocsr().diagonal().tolist()
    [1.0, 2.0, 1.0]
    """

    def __init__(
        self, values: ArrayLike, rows: ArrayLike, columns: ArrayLike, shape: tuple[int, int]
    ) -> None:
        self._values = np.array(real_array("values", values), order="C")
        if self._values.ndim != 3 or np.shape(shape) != (2,):
            raise ValueError(
                f"values need the shape (m, a, b), and shape two sizes, not {self._values.shape} "
                f"and {shape!r}"
            )
        height, width = (require_integer("shape", size, 0, 2**31 - 1) for size in shape)
        count, *sides = self._values.shape
        self._elements = Elements(
            _checked_indices("rows", rows, (count, sides[0]), height),
            _checked_indices("columns", columns, (count, sides[1]), width),
        )
        self._shape, self._is_listed = (height, width), True

    @property
    def values(self) -> Array:
        """The matrices, of shape (m, a, b). They may be changed in place before they are summed."""
        with _listing:
            if not self._is_listed:
                self._values, self._is_listed = self._elements.listed(self._values), True
        return self._values

    @values.setter
    def values(self, values: ArrayLike) -> None:
        if values is not self.values:
            self._values[...] = real_array("values", values)

    @lazy
    def _rows(self) -> Array:
        rows, order = self._elements.listed(self._elements.rows), self._elements.row_order
        return rows if order is None else take_rows(inverse_permutation(order), rows)

    @lazy
    def _columns(self) -> Array:
        return self._elements.listed(self._elements.columns)

    @property
    def rows(self) -> Array:
        """The test functions' degrees of freedom, of shape (m, a)."""
        return read_only(self._rows)

    @property
    def columns(self) -> Array:
        """The trial functions' degrees of freedom, of shape (m, b)."""
        return read_only(self._columns)

    @property
    def shape(self) -> tuple[int, int]:
        """That of the summed matrix."""
        return self._shape

    def triplets(self) -> tuple[Array, Array, Array]:
        """All entries in COO form, element by element and unsummed.

        Returns
        -------
        rows, columns, values : arrays of shape (m · a · b,)
            New arrays, zeros included.

        Examples
        --------
        >>> import rfem_fast as rf
        >>> space = rf.kernels.Space(rf.unit_square(1), 1)
        >>> [len(part) for part in rf.kernels.mass(space).triplets()]
        [36, 36, 36]
        """
        _, height, width = self._values.shape
        columns = self._columns.repeat(height, axis=0).ravel()
        return self._rows.repeat(width), columns, self.values.flatten()

    def tocoo(self) -> coo_array:
        """The triplets as a SciPy matrix, still unsummed.

        Returns
        -------
        scipy.sparse.coo_array
            Of the shape `shape`.

        Examples
        --------
        >>> import rfem_fast as rf
        >>> rf.kernels.mass(rf.kernels.Space(rf.unit_square(1), 1)).tocoo().nnz
        36
        """
        rows, columns, values = self.triplets()
        return coo_array((values, (rows, columns)), shape=self._shape)

    def tocsr(self) -> csr_array:
        """The sum, made on threads. Its rows are sorted, and local zeros leave no entry.

        Returns
        -------
        scipy.sparse.csr_array
            Of the shape `shape`.

        Examples
        --------
        >>> import rfem_fast as rf
        >>> rf.kernels.mass(rf.kernels.Space(rf.unit_square(1), 1)).tocsr().nnz
        21
        """
        if self._values.size == 0:
            return csr_array(self._shape)
        rows, columns, places, row_order = self._elements
        with _listing:
            values, is_listed = self._values, self._is_listed
        sources = inverse_permutation(places) if is_listed and places is not None else None
        matrix = assemble_matrix(
            rows,
            columns,
            lambda items: take_rows(values, items if sources is None else sources.take(items)),
            self._shape,
        )
        return matrix if row_order is None else with_rows_in(row_order, matrix)

    def __repr__(self) -> str:
        count, height, width = self._values.shape
        return f"<{count:,} LocalMatrices of {height} × {width}, for a matrix of {self._shape}>"


def unchecked(values: Array, elements: Elements, shape: tuple[int, int]) -> LocalMatrices:
    """For the library's own arrays. `values` are put in the user's order only if they are read."""
    made = object.__new__(LocalMatrices)
    made._values, made._elements, made._shape, made._is_listed = values, elements, shape, False
    return made

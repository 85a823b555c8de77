"""A bilinear form over several fields, each of which may be a vector."""

import copy
from collections.abc import Callable, Mapping, Sequence
from math import isqrt

import numpy as np
from scipy.sparse import bmat, csr_array

from .._kernels import Array
from ..spaces.vectors.space import ProductSpace
from ..sparse.products import transposed
from .coefficients import Coefficient
from .form import Form, Term

# By the names of the test field and of the trial field.
Terms = Mapping[tuple[str, str], Sequence[Term]]


class Componentwise(Term):
    """A scalar term on cells, for each of the `count` components of a vector."""

    def __init__(self, term: Term, count: int) -> None:
        super().__init__(term.coefficient)
        self._term, self._count = term, count

    def on(self, items: Array, *, kept: bool = False) -> Callable[[Coefficient], Array]:
        def local_matrices(field: Coefficient) -> Array:
            own = self._term.on(items)(field)
            return np.kron(own.reshape(len(own), isqrt(own[0].size), -1), np.eye(self._count))

        return local_matrices


class BlockForm:
    """`blocks` couple the free degrees of freedom. A `symmetric` form lists each pair only once.

    `fixed_rows` has a row for each fixed degree of freedom and a column for every one, and gives
    the reactions. `fixed_columns` is that of the transpose, and moves Dirichlet data to the load.
    """

    def __init__(self, space: ProductSpace, terms: Terms, *, symmetric: bool) -> None:
        self.space, self.symmetric = space, symmetric
        self.blocks: dict[tuple[str, str], csr_array] = {}
        rows = columns = csr_array((len(space.fixed), len(space.is_free)))
        for (test, trial), own in terms.items():
            self.blocks[test, trial] = Form(
                own, space.free_dofs(test), space.free_dofs(trial)
            ).matrix
            if not space.fields[test].is_free.all():
                rows = rows + Form(own, space.fixed_dofs(test), space.dofs(trial)).matrix
            if not (space.fields[trial].is_free.all() or (symmetric and test == trial)):
                part = Form(own, space.dofs(test), space.fixed_dofs(trial)).matrix
                columns = columns + transposed(part)
        self.fixed_rows, self.fixed_columns = (
            (rows + columns,) * 2 if symmetric else (rows, columns)
        )

    def plus(self, factor: float, other: "BlockForm") -> "BlockForm":
        total = copy.copy(self)
        shared = {key: self.block(*key) + factor * part for key, part in other.blocks.items()}
        total.blocks = self.blocks | shared
        total.fixed_rows = self.fixed_rows + factor * other.fixed_rows
        total.fixed_columns = self.fixed_columns + factor * other.fixed_columns
        return total

    def block(self, test: str, trial: str) -> csr_array:
        if self.symmetric and test != trial and (trial, test) in self.blocks:
            return self.blocks[trial, test].T
        shape = (self.space.fields[test].size, self.space.fields[trial].size)
        return self.blocks[test, trial] if (test, trial) in self.blocks else csr_array(shape)

    def formed(self) -> csr_array:
        names = self.space.fields
        return csr_array(bmat([[self.block(a, b) for b in names] for a in names], "csr"))

    def diagonal(self) -> Array:
        """For all degrees of freedom."""
        space = self.space
        values = space.expanded(
            np.concatenate([self.block(it, it).diagonal() for it in space.fields])
        )
        values[space.fixed] = self.fixed_rows[:, space.fixed].diagonal()
        return values

    def __call__(self, values: Array) -> Array:
        """The product with values of all degrees of freedom."""
        space, forces = self.space, values[self.space.fixed] @ self.fixed_columns
        free, spans = values[space.is_free], space.free_spans.items()
        parts = [sum(self.block(a, b) @ free[span] for b, span in spans) for a in space.fields]
        forces[space.is_free] += np.concatenate(parts)
        forces[space.fixed] = self.fixed_rows @ values
        return forces

"""A bilinear form over several fields, each of which may be a vector."""

import copy
from collections.abc import Callable, Mapping, Sequence
from math import isqrt
from typing import Any

import numpy as np
from scipy.sparse import bmat, csr_array

from .._kernels import Array
from ..spaces.space import Dofs
from ..spaces.vectors.space import ProductSpace
from ..sparse.products import plus_multiple, transposed
from .coefficients import Coefficient
from .form import Form, Term
from .sliding import Projected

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
    On walls all of those are `Projected`, and only `wall_rows` are as the terms give them.
    """

    def __init__(
        self, space: ProductSpace, terms: Terms, *, symmetric: bool, holds: bool = True
    ) -> None:
        self.space, self.symmetric = space, symmetric
        self._definite: BlockForm | None = None
        self._forms: list[tuple[Any, Form, bool, Sequence[Term]]] = []
        for (test, trial), plain in terms.items():
            own, ends = plain, (space.fields[test], space.fields[trial])
            if any(it.sliding for it in ends):
                own = [Projected(term, *ends, holds=holds) for term in plain]
            self._add((test, trial), own, space.free_dofs(test), space.free_dofs(trial))
            is_mirrored = symmetric and test != trial
            if not ends[0].is_free.all():
                self._add("rows", own, space.dofs_among(test, space.fixed), space.dofs(trial))
            if not ends[1].is_free.all() and (is_mirrored or not symmetric):
                columns = space.dofs(test), space.dofs_among(trial, space.fixed)
                self._add("rows" if symmetric else "columns", own, *columns, is_transposed=True)
            if ends[0].sliding:
                self._add("walls", plain, space.dofs_among(test, space.sliding), space.dofs(trial))
            if ends[1].sliding and is_mirrored:
                columns = space.dofs(test), space.dofs_among(trial, space.sliding)
                self._add("walls", plain, *columns, is_transposed=True)
        self._sum_up()

    def _add(
        self,
        part: Any,
        terms: Sequence[Term],
        rows: Dofs,
        columns: Dofs,
        is_transposed: bool = False,
    ) -> None:
        self._forms.append((part, Form(terms, rows, columns), is_transposed, terms))

    def _sum_up(self) -> None:
        space, parts = self.space, dict[Any, csr_array]()
        for part, form, is_transposed, _ in self._forms:
            matrix = transposed(form.matrix) if is_transposed else form.matrix
            parts[part] = parts[part] + matrix if part in parts else matrix

        def taken(part: str, rows: Array) -> csr_array:
            return parts.pop(part, csr_array((len(rows), len(space.is_free))))

        self.fixed_rows, self.wall_rows = taken("rows", space.fixed), taken("walls", space.sliding)
        self.fixed_columns = self.fixed_rows if self.symmetric else taken("columns", space.fixed)
        self.blocks: dict[tuple[str, str], csr_array] = parts

    def refill(self) -> None:
        """Take the terms' coefficients anew."""
        for _, form, _, terms in self._forms:
            form.refill([term.coefficient for term in terms])
        self._sum_up()

    def frozen(self) -> "BlockForm":
        """Let go of the tables, which only `refill` needs."""
        self._forms = []
        return self

    def plus(self, factor: float, other: "BlockForm") -> "BlockForm":
        """A form that is not symmetric may spoil the diagonal, so that stays this one's."""
        total = copy.copy(self)
        shared = {
            key: plus_multiple(self.block(*key), factor, part) for key, part in other.blocks.items()
        }
        total.blocks = self.blocks | shared
        total.fixed_rows = self.fixed_rows + factor * other.fixed_rows
        total.fixed_columns = self.fixed_columns + factor * other.fixed_columns
        total.wall_rows = self.wall_rows + factor * other.wall_rows
        total._definite = self if self.symmetric and not other.symmetric else None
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
        if self._definite is not None:
            return self._definite.diagonal()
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
        forces[space.sliding] = self.wall_rows @ values
        return forces

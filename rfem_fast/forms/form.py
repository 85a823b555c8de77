"""A bilinear form: a sum of terms, as a matrix that can be refilled."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from functools import partial, reduce
from operator import iadd

import numpy as np
from scipy.sparse import csr_array

from .._kernels import Array, parallel_map
from ..spaces.quadrature.sampling import Rule, Samples
from ..spaces.space import Dofs
from ..sparse.pattern import Pattern
from ..sparse.triplets import assemble_matrix
from .coefficients import Coefficient


class Term(ABC):
    """Local matrices on all cells, or on some boundary `half_facets`, with one coefficient."""

    vanishes_on_constants = False

    def __init__(self, coefficient: Coefficient, half_facets: Array | None = None) -> None:
        self.coefficient, self.half_facets = coefficient, half_facets

    @abstractmethod
    def on(self, items: Array, *, kept: bool = False) -> Callable[[Coefficient], Array]:
        """From a coefficient to the matrices of these cells, or of these of its half-facets."""

    def nodes_of_items(self, cell_nodes: Array) -> Array:
        return cell_nodes


class Integral(Term):
    """A term that one quadrature rule integrates."""

    def __init__(
        self, rule: Rule, coefficient: Coefficient, half_facets: Array | None = None
    ) -> None:
        super().__init__(coefficient, half_facets)
        self.rule = rule

    @abstractmethod
    def local_matrices(self, samples: Samples, coefficient: Array) -> Array:
        """A new array with one flat matrix for each item, from the coefficient's values there."""

    def prepared(self, samples: Samples) -> Callable[[Array], Array]:
        """`local_matrices` for many coefficients. It may keep what does not depend on them."""
        return partial(self.local_matrices, samples)

    def on(self, items: Array, *, kept: bool = False) -> Callable[[Coefficient], Array]:
        parts, joined = self.rule.apart(
            items if self.half_facets is None else self.half_facets[items]
        )
        makers = [self.prepared(at) if kept else partial(self.local_matrices, at) for at in parts]
        return lambda field: joined(
            [make(field(at)) for make, at in zip(makers, parts, strict=True)]
        )

    def nodes_of_items(self, cell_nodes: Array) -> Array:
        if self.half_facets is None:
            return cell_nodes
        return cell_nodes[self.half_facets // self.rule.topology.sides]


class _Plan:
    """What is kept to refill the terms that share their items, band by band."""

    def __init__(self, pattern: Pattern, terms: list[Term]) -> None:
        def prepare(items: Array) -> list[Callable[[Coefficient], Array]]:
            return [term.on(items, kept=True) for term in terms] if len(items) else []

        self._pattern, self._bands = pattern, parallel_map(prepare, pattern.elements)

    def add(self, coefficients: list[Coefficient], entries: Array) -> bool:
        def local_matrices(band: int) -> Array:
            pairs = zip(self._bands[band], coefficients, strict=True)
            return reduce(iadd, (matrices(coefficient) for matrices, coefficient in pairs))

        return self._pattern.add(local_matrices, entries)


class Form:
    """The sum of `terms`, with test functions as its `rows` and trial functions as `columns`."""

    def __init__(self, terms: Sequence[Term], rows: Dofs, columns: Dofs | None = None) -> None:
        (row_table, height), (column_table, width) = rows, columns or rows
        self._tables, self._shape = (row_table, column_table), (height, width)
        self._terms = terms
        # Terms on the same items are summed before they are scattered.
        on_cells = [index for index, term in enumerate(terms) if term.half_facets is None]
        on_facets = [[index] for index, term in enumerate(terms) if term.half_facets is not None]
        self._groups = [on_cells, *on_facets] if on_cells else on_facets
        self._plans: list[_Plan] = []
        self.matrix = self._assembled([term.coefficient for term in terms])

    def refill(self, coefficients: Sequence[Coefficient]) -> csr_array:
        """Make `matrix` anew, with one coefficient for each term. The terms keep their rules.

        The first call notes the geometry and each entry's place, for the later ones. Entries
        that were zero have no place, so a coefficient that needs one costs a whole assembly.
        """
        if len(coefficients) != len(self._terms):
            raise ValueError(f"{len(self._terms)} terms need as many coefficients")
        self._plans = self._plans or [self._plan(group) for group in self._groups]
        old, entries = self.matrix, np.zeros(self.matrix.nnz)
        for group, plan in zip(self._groups, self._plans, strict=True):
            if not plan.add([coefficients[index] for index in group], entries):
                self._plans, self.matrix = [], self._assembled(coefficients)
                return self.matrix
        self.matrix = csr_array((entries, old.indices, old.indptr), shape=old.shape)
        return self.matrix

    def _nodes(self, group: list[int]) -> tuple[Array, Array]:
        rows, columns = map(self._terms[group[0]].nodes_of_items, self._tables)
        return rows, columns

    def _plan(self, group: list[int]) -> _Plan:
        pattern = Pattern(self.matrix, *self._nodes(group))
        return _Plan(pattern, [self._terms[index] for index in group])

    def _assembled(self, coefficients: Sequence[Coefficient]) -> csr_array:
        def of_term(index: int, items: Array) -> Array:
            return self._terms[index].on(items)(coefficients[index])

        def matrix_of(group: list[int]) -> csr_array:
            return assemble_matrix(
                *self._nodes(group),
                lambda items: reduce(iadd, (of_term(index, items) for index in group)),
                self._shape,
            )

        return reduce(iadd, map(matrix_of, self._groups))

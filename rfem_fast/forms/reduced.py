"""A form under constraints: its matrix on the free nodes, and what the fixed ones do to it."""

from collections.abc import Sequence
from typing import cast

import numpy as np
from scipy.sparse import csr_array

from .._kernels import Array, lazy, side_by_side
from ..mesh.ordering import take_rows
from ..solvers.load import Load
from ..spaces.constraints import Constraints
from ..spaces.quadrature.sampling import Samples
from ..sparse.numbering import inverse_permutation
from ..sparse.triplets import assemble_vector
from .form import Form, Integral, Term


class ReducedForm:
    """`matrix` couples the free nodes.

    `fixed_rows` has a row for each fixed node and a column for every node: it moves their values
    to the load, and later gives their fluxes.
    """

    def __init__(self, constraints: Constraints, terms: Sequence[Term]) -> None:
        self.constraints, self.space, self._terms = constraints, constraints.space, terms
        # That form's table has a row for each cell, so it is kept only by those who refill.
        self._fixed: Form | None = None
        self.fixed_rows = side_by_side(self._assemble_free, self._fixed_form)[1].matrix

    def _assemble_free(self) -> None:
        self._free = Form(self._terms, self.constraints.free_dofs)

    def _fixed_form(self) -> Form:
        space, fixed = self.space, self.constraints.fixed
        rows = take_rows(inverse_permutation(fixed, space.size), space.cell_nodes)
        return Form(self._terms, (rows, len(fixed)), space.dofs)

    @property
    def matrix(self) -> csr_array:
        return self._free.matrix

    def refill(self) -> None:
        """Take the terms' coefficients anew."""
        self._free.refill(coefficients := [term.coefficient for term in self._terms])
        if self._fixed is None:
            self._fixed = self._fixed_form()
        else:
            self._fixed.refill(coefficients)
        self.fixed_rows = self._fixed.matrix
        vars(self).pop("all_row_sums", None)

    @lazy
    def all_row_sums(self) -> Array:
        """The forces that the constant 1 meets at every node, free of the others' rounding."""

        def forces(term: Integral) -> Array:
            def row_sums(samples: Samples) -> Array:
                local = term.local_matrices(samples, term.coefficient(samples))
                return local.reshape(len(samples), len(self.space.element), -1).sum(axis=2)

            nodes = term.nodes_of_items(self.space.cell_nodes)
            return assemble_vector(
                nodes, term.rule.collect(row_sums, term.half_facets), self.space.size
            )

        parts = (forces(cast(Integral, it)) for it in self._terms if not it.vanishes_on_constants)
        return sum(parts, np.zeros(self.space.size))

    def row_sums(self) -> Array:
        """Those of `matrix`, for a symmetric form, with no cancellation."""
        pulls = np.ones(self.fixed_rows.shape[0]) @ self.fixed_rows
        return self.constraints.restrict(self.all_row_sums - pulls)

    def free_load(self, load: Array, level: float) -> Load:
        """For a symmetric form: the load on the free nodes, less the pull of g above `level`."""
        own, fixed = self.constraints.restrict(load), self.constraints.fixed
        data = self.constraints.values - level
        ranks = self.space.topology.sharing.ranks
        if not ranks.any(data.any()):  # Zeros that are never written take no memory.
            return Load(own, np.empty(0), np.zeros(len(own)), 0.0, level)
        pull = data @ self.fixed_rows
        coupling, works = self.constraints.restrict(pull), pull[fixed] * data
        energy = ranks.total(works[self.space.layout.owns(fixed)].sum())
        return Load(own - coupling, np.empty(0), coupling, energy, level)

    def diagonal(self) -> Array:
        """The diagonal of the matrix over all nodes."""
        of_fixed = self.fixed_rows[:, self.constraints.fixed].diagonal()
        return self.constraints.spread(self.matrix.diagonal(), of_fixed)

"""The recovery matrix E, from the transition matrices of the cells."""

import numpy as np
from scipy.sparse import csr_array

from .._kernels import Array
from ..mesh.ordering import inverse_permutation
from ..solvers.products import scale_rows
from ..spaces.element import lagrange, transition_matrix
from ..spaces.space import Space
from .conforming import ConformingForms
from .triplets import assemble_matrix, assemble_vector


def valences(forms: ConformingForms) -> Array:
    """The number of cells at each free node."""
    return assemble_vector(forms.cell_rows, 1.0, len(forms.free))


def _mean_over_cells(
    forms: ConformingForms, columns: Array, transition: Array, width: int
) -> csr_array:
    shape = (len(forms.free), width)
    summed = assemble_matrix(forms.cell_rows, columns, lambda _: transition, shape)
    return scale_rows(summed, 1 / valences(forms))


def average(broken: Space, forms: ConformingForms) -> csr_array:
    """The plain mean, over the cells at each free node, of their values there."""
    transition = transition_matrix(broken.element, forms.space.element)
    return _mean_over_cells(forms, broken.cell_nodes, transition, broken.size)


def linear_injection(forms: ConformingForms) -> csr_array | None:
    """Values at the free nodes of the hat functions of free vertices; None if they are the same."""
    space = forms.space
    if space.element.degree == 1:
        return None
    transition = transition_matrix(lagrange(space.element.cell_type, 1), space.element)
    is_free = np.zeros(len(space.topology.points), dtype=bool)
    is_free[space.topology.cells] = forms.cell_rows[:, : transition.shape[1]] >= 0
    columns = inverse_permutation(np.flatnonzero(is_free), len(is_free))[space.topology.cells]
    return _mean_over_cells(forms, columns, transition, int(is_free.sum()))

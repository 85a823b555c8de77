"""A user's own recovery."""

from collections.abc import Callable
from typing import Any

import numpy as np
from scipy.sparse import csr_array, issparse

from ...._errors import describe_point, warn
from ...._kernels import Array, lazy
from ....mesh.mesh import Mesh
from ....physics.component import Component
from ....spaces.callables import real_array
from ....spaces.constraints import Constraints
from ....spaces.element import transition_matrix
from ....spaces.embedding import on_unknowns
from ....spaces.polynomials import PolynomialSpace, Unknowns, cell_unknowns, fine_space
from ....sparse.matrix import Matrix
from ....sparse.numbering import inverse_permutation
from .average import Recovery, average


class RecoveryContext:
    """What a user's recovery is given. The library makes it.

    The recovery returns E, sparse or dense, of the shape `shape`. E may also have a row for every
    node; those of Dirichlet nodes are then dropped. Cells are those of `mesh.fine`, which is the
    mesh itself unless that is polytopic.

    Examples
    --------
    >>> import rfem_fast as rf
    >>> def plain_mean(context):
    ...     print(context.shape, context.cell_nodes.shape)
    ...     return context.average()
    >>> system = rf.assemble(rf.unit_square(2), rf.Problem(), rf.RFEM(recovery=plain_mean))
    (5, 16) (16, 3)
    """

    def __init__(self, unknowns: Unknowns, target: Constraints, component: Component) -> None:
        self._unknowns, self._target, self._component = unknowns, target, component
        self._cells = target.space.topology.internal_cells

    @property
    def mesh(self) -> Mesh:
        """The mesh that is solved on."""
        return self._component.mesh

    @property
    def shape(self) -> tuple[int, int]:
        """The numbers of free nodes and of unknowns."""
        return len(self._target.free), self._unknowns.size

    @lazy
    def nodes(self) -> Array:
        """Coordinates of all nodes of the recovered space."""
        return self._target.space.coordinates()[self._target.space.user_order]

    @lazy
    def free(self) -> Array:
        """The indices of the nodes that have no Dirichlet value: one for each row of E.

        Of nodes that periodicity makes one, only one is listed.
        """
        return np.flatnonzero(np.isin(self._target.space.user_order, self._target.free))

    @lazy
    def cell_nodes(self) -> Array:
        """The recovered nodes of each cell: shape (cells, a)."""
        space = self._target.space
        return inverse_permutation(space.user_order)[space.cell_nodes[self._cells]]

    @lazy
    def cell_unknowns(self) -> Array:
        """The unknowns of each cell: shape (cells, k)."""
        space = self._unknowns
        return inverse_permutation(space.user_order)[cell_unknowns(space)[self._cells]]

    @lazy
    def transitions(self) -> Array:
        """The value of each cell's basis functions at its nodes: shape (cells, a, k)."""
        space = self._unknowns
        transition = transition_matrix(fine_space(space).element, self._target.space.element)
        if isinstance(space, PolynomialSpace):
            return transition @ space.blocks[self._cells]
        return np.broadcast_to(transition, (len(self._cells), *transition.shape))

    @lazy
    def volumes(self) -> Array:
        """The area or volume of each cell."""
        return self._target.space.topology.volumes[self._cells]

    def average(self) -> csr_array:
        """The E of plain averaging, to build on.

        Returns
        -------
        scipy.sparse.csr_array
            Of the shape `shape`.

        Examples
        --------
        >>> import rfem_fast as rf
        >>> method = rf.RFEM(recovery=lambda context: context.average())
        >>> rf.assemble(rf.unit_square(2), rf.Problem(), method).recovery.shape
        (5, 16)
        """
        mean = average(fine_space(self._unknowns), self._target, self._component)
        matrix = on_unknowns(self._unknowns, mean.matrix.csr)
        return matrix[self._target.free_order][:, self._unknowns.user_order]


def custom(
    function: Callable[[RecoveryContext], Any],
    unknowns: Unknowns,
    target: Constraints,
    component: Component,
) -> Recovery:
    context = RecoveryContext(unknowns, target, component)
    given = function(context)
    name = "the matrix that the recovery returned"
    if not issparse(given):
        given = real_array(name, given)
    if given.shape not in (context.shape, (target.space.size, unknowns.size)):
        raise ValueError(
            f"{name} has shape {given.shape}; it must be {context.shape}, for the free nodes and "
            f"the unknowns, or have a row for each of the {target.space.size} nodes"
        )
    matrix = csr_array(given, copy=True)
    matrix.check_format(full_check=True)
    matrix.data = real_array(name, matrix.data)
    if not np.isfinite(matrix.data).all():
        raise ValueError(f"{name} has NaN or infinite entries")
    if given.shape != context.shape:
        matrix = matrix[context.free]
    misses = np.abs(matrix.sum(axis=1) - 1)
    if len(off := np.flatnonzero(misses > 1e-8)):
        warn(
            f"the recovery does not reproduce constants at {len(off)} nodes, one at "
            f"{describe_point(context.nodes[context.free[off[0]]])}: the method may not converge, "
            "and fluxes will not balance. Make each row of E sum to 1"
        )
    rows, columns = inverse_permutation(target.free_order), inverse_permutation(unknowns.user_order)
    return Recovery(Matrix(matrix[rows][:, columns]), keeps_constants=misses.max(initial=0) < 1e-13)

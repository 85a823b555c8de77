"""What a user's own recovery or stabilisation is given."""

import numpy as np
from scipy.sparse import csr_array

from ..._kernels import Array, lazy
from ...forms.penalty import Penalty
from ...mesh.mesh import Mesh
from ...physics.component import Component
from ...spaces.constraints import Constraints
from ...spaces.element import transition_matrix
from ...spaces.embedding import on_unknowns, restricted
from ...spaces.polynomials import PolynomialSpace, Unknowns, cell_unknowns, fine_space
from ...sparse.numbering import inverse_permutation
from .recovery.average import average
from .stabilisation.jump import jump_matrix


class RecoveryContext:
    """What a user's recovery or stabilisation is given. The library makes it.

    The recovery returns E, sparse or dense, of the shape `shape`. E may also have a row for every
    node; those of Dirichlet nodes are then dropped. The stabilisation returns a symmetric S, with
    a row and a column for each unknown. Cells are those of `mesh.fine`, which is the mesh itself
    unless that is polytopic.

    Examples
    --------
    >>> import rfem_fast as rf
    >>> def plain_mean(context):
    ...     print(context.shape, context.cell_nodes.shape)
    ...     return context.average()
    >>> system = rf.assemble(rf.unit_square(2), rf.Problem(), rf.RFEM(recovery=plain_mean))
    (5, 16) (16, 3)
    """

    def __init__(
        self, unknowns: Unknowns, target: Constraints, component: Component, penalty: Penalty
    ) -> None:
        self._unknowns, self._target, self._component = unknowns, target, component
        self._penalty = penalty

    @property
    def _cells(self) -> Array:
        return self._target.space.topology.internal_cells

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

    def jumps(self) -> csr_array:
        """The S of the method's own σ, on interior and Dirichlet facets, to build on.

        Returns
        -------
        scipy.sparse.csr_array
            Of shape (unknowns, unknowns).

        Examples
        --------
        >>> import rfem_fast as rf
        >>> method = rf.RFEM(stabilisation=lambda context: 2 * context.jumps())
        >>> rf.assemble(rf.unit_square(2), rf.Problem(), method).stabilisation.shape
        (16, 16)
        """
        unknowns, component = self._unknowns, self._component
        facets = component.domain.interior_walls(), component.dirichlet.half_facets
        matrix = restricted(unknowns, jump_matrix(fine_space(unknowns), self._penalty, *facets))
        return matrix[unknowns.user_order][:, unknowns.user_order]

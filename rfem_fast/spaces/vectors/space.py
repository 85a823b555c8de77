"""d copies of a scalar space, each under its own constraints, and products of such spaces."""

from collections.abc import Iterable, Mapping, Sequence
from functools import reduce
from itertools import accumulate, combinations, pairwise

import numpy as np

from ..._kernels import Array, lazy
from ...sparse.numbering import inverse_permutation, numbered
from ...sparse.pieces.layout import WHOLE, Layout
from ..constraints import Constraints
from ..space import Dofs
from .sliding import Sliding


def rigid_motions(x: Array) -> Array:
    """Shape (n, d, 3 or 6): the shifts and the turns, at points (n, d)."""
    dimension = x.shape[1]
    planes = list(combinations(range(dimension), 2))
    motions = np.zeros((len(x), dimension, dimension + len(planes)))
    motions[:, :, :dimension] = np.eye(dimension)
    for turn, (first, second) in enumerate(planes, dimension):
        motions[:, first, turn], motions[:, second, turn] = -x[:, second], x[:, first]
    return motions


class VectorSpace:
    """Arrays of all values have the shape (nodes, d). Free ones are listed node by node.

    On the half-facets `walls` the normal component is zero. That takes no degree of freedom away:
    the values are those that `sliding` maps the degrees of freedom to.
    """

    def __init__(self, components: Sequence[Constraints], walls: Array | None = None) -> None:
        self.components, self.scalar = components, components[0].space
        self.is_free = np.column_stack([part.free_index >= 0 for part in components])
        self.rows, self.size = numbered(self.is_free), int(self.is_free.sum())
        self.sliding = None
        if walls is not None and len(walls):
            self.sliding = Sliding(self.scalar, walls, self.is_free)
        # For each component, where its free nodes stand among all free values.
        self.places = [self.rows[part.free, axis] for axis, part in enumerate(components)]

    def by_cell(self, table: Array) -> Array:
        """From an entry for each value to a row for each cell."""
        return table.take(self.scalar.cell_nodes, axis=0).reshape(len(self.scalar.cell_nodes), -1)

    @lazy
    def layout(self) -> Layout:
        """That of the free values."""
        sharing = self.scalar.topology.sharing
        return sharing.layout(self.by_cell(self.rows), self.size) if sharing.is_shared else WHOLE

    @lazy
    def points(self) -> Array:
        """Of the nodes."""
        return self.scalar.coordinates()

    @lazy
    def fixed_by_cell(self) -> tuple[Array, Array, Array]:
        """The cell, the node and the axis of each fixed value, once for each cell that has it."""
        table = self.scalar.cell_nodes
        cells, places = np.nonzero(~reduce(np.logical_and, self.is_free.T).take(table))
        rows, axes = np.nonzero(~self.is_free[nodes := table[cells, places]])
        return cells[rows], nodes[rows], axes

    def data(self) -> Array:
        """The present Dirichlet values, with zeros for the free ones."""
        return np.column_stack([part.expand(0.0) for part in self.components])


def spans_of(sizes: Iterable[int]) -> list[slice]:
    return [slice(*ends) for ends in pairwise(accumulate(sizes, initial=0))]


class ProductSpace:
    """Named fields. Vectors list them in turn, and `size` counts the free degrees of freedom."""

    def __init__(self, fields: Mapping[str, VectorSpace]) -> None:
        self.fields, own = fields, fields.values()
        self.spans = dict(zip(fields, spans_of(it.is_free.size for it in own), strict=True))
        self.free_spans = dict(zip(fields, spans_of(it.size for it in own), strict=True))
        self.is_free = np.concatenate([it.is_free.ravel() for it in own])
        self.fixed, self.size = np.flatnonzero(~self.is_free), sum(it.size for it in own)
        self._slidings = {name: it.sliding for name, it in fields.items() if it.sliding}
        is_sliding = np.zeros(len(self.is_free), dtype=bool)
        for name, sliding in self._slidings.items():
            self.of(name, is_sliding)[sliding.nodes] = True
        # All degrees of freedom of the nodes on walls.
        self.sliding = np.flatnonzero(is_sliding)
        self.take_data()

    def _layout(self, numbers: Array, count: int) -> Layout:
        if not (sharing := next(iter(self.fields.values())).scalar.topology.sharing).is_shared:
            return WHOLE
        tables = [it.by_cell(self.of(name, numbers)) for name, it in self.fields.items()]
        return sharing.layout(np.hstack(tables), count)

    @lazy
    def layout(self) -> Layout:
        """That of all degrees of freedom."""
        return self._layout(np.arange(len(self.is_free), dtype=np.int32), len(self.is_free))

    @lazy
    def free_layout(self) -> Layout:
        return self._layout(numbered(self.is_free), self.size)

    def completed(self, values: Array) -> Array:
        """On MPI, set right in place on the cells that this rank only borrows."""
        for name, field in self.fields.items():
            field.scalar.completed(self.of(name, values))
        return values

    def take_data(self) -> None:
        self.data = np.concatenate([it.data().ravel() for it in self.fields.values()])

    def expanded(self, free: Array) -> Array:
        values = self.data.copy()
        values[self.is_free] = free
        return values

    def projected(self, values: Array, *, transposed: bool = False) -> Array:
        """Values that slide along the walls, or with `transposed` the forces that those feel."""
        values = values.copy() if self._slidings else values
        for name, sliding in self._slidings.items():
            own, maps = self.of(name, values), sliding.maps
            own[sliding.nodes] = np.einsum(
                "nji,nj->ni" if transposed else "nij,nj->ni", maps, own[sliding.nodes]
            )
        return values

    def of(self, name: str, values: Array) -> Array:
        """A view (nodes, components) of one field's part."""
        return values[self.spans[name]].reshape(self.fields[name].is_free.shape)

    def places(self, name: str) -> list[Array]:
        """For each component, where its free nodes stand among all free degrees of freedom."""
        return [self.free_spans[name].start + it for it in self.fields[name].places]

    def free_dofs(self, name: str) -> Dofs:
        """Numbered within the field, unlike the next two."""
        field = self.fields[name]
        return field.by_cell(field.rows), field.size

    def dofs(self, name: str) -> Dofs:
        numbers = np.arange(len(self.is_free), dtype=np.int32)
        return self.fields[name].by_cell(self.of(name, numbers)), len(numbers)

    def dofs_among(self, name: str, chosen: Array) -> Dofs:
        numbers = inverse_permutation(chosen, len(self.is_free))
        return self.fields[name].by_cell(self.of(name, numbers)), len(chosen)

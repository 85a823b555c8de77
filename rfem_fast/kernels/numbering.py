"""From the library's order of cells and degrees of freedom to the user's."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Any, TypeAlias

import numpy as np

from .._errors import describe_point
from .._kernels import Array, lazy
from .._limits import require_room
from ..forms.coefficients import Coefficient, Kind
from ..mesh.domain import Domain
from ..mesh.mesh import Mesh, domain_of
from ..mesh.ordering import take_rows
from ..mesh.regions import Where, listed
from ..spaces.polynomials import PolynomialSpace, sum_by
from ..spaces.quadrature.sampling import Rule, Samples
from ..spaces.space import BrokenSpace, Space
from ..sparse.blocks import multiply_blocks
from ..sparse.numbering import inverse_permutation
from .local_matrices import Elements, LocalMatrices, unchecked

Boundary: TypeAlias = Where | Sequence[Where] | bool


def boundary_half_facets(domain: Domain, boundary: Boundary) -> Array:
    """In the order of `mesh.facets`. True is the whole boundary, and a list a union."""
    outer = domain.topology.boundary_half_facets
    if isinstance(boundary, bool | np.bool_):
        return outer if boundary else outer[:0]
    is_chosen = np.zeros(len(domain.topology.partners), dtype=bool)
    for where in listed(boundary):
        half_facets = domain.own_half_facets(where)
        if len(inside := half_facets[domain.topology.partners[half_facets] >= 0]):
            place = describe_point(domain.topology.half_facet_midpoints(inside[:1])[0])
            raise ValueError(f"{where!r} is no boundary: it has a facet inside, at {place}")
        is_chosen[half_facets] = True
    return outer[is_chosen[outer]]


class Numbering:
    """A space of the library. Kernels run on `fine`, which is the space itself unless it holds
    polynomials in physical coordinates."""

    def __init__(self, mesh: Mesh, space: Space | PolynomialSpace) -> None:
        self.mesh, self.domain, self.space, self.size = mesh, domain_of(mesh), space, space.size
        self.polynomials = space if isinstance(space, PolynomialSpace) else None
        self.fine = space.fine if isinstance(space, PolynomialSpace) else space
        self.is_broken = isinstance(self.fine, BrokenSpace)
        self.has_polytopes = self.is_broken and self.domain.polytopes is not None

    @lazy
    def numbers(self) -> Array:
        """The user's number for each degree of freedom."""
        return inverse_permutation(self.space.user_order)

    @property
    def cells(self) -> Array:
        """The library's number for each of the user's fine cells."""
        return self.domain.topology.internal_cells

    def unknowns_at(self, nodes: Array) -> Array:
        """Those that act on each row of nodes of `fine`, in our numbering. A row is of one cell."""
        if self.polynomials is None:
            return nodes
        return self.polynomials.cell_unknowns[nodes[:, 0] // len(self.fine.element)]

    def dofs_at(self, nodes: Array) -> Array:
        """The same in the user's."""
        return take_rows(self.numbers, self.unknowns_at(nodes))

    def basis_at(self, nodes: Array) -> Array | None:
        """The values (m, nodes, dofs) of those basis functions there, or None for the identity."""
        if self.polynomials is None:
            return None
        return take_rows(self.polynomials.blocks.reshape(self.fine.size, -1), nodes)

    def nodes_of(self, cells: Array) -> Array:
        return take_rows(self.fine.cell_nodes, cells)

    @lazy
    def cell_columns(self) -> Array:
        """The user's numbers, on the fine cells in our order."""
        return self.dofs_at(self.fine.cell_nodes)

    @lazy
    def cell_dofs(self) -> Array:
        if not self.has_polytopes:
            return take_rows(self.cell_columns, self.cells)
        return np.arange(self.size, dtype=np.int32).reshape(self.domain.cell_count, -1)

    def coefficient(self, name: str, value: Any, kind: Kind) -> Coefficient:
        return Coefficient(name, value, kind, self.domain)

    def load_vector(self, on_fine: Array) -> Array:
        own = on_fine if self.polynomials is None else on_fine @ self.polynomials.embedding
        return take_rows(own, self.space.user_order)


def _on_dofs(values: Array, space: Numbering, groups: Sequence[Array]) -> Array:
    """With columns for the degrees of freedom, in place of those for the `groups` of nodes."""
    if space.polynomials is None:
        return values
    parts = np.split(values, np.cumsum([it.shape[1] for it in groups[:-1]], dtype=int), axis=2)
    pairs = zip(map(np.ascontiguousarray, parts), map(space.basis_at, groups), strict=True)
    return np.concatenate([multiply_blocks(*pair) for pair in pairs], axis=2)


def _on_both(
    values: Array,
    test: Numbering,
    rows: Sequence[Array],
    trial: Numbering,
    columns: Sequence[Array],
) -> Array:
    values = _on_dofs(_on_dofs(values, trial, columns).swapaxes(1, 2), test, rows)
    return np.ascontiguousarray(values.swapaxes(1, 2))


def on_nodes(
    values: Array,
    test: Numbering,
    rows: Sequence[Array],
    trial: Numbering,
    columns: Sequence[Array],
    places: Array | None = None,
) -> LocalMatrices:
    """From matrices (m, a, b) on the nodes of the fine spaces, in groups that lie in one cell."""
    tables = np.hstack([*map(test.unknowns_at, rows)]), np.hstack([*map(trial.dofs_at, columns)])
    elements = Elements(*tables, places, test.space.user_order)
    return unchecked(
        _on_both(values, test, rows, trial, columns), elements, (test.size, trial.size)
    )


def require_room_for_matrices(count: int, entries: int) -> None:
    require_room("the local matrices", indices=0, memory=8 * count * entries)


def integrated(
    test: Numbering,
    trial: Numbering,
    rule: Rule,
    local_matrices: Callable[[Samples], Array],
    half_facets: Array | None = None,
) -> LocalMatrices:
    """One for each cell, or for each of the `half_facets` with the functions of its cell."""
    count = len(test.cells if half_facets is None else half_facets)
    sides, shape = (len(test.fine.element), len(trial.fine.element)), (test.size, trial.size)
    require_room_for_matrices(count, sides[0] * sides[1])
    values = rule.collect(local_matrices, half_facets).reshape(count, *sides)
    if half_facets is not None:
        cells = half_facets // rule.topology.sides
        return on_nodes(values, test, [test.nodes_of(cells)], trial, [trial.nodes_of(cells)])
    values = _on_both(values, test, [test.fine.cell_nodes], trial, [trial.fine.cell_nodes])
    if test.has_polytopes and trial.has_polytopes:
        values = sum_by(test.domain.labels[rule.topology.user_cells], values)
        return unchecked(values, Elements(test.cell_dofs, trial.cell_dofs), shape)
    rows = test.unknowns_at(test.fine.cell_nodes)
    elements = Elements(rows, trial.cell_columns, test.cells, test.space.user_order)
    return unchecked(values, elements, shape)

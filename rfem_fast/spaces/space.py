"""Broken and conforming spaces: which global node each node of each cell is."""

import numpy as np

from .._kernels import Array, kernel, lazy, map_chunks, run_ranges
from ..mesh.geometry import mapped_points
from ..mesh.matching import first_half_facets, shared_views
from ..mesh.ordering import number_by_first_use
from ..mesh.topology import CHUNK_POINTS, Topology
from ..sparse.numbering import inverse_permutation
from ..sparse.pieces.layout import Layout
from .element import CrouzeixRaviart, Element, inner_lattice, lagrange, parts_of

# The degrees of freedom of each cell, with -1 for those that are left out, and their count.
Dofs = tuple[Array, int]


@kernel
def _gather_by_view(
    start: int,
    stop: int,
    cell_nodes: Array,
    half_facets: Array,
    views: Array,
    table: Array,
    out: Array,
) -> None:
    sides = np.int32(len(views) // len(cell_nodes))
    for item in range(start, stop):
        cell, view = half_facets[item] // sides, views[half_facets[item]]
        for node in range(table.shape[1]):
            out[item, node] = cell_nodes[cell, table[view, node]]


class Space:
    """Nodes are numbered to follow the topology's cells; `user_order` lists them for users."""

    def __init__(self, topology: Topology, element: Element, cell_nodes: Array, size: int) -> None:
        self.topology, self.element = topology, element
        self.cell_nodes, self.size = self.dofs = cell_nodes, size

    @lazy
    def user_order(self) -> Array:
        """Nodes as they first occur in the user's cells."""
        return number_by_first_use(self.cell_nodes[self.topology.internal_cells], self.size)

    @lazy
    def layout(self) -> Layout:
        """On MPI, the first look at it is collective."""
        return self.topology.sharing.layout(*self.dofs)

    def completed(self, values: Array) -> Array:
        """On MPI, set right in place on the cells that this rank only borrows."""
        return self.topology.sharing.completed(self.cell_nodes, values)

    def gather(self, half_facets: Array, table: Array, cell_nodes: Array) -> Array:
        """The entries of `cell_nodes` that `table` lists for the view of each half-facet."""
        nodes = np.empty((len(half_facets), table.shape[1]), dtype=np.int32)
        arguments = (cell_nodes, half_facets, self.topology.views, table, nodes)
        run_ranges(_gather_by_view, len(half_facets), *arguments, work=2 * nodes.size)
        return nodes

    def facet_nodes(self, half_facets: Array) -> Array:
        return self.gather(half_facets, self.element.facet_nodes, self.cell_nodes)

    def node_cells(self) -> Array:
        """For each node, one of the cells that have it."""
        cells = np.empty(self.size, dtype=np.int32)
        cells[self.cell_nodes] = np.arange(len(self.cell_nodes), dtype=np.int32)[:, None]
        return cells

    def coordinates(self) -> Array:
        topology = self.topology
        if self.cell_nodes is topology.cells:
            return topology.points.copy()
        shapes = topology.cell_type.shape_functions(self.element.nodes[None])[0]

        def locate(cells: Array) -> Array:
            views = np.zeros(len(cells), dtype=np.int32)
            return mapped_points(topology.points, topology.cells, cells, views, shapes)

        chunks = map_chunks(locate, len(topology.cells), CHUNK_POINTS // len(self.element))
        coordinates = np.empty((self.size, topology.dimension))
        coordinates[self.cell_nodes] = np.concatenate(chunks, axis=1).transpose(1, 2, 0)
        if (curves := topology.curves) is not None:
            nodes = self.cell_nodes[topology.internal_cells[curves.cells]]
            coordinates[nodes] = curves.at(np.arange(len(nodes)), self.element.nodes)
        corners = topology.cell_type.corners
        if np.array_equal(self.element.nodes[: len(corners)], corners):  # To the last bit.
            coordinates[self.cell_nodes[:, : len(corners)]] = topology.points[topology.cells]
        return coordinates


class BrokenSpace(Space):
    """Polynomials on each cell, with no continuity between cells."""

    def __init__(self, topology: Topology, degree: int) -> None:
        element = lagrange(topology.cell_type, degree)
        size = len(topology.cells) * len(element)
        cell_nodes = np.arange(size, dtype=np.int32).reshape(-1, len(element))
        super().__init__(topology, element, cell_nodes, size)


@kernel
def _number_part_nodes(
    first: Array, views: Array, table: Array, size: int, cell_nodes: Array
) -> int:
    parts = len(first) // len(cell_nodes)
    for cell in range(len(cell_nodes)):
        for half_facet in range(cell * parts, (cell + 1) * parts):
            owner = first[half_facet]
            for node in range(table.shape[1]):
                if owner == half_facet:
                    number = size
                    size += 1
                else:
                    number = cell_nodes[owner // parts, table[views[owner], node]]
                cell_nodes[cell, table[views[half_facet], node]] = number
    return size


def _first_facet_half_facets(topology: Topology) -> Array:
    """As unsigned, the -1 of a boundary half-facet is larger than any half-facet."""
    half_facets = np.arange(len(topology.partners), dtype=np.uint32)
    partners = topology.node_partners().view(np.uint32)
    return np.minimum(half_facets, partners, out=half_facets).view(np.int32)


class CrouzeixRaviartSpace(Space):
    """Piecewise linear functions that are continuous at the midpoints of facets."""

    def __init__(self, topology: Topology) -> None:
        cell_nodes = _first_facet_half_facets(topology).reshape(-1, topology.sides)
        size = len(number_by_first_use(cell_nodes, cell_nodes.size))
        super().__init__(topology, CrouzeixRaviart(topology.cell_type), cell_nodes, size)


class ConformingSpace(Space):
    """Continuous functions that are polynomials on each cell."""

    def __init__(self, topology: Topology, degree: int) -> None:
        cell_type, cells = topology.cell_type, topology.cells
        element = lagrange(cell_type, degree)
        size = len(topology.points)
        if degree == 1:
            super().__init__(topology, element, cells, size)
            return
        cell_nodes = np.empty((len(cells), len(element)), dtype=np.int32)
        cell_nodes[:, : cells.shape[1]] = cells
        for part, views in parts_of(cell_type):
            table = element.nodes_at(cell_type.points_on(part, views, inner_lattice(part, degree)))
            if table.size == 0:
                continue
            if part is cell_type.side:
                first = _first_facet_half_facets(topology)
                chosen = topology.original.views
            else:
                first = first_half_facets(cells, cell_type.edges, len(topology.points))
                chosen = shared_views(cells, views)
            size = _number_part_nodes(first, chosen, table, size, cell_nodes)
        if inner := len(inner_lattice(cell_type, degree)):
            cell_nodes[:, -inner:] = size + np.arange(len(cells) * inner).reshape(-1, inner)
            size += len(cells) * inner
        number_by_first_use(cell_nodes, size)
        super().__init__(topology, element, cell_nodes, size)

    @lazy
    def user_order(self) -> Array:
        """The vertices in the order of the user's points, then the other nodes."""
        topology = self.topology
        vertices = np.empty(len(topology.points), dtype=np.int32)
        vertices[topology.cells] = self.cell_nodes[:, : topology.cells.shape[1]]
        vertices = vertices[np.argsort(topology.user_points)]
        others = np.flatnonzero(inverse_permutation(vertices, self.size) < 0).astype(np.int32)
        return np.concatenate([vertices, others])

"""Balance the cells patch by patch, after Braess and Schöberl (2008).

The hat function of a vertex takes a share of each cell's residual. A lowest-order Raviart–Thomas
problem on the cells around the vertex, with its mass matrix lumped, carries those shares off.
"""

import numpy as np

from ..._kernels import Array, kernel, run_ranges, vector_kernel
from ...mesh.matching import group_by
from .medium import Medium
from .network import Network

# A larger patch is left to the spanning tree, since its matrix is dense.
_MOST_CELLS = 1000
# A ground below this share of a cell's conductance would cost the potentials their digits.
_FAINT = 1e-9


@kernel
def _find_hosts(
    start: int, stop: int, starts: Array, members: Array, strengths: Array, sides: int, hosts: Array
) -> None:
    for vertex in range(start, stop):
        best = -1.0
        for place in range(starts[vertex], starts[vertex + 1]):
            cell = members[place] // sides
            if strengths[cell] > best:
                best, hosts[vertex] = strengths[cell], cell


@kernel
def _match_corners(
    start: int, stop: int, partners: Array, views: Array, view_corners: Array, across: Array
) -> None:
    """For each corner and side of a cell, the same vertex as a corner of the cell beyond."""
    sides = across.shape[1]
    for half_facet in range(start * sides, stop * sides):
        cell = half_facet // sides
        side, partner = half_facet - cell * sides, partners[half_facet]
        across[half_facet, side] = -2
        for place in range(sides - 1):
            corner = cell * sides + view_corners[views[half_facet], place]
            across[corner, side] = -1
            if partner >= 0:
                first = partner // sides * sides
                across[corner, side] = first + view_corners[views[partner], place]


@vector_kernel
def _solve_patches(
    start: int,
    stop: int,
    patches: tuple[Array, Array, Array],
    across: Array,
    links: Array,
    hosts: Array,
    is_fixed: Array,
    owed: Array,
    values: Array,
) -> None:
    """`values` has the load of each corner of each cell, and gets its potential.

    The elimination is that of Grassmann, Taksar and Heyman (1985), which subtracts nothing.
    """
    starts, members, places = patches
    sides, most = across.shape[1], 0
    for vertex in range(start, stop):
        most = max(most, min(starts[vertex + 1] - starts[vertex], _MOST_CELLS))
    matrix, work = np.empty((most, most)), np.empty((3, most))
    grounds, loads, pivots = work[0], work[1], work[2]
    for vertex in range(start, stop):
        first, size = starts[vertex], starts[vertex + 1] - starts[vertex]
        if size > _MOST_CELLS:
            for place in range(first, first + size):
                values[members[place]] = 0.0
            continue
        total, host = 0.0, 0
        for row in range(size):
            member = members[first + row]
            cell = member // sides
            for column in range(np.uint64(row)):
                matrix[np.uint64(row), column] = 0.0
            ground, strength = links[cell, sides] / sides, 0.0
            for side in range(sides):
                beyond = across[member, side]
                strength += links[cell, side]
                if beyond == -1:
                    ground += links[cell, side]
                elif beyond >= 0 and places[beyond] < row:
                    matrix[row, places[beyond]] += links[cell, side]
            grounds[row] = ground if ground > _FAINT * strength or is_fixed[vertex] else 0.0
            loads[row] = values[member]
            total += values[member]
            host = row if cell == hosts[vertex] else host
        if not is_fixed[vertex]:
            loads[host] -= total - owed[vertex]
        for row in range(size - 1, -1, -1):
            own, pivot = matrix[row], grounds[row]
            for column in range(row):
                pivot += own[column]
            pivots[row] = 1 / pivot if pivot > 0 else 0.0
            for other in range(row):
                if own[other] > 0:
                    share = own[other] * pivots[row]
                    grounds[other] += share * grounds[row]
                    loads[other] += share * loads[row]
                    for column in range(other):
                        matrix[other, column] += share * own[column]
        for row in range(size):
            total = loads[row]
            for column in range(row):
                total += matrix[row, column] * loads[column]
            loads[row] = values[members[first + row]] = total * pivots[row]


@kernel
def _sum_flows(
    start: int,
    stop: int,
    across: Array,
    links: Array,
    potentials: Array,
    imbalances: Array,
    flows: Array,
) -> None:
    sides = across.shape[1]
    for cell in range(start, stop):
        for way in range(sides + 1):
            total = 0.0
            for corner in range(cell * sides, (cell + 1) * sides):
                if way == sides:
                    total += potentials[corner] / sides
                elif across[corner, way] == -1:
                    total += potentials[corner]
                elif across[corner, way] >= 0:
                    total += potentials[corner] - potentials[across[corner, way]]
            flows[cell, way] = links[cell, way] * total
            imbalances[cell] -= flows[cell, way]


class Patches:
    """A vertex's entry in `hosts` is its best conducting cell. It takes what its patch cannot."""

    def __init__(self, medium: Medium, network: Network) -> None:
        topology, vertices = medium.topology, medium.cell_vertices
        count, sides, self._links = int(vertices.max()) + 1, topology.sides, network.links
        starts, members = group_by(vertices.ravel(), count)
        places = np.empty_like(members)
        places[members] = np.arange(len(members), dtype=np.int32) - starts[:-1].repeat(
            np.diff(starts)
        )
        self._patches, self.hosts = (starts, members, places), np.zeros(count, dtype=np.int32)
        strengths = np.einsum("ns->n", medium.conductances)
        run_ranges(
            _find_hosts, count, starts, members, strengths, sides, self.hosts, work=4 * len(members)
        )
        self._across = np.empty((vertices.size, sides), dtype=np.int32)
        arguments = topology.partners, topology.views, medium.element.view_corners, self._across
        run_ranges(_match_corners, len(vertices), *arguments, work=4 * self._across.size)
        self.is_fixed = np.zeros(count, dtype=bool)
        self.is_fixed[medium.facet_vertices(medium.dirichlet_half_facets)] = True

    def flows(self, loads: Array, owed: Array, imbalances: Array) -> Array:
        """The outward flows for `loads` (cells, corners), in the shape of the network's links.

        A free patch sends what is `owed` to the ground. Overwrites the loads,
        and takes the flows off each cell's imbalance.
        """
        values, flows = loads.reshape(-1), np.empty_like(self._links)
        arguments = self._patches, self._across, self._links, self.hosts, self.is_fixed, owed
        run_ranges(_solve_patches, len(self.hosts), *arguments, values, work=50 * len(values))
        solved = self._across, self._links, values, imbalances, flows
        run_ranges(_sum_flows, len(flows), *solved, work=8 * len(values))
        return flows

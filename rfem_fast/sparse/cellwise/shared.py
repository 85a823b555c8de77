"""Maps between the cells' unknowns and their nodes, applied cell by cell and never formed.

All cells share one table T, of shape (nodes, unknowns), and each has one factor. That is a
third to a tenth of the bytes of the matrix. A table with one column must hold ones.
"""

from typing import Any

import numpy as np

from ..._kernels import BLOCK, Array, kernel, lazy, parallel_map, run_ranges, vector_kernel
from ..intrinsics import prefetch, scratch
from ..maps import Map, counted
from ..triplets import elements_by_band
from ..vectors import multiply

# Nodes are numbered by first use, so those that the next cells need lie about this far ahead.
_NODES_AHEAD = np.uint64(384)
# A patch's cells come from so many places in turn: neighbours would wait for each other's sums.
_STRANDS = 4
# The usual tables, which get kernels of their own with the loops unrolled.
_USUAL = {(3, 1), (4, 1), (3, 3), (4, 4), (8, 8), (6, 3), (10, 4), (20, 4)}

# The table, things as long as its two sides, and the factors of all cells or of one.
_Cells = tuple[Array, Any, Any, Array]
# Where each patch's cells begin, those cells, their nodes' places, and the same for its rim.
_Patches = tuple[Array, Array, Array, Array, Array]


@kernel
def _place_nodes(
    rows: Array, cells: Array, first: int, places: Array, rim: Array, seen: Array
) -> int:
    """Own rows come first, then one place for all that are -1, then the rim. Returns its length."""
    count, item = 0, 0
    for cell in cells:
        for node in range(rows.shape[1]):
            row = rows[cell, node]
            if first <= row < first + BLOCK:
                places[item] = row - first
            elif row < 0:
                places[item] = BLOCK
            else:
                # Never cleared: an entry counts only if `rim` confirms it.
                if seen[row] >= count or rim[seen[row]] != row:
                    seen[row], rim[count] = count, row
                    count += 1
                places[item] = BLOCK + 1 + seen[row]
            item += 1
    return count


class CellNodes:
    """The row of each node of each cell, out of `count`, or -1."""

    def __init__(self, rows: Array, count: int) -> None:
        self.rows, self.count = rows, count

    @lazy
    def patches(self) -> _Patches:
        """A patch is the cells that touch one block of rows. One thread sums those rows."""
        bits, rows = BLOCK.bit_length() - 1, self.rows
        starts, cells = elements_by_band(rows, bits, -(-self.count >> bits))

        def place(patch: int) -> tuple[Array, Array]:
            own = cells[starts[patch] : starts[patch + 1]]
            even = len(own) - len(own) % _STRANDS
            own[:even] = own[:even].reshape(_STRANDS, -1).T.ravel()
            places, rim = (np.empty(len(own) * rows.shape[1], dtype=np.uint32) for _ in range(2))
            seen = np.empty(self.count, dtype=np.uint32)
            length = _place_nodes(rows, own, patch << bits, places, rim, seen)
            return places.astype(np.min_scalar_type(BLOCK + length)), rim[:length].copy()

        nothing = (np.empty(0, dtype=np.uint16), np.empty(0, dtype=np.uint32))
        places, rims = zip(nothing, *parallel_map(place, range(len(starts) - 1)), strict=True)
        rim_starts = np.cumsum([len(rim) for rim in rims], dtype=np.uint64)
        of_cells = (starts.view(np.uint64), cells.view(np.uint32), np.concatenate(places))
        return *of_cells, rim_starts, np.concatenate(rims)


class _CellMap(Map):
    def __init__(self, nodes: CellNodes, table: Array, factors: Array, by_node: Array) -> None:
        sides = (counted(count, fixed=table.shape in _USUAL) for count in table.shape)
        self._cells = (table.flatten(), *sides, factors.ravel())
        self._nodes, self._by_node, self._work = nodes, by_node, len(nodes.rows) * table.size


@vector_kernel
def _gather(
    start: int,
    stop: int,
    rows: Array,
    cells: _Cells,
    x: Array,
    factor: float,
    base: Array,
    out: Array,
) -> None:
    table, factors = cells[0], cells[3]
    nodes, width, local = np.uint64(len(cells[1])), np.uint64(len(cells[2])), scratch()
    mask = np.uint64(2**32 - 1 if len(factors) > 1 else 0)
    for cell in range(np.uint64(start), np.uint64(stop)):
        prefetch(x, rows[cell * nodes] + _NODES_AHEAD)
        for node in range(nodes):
            row = rows[cell * nodes + node]  # As unsigned, a -1 is out of range.
            local[node] = x[row] if row < len(x) else 0.0
        for unknown in range(width):
            total, place = -0.0, cell * width + unknown
            for node in range(nodes):
                total += local[node] * (table[node * width + unknown] if width > 1 else 1.0)
            total *= factors[cell & mask]
            out[place] = base[place] + factor * total if len(base) else total


class Gather(_CellMap):
    """On each cell, its factor times Tᵀ of the values at its nodes, each scaled `by_node`."""

    def __init__(self, nodes: CellNodes, table: Array, factors: Array, by_node: Array) -> None:
        super().__init__(nodes, table, factors, by_node)
        self.size = len(nodes.rows) * table.shape[1]

    def add_to(self, base: Array, factor: float, x: Array, out: Array) -> Array:
        rows, scaled = self._nodes.rows, multiply(x, self._by_node, np.empty_like(x))
        operands = (rows.view(np.uint32).ravel(), self._cells, scaled, factor, base, out)
        run_ranges(_gather, len(rows), *operands, work=self._work)
        return out


@vector_kernel
def _scatter(
    start: int,
    stop: int,
    patches: _Patches,
    cells: _Cells,
    from_nodes: bool,
    by_node: Array,
    x: Array,
    factor: float,
    base: Array,
    out: Array,
) -> None:
    (starts, members, places, rim_starts, rims), table, factors = patches, cells[0], cells[3]
    nodes, width = np.uint64(len(cells[1])), np.uint64(len(cells[2]))
    own, block, one = scratch(), np.uint64(BLOCK), np.uint64(1)
    mask = np.uint64(2**32 - 1 if len(factors) > 1 else 0)
    for first in range(np.uint64(start), np.uint64(stop), block):
        patch, count = first // block, min(block, np.uint64(stop) - first)
        rim = rim_starts[patch + one] - rim_starts[patch]
        values, sums = np.empty(block + one + rim), np.empty(block + one + rim)
        for place in range(block + one + rim):
            sums[place] = 0.0
        if from_nodes:
            for place in range(count):
                values[place] = x[first + place]
            values[block] = 0.0
            for place in range(rim):
                values[block + one + place] = x[rims[rim_starts[patch] + place]]
        for member in range(starts[patch], starts[patch + one]):
            cell, at = np.uint64(members[member]), member * nodes
            for unknown in range(width):
                total = -0.0
                if from_nodes:
                    for node in range(nodes):
                        entry = table[node * width + unknown] if width > 1 else 1.0
                        total += entry * values[places[at + node]]
                else:
                    total = x[cell * width + unknown]
                own[unknown] = total * factors[cell & mask]
            for node in range(nodes):
                total = sums[places[at + node]]
                for unknown in range(width):
                    total += own[unknown] * (table[node * width + unknown] if width > 1 else 1.0)
                sums[places[at + node]] = total
        for place in range(count):
            row, total = first + place, sums[place]
            total = total + by_node[row] * values[place] if from_nodes else total * by_node[row]
            out[row] = base[row] + factor * total if len(base) else total


class Scatter(_CellMap):
    """The transpose of `Gather`."""

    _from_nodes = False

    def __init__(self, nodes: CellNodes, table: Array, factors: Array, by_node: Array) -> None:
        super().__init__(nodes, table, factors, by_node)
        self.size = nodes.count

    def add_to(self, base: Array, factor: float, x: Array, out: Array) -> Array:
        operands = (self._nodes.patches, self._cells, self._from_nodes, self._by_node, x, factor)
        run_ranges(_scatter, self.size, *operands, base, out, work=self._work)
        return out


class SumOfSquares(Scatter):
    """The sum over the cells of their factor times T Tᵀ, plus the diagonal `by_node`."""

    _from_nodes = True

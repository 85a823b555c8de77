"""Bring a balanced flux nearer to −A∇w, by adding fields with no divergence.

Those are spanned by a circulation around each ridge (a vertex in 2D, an edge in 3D), the higher
moments on each facet, and bubbles. So every step of CG keeps the balance, and may be the last.
"""

import itertools
from functools import partial
from typing import Any

import numpy as np
from scipy.sparse import csr_array

from ..._kernels import Array, kernel, parallel_map, run_ranges, vector_kernel
from ...mesh.matching import first_half_facets
from ...mesh.ordering import number_by_first_use
from ...solvers.krylov.cg import ConjugateGradients
from ...sparse.intrinsics import scratch
from ...sparse.vectors import dot, multiply
from .element import FluxElement
from .medium import Medium

# CG ends when the latter half of its steps has gained less than this share of what is left.
_GAIN, _MOST_STEPS = 0.2, 4000
# It takes at least half as many steps as the cells' aspect ratio, or as this.
_FLATTEST = 200
# The cells are cut into at most so many runs, of at least this length, which threads take in turn.
_RUNS, _RUN_LENGTH = 8, 8192

# For each cell its degrees of freedom, its kind and its metric. A tuple as long as a field's part
# of degree s, and another as long as the dimension, tell the compiler those lengths.
Cells = tuple[Array, Array, Array, tuple[int, ...], tuple[int, ...]]


@vector_kernel
def _apply(chosen: Array, cells: Cells, tables: Array, x: Array, out: Array) -> None:
    dofs, kinds, metrics, entries, axes = cells
    field, image = scratch(), scratch()
    for signed in chosen:
        cell = np.uint32(signed)
        kind = np.uint32(kinds[cell])
        for entry in range(len(entries)):
            field[entry] = 0.0
        for dof in range(np.uint64(dofs.shape[1])):
            value = x[np.uint32(dofs[cell, dof])]
            for entry in range(len(entries)):
                field[entry] += value * tables[kind, dof, entry]
        for mode in range(len(entries) // len(axes)):
            for row in range(len(axes)):
                total = 0.0
                for column in range(len(axes)):
                    total += metrics[cell, row, column] * field[mode * len(axes) + column]
                image[mode * len(axes) + row] = total
        for dof in range(np.uint64(dofs.shape[1])):
            total = 0.0
            for entry in range(len(entries)):
                total += tables[kind, dof, entry] * image[entry]
            out[np.uint32(dofs[cell, dof])] += total


@vector_kernel
def _gradient(
    chosen: Array, cells: Cells, tables: Array, signs: Array, fields: Array, out: Array
) -> None:
    dofs, kinds, metrics, entries, axes = cells
    image = scratch()
    for signed in chosen:
        cell = np.uint32(signed)
        for mode in range(len(entries) // len(axes)):
            for row in range(len(axes)):
                total = 0.0
                for column in range(len(axes)):
                    total += metrics[cell, row, column] * fields[cell, mode * len(axes) + column]
                image[mode * len(axes) + row] = total
        for dof in range(np.uint64(dofs.shape[1])):
            total = 0.0
            for entry in range(len(entries)):
                total += tables[np.uint32(kinds[cell]), dof, entry] * image[entry]
            out[np.uint32(dofs[cell, dof])] -= signs[cell] * total


@vector_kernel
def _update(
    start: int, stop: int, cells: Cells, tables: Array, signs: Array, x: Array, fields: Array
) -> None:
    dofs, kinds, _, entries, _ = cells
    field = scratch()
    for cell in range(np.uint64(start), np.uint64(stop)):
        for entry in range(len(entries)):
            field[entry] = 0.0
        for dof in range(np.uint64(dofs.shape[1])):
            value = x[np.uint32(dofs[cell, dof])]
            for entry in range(len(entries)):
                field[entry] += value * tables[np.uint32(kinds[cell]), dof, entry]
        for entry in range(len(entries)):
            fields[cell, entry] += signs[cell] * field[entry]


@vector_kernel
def _diagonal(
    chosen: Array, dofs: Array, kinds: Array, metrics: Array, squares: Array, out: Array
) -> None:
    for signed in chosen:
        cell = np.uint32(signed)
        for dof in range(np.uint64(dofs.shape[1])):
            total = 0.0
            for entry in range(np.uint64(metrics.shape[1])):
                total += metrics[cell, entry] * squares[np.uint32(kinds[cell]), dof, entry]
            out[np.uint32(dofs[cell, dof])] += total


@kernel
def _list_dofs(
    start: int, stop: int, ridges: Array, partners: Array, higher: int, dofs: Array
) -> None:
    """With gaps: the ridges come first, then each facet by its lower half, then the bubbles."""
    count, sides = ridges.shape[1], partners.shape[1]
    bubbles = dofs.shape[1] - count - sides * higher
    for cell in range(start, stop):
        for ridge in range(count):
            dofs[cell, ridge] = ridges[cell, ridge]
        for side in range(sides):
            first, partner = cell * sides + side, partners[cell, side]
            first = ridges.size + higher * (partner if 0 <= partner < first else first)
            for mode in range(higher):
                dofs[cell, count + side * higher + mode] = first + mode
        first = ridges.size + higher * partners.size + bubbles * cell
        for bubble in range(bubbles):
            dofs[cell, count + sides * higher + bubble] = first + bubble


@kernel
def _are_above(dofs: Array, cells: Array, low: int) -> Array:
    result = np.ones(len(cells), dtype=np.bool_)
    for item in range(len(cells)):
        for dof in range(dofs.shape[1]):
            result[item] &= dofs[cells[item], dof] > low
    return result


def _pairs(sides: int) -> list[tuple[int, int]]:
    """Each ridge lies between two sides."""
    return list(itertools.combinations(range(sides), 2))


def _facet_moments(element: FluxElement, views: Array) -> Array:
    """For a cell with these views, the outward moments (sides, modes, dofs) of each dof."""
    pairs, modes = _pairs(len(views)), element.traces.shape[1]
    moments = np.zeros((len(views), modes, len(pairs) + len(views) * (modes - 1)))
    for side, view in enumerate(views):
        sign = element.cell_type.view_signs[view]
        # A view lists its vertices in rising order, so this is the boundary of an oriented simplex.
        for place, corner in enumerate(element.view_corners[view]):
            ridge = pairs.index((min(side, corner), max(side, corner)))
            moments[side, 0, ridge] = sign * (-1) ** place
        higher = np.arange(1, modes)
        moments[side, higher, len(pairs) + side * (modes - 1) + higher - 1] = sign
    return np.pad(moments, ((0, 0), (0, 0), (0, len(element.bubbles))))


class Minimiser:
    """Cells of one *kind* list their vertices in the same order, and so share their tables."""

    def __init__(self, medium: Medium) -> None:
        self._medium, element, topology = medium, medium.element, medium.topology
        symmetries = topology.cell_type.facet_views.shape[1]
        codes = np.zeros(len(topology.cells), dtype=np.int16)
        for side in range(topology.sides):
            codes = codes * symmetries + (medium.views[:, side] - side * symmetries)
        (examples := np.full(codes.max() + 1, -1))[codes] = np.arange(len(codes))
        self._kinds = (np.cumsum(examples >= 0, dtype=np.int16) - 1).astype(np.int16)[codes]
        views = medium.views[examples[examples >= 0]]
        self._moments = np.array([_facet_moments(element, it) for it in views])
        self._tables = np.einsum("ksmn,ksme->kne", self._moments, element.extensions[views])
        self._tables[:, self._tables.shape[1] - len(element.bubbles) :] = element.bubbles
        self._tables = np.ascontiguousarray(self._tables)
        self._dofs, self._size = self._number()
        lengths = (0,) * element.width, (0,) * topology.dimension
        self._cells: Cells = (self._dofs, self._kinds, medium.metrics, *lengths)
        self._runs = self._independent_runs()
        films = self._on_facets(medium.outlets.half_facets)
        self._film_dofs = np.unique(films.indices)
        self._films = films[:, self._film_dofs]
        self._film_weights = 1 / medium.outlets.least.repeat(element.traces.shape[1])
        self._scaling = self._jacobi()

    def _number(self) -> tuple[Array, int]:
        topology, element = self._medium.topology, self._medium.element
        count, sides, higher = len(topology.cells), topology.sides, element.traces.shape[1] - 1
        corners = np.array([np.delete(range(sides), it) for it in _pairs(sides)], dtype=np.int32)
        if topology.dimension == 2:
            ridges = topology.cells.take(corners[:, 0], axis=1)
        else:
            ridges = first_half_facets(topology.cells, corners, len(topology.points))
        dofs = np.empty((count, self._tables.shape[1]), dtype=np.int32)
        arguments = ridges.reshape(count, -1), topology.partners.reshape(count, -1), higher, dofs
        run_ranges(_list_dofs, count, *arguments, work=dofs.size)
        return dofs, len(number_by_first_use(dofs, dofs.size))

    def _independent_runs(self) -> list[Array]:
        """Lists of cells, of which no two but the last share a degree of freedom."""
        count = len(self._dofs)
        runs = np.array_split(
            np.arange(count, dtype=np.int32), min(count // _RUN_LENGTH + 1, _RUNS)
        )
        tops = parallel_map(lambda run: self._dofs[run[0] : run[-1] + 1].max(), runs[:-1])
        lows = [-1, *itertools.accumulate(tops, max)]
        owned = parallel_map(
            lambda it: _are_above(self._dofs, runs[it], int(lows[it])), range(len(runs))
        )
        rest = np.concatenate([run[~own] for run, own in zip(runs, owned, strict=True)])
        return [*(run[own] for run, own in zip(runs, owned, strict=True)), rest]

    def _summed(self, add: Any, out: Array, *arguments: Any) -> Array:
        out[:] = 0
        parallel_map(lambda run: add(run, *arguments, out), self._runs[:-1])
        add(self._runs[-1], *arguments, out)
        return out

    def _on_facets(self, half_facets: Array) -> csr_array:
        """The matrix that gives their outward moments."""
        topology = self._medium.topology
        cells, sides = np.divmod(half_facets, topology.sides)
        modes = self._moments.shape[2]
        # The mean has an entry for each of the facet's ridges, and each higher moment has one.
        rows, columns = (
            it.reshape(*self._moments.shape[:2], -1)[self._kinds[cells], sides]
            for it in np.nonzero(self._moments)[2:]
        )
        entries = self._moments[self._kinds[cells, None], sides[:, None], rows, columns]
        entries = entries * topology.orientations[cells, None]
        rows = rows + modes * np.arange(len(cells))[:, None]
        places = rows.ravel(), self._dofs[cells[:, None], columns].ravel()
        return csr_array((entries.ravel(), places), shape=(len(cells) * modes, self._size))

    def _jacobi(self) -> Array:
        """The inverse of the diagonal, with zeros for the degrees of freedom that must stay."""
        medium, topology = self._medium, self._medium.topology
        vectors = self._tables.reshape(*self._tables.shape[:2], -1, topology.dimension)
        squares = np.einsum("knma,knmb->knab", vectors, vectors).reshape(*vectors.shape[:2], -1)
        metrics = medium.metrics.reshape(len(self._dofs), -1)
        diagonal = self._summed(
            _diagonal, np.empty(self._size), self._dofs, self._kinds, metrics, squares.copy()
        )
        diagonal[self._film_dofs] += self._film_weights @ self._films**2
        is_open = np.append(medium.dirichlet_half_facets, medium.outlets.half_facets)
        # Periodic facets are among these, since their ridges have two numbers.
        closed = np.setdiff1d(topology.boundary_half_facets, is_open)
        diagonal[self._on_facets(closed).indices] = np.inf
        return np.reciprocal(diagonal, out=diagonal)

    def _operator(self, x: Array, out: Array) -> None:
        self._summed(_apply, out, self._cells, self._tables, x)
        on_films = self._film_weights * (self._films @ x[self._film_dofs])
        out[self._film_dofs] += on_films @ self._films

    def improve(self, fields: Array, films: Array, squares: Array) -> None:
        """Change q − σ in the cells and the misses on Robin facets, which have these `squares`."""
        signs, x = self._medium.topology.orientations, np.zeros(self._size)
        rhs = self._summed(
            _gradient, np.empty(self._size), self._cells, self._tables, signs, fields
        )
        rhs[self._film_dofs] -= (self._film_weights * films.ravel()) @ self._films
        cg = ConjugateGradients(self._operator, partial(multiply, self._scaling), self._size)
        gains, square = [0.0], float(squares.sum())
        # On flat cells the first steps gain little, and say nothing of the later ones.
        aspect = dot(squares, self._medium.aspects) / square if square else 0.0
        for step, _ in enumerate(itertools.islice(cg.steps(x, rhs), _MOST_STEPS), 1):
            gains.append(gains[-1] + cg.gain)
            has_settled = gains[-1] - gains[step // 2] <= _GAIN * (square - gains[-1])
            if gains[-1] >= square or (has_settled and step >= min(aspect, _FLATTEST) / 2):
                break
        arguments = self._cells, self._tables, signs, x, fields
        run_ranges(_update, len(fields), *arguments, work=self._tables[0].size * len(fields))
        films += (self._films @ x[self._film_dofs]).reshape(films.shape)

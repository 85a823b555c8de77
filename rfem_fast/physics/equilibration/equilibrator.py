"""Build the equilibrated flux.

The traces of −A∇w are averaged on each facet. A linear function φ takes up what w leaves of the
Galerkin equations, by S or by a loose tolerance. Patches then balance the cells, a spanning tree
carries off the last remainder, and CG shortens the distance from −A∇w. The tree alone makes the
balance exact; all else makes the bound sharp.
"""

from itertools import islice
from typing import Any, NamedTuple

import numpy as np
from scipy.sparse import csr_array

from ..._kernels import Array, lazy, map_chunks, run_ranges, side_by_side, vector_kernel
from ...solvers.krylov.cg import ConjugateGradients
from ...solvers.multigrid.cycle import Multigrid
from ...solvers.parameters import CG
from ...sparse.intrinsics import scratch
from ...sparse.matrix import Matrix
from ...sparse.numbering import numbered
from ...sparse.products import add_diagonal
from ...sparse.triplets import assemble_matrix, assemble_vector
from .flux import Flux
from .medium import Medium
from .minimisation import Minimiser
from .network import Network
from .patches import Patches
from .residual import CHUNK_CELLS, Residual, times_tensors

# The tree's flows may cost this share of the energy in the jumps of the flux.
_TREE_SHARE = 1e-2


@vector_kernel
def _average(start: int, stop: int, partners: Array, conductances: Array, traces: Array) -> None:
    """Turn each trace into its jump to the mean of both, or on the boundary to zero."""
    for own in range(start, stop):
        other = partners[own]
        if other < 0:
            for mode in range(traces.shape[1]):
                traces[own, mode] = -traces[own, mode]
        elif other > own:
            # The poorer conductor has the more telling gradient.
            scale = 1 / (conductances[own] + conductances[other])
            for mode in range(traces.shape[1]):
                total = -scale * (traces[own, mode] + traces[other, mode])
                traces[own, mode] = total * conductances[own]
                traces[other, mode] = total * conductances[other]


@vector_kernel
def _share_out(
    start: int,
    stop: int,
    in_cells: Array,
    jumps: Array,
    views: Array,
    hats: Array,
    facet_hats: Array,
    loads: Array,
) -> None:
    """The residual's moments against each corner's hat function. `facet_hats` goes by view."""
    sides = views.shape[1]
    for cell in range(start, stop):
        for corner in range(sides):
            total = 0.0
            for mode in range(np.uint64(hats.shape[1])):
                total += hats[corner, mode] * in_cells[cell, mode]
            for side in range(sides):
                view = np.uint32(views[cell, side])
                for mode in range(np.uint64(jumps.shape[1])):
                    total -= facet_hats[view, corner, mode] * jumps[cell * sides + side, mode]
            loads[cell, corner] = total


@vector_kernel
def _extend(
    start: int,
    stop: int,
    jumps: Array,
    defects: Array,
    views: Array,
    tables: tuple[Array, Array, tuple[int, ...]],
    fields: Array,
) -> None:
    """The length of the tuple in `tables` tells the compiler that of a field."""
    extensions, sources, entries = tables
    sides, field = views.shape[1], scratch()
    for cell in range(start, stop):
        for entry in range(len(entries)):
            field[entry] = 0.0
        for mode in range(len(sources)):
            for entry in range(len(entries)):
                field[entry] += defects[cell, mode + 1] * sources[mode, entry]
        for side in range(sides):
            view = np.uint32(views[cell, side])
            for mode in range(np.uint64(jumps.shape[1])):
                jump = jumps[cell * sides + side, mode]
                for entry in range(len(entries)):
                    field[entry] += jump * extensions[view, mode, entry]
        for entry in range(len(entries)):
            fields[cell, entry] = field[entry]


class _Start(NamedTuple):
    """A flux with no jumps, by its `jumps` from σ, and with its p and r as in `Flux`.

    `loads` has each corner's share of the imbalance. Their sum at a vertex is `owed` to its films.
    """

    jumps: Array
    loads: Array
    owed: Array
    absorbed: Array | None
    films: Array


class Equilibrator:
    """Holds all that depends on the coefficients alone, so that a dual problem shares it."""

    def __init__(self, medium: Medium) -> None:
        self.medium, element = medium, medium.element
        self._minimiser, (self.network, self._patches) = side_by_side(
            lambda: Minimiser(medium), lambda: (it := Network(medium), Patches(medium, it))
        )
        self._is_free = ~self._patches.is_fixed
        self._film_vertices = medium.facet_vertices(medium.outlets.half_facets)
        views, modes, _ = element.traces.shape
        self._facet_hats = np.zeros((views, len(element.hats), modes))
        self._facet_hats[np.arange(views)[:, None], element.view_corners] = element.facet_hats
        self._has_reaction = bool(medium.reactions[0].any())

    @lazy
    def _linear_solver(self) -> ConjugateGradients:
        """For the hat functions of the free vertices."""
        medium, element = self.medium, self.medium.element
        rows, count = numbered(self._is_free), int(self._is_free.sum())
        table = np.einsum("ia,jb->abij", element.slopes, element.slopes)
        table, mass = table.reshape(-1, len(element.hats) ** 2), element.hats @ element.hats.T

        def in_cells(cells: Array) -> Array:
            matrices = medium.tensors.take(cells, axis=0).reshape(len(cells), -1) @ table
            if self._has_reaction:
                matrices += medium.reactions[0].take(cells)[:, None] * mass.ravel()
            return matrices

        def assembled(vertices: Array, local_matrices: Any) -> csr_array:
            nodes = rows.take(vertices)
            return assemble_matrix(nodes, nodes, local_matrices, (count, count))

        matrix = assembled(medium.cell_vertices, in_cells)
        if len(factors := medium.outlets.least):
            film = element.facet_hats @ element.facet_hats.T
            matrix += assembled(self._film_vertices, lambda it: factors[it, None, None] * film)
        if len(anchors := rows[medium.cell_vertices[self.network.roots, 0]]):
            is_anchor = np.isin(np.arange(count), anchors)
            matrix = add_diagonal(matrix, is_anchor * matrix.diagonal())
        return ConjugateGradients(Matrix(matrix), Multigrid(matrix), count)

    def _jumps(self, traces: Array) -> Array:
        """In their place. On Dirichlet facets the flux is free, and so they stay."""
        medium = self.medium
        links = medium.topology.partners, medium.conductances.ravel()
        run_ranges(_average, len(traces), *links, traces, work=4 * traces.size)
        traces[medium.dirichlet_half_facets] = 0
        return traces

    def _loads(self, in_cells: Array, jumps: Array, loads: Array) -> Array:
        medium = self.medium
        arguments = in_cells, jumps, medium.views, medium.element.hats, self._facet_hats, loads
        run_ranges(_share_out, len(loads), *arguments, work=4 * jumps.size)
        return loads

    def _correction(self, residual: Residual, jumps: Array, loads: Array) -> Array | None:
        """φ at the vertices, or None if w leaves so little that the tree can take it."""
        medium, is_free = self.medium, self._is_free
        misses = assemble_vector(medium.cell_vertices, loads, len(is_free))[is_free]
        hosts = self._patches.hosts[is_free]
        energy = np.einsum("nm,nm,n->", jumps, jumps, 1 / medium.conductances.ravel())
        allowed = _TREE_SHARE * (energy + residual.oscillation @ residual.oscillation)

        def is_done() -> bool:
            return self.network.cost(np.bincount(hosts, misses, len(loads))) <= allowed

        if not len(misses) or is_done():
            return None
        correction, free = np.zeros(len(is_free)), np.zeros(len(misses))
        for _ in islice(self._linear_solver.steps(free, misses), CG.most_unchecked_steps):
            if is_done():
                break
        correction[is_free] = free
        return correction

    def _start(self, residual: Residual) -> _Start:
        medium, element, in_cells = self.medium, self.medium.element, residual.in_cells
        outlets, factors, _ = medium.outlets
        jumps = self._jumps(vars(residual).pop("traces"))
        for half_facets, targets in residual.targets:
            jumps[half_facets] += targets
        jumps[medium.dirichlet_half_facets] = 0
        loads = self._loads(in_cells, jumps, np.empty(medium.views.shape))
        absorbed = np.zeros(in_cells.shape) if self._has_reaction else None
        films, forces = np.zeros((len(outlets), jumps.shape[1])), None
        if (correction := self._correction(residual, jumps, loads)) is not None:
            forces = self._forces(correction, absorbed)
            traces = medium.topology.dimension * forces.reshape(-1, 1)
            jumps[:, :1] += traces + self._jumps(traces.copy())
            films = factors[:, None] * (correction[self._film_vertices] @ element.facet_hats)
            jumps[outlets] += films
        # Under a strong film the gradient tells the flux better than aw − g does.
        shares = factors / (factors + medium.conductances.ravel()[outlets])
        released = shares[:, None] * jumps[outlets]
        jumps[outlets] -= released
        if forces is not None or len(outlets):
            self._loads(in_cells if absorbed is None else in_cells - absorbed, jumps, loads)
        if forces is not None:
            loads -= forces
        owed = assemble_vector(
            self._film_vertices, released @ element.facet_hats.T, len(self._is_free)
        )
        return _Start(jumps, loads, owed, absorbed, films - released)

    def _forces(self, correction: Array, absorbed: Array | None) -> Array:
        """∫ A∇φ·∇ψ for the hat function ψ of each corner. Also writes the moments of cφ."""
        medium, element = self.medium, self.medium.element
        forces = np.empty(medium.views.shape)

        def take(cells: Array) -> None:
            span = slice(cells[0], cells[-1] + 1)
            values = correction.take(medium.cell_vertices[span])
            gradients = (values[:, 1:] - values[:, :1])[:, None]
            fluxes = times_tensors(medium.tensors[span, None], gradients)[:, 0]
            forces[span] = fluxes @ element.slopes.T
            if absorbed is not None:
                absorbed[span] = medium.reactions[0, span, None] * (values @ element.hats)

        map_chunks(take, len(forces), 4 * CHUNK_CELLS)
        return forces

    def _balanced(self, residual: Residual) -> Flux:
        medium, element = self.medium, self.medium.element
        jumps, loads, owed, absorbed, films = self._start(residual)
        defects = residual.in_cells if absorbed is None else residual.in_cells - absorbed
        means = jumps[:, 0].reshape(loads.shape)
        imbalances = defects[:, 0] - np.einsum("ns->n", means)
        flows = self._patches.flows(loads, owed, imbalances)
        self.network.carry_off(imbalances, flows)
        means += flows[:, :-1]
        films[:, 0] += flows[np.divmod(medium.outlets.half_facets, loads.shape[1])]
        if absorbed is not None:
            # Where the reaction is strong, it is cheaper to leave it the higher moments too.
            strengths = medium.reactions[0, :, None] * (medium.poincare[:, None] / 2) ** 2
            defects /= 1 + strengths
            absorbed[:, 1:] += strengths * defects[:, 1:]
            absorbed[:, 0] += flows[:, -1]
        del loads, flows
        shape = len(means), element.width
        # At degree 1 a field is as long as its cell's jumps, and takes their place.
        fields = jumps.reshape(shape) if element.degree == 1 else np.empty(shape)
        tables = element.extensions, element.sources, (0,) * element.width
        arguments = jumps, defects, medium.views, tables, fields
        run_ranges(_extend, len(fields), *arguments, work=jumps.size * element.width)
        return Flux(residual, fields, defects, absorbed, films)

    def __call__(self, residual: Residual) -> Flux:
        """Takes the residual's `traces`, which are large, for its own work."""
        flux = self._balanced(residual)
        rough = np.sqrt(np.abs(flux.products(flux, roughly=True))) + residual.oscillation
        self._minimiser.improve(flux.fields, flux.films, rough**2)
        return flux

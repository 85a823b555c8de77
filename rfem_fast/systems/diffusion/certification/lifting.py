"""A bound on the energy that it takes to extend g − w from the Dirichlet facets into the domain.

Any extension gives one. Ours is a finite element function ψ of one degree more than w, plus cones
for what that misses: on each edge and face S, a remainder that vanishes on the rim of S is scaled
towards the other corners of the cells at S. That is the blending of Gordon and Hall (1973).
"""

import numpy as np

from ...._kernels import Array, lazy, map_chunks
from ....forms.reduced import ReducedForm
from ....mesh.cell_types import LINE, CellType
from ....physics.equilibration.element import mean_rule
from ....physics.equilibration.medium import POINTS, Medium
from ....physics.equilibration.residual import (
    CHUNK_CELLS,
    facet_points,
    reference_gradients,
    times_tensors,
)
from ....solvers.multigrid.conforming import ConformingSolver
from ....solvers.multigrid.cycle import Multigrid
from ....spaces.constraints import periodic_classes
from ....spaces.element import Element, inner_lattice, transition_matrix
from ....spaces.lattice import lattice_cells
from ....spaces.nodal import NodalFunction
from ....spaces.quadrature.sampling import Rule, facet_rule_at
from ....spaces.space import ConformingSpace
from ....spaces.transfer import linear_injection
from ....sparse.matrix import Matrix
from .continuity import require_continuous

# If the plain extension exceeds this share of the rest of the bound's square, ψ is solved for.
_SHARE = 0.2
# By the facet's dimension, the most parts into which its edges are cut.
_MOST_PARTS = {1: 1024, 2: 48}


def _lattice(shape: CellType, parts: int) -> tuple[Array, Array]:
    """The points, and the numbers of the corners of each piece."""
    points, pieces = shape.lattice(parts), lattice_cells(shape, parts)
    numbers = np.zeros((parts + 1,) * shape.dimension, dtype=int)
    numbers[tuple(np.rint(parts * points).astype(int).T)] = np.arange(len(points))
    return points, numbers[tuple(np.moveaxis(np.rint(parts * pieces).astype(int), -1, 0))]


def _cones(shape: CellType, parts: int, values: Array) -> tuple[Array, Array]:
    """For values on a lattice: the means of ∂_i H ∂_j H, and of their squares.

    H is homogeneous of degree 1 in the barycentric coordinates of the shape.
    """
    points, pieces = _lattice(shape, parts)
    inverses = np.linalg.inv(shape.heights(points)[pieces])
    corners = np.ascontiguousarray(values.T[pieces])
    slopes = np.ascontiguousarray((inverses @ corners).transpose(2, 1, 0))
    return slopes @ slopes.swapaxes(1, 2) / len(pieces), (corners**2).mean(axis=(0, 1))


def _edge_blends(face: CellType, parts: int) -> tuple[Array, Array]:
    """For each edge of a face: its lattice points, and the matrix from those to its cone."""
    heights = face.heights(face.lattice(parts))
    members, blends = [], []
    for first, second in face.edges:
        sums = heights[:, first] + heights[:, second]
        along = parts * heights[:, second] / np.maximum(sums, 1e-9)
        on_edge = np.flatnonzero(sums > 1 - 1e-9)
        members.append(on_edge[np.argsort(along[on_edge])])
        blends.append(sums * np.maximum(1 - np.abs(along - np.arange(parts + 1)[:, None]), 0))
    return np.array(members), np.array(blends)


class Lifting:
    """`error` is about the greatest in the values of w."""

    def __init__(self, medium: Medium, function: NodalFunction, error: float) -> None:
        self._medium, self._function, topology = medium, function, medium.topology
        self._dirichlet = dirichlet = medium.problem.dirichlet
        self._half_facets, shape = dirichlet.half_facets, topology.cell_type.side
        self._parts = 1
        if dirichlet.varies:
            wanted = int((POINTS / max(len(self._half_facets), 1)) ** (1 / shape.dimension))
            self._parts = max(min(wanted, _MOST_PARTS[shape.dimension]), 2 * function.degree + 4)
        self._points, pieces = _lattice(shape, self._parts)
        self._data = dirichlet.data(facet_rule_at(topology, self._points, self._points[:, 0]))
        span = function.values.min() - error, function.values.max() + error
        require_continuous(medium, self._points, pieces, self._data, span)
        self._traces = function.values[function.space.facet_nodes(self._half_facets)]

    @property
    def is_needed(self) -> bool:
        return self._dirichlet.varies or bool((self._traces != self._data[:, :1]).any())

    def _misfits(self, data: Array, points: Array) -> Array:
        """g − w at points on the facets, free of an offset's rounding."""
        basis, first = self._function.space.element.trace.values(points), self._traces[:, :1]
        return (data - first) - (self._traces - first) @ basis.T

    def moments(self, rule: Rule) -> Array:
        """Those of g − w against the facet modes."""
        points = facet_points(rule)
        tests = self._medium.element.facet_modes(points) * rule.weights[:, None]
        return self._misfits(self._dirichlet.data(rule), points) @ tests

    @lazy
    def _space(self) -> ConformingSpace:
        return ConformingSpace(self._medium.topology, self._function.degree + 1)

    def _touching(self, is_node: Array) -> Array:
        return np.unique(
            np.flatnonzero(is_node[self._space.cell_nodes]) // len(self._space.element)
        )

    def squares(self, rest: float) -> Array:
        """For each cell. `rest` is the square of the bound without these."""
        medium, space, function = self._medium, self._space, self._function
        constraints = self._dirichlet.constraints(space)
        (is_fixed := np.zeros(space.size, dtype=bool))[constraints.fixed] = True
        cells, values = self._touching(is_fixed), constraints.expand(0.0)
        nodes, own = space.cell_nodes[cells], function.values[function.space.cell_nodes[cells]]
        transition = transition_matrix(function.space.element, space.element)
        misfits = (values[nodes] - own[:, :1]) - (own - own[:, :1]) @ transition.T
        values[nodes] = np.where(is_fixed[nodes], misfits, 0)
        constraints.values = values[constraints.fixed]
        cones = self._cone_norms(values, cells)
        plain = (self._norms(values, cells) + cones) ** 2
        if plain.sum() <= _SHARE * rest or not len(constraints.free):
            return plain
        # Flat cells: the extension of least energy reaches far beyond the first layer.
        form = ReducedForm(constraints, medium.problem.terms(space))
        multigrid = Multigrid(form.matrix, linear_injection(constraints))
        solver = ConformingSolver(Matrix(form.matrix), multigrid)
        load = form.free_load(np.zeros(space.size), 0.0).nodal
        free = solver.solve_to_energy(load, 1e-2 * _SHARE * rest, np.empty_like(load), 1e-10)
        everywhere = np.arange(len(plain))
        solved = (self._norms(constraints.expand(free), everywhere) + cones) ** 2
        return solved if solved.sum() < plain.sum() else plain

    def _norms(self, values: Array, cells: Array) -> Array:
        medium, space = self._medium, self._space
        points, weights = mean_rule(medium.topology.cell_type, 2 * space.element.degree)
        basis, slopes = space.element.tabulate(points)
        function = NodalFunction(self._function.domain, space, values)

        def energies(chunk: Array) -> Array:
            gradients = reference_gradients(function, own := cells[chunk], slopes)
            fluxes = times_tensors(medium.tensors[own, None], gradients)
            stiff = np.einsum("nqa,nqa->nq", gradients, fluxes) * medium.ceilings[own, None]
            soft = medium.reactions[1, own, None] * (values[space.cell_nodes[own]] @ basis.T) ** 2
            return (stiff + soft) @ weights

        films, trace = medium.films, space.element.trace
        on_facet, facet_weights = mean_rule(trace.cell_type, 2 * trace.degree)
        traces = values[space.facet_nodes(films.half_facets)] @ trace.values(on_facet).T
        total = medium.by_cell(films.half_facets, films.greatest * (traces**2 @ facet_weights))
        total[cells] += np.concatenate(map_chunks(energies, len(cells), CHUNK_CELLS))
        return np.sqrt(np.abs(total))

    def _cone_norms(self, values: Array, cells: Array) -> Array:
        """By the triangle inequality, over the edges and faces of each cell."""
        medium, space, topology = self._medium, self._space, self._medium.topology
        if not self._dirichlet.varies:
            return np.zeros(len(topology.cells))
        nodes, trace = space.facet_nodes(self._half_facets), space.element.trace
        rests = (
            self._misfits(self._data, self._points) - values[nodes] @ trace.values(self._points).T
        )
        masses = medium.reactions[1] + medium.by_cell(
            medium.films.half_facets, medium.films.greatest
        )

        def norms(cells: Array, corners: Array, slopes: Array, squares: Array) -> Array:
            gradients = medium.element.slopes[corners]
            stiffness = gradients @ medium.tensors[cells] @ gradients.swapaxes(1, 2)
            stiff = medium.ceilings[cells] * np.abs(np.einsum("nij,nij->n", stiffness, slopes))
            return np.sqrt(stiff + masses[cells] * squares)

        total = np.zeros(len(topology.cells))
        if topology.dimension == 3:
            members, blends = _edge_blends(trace.cell_type, self._parts)
            on_edges = rests[:, members]
            rests = rests - on_edges.reshape(len(rests), -1) @ blends.reshape(-1, rests.shape[1])
            names = self._edge_names(nodes, trace).ravel()
            known, first = np.unique(names, return_index=True)
            cones = _cones(LINE, self._parts, on_edges.reshape(len(names), -1)[first])
            names = self._edge_names(space.cell_nodes[cells], space.element)
            rows, edges = np.nonzero(np.isin(names, known))
            slopes, squares = (it[np.searchsorted(known, names[rows, edges])] for it in cones)
            ends = topology.cell_type.edges[edges]
            # Periodicity may join edges that run opposite ways, so both ways count.
            both = [norms(cells[rows], it, slopes, squares) for it in (ends, ends[:, ::-1])]
            np.add.at(total, cells[rows], np.maximum(*both))
        owners = self._half_facets // topology.sides
        corners = medium.element.view_corners[topology.views[self._half_facets]]
        np.add.at(
            total, owners, norms(owners, corners, *_cones(trace.cell_type, self._parts, rests))
        )
        return total

    def _edge_names(self, nodes: Array, element: Element) -> Array:
        """For rows of an element's nodes, the least node inside each edge."""
        cell_type = element.cell_type
        inside = cell_type.points_on(LINE, cell_type.edges, inner_lattice(LINE, element.degree))
        on_edges, classes = nodes[:, element.nodes_at(inside)], periodic_classes(self._space)
        return (on_edges if classes is None else classes[on_edges]).min(axis=2)

"""Checks that a mesh's cells fit together."""

import numpy as np

from ..._errors import MeshError, describe_point, describe_some, warn
from ..._kernels import Array, kernel, run_ranges
from ...sparse.components import paired_components
from ...sparse.numbering import inverse_permutation
from ..location import REACH, Locator
from ..topology import Topology

# A slit that widens by less than this for each step along it may be narrowing to a cusp.
_SLIGHT_TAPER = 0.3
# Two polygons on one curve reach into each other's cells, but by less than this share of them.
_SHALLOW = 0.2


@kernel
def _mark_folds(start: int, stop: int, partners: Array, outward: Array, folds: Array) -> None:
    for half_facet in range(np.uint64(start), np.uint64(stop)):
        other = partners[half_facet]
        folds[half_facet] = (other >= 0) & (
            outward[half_facet] == outward[np.uint32(max(other, 0))]
        )


@kernel
def _outward(
    start: int, stop: int, views: Array, signs: Array, orientations: Array, out: Array
) -> None:
    sides = np.uint64(len(views) // len(orientations))
    for cell in range(np.uint64(start), np.uint64(stop)):
        for half_facet in range(cell * sides, cell * sides + sides):
            out[half_facet] = orientations[cell] * signs[np.uint8(views[half_facet])]


def check_no_folds(topology: Topology) -> None:
    """Cells may have either orientation, but two at one facet must lie on opposite sides."""
    views, count = topology.views, len(topology.views)
    outward, folds = np.empty_like(views), np.empty(count, dtype=bool)
    signs = topology.cell_type.view_signs
    run_ranges(
        _outward, len(topology.cells), views, signs, topology.orientations, outward, work=count
    )
    run_ranges(_mark_folds, count, topology.partners, outward, folds, work=count)
    if folds[half_facet := folds.argmax()]:
        cells = np.array([half_facet, topology.partners[half_facet]]) // topology.sides
        topology.refuse_repeated(cells)
        raise MeshError(
            "the mesh is tangled: two cells overlap on the same side of the facet that they "
            f"share: {topology.describe_cells(cells)}"
        )


def _refuse_coincident_bodies(topology: Topology, suspects: Array) -> None:
    corners = topology.cells[suspects]
    others, local = topology.locator.nearest(
        topology.points[corners].mean(axis=1), corners[:, 0].copy()
    )
    covered = (others >= 0) & (topology.cell_type.heights(local).min(axis=1) > REACH)
    if covered.any():
        raise MeshError(
            "cells overlap: two parts or instances lie on top of each other, as in "
            f"{topology.describe_cells(suspects[covered])}"
        )


def _in_cusps(topology: Topology, vertices: Array, cells: Array, local: Array) -> Array:
    """Which of these vertices, that touch these cells, lie in a slit that opens gradually.

    Their gap is positive, and along their own side it grows until it is beyond doubt.
    """
    from scipy.sparse import csr_array
    from scipy.sparse.csgraph import breadth_first_order

    cell_type, points = topology.cell_type, topology.points
    exposed = topology.partners.reshape(-1, topology.sides)[cells] < 0
    heights = np.where(exposed, cell_type.heights(local), np.inf)
    sides = heights.argmin(axis=1)
    facets = points[topology.half_facet_vertices(cells * topology.sides + sides)]
    first, last = facets[:, 1] - facets[:, 0], facets[:, -1] - facets[:, 0]
    normals = first[:, ::-1] * [1, -1] if topology.dimension == 2 else np.cross(first, last)
    normals /= np.linalg.norm(normals, axis=1, keepdims=True)
    depths = np.einsum("nd,nkd->nk", normals, points[topology.cells[cells]] - facets[:, :1])
    normals *= -np.sign(depths.sum(axis=1, keepdims=True))
    thickness = np.abs(depths).max(axis=1)
    gaps = -heights.min(axis=1) * thickness

    place = inverse_permutation(vertices, len(points))
    outer = topology.half_facet_vertices(topology.boundary_half_facets)
    ends = outer[:, np.argwhere(~np.eye(outer.shape[1], dtype=bool))].reshape(-1, 2)
    own, others = place[ends[:, 0]], ends[:, 1]
    own, others = own[own >= 0], others[own >= 0]
    steps = points[others] - points[vertices[own]]
    rises = np.einsum("nd,nd->n", normals[own], steps)
    is_open = (
        gaps > 1e-14 * np.abs(points[vertices]).max(axis=1) + 1e-13 * topology.diameters[cells]
    )
    widens = is_open[own] & (rises > 0) & (rises < _SLIGHT_TAPER * np.linalg.norm(steps, axis=1))
    is_clear = gaps[own] + rises > 0.1 * REACH * thickness[own]
    widens &= (place[others] >= 0) | is_clear
    # The last item stands for all vertices that touch nothing.
    sources = np.where(place[others] < 0, len(vertices), place[others])[widens]
    size = len(vertices) + 1
    graph = csr_array((np.ones(len(sources)), (sources, own[widens])), shape=(size, size))
    return np.isin(np.arange(len(vertices)), breadth_first_order(graph, size - 1)[0])


def _bodies(topology: Topology) -> tuple[Array, Array]:
    """That of each cell, and of each vertex."""
    of_cell = paired_components(len(topology.cells), topology.partners)
    of_vertex = np.empty(len(topology.points), dtype=np.int32)
    of_vertex[topology.cells] = of_cell[:, None]
    return of_cell, of_vertex


def refuse_buried_parts(topology: Topology) -> None:
    """Raise if a boundary vertex, or the centre of a cell there, lies deep in another body."""
    vertices = np.unique(topology.half_facet_vertices(topology.boundary_half_facets))
    if len(vertices) == 0 or not (body_of_vertex := _bodies(topology)[1]).any():
        return
    corners = topology.cells[np.unique(topology.boundary_half_facets // topology.sides)]
    owners = np.append(vertices, corners[:, 0]).astype(np.int32)
    x = np.vstack([topology.points[vertices], topology.points[corners].mean(axis=1)])
    cells, local = Locator(topology.cell_type, topology.points, topology.cells).nearest(x, owners)
    exposed = topology.partners.reshape(-1, topology.sides)[cells] < 0
    depths = np.where(exposed, topology.cell_type.heights(local), np.inf).min(axis=1)
    # A cell with no exposed facet may still reach the surface along an edge.
    inner = topology.cell_type.shape_functions(local)[0] * ~np.isin(topology.cells[cells], vertices)
    depths = np.where(exposed.any(axis=1), depths, inner.sum(axis=1))
    is_foreign = (cells >= 0) & (body_of_vertex[topology.cells[cells, 0]] != body_of_vertex[owners])
    if (buried := is_foreign & (depths > _SHALLOW)).any():
        raise MeshError(
            f"parts overlap: the point {describe_point(x[buried.argmax()])} of one lies inside "
            f"another, in {topology.describe_cells(cells[buried][:1])}"
        )


def check_boundary(topology: Topology, *, parts: bool) -> None:
    """A boundary vertex that touches a foreign cell marks an overlap, a hanging node or a crack.

    Each would otherwise pass for boundary, and take the boundary condition. With `parts`,
    separate bodies may touch.
    """
    vertices = np.unique(topology.half_facet_vertices(topology.boundary_half_facets))
    cells, local = Locator(topology.cell_type, topology.points, topology.cells).nearest(
        topology.points[vertices], vertices
    )
    heights = topology.cell_type.heights(local)
    # Files round their coordinates, so a small gap across a boundary facet counts as contact.
    exposed = topology.partners.reshape(-1, topology.sides)[cells] < 0
    touching = (cells >= 0) & (heights > np.where(exposed, -REACH, -1e-9)).all(axis=1)
    advice = ""
    if parts or touching.any():
        body_of_cell, body_of_vertex = _bodies(topology)
        is_foreign = body_of_cell[cells] != body_of_vertex[vertices]
        if parts:
            refuse_buried_parts(topology)
            touching &= ~is_foreign
        elif (touching & is_foreign).any():
            advice = ". For an assembly whose parts only touch, pass parts=True (--parts)"
    if (near := touching & exposed.any(axis=1)).any():
        touching[near] = ~_in_cusps(topology, vertices[near], cells[near], local[near])
    walls_met = (heights < REACH).sum(axis=1)
    doubled = touching & (walls_met >= topology.dimension)
    hanging = touching & ~doubled & ((heights < REACH) & exposed).any(axis=1)
    overlapping = touching & ~doubled & (walls_met == 0)

    def describe(selected: Array) -> str:
        chosen = vertices[selected]
        chosen = chosen[np.argsort(topology.user_points[chosen])]
        names = [
            f"point {topology.user_points[vertex]} at {describe_point(topology.points[vertex])}"
            for vertex in chosen[:6]
        ]
        return describe_some(names, len(chosen))

    if hanging.any() and not overlapping.any():
        raise MeshError(
            "the mesh has hanging nodes, which lie on a facet of a cell without being its "
            f"corners: {describe(hanging)}{advice}"
        )
    if (touching & ~doubled).any():
        raise MeshError(
            f"cells overlap: boundary points lie in other cells: {describe(touching & ~doubled)}"
            + advice
        )
    if doubled.any():
        _refuse_coincident_bodies(topology, np.unique(cells[doubled]))
        warn(
            f"the mesh has duplicate points, so the facets around them count as boundary: "
            f"{describe(doubled)}. Unless that is an intended crack, read the mesh with "
            f"merge_points=True (--merge-points){advice}"
        )

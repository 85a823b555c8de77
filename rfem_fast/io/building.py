"""From the contents of a file to a `Mesh`: choose the cells, and the domain that holds them."""

import numpy as np

from .._errors import MeshError
from .._kernels import Array
from ..mesh.checks.arrays import require_finite
from ..mesh.construction import checked_domain
from ..mesh.domain import Domain
from ..mesh.mesh import Mesh, mesh_of
from ..mesh.polytopes.domain import agglomerate
from ..mesh.polytopes.groups import VertexLists
from ..mesh.polytopes.mixed import from_solids, has_collapsed
from ..mesh.polytopes.polygons import from_outlines
from ..mesh.polytopes.polyhedra import Faces, faces_of
from ..sparse.numbering import inverse_permutation
from .contents import SHAPES, Block, Contents
from .curving import node_offsets_of, warn_if_higher
from .regions import Listings, name_regions
from .saved.record import PARTS
from .tidying import joined_pieces, merged, of_one_shape, uncollapsed, without_repeats


def _cell_blocks(contents: Contents) -> list[Block]:
    blocks = [block for block in contents.blocks if len(block.nodes)]
    dimension = max((SHAPES[block.shape][0] for block in blocks), default=0)
    if dimension < 2:
        found = (
            "only line elements, and 1D meshes are not supported" if dimension else "none at all"
        )
        raise MeshError(
            f"the file has no cells of two or three dimensions: it has {found}. If Gmsh saved it, "
            "check that the surface or volume is meshed and has a physical group"
        )
    for nodes, numbers in [*(block[1:3] for block in blocks), *contents.faces]:
        if nodes.min() < 0 or nodes.max() >= len(contents.points):
            stray = (nodes < 0) | (nodes >= len(contents.points))
            raise MeshError(
                f"element {numbers[stray.any(axis=1)][0]} (counted from 0) has a point "
                f"index out of range: the file has {len(contents.points)} points"
            )
    return [block for block in blocks if SHAPES[block.shape][0] == dimension]


def _without_repeats(blocks: list[Block], points: int) -> tuple[list[Block], Listings]:
    """One block for each shape and width, numbered by cell, and the cell of each element."""
    kinds: dict[tuple[str, int], list[Block]] = {}
    for block in blocks:
        kinds.setdefault((block.shape, block.nodes.shape[1]), []).append(block)
    unique, elements, firsts = [], [], []
    for shape, nodes, numbers, _ in (of_one_shape(np.empty(0), alike) for alike in kinds.values()):
        kept, listed = without_repeats(nodes, points)
        unique.append(Block(shape, nodes[kept], numbers[kept]))
        elements.append(numbers)
        firsts.append(numbers[kept][listed])
    numbers = np.sort(np.concatenate([block.numbers for block in unique]))
    cells = np.searchsorted(numbers, np.concatenate(firsts))
    unique = [it._replace(numbers=np.searchsorted(numbers, it.numbers)) for it in unique]
    return unique, Listings(np.concatenate(elements), cells, numbers)


def _polytopes(
    points: Array, blocks: list[Block], faces: list[Faces], parts: bool
) -> tuple[Domain, Listings]:
    blocks, listings = _without_repeats(blocks, len(points))
    owners = np.concatenate([block.numbers.repeat(block.nodes.shape[1]) for block in blocks])
    order = np.argsort(owners, kind="stable")
    vertices = np.concatenate([block.nodes.ravel() for block in blocks])[order]
    starts = np.append(0, np.cumsum(np.bincount(owners)))
    if SHAPES[blocks[0].shape][0] == 2:
        return from_outlines(points, starts, vertices, parts=parts), listings
    shaped = [part for it in blocks if it.shape != "polyhedron" for part in faces_of(*it[:3])]
    loose = [
        Faces(corners[kept], np.searchsorted(listings.firsts, owners[kept]))
        for corners, owners in faces
        if (kept := np.isin(owners, listings.firsts)).any()
    ]
    corners = VertexLists(starts, vertices.astype(np.int32))
    return from_solids(points, corners, shaped, loose, parts=parts), listings


def _corners(block: Block) -> Block:
    return Block(block.shape, block.nodes[:, : SHAPES[block.shape][1]], block.numbers)


def _needs_polytopes(blocks: list[Block]) -> bool:
    shapes = {block.shape for block in blocks}
    if shapes == {"hexahedron"}:
        return any(has_collapsed(*block[:2]) for block in blocks)
    return not (shapes <= {"triangle", "quad"} or shapes == {"tetra"})


def build_mesh(contents: Contents, merge_points: bool, curved: bool, parts: bool) -> Mesh:
    points, whole = contents.points, _cell_blocks(contents)
    blocks = list(map(_corners, whole))
    is_used = np.zeros(len(points), dtype=bool)
    for nodes in [*(block.nodes for block in blocks), *(part.corners for part in contents.faces)]:
        is_used[nodes] = True
    require_finite(points, np.flatnonzero(is_used))
    target = np.arange(len(points))
    if merge_points:
        target = merged(points, blocks)
    elif len(contents.pieces) > 1 and not parts:
        target = joined_pieces(points, contents.pieces)
    parts = parts or bool(np.any(contents.record.get(PARTS, 0)))
    used = np.flatnonzero(np.bincount(target[is_used]))
    new_point = inverse_permutation(used, len(points))[target]
    whole = [part for block in whole for part in uncollapsed(block, target)]
    blocks = [it._replace(nodes=new_point[it.nodes]) for it in map(_corners, whole)]

    if _needs_polytopes(blocks):
        faces = [part._replace(corners=new_point[part.corners]) for part in contents.faces]
        domain, listings = _polytopes(points[used], blocks, faces, parts)
        warn_if_higher(whole if curved else [])
    else:
        shape, nodes, numbers, _ = of_one_shape(points[used], blocks)
        kept, cell_of_listing = without_repeats(nodes, len(used))
        cells = Block(shape, nodes.take(kept, axis=0), numbers[kept])
        node_offsets = node_offsets_of(points, whole, cells, new_point) if curved else None
        domain = checked_domain(points[used], cells.nodes, shape, node_offsets, parts=parts)
        listings = Listings(numbers, cell_of_listing, cells.numbers)
    name_regions(domain, contents, listings, new_point)
    if sum(map(len, contents.polytopes)) == contents.count:
        domain = agglomerate(domain, np.concatenate(contents.polytopes)[listings.firsts])
    return mesh_of(domain)

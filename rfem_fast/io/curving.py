"""From a file's high-order elements to the curved cells of the mesh."""

import numpy as np

from .._errors import warn
from .._kernels import Array
from ..mesh.cell_types import CELL_TYPES
from ..mesh.checks.arrays import require_finite
from ..mesh.curved.curves import NodeOffsets
from .contents import SHAPES, Block, split_by
from .layouts import degree_of, interpolation

_HIGHEST_DEGREE = 4
# A node this near the straight cell's, relative to the edges around it, was only rounded.
_STRAIGHT = 1e-5


def warn_of_corners_only(reason: str) -> None:
    warn(
        f"{reason}, so only their corners are used, and curved sides become straight. "
        "curved=False (--straight) asks for that"
    )


def _is_higher(block: Block) -> bool:
    return block.nodes.shape[1] > (SHAPES[block.shape][1] or np.inf)


def warn_if_higher(blocks: list[Block]) -> None:
    if any(map(_is_higher, blocks)):
        warn_of_corners_only("the mesh mixes high-order cells with prisms, pyramids or polytopes")


def _offsets(points: Array, blocks: list[Block]) -> list[Array]:
    """Of each block's nodes from the straight cells'. Neighbours agree on which are zero."""
    shortest, found = np.full(len(points), np.inf), []
    is_used = np.zeros(len(points), dtype=bool)
    for _, nodes, _, layout in blocks:
        assert layout is not None
        is_used[nodes[:, : len(layout)]] = True
    require_finite(points, np.flatnonzero(is_used))
    for shape, nodes, _, layout in blocks:
        assert layout is not None
        cell_type, x = CELL_TYPES[shape], points[nodes[:, : len(layout)]]
        x -= x[:, :1].copy()
        lengths = np.linalg.norm(np.diff(x[:, cell_type.edges], axis=2)[:, :, 0], axis=2)
        np.minimum.at(shortest, nodes[:, : len(layout)], lengths.min(axis=1)[:, None])
        found.append(x - cell_type.shape_functions(layout)[0] @ x[:, : len(cell_type.corners)])
    for block, offsets in zip(blocks, found, strict=True):
        limits = _STRAIGHT * shortest[block.nodes[:, : offsets.shape[1]]]
        offsets[np.linalg.norm(offsets, axis=2) <= limits] = 0
    return found


def _common_degree(blocks: list[Block]) -> int:
    degrees = {1 if block.layout is None else degree_of(block.layout) for block in blocks}
    if any(_is_higher(block) and block.layout is None for block in blocks):
        warn_of_corners_only("the mesh has high-order cells of a kind that is not supported")
    elif len(degrees) > 1:
        warn_of_corners_only("the mesh's cells differ in their order")
    else:
        return degrees.pop()
    return 1


def _cells_of(elements: Array, cells: Block) -> Array:
    """The one or two that each has become. A file may have thousands of blocks to ask for."""
    first, stop = (np.searchsorted(cells.numbers, elements, side) for side in ("left", "right"))
    return np.append(first[stop > first], first[stop > first + 1] + 1)


def node_offsets_of(
    points: Array, blocks: list[Block], cells: Block, new_point: Array
) -> NodeOffsets | None:
    """`cells` are the mesh's, with the points that `new_point` gives to those of the `blocks`.

    Each lies between corners of the element whose number it has.
    """
    if not any(map(_is_higher, blocks)):
        return None
    blocks = [block for block in blocks if len(_cells_of(block.numbers, cells))]
    if (degree := _common_degree(blocks)) == 1:
        return None
    if degree > _HIGHEST_DEGREE:
        warn(f"the mesh's cells of order {degree} are approximated by order {_HIGHEST_DEGREE}")
    cell_type, degree = CELL_TYPES[cells.shape], min(degree, _HIGHEST_DEGREE)
    shapes = cell_type.shape_functions(cell_type.lattice(degree))[0]
    chosen, parts = [], []
    for block, offsets in zip(blocks, _offsets(points, blocks), strict=True):
        own = _cells_of(block.numbers[offsets.any(axis=(1, 2))], cells)
        rows, element = block.rows_of(cells.numbers[own]), CELL_TYPES[block.shape]
        corners = new_point[block.nodes[rows, : len(element.corners)]]
        places = (cells.nodes[own][:, :, None] == corners[:, None]).argmax(axis=2)
        assert block.layout is not None
        for _, alike in split_by(places @ 8 ** np.arange(places.shape[1])):
            targets = shapes @ element.corners[places[alike[0]]]
            chosen.append(own[alike])
            parts.append(interpolation(element, block.layout, targets) @ offsets[rows[alike]])
    if not chosen:
        return None
    order = np.argsort(np.concatenate(chosen))
    return NodeOffsets(degree, np.concatenate(chosen)[order], np.concatenate(parts)[order])

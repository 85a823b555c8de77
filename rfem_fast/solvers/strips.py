"""The slow mode of a flow that runs along the lines of a structured mesh.

Upwinding then leaves the strips between those lines uncoupled, and E annihilates a function whose
sign alternates from strip to strip. Smooth multiples of that function need their own coarse space.
"""

import numpy as np
from scipy.sparse import csr_array

from .._kernels import Array, kernel
from .products import Csr, block_sums, galerkin, transposed
from .sliced import raw_arrays

# A facet with less than this share of its cell's flow counts as running along the flow.
_ALIGNED = 0.02
_LEAST_ALIGNED_FACETS = 0.1


@kernel
def _propagate_signs(graph: Csr, signs: Array) -> int:
    """Breadth first; a negative link flips the sign. Returns how many links disagree."""
    starts, columns, entries = graph
    queue = np.empty(len(signs), dtype=np.int32)
    head = tail = conflicts = 0
    for root in range(len(signs)):
        if signs[root] == 0:
            signs[root], queue[tail] = 1, root
            tail += 1
        while head < tail:
            node = queue[head]
            head += 1
            for entry in range(starts[node], starts[node + 1]):
                other, sign = columns[entry], signs[node] * (1 if entries[entry] > 0 else -1)
                if signs[other] == 0:
                    signs[other], queue[tail] = sign, other
                    tail += 1
                conflicts += signs[other] != sign
    return conflicts


def alternating_signs(transport: csr_array, jumps: csr_array, width: int) -> Array | None:
    """±1 for each unknown, or None if the flow makes no such strips."""
    flows, neighbours = abs(transport), abs(jumps)
    if width > 1:
        blocks = block_sums(transport.shape[0], width)
        flows, neighbours = (galerkin(part, blocks) for part in (flows, neighbours))
    neighbours.data[:] = _ALIGNED * flows.diagonal().repeat(np.diff(neighbours.indptr))
    graph = flows + transposed(flows) - neighbours
    aligned = np.count_nonzero(graph.data < 0)
    if aligned <= _LEAST_ALIGNED_FACETS * graph.nnz:
        return None
    signs = np.zeros(graph.shape[0])
    conflicts = _propagate_signs(raw_arrays(graph), signs)
    return signs.repeat(width) if conflicts < 0.25 * aligned else None

"""The slow mode of a flow that runs along the lines of a structured mesh.

Upwinding then leaves the strips between those lines uncoupled, and E annihilates a function whose
sign alternates from strip to strip. Smooth multiples of that function need their own coarse space.
"""

import numpy as np
from scipy.sparse import csr_array

from ..._kernels import Array, kernel
from ...sparse.blocks import block_sums
from ...sparse.csr import Csr, raw_arrays
from ...sparse.products import galerkin, product, scale_rows, transposed
from ...sparse.sliced import Sliced
from ..multigrid.coarsening import smoothed_aggregation
from ..parameters import UPWIND
from ..recovered.operator import RecoveredOperator
from .upwind_multigrid import UpwindMultigrid, upwinded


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
    neighbours.data[:] = UPWIND.aligned * flows.diagonal().repeat(np.diff(neighbours.indptr))
    graph = flows + transposed(flows) - neighbours
    aligned = np.count_nonzero(graph.data < 0)
    if aligned <= UPWIND.least_aligned_facets * graph.nnz:
        return None
    signs = np.zeros(graph.shape[0])
    conflicts = _propagate_signs(raw_arrays(graph), signs)
    return signs.repeat(width) if conflicts < 0.25 * aligned else None


class StripCorrection:
    """V-cycles on the smooth multiples of the alternating function.

    Where diffusion dominates, a lift relieves the shorter of these waves of most of their
    energy in K. `softer` is the correction for those, to be lifted afterwards.
    """

    def __init__(
        self,
        operator: RecoveredOperator,
        local: csr_array,
        fit: csr_array,
        linear: csr_array | None,
        signs: Array,
        dominance: float,
    ) -> None:
        stiffness = operator.stiffness.csr
        if linear is None:
            coarse = smoothed_aggregation(stiffness)
        else:
            coarse = product(linear, smoothed_aggregation(galerkin(stiffness, linear)))
        basis = scale_rows(product(fit, coarse), signs, in_place=True)
        restriction = transposed(basis)
        self._extend, self._restrict = Sliced(basis, np.float32), Sliced(restriction, np.float32)
        broken = product(restriction, product(local, basis))
        recovered = galerkin(stiffness, product(operator.recover.csr, basis))
        self.has_softer = dominance > (2 * UPWIND.softening) ** 2
        factors = [1.0, UPWIND.softening / dominance**0.5] if self.has_softer else [1.0]
        self._cycles = [
            UpwindMultigrid(upwinded(broken + share * recovered), presmooths=False)
            for share in factors
        ]

    def _through(self, cycle: UpwindMultigrid, residual: Array, out: Array) -> Array:
        coarse = self._restrict(residual)
        return self._extend(cycle(coarse, np.empty_like(coarse)), out)

    def __call__(self, residual: Array, out: Array) -> Array:
        return self._through(self._cycles[0], residual, out)

    def softer(self, residual: Array, out: Array) -> Array:
        return self._through(self._cycles[1], residual, out)

"""The linear pressure: its space, and its recovery from one value a cell."""

from functools import partial

import numpy as np
from scipy.sparse import csr_array

from ..._kernels import Array
from ...forms.penalty import Penalty, diffusion_sizes
from ...mesh.geometry import facet_measures
from ...mesh.topology import Topology
from ...physics.mixed.body import BoundBody
from ...solvers.recovered.gram import plain_gram
from ...solvers.recovered.operator import RecoveredOperator, Splitting
from ...spaces.constraints import Constraints
from ...spaces.element import lagrange
from ...spaces.space import BrokenSpace, ConformingSpace, Space
from ...sparse.components import paired_components
from ...sparse.maps import Blocks
from ...sparse.matrix import Matrix
from ..rfem.preconditioning.cell_fit import CellFit
from ..rfem.recovery.average import mean_recovery
from ..rfem.stabilisation.jump import jump_matrix

# A smaller piece of one material could have a pressure that nothing fixes.
_FEWEST_CELLS = 10
# The most that a jump may yield, and the least that matters, as shares of what its cells do.
_SLIGHT, _LEAST_SHARE = 1e-6, 1e-10


def linear_pressures(body: BoundBody) -> Space:
    """Continuous within each material, since the pressure jumps between two."""
    domain, topology, material = body.domain, body.domain.topology, body.material
    if not material.shear.varies:
        moduli = np.array([diffusion_sizes(domain, it) for it in (material.shear, material.schur)])
        own, other = topology.cells_beside(np.arange(len(topology.partners)))
        is_alike = (moduli[:, own] == moduli[:, other]).all(axis=0)
        if not is_alike.all():
            partners = np.where(is_alike, topology.partners, -1).astype(np.int32)
            pieces = paired_components(len(topology.cells), partners)
            if np.bincount(pieces).min() >= _FEWEST_CELLS:
                keys = topology.cells.astype(np.int64) << 31 | pieces[:, None]
                distinct, nodes = np.unique(keys, return_inverse=True)
                table = nodes.reshape(keys.shape).astype(np.int32)
                return Space(topology, lagrange(topology.cell_type, 1), table, len(distinct))
    return ConformingSpace(topology, 1)


class _PressurePenalty(Penalty):
    """σ = c h / μ · (h / L)², or its bound if the cells' `roundness` is given."""

    def __init__(
        self, body: BoundBody, factor: float, length: float, roundness: Array | None
    ) -> None:
        super().__init__(body.domain, body.material.shear, factor, 1.0, length)
        self.yields = body.domain.topology.volumes / self.strengths
        self.is_unbounded = roundness is None
        self.yields = self.yields if roundness is None else self.yields * roundness**2

    def on_facets(self, slots: Array) -> Array:
        topology = self._topology
        shear, size = self.means(*(beside := topology.cells_beside(slots)))
        papers = self.factor * size / shear * (size / self.length) ** 2
        if self.is_unbounded:
            return papers
        measures = facet_measures(topology.points, topology.cells, topology.cell_type.facets, slots)
        full = np.minimum(*(self.yields[cells] for cells in beside)) / measures
        return np.clip(papers, _LEAST_SHARE * full, _SLIGHT * full)


def _votes(topology: Topology, shears: Array) -> Array:
    """By how much each cell yields, and uneven over its corners.

    On a regular mesh the plain mean misses the pressures that alternate from vertex to vertex.
    Nothing would then stop a small soft region from swelling in those patterns.
    """
    uneven = np.random.default_rng(0).uniform(0.5, 1.5, topology.cells.shape)[topology.user_cells]
    votes = (topology.volumes / shears)[:, None] * uneven
    return votes / votes.max()


class RecoveredPressure:
    """`weights` is the diagonal of the Schur complement."""

    def __init__(
        self,
        body: BoundBody,
        space: Space,
        schur: csr_array,
        penalty: tuple[float, float, Array | None],
    ) -> None:
        topology, none = space.topology, np.empty(0, dtype=np.int32)
        self._target, self.broken = Constraints(space, none, none), BrokenSpace(topology, 0)
        self._weights, sigma = schur.diagonal(), _PressurePenalty(body, *penalty)
        votes = None if sigma.is_unbounded else _votes(topology, sigma.strengths)
        recovery = mean_recovery(self.broken, self._target, votes)
        slots = topology.interior_slots
        is_joined = (space.facet_nodes(slots) == space.facet_nodes(topology.partners[slots])).all(1)
        jumps = Matrix(jump_matrix(self.broken, sigma, slots[is_joined], none))
        self.operator = RecoveredOperator(recovery.matrix, Matrix(schur), jumps, recovery.spread)

    def splitting(self) -> Splitting:
        least = _LEAST_SHARE * self._weights[self._target.cell_rows].min(axis=1)
        inverses = 1 / np.maximum(self.operator.stabilise.diagonal, least).reshape(-1, 1, 1)
        fit = CellFit(self.broken, self._target, self._weights).fit()
        gram = partial(plain_gram, self.operator.recover, inverses, self.broken.topology.dimension)
        return Splitting(Blocks(inverses), None, fit, self._weights, gram, None)

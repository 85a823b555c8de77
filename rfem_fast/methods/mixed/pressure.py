"""The linear pressure: its space, and its recovery from one value a cell."""

from functools import partial

import numpy as np
from scipy.sparse import csr_array

from ..._kernels import Array
from ...forms.penalty import Penalty, diffusion_sizes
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

# A piece with fewer cells could lock, or have a pressure that nothing fixes, unless its λ is at
# most so many times μ.
_FEWEST_CELLS, _COMPRESSIBLE = 10, 20.0
# Materials part at any step in their logarithms or, if that leaves small pieces, at a large one.
_ANY_STEP, _LARGE_STEP = 1e-9, np.log(2)
# D is at least this share of Λ.
_FAINTEST = 1e-11
# Λ is this many times the Schur complement's diagonal. With 1, the steps in 3D grow by half.
_FIRMNESS = 4.0


def _pieces(body: BoundBody) -> Array | None:
    """Labels for the cells of each piece of one material, if the pressure may jump between them."""
    domain, topology, material = body.domain, body.domain.topology, body.material
    fields = material.shear, material.schur, material.compliance
    shear, schur, compliance = (diffusion_sizes(domain, it) for it in fields)
    moduli, (own, other) = (
        np.log([shear, schur]),
        topology.cells_beside(np.arange(topology.partners.size)),
    )
    steps = np.abs(moduli[:, own] - moduli[:, other]).max(axis=0)
    for least in (_ANY_STEP, _LARGE_STEP):
        if steps.max() <= least:
            return None
        partners = np.where(steps <= least, topology.partners, -1).astype(np.int32)
        pieces = paired_components(len(topology.cells), partners)
        is_small = np.bincount(pieces)[pieces] < _FEWEST_CELLS
        is_compressible = (_COMPRESSIBLE * compliance >= 1 / shear)[is_small].all()
        if not is_small.any() or (least == _LARGE_STEP and is_compressible):
            return pieces
    return None


def linear_pressures(body: BoundBody) -> Space:
    """Continuous within each material, since the pressure jumps between two."""
    topology = body.domain.topology
    if (pieces := _pieces(body)) is None:
        return ConformingSpace(topology, 1)
    keys = topology.cells.astype(np.int64) << 31 | pieces[:, None]
    distinct, nodes = np.unique(keys, return_inverse=True)
    table = nodes.reshape(keys.shape).astype(np.int32)
    return Space(topology, lagrange(topology.cell_type, 1), table, len(distinct))


class _PressurePenalty(Penalty):
    """σ = c h / μ · (h / L)²."""

    def on_facets(self, slots: Array) -> Array:
        shear, size = self.means(*self._topology.cells_beside(slots))
        return self.factor * size / shear * (size / self.length) ** 2


class RecoveredPressure:
    """The mean at each vertex. It takes c and L from the `penalty` of the vector field."""

    def __init__(self, body: BoundBody, space: Space, schur: csr_array, penalty: Penalty) -> None:
        topology, none = space.topology, np.empty(0, dtype=np.int32)
        self._target, self.broken = Constraints(space, none, none), BrokenSpace(topology, 0)
        self._weights = _FIRMNESS * schur.diagonal()
        recovery = mean_recovery(self.broken, self._target, None)
        sigma = _PressurePenalty(
            body.domain, body.material.shear, penalty.factor, 1, penalty.length
        )
        slots = topology.interior_slots
        is_joined = (space.facet_nodes(slots) == space.facet_nodes(topology.partners[slots])).all(1)
        jumps = Matrix(jump_matrix(self.broken, sigma, slots[is_joined], none))
        self.operator = RecoveredOperator(recovery.matrix, Matrix(schur), jumps, recovery.spread)

    def splitting(self) -> Splitting:
        least = _FAINTEST * self._weights[self._target.cell_rows].min(axis=1)
        inverses = 1 / np.maximum(self.operator.stabilise.diagonal, least).reshape(-1, 1, 1)
        fit = CellFit(self.broken, self._target, self._weights).fit()
        gram = partial(plain_gram, self.operator.recover, inverses, self.broken.topology.dimension)
        return Splitting(Blocks(inverses), None, fit, self._weights, gram, None)

"""The linear pressure: its space, and its recovery from one value a cell."""

from functools import partial

import numpy as np
from scipy.sparse import csr_array

from ..._kernels import Array
from ...forms.coefficients import Coefficient
from ...forms.formulas import Axisymmetric, Formula
from ...forms.penalty import Penalty, diffusion_sizes
from ...mesh.pieces.bodies import Bodies
from ...mesh.topology import Topology
from ...methods.rfem.preconditioning.cell_fit import CellFit
from ...methods.rfem.recovery.average import mean_recovery
from ...methods.rfem.stabilisation.jump import jump_matrix
from ...physics.mixed.body import BoundBody
from ...solvers.blocks.recovered import Part
from ...solvers.recovered.gram import plain_gram
from ...solvers.recovered.operator import RecoveryMaps, Splitting
from ...spaces.constraints import Constraints
from ...spaces.element import lagrange
from ...spaces.quadrature.sampling import facet_rule_at
from ...spaces.space import BrokenSpace, ConformingSpace, Space
from ...sparse.components import paired_components
from ...sparse.maps import Blocks
from ...sparse.matrix import Matrix

# A piece with fewer cells could lock, or have a pressure that nothing fixes, unless its λ is at
# most so many times μ.
_FEWEST_CELLS, _COMPRESSIBLE = 10, 20.0
# Materials part at any step in their logarithms or, if that leaves small pieces, at a large one.
_ANY_STEP, _LARGE_STEP = 1e-9, np.log(2)
# A smooth field differs by less than this between points just on either side of a facet.
_CONTINUOUS = 1e-6
# D is at least this share of Λ.
_FAINTEST = 1e-11
# Λ is this many times the Schur complement's diagonal. With 1, the steps in 3D grow by half.
_FIRMNESS = 4.0


def _jumps(topology: Topology, field: Coefficient) -> Array:
    """At the middle of each half-facet, as shares of the largest value."""
    rule = facet_rule_at(topology, topology.cell_type.side.centre, np.ones(1)).just_inside()
    own = field.on(rule, np.arange(len(topology.partners), dtype=np.int32))[:, 0]
    jumps = np.abs(own - own[topology.partners]) / (
        topology.sharing.ranks.greatest(np.abs(own)) or 1.0
    )
    return jumps * ((jumps > _CONTINUOUS) & (topology.partners >= 0))


def _pieces(body: BoundBody) -> Array | None:
    """Labels for the cells of each piece of one material, if the pressure may jump between them."""
    domain, topology, material = body.domain, body.domain.topology, body.material
    fields = material.shear, material.schur, material.compliance
    shear, schur, compliance = (diffusion_sizes(domain, it) for it in fields)
    moduli, ranks = np.log([shear, schur]), domain.ranks
    if all(ranks.least(it) == ranks.greatest(it) for it in moduli) and material.thermal is None:
        return None
    own, other = topology.cells_beside(np.arange(topology.partners.size))
    steps = np.abs(moduli[:, own] - moduli[:, other]).max(axis=0)
    if material.thermal is not None:
        steps = np.maximum(steps, _jumps(topology, material.thermal))
    for least in (_ANY_STEP, _LARGE_STEP):
        if ranks.greatest(steps) <= least:
            return None
        partners = np.where(steps <= least, topology.partners, -1).astype(np.int32)
        pieces = Bodies(topology, paired_components(len(topology.cells), partners))
        is_small = pieces.sums(np.ones(len(shear)))[pieces.of_cell] < _FEWEST_CELLS
        may_lock = is_small & ((least < _LARGE_STEP) | (_COMPRESSIBLE * compliance < 1 / shear))
        if not ranks.any(may_lock.any()):
            return pieces.of_cell
    return None


def linear_pressures(body: BoundBody) -> Space:
    """Continuous within each material, since the pressure jumps with it and with thermal strain."""
    topology = body.domain.topology
    if (pieces := _pieces(body)) is None:
        return ConformingSpace(topology, 1)
    keys = topology.cells.astype(np.int64) << 31 | pieces[:, None]
    distinct, nodes = np.unique(keys, return_inverse=True)
    table = nodes.reshape(keys.shape).astype(np.int32)
    return Space(topology, lagrange(topology.cell_type, 1), table, len(distinct))


class _PressurePenalty(Penalty):
    """σ = c h / μ · (h / L)²."""

    def on_facets(self, half_facets: Array) -> Array:
        shear, size = self.means(*self._topology.cells_beside(half_facets))
        return self.factor * size / shear * (size / self.length) ** 2


def recovered_pressure(
    body: BoundBody, target: Constraints, places: Array, schur: csr_array, penalty: Penalty
) -> Part:
    """The mean at each vertex. It takes c and L from the `penalty` of the vector field."""
    space, topology = target.space, target.space.topology
    recovery = mean_recovery(broken := BrokenSpace(topology, 0), target, None)
    shear = own = body.material.shear
    if body.material.on_ring:  # σ carries the ring's weight, as the Schur complement does.
        shear = Formula(lambda at: own(at) / at.circumferences()[..., None], Axisymmetric(own))
    sigma = _PressurePenalty(body.domain, shear, penalty.factor, 1, penalty.length)
    half_facets, weights = topology.interior_half_facets, _FIRMNESS * schur.diagonal()
    is_joined = (
        space.facet_nodes(half_facets) == space.facet_nodes(topology.partners[half_facets])
    ).all(1)
    jumps = Matrix(jump_matrix(broken, sigma, half_facets[is_joined], target.fixed))

    def splitting() -> Splitting:
        least = _FAINTEST * weights[target.cell_rows].min(axis=1)
        inverses = 1 / np.maximum(jumps.diagonal, least).reshape(-1, 1, 1)
        fit = CellFit(broken, target, weights).fit()
        gram = partial(plain_gram, recovery.matrix, inverses, topology.dimension)
        return Splitting(Blocks(inverses), None, fit, weights, gram, None)

    maps = RecoveryMaps.of(recovery.matrix, jumps, recovery.recover_transposed)
    return Part(maps, places, broken.user_order, splitting, -1.0)

"""The preconditioners for EᵀKE + S + B."""

from functools import partial

import numpy as np
from scipy.sparse import csr_array

from ...._kernels import Array
from ....forms.form import Form
from ....forms.terms.convection import StreamlineDiffusion
from ....solvers.convection.flow_order import Flow
from ....solvers.convection.inlets import InletCorrection
from ....solvers.convection.preconditioner import UpwindPreconditioner
from ....solvers.convection.two_level import CoarseSpace, TwoLevelPreconditioner
from ....spaces.transfer import linear_injection
from ....sparse.blocks import block_diagonal, diagonal_blocks
from ....sparse.matrix import Matrix
from ....sparse.pieces.maps import on_pieces
from ..flow import UpwindEquations
from ..stabilisation.energy import EnergyStabilisation
from .fronts import front_ranks
from .splitting import splitting

# A node is uneven if the mean of D's diagonal around it is this many times the harmonic mean.
_UNEVEN = 3.0
# The fit's weights must stay within a range that its small inverses can resolve.
_LEAST_EVENNESS = 1e-8
# With this τ, conforming elements damp about as upwinding damps the continuous functions.
_STREAMLINE_SHARE = 0.4
# By dimension, the conforming spaces whose LU factors take a few GB.
_MOST_FACTORISED_NODES = {2: 2_000_000, 3: 150_000}


def upwind_preconditioner(equations: UpwindEquations) -> UpwindPreconditioner:
    return _for_transport(equations, equations.flow())


def two_level(equations: UpwindEquations) -> TwoLevelPreconditioner:
    stabilisation, target = equations.stabilised_by, equations.constraints
    assert isinstance(stabilisation, EnergyStabilisation)
    injection, size = stabilisation.injection, target.layout.count(len(target.free))

    def streamline_diffusion() -> csr_array:
        term = StreamlineDiffusion(target.space, equations.velocity, _STREAMLINE_SHARE)
        return Form([term], target.free_dofs).matrix

    coarse = CoarseSpace(
        on_pieces(injection.apply, equations.layout, target.layout),
        on_pieces(injection.transposed, target.layout, equations.layout),
        injection.matrix,
        linear_injection(target),
        streamline_diffusion,
        size <= _MOST_FACTORISED_NODES[target.space.topology.dimension],
    )
    diffusion = stabilisation.local_part(equations.stiffness)
    rim = equations.cell_unknowns[target.space.topology.sharing.rim_cells].ravel()
    return TwoLevelPreconditioner(equations.operator, diffusion, coarse, equations.flow(), rim)


def inlet_correction(equations: UpwindEquations) -> InletCorrection:
    matrix, terms = equations.broken_transport.csr, equations.missing_anchors
    assert terms is not None
    inner = _for_transport(
        equations,
        equations.flow()._replace(transport=Matrix(matrix + terms.own), anchors=Matrix(terms.free)),
    )
    nodes = np.unique(terms.free.indices)
    return InletCorrection(equations.apply, inner, equations.operator, matrix, nodes)


def _for_transport(equations: UpwindEquations, flow: Flow) -> UpwindPreconditioner:
    stabilisation, transport, width = equations.stabilised_by, flow.transport.csr, flow.width
    blocks = stabilisation.blocks(width)
    local = (
        equations.stabilisation() if stabilisation.couples_cells else block_diagonal(blocks.copy())
    )
    blocks += np.abs(diagonal_blocks(transport, width)).sum(axis=2)[..., None] * np.eye(width)
    # Without diffusion K vanishes, but the fit needs weights.
    weights = np.maximum(equations.form.diagonal(), 1e-10 * blocks.max())
    evenness = _evenness(equations, np.einsum("nii->ni", blocks).ravel())
    return UpwindPreconditioner(
        equations.operator,
        flow,
        local,
        splitting(equations.field, blocks, weights, None, fit_weights=weights * evenness),
        linear_injection(equations.constraints),
        partial(front_ranks, equations.unknowns, equations.velocity),
    )


def _evenness(equations: UpwindEquations, diagonal: Array) -> Array:
    """Below 1 at the nodes between flowing and still cells.

    The still cells give way there, so the fit on the flowing ones should not follow them.
    """
    shares = abs(equations.recovery())
    totals = shares @ np.ones(len(diagonal))
    with np.errstate(divide="ignore", invalid="ignore"):
        ratios = totals**2 / ((shares @ diagonal) * (shares @ (1 / diagonal)))
    evenness = np.fmin(1, np.maximum(_UNEVEN * ratios, _LEAST_EVENNESS))
    return equations.constraints.spread(evenness, 1.0)

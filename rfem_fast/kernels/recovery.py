"""The local transition matrices, whose sum is the recovery E."""

import numpy as np
from scipy.sparse import csr_array

from .._errors import require_choice
from .._kernels import Array
from ..forms.coefficients import Coefficient, CoefficientLike, Kind
from ..forms.state import State
from ..mesh.mesh import Mesh
from ..methods.rfem.method import RECOVERIES, RFEM, named_recovery, penalty_of
from ..physics.component import Component
from ..physics.conditions import Conditions
from ..spaces.constraints import Constraints
from ..spaces.quadrature.sampling import centre_rule
from ..spaces.space import CrouzeixRaviartSpace
from .local_matrices import LocalMatrices
from .numbering import integrated
from .spaces import Space, numbering_of, whole_domain


def unconstrained(mesh: Mesh, diffusion: CoefficientLike) -> Component:
    domain = whole_domain(mesh)
    field = Coefficient("diffusion", diffusion, Kind.DEFINITE_OR_ZERO, domain)
    return Component(mesh, field, Conditions(domain, State()))


def _entries(matrix: csr_array, rows: Array, columns: Array) -> Array:
    """No two cells share an unknown, so each entry of E belongs to one cell."""
    rows, columns = np.broadcast_arrays(rows[:, :, None], columns[:, None, :])
    return np.asarray(matrix[rows.ravel(), columns.ravel()]).reshape(rows.shape)


def transition(
    broken: Space,
    conforming: Space,
    recovery: str | RFEM = "average",
    *,
    diffusion: CoefficientLike = 1.0,
) -> LocalMatrices:
    """The local matrices of the recovery E, with a row for every node.

    For a mean, each holds the cell's basis functions at its conforming nodes, times the cell's
    share of each node. Drop the rows of Dirichlet nodes from the sum.

    Parameters
    ----------
    broken, conforming : Space
        Where E comes from and leads to, on one mesh.
    recovery : str or RFEM
        "average", "weighted", "clement", "scott-zhang" or "crouzeix-raviart". A method stands for
        its recovery, with the weights that `robust=True` gives the cells.
    diffusion : coefficient
        A, which those weights follow, and by which "scott-zhang" picks its cells.

    Returns
    -------
    LocalMatrices
        One for each cell, of the summed shape (conforming.size, broken.size).

    Raises
    ------
    ValueError
        If the spaces do not suit each other or the recovery.

    Examples
    --------
    >>> import rfem_fast as rf
    >>> mesh = rf.unit_square(1)
    >>> spaces = rf.kernels.Space(mesh, 0, broken=True), rf.kernels.Space(mesh, 1)
    >>> rf.kernels.transition(*spaces).tocsr().toarray()[-1].tolist()
    [0.25, 0.25, 0.25, 0.25]
    """
    trial = numbering_of("broken", broken, broken=True)
    test = numbering_of("conforming", conforming, broken=False, beside=trial)
    name = recovery.recovery if isinstance(recovery, RFEM) else recovery
    require_choice("recovery", name, RECOVERIES)
    if broken.degree > conforming.degree:
        raise ValueError(
            f"the broken degree {broken.degree} exceeds the conforming one, {conforming.degree}"
        )
    if name == "crouzeix-raviart" and not isinstance(test.space, CrouzeixRaviartSpace):
        raise ValueError('this recovery leads to Space(mesh, 1, basis="crouzeix-raviart")')
    component, none = unconstrained(trial.mesh, diffusion), np.empty(0, dtype=np.int32)
    weights = penalty_of(recovery, component).cell_weights() if isinstance(recovery, RFEM) else None
    target = Constraints(test.fine, none, none)
    found = named_recovery(str(name), trial.fine, target, component, weights)
    local_matrices = found.local_matrices or (
        lambda cells: _entries(found.matrix.csr, test.nodes_of(cells), trial.nodes_of(cells))
    )
    rule = centre_rule(component.topology)
    return integrated(test, trial, rule, lambda at: local_matrices(at.cells))

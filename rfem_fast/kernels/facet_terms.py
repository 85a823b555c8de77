"""The terms that couple cells across their facets: jumps with their penalty, and upwinding."""

from __future__ import annotations

from functools import partial

import numpy as np
from numpy.typing import ArrayLike

from .._errors import real_array
from .._kernels import Array, map_chunks
from ..forms.coefficients import CoefficientLike, Kind
from ..forms.dirichlet import Dirichlet
from ..forms.terms.convection import Convection
from ..forms.terms.upwinding import Upwinding
from ..mesh.domain import Domain
from ..mesh.mesh import Mesh
from ..mesh.topology import CHUNK_POINTS
from ..methods.dg import InteriorPenalty, dg_penalty
from ..methods.rfem.method import RFEM, penalty_of
from ..methods.rfem.stabilisation.jump import jump_integrals
from .local_matrices import LocalMatrices
from .numbering import Boundary, boundary_half_facets, on_nodes, require_room_for_matrices
from .recovery import unconstrained
from .spaces import Space, numbering_of


def _is_penalised(domain: Domain, boundary: Boundary | None) -> Array:
    """A mask of the half-facets between the mesh's cells, and on this boundary."""
    mask = domain.is_wall() & (domain.topology.partners >= 0)
    mask[boundary_half_facets(domain, True if boundary is None else boundary)] = True
    return mask


def _checked_sigma(sigma: ArrayLike, count: int) -> Array:
    values = real_array("sigma", sigma)
    if values.shape not in ((), (count,)):
        raise ValueError(
            f"sigma has shape {values.shape}; it must be a number, or have an entry for each of "
            f"the {count} facets of mesh.facets"
        )
    if not (is_sound := np.isfinite(values) & (values >= 0)).all():
        place = f" on facet {is_sound.argmin()}" * values.ndim
        raise ValueError(
            f"sigma must be finite and not negative, but is {values.flat[is_sound.argmin()]}{place}"
        )
    return np.broadcast_to(values, count)


def jumps(broken: Space, sigma: ArrayLike, boundary: Boundary | None = None) -> LocalMatrices:
    """The local matrices of ∫ σ [u][v]. On the boundary, the jump is the function itself.

    Parameters
    ----------
    broken : Space
        A broken one.
    sigma : float or array
        σ: a number, or one for each of `mesh.facets`, as from `penalty`.
    boundary : name, tag, predicate or a list of those, optional
        The facets with Dirichlet data; by default all. An empty list means none.

    Returns
    -------
    LocalMatrices
        One for each of those facets and each facet between two cells, in the order of
        `mesh.facets`. It acts on one cell's functions and then on the other's. On the boundary the
        second half is zero.

    Raises
    ------
    ValueError
        If σ is negative, or has another shape.

    Examples
    --------
    >>> import rfem_fast as rf
    >>> constants = rf.kernels.Space(rf.unit_square(2, "quad"), 0, broken=True)
    >>> rf.kernels.jumps(constants, 2.0).values[-1].round(12).tolist()
    [[1.0, -1.0], [-1.0, 1.0]]
    """
    own = numbering_of("broken", broken, broken=True)
    topology, width = own.domain.topology, len(own.fine.element.trace)
    half_facets = topology.facet_half_facets()
    is_chosen = _is_penalised(own.domain, boundary)[half_facets]
    sigma, half_facets = _checked_sigma(sigma, len(half_facets))[is_chosen], half_facets[is_chosen]
    require_room_for_matrices(len(sigma), 4 * width**2)
    integrals, values = jump_integrals(own.fine), np.empty((len(sigma), 2 * width, 2 * width))

    def fill(chunk: Array) -> None:
        span = slice(chunk[0], chunk[-1] + 1)
        values[span] = integrals(half_facets[span], sigma[span]).reshape(-1, 2 * width, 2 * width)

    map_chunks(fill, len(sigma), CHUNK_POINTS // width)
    beyond = topology.partners.take(half_facets)
    outer = slice(np.count_nonzero(beyond < 0))
    values[outer, width:] = values[outer, :, width:] = 0
    beyond[outer] = half_facets[outer]
    nodes = [own.fine.facet_nodes(side) for side in (half_facets, beyond)]
    return on_nodes(values, own, nodes, own, nodes)


def penalty(mesh: Mesh, method: RFEM | InteriorPenalty, diffusion: CoefficientLike = 1.0) -> Array:
    """The σ that a method puts on each facet.

    Parameters
    ----------
    mesh : Mesh
        Of any cell type.
    method : RFEM or InteriorPenalty
        With its factor, power and length, in the paper's form or the robust one.
    diffusion : coefficient
        A, to which σ is proportional.

    Returns
    -------
    array of shape (len(mesh.facets),)
        For `jumps`. It is zero on the facets within a polytope.

    Raises
    ------
    ValueError
        If the method penalises nothing on facets.

    Examples
    --------
    >>> import rfem_fast as rf
    >>> rf.kernels.penalty(rf.unit_square(4), rf.RFEM(0, 1)).max().item()
    0.25
    """
    component = unconstrained(mesh, diffusion)
    if isinstance(method, InteriorPenalty):
        sigma = dg_penalty(method, component)
    elif isinstance(method, RFEM) and method.stabilisation != "volume":
        sigma = penalty_of(method, component)
    else:
        raise ValueError(
            "method must have a penalty on facets, as RFEM(0, 1) and InteriorPenalty(1) do, and "
            f"{method!r} has none"
        )
    half_facets = component.topology.facet_half_facets()
    parts = map_chunks(lambda it: sigma.on_facets(half_facets[it]), len(half_facets), CHUNK_POINTS)
    return np.concatenate(parts) * _is_penalised(component.domain, None)[half_facets]


def upwind(
    broken: Space, velocity: CoefficientLike, *, boundary: Boundary | None = None
) -> LocalMatrices:
    """The local matrices of B: ∫ (w·∇u) v in each cell, and ∫ |w·n| (u − u⁻) v where w enters it.

    u⁻ is the value upstream. At an inlet it is Dirichlet data, whose term belongs to the load.

    Parameters
    ----------
    broken : Space
        A broken one.
    velocity : coefficient
        w, in any form that `Problem` takes.
    boundary : name, tag, predicate or a list of those, optional
        The facets with Dirichlet data; by default all. Other inlets get no term.

    Returns
    -------
    LocalMatrices
        One for each cell. Its columns are the cell's own functions, and then those beyond each of
        its facets. Beyond the boundary they hold zeros.

    Examples
    --------
    >>> import rfem_fast as rf
    >>> constants = rf.kernels.Space(rf.rectangle((2, 1), (2, 1), "quad"), 0, broken=True)
    >>> rf.kernels.upwind(constants, (3.0, 0.0)).tocsr().toarray().round(12).tolist()
    [[3.0, 0.0], [-3.0, 3.0]]
    """
    own = numbering_of("broken", broken, broken=True)
    space, topology = own.fine, own.domain.topology
    cells = np.arange(len(topology.cells), dtype=np.int32)
    field, is_chosen = (
        own.coefficient("velocity", velocity, Kind.VECTOR),
        _is_penalised(own.domain, boundary),
    )
    size, width = len(space.element), len(space.element.trace)
    require_room_for_matrices(len(cells), size * (size + topology.sides * width))
    values = np.zeros((len(cells), size, size + topology.sides * width))
    if space.element.degree:
        term = Convection(space, field)
        inside = term.rule.collect(lambda at: term.local_matrices(at, field(at)), cells)
        values[..., :size] = inside.reshape(-1, size, size)
    upwinding = Upwinding(space, own.domain, Dirichlet(topology, []), field, conservative=False)
    columns = [space.cell_nodes]

    def add_side(chunk: Array, half_facets: Array, first: int) -> None:
        items = chunk[is_chosen[half_facets[chunk]]]
        if len(items) == 0:
            return
        samples = upwinding.rule.at(half_facets[items])
        local = upwinding.local_matrices(samples).reshape(-1, width, 2 * width)
        local[topology.partners[samples.items] < 0, :, width:] = 0
        places = space.element.facet_nodes[samples.views]
        targets = np.hstack([places, np.broadcast_to(first + np.arange(width), places.shape)])
        values[items[:, None, None], places[:, :, None], targets[:, None, :]] += local

    for side in range(topology.sides):
        half_facets, first = cells * topology.sides + side, size + side * width
        task = partial(add_side, half_facets=half_facets, first=first)
        map_chunks(task, len(cells), CHUNK_POINTS // len(upwinding.rule.weights))
        beyond = topology.partners.take(half_facets)
        columns.append(space.facet_nodes(np.where(beyond < 0, half_facets, beyond)))
    return on_nodes(values, own, columns[:1], own, columns, own.cells)

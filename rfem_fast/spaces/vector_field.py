"""A vector field that is given by what flows through each facet."""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from .._kernels import Array
from ..mesh.domain import Domain
from .arithmetic import Linear, constant_term, require_one_mesh
from .evaluation import at_points
from .quadrature.sampling import Samples, facet_rule


class VectorField(Linear):
    """The lowest Raviart–Thomas field with these `outflows`, one for each half-facet.

    Call it with points of shape (d, ...) for vectors of that shape, which are NaN outside the mesh.
    Flows of one mesh can be added to each other and to a constant vector, and scaled by a number.
    """

    def __init__(self, domain: Domain, outflows: Array, on_ring: bool) -> None:
        self._domain, self._on_ring = domain, on_ring
        self._outflows = outflows.reshape(-1, domain.topology.sides)

    def __call__(self, x: ArrayLike) -> Array:
        return at_points(self._domain, x, self._domain.dimension, partial(_sampled, self))

    def _times(self, factor: float) -> "VectorField":
        return VectorField(self._domain, factor * self._outflows, self._on_ring)

    def _plus(self, other: Any) -> "VectorField":
        if isinstance(other, VectorField):
            require_one_mesh(self._domain, other._domain, (self._on_ring, other._on_ring))
            outflows = other._outflows
        elif (vector := constant_term(other, (self._domain.dimension,))) is not None:
            outflows = self._outflows_of(vector)
        else:
            return NotImplemented
        return VectorField(self._domain, self._outflows + outflows, self._on_ring)

    def _outflows_of(self, vector: Array) -> Array:
        def integrate(at: Samples) -> Array:
            weights = at.rule.weights * (at.circumferences() if self._on_ring else 1.0)
            return ((at.area_normals() * vector).sum(axis=2) * weights).sum(axis=1)

        half_facets = np.arange(self._outflows.size, dtype=np.int32)
        return (
            facet_rule(self._domain.topology, 1)
            .collect(integrate, half_facets)
            .reshape(self._outflows.shape)
        )

    def __repr__(self) -> str:
        return f"<Flow on {self._domain.describe()}>"


def _sampled(field: VectorField, samples: Samples) -> Array:
    cell_type, points = samples.rule.topology.cell_type, samples.rule.points
    if cell_type.is_simplex:
        basis = (points[:, :, None] - cell_type.corners) / (cell_type.dimension * cell_type.measure)
    else:
        basis = (cell_type.heights(points) - 1)[..., None] * cell_type.walls[:, :-1]
    reference = np.einsum("ns,nqsd->nqd", field._outflows[samples.cells], basis[samples.views])
    inverses, determinants = samples.jacobians()
    vectors = (np.linalg.inv(inverses) @ reference[..., None])[..., 0] / abs(
        determinants[..., None]
    )
    if not field._on_ring:
        return vectors
    rings = samples.circumferences()[..., None]
    return np.divide(vectors, rings, out=np.zeros_like(vectors), where=rings > 0)


def on_own_cells(field: VectorField, domain: Domain) -> Callable[[Samples], Array] | None:
    """How to sample a vector field of this mesh with no search for points, if it is one."""
    if (transfer := domain.transfer_from(field._domain)) is None:
        return None
    return partial(_sampled, VectorField(domain, transfer(field._outflows), field._on_ring))


def domain_of_field(field: VectorField) -> Domain:
    return field._domain

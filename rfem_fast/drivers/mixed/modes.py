"""An elastic body's modes of free vibration: the least eigenvalues ω² of −∇·σ = ω² ρ u."""

import dataclasses
from collections import defaultdict
from collections.abc import Mapping
from functools import partial
from typing import Any

import numpy as np

from ..._kernels import Array
from ...mesh.mesh import Mesh
from ...methods.energy import warn_of_share
from ...methods.method import Method
from ...methods.mixed.choice import is_conforming
from ...physics.mixed.statements import Elasticity
from ...solvers.krylov.block_lanczos import block_lanczos
from ...spaces.nodal import NodalFunction
from ...spaces.vectors.function import VectorFunction
from ...sparse.matrix import Matrix
from ...sparse.vectors import dot
from ..linear import Options
from ..mode_search import ModeSearch, normalising_factor
from .system import MixedSystem

# Factors pay, with so many solves, up to this many conforming unknowns by dimension.
_LARGEST_FACTORISED = {2: 200_000, 3: 30_000}
# A mode is a rigid motion if the shift makes up this share of its value.
_RIGID = 0.999


def _zeroed(value: Any) -> Any:
    if isinstance(value, Mapping):
        return {where: _zeroed(part) for where, part in value.items()}
    if isinstance(value, tuple | list):
        return [None if part is None else 0.0 for part in value]
    return None if value is None else 0.0


def elastic_modes(
    mesh: Mesh, body: Elasticity, count: int, method: Method | None, tol: float
) -> tuple[Array, list[NodalFunction], int]:
    """The values, the modes, and the steps that they took."""
    held = _zeroed(body.displacement)
    unloaded = dataclasses.replace(body, force=0.0, displacement=held)
    system = MixedSystem(mesh, unloaded, method, vibrates=True)
    equations, search = system.solved, ModeSearch(system.method, count, tol)
    space, mass = equations.space, Matrix(equations.mass)
    search.require_room(space.size, mass.diagonal, "a density")
    is_small = equations.nodes <= _LARGEST_FACTORISED[system.domain.dimension]
    options = Options("direct" if is_small else "auto", tol / 10, quiet=True)

    def load_of(forces: Array) -> Array:
        return np.pad(forces, (0, equations.pressures.size))

    solve = partial(system.unknowns_for, moments=None, options=options, timings=defaultdict(float))

    def respond(forces: Array) -> Array:
        return equations.recovered(solve(load_of(forces)).x)[: space.size]

    def mode(free: Array) -> NodalFunction:
        rough = VectorFunction(system.domain, space.scalar, space.expanded(free))
        factor = normalising_factor(rough, free)
        return VectorFunction(system.domain, space.scalar, factor * rough.values)

    progress = search.progress()
    inverses, vectors = block_lanczos(respond, mass, space.size, count, progress)
    search.require_finite(inverses)
    if not is_conforming(system.method):
        bending = vectors[inverses * system.shift < _RIGID]
        system.warn_if_out_of_reach(solve(load_of(mass(bending.sum(axis=0)))))
    x = solve(load := load_of(mass(vectors[-1]))).x
    share = system.judged_share(x, load, dot(load, equations.recovered(x)))
    warn_of_share(system.method, share, "resists", has_cure=space.scalar.element.degree > 1)
    return np.maximum(1 / inverses - system.shift, 0), list(map(mode, vectors)), progress.iterations

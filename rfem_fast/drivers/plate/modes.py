"""A plate's modes of free vibration: the least eigenvalues ω² of K w = ω² M w."""

import dataclasses

import numpy as np

from ..._kernels import Array
from ...mesh.mesh import Mesh
from ...methods.energy import warn_of_share
from ...methods.method import Method
from ...physics.plate.statement import Plate
from ...solvers.krylov.lobpcg import Pencil
from ...spaces.nodal import NodalFunction
from ...sparse.vectors import dot
from ..mode_search import ModeSearch, normalising_factor
from .system import PlateSystem


def plate_modes(
    mesh: Mesh, plate: Plate, count: int, method: Method | None, tol: float
) -> tuple[Array, list[NodalFunction], int]:
    """The values, the modes, and the steps that they took."""
    unloaded = dataclasses.replace(plate, load=0.0, point_loads=None)
    system = PlateSystem(mesh, unloaded, method, vibrates=True)
    equations, search = system.equations, ModeSearch(system.method, count, tol)
    if not system.plate.total_mass() > 0:
        raise ValueError("eigenmodes needs a density that is not zero everywhere")

    def mass(x: Array) -> Array:
        return equations.tested(equations.mass(equations.recovered(x)))

    def mode(x: Array) -> NodalFunction:
        values = system.plate.expanded(equations.recovered(x))
        rough = system.deflection(values)
        return system.deflection(normalising_factor(rough, rough.values) * values)

    if search.is_small(equations.size, len(system.plate.free)):
        vectors = search.dense(equations.formed(), mass)
    else:
        search.require_room(equations.size, equations.mass.diagonal, "a density")
        pencil = Pencil(equations.apply, mass, system.preconditioners()[1])
        vectors = search.iterate(pencil, np.empty((0, equations.size)))
    values, vectors = search.ranked(vectors, equations.apply, mass)
    shares = (system.share(x, dot(x, equations.apply(x))) for x in vectors)
    warn_of_share(system.method, max(shares), "resists")
    return np.maximum(values - system.shift, 0.0), list(map(mode, vectors)), search.iterations

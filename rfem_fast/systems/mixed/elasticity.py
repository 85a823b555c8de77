"""What is an elastic body's own: its modes of free vibration, from −∇·σ = ω² ρ u."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from ..._kernels import Array
from ...drivers.linear import Options
from ...drivers.mode_search import ModalSystem
from ...drivers.transient import TransientSystem
from ...drivers.vectors import LoadVector
from ...forms.coefficients import Coefficient
from ...forms.formulas import Formula
from ...forms.terms.points import point_load
from ...forms.terms.strain import divergence_load
from ...physics.mixed.statements import Elasticity
from ...solvers.blocks.condensed import Condensed, is_condensable
from ...spaces.nodal import NodalFunction
from ...spaces.quadrature.sampling import Samples
from ...sparse.vectors import dot
from ..blocks import Forcing
from .choice import is_conforming
from .system import MixedSystem

# A mode is a rigid motion if the shift makes up this share of its value.
_RIGID = 0.999


def _zeroed(value: Any) -> Any:
    if isinstance(value, Mapping):
        return {where: _zeroed(part) for where, part in value.items()}
    if isinstance(value, tuple | list):
        return [None if part is None else 0.0 for part in value]
    return None if value is None else 0.0


class ElasticSystem(MixedSystem, ModalSystem, solves=Elasticity):
    # Its inertia is of second order in time.
    field_name, refuses = "displacement", (TransientSystem,)
    holds_by_mass = False
    _thermal: Sequence[Forcing] = ()

    @staticmethod
    def homogeneous(problem: Elasticity) -> Elasticity:
        held = _zeroed(problem.displacement)
        return replace(problem, force=0.0, displacement=held, temperature=0.0, point_loads=None)

    def further_loads(self) -> list[Forcing]:
        """Those at points, and those of the thermal strain."""
        material, scalar = self.body.material, self.field_spaces[0]

        def at_points(places: Samples, force: Coefficient) -> Array:
            forces = np.broadcast_to(force(places)[:, 0], (len(places), self.domain.dimension))
            return np.column_stack([point_load(scalar, places, it) for it in forces.T])

        loads = [Forcing("u", it[1], None, partial(at_points, *it)) for it in self.body.point_loads]
        if material.thermal is None:
            return loads
        pushing = Formula(
            material.thermal_pressure, material.thermal, material.shear, material.direct
        )
        swelling = Formula(lambda at: -material.thermal_swelling(at), material.thermal)

        def thermal_load() -> Array:
            in_cells = divergence_load(scalar, self.cells, pushing, on_ring=material.on_ring)
            return in_cells + self.bonds.thermal_load()

        self._thermal = [
            Forcing("u", pushing, None, thermal_load),
            Forcing("p", material.weighted(swelling)),
        ]
        return [*loads, *self._thermal]

    def mechanical_work(self, values: Array) -> float | None:
        """The thermal load of a stiff part can dwarf all that bends a soft one."""
        if not self._thermal:
            return None
        forces = self.load_vector([it for it in self.forcings if it not in self._thermal]).nodal
        return self.space.layout.dot(np.abs(values), self.space.layout.clear(np.abs(forces)))

    def nullspace_shift(self) -> float:
        return self.body.low_eigenvalue() if self.freedom else 0.0

    def condensed(self) -> Condensed | None:
        if is_conforming(self.method) and is_condensable(self.operator):
            return self.linear.prepared("gmres").condensed()
        return None

    def mode(self, x: Array) -> NodalFunction:
        return self.function(self.field.scalar, self.space.of("u", self.values(x)))

    def check_modes(self, values: Array, vectors: Array, inertia: Array, options: Options) -> None:
        if not is_conforming(self.method):
            bending = np.compress(self.state.shift < _RIGID * values, inertia / values[:, None], 0)
            source = LoadVector(self.space.expanded(bending.sum(axis=0)))
            self.warn_if_out_of_reach(self.solve_for(source, options))
        energy = dot(inertia[-1], self.equations.recovered(vectors[-1]))
        self.warn_of_leak(vectors[-1], inertia[-1], energy)

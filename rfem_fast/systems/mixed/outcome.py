"""The result of solving for a flow or an elastic body, as the library sees it."""

from itertools import combinations_with_replacement
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from ..._errors import require_choice
from ..._kernels import Array, lazy
from ...drivers.outcome import Outcome, SolveInfo
from ...forms.penalty import diffusion_sizes
from ...forms.state import State
from ...physics.conservation import conserved_outflows
from ...physics.mixed.body import BoundBody
from ...physics.mixed.reactions import Reactions
from ...physics.mixed.stress import Stress, von_mises
from ...spaces.evaluation import at_points
from ...spaces.nodal import NodalFunction, node_means, vertex_means
from ...spaces.quadrature.sampling import Rule
from ...spaces.space import BrokenSpace
from ...spaces.vector_field import VectorField
from ...spaces.vectors.function import VectorFunction
from .estimator import squared_indicators
from .pressure import linear_pressures


def quantities(dimension: int) -> list[str]:
    """Those that a picture can show in colour."""
    axes = "xyz"[:dimension]
    stresses = (f"stress_{a}{b}" for a, b in combinations_with_replacement(axes, 2))
    return [*dict.fromkeys(["magnitude", *axes, "pressure", "von_mises", *stresses, "stress_zz"])]


class MixedOutcome(Outcome):
    """`functions` are the recovered vector field and the broken one. `mixed` is the unknown p."""

    def __init__(
        self,
        system: Any,
        functions: tuple[VectorFunction, VectorFunction],
        mixed: NodalFunction,
        stress: Stress,
        reactions: Reactions,
        info: SolveInfo,
    ) -> None:
        super().__init__(system, functions, info)
        self._field = functions[0]
        self.stress = stress
        self.reactions = reactions
        body = system.body
        # Linear, and continuous within each material.
        self._by_material = mixed.space if mixed.degree else linear_pressures(body)
        table, shares = mixed.space.cell_nodes, diffusion_sizes(body.domain, body.material.share)
        factors = np.bincount(table.ravel(), shares.repeat(table.shape[1])) / np.bincount(
            table.ravel()
        )
        self.pressure = NodalFunction(
            body.domain, mixed.space, mixed.space.completed(factors * mixed.values), mixed.on_ring
        )
        self.walls = body.domain.topology.boundary_half_facets[body.walls]

    def squared_indicators(self) -> list[Array]:
        self.require_source("estimate")
        return squared_indicators(
            BoundBody(self.mesh, self.problem, State()), self._field, self.stress
        )

    def stress_at(self, x: ArrayLike) -> Array:
        """Shape (3, 3, ...). On a ring, the last entry is the hoop stress."""
        values = at_points(self.domain, x, 9, lambda at: self.stress(at).reshape(-1, 1, 9))
        return values.reshape(3, 3, *values.shape[1:])

    def von_mises_at(self, x: ArrayLike) -> Array:
        return von_mises(np.moveaxis(self.stress_at(x), (0, 1), (-2, -1)))

    @lazy
    def _corner_stresses(self) -> Array:
        """Shape (cells · corners, 3, 3)."""
        corners = self.domain.topology.cell_type.corners
        rule = Rule(self.domain.topology, corners[None], np.ones(len(corners)), False)
        return rule.just_inside().collect(self.stress).reshape(-1, 3, 3)

    def _on_cells(self, values: Array) -> NodalFunction:
        return NodalFunction(
            self.domain, BrokenSpace(self.domain.topology, 1), values.copy(), self._field.on_ring
        )

    def quantity(self, name: str) -> NodalFunction:
        require_choice("quantity", name, quantities(self.domain.dimension))
        if name in ("magnitude", "pressure"):
            return self.pressure if name == "pressure" else self.functions[0]
        if name == "von_mises":
            return self._on_cells(von_mises(self._corner_stresses))
        axes = ["xyz".index(letter) for letter in name.removeprefix("stress_")]
        if len(axes) == 1:
            return self._field.parts[axes[0]]
        return self._on_cells(self._corner_stresses[:, axes[0], axes[1]])

    def arrays(self, *, with_tensors: bool) -> tuple[dict[str, NodalFunction], dict[str, Array]]:
        """Those of a file, as vectors and tensors in space."""
        (field, broken), domain, frame = self.functions, self.domain, np.eye(3)
        if domain.plane is not None:
            frame = np.vstack([domain.plane.axes, np.cross(*domain.plane.axes)])
        axes, topology = frame[: domain.dimension], domain.topology
        tensors = (frame.T @ self._corner_stresses @ frame).reshape(-1, 9)
        linear, means = vertex_means(topology, tensors)
        fields = {
            "recovered": VectorFunction(domain, field.space, field.values @ axes),
            "pressure": self.pressure,
            "stress": VectorFunction(domain, linear, means),
            "von_mises": NodalFunction(domain, linear, von_mises(means.reshape(-1, 3, 3))),
        }
        by_material = self._by_material
        own = node_means(by_material.cell_nodes, topology.volumes, tensors)
        fields["material_stress"] = VectorFunction(domain, by_material, own)
        fields["material_von_mises"] = NodalFunction(
            domain, by_material, von_mises(own.reshape(-1, 3, 3))
        )
        in_cells = tensors.reshape(*topology.cells.shape, 9).mean(axis=1)[topology.internal_cells]
        cell_data = {
            "cell_stress": in_cells,
            "cell_von_mises": von_mises(in_cells.reshape(-1, 3, 3)),
        }
        if broken is not field:
            (weights,) = broken.space.element.values(topology.cell_type.centre)
            centres = weights @ broken.values[broken.space.cell_nodes[topology.internal_cells]]
            cell_data["broken"] = centres @ axes
        return fields, cell_data


class FlowOutcome(MixedOutcome):
    def flow(self) -> VectorField:
        with self.domain.ranks.together():
            return VectorField(self.domain, conserved_outflows(self._field, self.walls), False)

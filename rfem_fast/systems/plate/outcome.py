"""The result of a plate's solve as the library sees it."""

from typing import Any

import numpy as np

from ..._errors import require_choice
from ..._kernels import Array
from ...drivers.outcome import Outcome, SolveInfo
from ...physics.plate.moments import COMPONENTS, Moments
from ...physics.plate.reactions import Reactions
from ...spaces.hct.function import CloughTocherFunction
from ...spaces.nodal import NodalFunction
from .estimator import squared_indicators

QUANTITIES = ("deflection", *COMPONENTS, "reaction")


class PlateOutcome(Outcome):
    """`functions` are the recovered deflection and the broken one."""

    def __init__(
        self,
        system: Any,
        functions: tuple[CloughTocherFunction, NodalFunction],
        reactions: Reactions,
        info: SolveInfo,
    ) -> None:
        super().__init__(system, functions, info)
        self.moments = Moments(functions[0], system.plate.rigidity, system.plate.poisson_ratio)
        self.reactions, self._shapes = reactions, system.plate.shapes

    def title(self) -> str:
        return "Deflection by"

    def squared_indicators(self) -> list[Array]:
        self.require_source("estimate")
        return squared_indicators(self.domain, self.problem, self._shapes, self.moments)

    def quantity(self, name: str) -> NodalFunction:
        """What a picture shows."""
        require_choice("quantity", name, QUANTITIES)
        if name == "reaction":
            raise ValueError("reactions act only at the supports: plot shows them, but no profile")
        return self.functions[0] if name == "deflection" else self.moments.on_cells(name)

    def arrays(self, *, with_tensors: bool) -> tuple[dict[str, NodalFunction], dict[str, Array]]:
        (recovered, broken), topology = self.functions, self.domain.topology
        forces = np.zeros(recovered.space.size)
        forces[recovered.space.cell_nodes[:, :3]] = self.reactions.at_vertices[topology.cells]
        fields: dict[str, NodalFunction] = {"recovered": recovered}
        fields |= {name: self.moments.averaged(name) for name in COMPONENTS}
        fields["reaction"] = NodalFunction(self.domain, recovered.space, forces)
        rows = {}
        if broken is not recovered:
            centre = broken.space.element.values(topology.cell_type.centre)[0]
            rows["broken"] = broken.values[broken.space.cell_nodes] @ centre
        if with_tensors:
            axes = np.eye(2, 3) if self.domain.plane is None else self.domain.plane.axes
            rows["moments"] = (axes.T @ self.moments.at_corners.mean(axis=1) @ axes).reshape(-1, 9)
        return fields, {name: values[topology.internal_cells] for name, values in rows.items()}

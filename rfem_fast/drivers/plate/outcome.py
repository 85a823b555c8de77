"""The result of a plate's solve as the library sees it."""

import numpy as np

from ..._errors import require_choice
from ..._kernels import Array
from ...methods.method import Method
from ...physics.plate.bending import BoundPlate
from ...physics.plate.moments import COMPONENTS, Moments
from ...physics.plate.reactions import Reactions
from ...physics.plate.statement import Plate
from ...spaces.nodal import NodalFunction
from ...spaces.smooth.function import SmoothFunction
from ..outcome import SolveInfo, summary

QUANTITIES = ("deflection", *COMPONENTS, "reaction")


class PlateOutcome:
    """`functions` are the recovered deflection and the broken one."""

    time = None

    def __init__(
        self,
        plate: BoundPlate,
        problem: Plate,
        method: Method,
        functions: tuple[SmoothFunction, NodalFunction | None],
        reactions: Reactions,
        info: SolveInfo,
    ) -> None:
        self.mesh, self.domain, self.problem, self.method = (
            plate.mesh,
            plate.domain,
            problem,
            method,
        )
        self.functions = functions[0], functions[1] or functions[0]
        self.moments = Moments(functions[0], plate.rigidity, plate.poisson_ratio)
        self.reactions, self.info = reactions, info

    def overview(self) -> tuple[float, float, float]:
        return *self.functions[0].span(), self.functions[0].integral()

    def quantity(self, name: str) -> NodalFunction:
        """What a picture shows."""
        require_choice("quantity", name, QUANTITIES)
        if name == "reaction":
            raise ValueError("reactions act only at the supports: plot shows them, but no profile")
        return self.functions[0] if name == "deflection" else self.moments.on_cells(name)

    def arrays(self, *, with_tensors: bool) -> tuple[dict[str, NodalFunction], dict[str, Array]]:
        """Those of a file: fields at the points, and rows for the user's cells."""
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

    def __str__(self) -> str:
        title = f"Deflection by {self.method!r} on {self.domain.describe()}"
        return summary(title, self.info, *self.overview())

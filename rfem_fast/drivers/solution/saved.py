"""What is left of a solution in its file."""

from dataclasses import dataclass

from ...mesh.mesh import Mesh
from ...spaces.function import Function


@dataclass(frozen=True, eq=False)
class SavedSolution:
    """As `read_solution` gives it."""

    mesh: Mesh
    recovered: Function
    time: float | None
    pressure: Function | None

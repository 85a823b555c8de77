"""What the methods have in common."""

from abc import ABC, abstractmethod
from typing import NamedTuple

from .._errors import ConvergenceError
from .._limits import require_room
from ..drivers.discrete import Method
from ..mesh.topology import Topology
from ..physics.diffusion import BoundProblem
from ..spaces.element import lagrange
from .equations import ScalarEquations
from .results import Results

# Equispaced nodes and the quadrature tables serve up to here.
HIGHEST_DEGREE = 4
# Of K, E and S; it covers the solver, too.
_BYTES_PER_ENTRY = 50


class Discretisation(NamedTuple):
    equations: ScalarEquations
    results: Results


class ScalarMethod(Method, ABC):
    """Subclasses are public, so what a system needs of them goes through the functions below."""

    @abstractmethod
    def _discretise(self, problem: BoundProblem) -> Discretisation: ...

    def _advice(self, error: ConvergenceError, problem: BoundProblem) -> str | None:
        """What about this method may have caused a failure of the solver."""
        return None


def discretise(method: ScalarMethod, problem: BoundProblem) -> Discretisation:
    return method._discretise(problem)


def advice_of(method: ScalarMethod, error: ConvergenceError, problem: BoundProblem) -> str | None:
    return method._advice(error, problem)


def require_room_for_system(
    method: Method,
    topology: Topology,
    degree: int,
    broken_degree: int | None,
    *,
    coupled: bool = False,
) -> None:
    """Refuse a system whose matrices and solver would not fit, from counts of their entries."""
    cell_type, cells = topology.cell_type, len(topology.cells)
    nodes = len(lagrange(cell_type, degree))
    # The share of a cell's entries of K that its neighbours do not repeat.
    share = {2: 0.4, 3: 0.16}[cell_type.dimension] ** (1 / degree)
    entries = [share * nodes**2 * cells]
    if broken_degree is not None:
        broken = lagrange(cell_type, broken_degree)
        across = len(broken.trace) * (2 * len(broken) if coupled else len(broken.trace))
        entries += [
            len(broken) * nodes * cells,
            (len(broken) ** 2 + topology.sides * across) * cells,
        ]
    require_room(
        f"{method!r} on {cells:,} {cell_type.plural}",
        indices=int(max(entries)),
        memory=int(_BYTES_PER_ENTRY * sum(entries)),
    )

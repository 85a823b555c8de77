"""Which methods suit a plate, and the equations that each makes of one."""

from ..._errors import warn
from ..._limits import require_room
from ...drivers.discrete import Method
from ...mesh.domain import Domain
from ...methods.fem import FEM
from ...methods.plate.equations import PlateEquations, RecoveredPlate
from ...methods.plate.penalty import PlatePenalty
from ...methods.rfem.method import RFEM
from ...physics.plate.bending import BoundPlate

DEFAULT = RFEM(2, 3, robust=True)
# For each broken degree, the least p that keeps the full order.
_POWERS = {2: 1.0, 3: -1.0}
# With the factors. K has about 75 entries a cell, and S up to 600 before they are summed.
_BYTES_PER_CELL, _ENTRIES_PER_CELL = {FEM: 9_000, RFEM: 16_000}, 600


def checked_method(method: Method | None, domain: Domain) -> RFEM | FEM:
    method = DEFAULT if method is None else method
    if isinstance(method, RFEM) and method.broken_degree >= 2 and method.recovered_degree == 3:
        if method.recovery not in ("average", "weighted") or method.stabilisation != "jump":
            raise ValueError(
                f'a plate takes the recovery "average" or "weighted" and the stabilisation '
                f'"jump", not {method!r}'
            )
    elif not (isinstance(method, FEM) and method.degree == 3):
        raise ValueError(f"a plate takes RFEM(2, 3), RFEM(3, 3) or FEM(3), not {method!r}")
    require_room(
        f"a plate of {domain.describe()}",
        indices=_ENTRIES_PER_CELL * domain.cell_count,
        memory=_BYTES_PER_CELL[FEM if isinstance(method, FEM) else RFEM] * domain.cell_count,
    )
    return method


def equations_of(plate: BoundPlate, method: RFEM | FEM, shift: float = 0.0) -> PlateEquations:
    if isinstance(method, FEM):
        return PlateEquations(plate, shift)
    least = _POWERS[method.broken_degree]
    power = least if method.penalty_power is None else method.penalty_power
    if power < least:
        warn(f"{method!r} loses convergence on a plate: the full order needs p ≥ {least:g}")
    penalty = PlatePenalty(plate, method.penalty, power, method.length, robust=method.robust)
    cell_weights = penalty.cell_weights() * (
        plate.shapes.areas if method.recovery == "weighted" else 1
    )
    return RecoveredPlate(
        plate, shift, method.broken_degree, penalty, cell_weights / cell_weights.max()
    )

"""Which methods suit a flow or an elastic body."""

from dataclasses import replace
from itertools import product

from ..._limits import require_room
from ...drivers.discrete import Method
from ...mesh.domain import Domain
from ...methods.fem import FEM
from ...methods.rfem.method import RFEM

# From linear cells, the mean cannot reach all quadratics on a body that is free or far stiffer
# than its neighbours. docs/mixed.md shows why.
DEFAULT = RFEM(2, 2, robust=True)
_PAIRS = {*product((1, 2), [2], ("average", "weighted")), (1, 1, "crouzeix-raviart")}
# For each cell, by shape and recovered degree: the largest matrix's entries, and all bytes.
_ROOM = {
    ("triangle", 2): (150, 8_000),
    ("tetra", 2): (900, 18_000),
    ("quad", 2): (330, 20_000),
    ("hexahedron", 2): (6600, 200_000),
    ("triangle", 1): (360, 13_000),
    ("tetra", 1): (2450, 50_000),
}
# A conforming solve takes this share of those bytes.
_CONFORMING_SHARE = 2 / 3


def checked_method(method: Method | None, domain: Domain, kind: str) -> RFEM | FEM:
    cell_type, on_boxes = domain.topology.cell_type, replace(DEFAULT, basis="tensor")
    if method is None:
        method = DEFAULT if cell_type.is_simplex else on_boxes
    is_tensor = isinstance(method, RFEM) and (method.broken_degree, method.basis) == (2, "tensor")
    if not (cell_type.is_simplex or is_tensor or isinstance(method, FEM)):
        raise ValueError(
            f"on {cell_type.plural}, {kind} takes {on_boxes!r} or FEM(2), not {method!r}"
        )
    if not (isinstance(method, FEM) and method.degree == 2) and not (
        isinstance(method, RFEM)
        and (method.broken_degree, method.recovered_degree, method.recovery) in _PAIRS
        and method.stabilisation == "jump"
    ):
        raise ValueError(
            f"{kind} takes RFEM(2, 2), RFEM(1, 2), FEM(2) or "
            f'RFEM(1, 1, recovery="crouzeix-raviart"), with jumps to stabilise, not {method!r}'
        )
    if not is_conforming(method):
        domain.require_whole(f"{kind} with {method!r}")
    entries, memory = (it * len(domain.cells) for it in _ROOM[cell_type.name, degree_of(method)])
    memory = int(_CONFORMING_SHARE * memory) if is_conforming(method) else memory
    require_room(f"{kind} on {domain.describe()}", indices=entries, memory=memory)
    return method


def is_conforming(method: RFEM | FEM) -> bool:
    """With equal degrees the conforming solution has no jumps, and so is R-FEM's too."""
    return isinstance(method, FEM) or method.broken_degree == 2


def degree_of(method: RFEM | FEM) -> int:
    return method.recovered_degree if isinstance(method, RFEM) else method.degree

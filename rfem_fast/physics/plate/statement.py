"""A plate and its loads, apart from any mesh."""

from collections.abc import Mapping
from dataclasses import KW_ONLY, dataclass
from numbers import Real
from typing import Any

from ..._errors import require_number
from ...drivers.discrete import Statement
from ...forms.coefficients import CoefficientLike


@dataclass(frozen=True, eq=False)
class Plate(Statement):
    """A thin plate that bends under a load across it, by Kirchhoff's theory.

    For one material its deflection w solves D Δ²w = q. The deflection and the loads count positive
    in the same direction. Coefficients take the same forms as those of a `Problem`, but depend
    only on x. Any consistent units will do.

    Parameters
    ----------
    rigidity : coefficient
        D = E t³ / (12 (1 − ν²)), in N m, for Young's modulus E and the thickness t.
    poisson_ratio : coefficient
        ν, above −1 and at most 0.5.
    load : coefficient
        q, in N/m².
    clamped : where or list, optional
        Edges that can neither move nor turn. Each is a name, a tag or a predicate on the midpoints
        of the boundary's facets. A name or tag may also be that of interior facets or a subdomain.
    supported : where or list, optional
        Edges that can turn but not move, and columns. A column is a point set, or the coordinates
        of a vertex. What neither argument names is free; if neither is given, the whole boundary
        is clamped.
    point_loads : dict {point: force}, optional
        In N. A point is a tuple of coordinates, or the name of a point set, each of whose points
        gets the force.
    density : coefficient
        The mass for each unit of area, in kg/m². Only `eigenmodes` uses it.

    Raises
    ------
    ValueError
        If a constant is out of range. All else is checked against the mesh, by `assemble` or
        `solve`.

    Examples
    --------
    >>> import rfem_fast as rf
    >>> plate = rf.Plate(load=1.0, supported=["left", "right", "bottom", "top"])
    >>> round(float(rf.solve(rf.unit_square(8), plate).recovered([0.5, 0.5])), 6)
    0.004062
    """

    _solved_in = "plate.system"

    rigidity: CoefficientLike = 1.0
    poisson_ratio: CoefficientLike = 0.3
    load: CoefficientLike = 0.0
    _: KW_ONLY
    clamped: Any = None
    supported: Any = None
    point_loads: Mapping[Any, Any] | None = None
    density: CoefficientLike = 1.0

    def __post_init__(self) -> None:
        if isinstance(self.rigidity, Real):
            require_number("rigidity", self.rigidity, positive=True)
        if isinstance(self.poisson_ratio, Real) and not -1 < float(self.poisson_ratio) <= 0.5:
            raise ValueError(
                f"poisson_ratio must be above −1 and at most 0.5, not {self.poisson_ratio!r}"
            )
        if self.point_loads is not None and not isinstance(self.point_loads, Mapping):
            raise ValueError(
                f"point_loads must be a dict {{point: force}}, not {self.point_loads!r}"
            )
        for name in ("clamped", "supported"):
            if isinstance(getattr(self, name), Mapping):
                raise ValueError(
                    f"{name} must be a name, a tag, a predicate or a list of them, not a dict: "
                    "supports hold the plate at 0"
                )

"""A flow and an elastic body, apart from any mesh."""

from collections.abc import Mapping, Sequence
from dataclasses import KW_ONLY, dataclass
from numbers import Real
from typing import Any

import numpy as np

from ..._errors import require_choice, require_number
from ...drivers.discrete import Statement
from ...forms.coefficients import CoefficientLike
from ...mesh.regions import are_pairs


def _require_dict(name: str, value: object, form: str) -> None:
    if value is not None and not isinstance(value, Mapping):
        raise ValueError(f"{name} must be a dict {form}, not {value!r}")


@dataclass(frozen=True, eq=False)
class Stokes(Statement):
    """The slow flow of an incompressible fluid: ρ ∂u/∂t − ∇·(2μ ε(u)) + ∇p = f and ∇·u = 0.

    Coefficients take the same forms as those of a `Problem`, but cannot take u. A vector is 0,
    a callable that returns the shape (d, ...), or one number or callable for each component.

    Parameters
    ----------
    viscosity : coefficient
        μ, in Pa s.
    force : vector coefficient
        f, in N/m³.
    velocity : vector or dict {where: vector}
        u, in m/s. One value covers the boundary that `traction` and `slip` leave. A dict covers
        what it names, and the rest is open. `None` for a component leaves it free. A closed
        domain gets a pressure of mean zero.
    traction : dict {where: vector}, optional
        σn, the force on a unit of the boundary's area, in Pa.
    density : coefficient
        ρ ≥ 0, in kg/m³. Only `evolve` uses it.
    slip : where or list, optional
        Walls with no normal flow and no shear.

    Raises
    ------
    ValueError
        If a constant is out of range. All else is checked against the mesh, by `assemble` or
        `solve`.

    Examples
    --------
    >>> import rfem_fast as rf
    >>> walls = {"bottom": 0.0, "top": 0.0, "left": (None, 0.0), "right": (None, 0.0)}
    >>> channel = rf.Stokes(force=(8.0, 0.0), velocity=walls)
    >>> round(float(rf.solve(rf.unit_square(4), channel).recovered([0.5, 0.5])[0]), 3)
    1.0
    """

    _solved_in = "mixed.stokes"

    viscosity: CoefficientLike = 1.0
    force: Any = 0.0
    _: KW_ONLY
    velocity: Any = 0.0
    traction: Mapping[Any, Any] | None = None
    density: CoefficientLike = 1.0
    slip: Any = None

    def __post_init__(self) -> None:
        _check_flow(self)


@dataclass(frozen=True, eq=False)
class NavierStokes(Statement):
    """A laminar, incompressible flow: ρ (∂u/∂t + u·∇u) − ∇·(2μ ε(u)) + ∇p = f, ∇·u = 0.

    Its data take the forms of those of `Stokes`, and its solutions give the same results.

    Parameters
    ----------
    viscosity : coefficient
        μ, in Pa s.
    density : coefficient
        ρ ≥ 0, in kg/m³.
    force : vector coefficient
        f, in N/m³.
    velocity : vector or dict {where: vector}
        u, in m/s, as for `Stokes`.
    traction : dict {where: vector}, optional
        σn, the force on a unit of the boundary's area, in Pa.
    slip : where or list, optional
        Walls with no normal flow and no shear.

    Raises
    ------
    ValueError
        If a constant is out of range. All else is checked against the mesh, by `solve` or `evolve`.

    Examples
    --------
    >>> import rfem_fast as rf
    >>> walls = dict.fromkeys(["left", "right", "bottom"], 0.0)
    >>> cavity = rf.NavierStokes(0.01, velocity=walls | {"top": (1.0, 0.0)})
    >>> round(float(rf.solve(rf.unit_square(16), cavity).recovered([0.5, 0.458])[0]), 2)
    -0.21
    """

    _solved_in = "mixed.navier_stokes"

    viscosity: CoefficientLike = 1.0
    density: CoefficientLike = 1.0
    force: Any = 0.0
    _: KW_ONLY
    velocity: Any = 0.0
    traction: Mapping[Any, Any] | None = None
    slip: Any = None

    def __post_init__(self) -> None:
        _check_flow(self)


def _check_flow(flow: Stokes | NavierStokes) -> None:
    if isinstance(flow.viscosity, Real):
        require_number("viscosity", flow.viscosity, positive=True)
    _require_dict("traction", flow.traction, "{where: vector}")


@dataclass(frozen=True, eq=False)
class Elasticity(Statement):
    """A linear, isotropic, elastic body: −∇·σ = f, with σ = 2μ ε(u) − pI and p = −λ ∇·u.

    The pressure p is an unknown of its own, so nearly incompressible materials do not lock.
    Coefficients and vectors take the same forms as those of `Stokes`, but depend only on x.

    Parameters
    ----------
    young : coefficient
        Young's modulus E, in Pa.
    poisson_ratio : coefficient
        ν, above −1 and below 0.5.
    force : vector coefficient
        f, in N/m³.
    displacement : dict {where: vector} or vector
        u, in m. A key may also name a point set or a subdomain. `None` for a component leaves it
        free. One value covers the boundary that the other conditions leave.
    traction : dict {where: vector}, optional
        σn, the force on a unit of the boundary's area, in Pa.
    pressure : dict {where: coefficient}, optional
        A load along the normal, in Pa, which is positive if it pushes on the body.
    plane : {"strain", "stress"}
        In 2D, whether the mesh is the section of a long body or a thin sheet. Forces are then
        those on a unit of depth.
    density : coefficient
        In kg/m³. Only `eigenmodes` uses it.
    expansion : coefficient
        α, the linear thermal expansion, in 1/K.
    temperature : coefficient
        The rise above the state with no stress, in K, such as `heat.recovered - 20`.
    rollers : where or list, optional
        Boundaries whose normal displacement is zero, and that bear no shear.
    bonded : list of pairs of where, optional
        Boundaries, or subdomains, of parts that touch and move together.
    point_loads : dict {point: vector}, optional
        In N. A point is a tuple of coordinates, or the name of a point set, each of whose points
        gets the force.
    axisymmetric : bool
        The mesh is the section of a body that turns about the y axis, so x is the radius. Forces
        are those on the whole ring.

    Raises
    ------
    ValueError
        If a constant is out of range. All else is checked against the mesh, by `assemble` or
        `solve`.

    Examples
    --------
    >>> import rfem_fast as rf
    >>> held = {"left": (0.0, None), "bottom": (None, 0.0)}
    >>> sheet = rf.Elasticity(5.0, 0.25, displacement=held, pressure={"top": 2.0}, plane="stress")
    >>> rf.solve(rf.unit_square(2), sheet).recovered([1.0, 1.0]).round(6).tolist()
    [0.1, -0.4]
    """

    _solved_in = "mixed.elasticity"

    young: CoefficientLike
    poisson_ratio: CoefficientLike
    force: Any = 0.0
    _: KW_ONLY
    displacement: Any = None
    traction: Mapping[Any, Any] | None = None
    pressure: Mapping[Any, CoefficientLike] | None = None
    plane: str = "strain"
    density: CoefficientLike = 1.0
    expansion: CoefficientLike = 0.0
    temperature: CoefficientLike = 0.0
    rollers: Any = None
    bonded: Sequence[tuple[Any, Any]] | None = None
    point_loads: Mapping[Any, Any] | None = None
    axisymmetric: bool = False

    def __post_init__(self) -> None:
        if isinstance(self.young, Real):
            require_number("young", self.young, positive=True)
        if isinstance(self.poisson_ratio, Real) and not -1 < float(self.poisson_ratio) < 0.5:
            raise ValueError(
                f"poisson_ratio must be above −1 and below 0.5, not {self.poisson_ratio!r}. For "
                "an incompressible material, 0.499999 serves"
            )
        require_choice("plane", self.plane, ("strain", "stress"))
        _require_dict("traction", self.traction, "{where: vector}")
        _require_dict("pressure", self.pressure, "{where: p}")
        _require_dict("point_loads", self.point_loads, "{point: force}")
        if not are_pairs(self.bonded or ()):
            raise ValueError(
                f'bonded must be a list of pairs like [("a", "b")], not {self.bonded!r}'
            )
        if not isinstance(self.axisymmetric, bool | np.bool_):
            raise ValueError(f"axisymmetric must be True or False, not {self.axisymmetric!r}")
        if self.axisymmetric and self.plane == "stress":
            raise ValueError('an axisymmetric body is no thin sheet: leave out plane="stress"')


Mixed = Stokes | NavierStokes | Elasticity

"""The boundary value problem, apart from any mesh."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from numbers import Real
from typing import Any

import numpy as np

from .._errors import require_choice, require_number
from ..drivers.discrete import Statement
from ..forms.coefficients import CoefficientLike, Product
from ..mesh.regions import are_pairs, describe_where

CONVECTIONS = ("advective", "conservative", "diluting")


class Unstated(float):
    """The default of `dirichlet`: a zero that the user did not write."""


def cooling(
    h: CoefficientLike, ambient: CoefficientLike
) -> tuple[CoefficientLike, CoefficientLike]:
    """The Robin pair of a film, through which h (u − ambient) leaves.

    Parameters
    ----------
    h : coefficient
        The heat transfer coefficient, in W/(m² K).
    ambient : coefficient
        The fluid's temperature, in K.

    Returns
    -------
    pair
        `(h, h · ambient)`, for `Problem(robin=...)`.

    Examples
    --------
    >>> import rfem_fast as rf
    >>> rf.cooling(10.0, 20.0)
    (10.0, 200.0)
    """
    if isinstance(h, Real) and isinstance(ambient, Real):
        return h, h * ambient
    return h, Product(h, ambient)


@dataclass(frozen=True, eq=False)
class Problem(Statement):
    """The equation m ∂u/∂t − ∇·(A∇u) + w·∇u + cu = f, with its boundary conditions.

    A coefficient is a constant, a NumPy callable of x with shape (d, ...), a `Function`, a dict by
    subdomain, or an array with one entry for each cell. A callable may also have parameters named
    `t` and `u`, with no defaults, for the time and the solution. A `where` is a boundary's name,
    its tag, or a predicate on facet midpoints. Any consistent units will do; those below are for
    heat conduction.

    Parameters
    ----------
    diffusion : coefficient
        A, in W/(m K): a number, the d entries of a diagonal tensor, or a symmetric positive
        definite d × d tensor. With a velocity it may be zero.
    source : coefficient
        f, in W/m³.
    velocity : coefficient with d components, optional
        w. For heat it is the fluid's velocity times its heat capacity by volume, in W/(m² K).
    reaction : coefficient
        c ≥ 0, in W/(m³ K).
    dirichlet : coefficient or dict {where: g}
        u = g, in K. One value or callable covers the boundary that the other conditions leave. A
        dict covers what it names, and the rest is insulated. If those are given and this is not,
        the sides that they leave are held at 0, with a warning. A key may also name interior
        facets, a point set or a subdomain.
    neumann : dict {where: g}, optional
        A∇u·n = g, the flux that enters, in W/m². On interior facets g is a source, such as a
        heating foil.
    robin : dict {where: (a, g)}, optional
        A∇u·n + au = g. `cooling` gives the pair for a film towards a fluid.
    capacity : coefficient
        m ≥ 0, in J/(m³ K). Only `evolve` and `eigenmodes` use it.
    axisymmetric : bool
        The mesh is the section of a body that turns about the y axis, so x is the radius.
        Integrals, fluxes and point sources are those of the whole ring.
    periodic : list of pairs of where, or bool, optional
        u is the same on both boundaries of a pair, one of which is a shifted or turned copy of
        the other. True takes the pairs from the mesh file, and False ignores those.
    mean : float, optional
        The mean of u on each body that nothing else holds. Its loads must balance. With a mean,
        the sides that have no condition are insulated.
    point_sources : dict {point: strength}, optional
        In W. A point is a tuple of coordinates, or the name of a point set, each of whose points
        gets the strength. That is a number or a callable.
    convection : {"advective", "conservative", "diluting"}, optional
        The term for a velocity with sources or sinks. "advective" is w·∇u, "conservative" is
        ∇·(wu), and "diluting" is w·∇u + max(∇·w, 0) u: water that enters is clean but for the
        sources, and water that leaves takes its solute along. None is "advective", with a warning
        if ∇·w is clearly not zero.
    total_flux : dict {where: g}, optional
        (A∇u − wu)·n = g, what enters by diffusion and with the flow together, in W/m². With g = 0
        it is a closed wall.
    contact : dict {(a, b): h}, optional
        A conductance in W/(m² K) between two subdomains, or two boundaries that face each other.
        u may jump there, and h times the jump crosses. `np.inf` bonds them.

    Raises
    ------
    ValueError
        If a condition has another form. All else is checked against the mesh, by
        `assemble` or `solve`.

    Examples
    --------
    >>> import rfem_fast as rf
    >>> wall = rf.Problem(diffusion=2.0, dirichlet={"left": 30.0}, robin={"right": (2.0, 20.0)})
    >>> round(rf.solve(rf.unit_square(4), wall, rf.FEM()).flux("left"), 6)
    20.0
    """

    _solved_in = "diffusion.system"

    diffusion: CoefficientLike = 1.0
    source: CoefficientLike = 0.0
    velocity: CoefficientLike | None = None
    reaction: CoefficientLike = 0.0
    dirichlet: CoefficientLike | None = Unstated()
    neumann: Mapping[Any, CoefficientLike] | None = None
    robin: Mapping[Any, tuple[CoefficientLike, CoefficientLike]] | None = None
    capacity: CoefficientLike = 1.0
    axisymmetric: bool = False
    periodic: Sequence[tuple[Any, Any]] | bool | None = None
    mean: float | None = None
    point_sources: Mapping[Any, Any] | None = None
    convection: str | None = None
    total_flux: Mapping[Any, CoefficientLike] | None = None
    contact: Mapping[tuple[Any, Any], CoefficientLike] | None = None

    def __post_init__(self) -> None:
        if self.convection is not None:
            require_choice("convection", self.convection, CONVECTIONS)
        if not isinstance(self.axisymmetric, bool | np.bool_):
            raise ValueError(f"axisymmetric must be True or False, not {self.axisymmetric!r}")
        if self.mean is not None:
            require_number("mean", self.mean)
        if not (
            self.periodic is None or isinstance(self.periodic, bool) or are_pairs(self.periodic)
        ):
            raise ValueError(
                'periodic must be True, False or a list of pairs, such as [("left", "right")], '
                f"not {self.periodic!r}"
            )
        forms = {
            "neumann": "{where: g}",
            "total_flux": "{where: g}",
            "robin": "{where: (a, g)}",
            "point_sources": "{point: strength}",
            "contact": "{(a, b): h}",
        }
        for name, form in forms.items():
            conditions = getattr(self, name)
            if conditions is not None and not isinstance(conditions, Mapping):
                raise ValueError(f"{name} must be a dict {form}, not {conditions!r}")
        if not are_pairs([*(self.contact or ())]):
            raise ValueError(f"contact must be a dict {{(a, b): h}}, not {self.contact!r}")
        for where, pair in (self.robin or {}).items():
            if not isinstance(pair, tuple | list) or len(pair) != 2:
                raise ValueError(
                    f"robin on {describe_where(where)} must be a pair (a, g) for "
                    f"A∇u·n + a u = g, not {pair!r}"
                )

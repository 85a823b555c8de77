"""The moduli in σ = 2μ ε(u) + λ₀ div u I − pI, where div u = −p / λ₁ and λ = λ₀ + λ₁.

There ε and div u are less the thermal strain αT I.
"""

from functools import partial
from typing import NamedTuple

import numpy as np

from ..._errors import warn
from ..._kernels import Array
from ...forms.coefficients import Coefficient, Kind
from ...forms.formulas import Axisymmetric, Formula
from ...forms.state import State
from ...mesh.domain import Domain
from ...spaces.quadrature.sampling import Samples
from .statements import Elasticity, Mixed

# λ₁ is λ, unless that is below these shares of μ and of the bulk modulus. So it is positive even
# for ν ≤ 0, and what stays in K leaves it definite.
_SHARE_OF_SHEAR, _SHARE_OF_BULK = 0.1, 0.5


class Material(NamedTuple):
    """μ, λ₀, 1/λ₁ and λ/λ₁. `schur` is about what the pressure meets in all."""

    shear: Coefficient
    direct: Coefficient
    compliance: Coefficient
    share: Coefficient
    schur: Coefficient
    is_sheet: bool = False
    on_ring: bool = False
    # αT, if there is any.
    thermal: Coefficient | None = None

    def thermal_swelling(self, at: Samples) -> Array:
        """The trace of the thermal strain. A sheet is free to thicken, so that does not count."""
        if self.thermal is None:
            return np.zeros((1, 1, 1))
        return (3 - self.is_sheet) * self.thermal(at)

    def thermal_pressure(self, at: Samples) -> Array:
        """β, what the thermal strain takes from the normal stresses beside p."""
        modulus = 2 / (3 - self.is_sheet) * self.shear(at) + self.direct(at)
        return modulus * self.thermal_swelling(at)

    def weighted(self, field: Coefficient) -> Coefficient:
        return Axisymmetric(field) if self.on_ring else field


def _product(factors: list[Coefficient], at: Samples) -> Array:
    return factors[0](at) * factors[1](at)


def _fluidity(viscosity: Coefficient, at: Samples) -> Array:
    return 0.5 / viscosity(at)


def _modulus(
    young: Coefficient, ratio: Coefficient, is_sheet: bool, name: str, at: Samples
) -> Array:
    nu = ratio(at)
    shear = young(at) / (2 + 2 * nu)
    if name == "shear":
        return shear
    lame = 2 * shear * nu / (1 - nu if is_sheet else 1 - 2 * nu)
    bulk = lame + 2 * shear / at.rule.topology.dimension
    mixed = np.maximum(lame, np.minimum(_SHARE_OF_SHEAR * shear, _SHARE_OF_BULK * bulk))
    schur = 1 / mixed + 1 / (2 * shear + lame - mixed)
    return {"direct": lame - mixed, "compliance": 1 / mixed, "share": lame / mixed}.get(name, schur)


def material_of(problem: Mixed, domain: Domain, state: State) -> Material:
    if not isinstance(problem, Elasticity):
        viscosity = Coefficient("viscosity", problem.viscosity, Kind.POSITIVE, domain, state)
        zero, one = (Coefficient("a modulus", value, Kind.SCALAR, domain) for value in (0.0, 1.0))
        fluidity = Formula(partial(_fluidity, viscosity), viscosity)
        return Material(viscosity, zero, zero, one, fluidity)
    is_sheet = problem.plane == "stress"
    if is_sheet and domain.dimension == 3:
        raise ValueError('plane="stress" is for a 2D mesh of a thin sheet, and this mesh is 3D')
    young = Coefficient("young", problem.young, Kind.POSITIVE, domain)
    ratio = Coefficient("poisson_ratio", problem.poisson_ratio, Kind.COMPRESSIBLE, domain)
    modulus = partial(_modulus, young, ratio, is_sheet)
    moduli = (Formula(partial(modulus, name), young, ratio) for name in Material._fields[:5])
    factors = [
        Coefficient(name, getattr(problem, name), Kind.SCALAR, domain)
        for name in ("expansion", "temperature")
    ]
    thermal = (
        None if any(it.is_zero for it in factors) else Formula(partial(_product, factors), *factors)
    )
    if factors[0].is_zero and not factors[1].is_zero:
        warn("temperature has no effect, since expansion (--expansion) is zero")
    return Material._make([*moduli, is_sheet, problem.axisymmetric, thermal])

"""The moduli in σ = 2μ ε(u) + λ₀ div u I − pI, where div u = −p / λ₁ and λ = λ₀ + λ₁."""

from functools import partial
from typing import NamedTuple

import numpy as np

from ..._kernels import Array
from ...forms.coefficients import Coefficient, Kind
from ...forms.formulas import Formula
from ...forms.state import State
from ...mesh.domain import Domain
from ...spaces.quadrature.sampling import Samples
from .statements import Mixed, Stokes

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
    is_sheet: bool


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
    if isinstance(problem, Stokes):
        viscosity = Coefficient("viscosity", problem.viscosity, Kind.POSITIVE, domain, state)
        zero, one = (Coefficient("a modulus", value, Kind.SCALAR, domain) for value in (0.0, 1.0))
        fluidity = Formula(partial(_fluidity, viscosity), viscosity)
        return Material(viscosity, zero, zero, one, fluidity, False)
    is_sheet = problem.plane == "stress"
    if is_sheet and domain.dimension == 3:
        raise ValueError('plane="stress" is for a 2D mesh of a thin sheet, and this mesh is 3D')
    young = Coefficient("young", problem.young, Kind.POSITIVE, domain)
    ratio = Coefficient("poisson_ratio", problem.poisson_ratio, Kind.COMPRESSIBLE, domain)
    modulus = partial(_modulus, young, ratio, is_sheet)
    moduli = (Formula(partial(modulus, name), young, ratio) for name in Material._fields[:-1])
    return Material._make([*moduli, is_sheet])

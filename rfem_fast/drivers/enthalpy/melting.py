"""A capacity with latent heat."""

from collections.abc import Callable
from inspect import Parameter, Signature
from typing import Any

import numpy as np

from ..._errors import require_number
from ..._kernels import Array
from ...spaces.callables import wanted_names

Property = float | Callable[..., Any]

# In a narrower range, as a share of its ends, u has too few digits to tell how much has melted.
_NARROWEST = 1e-10


class Melting:
    def __init__(self, capacity: Property, latent: Property, low: float, high: float) -> None:
        self._parts = [(it, wanted_names(it) if callable(it) else ()) for it in (capacity, latent)]
        self.low, self.high = low, high
        names = ["x", "u", *{"t"}.intersection([*self._parts[0][1], *self._parts[1][1]])]
        # The library reads from the signature whether t is wanted.
        self.__signature__ = Signature(
            [Parameter(name, Parameter.POSITIONAL_OR_KEYWORD) for name in names]
        )

    def __repr__(self) -> str:
        return f"<melting from {self.low:g} to {self.high:g}>"

    def __call__(self, x: Array, u: Array, t: float | None = None) -> Any:
        known = {"u": u, "t": t}
        capacity, latent = (
            part(x, **{name: known[name] for name in names}) if callable(part) else part
            for part, names in self._parts
        )
        is_melting = (u > self.low) & (u < self.high)
        return capacity + np.where(is_melting, latent / (self.high - self.low), 0.0)


def _checked(name: str, value: Property) -> Property:
    if callable(value):
        return value
    if isinstance(value, dict):
        raise ValueError(
            f"melting takes a number or a callable for {name}. For several materials, write "
            'capacity={"wax": melting(...), "steel": 3.8e6}'
        )
    if (number := require_number(name, value)) < 0:
        raise ValueError(f"{name} must not be negative, but is {value!r}")
    return number


def melting(capacity: Property, latent: Property, low: float, high: float) -> Callable[..., Any]:
    """A `capacity` that also takes up latent heat, evenly between two temperatures.

    Parameters
    ----------
    capacity : float or callable
        That of the solid and the liquid, in J/(m³ K). A callable takes `x`, and perhaps `u`.
    latent : float or callable
        The latent heat of a unit of volume, in J/m³.
    low, high : float
        Where melting begins and ends, in K. For a pure substance, take a narrow range.

    Returns
    -------
    callable
        Of `x` and `u`, for `Problem(capacity=...)` or for one subdomain's entry of it.

    Raises
    ------
    ValueError
        If a number is negative, or `high` does not lie above `low`.

    Examples
    --------
    >>> import rfem_fast as rf
    >>> wax = rf.Problem(source=1e5, capacity=rf.melting(2e6, 1.6e8, 43, 44), dirichlet={})
    >>> [last] = rf.evolve(rf.unit_square(2), wax, 20.0, [2600], step=2600.0)
    >>> round(last.recovered.mean(), 4)
    70.0
    """
    low, high = require_number("low", low), require_number("high", high)
    if not high - low > _NARROWEST * max(abs(low), abs(high)):
        raise ValueError(
            f"melting needs a range, with high above low, not {low:.12g} to {high:.12g}. For a "
            "pure substance take a narrow one, such as a thousandth of the temperatures' spread"
        )
    return Melting(_checked("capacity", capacity), _checked("latent", latent), low, high)

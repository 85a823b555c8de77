"""The option `bounds`."""

from collections.abc import Sequence
from typing import Any, TypeAlias

import numpy as np

from .._errors import require_number

Bounds: TypeAlias = str | bool | Sequence[float | None]
Pair: TypeAlias = tuple[float, float]
OPEN: Pair = (-np.inf, np.inf)


def _checked_side(side: str, given: Any, end: float) -> float:
    is_open = given is None or (isinstance(given, float) and given == end)
    return end if is_open else require_number(f"the {side} bound", given)


def checked_bounds(bounds: Any, *, by_default: bool) -> bool | Pair:
    """True stands for the bounds of the data. An open side is infinite."""
    if isinstance(bounds, str) and bounds == "auto":
        return by_default
    if isinstance(bounds, bool | np.bool_):
        return bool(bounds)
    is_listed = isinstance(bounds, tuple | list) or np.ndim(bounds) == 1
    if not is_listed or len(bounds) != 2:
        raise ValueError(
            f'bounds must be "auto", True, False or a pair (low, high), not {bounds!r}. '
            "None leaves a side open"
        )
    low = _checked_side("lower", bounds[0], -np.inf)
    high = _checked_side("upper", bounds[1], np.inf)
    if low > high:
        raise ValueError(f"the lower bound {low:g} lies above the upper bound {high:g}")
    return (low, high) if np.isfinite([low, high]).any() else False

"""The size of a difference between levels, against the solution's variation so far."""

import numpy as np

from ..._kernels import Array
from ...solvers.monitor import ROUNDING
from ..transient import TransientSystem
from ..vectors import combined
from .stepping import Level

# The mean capacity is taken anew when the range of u has grown by this factor.
_WIDER = 1.25


class Errors:
    """They are those of u or, `in_enthalpy`, of the enthalpy if the capacity takes u."""

    def __init__(self, system: TransientSystem, *, in_enthalpy: bool) -> None:
        self._system, self._in_enthalpy, self._variation = system, in_enthalpy, 0.0
        self._level: float | None = None
        self._span, self._width = (np.inf, -np.inf), -1.0
        self._masses: Array

    def _as_values(self, enthalpy: Array, nodal: Array) -> Array:
        """The change of u that would store so much at the mean capacity over the range of u."""
        system, storage = self._system, self._system.enthalpy
        assert storage is not None
        ends = np.clip(system.span(nodal), *system.state.bounds)
        low, high = self._span = min(self._span[0], ends[0]), max(self._span[1], ends[1])
        with system.ranks.together():
            if high - low > _WIDER * self._width:
                capacities = storage.mean_capacity(
                    *(np.full_like(enthalpy, it) for it in (low, high))
                )
                self._width, self._masses = high - low, storage.load(capacities)
            amounts = storage.load(enthalpy)
        return np.divide(amounts, self._masses, out=np.zeros_like(amounts), where=self._masses > 0)

    def excess(self, new: Level, weights: Array, others: list[Level], share: float) -> float:
        """The distance of a new level from a combination of others, over that share."""
        system, values = self._system, new.iterate.nodal
        assert self._level is not None
        variation = max(self._variation, system.norm(values - self._level))
        if (storage := system.enthalpy) is None or not self._in_enthalpy:
            difference = values - combined(weights, [it.iterate for it in others]).nodal
        else:
            assert new.stored is not None
            other = storage.combined(weights, [it.stored for it in others if it.stored])
            difference = self._as_values(new.stored.enthalpy - other, values)
        difference[system.fixed_nodes] = 0  # Those have no error.
        error = system.norm(difference)
        return error / (share * variation + 30 * ROUNDING * abs(self._level)) if error else 0.0

    def note(self, level: Level) -> None:
        """It counts towards the variation. The first must be the initial level."""
        system, values = self._system, level.iterate.nodal
        if self._level is None:
            self._level = system.mean(values)
        self._variation = max(self._variation, system.norm(values - self._level))

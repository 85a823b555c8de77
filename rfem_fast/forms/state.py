"""The time and the solution at which a problem's data are taken."""

from collections.abc import Callable
from dataclasses import dataclass
from weakref import WeakKeyDictionary

import numpy as np

from .._kernels import Array
from ..spaces.evaluation import Evaluator
from ..spaces.nodal import NodalFunction
from ..spaces.quadrature.sampling import Rule, Samples
from ..spaces.vectors.function import VectorFunction


class OnOwnCells:
    """Samples a function of the same mesh from its nodal values, with no search for points."""

    def __init__(self, function: NodalFunction) -> None:
        self._function = function
        self._evaluators: WeakKeyDictionary[Rule, Evaluator] = WeakKeyDictionary()

    def __reduce__(self) -> tuple[type, tuple[NodalFunction]]:
        return OnOwnCells, (self._function,)

    def __call__(self, samples: Samples) -> Array:
        if isinstance(self._function, VectorFunction):
            return np.stack([it.on(samples.rule).values(samples) for it in self._function.parts], 2)
        if (evaluator := self._evaluators.get(samples.rule)) is None:
            evaluator = self._evaluators[samples.rule] = self._function.on(samples.rule)
        return self._function.clipped(evaluator.values(samples)[..., None])


@dataclass
class State:
    """The fields of a problem share one, and the drivers move it.

    A time step adds `shift` times the capacity to the reaction. Slopes in u are finite differences
    over `difference_step`. That keeps u within the `bounds`, unless those are too close for it.
    With an `anchor`, slopes are those of chords to that value.
    A driver may put a `capacity` of its own in place of the problem's.
    """

    time: float | None = None
    solution: Callable[[Samples], Array] | None = None
    shift: float = 0.0
    difference_step: float = 0.0
    bounds: tuple[float, float] = (-np.inf, np.inf)
    anchor: float | None = None
    capacity: Callable[[Samples], Array] | None = None

    def difference_steps(self, u: Array) -> Array:
        low, high = self.bounds
        turns = (u + self.difference_step > high) & (u - self.difference_step >= low)
        small = np.where(turns, -self.difference_step, self.difference_step)
        if self.anchor is None:
            return small
        return np.where(np.abs(self.anchor - u) > self.difference_step, self.anchor - u, small)

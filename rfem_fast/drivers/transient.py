"""What the transient and the nonlinear driver see of a system, which both step with a shift."""

import math
from abc import abstractmethod
from collections.abc import Callable, Iterable
from typing import Any, NamedTuple

from .._kernels import Array
from ..forms.coefficients import Datum
from ..solvers.load import Guess
from ..sparse.vectors import dot
from .bounds import OPEN, Pair
from .discrete import DiscreteSystem, Step
from .enthalpy.enthalpy import Enthalpy, Stored
from .linear import timed
from .outcome import Outcome
from .vectors import Iterate, LoadVector


class Homotopy(NamedTuple):
    """A parameter that `set_share` takes from 0, where the problem is linear, to its full value."""

    name: str
    set_share: Callable[[float], None]
    # What to do if no steady solution is found.
    advice: str


class TransientSystem(DiscreteSystem):
    """M ∂u/∂t + K(u, t) u = b(u, t). The defaults suit one with no bounds, slopes or enthalpy."""

    takes = "a Problem, Stokes or NavierStokes"
    # Whether some fields have no mass, so that initial data must first be made consistent.
    has_constraints = False
    # Whether the capacity takes u. The driver then steps its integral.
    has_enthalpy = False
    enthalpy: Enthalpy | None = None
    # Whether the matrix holds slopes of the data, and whether solutions are kept within bounds.
    has_slopes = keeps_bounds = False
    # Whether it holds the whole Jacobian, so that each pass is a step of Newton's method.
    has_jacobian = False
    # The data see the iterate `around`, which is clipped to those bounds or else to the `limits`.
    around: Iterate | None = None
    limits = OPEN
    # The relative error that E and S may cause, since they were made for older coefficients.
    lag = 0.0

    def split_loads(self, sampled: Any, integrated: Any) -> None:
        """A step takes the first at its end, and integrates the second. Each has its `needs`."""
        self._loads, self._last_input = (sampled, integrated), dict[float | None, LoadVector]()
        self.input_needs = frozenset[str]().union(*self.ranks.gathered(integrated.needs))

    @abstractmethod
    def load_vector(self, loads: Any) -> LoadVector: ...

    def take_loads(self, changed: set[str]) -> None:
        sampled, integrated = self._loads
        if "all" in changed or changed & sampled.needs:
            self._sampled_load = self.load_vector(sampled)
        self.source = self._sampled_load
        if integrated.needs:
            self.source = self.source.plus(1.0, self._input_load())

    def _input_load(self) -> LoadVector:
        if (time := self.state.time) not in self._last_input or "u" in self._loads[1].needs:
            self._last_input = {time: self.load_vector(self._loads[1])}
        return self._last_input[time]

    def input_load(self, time: float) -> LoadVector:
        """That of the data which steps integrate in time. The system stays where it is."""
        now, self.state.time = self.state.time, time
        try:
            with timed(self.timings, "assembly"):
                with self.ranks.together():
                    load = self._input_load()
                self.data_bounds()
        finally:
            self.state.time = now
        return load

    @abstractmethod
    def data(self) -> Iterable[Datum]:
        """All that may vary in time."""

    def homotopy(self) -> Homotopy | None:
        """For a steady solve to follow, in place of pseudo-time."""
        return None

    def default_start(self) -> Any:
        """Where a steady iteration starts, if the user does not say."""
        return 0.0

    @abstractmethod
    def start_from(self, initial: Any) -> None:
        """Check the initial data. They stand for u until there is an iterate."""

    @abstractmethod
    def first_iterate(self) -> Iterate:
        """The one nearest to the initial data."""

    def start_storing(self, iterate: Iterate) -> Stored | None:
        """Set `enthalpy`, if the system has one, and give that of the first iterate."""
        return None

    @abstractmethod
    def outcome_of_start(self, iterate: Iterate) -> Outcome: ...

    @abstractmethod
    def iterate(self, step: Step) -> Iterate: ...

    @abstractmethod
    def guess(self, iterate: Iterate, *, cold: bool = False) -> Guess:
        """With `cold`, only the recovered function is worth starting from."""

    def look_at(self, iterate: Iterate) -> None:
        """Let the data see this iterate. The equations stay as they are."""
        self.around = iterate

    @property
    @abstractmethod
    def fixed_nodes(self) -> Array:
        """The entries of an iterate that Dirichlet data set."""

    @abstractmethod
    def cell_rate(self) -> float:
        """About the inverse of the time that a disturbance takes to cross one cell."""

    def data_bounds(self) -> Pair:
        """Those that a maximum principle gives. They must be asked for at every step."""
        return OPEN

    def far_beyond(self, nodal: Array, bounds: Pair) -> str:
        """Where the values lie further beyond these bounds than a wiggle can, in words, or ""."""
        return ""

    def floats(self) -> bool:
        """Whether no Dirichlet data fix the solution's level."""
        return not self.ranks.any(len(self.fixed_nodes))

    def newton_target(self, image: Iterate, step: Step, accuracy: float) -> Iterate | None:
        """Where Newton's method would lead, if the matrix lacks a part of the Jacobian.

        `image` is where `step` has led, and `accuracy` the mean error to aim at.
        """
        return None

    def mean(self, nodal: Array) -> float:
        """Over the nodes of the whole mesh."""
        return self.ranks.mean(nodal[self.linear.owned.nodes])

    def norm(self, nodal: Array) -> float:
        """The root of the mean square."""
        own = nodal[self.linear.owned.nodes]
        total, count = self.ranks.totals((dot(own, own), len(own)))
        return math.sqrt(total / count)

    def span(self, nodal: Array) -> Pair:
        own = nodal[self.linear.owned.nodes]
        return self.ranks.least(own), self.ranks.greatest(own)

"""The right-hand side, in the parts that the solvers keep apart."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from .._errors import ConvergenceError
from .._kernels import Array
from .._ranks import Ranks
from ..sparse.pieces.layout import Layout
from .parameters import STOPPING

# From free values to the scaled square of all loads and reactions, and to their work.
ForceSizes = Callable[[Array], tuple[float, float]]


class Load(NamedTuple):
    """The right-hand side `Eᵀ nodal + broken`, for the solution less a constant `level`.

    The Dirichlet values g add `2 w·coupling + energy` to the energy of free values w. Block
    systems give `force_sizes` instead, if g is not zero and in time steps. A user's own
    right-hand side `is_joined`: it is all in `broken`, with its part in the range of Eᵀ.
    """

    nodal: Array
    broken: Array
    coupling: Array
    energy: float
    level: float = 0.0
    force_sizes: ForceSizes | None = None
    is_joined: bool = False

    def sizes(self, x: Array, layout: Layout) -> Array:
        """The values whose rounding sets a floor. With a constant solution, x is mere noise."""
        return layout.clear(np.abs(x) + STOPPING.level_share * abs(self.level)) if self.level else x

    def cleared(self, nodes: Layout, unknowns: Layout) -> "Load":
        """With zeros at the ghosts."""
        return self._replace(
            nodal=nodes.cleared(self.nodal),
            broken=unknowns.cleared(self.broken) if len(self.broken) else self.broken,
            coupling=nodes.cleared(self.coupling),
        )


class Guess(NamedTuple):
    """Where to start. `conforming` is for the solver of K, and R-FEM's can use the other two.

    That solver leaves in `multiplier` the λ of its solution, for which S u − s = Eᵀλ. That of
    block systems leaves the conforming solution in `conforming`.
    """

    conforming: Array
    unknowns: Array | None = None
    multiplier: Array | None = None

    def less(self, level: float) -> "Guess":
        unknowns = None if self.unknowns is None else self.unknowns - level
        return Guess(self.conforming - level, unknowns, self.multiplier)

    def cleared(self, nodes: Layout, layout: Layout) -> "Guess":
        """With zeros at the ghosts."""
        unknowns = None if self.unknowns is None else layout.cleared(self.unknowns)
        return Guess(nodes.cleared(self.conforming), unknowns, self.multiplier)


def in_range(load: Load, ranks: Ranks, *, may_fade: bool = False) -> tuple[Load, float]:
    """The load and its size. Solvers square it, so a tiny one would pass for zero.

    If it `may_fade`, as in the far tail of a Gaussian pulse, such a one becomes zero.
    """
    own = max(np.abs(part).max(initial=0) for part in (load.nodal, load.broken))
    size = np.max(ranks.gathered(own))
    if may_fade and size <= 1e-110:
        return load._replace(nodal=0 * load.nodal, broken=0 * load.broken), 0.0
    if size != 0 and not 1e-110 < size < 1e110:
        raise ConvergenceError(
            f"a load of size {size:.1e} is beyond what double precision can solve for: rescale it"
        )
    return load, float(size)

"""AMG-preconditioned CG for a conforming stiffness matrix."""

from functools import partial
from itertools import islice

import numpy as np

from ..._kernels import Array
from ...sparse.matrix import Matrix
from ...sparse.vectors import add_scaled
from ..krylov.cg import ConjugateGradients
from ..load import Guess, Load
from ..monitor import ConvergenceMonitor
from ..parameters import CG
from .cycle import Multigrid


def balance(x: Array, residual_sum: float, constant_energy: float) -> None:
    """The Galerkin correction along the constant vector. It makes the fluxes sum to the source."""
    if constant_energy > 0:
        x += residual_sum / constant_energy


class ConformingSolver:
    """CG strengthens the multigrid for as long as that proves slow."""

    def __init__(self, stiffness: Matrix, multigrid: Multigrid) -> None:
        self.stiffness, self.multigrid = stiffness, multigrid
        self._layout = layout = stiffness.layout
        self._cg = ConjugateGradients(stiffness, multigrid, stiffness.shape[0], layout)

    def __str__(self) -> str:
        return str(self.multigrid)

    def __call__(self, rhs: Array, out: Array) -> Array:
        return self.multigrid(rhs, out)

    @property
    def cycles(self) -> int:
        return self.multigrid.cycles

    def strengthen(self) -> bool:
        return self.multigrid.strengthen()

    def approximate(self, rhs: Array, steps: int, out: Array) -> Array:
        """A fixed number of steps from zero. Overwrites `rhs`."""
        self._cg.from_zero(rhs, steps, out)
        return out

    def reduce(self, rhs: Array, x: Array, factor: float) -> None:
        """Improve `x` until the error is about `factor` times the solution, with no guarantee."""
        residual = rhs.copy()
        if self._layout.any(x):
            self.stiffness.add_to(rhs, -1.0, x, residual)
        for square in islice(self._cg.estimates(x, residual), CG.most_unchecked_steps):
            if square <= factor**2 * self._layout.dot(x, rhs):
                return

    def solve_to_energy(self, rhs: Array, limit: float, out: Array, share: float = 0.0) -> Array:
        """From zero until the error has about this energy, or this share of the solution's.

        There is no guarantee. Overwrites `rhs`.
        """
        out[:] = 0
        for square in islice(self._cg.estimates(out, rhs), CG.most_unchecked_steps):
            if square <= (limit := max(limit, share * square)):
                break
        return out

    def solve(self, load: Load, monitor: ConvergenceMonitor, guess: Guess | None = None) -> Array:
        stiffness, layout = self.stiffness, self._layout
        x = np.zeros_like(load.nodal) if guess is None else guess.conforming.copy()

        def residual_of(x: Array) -> Array:
            residual = load.nodal.copy()
            return add_scaled(residual, -1.0, stiffness.precisely(x)) if layout.any(x) else residual

        measure = partial(monitor.measure, stiffness, load, x)
        residual = self._cg.solve(x, residual_of, measure, monitor)
        balance(x, layout.total(residual.sum()), stiffness.constant_energy)
        return layout.clear(x)

    def invert(self, rhs: Array, monitor: ConvergenceMonitor) -> Array:
        """Solve for a right-hand side that stands for no Dirichlet data."""
        load = Load(self._layout.cleared(rhs), np.empty(0), np.zeros_like(rhs), 0.0)
        return self._layout.fill(self.solve(load, monitor))

"""GMRES on a conforming system of several fields, with residuals scaled by its diagonal."""

from abc import abstractmethod
from collections.abc import Sequence
from functools import partial

import numpy as np
from scipy.sparse import csr_array

from ..._kernels import Array
from ...sparse.matrix import Matrix
from ...sparse.vectors import multiply
from ..direct import factorise
from ..krylov.gmres import KrylovSystem, gmres, solve_roughly
from ..load import Guess, Load
from ..monitor import ConvergenceMonitor
from ..multigrid.cycle import Multigrid
from ..parameters import BLOCKS


class BlockSolver(KrylovSystem):
    restart = BLOCKS.restart

    def __init__(self, operator: Matrix) -> None:
        self.operator, self.roots, self.cycles = operator, np.sqrt(operator.diagonal), 0
        self.layout = layout = operator.layout
        self.roots[layout.ghosts] = 1
        self.scales = 1 / self.roots

    @abstractmethod
    def invert(self, residual: Array, out: Array) -> None:
        """The preconditioner, for a residual that is not scaled. It may overwrite that."""

    def apply(self, x: Array) -> Array:
        return multiply(image := self.operator(x), self.scales, image)

    def precondition(self, residual: Array, out: Array) -> None:
        self.invert(multiply(residual, self.roots, np.empty_like(residual)), out)

    def solve_roughly(self, rhs: Array, square: float) -> Array:
        """Until the scaled residual has about this square, and for one step at least."""
        scaled = rhs * self.scales
        reduction = min((square / (self.layout.dot(scaled, scaled) or 1.0)) ** 0.5, 0.9)
        return solve_roughly(self, scaled, reduction, BLOCKS.most_rough_steps)

    def moving_square(self, scaled: Array, x: Array) -> float:
        """That of the part of the load which the residual is relative to."""
        return self.layout.dot(scaled, scaled)

    def solve(self, load: Load, monitor: ConvergenceMonitor, guess: Guess | None) -> Array:
        """The pull of Dirichlet values on their neighbours may dwarf all that they really exert."""
        scaled, start = load.nodal * self.scales, np.zeros_like(load.nodal)
        whole, residual_of = self.layout.dot(scaled, scaled), partial(self.residual, scaled)
        if (
            guess is not None
            and self.layout.dot(left := residual_of(guess.conforming), left) < whole
        ):
            start[:] = guess.conforming

        def sizes(x: Array) -> tuple[float, float]:
            terms, wanted = x * self.roots, min(whole, self.moving_square(scaled, x))
            if load.force_sizes is not None and self.layout.any(x):
                wanted = min(wanted, load.force_sizes(x)[0])
            return wanted or whole, self.layout.dot(terms, terms)

        return gmres(self, residual_of, sizes, start, monitor)


class BlockJacobi(BlockSolver):
    """A multigrid cycle for each component or, with no `components`, factors of the whole.

    A component is given by its places, and by the injection of its linear functions.
    """

    def __init__(
        self, operator: Matrix, components: Sequence[tuple[Array, csr_array | None]]
    ) -> None:
        super().__init__(operator)
        self._cycles = [(it, Multigrid(operator.csr[it][:, it], first)) for it, first in components]
        self._factors = None if components else factorise(operator.csr, symmetric=False)

    def __str__(self) -> str:
        return "LU factors" if self._factors else f"{self._cycles[0][1]} for each component"

    def strengthen(self) -> bool:
        return sum(cycle.strengthen() for _, cycle in self._cycles) > 0

    def invert(self, residual: Array, out: Array) -> None:
        if self._factors is not None:
            out[:] = self._factors(residual)
        for places, cycle in self._cycles:
            out[places] = cycle(residual[places], np.empty(len(places)))
            self.cycles = self.cycles + 1

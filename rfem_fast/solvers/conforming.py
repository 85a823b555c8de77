"""AMG-preconditioned CG for a conforming stiffness matrix."""

from itertools import islice

import numpy as np

from .._kernels import Array
from .algebra import Matrix, add_scaled, dot
from .control import Load, Progress
from .krylov import ConjugateGradients
from .multigrid import Multigrid

_INDEFINITE = "found that the matrix is not positive definite (is the dG penalty too small?)"


def balance(x: Array, residual_sum: float, constant_energy: float) -> None:
    """The Galerkin correction along the constant vector. It makes the fluxes sum to the source."""
    if constant_energy > 0:
        x += residual_sum / constant_energy


class ConformingSolver:
    def __init__(self, stiffness: Matrix, multigrid: Multigrid) -> None:
        self.stiffness, self.multigrid = stiffness, multigrid
        self._cg = ConjugateGradients(stiffness, self.multigrid, stiffness.csr.shape[0])

    def approximate(self, rhs: Array, steps: int, out: Array) -> Array:
        """A fixed number of steps from zero. Overwrites `rhs`."""
        out[:] = 0
        for _ in islice(self._cg.steps(out, rhs), steps):
            pass
        return out

    def reduce(self, rhs: Array, x: Array, factor: float, limit: int) -> None:
        """Improve `x` until the error is about `factor` times the solution, with no guarantee."""
        residual = self.stiffness.add_to(rhs, -1.0, x, np.empty_like(x))
        for square in islice(self._cg.estimates(x, residual), limit):
            if square <= factor**2 * dot(x, rhs):
                return

    def solve(self, load: Load, progress: Progress, guess: Array | None = None) -> Array:
        stiffness, cycles = self.stiffness, self.multigrid.cycles
        x = np.zeros_like(load.nodal) if guess is None else guess.copy()
        while True:
            residual = add_scaled(load.nodal, -1.0, stiffness.precisely(x), np.empty_like(x))
            estimates = self._cg.estimates(x, residual)
            square = next(estimates)
            if square < 0:
                progress.fail(_INDEFINITE)
            if x.any() or square == 0:
                progress.measure(stiffness, load, x)
                if progress.verify(square):
                    break
            else:
                progress.reference = square
                progress.record(square)
            progress.step()
            for square in estimates:
                if square < 0:
                    progress.fail(_INDEFINITE)
                if progress.record(square):
                    progress.measure(stiffness, load, x)
                    if progress.record(square):
                        break
                progress.step()
            else:  # CG met a direction of no positive energy.
                progress.fail(_INDEFINITE)
        balance(x, residual.sum(), stiffness.constant_energy)
        progress.cycles += self.multigrid.cycles - cycles
        return x

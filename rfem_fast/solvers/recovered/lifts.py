"""One field's steps between the broken space and the nodes, as in docs/preconditioner.md."""

import numpy as np

from ..._kernels import Array, lazy
from ...sparse.matrix import Matrix
from ...sparse.products import galerkin, product, transposed
from ...sparse.vectors import add_scaled, multiply
from ..direct import factorise
from ..parameters import LIFTS, RECOVERED
from .nodal_solver import NodalSolver
from .operator import RecoveryMaps, Splitting


class Lifts:
    """A step overwrites the first two of `nodal_work` and the first of `broken_work`.

    A multiplier that it returns is one of those. Between steps, a solver may use them all.
    """

    def __init__(self, maps: RecoveryMaps, splitting: Splitting, nodal: NodalSolver) -> None:
        self._maps, self.nodal, self.fit = maps, nodal, splitting.fit
        self.block_inverse, self._smoothing = splitting.block_inverse, splitting.smoothing
        self._interface = None
        if (basis := splitting.interface) is not None:
            recovered = product(maps.recover.csr, basis)
            energies = LIFTS.lift_cost * recovered.T @ (recovered * nodal.inverse_bound[:, None])
            energies += galerkin(maps.stabilise.csr, basis)
            self._interface = (Matrix(basis), factorise(energies), Matrix(transposed(basis)))

    @lazy
    def nodal_work(self) -> list[Array]:
        return [np.zeros(self._maps.recover.shape[0]) for _ in range(3)]

    @lazy
    def broken_work(self) -> list[Array]:
        return [np.empty(self._maps.recover.shape[1]) for _ in range(2)]

    def move(self, multiplier: Array, nodal: Array, broken: Array) -> None:
        """Shift Eᵀ·multiplier from the first part of the residual to the second."""
        self._maps.recover_transposed.add_to(broken, 1.0, multiplier, broken)
        add_scaled(nodal, -1.0, multiplier)

    def split(self, nodal: Array, broken: Array, reduction: float) -> Array:
        """Make both parts of the residual small, each in its own norm. Returns what was moved."""
        rhs, multiplier = self.nodal_work[:2]
        multiply(nodal, self.nodal.inverse_weights, rhs)
        relaxed = self.block_inverse(broken, self.broken_work[0])
        self._maps.recover.add_to(rhs, -1.0, relaxed, rhs)
        self.nodal.solve_roughly(rhs, reduction, multiplier)
        self.move(multiplier, nodal, broken)
        return multiplier

    def parts(self, residual: Array) -> tuple[Array, Array, float]:
        """Split a residual that comes in one piece. The last result is t·D⁻¹t."""
        nodal = np.zeros_like(self.nodal_work[0])
        broken = residual.copy()
        work = self.broken_work[1]
        dot, square = self._maps.stabilise.layout.dot, self.nodal.layout.square
        # The part in the range of Eᵀ may dwarf the rest, so it takes several splits to remove.
        after = dot(broken, self.block_inverse(broken, work))
        for _ in range(RECOVERED.most_splits):
            self.split(nodal, broken, RECOVERED.split_reduction)
            before, after = after, dot(broken, self.block_inverse(broken, work))
            if after >= 0.5 * before or after <= square(nodal, self.nodal.inverse_weights):
                break
        return nodal, broken, after

    def relax(self, broken: Array, out: Array) -> Array:
        """A local approximation of S⁻¹."""
        if self._smoothing is None:
            self.block_inverse(broken, out)
        else:
            self._smoothing(broken, out)
            left = self._maps.stabilise.add_to(broken, -1.0, out, self.broken_work[0])
            self._smoothing.add_to(out, 1.0, left, out)
        if self._interface is not None:
            extend, solve, restrict = self._interface
            extend.add_to(out, 1.0, solve(restrict(broken)), out)
        return out

    def lift(self, x: Array, values: Array, limit: float) -> Array:
        """Change `x` little, so that its recovery meets `values`. Returns the multiplier.

        `limit` bounds the energy of what it misses.
        """
        rhs, multiplier = self.nodal_work[:2]
        self._maps.recover.add_to(values, -1.0, x, rhs)
        self.nodal.solve_to_energy(rhs, limit, multiplier)
        spread = self._maps.recover_transposed(multiplier, self.broken_work[0])
        self.block_inverse.add_to(x, 1.0, spread, x)
        return multiplier

"""The search for the least eigenvalues of A x = λ B x, whatever the physics. B may be singular."""

from abc import abstractmethod
from collections.abc import Callable
from typing import Any

import numpy as np
from scipy.linalg import eigh
from scipy.sparse import csr_array

from .._errors import ConvergenceError, warn
from .._kernels import Array
from .._limits import require_room
from ..solvers.direct import DefiniteFactors
from ..solvers.krylov.lobpcg import Pencil, lobpcg
from ..solvers.load import Guess
from ..solvers.monitor import ConvergenceMonitor, IndefiniteError
from ..spaces.nodal import NodalFunction
from ..sparse.matrix import Matrix
from ..sparse.vectors import dot
from .discrete import DiscreteSystem
from .linear import Options

_MOST_ITERATIONS = 500
# With fewer unknowns than this, or than so many for each vector, dense matrices are quicker.
_FEW_UNKNOWNS, _FEW_A_VECTOR = 200, 6
# An eigenvalue this many times the least belongs to unknowns with no mass, and is infinite.
_INFINITE = 1e13
# Factors of a saddle point pay, with so many solves, up to this many unknowns by dimension.
_LARGEST_FACTORISED = {2: 200_000, 3: 30_000}


class ModalSystem(DiscreteSystem):
    """What the modal driver sees of a system."""

    takes, mass_name = "a Problem, a Plate or an Elasticity", "a density"

    @staticmethod
    @abstractmethod
    def homogeneous(problem: Any) -> Any:
        """The statement with zero for all loads and Dirichlet data."""

    @abstractmethod
    def nullspace_shift(self) -> float:
        """If K is singular, about the first eigenvalue above zero. Refuses data with no modes."""

    @abstractmethod
    def mass_matrix(self) -> Matrix:
        """On the free degrees of freedom."""

    @abstractmethod
    def mode(self, x: Array) -> NodalFunction: ...

    def check_modes(self, values: Array, vectors: Array, inertia: Array, options: Options) -> None:
        """Warn of what spoils them, beside S. Each solves the system whose load is its inertia."""


class _EigenvalueMonitor(ConvergenceMonitor):
    def advice(self) -> str:
        return "Look for badly shaped cells or extreme coefficients, or raise count or tol"


class _Inverse:
    """A saddle point is solved with, and never applied.

    So a vector holds its forces y beside its values w = E x, and has the energy w·y.
    """

    def __init__(self, system: ModalSystem, mass: Matrix, options: Options) -> None:
        self._system, self._mass, self._nodes, self._options = system, mass, mass.shape[0], options
        self.size = 2 * self._nodes + system.equations.size

    def _padded(self, forces: Array) -> Array:
        return np.pad(forces, (0, self.size - self._nodes))

    def stiffness(self, x: Array) -> Array:
        return self._padded(x[self._nodes : 2 * self._nodes])

    def mass(self, x: Array) -> Array:
        return self._padded(self._mass(x[: self._nodes]))

    def __call__(self, residual: Array, out: Array) -> Array:
        system, forces = self._system, residual[: self._nodes].copy()
        load = system.equations.homogeneous_load(forces)
        x = system.linear.solve(load, self._options, system.timings).x
        return np.concatenate([system.equations.recovered(x), forces, x], out=out)

    def strengthen(self) -> bool:
        return False

    def dense(self) -> Array:
        sizes, axes = eigh(self._mass.csr.toarray())
        roots = (axes * np.sqrt(np.abs(sizes))).T[sizes * _INFINITE > sizes.max(initial=0)]
        responses = np.array([self(root, np.empty(self.size)) for root in roots])
        return eigh(roots @ responses[:, : self._nodes].T)[1].T[::-1] @ responses


class ModeSearch:
    """Vectors are rows, with the best first."""

    def __init__(self, system: ModalSystem, count: int, tol: float) -> None:
        self._system, self._equations, self._mass = system, system.equations, system.mass_matrix()
        self._count, self._tol, self._nodes = count, tol, self._mass.shape[0]
        self._width, self.iterations = count + max(3, count // 4), 0
        is_small = self._nodes <= _LARGEST_FACTORISED[system.domain.dimension]
        self._options = Options("direct" if is_small else "auto", tol / 10, quiet=True)

    def _inertia(self, x: Array) -> Array:
        return self._equations.recover_transposed(self._mass(self._equations.recovered(x)))

    def _require_room(self, size: int, *, is_dense: bool) -> None:
        finite, system = int(np.count_nonzero(self._mass.diagonal)), self._system
        if finite < self._count and (not is_dense or self._equations.is_saddle_point):
            raise ValueError(
                f"count = {self._count}, but only {finite} nodes have {system.mass_name}"
            )
        memory = size * (48 * size if is_dense else 64 * self._width)
        require_room("so many modes", indices=0, memory=memory)

    def _iterate(self, pencil: Pencil, start: Array) -> Array:
        """Random rows are added to those of `start`."""
        monitor = _EigenvalueMonitor("eigenvalue", self._tol, _MOST_ITERATIONS)
        vectors = lobpcg(pencil, start, self._width, self._count, monitor)
        self.iterations += monitor.iterations
        return vectors

    def _searched(self, pencil: Pencil, start: Array, matrix: Callable[[], csr_array]) -> Array:
        """If the search fails on a small system, the factors of its matrix take over."""
        try:
            return self._iterate(pencil, start)
        except ConvergenceError:
            if not self._system.linear.may_fall_back:
                raise
        return self._iterate(Pencil(*pencil[:2], DefiniteFactors(matrix())), start)

    def _lifted(self, values: Array) -> Array:
        """A step of inverse iteration from a conforming mode, which is nearly R-FEM's own."""
        system, inertia = self._system, self._mass(values)
        value = dot(values, self._equations.stiffness.precisely(values)) / dot(values, inertia)
        load = self._equations.homogeneous_load(value * inertia)
        options = Options("auto", self._tol / 2, quiet=True)
        return system.linear.solve(load, options, system.timings, Guess(values)).x

    def _of_definite(self) -> Array:
        equations, linear, size = self._equations, self._system.linear, self._equations.size
        is_dense = size <= _FEW_UNKNOWNS or min(size, self._nodes) <= _FEW_A_VECTOR * self._width
        self._require_room(size, is_dense=is_dense)
        start = np.empty((0, size))
        if is_dense:
            masses = np.array([self._inertia(unit) for unit in np.eye(size)])
            return eigh(masses, equations.formed().toarray())[1].T[::-1].copy() if size else start
        if (preconditioner := linear.conforming_preconditioner()) is not None:
            pencil = Pencil(equations.stiffness.precisely, self._mass, preconditioner)
            modes = self._searched(pencil, np.empty((0, self._nodes)), equations.stiffness_matrix)
            start = np.array([self._lifted(row) for row in modes])
            if getattr(equations, "is_conforming", False):
                return start
        pencil = Pencil(equations.apply_precisely, self._inertia, linear.preconditioner)
        return self._searched(pencil, start, equations.formed)

    def _of_saddle_point(self, inverse: _Inverse) -> Array:
        is_dense = np.count_nonzero(self._mass.diagonal) <= _FEW_A_VECTOR * self._width
        self._require_room(self._nodes if is_dense else inverse.size, is_dense=bool(is_dense))
        pencil = Pencil(inverse.stiffness, inverse.mass, inverse, is_inverted=True)
        return inverse.dense() if is_dense else self._iterate(pencil, np.empty((0, inverse.size)))

    def run(self) -> tuple[Array, Array]:
        """The wanted values, rising, and their unknowns. Warns if they are in doubt."""
        system, equations = self._system, self._equations
        stiffness, mass = equations.apply_precisely, self._inertia
        with system.advising():
            try:
                if equations.is_saddle_point:
                    inverse = _Inverse(system, self._mass, self._options)
                    vectors = self._of_saddle_point(inverse)[: self._count]
                    stiffness, mass = inverse.stiffness, inverse.mass
                else:
                    vectors = self._of_definite()[: self._count]
            except np.linalg.LinAlgError as error:  # As a `ValueError`, it would blame the input.
                raise IndefiniteError(f"the eigenvalue solver failed: {error}") from None
        energies = np.array([dot(x, stiffness(x)) for x in vectors])
        inverses = np.array([dot(x, mass(x)) for x in vectors]) / energies
        if (finite := (inverses * _INFINITE > inverses.max(initial=0)).sum()) < self._count:
            raise ValueError(
                f"count = {self._count}, but {system.method!r} has only {finite} modes here"
            )
        order = np.argsort(-inverses, kind="stable")
        values, vectors = 1 / inverses[order], vectors[order, -equations.size :]
        shares = np.array([equations.stabilisation_energy(x) for x in vectors]) / energies[order]
        if doubt := system.share_warning(shares.max()):
            warn(doubt)
        forces = [self._mass(equations.recovered(x)) for x in vectors]
        system.check_modes(values, vectors, values[:, None] * forces, self._options)
        return values, vectors

    def normalised(self, x: Array) -> NodalFunction:
        """The mode with a unit norm, whose largest value is positive."""
        rough = self._system.mode(x)
        sign = np.sign(rough.values.flat[np.abs(rough.values).argmax()])
        return self._system.mode(sign * x / rough.squared_error(0.0, gradient=False) ** 0.5)

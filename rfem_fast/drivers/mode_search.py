"""The search for the least eigenvalues of A x = λ B x, whatever the physics. B may be singular."""

import logging
from abc import abstractmethod
from collections.abc import Callable
from typing import Any

import numpy as np
from scipy.linalg import eigh
from scipy.sparse import csr_array

from .._errors import ConvergenceError, warn
from .._kernels import Array
from .._limits import require_room
from ..solvers.blocks.condensed import Condensed
from ..solvers.direct import DefiniteFactors
from ..solvers.krylov.block_lanczos import block_lanczos
from ..solvers.krylov.lobpcg import Pencil, lobpcg
from ..solvers.load import Guess
from ..solvers.monitor import ConvergenceMonitor, IndefiniteError
from ..spaces.nodal import NodalFunction
from ..sparse.matrix import Matrix
from ..sparse.vectors import dot
from .discrete import DiscreteSystem
from .linear import Options, fall_back

_log = logging.getLogger("rfem_fast")

_MOST_ITERATIONS = 500
# A solid's definite form is searched for at most so many steps. Inverse iteration may then move a
# mode by so many times the tolerance.
_MOST_CONDENSED, _CONFIRMED = 120, 10
# A thin solid is factorised instead, if that takes less time than so many steps.
_CHEAP_FACTORS = 25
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
    def mode(self, x: Array) -> NodalFunction: ...

    def condensed(self) -> Condensed | None:
        """A saddle point's definite form, if it has one that its preconditioner suits."""
        return None

    def check_modes(self, values: Array, vectors: Array, inertia: Array, options: Options) -> None:
        """Warn of what spoils them, beside S. Each solves the system whose load is its inertia."""


class _EigenvalueMonitor(ConvergenceMonitor):
    def advice(self) -> str:
        return "Look for badly shaped cells or extreme coefficients, or raise count or tol"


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

    def _require_room(self, size: int) -> None:
        if (finite := np.count_nonzero(self._mass.diagonal)) < self._count:
            noun = self._system.mass_name
            raise ValueError(f"count = {self._count}, but only {finite} nodes have {noun}")
        require_room("so many modes", indices=0, memory=64 * self._width * size)

    def _iterate(self, pencil: Pencil, start: Array, most: int = _MOST_ITERATIONS) -> Array:
        """Random rows are added to those of `start`."""
        monitor = _EigenvalueMonitor("eigenvalue", self._tol, most)
        vectors = lobpcg(pencil, start, self._width, self._count, monitor)
        self.iterations += monitor.iterations
        return vectors

    def _searched(self, pencil: Pencil, start: Array, matrix: Callable[[], csr_array]) -> Array:
        """If the search fails on a small system, the factors of its matrix take over."""
        try:
            return self._iterate(pencil, start)
        except ConvergenceError as error:
            if not self._system.linear.may_fall_back:
                raise
            fall_back(error, formed := matrix(), self._system.domain.dimension)
        return self._iterate(Pencil(*pencil[:2], DefiniteFactors(formed)), start)

    def _lifted(self, values: Array) -> Array:
        """A step of inverse iteration from a conforming mode, which is nearly R-FEM's own."""
        system, inertia = self._system, self._mass(values)
        value = dot(values, self._equations.stiffness.precisely(values)) / dot(values, inertia)
        load = self._equations.homogeneous_load(value * inertia)
        options = Options("auto", self._tol / 2, quiet=True)
        return system.linear.solve(load, options, system.timings, Guess(values)).x

    def _of_definite(self) -> Array:
        equations, linear, size = self._equations, self._system.linear, self._equations.size
        start = np.empty((0, size))
        if size <= _FEW_UNKNOWNS or min(size, self._nodes) <= _FEW_A_VECTOR * self._width:
            require_room("so many modes", indices=0, memory=48 * size**2)
            masses = np.array([self._inertia(unit) for unit in np.eye(size)])
            return eigh(masses, equations.formed().toarray())[1].T[::-1].copy() if size else start
        self._require_room(size)
        if (preconditioner := linear.conforming_preconditioner()) is not None:
            pencil = Pencil(equations.stiffness.precisely, self._mass, preconditioner)
            modes = self._searched(pencil, np.empty((0, self._nodes)), equations.stiffness_matrix)
            start = np.array([self._lifted(row) for row in modes])
            if getattr(equations, "is_conforming", False):
                return start
        pencil = Pencil(equations.apply_precisely, self._inertia, linear.preconditioner)
        return self._searched(pencil, start, equations.formed)

    def _of_saddle_point(self) -> tuple[Array, Array]:
        """The inverse values, and the unknowns."""
        system, equations, has_mass = self._system, self._equations, self._mass.diagonal > 0
        self._require_room(self._nodes)

        def solve(forces: Array) -> Array:
            load = equations.homogeneous_load(forces)
            x = system.linear.solve(load, self._options, system.timings).x
            return np.append(equations.recovered(x) * has_mass, x)

        monitor = _EigenvalueMonitor("eigenvalue", self._tol, _MOST_ITERATIONS)
        inverses, vectors = block_lanczos(solve, self._mass, self._nodes, self._count, monitor)
        self.iterations += monitor.iterations
        return inverses, vectors[:, self._nodes :]

    def _of_condensed(self) -> Array | None:
        """None if it does not apply, or if a step of inverse iteration does not confirm a mode."""
        if self._nodes <= _FEW_UNKNOWNS + _FEW_A_VECTOR * self._width:
            return None
        self._require_room(self._nodes)
        if (condensed := self._system.condensed()) is None:
            return None
        if self._options.solver == "direct" and condensed.inverse.costs_less_than(_CHEAP_FACTORS):
            return None
        size, mass = condensed.size, self._mass
        pencil = Pencil(condensed.apply, Matrix(mass.csr[:size, :size]), condensed)
        try:
            rows = self._iterate(pencil, np.empty((0, size)), _MOST_CONDENSED)[: self._count]
            starts = [np.append(row, condensed.pressure(row)) for row in rows]
            modes = np.array([self._lifted(it) for it in starts])
        except (ConvergenceError, np.linalg.LinAlgError) as error:
            _log.info("%s: changing to block Lanczos", str(error).partition(". ")[0])
            return None
        changes = [
            dot(it, mass(it)) / dot(x, mass(x)) for it, x in zip(modes - starts, modes, strict=True)
        ]
        return modes if max(changes) <= (_CONFIRMED * self._tol) ** 2 else None

    def _search(self) -> tuple[Array, Array]:
        if not self._equations.is_saddle_point:
            vectors = self._of_definite()[: self._count]
        elif (found := self._of_condensed()) is None:
            return self._of_saddle_point()
        else:
            vectors = found
        stiffness = self._equations.apply_precisely
        return np.array([dot(x, self._inertia(x)) / dot(x, stiffness(x)) for x in vectors]), vectors

    def run(self) -> tuple[Array, Array]:
        """The wanted values, rising, and their unknowns. Warns if they are in doubt."""
        system, equations = self._system, self._equations
        with system.advising():
            try:
                inverses, vectors = self._search()
            except np.linalg.LinAlgError as error:  # As a `ValueError`, it would blame the input.
                raise IndefiniteError(f"the eigenvalue solver failed: {error}") from None
        if (finite := (inverses * _INFINITE > inverses.max(initial=0)).sum()) < self._count:
            raise ValueError(
                f"count = {self._count}, but {system.method!r} has only {finite} modes here"
            )
        order = np.argsort(-inverses, kind="stable")
        values, vectors = 1 / inverses[order], vectors[order]
        nodal = np.array([equations.recovered(x) for x in vectors])
        inertia = values[:, None] * [self._mass(row) for row in nodal]
        jumps = [equations.stabilisation_energy(x) for x in vectors]
        if doubt := system.share_warning(max(jumps / np.einsum("ij,ij->i", nodal, inertia))):
            warn(doubt)
        system.check_modes(values, vectors, inertia, self._options)
        return values, vectors

    def normalised(self, x: Array) -> NodalFunction:
        """The mode with a unit norm, whose largest value is positive."""
        rough = self._system.mode(x)
        sign = np.sign(rough.values.flat[np.abs(rough.values).argmax()])
        return self._system.mode(sign * x / rough.squared_error(0.0, gradient=False) ** 0.5)

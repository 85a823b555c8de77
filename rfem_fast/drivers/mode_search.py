"""The search for the least eigenvalues of A x = λ B x, whatever the physics. B may be singular."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager

import numpy as np
from scipy.linalg import eigh
from scipy.sparse import csr_array

from .._kernels import Array
from .._limits import require_room
from ..methods.method import Method
from ..solvers.control import IndefiniteError, Progress
from ..solvers.krylov.lobpcg import Pencil, lobpcg
from ..spaces.nodal import NodalFunction
from ..sparse.vectors import dot

_MOST_ITERATIONS = 500
# With fewer unknowns than this, or than so many for each vector, dense matrices are quicker.
_FEW_UNKNOWNS, _FEW_A_VECTOR = 200, 6
# An eigenvalue this many times the least belongs to unknowns with no mass, and is infinite.
_INFINITE = 1e13


def normalising_factor(mode: NodalFunction, values: Array) -> float:
    """It gives a mode a unit norm, and makes the largest of these values of it positive."""
    return np.sign(values[np.abs(values).argmax()]) / mode.squared_error(0.0, gradient=False) ** 0.5


@contextmanager
def searching() -> Iterator[None]:
    """LAPACK's errors are `ValueError`s, which would blame the input."""
    try:
        yield
    except np.linalg.LinAlgError as error:
        raise IndefiniteError(f"the eigenvalue solver failed: {error}") from None


class _Progress(Progress):
    def advice(self) -> str:
        return "Look for badly shaped cells or extreme coefficients, or raise count or tol"


class ModeSearch:
    """Vectors are rows, with the best first."""

    def __init__(self, method: Method, count: int, tol: float) -> None:
        self._method, self._count, self.tol = method, count, tol
        self._width, self.iterations = count + max(3, count // 4), 0

    def is_small(self, unknowns: int, nodes: int) -> bool:
        return unknowns <= _FEW_UNKNOWNS or min(unknowns, nodes) <= _FEW_A_VECTOR * self._width

    def dense(self, stiffness: csr_array, mass: Callable[[Array], Array]) -> Array:
        require_room("so many modes", indices=0, memory=48 * (size := stiffness.shape[0]) ** 2)
        if size == 0:
            return np.empty((0, 0))
        masses = np.array([mass(unit) for unit in np.eye(size)])
        return eigh(masses, stiffness.toarray())[1].T[::-1].copy()

    def require_room(self, unknowns: int, masses: Array, noun: str) -> None:
        if (finite := int(np.count_nonzero(masses))) < self._count:
            raise ValueError(f"count = {self._count}, but only {finite} nodes have {noun}")
        require_room("so many modes", indices=0, memory=64 * self._width * unknowns)

    def progress(self) -> Progress:
        return _Progress("eigenvalue", self.tol, _MOST_ITERATIONS)

    def require_finite(self, inverses: Array) -> None:
        if (finite := (inverses * _INFINITE > inverses.max(initial=0)).sum()) < self._count:
            raise ValueError(
                f"count = {self._count}, but {self._method!r} has only {finite} modes here"
            )

    def iterate(self, pencil: Pencil, start: Array) -> Array:
        """Random rows are added to those of `start`."""
        progress = self.progress()
        vectors = lobpcg(pencil, start, self._width, self._count, progress)
        self.iterations += progress.iterations
        return vectors

    def ranked(
        self, vectors: Array, stiffness: Callable[[Array], Array], mass: Callable[[Array], Array]
    ) -> tuple[Array, Array]:
        """The wanted values, rising, and their vectors."""
        vectors = vectors[: self._count]
        inverses = np.array([dot(x, mass(x)) / dot(x, stiffness(x)) for x in vectors])
        self.require_finite(inverses)
        order = np.argsort(-inverses, kind="stable")
        return 1 / inverses[order], vectors[order]

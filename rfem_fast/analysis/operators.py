"""What the spectral functions need of a system, a solver, a matrix or a `LinearOperator`."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable
from contextlib import suppress
from typing import Any

import numpy as np
from scipy.sparse import csr_array

from .._errors import ConvergenceError, real_array
from .._kernels import Array
from ..drivers.operators import SolvableOperator, operands_of
from ..solvers.checks import asymmetry, checked_matrix
from ..solvers.direct import definite_factors, factorise
from ..solvers.krylov.cg import Preconditioner
from ..solvers.krylov.lanczos import greatest_eigenvalue, residual_for
from ..solvers.krylov.lobpcg import Pencil, lobpcg
from ..solvers.monitor import ConvergenceMonitor
from ..solvers.parameters import LANCZOS
from ..solvers.recovered.flexible_cg import FlexibleCG
from ..sparse.matrix import Matrix
from ..sparse.vectors import dot

# Rounding leaves x·Ay and y·Ax closer than this, as a share of their bound.
_ASYMMETRY = 1e-12


class Operator(ABC):
    """`nullspace` has orthonormal rows, whose eigenvalues are left out."""

    def __init__(self, size: int, *, symmetric: bool) -> None:
        if size == 0:
            raise ValueError("the system has no unknowns: every node has a Dirichlet value")
        self.size, self.symmetric, self.nullspace = size, symmetric, csr_array((0, size))

    @abstractmethod
    def apply(self, x: Array) -> Array: ...

    @abstractmethod
    def apply_transposed(self, x: Array) -> Array: ...

    @abstractmethod
    def dense(self) -> Array: ...

    def start(self) -> Array:
        return np.random.default_rng(0).standard_normal(self.size)

    def normal(self, x: Array) -> Array:
        return self.apply_transposed(self.apply(x))

    def least_eigenvalue(self, tol: float) -> float:
        """The lowest mode is often smooth, and then the constant vector is a fair start."""
        return -greatest_eigenvalue(
            lambda x: -self.apply(x), 1 + self.start(), tol, by_residual=True
        )

    def least_singular_value(self, tol: float) -> float:
        square = -greatest_eigenvalue(
            lambda x: -self.normal(x), self.start(), tol, by_residual=True
        )
        return max(square, 0.0) ** 0.5


class _Applied(Operator):
    def __init__(self, operator: Any) -> None:
        self._operator, size = operator, _square_size(operator.shape)
        x, y = np.random.default_rng(1).standard_normal((2, size))
        first, second = self.apply(x), self.apply(y)
        bound = np.sqrt(dot(first, first) * dot(y, y))
        super().__init__(size, symmetric=abs(dot(y, first) - dot(x, second)) <= _ASYMMETRY * bound)

    @staticmethod
    def _checked(image: Any) -> Array:
        if not np.isfinite(image := np.array(real_array("the operator's result", image))).all():
            raise ValueError("the operator gives NaN or infinite values")
        return image

    def apply(self, x: Array) -> Array:
        return self._checked(self._operator.matvec(x.copy()))

    def apply_transposed(self, x: Array) -> Array:
        try:
            return self.apply(x) if self.symmetric else self._checked(self._operator.rmatvec(x))
        except NotImplementedError:
            raise ValueError("a large operator that is not symmetric needs its rmatvec") from None

    def dense(self) -> Array:
        return np.array([self.apply(unit) for unit in np.eye(self.size)]).T


class _Formed(Operator):
    """A matrix, whose least values come from its factors."""

    def __init__(self, matrix: csr_array) -> None:
        super().__init__(_square_size(matrix.shape), symmetric=asymmetry(matrix) is None)
        self._matrix = Matrix(matrix)

    def formed(self) -> csr_array:
        return self._matrix.csr

    def apply(self, x: Array) -> Array:
        return self._matrix(x)

    def apply_transposed(self, x: Array) -> Array:
        return x @ self.formed()

    def dense(self) -> Array:
        return self.formed().toarray()

    def by_inverse(self, invert: Callable[[Array], Array], tol: float) -> float:
        return 1 / greatest_eigenvalue(invert, 1 + self.start(), tol, by_residual=True)

    def least_eigenvalue(self, tol: float) -> float:
        with suppress(ArithmeticError, ConvergenceError):  # It is not definite.
            return self.by_inverse(definite_factors(self.formed(), None), tol)
        return super().least_eigenvalue(tol)

    def least_singular_value(self, tol: float) -> float:
        try:
            factors = factorise(self.formed(), symmetric=False)
        except ConvergenceError:  # A pivot is zero.
            return 0.0
        return abs(self.by_inverse(lambda x: factors(factors(x, "T")), tol)) ** 0.5


class _Projected:
    """A `Preconditioner` whose results stay clear of the nullspace."""

    def __init__(self, inner: Preconditioner, nullspace: csr_array) -> None:
        self._inner, self._nullspace, self.strengthen = inner, nullspace, inner.strengthen

    def __call__(self, residual: Array, out: Array) -> None:
        self._inner(residual - self._nullspace @ residual @ self._nullspace, out)
        out -= self._nullspace @ out @ self._nullspace


class _Solvable(_Formed):
    """One of ours. Its preconditioner finds the least eigenvalue, with no solve."""

    def __init__(self, subject: SolvableOperator) -> None:
        self._equations, self._linear, nullspace = operands_of(subject)
        if self._equations.is_saddle_point:
            raise ValueError("a pressure makes the system indefinite: pass system.matrix()")
        Operator.__init__(self, self._equations.size, symmetric=self._equations.symmetric)
        self.nullspace = nullspace

    def formed(self) -> csr_array:
        return self._equations.formed()

    def apply(self, x: Array) -> Array:
        return self._equations.apply(x)

    def apply_transposed(self, x: Array) -> Array:
        return self._equations.apply_transposed(x)

    def least_eigenvalue(self, tol: float) -> float:
        apply, start = self._equations.apply_precisely, np.empty((1, self.size))
        monitor = ConvergenceMonitor(
            "eigenvalue", residual_for(tol), LANCZOS.most_steps, quiet=True
        )
        with self._linear.in_use():
            pencil = Pencil(apply, np.copy, inner := self._linear.preconditioner)
            if self.nullspace.shape[0]:
                pencil = pencil._replace(preconditioner=_Projected(inner, self.nullspace))
            elif isinstance(inner, FlexibleCG):
                pencil = pencil._replace(correct=inner.for_eigenvector())
            pencil.preconditioner(1 + self.start(), start[0])
            (mode,) = lobpcg(pencil, start, 1, 1, monitor)
        return dot(mode, apply(mode)) / dot(mode, mode)

    def least_singular_value(self, tol: float) -> float:
        if self.nullspace.shape[0]:
            raise ValueError("with a velocity and a fixed mean, this takes 2,000 unknowns at most")
        return super().least_singular_value(tol)


def _square_size(shape: tuple[int, ...]) -> int:
    if shape[0] != shape[1]:
        raise ValueError(f"this needs a square matrix, not one of shape {shape}")
    return shape[0]


def operator_of(subject: Any) -> Operator:
    if isinstance(subject, SolvableOperator):
        return _Solvable(subject)
    if hasattr(subject, "matvec"):
        return _Applied(subject)
    if not (hasattr(subject, "shape") or isinstance(subject, list)):
        raise ValueError(
            "this needs a System, as from assemble, or else a RecoveredSolver, a matrix or a "
            f"LinearOperator, not {subject!r}"
        )
    return _Formed(checked_matrix("the matrix", subject))

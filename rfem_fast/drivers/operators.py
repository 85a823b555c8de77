"""An operator with its solver, as users hold one: a `System`, or a solver for their matrices."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable
from functools import partial
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
from scipy.sparse import csr_array

from .._kernels import Array, lazy
from .equations import Equations
from .linear import LinearSolver

if TYPE_CHECKING:
    from scipy.sparse.linalg import LinearOperator

Product = Callable[[Array], Array]


def in_user_order(order: Array, forward: Product, backward: Product | None) -> LinearOperator:
    from scipy.sparse.linalg import LinearOperator

    def apply(product: Product, x: Array) -> Array:
        if np.iscomplexobj(x):
            return apply(product, x.real) + 1j * apply(product, x.imag)
        return product(in_own_order(order, np.ravel(x)))[order]

    return LinearOperator(
        (len(order),) * 2,
        matvec=partial(apply, forward),
        rmatvec=backward and partial(apply, backward),
        dtype=float,
    )


def in_own_order(order: Array, x: Array) -> Array:
    internal = np.empty(len(order))
    internal[order] = x
    return internal


def reordering(order: Array, product: Product) -> Product:
    """A user's function of the unknowns, for vectors in the library's order."""
    return lambda x: in_own_order(order, product(x[order]))


class Operands(NamedTuple):
    """The equations that users see, their solver, and their nullspace as orthonormal rows."""

    equations: Equations
    linear: LinearSolver
    nullspace: csr_array


class SolvableOperator(ABC):
    """Subclasses are public, so the spectral functions reach their parts through `operands_of`."""

    operator: Any
    preconditioner: Any

    @abstractmethod
    def _operands(self) -> Operands: ...

    def __setattr__(self, name: str, value: Any) -> None:
        if isinstance(getattr(type(self), name, None), lazy):
            raise AttributeError(
                f"{name} cannot be set, since solve would not use it. Give your own matrices, or "
                "your own preconditioner, to a new kernels.RecoveredSolver"
            )
        super().__setattr__(name, value)


def operands_of(subject: SolvableOperator) -> Operands:
    return subject._operands()

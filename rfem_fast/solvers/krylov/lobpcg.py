"""The least eigenvalues of A x = λ B x, by LOBPCG, after Knyazev (2001).

It works in the inner product of A, and so takes a singular B, as R-FEM's is. SciPy's needs a
definite one, and stops on a residual whose size depends on the mesh and the units.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy.linalg import eigh

from ..._kernels import Array
from ...sparse.vectors import add_scaled, dot
from ..monitor import ConvergenceMonitor
from ..parameters import LOBPCG
from .cg import Preconditioner


class Pencil(NamedTuple):
    stiffness: Callable[[Array], Array]
    mass: Callable[[Array], Array]
    preconditioner: Preconditioner
    # From x and μ, a quicker way to precondition B x − μ A x into its last argument.
    correct: Callable[[Array, float, Array], object] | None = None


def _orthonormal(gram: Array) -> Array:
    """Columns of coefficients that are orthonormal under `gram`, and span all that it resolves."""
    scales = 1 / np.sqrt(np.where(gram.diagonal() > 0, gram.diagonal(), np.inf))
    sizes, axes = eigh(gram * scales * scales[:, None])
    kept = sizes > LOBPCG.dependent
    return scales[:, None] * axes[:, kept] / np.sqrt(sizes[kept])


class _Space:
    """Rows of `basis`: the Ritz vectors, their last steps, and room for new directions."""

    def __init__(self, pencil: Pencil, start: Array) -> None:
        self._pencil, self.width = pencil, len(start)
        self.basis, self._images = np.empty((3 * self.width, start.shape[1])), np.empty_like(start)
        self.basis[: self.width], self.used = start, 0
        self._grams, self._drift = np.empty((2, 0, 0)), 0.0
        self.extend(self.width, np.arange(0))

    def extend(self, count: int, active: Array) -> None:
        """Take in the next `count` rows, and keep the best vectors and the steps of the active."""
        size = self.used + count
        grams = np.empty((2, size, size))
        grams[:, : self.used, : self.used] = self._grams
        known, self._drift = 0 if self._drift > LOBPCG.most_drift else self.used, 0.0
        for gram, operator in zip(grams, self._pencil[:2], strict=True):
            for first in range(known, size, len(self._images)):
                rows = self.basis[first : min(first + len(self._images), size)]
                for image, row in zip(self._images, rows, strict=False):
                    image[:] = operator(row)
                gram[first : first + len(rows)] = self._images[: len(rows)] @ self.basis[:size].T
            gram[:, known:] = gram[known:].T.copy()
        frame = _orthonormal(grams[0])
        inverses, axes = eigh(frame.T @ grams[1] @ frame)
        self.width = width = min(self.width, len(inverses))
        self.inverse_values, ritz = inverses[::-1][:width], frame @ axes[:, ::-1]
        best, rest = ritz[:, :width], ritz[:, width:]
        # What the old vectors have outside the new ones spans their steps.
        steps = rest @ np.linalg.qr(rest.T @ grams[0][:, active])[0]
        kept = np.ascontiguousarray(np.hstack([best, steps]).T)
        self._grams, self.used = kept @ grams @ kept.T, len(kept)
        for first in range(0, self.basis.shape[1], LOBPCG.columns):
            columns = self.basis[:, first : first + LOBPCG.columns]
            columns[: self.used] = kept @ columns[:size]

    def correction(self, index: int, out: Array) -> float:
        """Precondition a vector's residual. Returns the relative energy of its error."""
        x, (stiffness, mass, preconditioner, correct) = self.basis[index], self._pencil
        forces, inertia = stiffness(x), mass(x)
        inverse = dot(x, inertia) / (energy := dot(x, forces))
        self._drift = max(self._drift, abs(energy - self._grams[0, index, index]))
        residual = add_scaled(inertia, -inverse, forces)
        preconditioner(residual, out) if correct is None else correct(x, inverse, out)
        return abs(dot(residual, out)) / energy / inverse**2 if inverse else np.inf


def _leading(
    pencil: Pencil, start: Array, count: int, monitor: ConvergenceMonitor
) -> tuple[Array, int]:
    """Improved rows, and how many have converged: `count`, unless a vast gap comes first."""
    space = _Space(pencil, start)
    errors = np.full(space.width, np.inf)
    while True:
        errors, active = errors[: space.width], list[int]()
        inverses = space.inverse_values[:count]
        wanted = max(int((inverses * LOBPCG.widest_range > inverses[0]).sum()), 1)
        open_ = np.flatnonzero(errors > monitor.tol**2)
        is_check = not (open_ < wanted).any() or np.isinf(errors[:wanted]).all()
        # Vectors that had converged have since been mixed with others, so all are checked at last.
        for index in np.union1d(open_, np.arange(wanted * is_check)).tolist():
            if index >= wanted and not active:
                break
            errors[index] = space.correction(index, space.basis[space.used + len(active)])
            active += [index] * bool(errors[index] > monitor.tol**2)
        if monitor.record(errors[:wanted].max()) and is_check:
            return space.basis[: space.width], wanted
        if active:
            monitor.step()
            monitor.cycles += len(active)
            space.extend(len(active), np.array(active))
            if monitor.iterations % LOBPCG.patience == 0:
                pencil.preconditioner.strengthen()


def lobpcg(
    pencil: Pencil, start: Array, width: int, count: int, monitor: ConvergenceMonitor
) -> Array:
    """Up to `width` rows, of which the first `count` have converged.

    The others guard them: the wider the gap to the first eigenvalue outside, the fewer steps.
    Random rows are added to those of `start`.
    """
    random, size, monitor.reference = np.random.default_rng(0), start.shape[1], 1.0
    locked = duals = np.empty((0, size))

    def beside_locked(x: Array) -> Array:
        return x - (duals @ x) @ locked if len(locked) else x

    # The rounding of modes far below the rest would swamp those, so they are taken out of B.
    deflated = pencil._replace(mass=lambda x: pencil.mass(beside_locked(x)))
    while True:
        fresh = random.random((width - len(locked) - len(start), size)) - 0.5
        for row in fresh:
            pencil.preconditioner(deflated.mass(row), row)
        rows, done = _leading(deflated, np.vstack([start, fresh]), count - len(locked), monitor)
        rows = np.array([beside_locked(row) for row in rows])
        if len(locked) + done == count:
            return np.vstack([locked, rows]) if len(locked) else rows
        images = np.array([pencil.mass(row) for row in rows[:done]])
        duals = np.vstack([duals, np.linalg.solve(images @ rows[:done].T, images)])
        locked, start = np.vstack([locked, rows[:done]]), rows[:0]

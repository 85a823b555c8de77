"""Finite element functions."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike

from .._kernels import Array, lazy, map_chunks, read_only
from ..mesh.geometry import jacobians
from ..mesh.mesh import Mesh
from .callables import call_at, real_array
from .evaluation import Evaluator, push_forward
from .polynomials import PolynomialSpace
from .sampling import Samples, cell_rule
from .space import BrokenSpace, Space

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_POINTS_PER_CHUNK = 16_384


class Function:
    """A piecewise polynomial on a mesh, as found in `solution.recovered` and `solution.broken`."""

    def __init__(self, mesh: Mesh, space: Space | PolynomialSpace, values: Array) -> None:
        self._mesh, self._listed_space, self._listed_values = mesh, space, values
        # Evaluation works on the fine cells.
        if isinstance(space, PolynomialSpace):
            values = space.embedding @ values
            space = space.fine
        self._space: Space = space
        self._values = values

    @property
    def mesh(self) -> Mesh:
        return self._mesh

    @property
    def degree(self) -> int:
        return self._space.element.degree

    @property
    def values(self) -> Array:
        """The value at each of `nodes`."""
        return read_only(self._user_values)

    @property
    def nodes(self) -> Array:
        """Coordinates, of shape (len(values), d).

        A conforming function lists the vertices first, in the order of `mesh.points`. A broken
        one lists its nodes cell by cell, in the order of `mesh.cells`.
        """
        return read_only(self._user_nodes)

    def __call__(self, x: ArrayLike) -> Array:
        """Values at points of shape (d, ...); NaN outside the mesh."""
        return self._at_points(x, gradient=False)[0]

    def gradient(self, x: ArrayLike) -> Array:
        """Gradients, of shape (d, ...), at points of that shape; NaN outside the mesh."""
        return self._at_points(x, gradient=True)

    def integral(self) -> float:
        """The integral over the mesh."""
        return self._integral(None)

    def l2_error(self, u: Callable[[Array], Any] | float) -> float:
        """The L² norm of the difference from u."""
        return math.sqrt(self._squared_error(u, None, gradient=False))

    def h1_error(self, grad_u: Callable[[Array], Any] | ArrayLike) -> float:
        """The L² norm of the difference between the cell-wise gradient and `grad_u`."""
        return math.sqrt(self._squared_error(grad_u, None, gradient=True))

    def plot(self, ax: Axes | None = None, *, plane: tuple[Any, Any] | None = None) -> Axes:
        """Draw the function in colour. In 3D, draw a slice through `plane = (point, normal)`."""
        from ..io.plots import plot_function

        return plot_function(self, ax, plane)

    def __repr__(self) -> str:
        kind = "broken " if isinstance(self._space, BrokenSpace) else ""
        return (
            f"<{kind}Function of degree {self.degree} with {len(self.values):,} values "
            f"from {self.values.min():.6g} to {self.values.max():.6g}>"
        )

    @lazy
    def _user_values(self) -> Array:
        return self._listed_values[self._listed_space.user_order]

    @lazy
    def _user_nodes(self) -> Array:
        return self._listed_space.coordinates()[self._listed_space.user_order]

    def _integral(self, cells: Array | None) -> float:
        rule = cell_rule(self._space.topology, self._space.element.degree)
        evaluator = Evaluator(self._space, self._values, rule)
        return math.fsum(rule.map(lambda at: (evaluator.values(at) * at.weights()).sum(), cells))

    def _squared_error(self, exact: Any, cells: Array | None, *, gradient: bool) -> float:
        name = "the exact gradient" if gradient else "the exact solution"
        topology = self._space.topology
        rule = cell_rule(topology, 2 * self._space.element.degree + 4, symmetric=False)
        evaluator = Evaluator(self._space, self._values, rule)
        function = exact if callable(exact) else lambda x: exact
        shapes = [(topology.dimension,) if gradient else ()]

        def squared_error(samples: Samples) -> float:
            found = evaluator.gradients(samples) if gradient else evaluator.values(samples)
            x = samples.coordinates().reshape(topology.dimension, -1)
            error = found - call_at(name, function, x, shapes).reshape(found.shape)
            error = error.reshape(*found.shape[:2], -1)
            return np.einsum("nqc,nqc,nq->", error, error, samples.weights())

        return math.fsum(rule.map(squared_error, cells))

    def _at_points(self, x: ArrayLike, *, gradient: bool, trusted: Array | None = None) -> Array:
        """Points in cells that are not `trusted` count as outside."""
        topology = self._space.topology
        x = real_array("x", x)
        if x.ndim == 0 or len(x) != topology.dimension:
            raise ValueError(
                f"x must have shape ({topology.dimension}, ...), with the coordinates along the "
                f"first axis, not {x.shape}"
            )
        targets = np.array(x.reshape(len(x), -1).T, order="C")
        result = np.full((len(x) if gradient else 1, len(targets)), np.nan)
        order = topology.locator.visiting_order(targets)

        def evaluate(chunk: Array) -> None:
            chosen = order[chunk]
            inside, cells, local = topology.locate(targets.take(chosen, axis=0))
            values = self._in_cells(cells, local, gradient=gradient).T
            result[:, chosen[inside]] = (
                values if trusted is None else np.where(trusted[cells], values, np.nan)
            )

        map_chunks(evaluate, len(order), _POINTS_PER_CHUNK)
        return result.reshape(len(result), *x.shape[1:])

    def _in_cells(self, cells: Array, local: Array, *, gradient: bool = False) -> Array:
        """Values (n, 1) or gradients (n, d) at one reference point in each of n cells."""
        topology = self._space.topology
        nodal = self._values[self._space.cell_nodes[cells]]
        if not gradient:
            return np.einsum("nk,nk->n", nodal, self._space.element.values(local))[:, None]
        gradients = self._space.element.tabulate(local)[1]
        shapes = topology.cell_type.shape_functions(local[:, None])[1]
        own_table = np.arange(len(cells), dtype=np.int32)
        inverses = jacobians(topology.points, topology.cells, cells, own_table, shapes)[0]
        reference = np.einsum("nk,nkd->nd", nodal, gradients).reshape(len(cells), 1, local.shape[1])
        return push_forward(np.ascontiguousarray(reference), inverses)[:, 0]

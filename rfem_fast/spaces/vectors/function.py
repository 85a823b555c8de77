"""A function with several components. Results have the components along their first axis."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from ..._kernels import Array, lazy
from ...mesh.regions import Where
from ..callables import call_at
from ..evaluation import located
from ..nodal import NodalFunction


class VectorFunction(NodalFunction):
    """`values` has a column for each component. Pictures show its length."""

    @lazy
    def parts(self) -> Sequence[NodalFunction]:
        columns = self.values.T
        return [NodalFunction(self.domain, self.space, it.copy(), self.on_ring) for it in columns]

    def span(self, subdomain: Where | None = None, boundary: Where | None = None) -> Any:
        return tuple(np.array([part.span(subdomain, boundary) for part in self.parts]).T)

    def integral(self, subdomain: Where | None = None, boundary: Where | None = None) -> Any:
        return np.array([part.integral(subdomain, boundary) for part in self.parts])

    def mean(self, subdomain: Where | None, boundary: Where | None) -> Any:
        return np.array([part.mean(subdomain, boundary) for part in self.parts])

    def squared_error(self, exact: Any, *, gradient: bool) -> float:
        name = "the exact gradient" if gradient else "the exact solution"
        function = exact if callable(exact) else lambda x: exact
        shapes = [(len(self.parts),) * (1 + gradient)]
        return sum(
            part.squared_error(
                lambda x, axis=axis: call_at(name, function, x, shapes)[:, axis].T,
                gradient=gradient,
            )
            for axis, part in enumerate(self.parts)
        )

    def at_points(self, x: ArrayLike, *, gradient: bool) -> Array:
        """Shape (1, d, ...), or (d, d, ...) with each component's gradient as a row."""

        def in_cells(cells: Array, local: Array) -> Array:
            return np.hstack(
                [part.in_cells(cells, local, gradient=gradient) for part in self.parts]
            )

        shape = (len(self.parts),) * 2 if gradient else (1, len(self.parts))
        values = located(self.domain, x, shape[0] * shape[1], in_cells)
        return values.reshape(*shape, *values.shape[1:])

    def vectors_in(self, cells: Array, local: Array) -> Array:
        return np.hstack([part.in_cells(cells, local) for part in self.parts])

    def in_cells(self, cells: Array, local: Array, *, gradient: bool = False) -> Array:
        return np.linalg.norm(self.vectors_in(cells, local), axis=1, keepdims=True)
